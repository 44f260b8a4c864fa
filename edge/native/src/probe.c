/* Replays the probe that export left in a plan: made-up windows, and what PyTorch made of them. */
#include <math.h>
#include <stdlib.h>

#include "error.h"
#include "model.h"

enum {
    WINDOWS = 4,
    MAX_CELLS = 1 << 20,
    MAX_VALUES = 1 << 26
};

typedef struct {
    int32_t cells;
    int32_t origin;
    int32_t horizon;
    float tolerance;
    float scale[WINDOWS]; /* what each window's bytes are multiplied by */
} probe_header;

/* The section: a header, then these arrays in this order. */
typedef struct {
    const probe_header *header;
    const float *idle_below;      /* [cells] */
    const float *error_units;     /* [cells]: what the errors of a cell's forecasts are divided by */
    const float *expected;        /* [cells][forecasts + details] */
    const int32_t *neighbours;    /* [cells][table_size] */
    const float *weights;         /* [cells][table_size] */
    const unsigned char *windows; /* [WINDOWS][window], which the cells take in turn */
    size_t cells;
    size_t forecasts; /* of one cell: one for each step, or each step's quantiles */
    size_t details;
} stored_probe;

static size_t history_size(const ct_model *model) {
    return (size_t)model->info.window * (size_t)model->info.kpis;
}

static int header_is_valid(const ct_model *model) {
    const probe_header *header = (const probe_header *)model->stored[CT_PROBE].at;
    if (model->stored[CT_PROBE].size < sizeof *header) {
        return 0;
    }
    return header->cells >= 1 && header->cells <= MAX_CELLS && header->horizon >= 1 &&
           header->horizon <= model->info.max_horizon;
}

/* Returns 0 if the section's size does not fit its header, or if a replay would take too much memory. */
static int read_probe(const ct_model *model, stored_probe *probe) {
    ct_bytes section = model->stored[CT_PROBE];
    const probe_header *header = (const probe_header *)section.at;
    size_t values_per_step = model->stepwise ? model->knots.count : 1;
    probe->header = header;
    probe->cells = (size_t)header->cells;
    probe->forecasts = model->info.idle ? 0 : (size_t)header->horizon * values_per_step;
    probe->details = (size_t)model->info.details;

    uint64_t outputs = probe->forecasts + probe->details; /* products with it could wrap a size_t of 32 bits */
    uint64_t stored_words = probe->cells * (2 + outputs + 2 * model->table_size);
    uint64_t size = sizeof *header + stored_words * CT_WORD + WINDOWS * (size_t)model->info.window;
    if (section.size != size || probe->cells * (outputs + history_size(model)) > MAX_VALUES) {
        return 0;
    }
    size_t tables_size = probe->cells * model->table_size;
    probe->idle_below = (const float *)(header + 1);
    probe->error_units = probe->idle_below + probe->cells;
    probe->expected = probe->error_units + probe->cells;
    probe->neighbours = (const int32_t *)(probe->expected + probe->cells * outputs);
    probe->weights = (const float *)(probe->neighbours + tables_size);
    probe->windows = (const unsigned char *)(probe->weights + tables_size);
    return 1;
}

/* All the KPIs of a step get the same value. */
static void write_history(const ct_model *model, const stored_probe *probe, float *history) {
    size_t window = (size_t)model->info.window;
    for (size_t i = 0; i < probe->cells * history_size(model); i++) {
        size_t at = i / (size_t)model->info.kpis % (WINDOWS * window);
        unsigned char byte = probe->windows[at];
        history[i] = byte == CT_PROBE_GAP ? NAN : byte * probe->header->scale[at / window];
    }
}

/* NaN counts as an infinite error. */
static float largest_error(const float *actual, const float *expected, size_t count, float unit) {
    float largest = 0;
    for (size_t i = 0; i < count; i++) {
        float error = fabsf(actual[i] - expected[i]) / unit;
        largest = isnan(error) ? INFINITY : fmaxf(error, largest);
    }
    return largest;
}

static float distance_from_expected(const stored_probe *probe, const float *forecasts, const float *details) {
    float distance = 0;
    for (size_t cell = 0; cell < probe->cells; cell++) {
        const float *expected = probe->expected + cell * (probe->forecasts + probe->details);
        float forecast_error =
            largest_error(forecasts + cell * probe->forecasts, expected, probe->forecasts, probe->error_units[cell]);
        float detail_error =
            largest_error(details + cell * probe->details, expected + probe->forecasts, probe->details, 1);
        distance = fmaxf(distance, fmaxf(forecast_error, detail_error));
    }
    return distance;
}

/* `memory` has room for every cell's outputs and history. */
static ct_status replay(const ct_model *model, const stored_probe *probe, float *memory, ct_workspace *workspace,
                        float *distance) {
    float *forecasts = memory;
    float *details = forecasts + probe->cells * probe->forecasts;
    float *history = details + probe->cells * probe->details;
    write_history(model, probe, history);
    ct_request request = {
        .history = history,
        .cells = probe->cells,
        .origin = probe->header->origin,
        .horizon = (size_t)probe->header->horizon,
        .levels = model->knots.level,
        .level_count = model->knots.count,
        .idle_below = probe->idle_below,
        .neighbours = probe->neighbours,
        .weights = probe->weights,
    };
    ct_result result = {.details = details};
    if (model->stepwise) {
        result.quantiles = forecasts;
    } else if (!model->info.idle) {
        result.forecast = forecasts;
    }
    ct_status status = ct_forecast(model, workspace, &request, &result);
    if (status == CT_OK) {
        *distance = distance_from_expected(probe, forecasts, details);
    }
    return status;
}

ct_status ct_replay_probe(const ct_model *model, ct_error *error) {
    stored_probe probe;
    if (!header_is_valid(model)) {
        return ct_fail(error, CT_ERROR_DAMAGED, "the plan's probe is missing or out of range.");
    }
    if (!read_probe(model, &probe)) {
        return ct_fail(error, CT_ERROR_DAMAGED, "the plan's probe has the wrong size.");
    }
    float *memory = malloc(probe.cells * (probe.forecasts + probe.details + history_size(model)) * sizeof(float));
    ct_workspace *workspace = ct_workspace_new(model, probe.cells);
    float distance = 0;
    ct_status status = memory && workspace ? replay(model, &probe, memory, workspace, &distance) : CT_ERROR_MEMORY;
    free(memory);
    ct_workspace_free(workspace);
    if (status != CT_OK) {
        return ct_fail(error, status, "the plan's expected outputs cannot be replayed: %s.", ct_status_message(status));
    }
    if (distance <= probe.header->tolerance) {
        return CT_OK;
    }
    return ct_fail(error, CT_ERROR_PROBE,
                   "the native engine (%s) is %.3g from the bundle's expected outputs, where %.3g is "
                   "allowed. The bundle or the engine is faulty.",
                   model->kernels->name, (double)distance, (double)probe.header->tolerance);
}
