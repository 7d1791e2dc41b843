/* All of <math.h> that the image uses: one instruction of the FPU. */
#ifndef MATH_H
#define MATH_H

#define sqrtf __builtin_sqrtf

#endif
