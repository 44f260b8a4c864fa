/* All that depends on the length of a step: the season, the window, the reach, and where a model's spans lie.
 * A season is a day; at a daily step, it is a week. The reach is the longest horizon. A span is a stretch of the
 * window whose mean a network reads. A lead counts the steps ahead of the origin, from 1. */
#include "spans.h"

#include <math.h>
#include <stdlib.h>

enum {
    MIN_STEP = 60, /* seconds */
    DAYS_IN_WEEK = 7,
    MINUTES_IN_SEASON = 1440,
    /* Fine steps are many enough in two weeks; coarse ones need 28 seasons to average their noise. */
    COARSE_STEP = 1800,
    FINE_WINDOW_SEASONS = 14,
    COARSE_WINDOW_SEASONS = 28,
    DAILY_REACH = 182,             /* steps; at any finer step, the reach is a week */
    MAX_CLOCK_CHANGE = 2 * CT_HOUR /* by which a lead may exceed the horizon */
};

int ct_is_valid_step(int64_t step) {
    return step >= MIN_STEP && CT_DAY % step == 0;
}

int32_t ct_season_of(int32_t step) {
    return step == CT_DAY ? DAYS_IN_WEEK : CT_DAY / step;
}

int32_t ct_window_of(int32_t step) {
    int32_t seasons = step < COARSE_STEP ? FINE_WINDOW_SEASONS : COARSE_WINDOW_SEASONS;
    return seasons * ct_season_of(step);
}

int32_t ct_reach_of(int32_t step) {
    return step == CT_DAY ? DAILY_REACH : CT_WEEK / step;
}

int32_t ct_steps_in_week(const ct_model *model) {
    return model->info.step == CT_DAY ? DAYS_IN_WEEK : DAYS_IN_WEEK * model->season;
}

static int32_t larger(int32_t first, int32_t second) {
    return first > second ? first : second;
}

static int32_t steps_in_minutes(const ct_model *model, int32_t minutes) {
    return minutes * model->season / MINUTES_IN_SEASON;
}

/* Where a span lies at the model's step. */
static ct_place place_of(const ct_model *model, ct_span span) {
    int32_t window = model->info.window;
    int32_t week = ct_steps_in_week(model);
    int32_t period = span.anchor == CT_BY_WEEK ? week : model->season;

    int32_t back = span.back * period;
    if (back + period > window) {
        /* It lies before the window, so it is taken as many whole weeks later as the window holds. */
        back %= larger(window / week, 1) * week;
    }
    int32_t shift = span.shift;
    if (shift >= 0) {
        shift = larger(shift, steps_in_minutes(model, span.shift_minutes));
    }
    int32_t length = larger(span.steps, steps_in_minutes(model, span.minutes));
    if (length > window) {
        length = window;
    }
    return (ct_place){
        .anchor = span.anchor,
        .offset = shift - back,
        .length = length,
        .period = period,
        .share = 1.0f / (float)length,
    };
}

static void place_spans(const ct_model *model, enum ct_section section, size_t count, ct_place *places) {
    const ct_span *spans = (const ct_span *)model->stored[section].at;
    for (size_t i = 0; i < count; i++) {
        places[i] = place_of(model, spans[i]);
    }
}

/* The index just past the window's newest step that lies whole periods before the step `lead` ahead. */
static int32_t end_of_matching_step(int32_t window, int32_t lead, int32_t period) {
    return window + 1 + (lead - 1) % period - period;
}

void ct_anchors_of(const ct_model *model, int32_t lead, int32_t anchors[CT_ANCHORS]) {
    int32_t window = model->info.window;
    anchors[CT_AT_ORIGIN] = window;
    anchors[CT_BY_SEASON] = end_of_matching_step(window, lead, model->season);
    anchors[CT_BY_WEEK] = end_of_matching_step(window, lead, ct_steps_in_week(model));
}

/* The logarithm to the base 256. */
static float scaled_log(float value) {
    return logf(value) / (float)(8 * M_LN2);
}

static void describe_lead(const ct_model *model, int32_t lead, float *features) {
    int32_t season = model->season;
    int32_t whole_seasons = (lead - 1) / season;
    float angle = (float)(2 * M_PI * (lead % season) / season);
    features[CT_LEAD_LOG_STEPS] = scaled_log((float)lead);
    features[CT_LEAD_LOG_SEASONS] = scaled_log((float)lead / (float)season);
    features[CT_LEAD_INVERSE] = 1 / (float)lead;
    features[CT_LEAD_SINE] = sinf(angle);
    features[CT_LEAD_COSINE] = cosf(angle);
    features[CT_LEAD_WHOLE_SEASONS] = (float)whole_seasons / DAYS_IN_WEEK;
    features[CT_LEAD_IN_FIRST_SEASON] = lead <= season;
    features[CT_LEAD_IS_DAILY] = model->info.step == CT_DAY;
}

static ct_status set_places(ct_model *model) {
    free(model->places);
    /* One more, as an allocation of nothing may give NULL. */
    model->places = calloc(model->span_count + model->step_span_count + 1, sizeof *model->places);
    if (!model->places) {
        return CT_ERROR_MEMORY;
    }
    place_spans(model, CT_SPANS, model->span_count, model->places);
    place_spans(model, CT_STEP_SPANS, model->step_span_count, model->places + model->span_count);
    return CT_OK;
}

static ct_status set_lead_features(ct_model *model) {
    free(model->lead_features);
    model->lead_features = calloc((size_t)model->max_lead, CT_LEAD * sizeof(float));
    if (!model->lead_features) {
        return CT_ERROR_MEMORY;
    }
    for (int32_t lead = 1; lead <= model->max_lead; lead++) {
        describe_lead(model, lead, model->lead_features + (lead - 1) * CT_LEAD);
    }
    return CT_OK;
}

ct_status ct_set_step(ct_model *model, int32_t step) {
    model->info.step = step;
    model->season = ct_season_of(step);
    model->info.window = model->task.window ? model->task.window : ct_window_of(step);
    model->pace[CT_PACE_LOG_STEPS] = scaled_log((float)(CT_DAY / step));
    model->pace[CT_PACE_IS_DAILY] = step == CT_DAY;
    if (model->stepwise) {
        model->info.max_horizon = ct_reach_of(step);
        model->max_lead = model->info.max_horizon + MAX_CLOCK_CHANGE / step;
    } else {
        model->info.max_horizon = model->task.horizon;
        model->max_lead = model->task.horizon;
    }
    ct_status status = set_places(model);
    if (status == CT_OK && model->stepwise) {
        status = set_lead_features(model);
    }
    return status;
}
