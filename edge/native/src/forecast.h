/* A forecast whose network another engine runs. That engine takes what ct_prepare gives, and hands its outputs to
 * ct_finish. Private to the core. */
#ifndef CELLTIDE_FORECAST_H
#define CELLTIDE_FORECAST_H

#include "job.h"

typedef struct {
    float *windows; /* [cells][window]: in KPI units, with no gaps */
    float *gaps; /* [cells][window]: 1 where a value was filled in, else 0; only for a network that is told of gaps */
    float *weights; /* [cells][table_size] */
    float *context; /* [cells][context_size] */
    float clock[CT_CLOCK];
    int32_t leads; /* steps ahead that the network must give */
} ct_feeds;

int32_t ct_leads_needed(const ct_job *job);

/* Fills the arrays that `feeds` points to, and its other members. */
void ct_prepare(const ct_job *job, ct_workspace *workspace, ct_feeds *feeds);

/* Writes the job's results. `outputs` are in KPI units, and the cells' outputs lie `stride` floats apart. */
void ct_finish(const ct_job *job, ct_workspace *workspace, const float *outputs, size_t stride);

#endif
