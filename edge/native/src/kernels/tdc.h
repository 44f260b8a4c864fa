/* TDC of one series (docs/decisions.md). The absolute differences between its consecutive values are parted at a
 * quantile into a main part and a tail. The features are the main part's mean and deviation and the tail's mean,
 * each divided by the deviation of the series. */

enum {
    TDC_SUMS = 2
}; /* vectors that are summed apart, so that their additions overlap */
static const float EDGE_GUESS = 1.9f; /* times the mean difference: where the search for the quantile begins */

typedef struct {
    size_t count;    /* of differences */
    float deviation; /* of the series */
    float mean_difference;
    float largest_difference;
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
            if (difference > summary.largest_difference) {
                summary.largest_difference = difference;
            }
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

/* Writes the differences and sums them up. Meanwhile it fetches the `next` series into the cache. */
static series_summary summarise(const float *series, size_t length, const float *next, float *differences) {
    float centre = series[0]; /* distances from it keep their precision on a large, nearly flat counter */
    floats distance_sums[TDC_SUMS] = {{0}};
    floats difference_sums[TDC_SUMS] = {{0}};
    floats largest[TDC_SUMS] = {{0}};
    size_t count = length - 1;
    size_t i = 0;
    for (; i + TDC_SUMS * LANES <= count; i += TDC_SUMS * LANES) {
        UNROLL
        for (int v = 0; v < TDC_SUMS; v++) {
            size_t at = i + v * LANES;
            floats values = load(series + at);
            floats difference = vabs(load(series + at + 1) - values);
            __builtin_prefetch(next + at, 0, 2); /* for reading, into the second level */
            store(differences + at, difference);
            distance_sums[v] += values - centre;
            difference_sums[v] += difference;
            largest[v] = vmax(largest[v], difference);
        }
    }
    for (; i < count; i += LANES) {
        size_t lanes = count - i < LANES ? count - i : LANES;
        floats values = load_part(series + i, lanes);
        floats difference = vabs(load_part(series + i + 1, lanes) - values);
        store(differences + i, difference);
        distance_sums[0] += keep(first_lanes(lanes), values - centre);
        difference_sums[0] += difference;
        largest[0] = vmax(largest[0], difference);
    }
    float distance_sum = sum_lanes(distance_sums[0] + distance_sums[1]) + (series[count] - centre);
    float variance = moments_about(series, length, centre + distance_sum / (float)length).variance;
    if (!isfinite(variance)) {
        return summarise_with_gaps(series, length, differences);
    }
    return (series_summary){
        .count = count,
        .deviation = sqrtf(variance),
        .mean_difference = sum_lanes(difference_sums[0] + difference_sums[1]) / (float)count,
        .largest_difference = max_lanes(vmax(largest[0], largest[1])),
    };
}

/* The differences above `edge` are the tail. `size` counts their padding too, which this overwrites. */
INLINE void write_features(float *differences, size_t size, series_summary summary, float edge, float *features) {
    /* Sums about a value near the main part's mean give its deviation in the same pass. */
    float centre = summary.mean_difference < edge ? summary.mean_difference : edge;
    for (size_t i = summary.count; i < size; i++) {
        differences[i] = centre; /* so the padding adds nothing */
    }
    floats main_sums[TDC_SUMS] = {{0}};
    floats main_squares[TDC_SUMS] = {{0}};
    floats tail_sums[TDC_SUMS] = {{0}};
    ints tail_counts = {0};
    for (size_t i = 0; i < size; i += TDC_SUMS * LANES) {
        UNROLL
        for (int v = 0; v < TDC_SUMS; v++) {
            floats difference = load(differences + i + v * LANES);
            ints is_tail = difference > edge;
            floats distance = keep(~is_tail, difference - centre);
            main_sums[v] += distance;
            main_squares[v] = madd(distance, distance, main_squares[v]);
            tail_sums[v] += keep(is_tail, difference);
            tail_counts -= is_tail;
        }
    }
    double tail_count = sum_lanes(to_float(tail_counts));
    double main_count = (double)summary.count - tail_count;
    double main_offset = sum_lanes(main_sums[0] + main_sums[1]) / main_count;
    double main_variance = sum_lanes(main_squares[0] + main_squares[1]) / main_count - main_offset * main_offset;
    double tail_mean = tail_count ? sum_lanes(tail_sums[0] + tail_sums[1]) / tail_count : edge;
    features[CT_TDC_MAIN_MEAN] = (float)((centre + main_offset) / summary.deviation);
    features[CT_TDC_MAIN_DEVIATION] = (float)(sqrt(main_variance > 0 ? main_variance : 0) / summary.deviation);
    features[CT_TDC_TAIL_MEAN] = (float)(tail_mean / summary.deviation);
}

INLINE void set_features(float *features, float value) {
    for (int i = 0; i < CT_TDC_FEATURES; i++) {
        features[i] = value;
    }
}

/* `gapless_rank` is ct_tail_rank for a series of this length with no gap. `scratch` has room for two padded lists. */
static void tdc(const float *series, size_t length, const float *next, size_t gapless_rank, float *scratch,
                float *features) {
    float *differences = scratch;
    series_summary summary = {0};
    if (length > CT_TDC_MIN_DIFFERENCES) {
        summary = summarise(series, length, next, differences);
    }
    if (summary.count < CT_TDC_MIN_DIFFERENCES || !isfinite(summary.largest_difference)) {
        set_features(features, NAN);
        return;
    }
    if (summary.largest_difference == 0 || summary.deviation == 0) {
        set_features(features, 0);
        return;
    }
    /* The quantile lies between this difference and the next larger one, so both part the differences alike. */
    size_t rank = summary.count == length - 1 ? gapless_rank : ct_tail_rank(summary.count);
    size_t size = pad_list(differences, summary.count);
    float guess = EDGE_GUESS * summary.mean_difference;
    float edge = select_rank(differences, size, rank, guess, summary.largest_difference, differences + size);
    write_features(differences, size, summary, edge, features);
}
