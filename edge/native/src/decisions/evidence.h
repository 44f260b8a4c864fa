/* Measures how strongly readings speak against their forecast, in deviations of its error. Private to the core. */
#ifndef CELLTIDE_EVIDENCE_H
#define CELLTIDE_EVIDENCE_H

#include <stddef.h>

/* One step's quantiles at 0.1, 0.5 and 0.9. */
typedef struct {
    float low;
    float median;
    float high;
} ct_band;

/* The evidence that raises an alert, for so many false alerts a cell and a day. */
double ct_alert_threshold(double false_alerts);

/* How far a value lies above (+) or below (-) its median. `trifle` is a miss, in KPI units, that is no event however
 * narrow the band. A gap gives NaN. */
float ct_miss(float value, ct_band band, float trifle);

/* The sum of `count` misses of neighbouring steps, in units of that sum's own deviation. */
double ct_evidence(double sum, size_t count);

/* Whether `count` steps, at most a season, show a change of level in this direction, which is 1 or -1. */
int ct_shows_shift(const float *values, const ct_band *bands, size_t count, size_t season, float trifle, int direction,
                   double threshold);

typedef struct {
    size_t steps;
    int settled; /* later steps have disproved that it goes on */
} ct_spell_length;

/* A spell's readings from its start, with what was forecast for them before it. */
typedef struct {
    const float *values;
    size_t count;
    const ct_band *bands; /* these repeat for the steps past them */
    size_t band_count;
    float trifle;
} ct_stretch;

/* For how many steps "the spell lasts" explains the readings better than the forecast does. `noticed` is a step of the
 * stretch. `lasted` may be NULL; it gets 1 at each step at which the readings so far said that the spell lasts. */
ct_spell_length ct_length_of_spell(const ct_stretch *stretch, size_t noticed, unsigned char *lasted);

#endif
