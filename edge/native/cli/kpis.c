/* Picks the columns of a tidy table that a model reads, by their names and in the model's order. */
#include <stdlib.h>
#include <string.h>

#include "cli.h"

static size_t width_of(const table *rows) {
    return (size_t)rows->header.count;
}

static bool is_chosen(kpi_columns chosen, size_t column) {
    for (size_t i = 0; i < chosen.count; i++) {
        if (chosen.columns[i] == column) {
            return true;
        }
    }
    return false;
}

static void add_column(kpi_columns *chosen, size_t column) {
    chosen->columns[chosen->count] = column;
    chosen->count++;
}

/* The first column that holds the KPI, and is not chosen yet. A bundle has a KPI as --kpi gave it, and `celltide
 * convert` heads the column of `name=expression` with the name. */
static size_t column_of(const table *rows, const char *kpi, kpi_columns chosen) {
    const size_t lengths[] = {strlen(kpi), strcspn(kpi, "=")};
    for (size_t i = 0; i < COUNT_OF(lengths); i++) {
        for (size_t column = FIRST_KPI_COLUMN; column < width_of(rows); column++) {
            if (!is_chosen(chosen, column) && is_named(rows->header.texts[column], kpi, lengths[i])) {
                return column;
            }
        }
    }
    fail("the data has no column '%s', which the model reads. Run `celltide convert` with a --kpi for it.", kpi);
}

/* A counter that only makes gaps is no KPI, unless there is nothing else. */
static void choose_only_kpi(const table *rows, const gap_rules *gaps, kpi_columns *chosen) {
    bool has_one_column = width_of(rows) == FIRST_KPI_COLUMN + 1;
    for (size_t column = FIRST_KPI_COLUMN; column < width_of(rows); column++) {
        if (has_one_column || !is_gap_column(gaps, column)) {
            add_column(chosen, column);
        }
    }
    if (chosen->count != 1) {
        fail("the data has several KPIs. Pick one with `celltide convert --kpi`.");
    }
}

static void choose_by_name(const table *rows, const ct_model *model, kpi_columns *chosen) {
    for (size_t kpi = 0; kpi < (size_t)ct_model_info(model)->kpis; kpi++) {
        add_column(chosen, column_of(rows, ct_kpi_name(model, kpi), *chosen));
    }
}

/* The plan in a bundle of celltide 0.1 names only the first KPI, so the order of the columns stands in. */
static void choose_by_position(const table *rows, const ct_info *info, kpi_columns *chosen) {
    bool width_fits = width_of(rows) == FIRST_KPI_COLUMN + (size_t)info->kpis;
    if (!width_fits || column_of(rows, info->kpi, *chosen) != FIRST_KPI_COLUMN) {
        fail("this bundle does not name its further KPIs, so the data must hold just '%s' and %d more, in the order of "
             "training. Run `celltide convert --kpi`, or export the checkpoint again.",
             info->kpi, info->kpis - 1);
    }
    warn("this bundle does not name its further KPIs, so they are taken in the order of the columns. Export its "
         "checkpoint again to have them taken by name.");
    for (size_t column = FIRST_KPI_COLUMN; column < width_of(rows); column++) {
        add_column(chosen, column);
    }
}

kpi_columns choose_kpis(const table *rows, const ct_model *model, const gap_rules *gaps) {
    const ct_info *info = ct_model_info(model);
    kpi_columns chosen = {.columns = allocated(width_of(rows), sizeof(size_t))};
    if (takes_any_kpi(model)) {
        choose_only_kpi(rows, gaps, &chosen);
    } else if (ct_kpi_name(model, (size_t)info->kpis - 1)) {
        choose_by_name(rows, model, &chosen);
    } else {
        choose_by_position(rows, info, &chosen);
    }
    return chosen;
}

void keep_kpis(table *rows, kpi_columns chosen) {
    ct_column *columns = allocated(chosen.count, sizeof *columns);
    char **headings = allocated(chosen.count, sizeof *headings);
    for (size_t kpi = 0; kpi < chosen.count; kpi++) {
        columns[kpi] = rows->csv.columns[chosen.columns[kpi]];
        headings[kpi] = rows->header.texts[chosen.columns[kpi]];
    }
    for (size_t column = FIRST_KPI_COLUMN; column < rows->csv.width; column++) {
        if (!is_chosen(chosen, column)) {
            ct_column_free(rows->csv.columns + column);
            free(rows->header.texts[column]);
        }
    }
    memcpy(rows->csv.columns + FIRST_KPI_COLUMN, columns, chosen.count * sizeof *columns);
    memcpy(rows->header.texts + FIRST_KPI_COLUMN, headings, chosen.count * sizeof *headings);
    rows->csv.width = FIRST_KPI_COLUMN + chosen.count;
    rows->header.count = (int32_t)rows->csv.width;
    free(columns);
    free(headings);
}
