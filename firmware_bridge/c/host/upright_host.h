/* What the host library's files share. */
#ifndef UPRIGHT_HOST_H
#define UPRIGHT_HOST_H

#include "upright_private.h"

#ifdef _WIN32
#define EXPORT __declspec(dllexport)
#else
#define EXPORT __attribute__((visibility("default")))
#endif

/* From `RigConfig.to_bytes()`, which has a mixer only for a rig with [sensors]. */
bool upright_host_configure(upright_config *config, const uint8_t *bytes, size_t count);

/* False unless some rig would take these bytes, whose CRC the caller has checked. */
bool upright_host_open(upright_bundle *bundle, const uint8_t *bytes, size_t length);

#endif
