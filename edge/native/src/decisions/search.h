/* The state of a search for spells, and the forecasts that it makes from past origins. Private to the core.
 * A step is an index into the request's history. */
#ifndef CELLTIDE_SEARCH_H
#define CELLTIDE_SEARCH_H

#include "decider.h"
#include "evidence.h"

typedef struct {
    const ct_decider *decider;
    size_t length;
    size_t season;
    size_t hour_steps;     /* between the origins of the first pass */
    size_t evidence_steps; /* over which the evidence of a sudden spell adds up */

    /* The cells that are being searched. Each spell becomes a gap in its series, and so no part of the normal. */
    size_t first_row;
    size_t cells;
    float *series;          /* [block][length] */
    uint16_t *alarm_delays; /* [block][length]: 1 + the steps until a spell from that step on is noticed; else 0 */
    float *trifles;         /* [block] */

    float *usual;         /* [length]: of one cell */
    float *raw;           /* [length]: of one cell */
    uint8_t *reported;    /* [length]: whether any cell of the request has a reading */
    ct_band *block_bands; /* [block][hour_steps + evidence_steps] */
    ct_band *cell_bands;  /* [CT_LOOK_BACK seasons] */
    ct_band *call_bands;  /* what one call of the model gives */
    float *windows;       /* [block][window][kpis] */
} ct_search;

ct_search ct_lay_out_search(const ct_model *model, size_t cells, size_t length, ct_arena *arena);

/* Takes so many cells into `series`, without their wild readings. */
void ct_load_cells(ct_search *search, size_t first_row, size_t cells);

static inline float *ct_series_of(const ct_search *search, size_t cell) {
    return search->series + (cell - search->first_row) * search->length;
}

/* When a step begins. */
int64_t ct_time_of_step(const ct_search *search, size_t step);

/* How many steps begin before a time; at most `length`. */
size_t ct_steps_before(const ct_search *search, int64_t time);

/* How many steps a step lies past the last full hour. Origins follow the clock, so that no result depends on where the
 * history or the search begins. */
size_t ct_steps_past_hour(const ct_search *search, size_t step);

/* Forecast so many steps from `first` on, from the steps before it: of all the loaded cells into `block_bands`, or of
 * one into `cell_bands`. Past its reach, a model goes on from its own medians. */
ct_status ct_forecast_loaded_cells(ct_search *search, size_t first, size_t steps);
ct_status ct_forecast_one_cell(ct_search *search, size_t cell, size_t first, size_t steps);

#endif
