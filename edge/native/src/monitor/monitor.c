/* A monitor's life: its options are checked, all its memory is allocated at once, and at the end it is freed. */
#include "monitor.h"

#include <stdlib.h>
#include <string.h>

#include "../checksum.h"
#include "../decisions/decider.h"
#include "../error.h"

enum {
    MAX_CELLS = 1 << 20,
    MAX_LENGTH = 1 << 20,
    MAX_NAME_BYTES = 1024,
    SPARE_STEPS = 32,            /* of room in each cell's history: it is moved back once in so many steps */
    LEAST_STEPS_FOR_A_SPELL = 2, /* with the usual step that parts it from the next one */
    OLDER_SPELLS = 16            /* room in each cell for those that began before the look back */
};

/* A spell is followed against the window before its start, for up to CT_LONGEST seasons. With less history, a cell that
 * stays down would count as healthy and idle sooner than it does on a whole file. */
static size_t usual_length(const ct_model *model) {
    return ct_larger(ct_decision_length(model), (size_t)model->info.window + CT_LONGEST * (size_t)model->season);
}

static ct_monitor_options with_defaults(const ct_model *model, ct_monitor_options options) {
    const ct_info *info = &model->info;
    if (!options.horizon) {
        int32_t day = CT_DAY / info->step;
        int32_t wanted = day > info->horizon ? day : info->horizon;
        options.horizon = (size_t)(wanted < info->max_horizon ? wanted : info->max_horizon);
    }
    if (!options.length) {
        options.length = usual_length(model);
    }
    if (!options.kpi) {
        options.kpi = info->kpi;
    }
    return options;
}

static ct_status check_names(const ct_monitor_options *options, ct_error *error) {
    if (!options->names || options->cells < 1 || options->cells > MAX_CELLS) {
        return ct_fail(error, CT_ERROR_ARGUMENT, "a monitor needs the names of 1 to %d cells.", MAX_CELLS);
    }
    for (size_t row = 0; row < options->cells; row++) {
        const char *name = options->names[row];
        if (!name || strnlen(name, MAX_NAME_BYTES + 1) > MAX_NAME_BYTES) {
            return ct_fail(error, CT_ERROR_ARGUMENT, "each cell needs a name of at most %d bytes.", MAX_NAME_BYTES);
        }
        if (row > 0 && strcmp(options->names[row - 1], name) >= 0) {
            return ct_fail(error, CT_ERROR_ARGUMENT,
                           "the cells' names must differ, and be sorted as by strcmp; '%.80s' is out of place.", name);
        }
    }
    return CT_OK;
}

static ct_status check_options(const ct_model *model, const ct_monitor_options *options, ct_error *error) {
    const ct_info *info = &model->info;
    if (options->horizon > (size_t)info->max_horizon) {
        return ct_fail(error, CT_ERROR_HORIZON, "a horizon of %zu steps does not fit this model, which reaches %d.",
                       options->horizon, info->max_horizon);
    }
    if (options->length < (size_t)info->window || options->length > MAX_LENGTH) {
        return ct_fail(error, CT_ERROR_ARGUMENT, "a monitor of this model holds from %d to %d steps, not %zu.",
                       info->window, MAX_LENGTH, options->length);
    }
    if (!(options->false_alerts >= 0 && options->false_alerts <= 1)) {
        return ct_fail(error, CT_ERROR_ARGUMENT, "false_alerts must be from 0 to 1.");
    }
    return check_names(options, error);
}

/* The texts are the names of the KPIs and then of the cells. */
static const char *text_at(const ct_monitor *monitor, const ct_monitor_options *options, size_t index) {
    if (index == 0) {
        return options->kpi;
    }
    if (index >= monitor->kpis) {
        return options->names[index - monitor->kpis];
    }
    const char *further_kpi = ct_kpi_name(monitor->model, index);
    return further_kpi ? further_kpi : "";
}

static bool copy_texts(ct_monitor *monitor, const ct_monitor_options *options) {
    size_t count = monitor->kpis + monitor->cells;
    for (size_t i = 0; i < count; i++) {
        monitor->text_bytes += strlen(text_at(monitor, options, i)) + 1;
    }
    monitor->texts = malloc(monitor->text_bytes);
    monitor->names = calloc(monitor->cells, sizeof *monitor->names);
    if (!monitor->texts || !monitor->names) {
        return false;
    }
    char *copy = monitor->texts;
    for (size_t i = 0; i < count; i++) {
        if (i >= monitor->kpis) {
            monitor->names[i - monitor->kpis] = copy;
        }
        copy = stpcpy(copy, text_at(monitor, options, i)) + 1;
    }
    return true;
}

static bool allocate_history(ct_monitor *monitor, size_t length) {
    ct_history *history = &monitor->history;
    history->length = length;
    history->room = length + SPARE_STEPS;
    history->values = calloc(monitor->cells * monitor->kpis, history->room * sizeof(float));
    return history->values != NULL;
}

/* A plan's probe holds outputs of its network, so it differs from one model to the next. */
static uint32_t search_key(const ct_monitor *monitor) {
    const ct_model *model = monitor->model;
    double parts[] = {
        ct_checksum(model->stored[CT_TASK]),
        ct_checksum(model->stored[CT_PROBE]),
        monitor->followed.false_alerts,
    };
    return ct_checksum((ct_bytes){(const unsigned char *)parts, sizeof parts});
}

/* Most of this room is never touched, and so never becomes resident. A model of idle windows has no spells. */
static bool allocate_spells(ct_monitor *monitor, double false_alerts) {
    ct_followed_spells *followed = &monitor->followed;
    followed->false_alerts = false_alerts;
    followed->key = search_key(monitor);
    if (monitor->model->info.idle) {
        return true;
    }
    size_t in_a_cell = CT_LOOK_BACK * (size_t)monitor->model->season / LEAST_STEPS_FOR_A_SPELL + OLDER_SPELLS;
    followed->spells = calloc(monitor->cells, in_a_cell * sizeof(ct_spell));
    followed->spare = calloc(monitor->cells, in_a_cell * sizeof(ct_spell));
    followed->capacity = monitor->cells * in_a_cell;
    return followed->spells && followed->spare;
}

static bool allocate_working_memory(ct_monitor *monitor) {
    const ct_model *model = monitor->model;
    size_t length = monitor->history.length;
    size_t size = ct_sleep_memory(model, monitor->cells, length, monitor->horizon);
    if (size == 0) { /* it would overflow */
        return false;
    }
    size = ct_larger(size, ct_congestion_memory(model, monitor->cells, length, monitor->horizon));
    size = ct_larger(size, ct_spell_memory(model, monitor->cells, length));
    monitor->memory = (ct_memory){malloc(size), size};
    monitor->workspace = ct_workspace_new(model, monitor->cells);
    monitor->down = calloc(monitor->cells, sizeof *monitor->down);
    return monitor->memory.bytes && monitor->workspace && monitor->down;
}

static ct_status make_graph_tables(ct_monitor *monitor, ct_error *error) {
    const ct_model *model = monitor->model;
    monitor->neighbours = calloc(monitor->cells, model->table_size * sizeof *monitor->neighbours);
    monitor->weights = calloc(monitor->cells, model->table_size * sizeof *monitor->weights);
    monitor->idle_below = calloc(monitor->cells, sizeof *monitor->idle_below);
    if (!monitor->neighbours || !monitor->weights || !monitor->idle_below) {
        return ct_fail_for_memory(error);
    }
    bool lacks_cells = model->info.fixed_cells && monitor->cells != (size_t)model->info.cells;
    ct_status status = ct_graph_tables(model, monitor->names, monitor->cells, monitor->neighbours, monitor->weights,
                                       monitor->idle_below);
    if (lacks_cells || status != CT_OK) {
        return ct_fail(error, CT_ERROR_GRAPH,
                       "%.40s needs just the cells that it was trained on, or its graph changes with time, which a "
                       "monitor cannot follow.",
                       model->info.name);
    }
    return CT_OK;
}

static ct_status set_up(ct_monitor *monitor, const ct_monitor_options *options, ct_error *error) {
    bool has_memory = copy_texts(monitor, options) && allocate_history(monitor, options->length) &&
                      allocate_spells(monitor, options->false_alerts) && allocate_working_memory(monitor);
    if (!has_memory) {
        return ct_fail_for_memory(error);
    }
    ct_clear_monitor(monitor);
    return monitor->model->table_size ? make_graph_tables(monitor, error) : CT_OK;
}

ct_monitor *ct_monitor_new(const ct_model *model, const ct_monitor_options *options, ct_error *error) {
    if (!model || !options) {
        ct_fail(error, CT_ERROR_ARGUMENT, "a monitor needs a model and options.");
        return NULL;
    }
    ct_monitor_options chosen = with_defaults(model, *options);
    if (check_options(model, &chosen, error) != CT_OK) {
        return NULL;
    }
    ct_monitor *monitor = calloc(1, sizeof *monitor);
    if (!monitor) {
        ct_fail_for_memory(error);
        return NULL;
    }
    monitor->model = model;
    monitor->cells = chosen.cells;
    monitor->kpis = (size_t)model->info.kpis;
    monitor->horizon = chosen.horizon;
    if (set_up(monitor, &chosen, error) != CT_OK) {
        ct_monitor_free(monitor);
        return NULL;
    }
    if (error) {
        *error = (ct_error){0};
    }
    return monitor;
}

void ct_monitor_free(ct_monitor *monitor) {
    if (!monitor) {
        return;
    }
    free(monitor->texts);
    free(monitor->names);
    free(monitor->history.values);
    free(monitor->followed.spells);
    free(monitor->followed.spare);
    free(monitor->down);
    free(monitor->neighbours);
    free(monitor->weights);
    free(monitor->idle_below);
    free(monitor->memory.bytes);
    ct_workspace_free(monitor->workspace);
    free(monitor);
}

static int compare_names(const void *first, const void *second) {
    return strcmp(*(const char *const *)first, *(const char *const *)second);
}

ptrdiff_t ct_monitor_row(const ct_monitor *monitor, const char *name) {
    if (!monitor || !name) {
        return -1;
    }
    const char **match = bsearch(&name, monitor->names, monitor->cells, sizeof name, compare_names);
    return match ? match - monitor->names : -1;
}

const char *ct_monitor_name(const ct_monitor *monitor, size_t row) {
    return monitor && row < monitor->cells ? monitor->names[row] : NULL;
}

size_t ct_monitor_length(const ct_monitor *monitor) {
    return monitor ? monitor->history.length : 0;
}

void ct_monitor_set_mark(ct_monitor *monitor, int64_t mark) {
    if (monitor) {
        monitor->mark = mark;
    }
}

int64_t ct_monitor_mark(const ct_monitor *monitor) {
    return monitor ? monitor->mark : 0;
}
