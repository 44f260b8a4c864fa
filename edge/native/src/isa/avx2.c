/* The kernels for x86-64 with AVX2 and FMA. */
#include "target.h"

#if defined(__x86_64__)
#include <immintrin.h>
#define KERNELS ct_avx2
#define NAME "avx2"
BEGIN_TARGET("avx2,fma,popcnt")
#include "../simd/avx2.h"
#include "../kernels/all.h"
END_TARGET
#endif
