#include "evidence.h"

#include <math.h>

static const float DECILE = 1.2816f;         /* deviations from a normal distribution's median to its 0.9 quantile */
static const double STEP_CORRELATION = 0.15; /* of errors that lie a few steps apart */
static const float MAX_MISS = 8;             /* deviations that one step can count for */

/* Errors have heavy tails, so the threshold is a power of the rate. On real counters, ten times fewer alerts take
 * about half as many deviations again. The constants of both tests were chosen on the tuning days of the benchmark
 * `risks`, to find the most changes for the same false alerts. */
static const double THRESHOLD_AT_ONE_A_DAY = 1.8;
static const double THRESHOLD_POWER = -0.17;

/* One side of a band may shrink to nothing, as at zero. It counts as at least the sum of these. */
static const float MIN_SHARE_OF_WIDTH = 0.1f;
static const float MIN_SHARE_OF_MEDIAN = 0.01f; /* unless the band reaches below zero */
static const float MIN_REACH = 1e-20f;

/* A change of level shows in many small misses, so no single one counts for much. Their sum is judged as if they were
 * independent, against a higher threshold. That favours long runs, and finds more changes for as many false alerts. */
static const float MAX_SHIFT_MISS = 1.5f;
static const double LOSS_THRESHOLD_SHARE = 1.2;
static const double GAIN_THRESHOLD_SHARE = 1.32; /* at the share for a loss, false surges would pass their rate */
static const double MIN_SHIFT = 0.25;            /* as a share of what was forecast, either way */
static const double HOURS_IN_SEASON = 24;

static const double DISPROOF = 4;    /* the log-likelihood by which later steps must speak against a spell to end it */
static const double ROUNDING = 1e-3; /* lets one step of the greatest weight end a spell, though its sum was rounded */
static const double DOUBT = 1;       /* from here on, the latest steps do not count as part of a spell */

double ct_alert_threshold(double false_alerts) {
    return THRESHOLD_AT_ONE_A_DAY * pow(false_alerts, THRESHOLD_POWER);
}

static double clamped(double value, double limit) {
    if (value > limit) {
        return limit;
    }
    return value < -limit ? -limit : value;
}

/* The deviation of the forecast's error on one side of the median. */
static double error_deviation(ct_band band, int is_below, float trifle) {
    double least_by_median = band.low >= 0 ? MIN_SHARE_OF_MEDIAN * fabsf(band.median) : 0;
    double least_reach = MIN_SHARE_OF_WIDTH * (band.high - band.low) + least_by_median + MIN_REACH;
    double reach = is_below ? band.median - band.low : band.high - band.median;
    double deviation = (reach > least_reach ? reach : least_reach) / DECILE;
    return sqrt(deviation * deviation + (double)trifle * trifle);
}

float ct_miss(float value, ct_band band, float trifle) {
    double miss = ((double)value - band.median) / error_deviation(band, value < band.median, trifle);
    /* Traffic's upper tail is long, so misses above 1 grow only with their logarithm. */
    return (float)clamped(miss > 1 ? 1 + log(miss) : miss, MAX_MISS);
}

double ct_evidence(double sum, size_t count) {
    double steps = (double)count;
    return count ? sum / sqrt(steps + STEP_CORRELATION * steps * (steps - 1)) : 0;
}

/* Each miss is weighed by how far a change of level would move it, so a quiet night counts for little. */
int ct_shows_shift(const float *values, const ct_band *bands, size_t count, size_t season, float trifle, int direction,
                   double threshold) {
    double measured = 0;
    double expected = 0;
    double weighed_misses = 0;
    double squared_weights = 0;
    for (size_t i = 0; i < count; i++) {
        if (isnan(values[i]) || !(bands[i].median > 0)) {
            continue;
        }
        double deviation = error_deviation(bands[i], direction < 0, trifle);
        double weight = bands[i].median / deviation;
        weighed_misses += weight * clamped((values[i] - bands[i].median) / deviation, MAX_SHIFT_MISS);
        squared_weights += weight * weight;
        measured += values[i];
        expected += bands[i].median;
    }
    int is_large = direction * (measured - expected) > MIN_SHIFT * expected;
    if (!is_large) {
        return 0;
    }
    /* The steps of one hour err so much alike that they count as one. */
    double variance = squared_weights * fmax((double)season / HOURS_IN_SEASON, 1);
    double threshold_share = direction < 0 ? LOSS_THRESHOLD_SHARE : GAIN_THRESHOLD_SHARE;
    return direction * weighed_misses / sqrt(variance) >= threshold_share * threshold;
}

/* If a spell lasted, the cell would read ratio * median + difference. */
typedef struct {
    double ratio;
    double difference;
} spell_effect;

/* How far off the first `count` steps were. That is a ratio to the forecast, or a difference from it where the KPI may
 * be negative or nothing was expected. */
static spell_effect effect_of(const ct_stretch *stretch, size_t count) {
    double measured = 0;
    double expected = 0;
    size_t measured_steps = 0;
    int may_be_negative = 0;
    for (size_t i = 0; i < count; i++) {
        ct_band band = stretch->bands[i % stretch->band_count];
        may_be_negative = may_be_negative || band.low < 0;
        if (!isnan(stretch->values[i])) {
            measured += stretch->values[i];
            expected += band.median;
            measured_steps++;
        }
    }
    if (!may_be_negative && expected > 0) {
        return (spell_effect){.ratio = measured / expected};
    }
    return (spell_effect){.ratio = 1, .difference = (measured - expected) / (double)measured_steps};
}

/* The log-likelihood ratio of two normal distributions: about the miss that the spell would cause, and about 0. Where
 * little is expected, as at night, the two hardly differ, so such a step says nothing either way. */
static double support_of_step(const ct_stretch *stretch, size_t step, spell_effect effect) {
    ct_band band = stretch->bands[step % stretch->band_count];
    double observed = ct_miss(stretch->values[step], band, stretch->trifle);
    double lasting = ct_miss((float)(effect.ratio * band.median + effect.difference), band, stretch->trifle);
    double support = clamped(lasting * (observed - lasting / 2), DISPROOF);
    return isnan(support) ? 0 : support;
}

ct_spell_length ct_length_of_spell(const ct_stretch *stretch, size_t noticed, unsigned char *lasted) {
    spell_effect effect = effect_of(stretch, noticed + 1);
    size_t best_steps = noticed + 1;
    double lost_support = 0; /* since the step at which it was greatest */
    for (size_t step = noticed; step < stretch->count; step++) {
        if (step > noticed) {
            lost_support -= support_of_step(stretch, step, effect);
        }
        if (lost_support < 0) {
            lost_support = 0;
            best_steps = step + 1;
        }
        if (lost_support >= DISPROOF - ROUNDING) {
            return (ct_spell_length){.steps = best_steps, .settled = 1};
        }
        if (lasted && lost_support < DOUBT) {
            lasted[step] = 1;
        }
    }
    return (ct_spell_length){.steps = lost_support < DOUBT ? stretch->count : best_steps};
}
