/* The command `forecast`. The model runs an origin at a time, and the rows go out a cell at a time. So a batch of
 * cells is run at all origins, and then printed. */
#include <math.h>

#include "cli.h"

enum {
    VALUES_IN_BATCH = 1 << 16 /* about; this bounds the memory of a long backtest */
};

static const double USUAL_COVERAGE = 0.8;
static const double LEAST_COVERAGE = 0.01;
static const double MOST_COVERAGE = 0.99;

double coverage_of(const flags *given) {
    return number_flag("--coverage", given->coverage, USUAL_COVERAGE, LEAST_COVERAGE, MOST_COVERAGE);
}

/* A graph model sees all its cells at once. */
static size_t cells_in_batch(const job *task) {
    size_t cells = VALUES_IN_BATCH / (task->origins * task->request.horizon) + 1;
    if (task->info->graphs || cells > task->data.cell_count) {
        return task->data.cell_count;
    }
    return cells;
}

static ct_result allocated_results(size_t size, bool with_chance) {
    return (ct_result){
        .forecast = allocated(size, sizeof(float)),
        .lower = allocated(size, sizeof(float)),
        .upper = allocated(size, sizeof(float)),
        .peak = allocated(size, sizeof(uint8_t)),
        .chance = with_chance ? allocated(size, sizeof(float)) : NULL,
    };
}

/* One origin's part of a batch's results, which lie as [origin][cell][step ahead]. */
static ct_result results_at(const job *task, const ct_result *batch, size_t origin) {
    size_t start = origin * task->request.cells * task->request.horizon;
    return (ct_result){
        .forecast = batch->forecast + start,
        .lower = batch->lower + start,
        .upper = batch->upper + start,
        .peak = batch->peak + start,
        .chance = batch->chance ? batch->chance + start : NULL,
    };
}

static void put_values(FILE *out, const ct_result *results, size_t index) {
    put_number(out, results->forecast[index]);
    put_number(out, results->lower[index]);
    put_number(out, results->upper[index]);
    put_number(out, isnan(results->forecast[index]) ? NAN : results->peak[index]);
    if (results->chance) {
        put_number(out, results->chance[index]);
    }
}

static void put_cell(FILE *out, const job *task, const char *name, const ct_result *batch, size_t place_in_batch) {
    const time_grid *grid = &task->data.grid;
    size_t horizon = task->request.horizon;
    size_t start = place_in_batch * horizon;
    ct_result newest = results_at(task, batch, task->origins - 1);
    if (isnan(newest.forecast[start])) {
        warn("no measurement in the window, so no forecast, for '%s'.", name);
    }
    for (size_t origin = 0; origin < task->origins; origin++) {
        ct_result results = results_at(task, batch, origin);
        size_t next_step = task->first_ahead + origin;
        for (size_t ahead = 0; ahead < horizon; ahead++) {
            put_name(out, name);
            put_time(out, time_of_step(grid, next_step - 1));
            put_time(out, time_of_step(grid, next_step + ahead));
            put_values(out, &results, start + ahead);
            fputc('\n', out);
        }
    }
}

/* Forecasts and prints `task->request.cells` cells. */
static void put_batch(FILE *out, const job *task, ct_workspace *workspace, size_t first_cell, const ct_result *batch) {
    for (size_t origin = 0; origin < task->origins; origin++) {
        ct_result results = results_at(task, batch, origin);
        run_model(task, workspace, first_cell, origin, &results);
    }
    for (size_t place = 0; place < task->request.cells; place++) {
        size_t cell = first_cell + place;
        if (!task->absent[cell]) {
            put_cell(out, task, task->cell_names[cell], batch, place);
        }
    }
}

void forecast(const flags *given) {
    job task = begin_job(given);
    require_traffic_model(task.model);
    size_t cell_count = task.data.cell_count;
    bool with_chance = given->above != NULL;
    task.request.horizon = horizon_of(task.model, given->horizon);
    task.request.coverage = coverage_of(given);
    cell_numbers limits = read_cell_numbers("--above", given->above, "cell,threshold", false);
    task.request.above = numbers_for(&limits, cells_of(&task));
    size_t batch_cells = cells_in_batch(&task);
    ct_result batch = allocated_results(batch_cells * task.origins * task.request.horizon, with_chance);
    ct_workspace *workspace = ct_workspace_new(task.model, batch_cells);

    FILE *out = open_output(given->out);
    fprintf(out, "cell,origin,time,forecast,lower,upper,peak%s\n", with_chance ? ",chance" : "");
    for (size_t first_cell = 0; first_cell < cell_count; first_cell += batch_cells) {
        size_t cells_left = cell_count - first_cell;
        task.request.cells = cells_left < batch_cells ? cells_left : batch_cells;
        put_batch(out, &task, workspace, first_cell, &batch);
    }
    close_output(out);
}
