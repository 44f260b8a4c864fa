/* Wild readings and gaps, by one rule for training and every engine (docs/data.md). Private to the core. */
#ifndef CELLTIDE_READINGS_H
#define CELLTIDE_READINGS_H

#include "program.h"

#define CT_MAX_PERCENT 120.0f /* a percentage beyond it is a code, such as 255 */
#define CT_MAX_READING 1e16   /* a window's sum of squares must fit a float */

/* The largest 16-bit counter, and the largest 32-bit ones, as a float holds them. */
#define CT_SHORT_OVERFLOW 65535.0f
#define CT_SIGNED_OVERFLOW 0x1p31f
#define CT_UNSIGNED_OVERFLOW 0x1p32f

/* Whether a window surely has no gap and no wild reading. Most need no more than their survey. `sign` is a ct_sign. */
int ct_is_surely_clean(const ct_kernels *kernels, const float *values, size_t length, ct_survey survey, int sign);

/* Turns wild readings into gaps, and returns their number. */
size_t ct_drop_wild(const ct_kernels *kernels, float *values, size_t length, size_t season, int sign);

/* Fills the gaps of a window. A long gap follows the values `period` steps before it, or else the season before.
 * If nothing in the window was measured, it stays as it is and the result is 0. */
int ct_fill(float *window, size_t length, size_t season, size_t period);

/* Steps in an hour, and one at least. */
static inline size_t ct_hour_steps(size_t season) {
    return season < 24 ? 1 : season / 24;
}

#endif
