/* What forecasts and decisions share: the data, the model that fits it, and the origins to run it at. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "cli.h"

enum {
    READINGS_FOR_A_SPELL = 32 /* sets the room for spells at first; if there are more, the search is repeated */
};

static void use_model(job *task, ct_model *model) {
    ct_close(task->model);
    task->model = model;
    task->info = ct_model_info(model);
}

static void mark_gap_rows(const gap_rules *gaps, table *rows) {
    rows->gap_rows = allocated(rows->csv.rows, sizeof *rows->gap_rows);
    for (size_t row = 0; row < rows->csv.rows; row++) {
        rows->gap_rows[row] = is_gap_row(gaps, rows, row);
    }
}

static panel read_data(const flags *given, const ct_model *model) {
    gap_rules gaps = read_gap_rules(given);
    exclusions excluded = read_exclusions(given->exclude, model);
    table rows;
    read_tidy_table(given->data, &rows);
    find_gap_columns(&gaps, &rows);
    if (gaps.count > 0) {
        mark_gap_rows(&gaps, &rows);
    }
    keep_kpis(&rows, choose_kpis(&rows, model, &gaps));
    int64_t likely_step = model ? ct_model_info(model)->step : USUAL_STEP;
    panel data = panel_of(&rows, given->data, likely_step, true);
    if (data.grid.step > DAY) {
        fail("the data's step is over a day.");
    }
    exclude_from_panel(&excluded, &data);
    return data;
}

/* A bundle is opened before the data, as it names the columns to read. It is opened again if it needs the data's kind
 * or step, and the library refuses a step that does not fit. */
static void read_data_and_model(job *task, const flags *given) {
    use_model(task, open_named_model(given));
    panel *data = &task->data;
    *data = read_data(given, task->model);
    int32_t step = (int32_t)data->grid.step;
    if (takes_kind_from_data(task->model) || task->info->step != step) {
        use_model(task, open_model(given, step, kind_of(data, 0)));
    }
    for (size_t kpi = 0; kpi < data->kpi_count; kpi++) {
        drop_impossible_readings(data, kpi, kpi == 0 ? task->info->kind : kind_of(data, kpi));
    }
}

/* A model with fixed cells needs them all, so those that the file lacks become gaps. Both lists are sorted. */
static void add_absent_cells(job *task) {
    panel *data = &task->data;
    size_t model_cells = (size_t)task->info->cells;
    size_t cell_size = data->grid.steps * data->kpi_count;
    float *values = allocated(model_cells * cell_size, sizeof *values);
    task->cell_names = allocated(model_cells, sizeof *task->cell_names);
    task->absent = allocated(model_cells, sizeof *task->absent);
    size_t next_in_file = 0;
    for (size_t cell = 0; cell < model_cells; cell++) {
        const char *name = ct_cell_name(task->model, cell);
        float *series = values + cell * cell_size;
        task->cell_names[cell] = name;
        if (next_in_file < data->cell_count && strcmp(name, data->cells[next_in_file]) == 0) {
            memcpy(series, readings_at(data, next_in_file, 0), cell_size * sizeof *series);
            next_in_file++;
            continue;
        }
        task->absent[cell] = true;
        for (size_t i = 0; i < cell_size; i++) {
            series[i] = NAN;
        }
    }
    if (next_in_file < data->cell_count) {
        fail("%s knows only the cells it was trained on, and not '%s'.", task->info->name, data->cells[next_in_file]);
    }
    free(data->values);
    data->values = values;
    data->cell_count = model_cells;
}

/* With no --since there is one origin: the last step of the data. */
static void find_origins(job *task, const char *since) {
    const time_grid *grid = &task->data.grid;
    int64_t time = since ? parse_since(task->model, since) : time_of_step(grid, grid->steps);
    int64_t first_ahead = 1; /* step 0 has no history */
    if (time > grid->first) {
        first_ahead = (time - grid->first + grid->step - 1) / grid->step; /* rounded up */
    }
    if (first_ahead > (int64_t)grid->steps) {
        fail("--since needs to be no later than the step after the data.");
    }
    task->first_ahead = (size_t)first_ahead;
    task->origins = grid->steps - task->first_ahead + 1;
}

typedef struct {
    size_t count;
    size_t first_cell;
    size_t first_step;
} wild_readings;

/* The readings of the first KPI that the model takes as gaps, in the last origin's window. */
static wild_readings find_wild_readings(const job *task) {
    const panel *data = &task->data;
    size_t window = (size_t)task->info->window;
    size_t length = data->grid.steps < window ? data->grid.steps : window;
    size_t start = data->grid.steps - length;
    float *screened = allocated(length, sizeof *screened);
    wild_readings wild = {0};
    for (size_t cell = 0; cell < data->cell_count; cell++) {
        for (size_t i = 0; i < length; i++) {
            screened[i] = *readings_at(data, cell, start + i);
        }
        if (ct_screen(task->model, screened, length) == 0) {
            continue;
        }
        for (size_t i = 0; i < length; i++) {
            bool was_dropped = isnan(screened[i]) && !isnan(*readings_at(data, cell, start + i));
            if (!was_dropped) {
                continue;
            }
            if (wild.count == 0) {
                wild.first_cell = cell;
                wild.first_step = start + i;
            }
            wild.count++;
        }
    }
    free(screened);
    return wild;
}

static void warn_of_wild_readings(const job *task) {
    wild_readings wild = find_wild_readings(task);
    if (wild.count == 0) {
        return;
    }
    char when[TIME_BYTES];
    format_time(time_of_step(&task->data.grid, wild.first_step), when);
    double reading = *readings_at(&task->data, wild.first_cell, wild.first_step);
    warn("the reading %g for cell '%s' at %s cannot be right, and is taken as a gap, like %zu more.", reading,
         task->cell_names[wild.first_cell], when, wild.count - 1);
}

job begin_job(const flags *given) {
    job task = {0};
    read_data_and_model(&task, given);
    if (task.info->fixed_cells) {
        add_absent_cells(&task);
    } else {
        task.cell_names = (const char **)task.data.cells;
        task.absent = allocated(task.data.cell_count, sizeof *task.absent);
    }
    find_origins(&task, given->since);
    warn_of_wild_readings(&task);
    task.request.cells = task.data.cell_count;
    task.request.stride = (ptrdiff_t)(task.data.grid.steps * task.data.kpi_count);
    add_graph(task.model, task.cell_names, &task.request);
    return task;
}

ct_request request_at(const job *task, size_t first_cell, size_t origin) {
    ct_request request = task->request;
    request.history = readings_at(&task->data, first_cell, 0);
    request.length = task->first_ahead + origin;
    request.origin = time_of_step(&task->data.grid, request.length - 1);
    if (request.above) {
        request.above += first_cell;
    }
    return request;
}

void run_model(const job *task, ct_workspace *workspace, size_t first_cell, size_t origin, const ct_result *result) {
    ct_request request = request_at(task, first_cell, origin);
    require(workspace ? ct_forecast(task->model, workspace, &request, result) : CT_ERROR_MEMORY);
}

void check_limits(const ct_model *model, const ct_request *request, const float *limits, ct_limit_use use) {
    ct_limit_tally tally = {0};
    require(ct_tally_limits(model, request, limits, &tally));
    const char *warning = ct_limit_warning(&tally, use);
    if (warning) {
        warn("%s %s", use == CT_LIMIT_IDLE ? "--idle-below" : "--above", warning);
    }
}

ct_memory allocated_memory(size_t size) {
    return (ct_memory){allocated(size, 1), size};
}

ct_workspace *workspace_for(const job *task) {
    ct_workspace *workspace = ct_workspace_new(task->model, task->request.cells);
    require(workspace ? CT_OK : CT_ERROR_MEMORY);
    return workspace;
}

ct_spell_list find_spells(const job *task, const ct_spell_rule *rule, uint8_t *down) {
    ct_request request = request_at(task, 0, task->origins - 1);
    ct_workspace *workspace = workspace_for(task);
    ct_memory memory = allocated_memory(ct_spell_memory(task->model, request.cells, request.length));
    ct_spell_list list = {.count = request.cells * (1 + request.length / READINGS_FOR_A_SPELL), .down = down};
    while (list.count > list.capacity) {
        list.capacity = list.count;
        list.spells = resized(list.spells, list.capacity, sizeof *list.spells);
        require(ct_find_spells(task->model, workspace, &request, rule, &list, memory));
    }
    free(memory.bytes);
    ct_workspace_free(workspace);
    return list;
}
