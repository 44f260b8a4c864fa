/* The vector primitives for AVX-512 with VNNI; portable.h says what each does. The dot product takes unsigned
 * activations, so they are lifted by 128. */
#define LANES 16
#define GROUP 4
#define LIFT CT_LIFT
#define BLOCK_ROWS 4
#define BLOCK_VECTORS 4
#define ROW_VECTORS 12
#define MASKED_LOAD
#include "vector.h"

#define LARGER_MAGNITUDE_WITHOUT_SIGN 0xb /* a mode of the range instruction */

INLINE floats load_part(const float *at, size_t count) {
    return _mm512_maskz_loadu_ps((__mmask16)((1u << count) - 1), at);
}

INLINE floats madd(floats left, floats right, floats addend) {
    return _mm512_fmadd_ps(left, right, addend);
}

INLINE floats vmin(floats left, floats right) {
    return _mm512_min_ps(left, right);
}

INLINE floats vmax(floats left, floats right) {
    return _mm512_max_ps(left, right);
}

INLINE floats max_magnitude(floats largest, floats values) {
    return _mm512_range_ps(largest, values, LARGER_MAGNITUDE_WITHOUT_SIGN);
}

INLINE floats vsqrt(floats values) {
    return _mm512_sqrt_ps(values);
}

INLINE floats quick_divide(floats dividend, floats divisor, floats addend) {
    return madd(dividend, _mm512_rcp14_ps(divisor), addend);
}

INLINE ints nearest(floats values) {
    return (ints)_mm512_cvtps_epi32(values);
}

INLINE unsigned above(floats left, floats right) {
    return _mm512_cmp_ps_mask(left, right, _CMP_GT_OQ);
}

INLINE float sum_lanes(floats values) {
    __m256 half = _mm512_castps512_ps256(values) + _mm512_extractf32x8_ps(values, 1);
    __m128 quarter = _mm256_castps256_ps128(half) + _mm256_extractf128_ps(half, 1);
    quarter += _mm_movehl_ps(quarter, quarter);
    return quarter[0] + quarter[1];
}

INLINE float max_lanes(floats values) {
    return _mm512_reduce_max_ps(values);
}

INLINE floats compress(unsigned bits, floats values) {
    return _mm512_mask_compress_ps(values, (__mmask16)bits, values);
}

INLINE floats max_pairs(floats left, floats right) {
    ints even_lanes = {0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30};
    floats even = _mm512_permutex2var_ps(left, (__m512i)even_lanes, right);
    floats odd = _mm512_permutex2var_ps(left, (__m512i)(even_lanes + 1), right);
    return vmax(even, odd);
}

INLINE ints quantized(floats values, floats gain) {
    return (ints)madd(values, gain, splat(ROUNDER + LIFT));
}

INLINE void store_quantized(int32_t *at, floats values, floats gain) {
    __m512i in_low_bytes = (__m512i)quantized(values, gain);
    _mm_storeu_si128((__m128i *)at, _mm512_cvtepi32_epi8(in_low_bytes));
}

/* In assembly, as GCC surrounds the intrinsic with a register copy for every accumulator. */
INLINE ints dot(ints sum, ints activations, ints weights) {
    __asm__("vpdpbusd %2, %1, %0" : "+v"(sum) : "v"(activations), "v"(weights));
    return sum;
}
