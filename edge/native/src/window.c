/* From one cell's raw history to what a network reads. A window with no gap, no wild reading and no clock change is
 * read where it lies. Any other is copied to scratch memory and mended there. */
#include "window.h"

#include <math.h>
#include <string.h>

#include "clock.h"
#include "idle.h"
#include "readings.h"
#include "spans.h"

/* By Cantelli's inequality, the top 5% of any values begin no further than this many deviations below their mean. */
static const float MAX_PEAK_DEPTH = 0.25f;
static const float MIN_TOTAL_WEIGHT = 1e-30f; /* so that weights which are all 0 stay 0 */

/* What a window's distances from its mean are multiplied by. */
static float gain_of(ct_survey survey) {
    return 1 / (survey.deviation + (float)CT_RELATIVE_FLOOR * fabsf(survey.mean) + (float)CT_ABSOLUTE_FLOOR);
}

/* Copies of one day would look like a very regular cell, so a long gap follows the week before. A network that is
 * not told of gaps was trained on copies of the day before, and gets those. */
static void fill_or_zero(const ct_model *model, float *values) {
    size_t length = (size_t)model->info.window;
    int32_t period = ct_is_told_of_gaps(model) ? ct_steps_in_week(model) : model->season;
    if (!ct_fill(values, length, (size_t)model->season, (size_t)period)) {
        memset(values, 0, length * sizeof *values);
    }
}

static int is_recently_measured(const ct_model *model, const float *measured) {
    size_t length = (size_t)model->info.window;
    size_t hour = ct_hour_steps((size_t)model->season);
    for (size_t back = 1; back <= hour && back <= length; back++) {
        if (!isnan(measured[length - back])) {
            return 1;
        }
    }
    return 0;
}

/* Sets what the window says of its measured values. `scratch` has room for one window. */
static void survey_measured(const ct_model *model, ct_window *window, float *scratch) {
    size_t count = 0;
    for (int32_t i = 0; i < model->info.window; i++) {
        if (!isnan(window->measured[i])) {
            scratch[count] = window->measured[i];
            count++;
        }
    }
    ct_survey survey = count ? model->kernels->survey(scratch, count) : (ct_survey){0};
    window->measured_count = (int32_t)count;
    window->measured_mean = survey.mean;
    window->measured_deviation = survey.deviation;
    window->recently_measured = is_recently_measured(model, window->measured);
}

float ct_known_share(const ct_model *model, const ct_window *window) {
    int32_t settled_count = model->season < CT_SETTLED_READINGS ? CT_SETTLED_READINGS : model->season;
    return window->measured_count < settled_count ? (float)window->measured_count / (float)settled_count : 1;
}

/* The deviation that stands in for a new cell's own, if that is smaller. */
static float least_deviation(const ct_model *model, const ct_window *window, ct_survey survey) {
    float share_of_mean = (float)(survey.least < 0 ? CT_NEW_SIGNED_CELL_DEVIATION : CT_NEW_CELL_DEVIATION);
    return (1 - ct_known_share(model, window)) * fabsf(survey.mean) * share_of_mean;
}

/* Copies, screens and fills the window. Returns the survey of the filled values. */
static ct_survey read_mended(const ct_job *job, size_t cell, float *scratch, ct_window *window) {
    const ct_model *model = job->model;
    size_t length = (size_t)model->info.window;
    float *measured = scratch;
    float *filled = scratch + length;
    *window = (ct_window){.measured = measured, .filled = filled, .copied = 1};

    ct_copy_window(job, cell, 0, measured);
    window->wild_count = (int32_t)ct_screen(model, measured, length);
    survey_measured(model, window, filled);
    memcpy(filled, measured, length * sizeof *filled);
    fill_or_zero(model, filled);
    ct_survey survey = model->kernels->survey(filled, length);
    if (ct_is_told_of_gaps(model)) {
        survey.deviation = fmaxf(survey.deviation, least_deviation(model, window, survey));
    }
    return survey;
}

/* Points the window into the caller's history, and surveys it. Returns 0 if it needs mending. */
static int read_in_place(const ct_job *job, size_t cell, ct_window *window, ct_survey *survey) {
    const ct_model *model = job->model;
    size_t length = (size_t)model->info.window;
    if (job->moment.change_behind || model->info.kpis != 1 || job->request.length < length) {
        return 0;
    }
    const float *values = ct_history_of(job, cell) + (job->request.length - length);
    *survey = model->kernels->survey(values, length);
    if (!ct_is_surely_clean(model->kernels, values, length, *survey, model->task.sign)) {
        return 0;
    }
    if (model->ceiling < INFINITY && survey->most > CT_MAX_PERCENT) {
        return 0;
    }
    *window = (ct_window){
        .measured = values,
        .filled = values,
        .measured_mean = survey->mean,
        .measured_deviation = survey->deviation,
        .measured_count = (int32_t)length,
        .recently_measured = 1,
    };
    return 1;
}

static float standardised_zero(const ct_model *model, ct_survey survey, float gain) {
    if (model->stepwise && survey.least < 0) {
        return -CT_ZERO_LIMIT; /* zero is no floor for this cell, so the network is told that it is far away */
    }
    float zero = -survey.mean * gain;
    if (zero < -CT_ZERO_LIMIT) {
        return -CT_ZERO_LIMIT;
    }
    return zero > CT_ZERO_LIMIT ? CT_ZERO_LIMIT : zero;
}

static int is_non_negative(const ct_model *model, ct_survey survey) {
    if (model->task.sign == CT_SIGN_BY_WINDOW) {
        return survey.least >= 0;
    }
    return model->task.sign == CT_NON_NEGATIVE;
}

void ct_read_window(const ct_job *job, size_t cell, float *scratch, ct_window *window) {
    ct_survey survey;
    if (!read_in_place(job, cell, window, &survey)) {
        survey = read_mended(job, cell, scratch, window);
    }
    window->mean = survey.mean;
    window->deviation = survey.deviation;
    window->gain = gain_of(survey);
    window->zero = standardised_zero(job->model, survey, window->gain);
    window->floor = is_non_negative(job->model, survey) ? 0 : -INFINITY;
    window->below_peak = window->measured_mean - MAX_PEAK_DEPTH * window->measured_deviation;
    window->at_peak = INFINITY;
    if (job->model->task.takes_raw) { /* standardising then changes no value */
        window->mean = 0;
        window->deviation = 1;
        window->gain = 1;
    }
}

static float share_of_gaps(const float *measured, int32_t length) {
    int32_t gaps = 0;
    for (int32_t i = 0; i < length; i++) {
        gaps += isnan(measured[i]) ? 1 : 0;
    }
    return (float)gaps / (float)length;
}

/* Writes a value for each of `count` places: its standardised mean, or for the last `gap_count` its share of gaps. */
static void read_places(const ct_model *model, const ct_window *window, const ct_place *places, size_t count,
                        size_t gap_count, const int32_t *anchors, float *out) {
    int32_t length = model->info.window;
    size_t mean_count = count - gap_count;
    model->kernels->means(window->filled, (size_t)length, places, mean_count, anchors, window->mean, window->gain, out);
    if (window->measured_count == length) {
        memset(out + mean_count, 0, gap_count * sizeof *out);
        return;
    }
    for (size_t i = mean_count; i < count; i++) {
        out[i] = share_of_gaps(window->measured + ct_place_start(&places[i], anchors, length), places[i].length);
    }
}

void ct_read_spans(const ct_model *model, const ct_window *window, float *means) {
    const int32_t anchors[] = {[CT_AT_ORIGIN] = model->info.window}; /* these spans have no other anchor */
    read_places(model, window, model->places, model->span_count, (size_t)model->task.gap_spans, anchors, means);
}

void ct_read_slots(const ct_model *model, const ct_window *window, int32_t lead, float *slots, float *features) {
    int32_t anchors[CT_ANCHORS];
    ct_anchors_of(model, lead, anchors);
    const ct_place *places = model->places + model->span_count;
    read_places(model, window, places, model->step_span_count, (size_t)model->task.step_gap_spans, anchors, slots);
    memcpy(features, model->lead_features + (lead - 1) * CT_LEAD, CT_LEAD * sizeof *features);
}

/* Writes one row of the strips of the step spans' shares of gaps. */
static void read_slot_gaps(const ct_model *model, const ct_window *window, int32_t lead, float *row) {
    size_t count = (size_t)model->task.step_gap_spans;
    const ct_place *places = model->places + model->span_count + model->step_span_count - count;
    int32_t anchors[CT_ANCHORS];
    ct_anchors_of(model, lead, anchors);
    for (size_t i = 0; i < count; i++) {
        int32_t start = ct_place_start(&places[i], anchors, model->info.window);
        row[i * CT_TILE] = share_of_gaps(window->measured + start, places[i].length);
    }
}

void ct_read_slot_strips(const ct_model *model, const ct_window *window, int32_t lead, size_t first_row, size_t end_row,
                         float *slots, float *features) {
    size_t gap_count = (size_t)model->task.step_gap_spans;
    size_t mean_count = model->step_span_count - gap_count;
    ct_slot_source source = {
        .window = window->filled, .length = model->info.window, .mean = window->mean, .gain = window->gain};
    ct_anchors_of(model, lead, source.anchors);
    model->kernels->slots(&source, model->places + model->span_count, mean_count, first_row, end_row, slots);

    float *gaps = slots + mean_count * CT_TILE;
    if (first_row == 0) { /* for all the tile's rows, as most windows have no gap */
        memset(gaps, 0, gap_count * CT_TILE * sizeof *gaps);
    }
    for (size_t row = first_row; row < end_row; row++) {
        int32_t row_lead = lead + (int32_t)(row - first_row);
        if (window->measured_count != model->info.window) {
            read_slot_gaps(model, window, row_lead, gaps + row);
        }
        const float *lead_features = model->lead_features + (row_lead - 1) * CT_LEAD;
        for (size_t i = 0; i < CT_LEAD; i++) {
            features[i * CT_TILE + row] = lead_features[i];
        }
    }
}

/* Each graph's weights add up to 1. A silent cell is nobody's neighbour, as its filled values would mislead. */
void ct_read_weights(const ct_job *job, const ct_window *windows, size_t cell, float *weights) {
    size_t table_size = job->model->table_size;
    size_t graph_size = (size_t)job->model->info.neighbours;
    const int32_t *neighbours = job->request.neighbours + cell * table_size;
    const float *given_weights = job->request.weights + cell * table_size;
    for (size_t start = 0; start < table_size; start += graph_size) {
        float total = 0;
        for (size_t i = start; i < start + graph_size; i++) {
            weights[i] = windows[neighbours[i]].recently_measured ? given_weights[i] : 0;
            total += weights[i];
        }
        float divisor = total > MIN_TOTAL_WEIGHT ? total : MIN_TOTAL_WEIGHT;
        for (size_t i = start; i < start + graph_size; i++) {
            weights[i] /= divisor;
        }
    }
}

/* Writes the last CT_CONTEXT_STEPS values, standardised. A shorter window repeats its first value. */
static void standardise_recent(const ct_model *model, const float *filled, float *out) {
    ct_survey survey = model->kernels->survey(filled, (size_t)model->info.window);
    float gain = gain_of(survey);
    for (int32_t i = 0; i < CT_CONTEXT_STEPS; i++) {
        int32_t index = model->info.window - CT_CONTEXT_STEPS + i;
        out[i] = (filled[index < 0 ? 0 : index] - survey.mean) * gain;
    }
}

void ct_read_context(const ct_job *job, size_t cell, const ct_window *window, float *scratch, float *context) {
    const ct_model *model = job->model;
    if (model->info.idle) {
        ct_idle_context(model, window->filled, 0, job->request.idle_below[cell], context);
    }
    for (size_t kpi = 1; kpi < (size_t)model->info.kpis; kpi++) {
        ct_copy_window(job, cell, kpi, scratch);
        ct_screen(model, scratch, (size_t)model->info.window);
        fill_or_zero(model, scratch);
        if (model->info.idle) {
            ct_idle_context(model, scratch, kpi, job->request.idle_below[cell], context);
        } else {
            standardise_recent(model, scratch, context + (kpi - 1) * CT_CONTEXT_STEPS);
        }
    }
}

/* Counting the values above this one tells whether it reaches the quantile, without finding the quantile. */
static int reaches_peak_by_count(const ct_model *model, const ct_window *window, float value) {
    size_t length = (size_t)model->info.window;
    double position = CT_PEAK_QUANTILE * (window->measured_count - 1); /* among the sorted values */
    size_t rank = (size_t)position;
    size_t not_above = (size_t)window->measured_count - model->kernels->count_above(window->measured, length, value);
    if (not_above != rank + 1) {
        return not_above > rank + 1;
    }
    /* The quantile lies between the two measured values that are nearest to this one. */
    ct_split split = model->kernels->split(window->measured, length, value);
    float share = (float)(position - (double)rank);
    return !split.count || value >= split.greatest_other + (split.least - split.greatest_other) * share;
}

/* Each answer narrows the range in which the next value needs a count. */
int ct_reaches_peak(const ct_model *model, ct_window *window, float value) {
    if (!(value > window->below_peak)) {
        return 0;
    }
    if (value >= window->at_peak) {
        return 1;
    }
    if (reaches_peak_by_count(model, window, value)) {
        window->at_peak = value;
        return 1;
    }
    window->below_peak = value;
    return 0;
}
