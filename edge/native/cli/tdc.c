/* The command `tdc`: the three features of how each series changes from step to step, for each cell and KPI. */
#include <stdlib.h>

#include "cli.h"

enum {
    FEATURES = 3
};

static void copy_series(const panel *data, size_t cell, size_t kpi, float *series) {
    for (size_t step = 0; step < data->grid.steps; step++) {
        series[step] = readings_at(data, cell, step)[kpi];
    }
}

static void put_features(FILE *out, const char *cell_name, const char *kpi_name, const float *series, size_t steps) {
    float features[FEATURES];
    ct_status status = ct_tdc(series, 1, steps, features, getenv("CELLTIDE_ISA"));
    if (status != CT_OK) {
        fail("%s. Is CELLTIDE_ISA right?", ct_status_message(status));
    }
    put_name(out, cell_name);
    fputc(',', out);
    put_name(out, kpi_name);
    for (int i = 0; i < FEATURES; i++) {
        put_number(out, features[i]);
    }
    fputc('\n', out);
}

void tdc(const flags *given) {
    table rows;
    read_tidy_table(given->data, &rows);
    panel data = panel_of(&rows, given->data, USUAL_STEP, false);
    for (size_t kpi = 0; kpi < data.kpi_count; kpi++) {
        drop_impossible_readings(&data, kpi, kind_of(&data, kpi));
    }
    float *series = allocated(data.grid.steps, sizeof *series);

    FILE *out = open_output(given->out);
    fputs("cell,kpi,main_mean,main_std,tail_mean\n", out);
    for (size_t cell = 0; cell < data.cell_count; cell++) {
        for (size_t kpi = 0; kpi < data.kpi_count; kpi++) {
            copy_series(&data, cell, kpi, series);
            put_features(out, data.cells[cell], data.kpis[kpi], series, data.grid.steps);
        }
    }
    close_output(out);
}
