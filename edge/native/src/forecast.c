/* A forecast from its request to its result. The network is the plan's own program, or another engine that runs
 * between ct_prepare and ct_finish. */
#include "forecast.h"

#include <math.h>
#include <string.h>

#include "clock.h"
#include "result.h"
#include "run.h"
#include "window.h"

ct_status ct_forecast(const ct_model *model, ct_workspace *workspace, const ct_request *request,
                      const ct_result *result) {
    ct_job job;
    ct_status status = ct_begin(model, workspace, request, result, &job);
    if (status != CT_OK) {
        return status;
    }
    if (!model->program.ops) {
        return CT_ERROR_VERSION;
    }
    ct_run_program(&job, workspace);
    return CT_OK;
}

int32_t ct_leads_needed(const ct_job *job) {
    /* A network that is not stepwise always gives its whole horizon. */
    int32_t furthest = job->model->stepwise ? 1 : job->model->task.horizon;
    for (size_t step = 0; step < job->request.horizon; step++) {
        int32_t lead = ct_lead_of(job, step);
        if (lead > furthest) {
            furthest = lead;
        }
    }
    return furthest;
}

static void mark_gaps(const float *measured, size_t length, float *gaps) {
    for (size_t i = 0; i < length; i++) {
        gaps[i] = isnan(measured[i]) ? 1 : 0;
    }
}

void ct_prepare(const ct_job *job, ct_workspace *workspace, ct_feeds *feeds) {
    const ct_model *model = job->model;
    size_t length = (size_t)model->info.window;
    float *context_scratch = workspace->scratch + 2 * length;
    for (size_t cell = 0; cell < job->request.cells; cell++) {
        /* A graph model keeps every cell's window, as its weights depend on which neighbours are silent. */
        ct_window *window = &workspace->windows[model->table_size ? cell : 0];
        ct_read_window(job, cell, workspace->scratch, window);
        memcpy(feeds->windows + cell * length, window->filled, length * sizeof(float));
        if (ct_is_told_of_gaps(model)) {
            mark_gaps(window->measured, length, feeds->gaps + cell * length);
        }
        if (model->context_size) {
            ct_read_context(job, cell, window, context_scratch, feeds->context + cell * model->context_size);
        }
    }
    if (model->table_size) {
        for (size_t cell = 0; cell < job->request.cells; cell++) {
            ct_read_weights(job, workspace->windows, cell, feeds->weights + cell * model->table_size);
        }
    }
    memcpy(feeds->clock, job->moment.clock, sizeof feeds->clock);
    feeds->leads = ct_leads_needed(job);
}

void ct_finish(const ct_job *job, ct_workspace *workspace, const float *outputs, size_t stride) {
    for (size_t cell = 0; cell < job->request.cells; cell++) {
        ct_window window;
        ct_read_window(job, cell, workspace->scratch, &window);
        ct_finish_cell(job, cell, &window, outputs + cell * stride);
    }
}
