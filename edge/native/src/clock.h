/* Local time: the clock that a network reads, and what a clock change does to a window and to a horizon.
 * Private to the core. */
#ifndef CELLTIDE_CLOCK_H
#define CELLTIDE_CLOCK_H

#include "job.h"

ct_moment ct_moment_at(const ct_model *model, int64_t origin, size_t horizon);

/* Writes the CT_CLOCK features of a local time, which is in seconds since 1970. */
void ct_clock_features(int64_t local_time, int32_t step, float *features);

/* Copies one KPI of a cell's history, padded with gaps or cut to the model's window, and in local time. */
void ct_copy_window(const ct_job *job, size_t cell, size_t kpi, float *out);

/* How many steps of the local clock a step of the horizon lies ahead. That is `step + 1`, unless the clock changes. */
int32_t ct_lead_of(const ct_job *job, size_t step);

#endif
