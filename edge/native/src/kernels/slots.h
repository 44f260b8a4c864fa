/* The means over a model's step spans, as strips. The slots of consecutive steps lie side by side in the window, so
 * one vector sums a span for as many steps as it has lanes. */

/* The mean for one step. It adds in the order of a lane of `slot_means`, and so gives the same bits. */
INLINE float slot_mean(const ct_slot_source *source, const ct_place *place, int32_t later_steps) {
    int32_t anchors[CT_ANCHORS] = {
        [CT_AT_ORIGIN] = source->anchors[CT_AT_ORIGIN],
        [CT_BY_SEASON] = source->anchors[CT_BY_SEASON] + later_steps,
        [CT_BY_WEEK] = source->anchors[CT_BY_WEEK] + later_steps,
    };
    const float *values = source->window + ct_place_start(place, anchors, source->length);
    float sum = values[0] - source->mean;
    for (int32_t i = 1; i < place->length; i++) {
        sum += values[i] - source->mean;
    }
    return sum * (place->share * source->gain);
}

/* The mean of the place that begins at `values` in the first lane, and one step later in each further lane. */
INLINE floats slot_means(const float *values, const ct_place *place, float mean, float gain) {
    floats sums = load(values) - mean;
    for (int32_t i = 1; i < place->length; i++) {
        sums += load(values + i) - mean;
    }
    return sums * (place->share * gain);
}

/* Writes the rows from `row` up to `end`, which lie in one vector. They begin `later_steps` after the source's step.
 * Later lanes of that vector may be overwritten. */
INLINE void slots_in_vector(const ct_slot_source *source, const ct_place *places, size_t count, int32_t later_steps,
                            size_t row, size_t end, float *strips) {
    const float *window = source->window;
    float mean = source->mean;
    float gain = source->gain;
    int32_t lane = (int32_t)(row % LANES);
    int32_t last_start = source->length - LANES; /* of a vector within the window */
    ints earlier_rows = first_lanes((size_t)lane);
    for (size_t i = 0; i < count; i++) {
        const ct_place *place = &places[i];
        float *out = strips + i * CT_TILE + row;
        int32_t start = source->anchors[place->anchor] + place->offset - place->length + later_steps - lane;
        int lanes_follow_steps = place->anchor != CT_AT_ORIGIN && start >= 0 && start + place->length - 1 <= last_start;
        if (lanes_follow_steps) {
            floats lane_means = slot_means(window + start, place, mean, gain);
            store(out - lane, lane ? choose(earlier_rows, load(out - lane), lane_means) : lane_means);
        } else {
            for (size_t k = 0; k < end - row; k++) {
                out[k] = slot_mean(source, place, later_steps + (int32_t)k);
            }
        }
    }
}

/* Writes a strip for each place, from `first_row` up to `end_row`. Those rows are consecutive steps within a season.
 * Later rows may be overwritten. */
static void slots(const ct_slot_source *source, const ct_place *places, size_t count, size_t first_row, size_t end_row,
                  float *strips) {
    size_t row = first_row;
    while (row < end_row) {
        size_t vector_end = row - row % LANES + LANES;
        size_t end = vector_end < end_row ? vector_end : end_row;
        slots_in_vector(source, places, count, (int32_t)(row - first_row), row, end, strips);
        row = end;
    }
}
