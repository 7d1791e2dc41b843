/* What the host library's files share. */
#ifndef UPRIGHT_HOST_H
#define UPRIGHT_HOST_H

#include "upright_private.h"

#ifdef _WIN32
#define EXPORT __declspec(dllexport)
#else
#define EXPORT __attribute__((visibility("default")))
#endif

#endif
