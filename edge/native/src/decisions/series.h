/* What the search for spells reads from one cell's series, with no model. Private to the core. */
#ifndef CELLTIDE_SERIES_H
#define CELLTIDE_SERIES_H

#include <stddef.h>

/* Whether a raw value is above zero, and neither an overflow code nor out of range. */
int ct_is_positive_reading(float raw);

/* A forecast leaves a short, high surge out of its window, but here such a surge is what is looked for. This puts the
 * wild readings back into `screened` where two or more high ones stand in a row. */
void ct_restore_surges(const float *raw, float *screened, size_t length);

/* The step after a cell's last healthy reading, if it has collapsed for too long for the usual search to find the
 * start; else `length`. Such a cell has stayed under half of its earlier peaks for CT_LOOK_BACK seasons or more. */
size_t ct_collapse_start(const float *series, size_t length, size_t season);

/* The population deviation of the measured values, and their number. */
typedef struct {
    size_t count;
    float deviation;
} ct_spread;

ct_spread ct_spread_of(const float *values, size_t count);

/* Writes, from the step `first` on, the median of the same step in the last seasons; NaN where few were measured. */
void ct_write_usual(const float *series, size_t first, size_t length, size_t season, float *usual);

/* The step, from `earliest` on, since which a cell has lain furthest above (1) or below (-1) its usual level up to
 * `end`. It is `end` unless that is far enough to be worth a forecast. */
size_t ct_shift_start(const float *series, const float *usual, size_t earliest, size_t end, int direction);

#endif
