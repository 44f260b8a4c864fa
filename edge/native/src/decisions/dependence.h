/* How a cell's errors hang together, as its own recent readings show it. Private to the core. */
#ifndef CELLTIDE_DEPENDENCE_H
#define CELLTIDE_DEPENDENCE_H

#include "../model.h"

/* An error has three parts: one that lasts for the whole horizon, one that fades, and one that is new in each step.
 * The correlation of two errors that lie k steps apart is lasting + fading * carry_over^k. */
typedef struct {
    float lasting; /* shares of the variance */
    float fading;
    float carry_over;
} ct_dependence;

/* How many recent readings ct_past_errors reads. */
size_t ct_dependence_length(const ct_model *model);

/* Writes how far each of those readings lay from what its earlier seasons led one to expect, with a mean square near
 * 1. It is 0 where that is not known. */
void ct_past_errors(const ct_model *model, const float *readings, float *errors);

ct_dependence ct_dependence_of(const ct_model *model, const float *errors);

/* That of a cell about which nothing is known. `step` is in seconds. */
ct_dependence ct_usual_dependence(int32_t step);

#endif
