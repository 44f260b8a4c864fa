/* Passes over a raw window. It may be the caller's memory, so none reads a byte past its end. */

enum {
    SUMS = 4
}; /* vectors that are summed apart, so that their additions overlap */

/* Reads `count` floats, and puts `padding` in the other lanes. */
INLINE floats load_padded(const float *at, size_t count, float padding) {
    return choose(first_lanes(count), load_part(at, count), splat(padding));
}

/* The vector that begins at `at`, with gaps past the window's end. */
INLINE floats load_or_gaps(const float *values, size_t at, size_t length) {
    return at + LANES <= length ? load(values + at) : load_padded(values + at, length - at, NAN);
}

INLINE float min_lanes(floats values) {
    return -max_lanes(-values);
}

INLINE float total_of(const floats sums[SUMS]) {
    return sum_lanes((sums[0] + sums[1]) + (sums[2] + sums[3]));
}

/* Sums of the values' distances from a centre. Plain sums of squares would lose the variance of large counters. */
typedef struct {
    floats distances[SUMS];
    floats squares[SUMS];
} moment_sums;

typedef struct {
    float offset;   /* of the mean from the centre */
    float variance; /* about the mean */
} moments;

INLINE void add_distances(moment_sums *sums, int slot, floats distances) {
    sums->distances[slot] += distances;
    sums->squares[slot] = madd(distances, distances, sums->squares[slot]);
}

INLINE moments moments_of(const moment_sums *sums, size_t length) {
    float share = 1 / (float)length;
    float offset = total_of(sums->distances) * share;
    float variance = total_of(sums->squares) * share - offset * offset;
    return (moments){.offset = offset, .variance = variance < 0 ? 0 : variance};
}

/* Whether the centre lay so far from the mean that the variance has lost digits. */
INLINE int is_off_centre(moments about_centre) {
    const float max_squared_deviations = 8;
    return about_centre.offset * about_centre.offset > max_squared_deviations * about_centre.variance;
}

INLINE moments moments_about(const float *values, size_t length, float centre) {
    moment_sums sums = {0};
    size_t i = 0;
    for (; i + SUMS * LANES <= length; i += SUMS * LANES) {
        UNROLL
        for (int v = 0; v < SUMS; v++) {
            add_distances(&sums, v, load(values + i + v * LANES) - centre);
        }
    }
    for (; i + LANES <= length; i += LANES) {
        add_distances(&sums, 0, load(values + i) - centre);
    }
    if (i < length) {
        add_distances(&sums, 1, keep(first_lanes(length - i), load_part(values + i, length - i) - centre));
    }
    return moments_of(&sums, length);
}

/* Two of each, so that their comparisons overlap. */
typedef struct {
    floats least[2];
    floats most[2];
} extremes;

INLINE void add_to_survey(moment_sums *sums, extremes *range, int slot, floats values, float centre) {
    add_distances(sums, slot, values - centre);
    range->least[slot % 2] = vmin(range->least[slot % 2], values);
    range->most[slot % 2] = vmax(range->most[slot % 2], values);
}

/* The mean, the deviation and the extremes in one pass. The sums are taken about the window's middle value, and
 * again about the mean if that value lay far from it. */
static ct_survey survey(const float *values, size_t length) {
    float centre = values[length / 2];
    moment_sums sums = {0};
    extremes range = {.least = {splat(centre), splat(centre)}, .most = {splat(centre), splat(centre)}};
    size_t i = 0;
    for (; i + SUMS * LANES <= length; i += SUMS * LANES) {
        UNROLL
        for (int v = 0; v < SUMS; v++) {
            add_to_survey(&sums, &range, v, load(values + i + v * LANES), centre);
        }
    }
    for (; i + LANES <= length; i += LANES) {
        add_to_survey(&sums, &range, 0, load(values + i), centre);
    }
    if (i < length) {
        add_to_survey(&sums, &range, 1, load_padded(values + i, length - i, centre), centre);
    }
    moments about_centre = moments_of(&sums, length);
    if (is_off_centre(about_centre)) {
        centre += about_centre.offset;
        about_centre = moments_about(values, length, centre);
    }
    return (ct_survey){
        .mean = centre + about_centre.offset,
        .deviation = sqrtf(about_centre.variance),
        .least = min_lanes(vmin(range.least[0], range.least[1])),
        .most = max_lanes(vmax(range.most[0], range.most[1])),
    };
}

static ct_split split(const float *values, size_t length, float threshold) {
    ints counts = {0};
    floats least = splat(INFINITY);
    floats greatest_other = splat(-INFINITY);
    for (size_t i = 0; i < length; i += LANES) {
        floats part = load_or_gaps(values, i, length);
        counts -= part > threshold;
        least = vmin(least, choose(part > threshold, part, splat(INFINITY)));
        greatest_other = vmax(greatest_other, choose(part <= threshold, part, splat(-INFINITY)));
    }
    return (ct_split){
        .count = (size_t)sum_lanes(to_float(counts)),
        .least = min_lanes(least),
        .greatest_other = max_lanes(greatest_other),
    };
}

static size_t count_above(const float *values, size_t length, float threshold) {
    ints counts[SUMS] = {{0}};
    size_t i = 0;
    for (; i + SUMS * LANES <= length; i += SUMS * LANES) {
        UNROLL
        for (int v = 0; v < SUMS; v++) {
            counts[v] -= load(values + i + v * LANES) > threshold;
        }
    }
    for (; i < length; i += LANES) {
        counts[0] -= load_or_gaps(values, i, length) > threshold;
    }
    ints lane_counts = counts[0] + counts[1] + counts[2] + counts[3];
    size_t count = 0;
    UNROLL
    for (int lane = 0; lane < LANES; lane++) {
        count += (size_t)lane_counts[lane];
    }
    return count;
}

/* Whether any value has the magnitude of an overflow code, or is too large to be a reading. */
static int has_code(const float *values, size_t length) {
    ints is_code = {0};
    for (size_t i = 0; i < length; i += LANES) {
        floats magnitude = vabs(i + LANES <= length ? load(values + i) : load_part(values + i, length - i));
        is_code |= (magnitude == CT_SIGNED_OVERFLOW) | (magnitude == CT_UNSIGNED_OVERFLOW) |
                   (magnitude > (float)CT_MAX_READING);
    }
    return sum_lanes(to_float(is_code)) != 0;
}

/* Writes (value - mean) * gain for some runs of the window, end to end. It may spill a vector past the last. */
static void lags(const float *window, size_t length, const ct_run *runs, size_t count, float mean, float gain,
                 float *out) {
    for (size_t run = 0; run < count; run++) {
        size_t from = (size_t)runs[run].from;
        for (size_t i = 0; i < (size_t)runs[run].length; i += LANES) {
            size_t remaining = length - from - i;
            floats part = remaining < LANES ? load_part(window + from + i, remaining) : load(window + from + i);
            store(out + i, (part - mean) * gain);
        }
        out += runs[run].length;
    }
}

/* The sum of the values' distances from a centre. */
INLINE float sum_about(const float *values, size_t length, float centre) {
    floats sums[SUMS] = {{0}};
    size_t i = 0;
    for (; i + SUMS * LANES <= length; i += SUMS * LANES) {
        UNROLL
        for (int v = 0; v < SUMS; v++) {
            sums[v] += load(values + i + v * LANES) - centre;
        }
    }
    for (; i + LANES <= length; i += LANES) {
        sums[0] += load(values + i) - centre;
    }
    if (i == 0) {
        sums[1] = keep(first_lanes(length), load_part(values, length) - centre);
    } else if (i < length) { /* the last whole vector, without the lanes that are already summed */
        sums[1] += keep(~first_lanes(LANES - (length - i)), load(values + length - LANES) - centre);
    }
    return total_of(sums);
}

/* The same, with quicker ways for a few values. `readable` counts those from the first to the window's end. */
INLINE float span_sum(const float *values, size_t count, size_t readable, float centre) {
    float first = values[0] - centre;
    if (count <= 1) {
        return first;
    }
    if (count <= 3) {
        float third = count == 3 ? values[2] - centre : 0;
        return first + ((values[1] - centre) + third);
    }
    if (count <= LANES && LANES <= readable) {
        return sum_lanes(keep(first_lanes(count), load(values) - centre));
    }
    return sum_about(values, count, centre);
}

/* Writes the mean of (value - mean) * gain over each place. */
static void means(const float *window, size_t length, const ct_place *places, size_t count, const int32_t *anchors,
                  float mean, float gain, float *out) {
    for (size_t i = 0; i < count; i++) {
        const ct_place *place = &places[i];
        size_t start = (size_t)ct_place_start(place, anchors, (int32_t)length);
        out[i] = span_sum(window + start, (size_t)place->length, length - start, mean) * (place->share * gain);
    }
}
