/* From one cell's raw history to what a network reads. Private to the core. */
#ifndef CELLTIDE_WINDOW_H
#define CELLTIDE_WINDOW_H

#include "job.h"

#define CT_PEAK_QUANTILE 0.95 /* of a window's measured values: the peak level */

/* One cell's window, ready for a network. */
typedef struct ct_window {
    const float *measured; /* in local time, with wild readings as gaps */
    const float *filled;   /* the same with its gaps filled */
    int copied;            /* whether those two lie in scratch memory, and not in the caller's history */

    /* Of `filled`. A network reads (value - mean) * gain. */
    float mean;
    float deviation;
    float gain;
    float zero;  /* where zero lies after that, within CT_ZERO_LIMIT */
    float floor; /* the least forecast: 0, or minus infinity */

    /* Of `measured`. */
    float measured_mean;
    float measured_deviation;
    int32_t measured_count;
    int32_t wild_count;
    int recently_measured; /* in the last hour */

    /* What is known so far of the peak level: below_peak < level <= at_peak. */
    float below_peak;
    float at_peak;
} ct_window;

/* `scratch` has room for two windows, and must stay as it is while `window` is in use. */
void ct_read_window(const ct_job *job, size_t cell, float *scratch, ct_window *window);

/* How far a new cell has come to having readings enough, from 0 to 1. */
float ct_known_share(const ct_model *model, const ct_window *window);

/* Writes the standardised means over the model's spans, and then their shares of gaps. */
void ct_read_spans(const ct_model *model, const ct_window *window, float *means);

/* Writes what a stepwise network reads for one step ahead: the means over its step spans, and CT_LEAD features. */
void ct_read_slots(const ct_model *model, const ct_window *window, int32_t lead, float *slots, float *features);

/* The same as strips, for the rows from `first_row` up to `end_row`. The first is `lead` ahead, and each other is a
 * step further, within the same season. A tile's rows must be written in order, from row 0 on. */
void ct_read_slot_strips(const ct_model *model, const ct_window *window, int32_t lead, size_t first_row, size_t end_row,
                         float *slots, float *features);

/* Writes the weights of a cell's neighbours. `windows` are those of all the request's cells. */
void ct_read_weights(const ct_job *job, const ct_window *windows, size_t cell, float *weights);

/* Writes a cell's context. `scratch` has room for one window. */
void ct_read_context(const ct_job *job, size_t cell, const ct_window *window, float *scratch, float *context);

/* Whether a value is at or above the window's peak level. */
int ct_reaches_peak(const ct_model *model, ct_window *window, float value);

#endif
