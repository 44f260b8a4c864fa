/* Replays the proof that export left in a plan: made-up windows, and what PyTorch made of them. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "error.h"
#include "model.h"

enum { WINDOWS = 4, GAP = 255, MAX_VALUES = 1 << 26 };

/* After it come, for each cell, its idle threshold, the unit of its error, its expected outputs, its
 * neighbours and their weights; then the windows, which the cells take in turn, as a byte a value. */
typedef struct {
    int32_t cells, origin, horizon;
    float tolerance, scale[WINDOWS];
} probe;

static float largest_error(const float *found, const float *expected, size_t count, float unit, float largest) {
    for (size_t i = 0; i < count; i++) {
        float error = fabsf(found[i] - expected[i]) / unit;
        largest = isnan(error) ? INFINITY : fmaxf(error, largest);
    }
    return largest;
}

static ct_status replay(const ct_model *m, const probe *p, size_t values, float *memory, ct_workspace *workspace, float *error) {
    size_t cells = (size_t)p->cells, details = (size_t)m->info.details, window = (size_t)m->info.window, kpis = (size_t)m->info.kpis;
    const float *below = (const float *)(p + 1), *unit = below + cells, *expected = unit + cells;
    const float *tables = expected + cells * (values + details);
    const unsigned char *bytes = (const unsigned char *)(tables + 2 * cells * m->table_size);
    float *found = memory, *found_details = found + cells * values, *history = found_details + cells * details;
    for (size_t i = 0; i < cells * window * kpis; i++) {
        size_t at = i / kpis % (WINDOWS * window);
        history[i] = bytes[at] == GAP ? NAN : bytes[at] * p->scale[at / window];
    }
    ct_request request = {.history = history, .cells = cells, .origin = p->origin, .horizon = (size_t)p->horizon,
                          .levels = m->knots.level, .level_count = m->knots.count, .idle_below = below,
                          .neighbours = (const int32_t *)tables, .weights = tables + cells * m->table_size};
    ct_result result = {.details = found_details};
    if (values) *(m->stepwise ? &result.quantiles : &result.forecast) = found;
    ct_status status = ct_forecast(m, workspace, &request, &result);
    for (size_t c = 0; c < cells && !status; c++, expected += values + details) {
        *error = largest_error(found + c * values, expected, values, unit[c], *error);
        *error = largest_error(found_details + c * details, expected + values, details, 1, *error);
    }
    return status;
}

ct_status ct_replay_probe(const ct_model *m, ct_error *error) {
    ct_bytes stored = m->stored[CT_PROBE];
    const probe *p = (const probe *)stored.at;
    if (stored.size < sizeof *p || p->cells < 1 || p->cells > 1 << 20 || p->horizon < 1 || p->horizon > m->info.max_horizon)
        return ct_fail(error, CT_ERROR_DAMAGED, "the plan's probe is missing or out of range.");
    size_t cells = (size_t)p->cells, window = (size_t)m->info.window;
    size_t values = m->info.idle ? 0 : (size_t)p->horizon * (m->stepwise ? m->knots.count : 1);
    size_t outputs = values + (size_t)m->info.details, words = cells * (outputs + window * (size_t)m->info.kpis);
    if (stored.size != sizeof *p + 4 * cells * (2 + outputs + 2 * m->table_size) + WINDOWS * window || words > MAX_VALUES)
        return ct_fail(error, CT_ERROR_DAMAGED, "the plan's probe has the wrong size.");
    float *memory = malloc(4 * words), found = 0;
    ct_workspace *workspace = ct_workspace_new(m, cells);
    ct_status status = memory && workspace ? replay(m, p, values, memory, workspace, &found) : CT_ERROR_MEMORY;
    free(memory);
    ct_workspace_free(workspace);
    if (status) return ct_fail(error, status, "the plan's expected outputs cannot be replayed: %s.", ct_status_message(status));
    if (found <= p->tolerance) return CT_OK;
    return ct_fail(error, CT_ERROR_PROBE, "the native engine (%s) is %.3g from the bundle's expected outputs, where %.3g is "
                   "allowed. The bundle or the engine is faulty.", m->kernels->name, (double)found, (double)p->tolerance);
}
