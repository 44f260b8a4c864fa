/* Puts a tidy table, `time,cell,<kpi>...`, on its grid. What Python's reader would have to judge is sent there. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "../src/readings.h"
#include "../text/kind.h"
#include "cli.h"

enum {
    MAX_VALUES = 1 << 28 /* a gigabyte of floats */
};

static const float LARGEST_READING = 1e16f; /* a series' sum of squares must fit a float */

/* Gives the time of each distinct stamp. */
static const char *read_times(const ct_column *stamps, int64_t *times) {
    for (int32_t code = 0; code < stamps->count; code++) {
        if (!parse_time(stamps->texts[code], times + code)) {
            return "a stamp is not an ISO time in UTC";
        }
    }
    return NULL;
}

static const char *read_names(char **names, size_t count) {
    for (size_t i = 0; i < count; i++) {
        const char *fault = read_name(names[i]);
        if (fault) {
            return fault;
        }
    }
    return NULL;
}

/* Gives the panel its sorted cells, and each distinct name in the table its place among them. */
static const char *sort_cells(const ct_column *names, panel *data, size_t *places) {
    size_t count = data->cell_count;
    data->cells = allocated(count, sizeof *data->cells);
    memcpy(data->cells, names->texts, count * sizeof *data->cells);
    qsort(data->cells, count, sizeof *data->cells, compare_names);
    for (size_t i = 1; i < count; i++) {
        if (strcmp(data->cells[i - 1], data->cells[i]) == 0) { /* with and without its guarding apostrophe */
            return "a cell is spelled in two ways";
        }
    }
    for (size_t code = 0; code < count; code++) {
        char **sorted = bsearch(names->texts + code, data->cells, count, sizeof *data->cells, compare_names);
        places[code] = (size_t)(sorted - data->cells);
    }
    return NULL;
}

static const char *lay_grid(const table *rows, const int64_t *times, int64_t likely_step, bool to_origin, panel *data) {
    size_t count = (size_t)rows->csv.columns[TIME_COLUMN].count;
    stamp *stamps = allocated(count, sizeof *stamps);
    for (size_t code = 0; code < count; code++) {
        stamps[code].time = times[code];
    }
    for (size_t kpi = 0; kpi < data->kpi_count; kpi++) {
        for (size_t row = 0; row < rows->csv.rows; row++) {
            if (!isnan(number_at(rows, FIRST_KPI_COLUMN + kpi, row))) {
                stamps[code_at(rows, TIME_COLUMN, row)].readings++;
            }
        }
    }
    const char *fault = find_grid(stamps, count, likely_step, to_origin, &data->grid);
    free(stamps);
    if (!fault && (uint64_t)data->grid.steps * data->cell_count > MAX_VALUES / data->kpi_count) {
        return "it spans too many steps";
    }
    return fault;
}

/* The readings of a row's cell at its time. NULL for an empty row after the origin. */
static float *readings_of_row(const table *rows, size_t row, const int64_t *times, const size_t *places,
                              const panel *data) {
    int64_t time = times[code_at(rows, TIME_COLUMN, row)];
    size_t step = (size_t)((time - data->grid.first) / data->grid.step);
    return step < data->grid.steps ? readings_at(data, places[code_at(rows, CELL_COLUMN, row)], step) : NULL;
}

static void make_gaps(const table *rows, const int64_t *times, const size_t *places, panel *data) {
    for (size_t row = 0; row < rows->csv.rows; row++) {
        float *readings = rows->gap_rows[row] ? readings_of_row(rows, row, times, places, data) : NULL;
        for (size_t kpi = 0; readings && kpi < data->kpi_count; kpi++) {
            readings[kpi] = NAN;
        }
    }
}

static const char *fill_values(const table *rows, const int64_t *times, const size_t *places, panel *data) {
    size_t size = data->cell_count * data->grid.steps * data->kpi_count;
    data->values = allocated(size, sizeof *data->values);
    for (size_t i = 0; i < size; i++) {
        data->values[i] = NAN;
    }
    for (size_t row = 0; row < rows->csv.rows; row++) {
        float *readings = readings_of_row(rows, row, times, places, data);
        if (!readings) {
            continue;
        }
        for (size_t kpi = 0; kpi < data->kpi_count; kpi++) {
            float value = number_at(rows, FIRST_KPI_COLUMN + kpi, row);
            if (isnan(value)) {
                continue;
            }
            if (!isnan(readings[kpi]) && readings[kpi] != value) {
                return "a time appears twice for a cell, with conflicting values";
            }
            readings[kpi] = value;
        }
    }
    return NULL;
}

const char *make_panel(table *rows, int64_t likely_step, bool to_origin, panel *data) {
    const ct_column *stamps = rows->csv.columns + TIME_COLUMN;
    const ct_column *cells = rows->csv.columns + CELL_COLUMN;
    *data = (panel){
        .cell_count = (size_t)cells->count,
        .kpis = rows->header.texts + FIRST_KPI_COLUMN,
        .kpi_count = rows->csv.width - FIRST_KPI_COLUMN,
    };
    /* Both are looked up by the code of a row's text. */
    int64_t *times = allocated((size_t)stamps->count, sizeof *times);
    size_t *places = allocated(data->cell_count, sizeof *places);

    const char *fault = read_times(stamps, times);
    if (!fault) {
        fault = read_names(cells->texts, data->cell_count);
    }
    if (!fault) {
        fault = read_names(data->kpis, data->kpi_count);
    }
    if (!fault) {
        fault = sort_cells(cells, data, places);
    }
    if (!fault) {
        fault = lay_grid(rows, times, likely_step, to_origin, data);
    }
    if (!fault) {
        fault = fill_values(rows, times, places, data);
    }
    if (!fault && rows->gap_rows) {
        make_gaps(rows, times, places, data);
    }
    free(times);
    free(places);
    return fault;
}

void read_tidy_table(const char *path, table *rows) {
    read_table_file(path, TIDY_HEADER, FIRST_KPI_COLUMN, rows);
}

panel panel_of(table *rows, const char *path, int64_t likely_step, bool to_origin) {
    panel data;
    const char *fault = make_panel(rows, likely_step, to_origin, &data);
    if (fault) {
        fail("%s: this is not tidy CSV: %s. Run `celltide convert` on it first.", path, fault);
    }
    for (size_t i = 0; i < rows->csv.width; i++) {
        free(rows->csv.columns[i].rows);
        rows->csv.columns[i].rows = NULL;
    }
    return data;
}

ct_kind kind_of(const panel *data, size_t kpi) {
    ct_readings readings = {
        .values = data->values + kpi,
        .cells = data->cell_count,
        .steps = data->grid.steps,
        .cell_stride = (ptrdiff_t)(data->grid.steps * data->kpi_count),
        .step_stride = (ptrdiff_t)data->kpi_count,
    };
    return ct_recognised_kind(data->kpis[kpi], &readings, CT_KIND_ANY);
}

bool is_impossible(float reading, ct_kind kind) {
    float most = kind == CT_KIND_PERCENT ? CT_MAX_PERCENT : LARGEST_READING;
    return reading > most || reading < -LARGEST_READING;
}

void drop_impossible_readings(panel *data, size_t kpi, ct_kind kind) {
    size_t dropped = 0;
    for (size_t i = 0; i < data->cell_count * data->grid.steps; i++) {
        float *value = data->values + i * data->kpi_count + kpi;
        if (is_impossible(*value, kind)) {
            *value = NAN;
            dropped++;
        }
    }
    if (dropped > 0) {
        warn("%zu of the readings of '%s' cannot be right, and are taken as gaps.", dropped, data->kpis[kpi]);
    }
}
