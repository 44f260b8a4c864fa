/* The chance that a cell reaches a limit within the horizon. */
#include <math.h>
#include <string.h>

#include "decider.h"
#include "paths.h"

static const double DEFAULT_QUANTILE = 0.995; /* nearly every week passes the 0.95 */

typedef struct {
    ct_paths *paths;
    int32_t *counts;     /* [CT_PATHS]: the steps so far that reached the limit */
    float *limits;       /* [block] */
    float *chances;      /* [block][horizon] */
    float *medians;      /* [block][horizon] */
    float *uppers;       /* [block][horizon] */
    float *usual_shares; /* [horizon] */
    float *window;
    ct_past past;
} congestion_memory;

static congestion_memory lay_out(const ct_model *model, size_t cells, size_t horizon, ct_arena *arena) {
    size_t block = ct_block_cells(model, cells);
    congestion_memory memory;
    memory.paths = ct_take(arena, 1, 1, sizeof(ct_paths));
    memory.counts = ct_take(arena, 1, CT_PATHS, sizeof(int32_t));
    memory.limits = ct_take(arena, block, 1, sizeof(float));
    memory.chances = ct_take(arena, block, horizon, sizeof(float));
    memory.medians = ct_take(arena, block, horizon, sizeof(float));
    memory.uppers = ct_take(arena, block, horizon, sizeof(float));
    memory.usual_shares = ct_take(arena, 1, horizon, sizeof(float));
    memory.window = ct_take(arena, 1, (size_t)model->info.window, sizeof(float));
    memory.past = ct_lay_out_past(model, arena);
    return memory;
}

size_t ct_congestion_memory(const ct_model *model, size_t cells, size_t length, size_t horizon) {
    if (!model) {
        return 0;
    }
    ct_request request = ct_with_defaults(model, (ct_request){.length = length, .stride = 1, .horizon = horizon});
    ct_arena arena = {0};
    lay_out(model, cells, request.horizon, &arena);
    return ct_arena_size(&arena);
}

/* Moves the measured values to the front, and returns their number. */
static size_t drop_gaps(float *values, size_t count) {
    size_t measured = 0;
    for (size_t i = 0; i < count; i++) {
        if (!isnan(values[i])) {
            values[measured++] = values[i];
        }
    }
    return measured;
}

/* Moves the `wanted` largest values to the front, the largest first. */
static void sort_largest(float *values, size_t count, size_t wanted) {
    for (size_t place = 0; place < wanted; place++) {
        size_t largest = place;
        for (size_t i = place + 1; i < count; i++) {
            if (values[i] > values[largest]) {
                largest = i;
            }
        }
        float value = values[place];
        values[place] = values[largest];
        values[largest] = value;
    }
}

/* NaN for a window with no measurement. A flat one gives infinity: it has no peak, and every step would reach its
 * quantile. This reorders the window. */
static float default_limit(float *window, size_t length) {
    size_t count = drop_gaps(window, length);
    if (!count) {
        return NAN;
    }
    float lowest = window[0];
    for (size_t i = 1; i < count; i++) {
        lowest = window[i] < lowest ? window[i] : lowest;
    }
    double rank = (1 - DEFAULT_QUANTILE) * (double)(count - 1); /* from the top */
    size_t above = (size_t)rank;
    size_t below = ct_smaller(above + 1, count - 1);
    sort_largest(window, count, below + 1);
    float quantile = (float)(window[above] + (rank - (double)above) * (window[below] - window[above]));
    if (quantile > lowest) {
        return quantile;
    }
    return window[0] > lowest ? window[0] : INFINITY;
}

/* Counts a step in each path that reaches the limit. Returns the share of paths with `at_least` such steps. */
static float count_step(int32_t *restrict counts, const float *restrict scores, float limit_score, int32_t at_least) {
    int32_t congested = 0;
    for (size_t i = 0; i < CT_PATHS; i++) {
        counts[i] += scores[i] >= limit_score ? 1 : 0;
        congested += counts[i] >= at_least ? 1 : 0;
    }
    return (float)congested / CT_PATHS;
}

/* Follows paths that have been started. `chances` are those of the single steps. */
static ct_congestion follow_paths(const congestion_memory *memory, const float *chances, size_t horizon,
                                  int32_t at_least) {
    ct_congestion congestion = {.first = -1};
    memset(memory->counts, 0, CT_PATHS * sizeof *memory->counts);
    for (size_t step = 0; step < horizon; step++) {
        ct_advance_paths(memory->paths, memory->usual_shares[step]);
        float share = count_step(memory->counts, memory->paths->scores, ct_score_for(chances[step]), at_least);
        congestion.steps += chances[step];
        if (chances[step] > chances[congestion.worst]) {
            congestion.worst = (int32_t)step;
        }
        /* A draw may stray past what the single steps prove: Markov's bound above, and the worst step below. */
        congestion.chance = fminf(share, congestion.steps / (float)at_least);
        if (at_least == 1) {
            congestion.chance = fmaxf(congestion.chance, chances[congestion.worst]);
        }
        if (congestion.first < 0 && congestion.chance > 0.5f) {
            congestion.first = (int32_t)step;
        }
    }
    return congestion;
}

/* `row` is the cell's place in the block that was forecast. */
static ct_congestion congestion_of(const ct_decider *decider, const congestion_memory *memory, size_t cell, size_t row,
                                   size_t at_least) {
    const ct_model *model = decider->model;
    size_t horizon = decider->request.horizon;
    size_t at = row * horizon;
    if (isnan(memory->chances[at])) {
        return (ct_congestion){.chance = NAN, .steps = NAN, .first = -1, .worst = -1};
    }
    ct_recent_readings(decider, cell, ct_dependence_length(model), memory->past.readings);
    ct_find_past_errors(model, &memory->past);
    for (size_t i = 0; i < horizon; i++) {
        memory->usual_shares[i] =
            ct_usual_share(model, &memory->past, i, memory->medians[at + i], memory->uppers[at + i]);
    }
    int64_t origin_step = decider->request.origin / model->info.step;
    ct_start_paths(memory->paths, ct_dependence_of(model, &memory->past), (ct_company){0}, origin_step);
    return follow_paths(memory, memory->chances + at, horizon, (int32_t)at_least);
}

static float limit_of(const ct_decider *decider, size_t cell, float *window) {
    if (decider->request.above) {
        return decider->request.above[cell];
    }
    size_t length = (size_t)decider->model->info.window;
    ct_recent_readings(decider, cell, length, window);
    return default_limit(window, length);
}

static ct_status decide_block(const ct_decider *decider, const congestion_memory *memory, size_t first_row,
                              size_t cells, size_t at_least, ct_congestion *congestion) {
    for (size_t i = 0; i < cells; i++) {
        memory->limits[i] = limit_of(decider, first_row + i, memory->window);
    }
    ct_request request = ct_request_for_rows(decider, first_row, cells);
    request.above = memory->limits;
    request.coverage = CT_SHARE_COVERAGE;
    ct_result result = {.forecast = memory->medians, .upper = memory->uppers, .chance = memory->chances};
    ct_status status = ct_run_forecast(decider, first_row, request, &result);
    if (status != CT_OK) {
        return status;
    }
    for (size_t i = 0; i < cells; i++) {
        size_t cell = first_row + i;
        if (memory->limits[i] == INFINITY) {
            congestion[cell] = (ct_congestion){.threshold = NAN, .first = -1, .worst = -1};
            continue;
        }
        congestion[cell] = congestion_of(decider, memory, cell, i, at_least);
        congestion[cell].threshold = memory->limits[i];
    }
    return CT_OK;
}

ct_status ct_decide_congestion(const ct_decider *decider, size_t at_least, ct_congestion *congestion,
                               ct_memory memory) {
    const ct_model *model = decider->model;
    const ct_request *request = &decider->request;
    if (request->horizon > (size_t)model->info.max_horizon) {
        return CT_ERROR_HORIZON;
    }
    if (model->info.idle || at_least > request->horizon || (request->cells && !congestion)) {
        return CT_ERROR_ARGUMENT;
    }
    if (!ct_memory_holds(memory, ct_congestion_memory(model, request->cells, request->length, request->horizon))) {
        return CT_ERROR_MEMORY;
    }
    ct_arena arena = ct_arena_in(memory);
    congestion_memory parts = lay_out(model, request->cells, request->horizon, &arena);
    ct_prepare_paths(parts.paths);
    size_t block = ct_block_cells(model, request->cells);
    ct_status status = CT_OK;
    for (size_t row = 0; status == CT_OK && row < request->cells; row += block) {
        size_t cells = ct_smaller(block, request->cells - row);
        status = decide_block(decider, &parts, row, cells, ct_larger(at_least, 1), congestion);
    }
    return status;
}

ct_status ct_find_congestion(const ct_model *model, ct_workspace *workspace, const ct_request *request, size_t at_least,
                             ct_congestion *congestion, ct_memory memory) {
    ct_decider decider;
    ct_status status = ct_begin_decision(model, workspace, NULL, request, &decider);
    return status == CT_OK ? ct_decide_congestion(&decider, at_least, congestion, memory) : status;
}
