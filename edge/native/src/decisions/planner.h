/* What the two stages of a sleep plan share: each cell on its own (sleep.c), and then the cells of each cover together
 * (covers.c). Private to the core. */
#ifndef CELLTIDE_PLANNER_H
#define CELLTIDE_PLANNER_H

#include "decider.h"
#include "windows.h"

enum {
    CT_LOAD_LEVELS = 15 /* the quantiles from which a path's load is read: at the scores -3.5, -3, ... 3.5 */
};
#define CT_LOAD_SCORE_SPACING 0.5f

/* The forecasts of the cells from `first_row` on, of which there are `cells`. */
typedef struct {
    size_t first_row;
    size_t cells;
    int has_quantiles;
    float *chances;   /* [block][horizon] */
    float *medians;   /* [block][horizon] */
    float *uppers;    /* [block][horizon] */
    float *quantiles; /* [1, or all cells of a graph model][horizon][CT_LOAD_LEVELS] */
} ct_forecasts;

/* What covers.c works in. */
typedef struct {
    int32_t *first_sleeper;  /* [cells]: of each cover, the least loaded; -1 for none */
    int32_t *next_sleeper;   /* [cells] */
    float *cover_loads;      /* [horizon][CT_PATHS]: with those of the sleepers so far */
    float *sleeper_loads;    /* [horizon][CT_PATHS] */
    float *summed_loads;     /* [CT_PATHS] */
    float *summed_errors;    /* [ct_dependence_length] */
    ct_path_set *overloaded; /* [horizon] */
    ct_path_set *unfit;      /* [horizon]: busy or overloaded */
    ct_path_set *spoiled;    /* [sleepers]: of each that sleeps so far */
    int32_t *sleeping_cells; /* [sleepers] */
} ct_cover_memory;

typedef struct {
    const ct_decider *decider;
    ct_sleep_rule rule; /* with its defaults filled in */
    ct_sleep_plan *plans;
    ct_forecasts forecasts;
    ct_paths *paths;
    ct_path_set *busy;   /* [horizon] */
    float *usual_shares; /* [horizon] */
    ct_past past;
    uint8_t *health;   /* [cells]: the ct_reason silent, new or down; else 0 */
    float *mean_loads; /* [cells]: what each is expected to put on its cover in a step of its window */
    ct_cover_memory covers;
} ct_planner;

/* Makes `forecasts` hold a cell, with its quantiles. */
ct_status ct_forecast_with_quantiles(ct_planner *planner, size_t cell);

/* Makes `forecasts` hold the chances and the medians of so many cells. */
ct_status ct_forecast_block(ct_planner *planner, size_t first_row, size_t cells);

/* Fills `past` for a cell. */
void ct_read_errors(ct_planner *planner, size_t cell);

/* Starts the paths of the cell whose errors were read last, which `forecasts` must hold. */
void ct_start_cell_paths(ct_planner *planner, size_t cell, ct_company company);

/* That of a cell that `forecasts` holds. Its busy paths are still to be marked. */
ct_outlook ct_outlook_of(const ct_planner *planner, size_t cell);

/* The window in which the rule lets a cell sleep, if any, given the chance that there is one. `test` may be NULL. */
ct_steps ct_allowed_window(const ct_sleep_rule *rule, const ct_outlook *outlook, float confidence,
                           const ct_window_test *test);

static inline float ct_factor_of(const ct_sleep_rule *rule, size_t cell) {
    return rule->factor ? rule->factor[cell] : 1;
}

/* covers.c */
ct_cover_memory ct_lay_out_covers(const ct_model *model, size_t cells, size_t horizon, ct_arena *arena);
int ct_covers_are_valid(const ct_planner *planner);

/* Takes the plans of the cells on their own, and keeps or shortens those for which the covers have room. */
ct_status ct_fit_to_covers(ct_planner *planner);

#endif
