/* What all decisions share: a checked request, its readings, and a way to forecast its cells. Private to the core. */
#ifndef CELLTIDE_DECIDER_H
#define CELLTIDE_DECIDER_H

#include "../model.h"
#include "arena.h"

/* A season is a day; at a daily step, a week. */
enum {
    CT_LOOK_BACK = 7, /* seasons in which a spell that still lasts is looked for */
    CT_LONGEST = 56   /* seasons for which a spell is followed, and in which a collapse is looked for */
};

/* Forecasts in place of ct_forecast, for a caller with another engine. The request's cells are the decision's from
 * `first_row` on. It is asked for the forecast, `upper`, the chance, quantiles and idle windows alone. */
typedef struct {
    ct_status (*forecast)(void *context, size_t first_row, const ct_request *request, const ct_result *result);
    void *context;
} ct_engine;

typedef struct {
    const ct_model *model;
    ct_workspace *workspace;
    ct_engine engine;   /* zeros for the model's own program */
    ct_request request; /* with its defaults filled in */
} ct_decider;

/* Checks what every decision needs. `engine` may be NULL, and with one, `workspace` may. */
ct_status ct_begin_decision(const ct_model *model, ct_workspace *workspace, const ct_engine *engine,
                            const ct_request *request, ct_decider *decider);

/* A request with the default length, stride and horizon in place of zeros. */
ct_request ct_with_defaults(const ct_model *model, ct_request request);

/* How many of so many cells are forecast in one call. A graph model must see them all. */
size_t ct_block_cells(const ct_model *model, size_t cells);

/* Runs a request whose cells are the decision's from `first_row` on. It adds a graph model's tables. */
ct_status ct_run_forecast(const ct_decider *decider, size_t first_row, ct_request request, const ct_result *result);

/* The part of the decision's request that holds so many cells from `first_row` on. */
ct_request ct_request_for_rows(const ct_decider *decider, size_t first_row, size_t cells);

/* The first KPI of one cell at one step of a request's history, as it was given. */
static inline float ct_raw_reading(const ct_model *model, const ct_request *request, size_t cell, size_t step) {
    return request->history[(ptrdiff_t)cell * request->stride + (ptrdiff_t)step * model->info.kpis];
}

/* Writes a cell's last `count` readings, with the wild ones as gaps. Steps before the history are gaps. */
void ct_recent_readings(const ct_decider *decider, size_t cell, size_t count, float *readings);

static inline size_t ct_smaller(size_t first, size_t second) {
    return first < second ? first : second;
}

static inline size_t ct_larger(size_t first, size_t second) {
    return first > second ? first : second;
}

/* The difference, or 0 where it would be negative. */
static inline size_t ct_minus(size_t first, size_t second) {
    return first > second ? first - second : 0;
}

/* The public decisions, for any engine. */
ct_status ct_decide_sleep(const ct_decider *decider, const ct_sleep_rule *rule, ct_sleep_plan *plans, ct_memory memory);
ct_status ct_decide_congestion(const ct_decider *decider, size_t at_least, ct_congestion *congestion, ct_memory memory);
ct_status ct_decide_spells(const ct_decider *decider, const ct_spell_rule *rule, ct_spell_list *list, ct_memory memory);

/* Writes 1 for each cell that is in a drop spell at the origin, and 0 for the others. It needs ct_spell_memory. */
ct_status ct_find_down_cells(const ct_decider *decider, uint8_t *down, ct_memory memory);

#endif
