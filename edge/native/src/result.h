/* From a network's outputs for one cell to the caller's result. Private to the core. */
#ifndef CELLTIDE_RESULT_H
#define CELLTIDE_RESULT_H

#include "window.h"

/* `outputs` are each lead's quantiles or forecast in KPI units, then the details. */
void ct_finish_cell(const ct_job *job, size_t cell, ct_window *window, const float *outputs);

#endif
