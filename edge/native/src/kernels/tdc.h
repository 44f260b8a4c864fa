/* TDC of one series (docs/decisions.md). The absolute differences between its consecutive values are parted at a
 * quantile into a main part and a tail. The features are the main part's mean and deviation and the tail's mean,
 * each divided by the deviation of the series. */

/* Times the mean difference: where the search for the quantile begins. On series of 1,440 steps it was the quickest
 * of 1.9, 2.1 and 2.3. */
static const float EDGE_GUESS = 2.1f;

typedef struct {
    size_t count;    /* of differences */
    float deviation; /* of the series */
    float mean_difference;
} series_summary;

/* The slow way, for a series with gaps. Only two measured neighbours have a difference. */
static series_summary summarise_with_gaps(const float *series, size_t length, float *differences) {
    series_summary summary = {0};
    double sum = 0;
    double measured = 0;
    double difference_sum = 0;
    for (size_t i = 0; i < length; i++) {
        if (!isfinite(series[i])) {
            continue;
        }
        sum += series[i];
        measured++;
        if (i > 0 && isfinite(series[i - 1])) {
            float difference = fabsf(series[i] - series[i - 1]);
            differences[summary.count] = difference;
            summary.count++;
            difference_sum += difference;
        }
    }
    if (!summary.count) {
        return summary;
    }
    double mean = sum / measured;
    double squares = 0;
    for (size_t i = 0; i < length; i++) {
        if (isfinite(series[i])) {
            squares += (series[i] - mean) * (series[i] - mean);
        }
    }
    summary.deviation = (float)sqrt(squares / measured);
    summary.mean_difference = (float)(difference_sum / (double)summary.count);
    return summary;
}

/* Writes the differences, and takes their mean and the series' deviation in the same pass. */
static series_summary summarise(const float *series, size_t length, float *differences) {
    size_t count = length - 1;
    float centre = series[count]; /* the loops leave the last value out, and as the centre it adds nothing to a sum */
    moment_sums sums = {0};
    floats difference_sums[2] = {{0}}; /* more would not fit the registers of AVX2 */
    size_t i = 0;
    for (; i + SUMS * LANES <= count; i += SUMS * LANES) {
        UNROLL
        for (int v = 0; v < SUMS; v++) {
            size_t at = i + v * LANES;
            floats values = load(series + at);
            floats difference = vabs(values - load(series + at + 1));
            store(differences + at, difference);
            difference_sums[v % 2] += difference;
            add_distances(&sums, v, values - centre);
        }
    }
    for (; i < count; i += LANES) {
        size_t lanes = count - i < LANES ? count - i : LANES;
        floats values = load_part(series + i, lanes);
        floats difference = vabs(values - load_part(series + i + 1, lanes));
        store(differences + i, difference);
        difference_sums[0] += difference;
        add_distances(&sums, 0, keep(first_lanes(lanes), values - centre));
    }
    moments about_centre = moments_of(&sums, length);
    if (is_off_centre(about_centre)) {
        about_centre = moments_about(series, length, centre + about_centre.offset);
    }
    if (!isfinite(about_centre.variance)) {
        return summarise_with_gaps(series, length, differences);
    }
    return (series_summary){
        .count = count,
        .deviation = sqrtf(about_centre.variance),
        .mean_difference = sum_lanes(difference_sums[0] + difference_sums[1]) / (float)count,
    };
}

typedef struct {
    double count;
    double mean;
    double deviation; /* of the main part only */
} difference_part;

/* The differences above `edge`, which are all on the list. If there is none, their mean is the edge. */
INLINE difference_part part_above(shortlist largest, float edge) {
    floats sums = {0};
    ints counts = {0};
    for (size_t i = 0; i < largest.count; i += LANES) {
        floats difference = load(largest.values + i);
        ints is_tail = difference > edge;
        sums += keep(is_tail, difference);
        counts -= is_tail;
    }
    double count = sum_lanes(to_float(counts));
    return (difference_part){.count = count, .mean = count ? sum_lanes(sums) / count : edge};
}

/* The differences up to `edge`. `size` counts their padding too, which this overwrites. */
INLINE difference_part part_up_to(float *differences, size_t size, series_summary summary, float edge,
                                  double tail_count) {
    /* Sums about a value near the part's mean give its deviation in the same pass. */
    float centre = summary.mean_difference < edge ? summary.mean_difference : edge;
    for (size_t i = summary.count; i < size; i++) {
        differences[i] = centre; /* so the padding adds nothing */
    }
    /* The tail is cut down to the edge, which is quicker than masking it, and is then taken out of the sums. */
    moment_sums sums = {0};
    for (size_t i = 0; i < size; i += SUMS * LANES) {
        UNROLL
        for (int v = 0; v < SUMS; v++) {
            add_distances(&sums, v, vmin(splat(edge), load(differences + i + v * LANES)) - centre);
        }
    }
    double edge_distance = edge - centre;
    double count = (double)summary.count - tail_count;
    double offset = (total_of(sums.distances) - tail_count * edge_distance) / count;
    double mean_square = (total_of(sums.squares) - tail_count * edge_distance * edge_distance) / count;
    double variance = mean_square - offset * offset;
    return (difference_part){.count = count, .mean = centre + offset, .deviation = sqrt(variance > 0 ? variance : 0)};
}
_Static_assert((int)PADDING_VECTORS % SUMS == 0, "part_up_to reads a padded list in whole groups");

INLINE void set_features(float *features, float value) {
    for (int i = 0; i < CT_TDC_FEATURES; i++) {
        features[i] = value;
    }
}

/* `gapless_rank` is ct_tail_rank for a series of this length with no gap. `scratch` has room for two padded lists. The
 * `next` series is fetched into the cache meanwhile. */
static void tdc(const float *series, size_t length, const float *next, size_t gapless_rank, float *scratch,
                float *features) {
    float *differences = scratch;
    series_summary summary = {0};
    if (length > CT_TDC_MIN_DIFFERENCES) {
        summary = summarise(series, length, differences);
    }
    if (summary.count < CT_TDC_MIN_DIFFERENCES || !isfinite(summary.mean_difference)) {
        set_features(features, NAN);
        return;
    }
    if (summary.mean_difference == 0 || summary.deviation == 0) {
        set_features(features, 0);
        return;
    }
    /* The quantile lies between this difference and the next larger one, so both part the differences alike. */
    size_t rank = summary.count == length - 1 ? gapless_rank : ct_tail_rank(summary.count);
    size_t size = pad_list(differences, summary.count);
    float guess = EDGE_GUESS * summary.mean_difference;
    shortlist largest = list_largest(differences, size, rank, guess, differences + size, next);
    float edge = select_rank(largest, rank);
    difference_part tail = part_above(largest, edge);
    difference_part main_part = part_up_to(differences, size, summary, edge, tail.count);
    features[CT_TDC_MAIN_MEAN] = (float)(main_part.mean / summary.deviation);
    features[CT_TDC_MAIN_DEVIATION] = (float)(main_part.deviation / summary.deviation);
    features[CT_TDC_TAIL_MEAN] = (float)(tail.mean / summary.deviation);
}
