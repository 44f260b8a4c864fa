/* What a model of idle windows is told, and how its outputs name a window. Private to the core. */
#ifndef CELLTIDE_IDLE_H
#define CELLTIDE_IDLE_H

#include "format.h"

enum {
    CT_MAX_IDLE_HORIZON = 48
};

size_t ct_idle_context_size(const ct_task *task);

/* Writes one KPI's part of a cell's context, from its window with no gaps. The first KPI is the demand, and the
 * cell is idle while that is under `threshold`. */
void ct_idle_context(const ct_model *model, const float *filled, size_t kpi, float threshold, float *context);

/* With `classes`, the outputs are the chance of no window, then that of each window by its start and then its end.
 * Otherwise they are a confidence, a start and a duration; the last two are shares of the horizon. */
int32_t ct_idle_output_count(int32_t horizon, int classes);
ct_idle_window ct_idle_window_of(const float *outputs, int32_t horizon, int classes);

#endif
