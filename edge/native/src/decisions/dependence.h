/* How a cell's errors hang together, as its own recent readings show it. Private to the core. */
#ifndef CELLTIDE_DEPENDENCE_H
#define CELLTIDE_DEPENDENCE_H

#include "../model.h"
#include "arena.h"

/* A usual error has three parts: one that lasts for the whole horizon, one that fades, and one that is new in each
 * step. The correlation of two errors that lie k steps apart is lasting + fading * carry_over^k. */
typedef struct {
    float lasting; /* shares of the variance */
    float fading;
    float carry_over;
} ct_dependence;

/* How far a cell's recent readings lay from what their earlier seasons led one to expect. */
typedef struct {
    float *readings;   /* [ct_dependence_length] */
    float *errors;     /* [ct_dependence_length]: with a mean square near 1; 0 where it is not known */
    float *deviations; /* [season]: of the errors of the readings' square roots, for the coming steps; or 0 */
} ct_past;

size_t ct_dependence_length(const ct_model *model);
ct_past ct_lay_out_past(const ct_model *model, ct_arena *arena);

/* Fills in the errors and the deviations from the readings. */
void ct_find_past_errors(const ct_model *model, const ct_past *past);

ct_dependence ct_dependence_of(const ct_model *model, const ct_past *past);

/* A forecast's band also allows for a change of level that the cell's past does not show, and more so further ahead.
 * Such a change would last. This is the rest: the share of a step's variance that the cell's usual errors explain.
 * `upper` is the edge of the band with CT_SHARE_COVERAGE. */
#define CT_SHARE_COVERAGE 0.9545 /* two deviations on either side */
float ct_usual_share(const ct_model *model, const ct_past *past, size_t step, float median, float upper);

/* That of a cell about which nothing is known. `step` is in seconds. */
ct_dependence ct_usual_dependence(int32_t step);

#endif
