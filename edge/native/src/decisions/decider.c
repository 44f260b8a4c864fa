#include "decider.h"

#include <math.h>

#include "../job.h"

enum {
    BLOCK_CELLS = 64,    /* enough to make another engine's call worth its cost */
    MAX_LENGTH = 1 << 28 /* steps of history, so that a step's index fits 32 bits */
};

static const int64_t MAX_ORIGIN = (int64_t)1 << 40; /* seconds on either side of 1970, as for a forecast */

size_t ct_decision_length(const ct_model *model) {
    if (!model) {
        return 0;
    }
    /* A spell may have begun a season before the search does, and is judged by the window and the week before it. */
    size_t look_back = CT_LOOK_BACK * (size_t)model->season;
    return ct_larger((size_t)model->info.window, look_back) + look_back + (size_t)model->season;
}

ct_request ct_with_defaults(const ct_model *model, ct_request request) {
    if (!request.length) {
        request.length = (size_t)model->info.window;
    }
    if (!request.stride) {
        request.stride = (ptrdiff_t)request.length * model->info.kpis;
    }
    if (!request.horizon) {
        request.horizon = (size_t)model->info.horizon;
    }
    return request;
}

ct_status ct_begin_decision(const ct_model *model, ct_workspace *workspace, const ct_engine *engine,
                            const ct_request *request, ct_decider *decider) {
    if (!model || !request || (request->cells && !request->history)) {
        return CT_ERROR_ARGUMENT;
    }
    if (!engine && (!workspace || workspace->model != model)) {
        return CT_ERROR_ARGUMENT;
    }
    if (request->origin < -MAX_ORIGIN || request->origin > MAX_ORIGIN) {
        return CT_ERROR_ARGUMENT;
    }
    if (request->length > MAX_LENGTH || request->cells > INT32_MAX) {
        return CT_ERROR_ARGUMENT;
    }
    *decider = (ct_decider){.model = model, .workspace = workspace, .request = ct_with_defaults(model, *request)};
    if (engine) {
        decider->engine = *engine;
    }
    return CT_OK;
}

size_t ct_block_cells(const ct_model *model, size_t cells) {
    return model->table_size ? cells : ct_smaller(cells, BLOCK_CELLS);
}

ct_status ct_run_forecast(const ct_decider *decider, size_t first_row, ct_request request, const ct_result *result) {
    if (decider->engine.forecast) {
        return decider->engine.forecast(decider->engine.context, first_row, &request, result);
    }
    request.neighbours = decider->request.neighbours;
    request.weights = decider->request.weights;
    request.idle_below = decider->request.idle_below ? decider->request.idle_below + first_row : NULL;
    return ct_forecast(decider->model, decider->workspace, &request, result);
}

ct_request ct_request_for_rows(const ct_decider *decider, size_t first_row, size_t cells) {
    const ct_request *whole = &decider->request;
    return (ct_request){
        .history = whole->history + (ptrdiff_t)first_row * whole->stride,
        .cells = cells,
        .length = whole->length,
        .stride = whole->stride,
        .origin = whole->origin,
        .horizon = whole->horizon,
    };
}

void ct_recent_readings(const ct_decider *decider, size_t cell, size_t count, float *readings) {
    const ct_request *request = &decider->request;
    size_t padding = ct_minus(count, request->length);
    for (size_t i = 0; i < padding; i++) {
        readings[i] = NAN;
    }
    for (size_t i = padding; i < count; i++) {
        readings[i] = ct_raw_reading(decider->model, request, cell, request->length + i - count);
    }
    ct_screen(decider->model, readings, count);
}
