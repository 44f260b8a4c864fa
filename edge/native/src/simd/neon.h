/* The vector primitives for AArch64 NEON; portable.h says what each does. Where NEON_DOT is defined, they use the
 * dot product instruction. */
#define LANES 4
#define GROUP 4
#define LIFT 0
#define BLOCK_ROWS 4
#define BLOCK_VECTORS 4
#define ROW_VECTORS 8
#include "vector.h"

INLINE floats madd(floats left, floats right, floats addend) {
    return vfmaq_f32(addend, left, right);
}

INLINE floats vmin(floats left, floats right) {
    return vminnmq_f32(left, right);
}

INLINE floats vmax(floats left, floats right) {
    return vmaxnmq_f32(left, right);
}

INLINE floats max_magnitude(floats largest, floats values) {
    return vmax(vabs(values), largest);
}

INLINE floats vsqrt(floats values) {
    return vsqrtq_f32(values);
}

INLINE floats quick_divide(floats dividend, floats divisor, floats addend) {
    return dividend / divisor + addend;
}

INLINE ints nearest(floats values) {
    return vcvtnq_s32_f32(values);
}

INLINE unsigned above(floats left, floats right) {
    return (unsigned)vaddvq_s32((left > right) & (ints){1, 2, 4, 8});
}

INLINE float sum_lanes(floats values) {
    return vpadds_f32(vadd_f32(vget_low_f32(values), vget_high_f32(values)));
}

INLINE float max_lanes(floats values) {
    return vmaxnmvq_f32(values);
}

INLINE floats max_pairs(floats left, floats right) {
    return vpmaxnmq_f32(left, right);
}

INLINE floats compress(unsigned bits, floats values) {
    ints digit_shifts = {0, -4, -8, -12}; /* a negative shift is to the right */
    ints source_lanes = vshlq_s32(vdupq_n_s32((int32_t)named_lanes(bits)), digit_shifts) & 3;
    ints source_bytes = source_lanes * 0x04040404 + 0x03020100; /* lane k has the bytes from 4k to 4k + 3 */
    return (floats)vqtbl1q_u8((uint8x16_t)values, (uint8x16_t)source_bytes);
}

INLINE ints quantized(floats values, floats gain) {
    return nearest(values * gain);
}

INLINE void store_quantized(int32_t *at, floats values, floats gain) {
    int16x4_t halves = vmovn_s32(quantized(values, gain));
    int8x8_t bytes = vmovn_s16(vcombine_s16(halves, halves));
    *at = vget_lane_s32(vreinterpret_s32_s8(bytes), 0);
}

INLINE ints dot(ints sum, ints activations, ints weights) {
    int8x16_t activation_bytes = vreinterpretq_s8_s32(activations);
    int8x16_t weight_bytes = vreinterpretq_s8_s32(weights);
#if defined(NEON_DOT) && defined(__clang__)
    /* In assembly, as clang 14 declares the intrinsic only where the command line enables the instruction. */
    __asm__("sdot %0.4s, %1.16b, %2.16b" : "+w"(sum) : "w"(activation_bytes), "w"(weight_bytes));
    return sum;
#elif defined(NEON_DOT)
    return vdotq_s32(sum, activation_bytes, weight_bytes);
#else
    int16x8_t low_products = vmull_s8(vget_low_s8(activation_bytes), vget_low_s8(weight_bytes));
    int16x8_t high_products = vmull_high_s8(activation_bytes, weight_bytes);
    /* The sum of two products of values within ±127 fits 16 bits. */
    return vpadalq_s16(sum, vpaddq_s16(low_products, high_products));
#endif
}
