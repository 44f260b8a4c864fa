/* From a network's outputs for one cell to the caller's result. A cell with no measurement gets NaN. */
#include "result.h"

#include <math.h>

#include "clock.h"
#include "distribution.h"
#include "idle.h"

static void finish_steps(const ct_job *job, size_t cell, ct_window *window, const float *outputs) {
    size_t values_per_lead = job->model->stepwise ? job->model->output_count : 1;
    for (size_t step = 0; step < job->request.horizon; step++) {
        int32_t lead = ct_lead_of(job, step);
        ct_finish_step(job, cell, step, lead, window, outputs + (size_t)(lead - 1) * values_per_lead);
    }
}

static void finish_details(const ct_job *job, size_t cell, const ct_window *window, const float *outputs) {
    size_t count = (size_t)job->model->info.details;
    const float *details = outputs + (job->model->output_count - count);
    for (size_t i = 0; i < count; i++) {
        job->result.details[cell * count + i] = window->measured_count ? details[i] : NAN;
    }
}

static ct_idle_window idle_window(const ct_task *task, const ct_window *window, const float *outputs) {
    if (!window->measured_count) {
        return (ct_idle_window){.confidence = NAN, .start = 0, .end = 1};
    }
    return ct_idle_window_of(outputs, task->horizon, task->idle_classes);
}

void ct_finish_cell(const ct_job *job, size_t cell, ct_window *window, const float *outputs) {
    if (!job->model->info.idle) {
        finish_steps(job, cell, window, outputs);
    }
    if (job->result.details) {
        finish_details(job, cell, window, outputs);
    }
    if (job->result.idle) {
        job->result.idle[cell] = idle_window(&job->model->task, window, outputs);
    }
    if (job->result.wild) {
        job->result.wild[cell] = window->wild_count;
    }
}
