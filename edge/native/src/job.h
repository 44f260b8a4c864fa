/* One call's checked request, and the memory that it works in. Private to the core. */
#ifndef CELLTIDE_JOB_H
#define CELLTIDE_JOB_H

#include "model.h"

#define CT_DEFAULT_COVERAGE 0.8
#define CT_MAX_COVERAGE 0.99

/* What a request's origin means in local time. */
typedef struct {
    int64_t origin;
    int64_t offset;    /* seconds that local time is ahead of UTC */
    int change_behind; /* whether a clock change lies in the window */
    int change_ahead;  /* whether one lies in the horizon, and the model's steps ahead follow local time */
    float clock[CT_CLOCK];
} ct_moment;

/* Where a quantile level lies among the model's knots. */
typedef struct {
    size_t knot;
    float share; /* of the way to the next knot; below 0 or above 1 beyond the outermost knots */
} ct_between;

/* A checked request, with its defaults filled in. */
typedef struct {
    const ct_model *model;
    ct_request request;
    ct_result result;
    ct_moment moment;
    ct_between lower; /* the band's edges */
    ct_between upper;
    ct_between peak; /* the quantile that raises the peak flag if it reaches the peak level */
} ct_job;

struct ct_workspace {
    const ct_model *model;
    size_t cells; /* that have room in `windows` and in the tile's store */
    ct_tile tile;
    float *scratch; /* two windows for each row of a tile, and one more */
    float *outputs; /* one row's outputs in KPI units */
    struct ct_window *windows;
    void *memory; /* the one block in which all of these lie */
};

/* Checks a request against the model and the workspace, and makes a job of it. */
ct_status ct_begin(const ct_model *model, const ct_workspace *workspace, const ct_request *request,
                   const ct_result *result, ct_job *job);

/* The first value of a cell's history. */
static inline const float *ct_history_of(const ct_job *job, size_t cell) {
    return job->request.history + (ptrdiff_t)cell * job->request.stride;
}

#endif
