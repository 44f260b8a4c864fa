/* The most multiply-adds that a core can do, for benchmarks to compare with. */

enum {
    CHAINS = 12
}; /* independent sums, all in registers */

/* Returns how many multiply-adds it has done. */
static double multiply_adds(int int8, size_t rounds) {
    volatile float opaque = 1e-3f; /* the input and the result pass through it, so the compiler keeps the work */
    floats input = splat(opaque);
    floats float_sums[CHAINS];
    ints int_sums[CHAINS];
    UNROLL
    for (int i = 0; i < CHAINS; i++) {
        float_sums[i] = splat((float)i);
        int_sums[i] = splat_int(i);
    }
    if (int8) {
        for (size_t round = 0; round < rounds; round++) {
            UNROLL
            for (int i = 0; i < CHAINS; i++) {
                int_sums[i] = unsigned_dot(int_sums[i], int_sums[i], (ints)input);
            }
        }
    } else {
        for (size_t round = 0; round < rounds; round++) {
            UNROLL
            for (int i = 0; i < CHAINS; i++) {
                float_sums[i] = madd(float_sums[i], input, input);
            }
        }
    }
    floats total = {0};
    UNROLL
    for (int i = 0; i < CHAINS; i++) {
        total += float_sums[i] + to_float(int_sums[i]);
    }
    opaque = sum_lanes(total);
    return (double)CHAINS * LANES * (int8 ? GROUP : 1) * (double)rounds;
}
