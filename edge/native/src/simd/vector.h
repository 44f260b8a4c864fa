/* What every instruction set shares, written with the compiler's vector types. The file that includes this one
 * defines LANES first.
 *
 * A comparison of vectors gives a mask: all ones, which is -1, in the lanes where it holds, and 0 in the others.
 * So subtracting a mask counts those lanes. */
typedef float floats __attribute__((vector_size(sizeof(float) * LANES)));
typedef int32_t ints __attribute__((vector_size(sizeof(int32_t) * LANES)));

/* A kernel passes constants to INLINE functions, and so gets a copy of each that is made for those constants. Loops
 * of a constant length are unrolled, so that arrays of vectors stay in registers. */
#define INLINE static inline __attribute__((always_inline))
#ifdef CT_NO_UNROLLING /* for builds with sanitizers, which take minutes to compile unrolled kernels */
#define UNROLL
#define UNROLL_BY_4
#else
#define UNROLL _Pragma("GCC unroll 16")
#define UNROLL_BY_4 _Pragma("GCC unroll 4")
#endif

#define ALL_BUT_SIGN 0x7fffffff
#define ROUNDER 12582912.0f /* adding 1.5 * 2^23 to a float leaves the nearest integer in its low bits */

/* The kernels use the compiler's own memcpy and memset. The C library's fortified ones cannot be inlined into
 * functions for another instruction set. */
INLINE floats load(const float *at) {
    floats vector;
    __builtin_memcpy(&vector, at, sizeof vector);
    return vector;
}

INLINE ints load_int(const int32_t *at) {
    ints vector;
    __builtin_memcpy(&vector, at, sizeof vector);
    return vector;
}

INLINE void store(float *at, floats vector) {
    __builtin_memcpy(at, &vector, sizeof vector);
}

/* The value in every lane. Subtracting zero keeps the sign of a negative zero, and adding it would not. */
INLINE floats splat(float value) {
    return value - (floats){0};
}

INLINE ints splat_int(int32_t value) {
    return value + (ints){0};
}

INLINE floats choose(ints mask, floats yes, floats no) {
    return (floats)((mask & (ints)yes) | (~mask & (ints)no));
}

/* Zeroes the lanes outside the mask. */
INLINE floats keep(ints mask, floats vector) {
    return (floats)(mask & (ints)vector);
}

INLINE floats vabs(floats vector) {
    return (floats)((ints)vector & ALL_BUT_SIGN);
}

INLINE floats to_float(ints vector) {
    return __builtin_convertvector(vector, floats);
}

/* The mask of the first `count` lanes. */
INLINE ints first_lanes(size_t count) {
    static const int32_t lane_numbers[CT_PAD] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    return load_int(lane_numbers) < splat_int((int32_t)count);
}

#ifndef MASKED_LOAD
/* Reads `count` floats and no byte past them. The other lanes are zero. */
INLINE floats load_part(const float *at, size_t count) {
    floats vector = {0};
    for (size_t i = 0; i < count; i++) {
        vector[i] = at[i];
    }
    return vector;
}
#endif

/* ORDERS_n lists an entry of `named_lanes` for every choice among the lanes 0 to n: first those without lane n, then
 * those with it. `later` holds the digits of the chosen lanes above n. */
#define ORDERS_0(later) (later), (later) << 4
#define ORDERS_1(later) ORDERS_0(later), ORDERS_0((later) << 4 | 1)
#define ORDERS_2(later) ORDERS_1(later), ORDERS_1((later) << 4 | 2)
#define ORDERS_3(later) ORDERS_2(later), ORDERS_2((later) << 4 | 3)
#define ORDERS_4(later) ORDERS_3(later), ORDERS_3((later) << 4 | 4)
#define ORDERS_5(later) ORDERS_4(later), ORDERS_4((later) << 4 | 5)
#define ORDERS_6(later) ORDERS_5(later), ORDERS_5((later) << 4 | 6)
#define ORDERS_7(later) ORDERS_6(later), ORDERS_6((later) << 4 | 7)

/* For `compress`: the numbers of the lanes that eight bits name, one to a hex digit, the first lowest. The bits 1101
 * give 0x320. */
INLINE unsigned named_lanes(unsigned bits) {
    static const uint32_t orders[256] = {ORDERS_7(0u)};
    return orders[bits];
}
