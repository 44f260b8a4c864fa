/* A window's mean and deviation. Plain sums of squares would lose the variance of large counters, so
 * they are taken about a value of the window, and again about the mean if that value lay far from it. */

typedef struct {
    float offset, variance; /* the mean's distance from the centre, and the variance about the mean */
} moments;

INLINE moments moments_about(const float *x, size_t length, float centre) {
    vf sums[4] = {{0}}, squares[4] = {{0}}, d;
    size_t i = 0;
    for (; i + 4 * LANES <= length; i += 4 * LANES)
        UNROLL for (int v = 0; v < 4; v++)
            d = load(x + i + v * LANES) - centre, sums[v] += d, squares[v] = madd(d, d, squares[v]);
    for (; i + LANES <= length; i += LANES) d = load(x + i) - centre, sums[0] += d, squares[0] = madd(d, d, squares[0]);
    if (i < length) {
        d = keep(first_lanes(length - i), load_part(x + i, length - i) - centre);
        sums[1] += d, squares[1] = madd(d, d, squares[1]);
    }
    float share = 1 / (float)length, offset = sum_lanes((sums[0] + sums[1]) + (sums[2] + sums[3])) * share;
    float variance = sum_lanes((squares[0] + squares[1]) + (squares[2] + squares[3])) * share - offset * offset;
    return (moments){offset, variance < 0 ? 0 : variance};
}

/* Writes the standardised lags. Returns 0, and writes nothing, if a value is not finite. */
static int standardise(const float *window, size_t length, const ct_run *runs, size_t count,
                       float *series, ct_level *level) {
    float guess = window[length / 2];
    moments m = moments_about(window, length, guess);
    if (m.offset * m.offset > 8 * m.variance) m = moments_about(window, length, guess += m.offset);
    float mean = guess + m.offset, deviation = sqrtf(m.variance);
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
