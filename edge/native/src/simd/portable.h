/* The vector primitives in plain C. Each file in this folder gives the same ones for an instruction set, and this
 * one says what they do. */
#define LANES 4         /* floats in a vector */
#define GROUP 2         /* quantized values in a 32-bit lane */
#define LIFT 0          /* added to quantized activations */
#define BLOCK_ROWS 4    /* the block of a matrix product that stays in registers: its rows */
#define BLOCK_VECTORS 2 /* and its width */
#define ROW_VECTORS 4   /* the width of a block of a single row */
#include "vector.h"

INLINE floats madd(floats left, floats right, floats addend) {
    return left * right + addend;
}

INLINE floats vmin(floats left, floats right) {
    return choose(left < right, left, right);
}

INLINE floats vmax(floats left, floats right) {
    return choose(left > right, left, right);
}

/* `largest` is not negative. */
INLINE floats max_magnitude(floats largest, floats values) {
    return vmax(vabs(values), largest);
}

INLINE floats vsqrt(floats values) {
    return (floats){sqrtf(values[0]), sqrtf(values[1]), sqrtf(values[2]), sqrtf(values[3])};
}

/* It adds the upper half of the lanes to the lower, until one is left. The kernels for strips rely on that order. */
INLINE float sum_lanes(floats values) {
    return (values[0] + values[2]) + (values[1] + values[3]);
}

INLINE float max_lanes(floats values) {
    floats half = vmax(values, (floats){values[2], values[3], values[0], values[1]});
    return half[0] > half[1] ? half[0] : half[1];
}

/* The larger of each pair of neighbouring lanes: those of `left`, then those of `right`. */
INLINE floats max_pairs(floats left, floats right) {
    floats even = {left[0], left[2], right[0], right[2]};
    floats odd = {left[1], left[3], right[1], right[3]};
    return vmax(even, odd);
}

/* It need be right to four digits only. */
INLINE floats quick_divide(floats dividend, floats divisor, floats addend) {
    return dividend / divisor + addend;
}

/* Rounds to integers. The 23 low bits of the sum hold the integer plus 2^22. */
INLINE ints nearest(floats values) {
    return ((ints)(values + ROUNDER) & 0x7fffff) - 0x400000;
}

/* Bit i is set where left[i] > right[i]. */
INLINE unsigned above(floats left, floats right) {
    ints bits = (left > right) & (ints){1, 2, 4, 8};
    return (unsigned)(bits[0] | bits[1] | bits[2] | bits[3]);
}

/* Moves the lanes that the bits name to the front. */
INLINE floats compress(unsigned bits, floats values) {
    unsigned order = named_lanes(bits);
    return (floats){values[order & 3], values[(order >> 4) & 3], values[(order >> 8) & 3], values[order >> 12]};
}

/* The low 32 / GROUP bits of each lane hold value * gain, rounded, plus LIFT. */
INLINE ints quantized(floats values, floats gain) {
    return nearest(values * gain);
}

/* Stores those in the form that `dot` reads. */
INLINE void store_quantized(int32_t *at, floats values, floats gain) {
    ints rounded = quantized(values, gain);
    int16_t narrow[LANES] = {(int16_t)rounded[0], (int16_t)rounded[1], (int16_t)rounded[2], (int16_t)rounded[3]};
    __builtin_memcpy(at, narrow, sizeof narrow);
}

/* The low 16 bits of each lane, with their sign. */
INLINE ints low_half(ints pairs) {
    return ((pairs & 0xffff) ^ 0x8000) - 0x8000;
}

/* Adds to each lane the dot product of its GROUP activations and GROUP weights. An instruction set with
 * a quicker way for activations that are not negative defines UNSIGNED_DOT and `unsigned_dot`. */
INLINE ints dot(ints sum, ints activations, ints weights) {
    return sum + low_half(activations) * low_half(weights) + (activations >> 16) * (weights >> 16);
}
