/* Reads the forecast, the band, the peak flag, a chance and any quantile from one step's distribution. That is known
 * at some levels, the knots: a stepwise network's own quantiles, or another's forecast plus its validation errors. */
#include "distribution.h"

#include <math.h>

/* The levels of a table of errors are evenly spaced from 0.005 to 0.995. */
static const double FIRST_TABLE_LEVEL = 0.005;
static const double TABLE_LEVEL_SPACING = 0.03;
static const double LEVEL_TOLERANCE = 1e-7; /* a network's levels are stored as floats, and a request's are doubles */
static const float FLAT_DEVIATION = 1e-6f;  /* as a share of the mean */

/* The least deviation of a new cell's distribution, as a share of its mean. It falls to 0 as readings come in. */
static const float NEW_CELL_SPREAD = 0.5f;
static const float NEW_SIGNED_CELL_SPREAD = 0.05f;

/* The value at knot i is base + unit * values[i]. */
typedef struct {
    const float *values;
    float base;
    float unit;
    float median;
    float floor;
    float ceiling;
} step_distribution;

/* The normal quantile, within 5e-4 (Abramowitz and Stegun, 26.2.23). */
double ct_normal_quantile(double level) {
    double tail = level < 0.5 ? level : 1 - level;
    double root = sqrt(-2 * log(tail));
    double numerator = 2.515517 + root * (0.802853 + root * 0.010328);
    double denominator = 1 + root * (1.432788 + root * (0.189269 + root * 0.001308));
    double distance = root - numerator / denominator;
    return level < 0.5 ? -distance : distance;
}

static double place_of(const ct_knots *knots, double level) {
    return knots->normal ? ct_normal_quantile(level) : level;
}

void ct_set_knots(ct_model *model) {
    ct_knots *knots = &model->knots;
    const float *network_levels = (const float *)model->stored[CT_LEVELS].at;
    knots->normal = model->stepwise;
    knots->count = model->stepwise ? model->output_count : CT_TABLE_LEVELS;
    for (size_t i = 0; i < knots->count; i++) {
        knots->level[i] = model->stepwise ? network_levels[i] : FIRST_TABLE_LEVEL + TABLE_LEVEL_SPACING * (double)i;
        knots->place[i] = place_of(knots, knots->level[i]);
    }
}

ct_between ct_between_knots(const ct_knots *knots, double level) {
    size_t knot = 0;
    while (knot + 2 < knots->count && knots->level[knot + 1] <= level + LEVEL_TOLERANCE) {
        knot++;
    }
    int is_at_knot = fabs(level - knots->level[knot]) < LEVEL_TOLERANCE;
    double place = is_at_knot ? knots->place[knot] : place_of(knots, level);
    double share = (place - knots->place[knot]) / (knots->place[knot + 1] - knots->place[knot]);
    return (ct_between){.knot = knot, .share = (float)share};
}

static float bounded(const step_distribution *distribution, float value) {
    if (value < distribution->floor) {
        return distribution->floor;
    }
    return value > distribution->ceiling ? distribution->ceiling : value;
}

static float at_knot(const step_distribution *distribution, size_t knot) {
    return distribution->base + distribution->unit * distribution->values[knot];
}

static float quantile(const step_distribution *distribution, ct_between level) {
    float low = at_knot(distribution, level.knot);
    float high = at_knot(distribution, level.knot + 1);
    return bounded(distribution, low + level.share * (high - low));
}

static float chance_above_place(const ct_knots *knots, double place) {
    if (knots->normal) {
        return 0.5f * erfcf((float)(place * M_SQRT1_2));
    }
    if (place < 0) {
        return 1;
    }
    return place > 1 ? 0 : (float)(1 - place);
}

/* The chance of a value at or above the limit. */
static float chance_of(const ct_knots *knots, const step_distribution *distribution, float limit) {
    if (isnan(limit)) {
        return NAN;
    }
    if (limit <= distribution->floor) {
        return 1;
    }
    if (limit > distribution->ceiling) {
        return 0;
    }
    size_t knot = 0;
    while (knot + 2 < knots->count && at_knot(distribution, knot + 1) < limit) {
        knot++;
    }
    float low = at_knot(distribution, knot);
    float high = at_knot(distribution, knot + 1);
    if (!(high > low)) {
        return limit <= low ? 1 : 0;
    }
    double spacing = knots->place[knot + 1] - knots->place[knot];
    return chance_above_place(knots, knots->place[knot] + spacing * (limit - low) / (high - low));
}

static int is_flat(const ct_window *window) {
    return !(window->measured_deviation > FLAT_DEVIATION * fabsf(window->measured_mean));
}

/* The group of steps ahead whose tables hold for this lead. */
static size_t group_of(const ct_model *model, int32_t lead) {
    /* Every group has a step at least, so no later group than this one can hold the lead. */
    size_t group = (size_t)(lead < model->task.table_groups ? lead : model->task.table_groups) - 1;
    while (group && model->group_starts[group] >= lead) {
        group--;
    }
    return group;
}

/* Errors grow with the load, so each group of steps has a table for each of a few ranges of the forecast. */
static const float *errors_of(const ct_model *model, const ct_window *window, size_t group, float forecast) {
    float standardised = is_flat(window) ? 0 : (forecast - window->measured_mean) / window->measured_deviation;
    size_t load = 0;
    while (load + 1 < (size_t)model->task.table_loads && model->load_edges[load] < standardised) {
        load++;
    }
    return model->errors + (load * (size_t)model->task.table_groups + group) * CT_TABLE_LEVELS;
}

/* Less than a day of readings says little of how a cell varies, however steady they are. So a new cell's knots lie
 * at least as far out as those of a normal distribution about its median. They are written to `widened`. */
static void widen_for_a_new_cell(const ct_model *model, const ct_window *window, step_distribution *distribution,
                                 float *widened) {
    if (ct_is_told_of_gaps(model)) {
        return; /* such a network has learned how little a new cell tells */
    }
    float known_share = ct_known_share(model, window);
    if (known_share == 1) {
        return;
    }
    float relative_spread = window->floor < 0 ? NEW_SIGNED_CELL_SPREAD : NEW_CELL_SPREAD;
    float spread = (1 - known_share) * fabsf(window->measured_mean) * relative_spread;
    for (size_t i = 0; i < model->knots.count; i++) {
        double level = model->knots.level[i];
        float normal_value = distribution->median + spread * (float)ct_normal_quantile(level);
        float model_value = at_knot(distribution, i);
        if (level < 0.5) {
            widened[i] = normal_value < model_value ? normal_value : model_value;
        } else {
            widened[i] = normal_value < model_value ? model_value : normal_value;
        }
    }
    distribution->values = widened;
    distribution->base = 0;
    distribution->unit = 1;
}

static int is_peak_likely(const ct_job *job, ct_window *window, const step_distribution *distribution, size_t group) {
    const ct_model *model = job->model;
    if (is_flat(window)) {
        return 0;
    }
    if (model->task.peak_chance) {
        return ct_reaches_peak(model, window, quantile(distribution, job->peak));
    }
    return ct_reaches_peak(model, window, distribution->median - model->peak_cuts[group] * window->measured_deviation);
}

/* `at` is the index of a cell and step in the result's arrays. */
static void write_unmeasured(const ct_job *job, size_t at) {
    const ct_result *result = &job->result;
    float *const arrays[] = {result->forecast, result->lower, result->upper, result->chance};
    for (size_t i = 0; i < sizeof arrays / sizeof *arrays; i++) {
        if (arrays[i]) {
            arrays[i][at] = NAN;
        }
    }
    if (result->peak) {
        result->peak[at] = 0;
    }
    if (result->quantiles) {
        for (size_t i = 0; i < job->request.level_count; i++) {
            result->quantiles[at * job->request.level_count + i] = NAN;
        }
    }
}

/* The band always holds the forecast. */
static void write_forecast_and_band(const ct_job *job, size_t at, const step_distribution *distribution) {
    const ct_result *result = &job->result;
    float median = distribution->median;
    if (result->forecast) {
        result->forecast[at] = median;
    }
    if (result->lower) {
        float lower = quantile(distribution, job->lower);
        result->lower[at] = lower < median ? lower : median;
    }
    if (result->upper) {
        float upper = quantile(distribution, job->upper);
        result->upper[at] = upper > median ? upper : median;
    }
}

static void write_quantiles(const ct_job *job, size_t at, const step_distribution *distribution) {
    size_t count = job->request.level_count;
    for (size_t i = 0; i < count; i++) {
        ct_between level = ct_between_knots(&job->model->knots, job->request.levels[i]);
        job->result.quantiles[at * count + i] = quantile(distribution, level);
    }
}

void ct_finish_step(const ct_job *job, size_t cell, size_t step, int32_t lead, ct_window *window, const float *values) {
    const ct_model *model = job->model;
    const ct_result *result = &job->result;
    size_t at = cell * job->request.horizon + step;
    if (!window->measured_count) {
        write_unmeasured(job, at);
        return;
    }
    step_distribution distribution = {.values = values, .unit = 1, .floor = window->floor, .ceiling = model->ceiling};
    distribution.median = bounded(&distribution, values[model->median_index]);
    size_t group = 0;
    if (!model->stepwise) {
        group = group_of(model, lead);
        distribution.values = errors_of(model, window, group, distribution.median);
        distribution.base = distribution.median;
        distribution.unit = window->measured_deviation;
    }
    float widened[CT_TABLE_LEVELS];
    widen_for_a_new_cell(model, window, &distribution, widened);

    write_forecast_and_band(job, at, &distribution);
    if (result->peak) {
        result->peak[at] = (uint8_t)is_peak_likely(job, window, &distribution, group);
    }
    if (result->chance) {
        result->chance[at] = chance_of(&model->knots, &distribution, job->request.above[cell]);
    }
    if (result->quantiles) {
        write_quantiles(job, at, &distribution);
    }
}
