/* Lets the cells of each cover sleep one by one, the least loaded first, while the cover has room. A later sleeper
 * adds to the risk of the earlier ones, so its window must keep theirs within the rule too. */
#include <math.h>
#include <string.h>

#include "planner.h"

enum {
    NOBODY = -1
};

/* Busy hours of neighbours coincide more than their usual errors do, and a correlation of a few weeks is noisy. */
static const float MIN_CORRELATION = 0.2f;
static const float MAX_CORRELATION = 0.98f;

/* One cover, and those that sleep on it so far. */
typedef struct {
    ct_planner *planner;
    float limit;
    ct_company company; /* of the cell whose paths were drawn last */
    size_t sleeping_count;
} cover_group;

ct_cover_memory ct_lay_out_covers(const ct_model *model, size_t cells, size_t horizon, ct_arena *arena) {
    size_t sleepers = ct_smaller(cells, CT_MAX_SLEEPERS);
    ct_cover_memory memory;
    memory.first_sleeper = ct_take(arena, cells, 1, sizeof(int32_t));
    memory.next_sleeper = ct_take(arena, cells, 1, sizeof(int32_t));
    memory.cover_loads = ct_take(arena, horizon, CT_PATHS, sizeof(float));
    memory.sleeper_loads = ct_take(arena, horizon, CT_PATHS, sizeof(float));
    memory.summed_loads = ct_take(arena, 1, CT_PATHS, sizeof(float));
    memory.summed_errors = ct_take(arena, 1, ct_dependence_length(model), sizeof(float));
    memory.overloaded = ct_take(arena, 1, horizon, sizeof(ct_path_set));
    memory.unfit = ct_take(arena, 1, horizon, sizeof(ct_path_set));
    memory.spoiled = ct_take(arena, 1, sleepers, sizeof(ct_path_set));
    memory.sleeping_cells = ct_take(arena, 1, sleepers, sizeof(int32_t));
    return memory;
}

int ct_covers_are_valid(const ct_planner *planner) {
    const ct_sleep_rule *rule = &planner->rule;
    size_t cells = planner->decider->request.cells;
    int32_t *sleeper_counts = planner->covers.first_sleeper; /* which is not in use yet */
    memset(sleeper_counts, 0, cells * sizeof *sleeper_counts);
    for (size_t cell = 0; cell < cells; cell++) {
        int32_t cover = rule->cover[cell];
        if (cover < CT_COVER_ABSENT || cover >= (int32_t)cells) {
            return 0;
        }
        if (cover < 0 || (size_t)cover == cell) {
            continue;
        }
        float factor = ct_factor_of(rule, cell);
        int has_limit = rule->cover_below && !isnan(rule->cover_below[cover]);
        sleeper_counts[cover]++;
        if (!has_limit || !(factor >= 0 && factor < INFINITY) || sleeper_counts[cover] > CT_MAX_SLEEPERS) {
            return 0;
        }
    }
    return 1;
}

/* Whether a cell has no reason to stay awake that comes before those of covers. */
static int is_open(const ct_sleep_plan *plan) {
    return plan->reason == CT_REASON_NONE || plan->reason == CT_REASON_BUSY;
}

static void give_reasons(ct_planner *planner) {
    const int32_t *covers = planner->rule.cover;
    size_t cells = planner->decider->request.cells;
    for (size_t cell = 0; cell < cells; cell++) {
        if (covers[cell] >= 0 && is_open(&planner->plans[covers[cell]])) {
            planner->plans[covers[cell]].reason = CT_REASON_IS_A_COVER;
        }
    }
    for (size_t cell = 0; cell < cells; cell++) {
        ct_sleep_plan *plan = &planner->plans[cell];
        if (!is_open(plan)) {
            continue;
        }
        if (covers[cell] == CT_NO_COVER) {
            plan->reason = CT_REASON_NO_COVER;
        } else if (covers[cell] == CT_COVER_ABSENT || planner->health[covers[cell]] != CT_REASON_NONE) {
            plan->reason = CT_REASON_COVER_DOWN;
        }
    }
}

/* Lists, for each cover, the cells that could sleep on their own, from the least loaded on. */
static void queue_sleepers(ct_planner *planner) {
    ct_cover_memory *memory = &planner->covers;
    size_t cells = planner->decider->request.cells;
    for (size_t cell = 0; cell < cells; cell++) {
        memory->first_sleeper[cell] = NOBODY;
    }
    for (size_t cell = 0; cell < cells; cell++) {
        if (planner->plans[cell].reason != CT_REASON_NONE) {
            continue;
        }
        int32_t *link = &memory->first_sleeper[planner->rule.cover[cell]];
        while (*link != NOBODY && planner->mean_loads[*link] <= planner->mean_loads[cell]) {
            link = &memory->next_sleeper[*link];
        }
        memory->next_sleeper[cell] = *link;
        *link = (int32_t)cell;
    }
}

/* Adds a cell's past errors to the sum of its group's, and returns the sum of their squares. */
static double add_errors(ct_planner *planner, size_t cell) {
    double squares = 0;
    ct_read_errors(planner, cell);
    size_t count = ct_dependence_length(planner->decider->model);
    for (size_t i = 0; i < count; i++) {
        planner->covers.summed_errors[i] += planner->past.errors[i];
        squares += planner->past.errors[i] * planner->past.errors[i];
    }
    return squares;
}

/* The mean correlation between the past errors of a cover and its sleepers. The square of their sum holds the product
 * of every pair. */
static float group_correlation(ct_planner *planner, size_t cover) {
    ct_cover_memory *memory = &planner->covers;
    size_t count = ct_dependence_length(planner->decider->model);
    memset(memory->summed_errors, 0, count * sizeof(float));
    double squares = add_errors(planner, cover);
    size_t sleepers = 0;
    for (int32_t cell = memory->first_sleeper[cover]; cell != NOBODY; cell = memory->next_sleeper[cell]) {
        squares += add_errors(planner, (size_t)cell);
        sleepers++;
    }
    double squares_of_sum = 0;
    for (size_t i = 0; i < count; i++) {
        squares_of_sum += memory->summed_errors[i] * memory->summed_errors[i];
    }
    float correlation = squares > 0 ? (float)((squares_of_sum - squares) / (squares * (double)sleepers)) : 0;
    return fminf(fmaxf(correlation, MIN_CORRELATION), MAX_CORRELATION);
}

/* Reads each path's load from one step's [CT_LOAD_LEVELS] quantiles. Beyond the outermost, their line goes on. */
static void write_loads(const float *quantiles, const float *scores, float factor, float *loads) {
    for (size_t i = 0; i < CT_PATHS; i++) {
        float place = scores[i] / CT_LOAD_SCORE_SPACING + CT_LOAD_LEVELS / 2;
        int level = place > 0 ? (int)place : 0;
        level = level < CT_LOAD_LEVELS - 2 ? level : CT_LOAD_LEVELS - 2;
        loads[i] = factor * (quantiles[level] + (place - (float)level) * (quantiles[level + 1] - quantiles[level]));
    }
}

/* Draws the paths of the group's next member. It writes their [horizon][CT_PATHS] loads, and the planner's `busy`. */
static ct_status draw_member(cover_group *group, size_t cell, float factor, float *loads) {
    ct_planner *planner = group->planner;
    ct_status status = ct_forecast_with_quantiles(planner, cell);
    if (status != CT_OK) {
        return status;
    }
    ct_outlook outlook = ct_outlook_of(planner, cell);
    size_t row = cell - planner->forecasts.first_row;
    const float *quantiles = planner->forecasts.quantiles + row * outlook.horizon * CT_LOAD_LEVELS;
    group->company.member++;
    ct_read_errors(planner, cell);
    ct_start_cell_paths(planner, cell, group->company);
    for (size_t step = 0; step < outlook.horizon; step++) {
        ct_advance_paths(planner->paths, outlook.usual_shares[step]);
        outlook.busy[step] = ct_busy_paths(planner->paths, outlook.chances[step]);
        write_loads(quantiles + step * CT_LOAD_LEVELS, planner->paths->scores, factor, loads + step * CT_PATHS);
    }
    return CT_OK;
}

static void add_loads(float *restrict total, const float *restrict loads) {
    for (size_t i = 0; i < CT_PATHS; i++) {
        total[i] += loads[i];
    }
}

/* Marks, for each step, the paths in which the cover would be overloaded if the latest member slept as well. */
static void mark_overloads(const cover_group *group) {
    ct_planner *planner = group->planner;
    ct_cover_memory *memory = &planner->covers;
    for (size_t step = 0; step < planner->decider->request.horizon; step++) {
        memcpy(memory->summed_loads, memory->cover_loads + step * CT_PATHS, CT_PATHS * sizeof(float));
        add_loads(memory->summed_loads, memory->sleeper_loads + step * CT_PATHS);
        memory->overloaded[step] = ct_paths_reaching(memory->summed_loads, group->limit);
        memory->unfit[step] = planner->busy[step];
        ct_add_paths(&memory->unfit[step], &memory->overloaded[step]);
    }
}

/* The paths that would spoil an earlier sleeper's window if the latest member slept in `window`. */
static ct_path_set spoiled_with(const cover_group *group, size_t sleeper, ct_steps window) {
    const ct_cover_memory *memory = &group->planner->covers;
    const ct_sleep_plan *plan = &group->planner->plans[memory->sleeping_cells[sleeper]];
    ct_steps both_asleep = {
        .start = plan->start > window.start ? plan->start : window.start,
        .end = plan->end < window.end ? plan->end : window.end,
    };
    ct_path_set spoiled = ct_paths_within(memory->overloaded, both_asleep);
    ct_add_paths(&spoiled, &memory->spoiled[sleeper]);
    return spoiled;
}

static int spares_earlier_sleepers(const void *context, ct_steps window) {
    const cover_group *group = context;
    for (size_t i = 0; i < group->sleeping_count; i++) {
        ct_path_set spoiled = spoiled_with(group, i, window);
        if (ct_share_of_paths(&spoiled) > group->planner->rule.risk) {
            return 0;
        }
    }
    return 1;
}

/* Puts the latest member's load on the cover, and raises the risks of those that sleep at the same time. */
static void admit(cover_group *group, size_t cell, ct_steps window) {
    ct_planner *planner = group->planner;
    ct_cover_memory *memory = &planner->covers;
    for (size_t i = 0; i < group->sleeping_count; i++) {
        ct_sleep_plan *plan = &planner->plans[memory->sleeping_cells[i]];
        memory->spoiled[i] = spoiled_with(group, i, window);
        plan->risk = fmaxf(plan->risk, ct_share_of_paths(&memory->spoiled[i]));
    }
    for (size_t step = (size_t)window.start; step < (size_t)window.end; step++) {
        add_loads(memory->cover_loads + step * CT_PATHS, memory->sleeper_loads + step * CT_PATHS);
    }
    memory->spoiled[group->sleeping_count] = ct_paths_within(memory->unfit, window);
    memory->sleeping_cells[group->sleeping_count] = (int32_t)cell;
    group->sleeping_count++;
}

/* Plans for the latest member. One that may not sleep keeps the window that it had on its own. */
static void plan_member(cover_group *group, size_t cell) {
    ct_planner *planner = group->planner;
    ct_sleep_plan *plan = &planner->plans[cell];
    mark_overloads(group);
    ct_outlook alone = ct_outlook_of(planner, cell);
    ct_outlook covered = alone;
    covered.busy = planner->covers.unfit;
    ct_window_test test = {.passes = spares_earlier_sleepers, .context = group};
    ct_steps window = ct_allowed_window(&planner->rule, &covered, ct_confidence_of(&covered), &test);
    if (window.end) {
        plan->start = window.start;
        plan->end = window.end;
        admit(group, cell, window);
    } else {
        /* These paths are not the ones on which it had a window, so one at the edge of the rule may have none. */
        ct_steps without_cover = ct_allowed_window(&planner->rule, &alone, ct_confidence_of(&alone), NULL);
        plan->reason = without_cover.end ? CT_REASON_NO_ROOM : CT_REASON_BUSY;
    }
    plan->risk = ct_risk_of(&covered, (ct_steps){.start = plan->start, .end = plan->end});
}

static ct_status fit_to_cover(ct_planner *planner, size_t cover) {
    ct_cover_memory *memory = &planner->covers;
    cover_group group = {.planner = planner, .limit = planner->rule.cover_below[cover]};
    group.company.correlation = group_correlation(planner, cover);
    ct_status status = draw_member(&group, cover, 1, memory->cover_loads);
    int32_t cell = memory->first_sleeper[cover];
    for (; status == CT_OK && cell != NOBODY; cell = memory->next_sleeper[cell]) {
        status = draw_member(&group, (size_t)cell, ct_factor_of(&planner->rule, (size_t)cell), memory->sleeper_loads);
        if (status == CT_OK) {
            plan_member(&group, (size_t)cell);
        }
    }
    return status;
}

ct_status ct_fit_to_covers(ct_planner *planner) {
    give_reasons(planner);
    queue_sleepers(planner);
    ct_status status = CT_OK;
    for (size_t cover = 0; status == CT_OK && cover < planner->decider->request.cells; cover++) {
        if (planner->covers.first_sleeper[cover] != NOBODY) {
            status = fit_to_cover(planner, cover);
        }
    }
    return status;
}
