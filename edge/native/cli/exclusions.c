/* --exclude: a table `[cell,]start,end` of spans that are gaps, such as works or a match. */
#include <math.h>
#include <string.h>

#include "cli.h"

static const int64_t NEVER = (int64_t)1 << 62; /* an open end lies this many seconds from 1970 */

/* The columns that `unusual` writes after `end`. Any other could be one that Python takes for the cell or a time. */
static bool is_column_of_unusual(const char *heading) {
    static const char *const HEADINGS[] = {"kind", "measured", "expected", "kpi"};
    for (size_t i = 0; i < COUNT_OF(HEADINGS); i++) {
        if (strcmp(heading, HEADINGS[i]) == 0) {
            return true;
        }
    }
    return false;
}

/* The column `start`, which `end` follows. */
static size_t start_column(const table *rows, const char *path) {
    char **headings = rows->header.texts;
    size_t width = (size_t)rows->header.count;
    size_t start = strcmp(headings[0], "cell") == 0 ? 1 : 0;
    bool is_known =
        start + 1 < width && strcmp(headings[start], "start") == 0 && strcmp(headings[start + 1], "end") == 0;
    for (size_t column = start + 2; is_known && start == 0 && column < width; column++) {
        is_known = is_column_of_unusual(headings[column]);
    }
    if (!is_known) {
        fail("%s:1: --exclude needs a header that begins cell,start,end, or is start,end.", path);
    }
    return start;
}

static int64_t bound_at(const table *rows, const char *path, const ct_model *model, size_t column, size_t row) {
    const char *text = text_at(rows, column, row);
    int64_t time;
    if (!parse_time_for(model, text, &time)) {
        fail("%s:%zu: this program needs times in UTC, as in 2026-03-01T12:15:00Z; not '%.40s'.", path,
             line_of_row(row), text);
    }
    return time;
}

static bool is_empty(const table *rows, size_t column, size_t row) {
    return text_at(rows, column, row)[0] == '\0';
}

/* An empty cell means every cell, and an empty start or end leaves that side open. */
static excluded_span span_at(const table *rows, const char *path, const ct_model *model, size_t start, size_t row) {
    bool names_a_cell = start > 0 && !is_empty(rows, 0, row);
    excluded_span span = {
        .cell = names_a_cell ? name_at(rows, path, 0, row) : "",
        .start = is_empty(rows, start, row) ? -NEVER : bound_at(rows, path, model, start, row),
        .end = is_empty(rows, start + 1, row) ? NEVER : bound_at(rows, path, model, start + 1, row),
    };
    if (span.end <= span.start) {
        fail("%s:%zu: this span does not end after its start. The end is exclusive: a whole day ends on the next.",
             path, line_of_row(row));
    }
    if (span.start == -NEVER && span.end == NEVER) {
        fail("%s:%zu: this span has neither a start nor an end.", path, line_of_row(row));
    }
    return span;
}

exclusions read_exclusions(const char *path, const ct_model *model) {
    if (!path) {
        return (exclusions){0};
    }
    table rows; /* the spans' names stay in it */
    read_table_file(path, "", ALL_TEXTS, &rows);
    size_t start = start_column(&rows, path);
    exclusions excluded = {allocated(rows.csv.rows, sizeof(excluded_span)), rows.csv.rows};
    for (size_t row = 0; row < rows.csv.rows; row++) {
        excluded.spans[row] = span_at(&rows, path, model, start, row);
    }
    return excluded;
}

/* A span is about the cell of its very name. If there is none, its name is a pattern. */
static bool is_about(const excluded_span *span, cell_list cells, size_t cell) {
    if (span->cell[0] == '\0') {
        return true;
    }
    ptrdiff_t named = place_of_cell(cells, span->cell);
    return named >= 0 ? (size_t)named == cell : fits_pattern(cells.names[cell], span->cell);
}

static bool overlaps(const excluded_span *span, int64_t time, int64_t step) {
    return time < span->end && time + step > span->start;
}

bool is_excluded(const exclusions *excluded, cell_list cells, size_t cell, int64_t time, int64_t step) {
    for (size_t i = 0; i < excluded->count; i++) {
        if (overlaps(excluded->spans + i, time, step) && is_about(excluded->spans + i, cells, cell)) {
            return true;
        }
    }
    return false;
}

static void exclude_from_cell(const excluded_span *span, panel *data, size_t cell) {
    for (size_t step = 0; step < data->grid.steps; step++) {
        if (!overlaps(span, time_of_step(&data->grid, step), data->grid.step)) {
            continue;
        }
        for (size_t kpi = 0; kpi < data->kpi_count; kpi++) {
            readings_at(data, cell, step)[kpi] = NAN;
        }
    }
}

void exclude_from_panel(const exclusions *excluded, panel *data) {
    cell_list cells = {(const char *const *)data->cells, data->cell_count};
    const char *first_unknown = NULL;
    size_t unknown = 0;
    for (size_t i = 0; i < excluded->count; i++) {
        const excluded_span *span = excluded->spans + i;
        bool is_known = false;
        for (size_t cell = 0; cell < cells.count; cell++) {
            if (is_about(span, cells, cell)) {
                exclude_from_cell(span, data, cell);
                is_known = true;
            }
        }
        if (!is_known) {
            first_unknown = first_unknown ? first_unknown : span->cell;
            unknown++;
        }
    }
    if (unknown > 0) {
        warn("--exclude names cells that the data lacks, which are passed over: '%s', and %zu more rows.",
             first_unknown, unknown - 1);
    }
}
