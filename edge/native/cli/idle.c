/* The command `idle`: when each cell may sleep. */
#include <stdlib.h>

#include "cli.h"

/* [cell][step]: whether the readings up to that step showed a drop that lasted. One search serves every origin. */
static uint8_t *find_down_steps(const job *task) {
    uint8_t *down = allocated(task->data.cell_count, task->data.grid.steps);
    if (!task->info->idle) {
        ct_spell_rule rule = {.scope = CT_SPELLS_SINCE, .since = time_of_step(&task->data.grid, task->first_ahead)};
        free(find_spells(task, &rule, down).spells);
    }
    return down;
}

/* The request at an origin, with just the history that a plan reads. */
static ct_request recent_request_at(const job *task, size_t origin) {
    ct_request request = request_at(task, 0, origin);
    size_t length = ct_decision_length(task->model);
    if (request.length > length) {
        request.history += (request.length - length) * task->data.kpi_count;
        request.length = length;
    }
    return request;
}

/* Returns them as [origin][cell]. */
static ct_sleep_plan *make_plans(const job *task, ct_sleep_rule rule) {
    size_t cells = task->data.cell_count;
    uint8_t *down_steps = find_down_steps(task);
    uint8_t *down = allocated(cells, sizeof *down);
    rule.down = down;
    ct_sleep_plan *plans = allocated(task->origins * cells, sizeof *plans);
    ct_workspace *workspace = workspace_for(task);
    size_t length = ct_decision_length(task->model);
    ct_memory memory = allocated_memory(ct_sleep_memory(task->model, cells, length, task->request.horizon));
    for (size_t origin = 0; origin < task->origins; origin++) {
        size_t step = task->first_ahead + origin - 1;
        for (size_t cell = 0; cell < cells; cell++) {
            down[cell] = down_steps[cell * task->data.grid.steps + step];
        }
        ct_request request = recent_request_at(task, origin);
        require(ct_plan_sleep(task->model, workspace, &request, &rule, plans + origin * cells, memory));
    }
    return plans;
}

static void put_plans(FILE *out, const job *task, const ct_sleep_plan *plans, bool with_watts) {
    const time_grid *grid = &task->data.grid;
    size_t cells = task->data.cell_count;
    row_writer row = {.out = out};
    fprintf(out, "cell,origin,confidence,idle,start,end,risk,reason%s\n", with_watts ? ",saved_wh" : "");
    for (size_t cell = 0; cell < cells; cell++) {
        for (size_t origin = 0; origin < task->origins; origin++) {
            int64_t time = time_of_step(grid, task->first_ahead + origin - 1);
            put_name(out, task->cell_names[cell]);
            put_time(out, time);
            put_sleep_plan(&row, plans + origin * cells + cell, time, grid->step, with_watts);
            fputc('\n', out);
        }
    }
}

void idle(const flags *given) {
    job task = begin_job(given);
    sleep_flags asked = read_sleep_flags(given, task.model);
    task.request.horizon = horizon_of(task.model, given->horizon);
    sleep_settings settings = settle_sleep(&asked, task.model, cells_of(&task), task.request.horizon, fail);
    if (settings.idle_below) {
        task.request.idle_below = settings.idle_below;
    }
    ct_request newest = request_at(&task, 0, task.origins - 1);
    check_limits(task.model, &newest, task.request.idle_below, CT_LIMIT_IDLE);
    const ct_sleep_plan *plans = make_plans(&task, settings.rule);

    FILE *out = open_output(given->out);
    put_plans(out, &task, plans, given->watts != NULL);
    close_output(out);
}
