/* One step's distribution, and the results that are read from it. Private to the core. */
#ifndef CELLTIDE_DISTRIBUTION_H
#define CELLTIDE_DISTRIBUTION_H

#include "window.h"

/* The quantile of the standard normal distribution at a level between 0 and 1. */
double ct_normal_quantile(double level);

/* Sets the levels at which the model's distributions are known. */
void ct_set_knots(ct_model *model);

ct_between ct_between_knots(const ct_knots *knots, double level);

/* Writes the job's results for one cell and step. `values` are in KPI units: a stepwise network's quantiles, or
 * another's one forecast. Only the latter needs the `lead`. */
void ct_finish_step(const ct_job *job, size_t cell, size_t step, int32_t lead, ct_window *window, const float *values);

#endif
