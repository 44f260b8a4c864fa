/* The kernels for 64-bit ARM with the int8 dot product. Only Linux tells whether the CPU has it. */
#include "target.h"

#if defined(__aarch64__) && defined(__linux__)
#include <arm_neon.h>
#define KERNELS ct_neon_dot
#define NAME "neon-dot"
#define NEON_DOT
#ifdef __clang__
BEGIN_TARGET("dotprod")
#else
BEGIN_TARGET("arch=armv8.2-a+dotprod")
#endif
#include "../simd/neon.h"
#include "../kernels/all.h"
END_TARGET
#endif
