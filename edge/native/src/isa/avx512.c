/* The kernels for x86-64 with AVX-512 and its int8 dot product, VNNI. */
#include "target.h"

#if defined(__x86_64__)
#include <immintrin.h>
#define KERNELS ct_avx512
#define NAME "avx512"
BEGIN_TARGET("avx512f,avx512bw,avx512dq,avx512vl,avx512vnni,fma,popcnt")
#include "../simd/avx512.h"
#include "../kernels/all.h"
END_TARGET
#endif
