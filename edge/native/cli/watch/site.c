/* The model and the monitor of `watch`. A monitor's cells are fixed, so a new cell or a new kind of KPI gets a new
 * monitor, which takes over the old one's saved state. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "../../text/kind.h"
#include "watch.h"

static const char STATE_WAY_OUT[] = "Name another --state, or move this one away and send the history again.";

size_t kpi_count(const site *place) {
    return place->model ? (size_t)ct_model_info(place->model)->kpis : 1;
}

void set_step(site *place, int64_t step) {
    if (step > DAY) {
        fail("the step is over a day.");
    }
    ct_close(place->model);
    place->model = open_model(place->given, (int32_t)step, CT_KIND_ANY);
    place->horizon = horizon_of(place->model, place->given->horizon);
    const flags *given = place->given;
    if (given->above || given->congestion_horizon || given->at_least) {
        require_traffic_model(place->model);
        place->congestion_horizon = congestion_horizon_of(place->model, given->congestion_horizon);
    }
    place->kinds = allocated(kpi_count(place), sizeof *place->kinds);
    place->has_step = true;
}

/* A model with fixed cells gets just those. */
static cell_list cells_of_model(const ct_model *model) {
    size_t count = (size_t)ct_model_info(model)->cells;
    const char **names = allocated(count, sizeof *names);
    for (size_t cell = 0; cell < count; cell++) {
        names[cell] = ct_cell_name(model, cell);
    }
    return (cell_list){names, count};
}

static ct_monitor *new_monitor(const site *place, cell_list cells) {
    ct_monitor_options options = {
        .names = cells.names,
        .cells = cells.count,
        .horizon = place->horizon > place->congestion_horizon ? place->horizon : place->congestion_horizon,
        .kpi = place->kpi,
        .false_alerts = false_alerts_of(place->given),
    };
    ct_error error;
    ct_monitor *monitor = ct_monitor_new(place->model, &options, &error);
    if (!monitor) {
        fail("%s", error.message);
    }
    return monitor;
}

/* Replaces the monitor by one for these names, whose array it takes over. `state` may be empty. */
static void replace_monitor(site *place, cell_list cells, ct_bytes state, const char *path) {
    if (ct_model_info(place->model)->fixed_cells) {
        free((void *)cells.names);
        cells = cells_of_model(place->model);
    }
    ct_monitor *monitor = new_monitor(place, cells);
    ct_error error;
    if (state.at && ct_monitor_restore(monitor, state.at, state.size, &error) != CT_OK) {
        fail("%s: %s %s", path, error.message, STATE_WAY_OUT);
    }
    const char **names = (const char **)cells.names;
    for (size_t cell = 0; cell < cells.count; cell++) {
        names[cell] = ct_monitor_name(monitor, cell);
    }
    ct_monitor_free(place->monitor);
    free((void *)place->cells.names);
    free(place->saved.bytes);
    place->monitor = monitor;
    place->cells = cells;
    place->saved = allocated_memory(ct_monitor_saved_size(monitor));
    place->generation++;
}

ct_bytes save_site(const site *place) {
    if (!place->monitor) {
        return (ct_bytes){0};
    }
    return (ct_bytes){place->saved.bytes, ct_monitor_save(place->monitor, place->saved.bytes, place->saved.size)};
}

/* Else a wrong --bundle would empty the state of them at its first save. */
static void refuse_to_lose_cells(const site *place, ct_saved_info saved, const char *path) {
    const char *name = saved.names;
    for (size_t cell = 0; cell < saved.cells; cell++) {
        if (ct_monitor_row(place->monitor, name) < 0) {
            fail("%s: this state holds the cell '%s', which the model does not know. %s", path, name, STATE_WAY_OUT);
        }
        name += strlen(name) + 1;
    }
}

void restore_site(site *place, ct_bytes state, const char *path) {
    ct_saved_info saved;
    ct_error error;
    if (ct_inspect_saved(state.at, state.size, &saved, &error) != CT_OK) {
        fail("%s: %s %s", path, error.message, STATE_WAY_OUT);
    }
    if (saved.cells > MAX_WATCHED_CELLS) {
        fail("%s: this state has over %d cells. %s", path, MAX_WATCHED_CELLS, STATE_WAY_OUT);
    }
    if (!place->has_step) {
        set_step(place, saved.step);
    }
    if (!place->kpi && saved.kpi[0] != '\0') {
        place->kpi = copy_of(saved.kpi, strlen(saved.kpi));
    }
    const char **names = allocated(saved.cells, sizeof *names);
    const char *name = saved.names;
    for (size_t cell = 0; cell < saved.cells; cell++) {
        names[cell] = name;
        name += strlen(name) + 1;
    }
    replace_monitor(place, (cell_list){names, saved.cells}, state, path);
    refuse_to_lose_cells(place, saved, path);
}

/* Sorts the names, leaves each once, and returns their number. */
static size_t sort_distinct(const char **names, size_t count) {
    qsort(names, count, sizeof *names, compare_names);
    size_t distinct = 0;
    for (size_t i = 0; i < count; i++) {
        if (distinct == 0 || strcmp(names[distinct - 1], names[i]) != 0) {
            names[distinct] = names[i];
            distinct++;
        }
    }
    return distinct;
}

void add_cells(site *place, const row_list *rows) {
    const char **names = allocated(place->cells.count + rows->count, sizeof *names);
    size_t count = 0;
    for (size_t cell = 0; cell < place->cells.count; cell++) {
        if (has_readings(place, cell)) {
            names[count] = place->cells.names[cell];
            count++;
        }
    }
    for (size_t i = 0; i < rows->count; i++) {
        names[count] = rows->rows[i].cell;
        count++;
        if (count > MAX_WATCHED_CELLS) {
            count = sort_distinct(names, count);
        }
        if (count > MAX_WATCHED_CELLS) {
            fail("line %zu: there are over %d cells, which is the most for `watch`. Use `celltide serve`.",
                 rows->rows[i].line, MAX_WATCHED_CELLS);
        }
    }
    replace_monitor(place, (cell_list){names, sort_distinct(names, count)}, save_site(place), "the state");
}

static ct_kind kind_in_history(const site *place, size_t kpi) {
    ct_request history = ct_monitor_history(place->monitor);
    ct_readings readings = {
        .values = history.history + kpi,
        .cells = history.cells,
        .steps = history.length,
        .cell_stride = history.stride,
        .step_stride = (ptrdiff_t)kpi_count(place),
    };
    const char *name = kpi == 0 ? place->kpi : ct_kpi_name(place->model, kpi);
    return ct_recognised_kind(name ? name : "", &readings, CT_KIND_ANY);
}

void follow_kinds(site *place) {
    for (size_t kpi = 1; kpi < kpi_count(place); kpi++) {
        place->kinds[kpi] = kind_in_history(place, kpi);
    }
    if (place->given->kind || !takes_kind_from_data(place->model)) {
        return;
    }
    ct_kind kind = kind_in_history(place, 0);
    if (kind == ct_model_info(place->model)->kind) {
        return;
    }
    ct_bytes state = save_site(place);
    ct_model *old_model = place->model;
    place->model = open_model(place->given, ct_model_info(old_model)->step, kind);
    const char **names = allocated(place->cells.count, sizeof *names);
    memcpy(names, place->cells.names, place->cells.count * sizeof *names);
    replace_monitor(place, (cell_list){names, place->cells.count}, state, "the state");
    ct_close(old_model);
}

const float *held_values(const site *place, size_t cell, int64_t time) {
    ct_request history = ct_monitor_history(place->monitor);
    int64_t age = (history.origin - time) / step_of_site(place);
    if (time > history.origin || age >= (int64_t)history.length) {
        return NULL;
    }
    return history.history + (ptrdiff_t)cell * history.stride + (history.length - 1 - (size_t)age) * kpi_count(place);
}

bool is_measured_at(const site *place, size_t cell, int64_t time) {
    const float *values = held_values(place, cell, time);
    return values && !isnan(values[0]);
}

bool has_readings(const site *place, size_t cell) {
    ct_request history = ct_monitor_history(place->monitor);
    for (size_t i = history.length * kpi_count(place); i > 0; i--) {
        if (!isnan(history.history[(ptrdiff_t)cell * history.stride + (ptrdiff_t)i - 1])) {
            return true;
        }
    }
    return false;
}
