/* The kernels for any 64-bit ARM. */
#include "target.h"

#if defined(__aarch64__)
#include <arm_neon.h>
#define KERNELS ct_neon
#define NAME "neon"
#include "../simd/neon.h"
#include "../kernels/all.h"
#endif
