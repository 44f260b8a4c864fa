/* Confirms and follows the drops and surges of one cell, in the order of time. Private to the core. */
#ifndef CELLTIDE_TRACKER_H
#define CELLTIDE_TRACKER_H

#include "search.h"

typedef struct {
    ct_search *search;
    size_t cell;
    double false_alerts;
    uint8_t *down;    /* NULL, or the cell's row of ct_spell_list.down */
    size_t free_from; /* the end of its latest spell */
    size_t surge_end; /* the end of its latest surge; 0 if it has had none */
    ct_status status; /* after a failure, nothing more is found */

    /* What the search's `cell_bands` hold. */
    size_t forecast_start;
    size_t forecast_steps;
    float trifle;
} ct_tracker;

/* The first pass. It forecasts the loaded cells from every hour, and fills `alarm_delays` from the step `first` on. */
ct_status ct_list_suspects(ct_search *search, size_t first, double false_alerts);

/* Each of these returns 1 if it has written a spell, whose steps are then gaps. None begins before `free_from`. */

/* A spell that begins at this step or just after it, and shows within a few hours. */
int ct_confirm_sudden_spell(ct_tracker *tracker, size_t start, ct_spell *spell);

/* A change of level that shows by the step `noticed`. It began within a season of that, and not before `earliest`.
 * The search's `usual` must hold the cell's. */
int ct_confirm_shift(ct_tracker *tracker, size_t earliest, size_t noticed, ct_spell *spell);

/* A spell of either kind that begins at this step. */
int ct_confirm_any_spell(ct_tracker *tracker, size_t start, ct_spell *spell);

/* A spell that an earlier search found. The readings from the step `first_new` on may have changed since. */
int ct_resume_spell(ct_tracker *tracker, const ct_spell *known, size_t first_new, ct_spell *spell);

#endif
