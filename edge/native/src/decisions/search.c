#include "search.h"

#include <math.h>
#include <string.h>

#include "series.h"

enum {
    EVIDENCE_SPAN = 3 * CT_HOUR,
    MIN_EVIDENCE_STEPS = 3
};

static const double BAND_LEVELS[] = {0.1, 0.5, 0.9};

/* Rows of the request. */
typedef struct {
    size_t first;
    size_t count;
} row_range;

ct_search ct_lay_out_search(const ct_model *model, size_t cells, size_t length, ct_arena *arena) {
    ct_search search = {.length = length, .season = (size_t)model->season};
    search.hour_steps = ct_larger((size_t)(CT_HOUR / model->info.step), 1);
    search.evidence_steps = ct_larger((size_t)(EVIDENCE_SPAN / model->info.step), MIN_EVIDENCE_STEPS);
    size_t block = ct_block_cells(model, cells);
    size_t block_steps = search.hour_steps + search.evidence_steps;
    size_t cell_steps = CT_LOOK_BACK * search.season;
    size_t call_steps = ct_smaller(cell_steps, (size_t)model->info.max_horizon);
    search.series = ct_take(arena, block, length, sizeof(float));
    search.alarm_delays = ct_take(arena, block, length, sizeof(uint16_t));
    search.trifles = ct_take(arena, block, 1, sizeof(float));
    search.usual = ct_take(arena, 1, ct_larger(length, (size_t)model->info.window), sizeof(float));
    search.raw = ct_take(arena, 1, length, sizeof(float));
    search.reported = ct_take(arena, 1, length, sizeof(uint8_t));
    search.block_bands = ct_take(arena, block, block_steps, sizeof(ct_band));
    search.cell_bands = ct_take(arena, 1, cell_steps, sizeof(ct_band));
    if (model->table_size) {
        search.call_bands = ct_take(arena, block, ct_larger(call_steps, block_steps), sizeof(ct_band));
    } else {
        search.call_bands = ct_take(arena, 1, ct_larger(call_steps, block * block_steps), sizeof(ct_band));
    }
    search.windows = ct_take(arena, block, (size_t)model->info.window, (size_t)model->info.kpis * sizeof(float));
    return search;
}

/* Wild readings are judged a window at a time from the end. The earliest stretch may be short: it is judged within a
 * whole window, which overlaps the next one. */
static void load_cell(ct_search *search, size_t cell) {
    const ct_model *model = search->decider->model;
    size_t window = (size_t)model->info.window;
    float *series = ct_series_of(search, cell);
    float *judged = search->usual; /* which is not in use yet */
    for (size_t step = 0; step < search->length; step++) {
        search->raw[step] = ct_raw_reading(model, &search->decider->request, cell, step);
    }
    for (size_t end = search->length; end > 0; end = ct_minus(end, window)) {
        size_t start = ct_minus(end, window);
        size_t count = ct_smaller(window, search->length - start);
        memcpy(judged, search->raw + start, count * sizeof *judged);
        ct_screen(model, judged, count);
        memcpy(series + start, judged, (end - start) * sizeof *series);
    }
    ct_restore_surges(search->raw, series, search->length);
}

void ct_load_cells(ct_search *search, size_t first_row, size_t cells) {
    search->first_row = first_row;
    search->cells = cells;
    for (size_t cell = first_row; cell < first_row + cells; cell++) {
        load_cell(search, cell);
    }
}

int64_t ct_time_of_step(const ct_search *search, size_t step) {
    int64_t steps_to_origin = (int64_t)search->length - 1 - (int64_t)step;
    return search->decider->request.origin - steps_to_origin * search->decider->model->info.step;
}

size_t ct_steps_before(const ct_search *search, int64_t time) {
    int64_t first_time = ct_time_of_step(search, 0);
    if (time <= first_time) {
        return 0;
    }
    if (time > search->decider->request.origin) {
        return search->length;
    }
    return (size_t)((time - first_time - 1) / search->decider->model->info.step) + 1;
}

size_t ct_steps_past_hour(const ct_search *search, size_t step) {
    int64_t hour_steps = (int64_t)search->hour_steps;
    int64_t step_number = ct_time_of_step(search, step) / search->decider->model->info.step;
    return (size_t)((step_number % hour_steps + hour_steps) % hour_steps);
}

/* Writes the window before the step `first`, with the further KPIs as they were given. */
static void copy_window(const ct_search *search, size_t cell, size_t first, float *window) {
    const ct_request *request = &search->decider->request;
    size_t length = (size_t)search->decider->model->info.window;
    size_t kpis = (size_t)search->decider->model->info.kpis;
    const float *history = request->history + (ptrdiff_t)cell * request->stride;
    size_t padding = ct_minus(length, first);
    for (size_t i = 0; i < padding * kpis; i++) {
        window[i] = NAN;
    }
    for (size_t i = padding; i < length; i++) {
        size_t step = first + i - length;
        memcpy(window + i * kpis, history + step * kpis, kpis * sizeof *window);
        window[i * kpis] = ct_series_of(search, cell)[step];
    }
}

/* Moves a window on by the medians of its first KPI. Any further KPI gets gaps. */
static void continue_window(const ct_model *model, const ct_band *bands, size_t steps, float *window) {
    size_t length = (size_t)model->info.window;
    size_t kpis = (size_t)model->info.kpis;
    size_t kept = ct_minus(length, steps);
    memmove(window, window + (length - kept) * kpis, kept * kpis * sizeof *window);
    for (size_t i = kept; i < length; i++) {
        window[i * kpis] = bands[steps + i - length].median;
        for (size_t kpi = 1; kpi < kpis; kpi++) {
            window[i * kpis + kpi] = NAN;
        }
    }
}

/* A request for the steps from `first` on. It reads `series` where it lies, unless the windows must be changed. */
static ct_request request_from(ct_search *search, row_range rows, size_t first, size_t steps) {
    const ct_info *info = &search->decider->model->info;
    ct_request request = {.cells = rows.count, .levels = BAND_LEVELS, .level_count = sizeof(ct_band) / sizeof(float)};
    request.origin = ct_time_of_step(search, first) - info->step;
    if (info->kpis == 1 && steps <= (size_t)info->max_horizon) {
        request.history = ct_series_of(search, rows.first);
        request.length = first;
        request.stride = (ptrdiff_t)search->length;
        return request;
    }
    request.history = search->windows;
    request.length = (size_t)info->window;
    request.stride = (ptrdiff_t)info->window * info->kpis;
    for (size_t i = 0; i < rows.count; i++) {
        copy_window(search, rows.first + i, first, search->windows + i * (size_t)request.stride);
    }
    return request;
}

/* Writes [wanted.count][steps] bands. */
static ct_status forecast_bands(ct_search *search, row_range wanted, size_t first, size_t steps, ct_band *bands) {
    const ct_model *model = search->decider->model;
    row_range rows = model->table_size ? (row_range){.first = search->first_row, .count = search->cells} : wanted;
    ct_request request = request_from(search, rows, first, steps);
    ct_result result = {.quantiles = (float *)search->call_bands};
    for (size_t done = 0; done < steps; done += request.horizon) {
        request.horizon = ct_smaller(steps - done, (size_t)model->info.max_horizon);
        ct_status status = ct_run_forecast(search->decider, rows.first, request, &result);
        if (status != CT_OK) {
            return status;
        }
        for (size_t i = 0; i < wanted.count; i++) {
            const ct_band *given = search->call_bands + (wanted.first - rows.first + i) * request.horizon;
            memcpy(bands + i * steps + done, given, request.horizon * sizeof *bands);
        }
        for (size_t i = 0; done + request.horizon < steps && i < rows.count; i++) {
            float *window = search->windows + i * (size_t)request.stride;
            continue_window(model, search->call_bands + i * request.horizon, request.horizon, window);
        }
        request.origin += (int64_t)request.horizon * model->info.step;
    }
    return CT_OK;
}

ct_status ct_forecast_loaded_cells(ct_search *search, size_t first, size_t steps) {
    row_range rows = {.first = search->first_row, .count = search->cells};
    return forecast_bands(search, rows, first, steps, search->block_bands);
}

ct_status ct_forecast_one_cell(ct_search *search, size_t cell, size_t first, size_t steps) {
    return forecast_bands(search, (row_range){.first = cell, .count = 1}, first, steps, search->cell_bands);
}
