/* AVX-512 with VNNI, whose dot product takes unsigned activations. */
#define LANES 16
#define GROUP 4
#define LIFT 128
#define BLOCK_ROWS 4
#define BLOCK_VECTORS 4
#define ROW_VECTORS 12
#define MASKED_LOAD
#define COMPRESS
#include "vector.h"

INLINE vf load_part(const float *at, size_t count) { return _mm512_maskz_loadu_ps((__mmask16)((1u << count) - 1), at); }
INLINE vf madd(vf a, vf b, vf c) { return _mm512_fmadd_ps(a, b, c); }
INLINE vf vmin(vf a, vf b) { return _mm512_min_ps(a, b); }
INLINE vf vmax(vf a, vf b) { return _mm512_max_ps(a, b); }
INLINE vf vsqrt(vf x) { return _mm512_sqrt_ps(x); }
INLINE vi nearest(vf x) { return (vi)_mm512_cvtps_epi32(x); }
INLINE unsigned above(vf a, vf b) { return _mm512_cmp_ps_mask(a, b, _CMP_GT_OQ); }
INLINE float sum_lanes(vf x) { return _mm512_reduce_add_ps(x); }
INLINE float max_lanes(vf x) { return _mm512_reduce_max_ps(x); }
INLINE vf compress(unsigned lanes, vf x) { return _mm512_mask_compress_ps(x, (__mmask16)lanes, x); }

INLINE void store_quantized(int32_t *at, vi q) {
    _mm_storeu_si128((__m128i *)at, _mm512_cvtepi32_epi8((__m512i)(q + LIFT)));
}

/* In assembly, as GCC surrounds the intrinsic with a register copy for every accumulator. */
INLINE vi dot(vi sum, vi x, vi w) {
    __asm__("vpdpbusd %2, %1, %0" : "+v"(sum) : "v"(x), "vm"(w));
    return sum;
}
