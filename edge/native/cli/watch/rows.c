/* Reads the lines of a feed, by the same rules as a whole tidy file. */
#include <stdlib.h>
#include <string.h>

#include "watch.h"

bool is_header(const input_line *line) {
    return strncmp(without_byte_order_mark(line->text), TIDY_HEADER, strlen(TIDY_HEADER)) == 0;
}

void take_header(row_reader *reader, input_line *line, const ct_model *model) {
    free_table(&reader->layout);
    reader->layout = (table){0};
    const char *fault = read_header(line->text, TIDY_HEADER, FIRST_KPI_COLUMN, &reader->layout);
    for (int32_t column = FIRST_KPI_COLUMN; !fault && column < reader->layout.header.count; column++) {
        fault = read_name(reader->layout.header.texts[column]);
    }
    if (fault) {
        fail("line %zu: this is not tidy CSV that begins " TIDY_HEADER ": %s. Run `celltide convert` on it first.",
             line->number, fault);
    }
    find_gap_columns(&reader->gaps, &reader->layout);
    free(reader->kpis.columns);
    reader->kpis = choose_kpis(&reader->layout, model, &reader->gaps);
    reader->values = resized(reader->values, reader->kpis.count, sizeof *reader->values);
}

const char *first_heading(const row_reader *reader) {
    return reader->layout.header.texts[reader->kpis.columns[0]];
}

/* A table keeps every distinct text that it has read, so each line gets an empty one. */
static const char *read_fields(table *layout, const input_line *line) {
    if (line->length == 0) {
        return "it is too long";
    }
    ct_csv_free(&layout->csv);
    layout->csv = (ct_csv){.roles = layout->csv.roles};
    ct_csv_status status = ct_csv_add(&layout->csv, line->text, line->length);
    if (status == CT_CSV_MEMORY) {
        fail("out of memory.");
    }
    return status == CT_CSV_OK ? NULL : "it is not a plain row of the header's columns";
}

const char *read_feed_row(row_reader *reader, const input_line *line, feed_row *row) {
    table *layout = &reader->layout;
    const char *fault = read_fields(layout, line);
    if (fault) {
        return fault;
    }
    *row = (feed_row){
        .line = line->number,
        .cell = text_at(layout, CELL_COLUMN, 0),
        .values = reader->values,
        .is_gap = is_gap_row(&reader->gaps, layout, 0),
    };
    for (size_t kpi = 0; kpi < reader->kpis.count; kpi++) {
        row->values[kpi] = number_at(layout, reader->kpis.columns[kpi], 0);
    }
    if (!parse_time(text_at(layout, TIME_COLUMN, 0), &row->time)) {
        return "its stamp is not an ISO time in UTC";
    }
    return read_name(row->cell);
}

void hold_row(row_list *list, const feed_row *row, size_t kpis) {
    feed_row copy = *row;
    copy.cell = copy_of(row->cell, strlen(row->cell));
    copy.values = memcpy(allocated(kpis, sizeof(float)), row->values, kpis * sizeof(float));
    list->rows = resized(list->rows, list->count + 1, sizeof *list->rows);
    list->rows[list->count] = copy;
    list->count++;
}

void free_rows(row_list *list) {
    for (size_t i = 0; i < list->count; i++) {
        free(list->rows[i].cell);
        free(list->rows[i].values);
    }
    free(list->rows);
    *list = (row_list){0};
}
