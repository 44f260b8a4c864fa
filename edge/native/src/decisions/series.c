#include "series.h"

#include <math.h>

#include "../readings.h"
#include "decider.h"

enum {
    USUAL_SEASONS = 7,
    MIN_USUAL_SEASONS = 2
};

/* These compare a cell's earlier readings with its highest of the last CT_LOOK_BACK seasons. */
static const float COLLAPSE_FACTOR = 2;   /* it has collapsed if it was this much higher for over a quarter season */
static const float HEALTHY_FACTOR = 1.5f; /* the collapse began after the last reading that was this much higher */

static const double FLAT_DEVIATION = 1e-6; /* as a share of the mean */

/* A step further off than this share speaks for a change of level, and a nearer one against it. A smaller share finds
 * more changes in noisy cells, but dates more of them too early. */
static const float SHIFT_ALLOWANCE = 0.1f;
static const float MAX_STEP_SHIFT = 0.5f; /* that one step can count for, so that a spike is no change of level */

int ct_is_positive_reading(float raw) {
    int is_code = raw == CT_SHORT_OVERFLOW || raw == CT_SIGNED_OVERFLOW || raw == CT_UNSIGNED_OVERFLOW;
    return raw > 0 && raw <= CT_MAX_READING && !is_code;
}

void ct_restore_surges(const float *raw, float *screened, size_t length) {
    int follows_high = 0;
    for (size_t i = 0; i < length; i++) {
        int is_high = isnan(screened[i]) && ct_is_positive_reading(raw[i]);
        if (is_high && follows_high) {
            screened[i - 1] = raw[i - 1];
            screened[i] = raw[i];
        }
        follows_high = is_high;
    }
}

size_t ct_collapse_start(const float *series, size_t length, size_t season) {
    float recent_peak = NAN;
    for (size_t i = ct_minus(length, CT_LOOK_BACK * season); i < length; i++) {
        recent_peak = fmaxf(recent_peak, series[i]);
    }
    size_t much_higher_steps = 0;
    size_t after_healthy = length;
    for (size_t i = ct_minus(length, CT_LONGEST * season); i < length; i++) {
        if (series[i] > COLLAPSE_FACTOR * recent_peak) {
            much_higher_steps++;
        }
        if (series[i] > HEALTHY_FACTOR * recent_peak) {
            after_healthy = i + 1;
        }
    }
    return recent_peak >= 0 && 4 * much_higher_steps > season ? after_healthy : length;
}

ct_spread ct_spread_of(const float *values, size_t count) {
    size_t measured = 0;
    double sum = 0;
    for (size_t i = 0; i < count; i++) {
        if (!isnan(values[i])) {
            sum += values[i];
            measured++;
        }
    }
    if (!measured) {
        return (ct_spread){0};
    }
    double mean = sum / (double)measured;
    double squares = 0;
    for (size_t i = 0; i < count; i++) {
        if (!isnan(values[i])) {
            squares += (values[i] - mean) * (values[i] - mean);
        }
    }
    double deviation = sqrt(squares / (double)measured);
    return (ct_spread){.count = measured, .deviation = deviation > FLAT_DEVIATION * fabs(mean) ? (float)deviation : 0};
}

static float usual_at(const float *series, size_t step, size_t season) {
    float sorted[USUAL_SEASONS];
    size_t count = 0;
    for (size_t back = 1; back <= USUAL_SEASONS && back * season <= step; back++) {
        float value = series[step - back * season];
        if (isnan(value)) {
            continue;
        }
        size_t place = count++;
        for (; place && sorted[place - 1] > value; place--) {
            sorted[place] = sorted[place - 1];
        }
        sorted[place] = value;
    }
    return count < MIN_USUAL_SEASONS ? NAN : (sorted[(count - 1) / 2] + sorted[count / 2]) / 2;
}

void ct_write_usual(const float *series, size_t first, size_t length, size_t season, float *usual) {
    for (size_t step = first; step < length; step++) {
        usual[step] = usual_at(series, step, season);
    }
}

/* This is Page's cumulative sum, taken backwards. Busy steps count for more, as they are less noisy. */
size_t ct_shift_start(const float *series, const float *usual, size_t earliest, size_t end, int direction) {
    size_t start = end;
    double greatest = 0;
    double sum = 0;
    for (size_t step = end; step-- > earliest;) {
        if (isnan(series[step]) || !(usual[step] > 0)) {
            continue;
        }
        float shift = (float)direction * (series[step] / usual[step] - 1);
        shift = shift < MAX_STEP_SHIFT ? shift : MAX_STEP_SHIFT;
        shift = shift > -MAX_STEP_SHIFT ? shift : -MAX_STEP_SHIFT;
        sum += (shift - SHIFT_ALLOWANCE) * sqrtf(usual[step]);
        if (sum > greatest) {
            greatest = sum;
            start = step;
        }
    }
    return start;
}
