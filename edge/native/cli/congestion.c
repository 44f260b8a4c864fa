/* The command `congestion`: the chance that each cell reaches a limit within the horizon, the likeliest first. */
#include <math.h>
#include <stdlib.h>

#include "cli.h"

size_t at_least_of(const flags *given, size_t horizon) {
    double at_least = number_flag("--at-least", given->at_least, 1, 1, (double)horizon);
    if (at_least != floor(at_least)) {
        fail("--at-least is a whole number of steps, not '%.40s'.", given->at_least);
    }
    return (size_t)at_least;
}

static ct_congestion *find_congestion(const job *task, size_t at_least) {
    ct_request request = request_at(task, 0, 0);
    ct_congestion *results = allocated(request.cells, sizeof *results);
    ct_memory memory =
        allocated_memory(ct_congestion_memory(task->model, request.cells, request.length, request.horizon));
    require(ct_find_congestion(task->model, workspace_for(task), &request, at_least, results, memory));
    return results;
}

static float chance_for_sorting(const ct_congestion *result) {
    return isnan(result->chance) ? -1 : result->chance;
}

/* It compares pointers into one array. Equal chances keep their order, and empty ones go last. */
static int likeliest_first(const void *left, const void *right) {
    const ct_congestion *one = *(const ct_congestion *const *)left;
    const ct_congestion *other = *(const ct_congestion *const *)right;
    if (chance_for_sorting(one) != chance_for_sorting(other)) {
        return chance_for_sorting(one) > chance_for_sorting(other) ? -1 : 1;
    }
    return one < other ? -1 : 1;
}

static void put_results(FILE *out, const job *task, const ct_congestion *results) {
    const time_grid *grid = &task->data.grid;
    size_t cells = task->data.cell_count;
    const ct_congestion **sorted = allocated(cells, sizeof *sorted);
    for (size_t cell = 0; cell < cells; cell++) {
        sorted[cell] = results + cell;
    }
    qsort(sorted, cells, sizeof *sorted, likeliest_first);

    int64_t origin = time_of_step(grid, grid->steps - 1);
    row_writer row = {.out = out};
    fputs("cell,origin,threshold,chance,steps,first,worst\n", out);
    for (size_t i = 0; i < cells; i++) {
        put_name(out, task->cell_names[sorted[i] - results]);
        put_time(out, origin);
        put_congestion(&row, sorted[i], origin, grid->step);
        fputc('\n', out);
    }
}

void congestion(const flags *given) {
    job task = begin_job(given);
    require_traffic_model(task.model);
    task.request.horizon = congestion_horizon_of(task.model, given->horizon);
    size_t at_least = at_least_of(given, task.request.horizon);
    cell_numbers limits = read_cell_numbers("--above", given->above, "cell,threshold", false);
    task.request.above = numbers_for(&limits, cells_of(&task));
    if (task.request.above) {
        ct_request request = request_at(&task, 0, 0);
        check_limits(task.model, &request, request.above, CT_LIMIT_CONGESTION);
        warn_of_missing("--above", request.above, cells_of(&task), "they get no chance");
    }
    const ct_congestion *results = find_congestion(&task, at_least);

    FILE *out = open_output(given->out);
    put_results(out, &task, results);
    close_output(out);
}
