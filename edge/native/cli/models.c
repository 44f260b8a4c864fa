/* Opens the model that the flags name. */
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "cli.h"

enum {
    MAX_PROGRAM_PATH = 4096,
    MAX_STARTER_PLACE = 64
};

/* The starter lies beside the program in an offline folder, and under share/ in an installed tree. */
static const char *starter_path(void) {
    static const char *const PLACES[] = {"/starter.ctide", "/../share/celltide/starter.ctide"};
    static char path[MAX_PROGRAM_PATH + MAX_STARTER_PLACE];
    ssize_t length = readlink("/proc/self/exe", path, MAX_PROGRAM_PATH);
    if (length > 0) {
        path[length] = '\0';
        char *folder_end = strrchr(path, '/');
        for (size_t i = 0; i < COUNT_OF(PLACES); i++) {
            strcpy(folder_end, PLACES[i]);
            if (access(path, R_OK) == 0) {
                return path;
            }
        }
    }
    fail("there is no starter.ctide beside this program. Copy it there, or pass --bundle.");
}

static ct_kind parse_kind(const char *text) {
    if (strcmp(text, "amount") == 0) {
        return CT_KIND_AMOUNT;
    }
    if (strcmp(text, "level") == 0) {
        return CT_KIND_LEVEL;
    }
    if (strcmp(text, "percent") == 0) {
        return CT_KIND_PERCENT;
    }
    fail("--kind is amount, level or percent (convert a running total first); not '%.40s'.", text);
}

static ct_precision parse_precision(const char *text) {
    if (strcmp(text, "fp32") == 0) {
        return CT_PRECISION_FP32;
    }
    if (strcmp(text, "int8") == 0) {
        return CT_PRECISION_INT8;
    }
    fail("--precision is int8 or fp32; not '%.40s'.", text);
}

const char *precision_name(ct_precision precision) {
    return precision == CT_PRECISION_INT8 ? "int8" : "fp32";
}

bool takes_any_kpi(const ct_model *model) {
    return !model || ct_model_info(model)->kpi[0] == '\0';
}

bool takes_kind_from_data(const ct_model *model) {
    return takes_any_kpi(model) || ct_model_info(model)->kpis > 1;
}

ct_model *open_model(const flags *given, int32_t step, ct_kind kind) {
    ct_options options = {.isa = getenv("CELLTIDE_ISA"), .step = step, .kind = kind};
    if (given->kind) {
        options.kind = parse_kind(given->kind);
    }
    if (given->precision) {
        options.precision = parse_precision(given->precision);
    }
    const char *path = given->bundle ? given->bundle : starter_path();
    ct_error error;
    ct_model *model = ct_open_file(path, &options, &error);
    if (!model && step == 0 && error.status == CT_ERROR_ARGUMENT) { /* a model for any step has none of its own */
        options.step = USUAL_STEP;
        model = ct_open_file(path, &options, &error);
    }
    if (!model) {
        fail("%s: %s", path, error.message);
    }
    return model;
}

ct_model *open_named_model(const flags *given) {
    if (!given->bundle) {
        say("no --bundle: using the starter model, which was trained on simulated traffic alone.");
        return NULL;
    }
    ct_model *model = open_model(given, 0, CT_KIND_ANY);
    if (ct_model_info(model)->kind == CT_KIND_CUMULATIVE) {
        warn("this bundle was trained on running totals. The data must hold their differences, as `celltide convert "
             "--kind cumulative` writes them.");
    }
    return model;
}

void require_traffic_model(const ct_model *model) {
    if (ct_model_info(model)->idle) {
        fail("this model predicts idle windows, not traffic. Use `celltide-edge idle`.");
    }
}

size_t horizon_of(const ct_model *model, const char *text) {
    const ct_info *info = ct_model_info(model);
    size_t horizon = text ? parse_horizon(text, info->step) : (size_t)info->horizon;
    if (horizon > (size_t)info->max_horizon) {
        fail("a horizon of %zu steps does not fit this model, which reaches %d.", horizon, info->max_horizon);
    }
    return horizon;
}

size_t congestion_horizon_of(const ct_model *model, const char *text) {
    if (text) {
        return horizon_of(model, text);
    }
    const ct_info *info = ct_model_info(model);
    int32_t week = WEEK / info->step;
    return (size_t)(week < info->max_horizon ? week : info->max_horizon);
}

void add_graph(const ct_model *model, const char *const *cell_names, ct_request *request) {
    const ct_info *info = ct_model_info(model);
    size_t size = request->cells * (size_t)(info->graphs * info->neighbours);
    if (size == 0) {
        return;
    }
    int32_t *neighbours = allocated(size, sizeof *neighbours);
    float *weights = allocated(size, sizeof *weights);
    float *idle_below = allocated(request->cells, sizeof *idle_below);
    if (ct_graph_tables(model, cell_names, request->cells, neighbours, weights, idle_below) != CT_OK) {
        fail("%s knows only the cells that it was trained on, or its graph changes with time, which needs `celltide`.",
             info->name);
    }
    request->neighbours = neighbours;
    request->weights = weights;
    request->idle_below = idle_below;
}
