/* Checks a request, fills in its defaults, and works out what all its cells share. */
#include "job.h"

#include <math.h>

#include "clock.h"
#include "distribution.h"

static const int64_t MAX_ORIGIN = (int64_t)1 << 40; /* seconds on either side of 1970 */

static void fill_in_defaults(const ct_info *info, ct_request *request) {
    if (!request->length) {
        request->length = (size_t)info->window;
    }
    if (!request->stride) {
        request->stride = (ptrdiff_t)request->length * info->kpis;
    }
    if (!request->horizon) {
        request->horizon = (size_t)info->horizon;
    }
    if (!request->coverage) {
        request->coverage = CT_DEFAULT_COVERAGE;
    }
}

static int wants_traffic(const ct_result *result) {
    return result->forecast || result->lower || result->upper || result->peak || result->chance || result->quantiles;
}

/* A model gives either idle windows or traffic. */
static int model_gives_result(const ct_job *job) {
    return job->model->info.idle ? !wants_traffic(&job->result) : !job->result.idle;
}

static int lacks_an_array(const ct_job *job) {
    const ct_request *request = &job->request;
    int lacks_history = request->cells && !request->history;
    int lacks_limits = job->result.chance && !request->above;
    int lacks_levels = job->result.quantiles && !request->levels;
    int lacks_thresholds = job->model->info.idle && !request->idle_below;
    return lacks_history || lacks_limits || lacks_levels || lacks_thresholds;
}

static int levels_are_valid(const ct_job *job) {
    const ct_request *request = &job->request;
    size_t level_count = job->result.quantiles ? request->level_count : 0;
    for (size_t i = 0; i < level_count; i++) {
        if (!(request->levels[i] > 0 && request->levels[i] < 1)) {
            return 0;
        }
    }
    return request->coverage > 0 && request->coverage <= CT_MAX_COVERAGE;
}

static int graph_is_valid(const ct_job *job, const ct_workspace *workspace) {
    const ct_model *model = job->model;
    const ct_request *request = &job->request;
    if (request->cells > workspace->cells || !request->neighbours || !request->weights) {
        return 0;
    }
    if (model->info.fixed_cells && request->cells != (size_t)model->info.cells) {
        return 0;
    }
    for (size_t i = 0; i < request->cells * model->table_size; i++) {
        int names_a_cell = (uint32_t)request->neighbours[i] < request->cells; /* a negative row becomes a large one */
        int has_weight = request->weights[i] >= 0 && request->weights[i] < INFINITY;
        if (!names_a_cell || !has_weight) {
            return 0;
        }
    }
    return 1;
}

static ct_status check(const ct_job *job, const ct_workspace *workspace) {
    const ct_request *request = &job->request;
    if (lacks_an_array(job) || !model_gives_result(job)) {
        return CT_ERROR_ARGUMENT;
    }
    if (request->origin < -MAX_ORIGIN || request->origin > MAX_ORIGIN) {
        return CT_ERROR_ARGUMENT;
    }
    if (request->horizon > (size_t)job->model->info.max_horizon) {
        return CT_ERROR_HORIZON;
    }
    if (!levels_are_valid(job)) {
        return CT_ERROR_LEVEL;
    }
    if (job->model->table_size && !graph_is_valid(job, workspace)) {
        return CT_ERROR_GRAPH;
    }
    return CT_OK;
}

/* Finds the levels of the band and of the peak flag among the model's knots, where the result wants them. */
static void locate_levels(ct_job *job) {
    const ct_model *model = job->model;
    if (job->result.lower) {
        job->lower = ct_between_knots(&model->knots, 0.5 - job->request.coverage / 2);
    }
    if (job->result.upper) {
        job->upper = ct_between_knots(&model->knots, 0.5 + job->request.coverage / 2);
    }
    if (job->result.peak && model->task.peak_chance) {
        job->peak = ct_between_knots(&model->knots, 1 - (double)model->task.peak_chance);
    }
}

ct_status ct_begin(const ct_model *model, const ct_workspace *workspace, const ct_request *request,
                   const ct_result *result, ct_job *job) {
    if (!model || !workspace || workspace->model != model || !request || !result) {
        return CT_ERROR_ARGUMENT;
    }
    job->model = model;
    job->request = *request;
    job->result = *result;
    fill_in_defaults(&model->info, &job->request);
    ct_status status = check(job, workspace);
    if (status != CT_OK) {
        return status;
    }
    job->moment = ct_moment_at(model, job->request.origin, job->request.horizon);
    locate_levels(job);
    return CT_OK;
}
