/* All that depends on the length of a step, which is given in seconds. Private to the core. */
#ifndef CELLTIDE_SPANS_H
#define CELLTIDE_SPANS_H

#include "model.h"

int ct_is_valid_step(int64_t step); /* a minute or more, and a divisor of a day */
int32_t ct_season_of(int32_t step); /* steps in a day; at a daily step, in a week */
int32_t ct_window_of(int32_t step); /* the default window, in steps */
int32_t ct_reach_of(int32_t step);  /* the furthest horizon, in steps */

int32_t ct_steps_in_week(const ct_model *model);

/* Sets the model's season, window, reach, places and features for this step. It fails only for lack of memory. */
ct_status ct_set_step(ct_model *model, int32_t step);

/* Writes, for each ct_anchor of a step `lead` ahead, the index in the window just past it. */
void ct_anchors_of(const ct_model *model, int32_t lead, int32_t anchors[CT_ANCHORS]);

#endif
