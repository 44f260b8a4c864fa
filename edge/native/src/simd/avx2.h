/* The vector primitives for AVX2 with FMA; portable.h says what each does. */
#define LANES 8
#define GROUP 4
#define LIFT 0
#define BLOCK_ROWS 4
#define BLOCK_VECTORS 2
#define ROW_VECTORS 8
#define MASKED_LOAD
#define UNSIGNED_DOT 1
#include "vector.h"

INLINE floats load_part(const float *at, size_t count) {
    return _mm256_maskload_ps(at, (__m256i)first_lanes(count));
}

INLINE floats madd(floats left, floats right, floats addend) {
    return _mm256_fmadd_ps(left, right, addend);
}

INLINE floats vmin(floats left, floats right) {
    return _mm256_min_ps(left, right);
}

INLINE floats vmax(floats left, floats right) {
    return _mm256_max_ps(left, right);
}

INLINE floats max_magnitude(floats largest, floats values) {
    return vmax(vabs(values), largest);
}

INLINE floats vsqrt(floats values) {
    return _mm256_sqrt_ps(values);
}

INLINE floats quick_divide(floats dividend, floats divisor, floats addend) {
    return dividend / divisor + addend;
}

INLINE ints nearest(floats values) {
    return (ints)_mm256_cvtps_epi32(values);
}

INLINE unsigned above(floats left, floats right) {
    return (unsigned)_mm256_movemask_ps((floats)(left > right));
}

INLINE floats compress(unsigned bits, floats values) {
    ints order = splat_int((int32_t)named_lanes(bits));
    ints digit_shifts = {0, 4, 8, 12, 16, 20, 24, 28};
    return _mm256_permutevar8x32_ps(values, _mm256_srlv_epi32((__m256i)order, (__m256i)digit_shifts));
}

INLINE float sum_lanes(floats values) {
    __m128 half = _mm256_castps256_ps128(values) + _mm256_extractf128_ps(values, 1);
    half += _mm_movehl_ps(half, half);
    return half[0] + half[1];
}

INLINE float max_lanes(floats values) {
    __m128 half = _mm_max_ps(_mm256_castps256_ps128(values), _mm256_extractf128_ps(values, 1));
    half = _mm_max_ps(half, _mm_movehl_ps(half, half));
    return _mm_max_ss(half, _mm_movehdup_ps(half))[0];
}

INLINE floats max_pairs(floats left, floats right) {
    floats even = _mm256_shuffle_ps(left, right, _MM_SHUFFLE(2, 0, 2, 0));
    floats odd = _mm256_shuffle_ps(left, right, _MM_SHUFFLE(3, 1, 3, 1));
    /* A shuffle stays within each half, which leaves the middle quarters swapped. */
    return (floats)_mm256_permute4x64_pd((__m256d)vmax(even, odd), _MM_SHUFFLE(3, 1, 2, 0));
}

INLINE ints quantized(floats values, floats gain) {
    return nearest(values * gain);
}

INLINE void store_quantized(int32_t *at, floats values, floats gain) {
    __m256i rounded = (__m256i)quantized(values, gain);
    __m128i low = _mm256_castsi256_si128(rounded);
    __m128i high = _mm256_extracti128_si256(rounded, 1);
    __m128i halves = _mm_packs_epi32(low, high);
    _mm_storel_epi64((__m128i *)at, _mm_packs_epi16(halves, halves));
}

/* The instruction adds two products in 16 bits. It does not saturate if no activation is above 127, or if the
 * matrix has small pairs. */
INLINE ints unsigned_dot(ints sum, ints activations, ints weights) {
    __m256i pairs = _mm256_maddubs_epi16((__m256i)activations, (__m256i)weights);
    return sum + (ints)_mm256_madd_epi16(pairs, _mm256_set1_epi16(1));
}

/* The activations hand their signs to the weights. */
INLINE ints dot(ints sum, ints activations, ints weights) {
    ints magnitudes = (ints)_mm256_abs_epi8((__m256i)activations);
    return unsigned_dot(sum, magnitudes, (ints)_mm256_sign_epi8((__m256i)weights, (__m256i)activations));
}
