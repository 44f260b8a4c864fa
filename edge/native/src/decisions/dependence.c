/* A model's own past errors would take a forecast from every past day. The errors of a seasonal mean hang together in
 * much the same way, and cost next to nothing. */
#include "dependence.h"

#include <math.h>

#include "decider.h"

enum {
    MIN_HISTORY_SEASONS = 14, /* that are read; between these two, as many as the model's window has */
    MAX_HISTORY_SEASONS = 21,
    MEAN_SEASONS = 7, /* that a seasonal mean reaches back */
    MIN_MEAN_SEASONS = 2,
    LONG_LAGS = 3 /* at a half, three quarters and the whole of a season */
};

/* The latest of the same weekday counts this many times in a seasonal mean, as a model knows the week's rhythm. */
static const float SAME_WEEKDAY_WEIGHT = 3;
static const float MAX_ERROR = 2.5f;       /* in deviations, so that one outage does not set the correlation */
static const float MEAN_ERROR = 0.8f;      /* the mean size of a standard normal value */
static const float ROUNDING_ERROR = 1e-5f; /* as a share of a value: what a flat cell's mean may be off by */
static const int32_t FADING_LAG = 3 * CT_HOUR;

/* The usual cell. An estimate is drawn towards it, as if it had been seen for USUAL_SEASONS. */
static const float USUAL_LASTING = 0.15f;
static const float USUAL_FADING = 0.55f;
static const float USUAL_FADING_TIME = 2.5f * CT_HOUR;
static const float MIN_USUAL_CARRY_OVER = 0.4f;
static const float USUAL_SEASONS = 4;

/* These four were chosen for the Brier score of congestion, on the tuning days of the benchmark `risks`. */
static const float MAX_USUAL_SHARE = 0.9f; /* all the steps of one forecast share some error of level */
static const float MIN_USUAL_SHARE = 0.05f;
static const float USUAL_SCALE = 1.1f;
static const float OVERALL_WEIGHT = 0.15f; /* in a step's deviation, beside that of its own time of day */

/* Large errors come in longer runs than the correlation of all errors says, and decisions are about large ones. So
 * the fading is taken to be this much slower, which was chosen on the same days. The fading part also takes over its
 * own share of the new part, so a cell whose errors do not linger keeps its independent steps. */
static const float FADING_PACE = 0.6f;

static const float MAX_CORRELATION = 0.98f;
static const float MIN_CARRY_OVER = 0.2f;

size_t ct_dependence_length(const ct_model *model) {
    size_t season = (size_t)model->season;
    return ct_smaller(ct_larger((size_t)model->info.window, MIN_HISTORY_SEASONS * season),
                      MAX_HISTORY_SEASONS * season);
}

ct_past ct_lay_out_past(const ct_model *model, ct_arena *arena) {
    ct_past past;
    past.readings = ct_take(arena, 1, ct_dependence_length(model), sizeof(float));
    past.errors = ct_take(arena, 1, ct_dependence_length(model), sizeof(float));
    past.deviations = ct_take(arena, 1, (size_t)model->season, sizeof(float));
    return past;
}

static float clamped(float value, float low, float high) {
    if (!(value > low)) {
        return low;
    }
    return value < high ? value : high;
}

/* Traffic's errors grow with its level. Those of its square root hardly do. */
static float steadied(float reading) {
    return copysignf(sqrtf(fabsf(reading)), reading);
}

/* How far a value lies from the mean of the same step in earlier seasons; 0 if that is not known. */
static float seasonal_error(const float *values, size_t step, size_t season, float last_weight) {
    float sum = 0;
    float weights = 0;
    int count = 0;
    for (size_t back = 1; back <= MEAN_SEASONS && back * season <= step; back++) {
        float earlier = values[step - back * season];
        if (!isnan(earlier)) {
            float weight = back == MEAN_SEASONS ? last_weight : 1;
            sum += weight * earlier;
            weights += weight;
            count++;
        }
    }
    if (count < MIN_MEAN_SEASONS) {
        return 0;
    }
    float error = values[step] - sum / weights;
    return fabsf(error) > ROUNDING_ERROR * fabsf(values[step]) ? error : 0;
}

/* The mean size of every `stride`-th error that is known. */
static float mean_size(const float *errors, size_t count, size_t stride) {
    float sum = 0;
    size_t known = 0;
    for (size_t i = 0; i < count; i += stride) {
        if (errors[i] != 0) {
            sum += fabsf(errors[i]);
            known++;
        }
    }
    return known ? sum / (float)known : 0;
}

void ct_find_past_errors(const ct_model *model, const ct_past *past) {
    float *errors = past->errors;
    size_t count = ct_dependence_length(model);
    size_t season = (size_t)model->season;
    for (size_t i = 0; i < count; i++) {
        errors[i] = steadied(past->readings[i]);
    }
    float last_weight = model->info.step < CT_DAY ? SAME_WEEKDAY_WEIGHT : 1;
    for (size_t i = count; i-- > 0;) { /* backwards, as each error replaces a value that only later steps read */
        errors[i] = seasonal_error(errors, i, season, last_weight);
    }
    float overall_size = mean_size(errors, count, 1);
    for (size_t slot = 0; slot < season; slot++) {
        float slot_size = mean_size(errors + slot, count - slot, season);
        float deviation = ((1 - OVERALL_WEIGHT) * slot_size + OVERALL_WEIGHT * overall_size) / MEAN_ERROR;
        past->deviations[(slot + season - count % season) % season] = deviation;
        for (size_t i = slot; deviation > 0 && i < count; i += season) {
            errors[i] = clamped(errors[i] / deviation, -MAX_ERROR, MAX_ERROR);
        }
    }
}

ct_dependence ct_usual_dependence(int32_t step) {
    float carry_over = fmaxf(expf(-(float)step / USUAL_FADING_TIME), MIN_USUAL_CARRY_OVER);
    return (ct_dependence){.lasting = USUAL_LASTING, .fading = USUAL_FADING, .carry_over = carry_over};
}

/* The correlation of errors that lie `lag` steps apart, drawn towards that of the usual cell. */
static float correlation_at(const ct_model *model, const float *errors, size_t lag) {
    size_t count = ct_dependence_length(model);
    float products = 0;
    float squares = 0;
    size_t pairs = 0;
    for (size_t i = lag; i < count; i++) {
        float product = errors[i] * errors[i - lag];
        if (product != 0) {
            products += product;
            squares += (errors[i] * errors[i] + errors[i - lag] * errors[i - lag]) / 2;
            pairs++;
        }
    }
    ct_dependence usual = ct_usual_dependence(model->info.step);
    float usual_correlation = usual.lasting + usual.fading * powf(usual.carry_over, (float)lag);
    if (!pairs) {
        return usual_correlation;
    }
    float seasons = (float)pairs / (float)model->season;
    return (seasons * products / squares + USUAL_SEASONS * usual_correlation) / (seasons + USUAL_SEASONS);
}

static float lasting_correlation(const ct_model *model, const float *errors) {
    float sum = 0;
    for (size_t i = 0; i < LONG_LAGS; i++) {
        size_t lag = (size_t)model->season * (i + 2) / (LONG_LAGS + 1);
        sum += correlation_at(model, errors, ct_larger(lag, 2));
    }
    return sum / LONG_LAGS;
}

ct_dependence ct_dependence_of(const ct_model *model, const ct_past *past) {
    const float *errors = past->errors;
    size_t later_lag = ct_larger((size_t)(FADING_LAG / model->info.step), 2);
    float next = clamped(correlation_at(model, errors, 1), 0, MAX_CORRELATION);
    float lasting = clamped(lasting_correlation(model, errors), 0, next);
    float later = correlation_at(model, errors, later_lag);

    /* What is left of the fading part at the later lag, as a share of what is left after one step. */
    float left = clamped((later - lasting) / (next - lasting), 0, 1);
    float carry_over = powf(left, 1 / (float)(later_lag - 1));
    float least_carry_over = fmaxf((next - lasting) / (1 - lasting), MIN_CARRY_OVER); /* keeps the shares within 1 */
    carry_over = clamped(carry_over, least_carry_over, MAX_CORRELATION);
    float fading = fminf((next - lasting) / carry_over, 1 - lasting);
    return (ct_dependence){
        .lasting = lasting,
        .fading = fading + fading * (1 - lasting - fading),
        .carry_over = powf(carry_over, FADING_PACE),
    };
}

float ct_usual_share(const ct_model *model, const ct_past *past, size_t step, float median, float upper) {
    float usual_deviation = past->deviations[step % (size_t)model->season];
    float forecast_deviation = (steadied(upper) - steadied(median)) / 2;
    if (!(usual_deviation > 0 && forecast_deviation > 0)) {
        return MAX_USUAL_SHARE;
    }
    float ratio = usual_deviation / forecast_deviation;
    return clamped(USUAL_SCALE * ratio * ratio, MIN_USUAL_SHARE, MAX_USUAL_SHARE);
}
