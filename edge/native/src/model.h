/* An open model: a checked plan, set up for one step, one time zone and one instruction set. Private to the core. */
#ifndef CELLTIDE_MODEL_H
#define CELLTIDE_MODEL_H

#include "format.h"
#include "inputs.h"
#include "program.h"

/* The levels at which a forecast's distribution is known. Between them it is interpolated linearly in `place`. */
typedef struct {
    size_t count;
    int normal; /* whether a place is the normal quantile of its level, or the level itself */
    double level[CT_TABLE_LEVELS];
    double place[CT_TABLE_LEVELS];
} ct_knots;

struct ct_model {
    const ct_kernels *kernels;
    ct_task task;
    ct_info info;
    ct_bytes stored[CT_PROGRAM]; /* aligned copies of the sections that precede the program */
    ct_program program;          /* empty where another engine runs the network */
    const char **names;          /* in the order of ct_text */

    /* What the network reads and gives. */
    int stepwise;           /* it runs for each step ahead, and gives that step's quantiles */
    size_t span_count;      /* means of the window that it reads for each cell */
    size_t step_span_count; /* means that it reads for each step ahead: the slots */
    size_t context_size;    /* values that describe further KPIs, or past idle windows */
    size_t table_size;      /* neighbours of one cell in all its graphs; 0 unless it is a graph model */
    size_t output_count;    /* values for each cell; if stepwise, for each cell and step ahead */
    size_t median_index;    /* of the forecast among one step's outputs */

    /* What follows from the step. A lead counts steps ahead by the local clock, from 1. */
    int32_t season; /* steps in a day; at a daily step, in a week */
    int32_t max_lead;
    ct_place *places;     /* [span_count + step_span_count] */
    float *lead_features; /* [max_lead][CT_LEAD], if stepwise */
    float pace[CT_PACE];

    /* The distribution of a forecast. Only a forecaster that is not stepwise has the tables. */
    float ceiling; /* 100 for a percentage, else infinity */
    ct_knots knots;
    const float *load_edges;     /* [table_loads - 1]: standardised forecasts that part the loads */
    const int32_t *group_starts; /* [table_groups]: each group's first step ahead, from 0 */
    const float *errors;         /* [table_loads][table_groups][CT_TABLE_LEVELS], in deviations of the window */
    const float *peak_cuts;      /* [table_groups], in deviations of the window */

    /* The stored graph. */
    const float *idle_thresholds; /* [cells] */
    const int32_t *ranked_cells;  /* [cells][ranked], from the first choice on */
    const float *ranked_weights;  /* [cells][ranked] */

    ct_zone_change *zone;
    size_t zone_changes;
};

/* Whether the network is told which of its inputs were measured. */
static inline int ct_is_told_of_gaps(const ct_model *model) {
    return model->task.gap_spans > 0;
}

/* Opens a plan that is no longer in its bundle. On failure it returns NULL and fills `error` (model.c). */
ct_model *ct_open_plan(ct_bytes plan, const ct_options *options, ct_error *error);

/* Checks a plan, and reads it into a zeroed model whose kernels are set (plan.c). */
ct_status ct_read_plan(ct_model *model, ct_bytes plan, ct_error *error);

/* Checks that the model gives the outputs that export recorded (probe.c). */
ct_status ct_replay_probe(const ct_model *model, ct_error *error);

#endif
