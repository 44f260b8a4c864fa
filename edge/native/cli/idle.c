/* The command `idle`: the windows that a TGCN bundle predicts. */
#include <math.h>

#include "cli.h"

/* Returns them as [origin][cell]. */
static ct_idle_window *predict_windows(const job *task) {
    size_t cells = task->data.cell_count;
    ct_idle_window *windows = allocated(task->origins * cells, sizeof *windows);
    ct_workspace *workspace = ct_workspace_new(task->model, cells);
    for (size_t origin = 0; origin < task->origins; origin++) {
        ct_result result = {.idle = windows + origin * cells};
        run_model(task, workspace, 0, origin, &result);
    }
    ct_workspace_free(workspace);
    return windows;
}

static void put_window(FILE *out, const job *task, size_t cell, size_t origin, ct_idle_window window,
                       float least_confidence) {
    const time_grid *grid = &task->data.grid;
    size_t next_step = task->first_ahead + origin;
    /* A cell that did not report at the origin stays awake. */
    bool is_measured = !isnan(*readings_at(&task->data, cell, next_step - 1));
    bool may_sleep = is_measured && window.confidence >= least_confidence;
    put_name(out, task->cell_names[cell]);
    put_time(out, time_of_step(grid, next_step - 1));
    put_number(out, window.confidence);
    fputs(may_sleep ? ",1" : ",0", out);
    if (isnan(window.confidence)) {
        fputs(",,", out);
    } else {
        put_time(out, time_of_step(grid, next_step + (size_t)window.start));
        put_time(out, time_of_step(grid, next_step + (size_t)window.end));
    }
    fputc('\n', out);
}

void idle(const flags *given) {
    job task = begin_job(given);
    if (!task.info->idle) {
        fail("idle windows need a tgcn --bundle here. `celltide idle --idle-below` takes any other.");
    }
    float least_confidence = (float)number_flag("--confidence", given->confidence, task.info->confidence, 0, 1);
    const ct_idle_window *windows = predict_windows(&task);
    size_t cells = task.data.cell_count;

    FILE *out = open_output(given->out);
    fputs("cell,origin,confidence,idle,start,end\n", out);
    for (size_t cell = 0; cell < cells; cell++) {
        for (size_t origin = 0; origin < task.origins; origin++) {
            put_window(out, &task, cell, origin, windows[origin * cells + cell], least_confidence);
        }
    }
    close_output(out);
}
