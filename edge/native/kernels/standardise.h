/* A window's mean and deviation, in two passes: one pass would lose the variance of large counters. */

INLINE vf accumulate(vf sum, vf x, vf centre, int squared) {
    return squared ? madd(x - centre, x - centre, sum) : sum + x;
}

/* The sum of the values, or of their squared distances from `mean`. */
INLINE float window_sum(const float *x, size_t length, float mean, int squared) {
    vf sums[8] = {{0}}, centre = splat(mean);
    size_t i = 0;
    for (; i + 8 * LANES <= length; i += 8 * LANES)
        UNROLL for (int v = 0; v < 8; v++) sums[v] = accumulate(sums[v], load(x + i + v * LANES), centre, squared);
    for (; i + LANES <= length; i += LANES) sums[0] = accumulate(sums[0], load(x + i), centre, squared);
    if (i < length) {
        vf rest = choose(first_lanes(length - i), load_part(x + i, length - i), centre);
        sums[1] = accumulate(sums[1], rest, centre, squared);
    }
    return sum_lanes(((sums[0] + sums[1]) + (sums[2] + sums[3])) + ((sums[4] + sums[5]) + (sums[6] + sums[7])));
}

/* Writes the standardised lags. Returns 0, and writes nothing, if a value is not finite. */
static int standardise(const float *window, size_t length, const ct_run *runs, size_t count,
                       float *series, ct_level *level) {
    float mean = window_sum(window, length, 0, 0) / (float)length;
    float deviation = sqrtf(window_sum(window, length, mean, 1) / (float)length);
    if (!isfinite(deviation)) return 0;
    /* The floors are `RELATIVE_FLOOR` and `ABSOLUTE_FLOOR` of celltide/window.py. */
    *level = (ct_level){mean, deviation, deviation + 1e-5f * fabsf(mean) + 1e-20f};
    vf centre = splat(mean), gain = splat(1 / level->scale);
    for (size_t r = 0; r < count; series += runs[r++].length) {
        size_t from = (size_t)runs[r].from;
        for (size_t i = 0; i < (size_t)runs[r].length; i += LANES) {
            size_t left = length - from - i;
            vf x = left < LANES ? load_part(window + from + i, left) : load(window + from + i);
            store(series + i, (x - centre) * gain);
        }
    }
    return 1;
}
