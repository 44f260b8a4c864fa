/* A model's life: a plan is read, proved on this CPU, set up as the caller's options say, and closed. */
#include "model.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "error.h"
#include "spans.h"

enum {
    PROBE_STEP = CT_HOUR
}; /* at which export records the probe of a model that takes any step */

static ct_info info_of(const ct_model *model) {
    const ct_task *task = &model->task;
    return (ct_info){
        .name = model->names[CT_MODEL_NAME],
        .kpi = model->names[CT_KPI_NAME],
        .zone = model->names[CT_ZONE_NAME],
        .isa = model->kernels->name,
        .precision = (ct_precision)task->precision,
        .horizon = task->horizon,
        .kpis = task->kpis,
        .details = task->details,
        .idle = task->idle_recent > 0,
        .confidence = task->idle_confidence,
        .graphs = task->graphs,
        .neighbours = task->neighbours,
        .cells = task->cells,
        .fixed_cells = task->graphs && task->fixed_cells,
    };
}

static int32_t step_of(const ct_model *model, const ct_options *options) {
    return options->step ? options->step : model->task.step;
}

static ct_status check_options(const ct_model *model, const ct_options *options, ct_error *error) {
    int32_t step = step_of(model, options);
    if (model->task.step && step != model->task.step) {
        return ct_fail(error, CT_ERROR_ARGUMENT, "the data's step is %d s, but the model's step is %d s.", step,
                       model->task.step);
    }
    if (!ct_is_valid_step(step)) {
        return ct_fail(error, CT_ERROR_ARGUMENT, "this model needs a step that divides a day, from 60 s up; not %d s.",
                       step);
    }
    if ((unsigned)options->kind > CT_KIND_CUMULATIVE) {
        return ct_fail(error, CT_ERROR_ARGUMENT, "the kind is unknown.");
    }
    return CT_OK;
}

/* The probe was recorded in UTC and with no ceiling, so it is replayed before the options are applied. */
static ct_status prove(ct_model *model, ct_error *error) {
    model->info = info_of(model);
    model->ceiling = INFINITY;
    if (ct_set_step(model, model->task.step ? model->task.step : PROBE_STEP) != CT_OK) {
        return ct_fail_for_memory(error);
    }
    return model->program.ops ? ct_replay_probe(model, error) : CT_OK;
}

static ct_status set_zone(ct_model *model, const ct_zone_change *changes, size_t count, ct_error *error) {
    for (size_t i = 0; i < count; i++) {
        int is_within_a_day = changes[i].offset >= -CT_DAY && changes[i].offset <= CT_DAY;
        int is_in_order = i == 0 || changes[i].since > changes[i - 1].since;
        if (!is_within_a_day || !is_in_order) {
            return ct_fail(error, CT_ERROR_ARGUMENT, "the zone's changes must be in order, with offsets within a day.");
        }
    }
    model->zone = calloc(count + 1, sizeof *changes); /* one more, as an allocation of nothing may give NULL */
    if (!model->zone) {
        return ct_fail_for_memory(error);
    }
    memcpy(model->zone, changes, count * sizeof *changes);
    model->zone_changes = count;
    return CT_OK;
}

static ct_status apply_options(ct_model *model, const ct_options *options, ct_error *error) {
    int32_t step = step_of(model, options);
    if (step != model->info.step && ct_set_step(model, step) != CT_OK) {
        return ct_fail_for_memory(error);
    }
    model->info.kind = options->kind ? options->kind : (ct_kind)model->task.kind;
    if (model->info.kind == CT_KIND_PERCENT) {
        model->ceiling = 100;
    }
    if (options->zone) {
        model->info.zone = "";
        return set_zone(model, options->zone, options->zone_changes, error);
    }
    ct_bytes stored = model->stored[CT_ZONE];
    return set_zone(model, (const ct_zone_change *)stored.at, stored.size / sizeof(ct_zone_change), error);
}

static ct_status set_up(ct_model *model, ct_bytes plan, const ct_options *options, ct_error *error) {
    model->kernels = ct_kernels_named(options->isa);
    if (!model->kernels) {
        return ct_fail(error, CT_ERROR_ARGUMENT, "this CPU cannot run the instruction set '%.40s'.", options->isa);
    }
    ct_status status = ct_read_plan(model, plan, error);
    if (status == CT_OK) {
        status = check_options(model, options, error);
    }
    if (status == CT_OK) {
        status = prove(model, error);
    }
    if (status == CT_OK) {
        status = apply_options(model, options, error);
    }
    return status;
}

ct_model *ct_open_plan(ct_bytes plan, const ct_options *options, ct_error *error) {
    const ct_options defaults = {0};
    ct_model *model = calloc(1, sizeof *model);
    if (!model) {
        ct_fail_for_memory(error);
        return NULL;
    }
    if (set_up(model, plan, options ? options : &defaults, error) != CT_OK) {
        ct_close(model);
        return NULL;
    }
    if (error) {
        *error = (ct_error){0};
    }
    return model;
}

void ct_close(ct_model *model) {
    if (!model) {
        return;
    }
    for (int section = 0; section < CT_PROGRAM; section++) {
        free((void *)model->stored[section].at);
    }
    ct_program_free(&model->program);
    free(model->places);
    free(model->lead_features);
    free(model->names);
    free(model->zone);
    free(model);
}

const ct_info *ct_model_info(const ct_model *model) {
    return model ? &model->info : NULL;
}

const char *ct_cell_name(const ct_model *model, size_t index) {
    if (!model || index >= (size_t)model->task.cells) {
        return NULL;
    }
    return model->names[CT_FIRST_CELL_NAME + index];
}

/* The further KPIs' names follow the cells' in the section of texts, whose copy ends in a zero byte. */
const char *ct_kpi_name(const ct_model *model, size_t index) {
    if (!model || index >= (size_t)model->task.kpis) {
        return NULL;
    }
    if (index == 0) {
        return model->info.kpi;
    }
    const char *end = (const char *)model->stored[CT_TEXTS].at + model->stored[CT_TEXTS].size;
    const char *name = model->names[CT_FIRST_CELL_NAME + model->task.cells - 1];
    for (size_t i = 0; i < index && name < end; i++) {
        name += strlen(name) + 1;
    }
    return name < end ? name : NULL;
}
