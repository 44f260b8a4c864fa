/* Picks the columns of a tidy table that a model reads, by their names and in the model's order. */
#include <string.h>
#include <strings.h>

#include "cli.h"

/* Whether a heading is the first `length` bytes of `name`, whatever their case and the spaces around them. */
static bool is_named(const char *heading, const char *name, size_t length) {
    while (length > 0 && name[0] == ' ') {
        name++;
        length--;
    }
    while (length > 0 && name[length - 1] == ' ') {
        length--;
    }
    heading = without_guard(heading);
    return strlen(heading) == length && strncasecmp(heading, name, length) == 0;
}

/* The first column from `start` on that holds the KPI. A bundle has a KPI as --kpi gave it, and `celltide convert`
 * heads the column of `name=expression` with the name. */
static size_t column_of(const table *rows, const char *kpi, size_t start) {
    const size_t lengths[] = {strlen(kpi), strcspn(kpi, "=")};
    for (size_t i = 0; i < COUNT_OF(lengths); i++) {
        for (size_t column = start; column < rows->csv.width; column++) {
            if (is_named(rows->header.texts[column], kpi, lengths[i])) {
                return column;
            }
        }
    }
    fail("the data has no column '%s', which the model reads. Run `celltide convert` with a --kpi for it.", kpi);
}

static void swap_columns(table *rows, size_t one, size_t other) {
    ct_column column = rows->csv.columns[one];
    rows->csv.columns[one] = rows->csv.columns[other];
    rows->csv.columns[other] = column;
    char *heading = rows->header.texts[one];
    rows->header.texts[one] = rows->header.texts[other];
    rows->header.texts[other] = heading;
}

static void pick_by_name(table *rows, const ct_model *model) {
    size_t count = (size_t)ct_model_info(model)->kpis;
    for (size_t kpi = 0; kpi < count; kpi++) {
        size_t place = FIRST_KPI_COLUMN + kpi;
        swap_columns(rows, place, column_of(rows, ct_kpi_name(model, kpi), place));
    }
    while (rows->csv.width > FIRST_KPI_COLUMN + count) {
        rows->csv.width--;
        ct_column_free(rows->csv.columns + rows->csv.width);
    }
}

/* The plan in a bundle of celltide 0.1 names only the first KPI, so the order of the columns stands in. */
static void check_positions(const table *rows, const ct_info *info) {
    bool width_fits = rows->csv.width == FIRST_KPI_COLUMN + (size_t)info->kpis;
    if (!width_fits || column_of(rows, info->kpi, FIRST_KPI_COLUMN) != FIRST_KPI_COLUMN) {
        fail("this bundle does not name its further KPIs, so the data must hold just '%s' and %d more, in the order of "
             "training. Run `celltide convert --kpi`, or export the checkpoint again.",
             info->kpi, info->kpis - 1);
    }
    say("warning: this bundle does not name its further KPIs, so they are taken in the order of the columns. Export "
        "its checkpoint again to have them taken by name.");
}

void pick_kpis(table *rows, const ct_model *model) {
    const ct_info *info = ct_model_info(model);
    if (takes_any_kpi(model)) {
        if (rows->csv.width > FIRST_KPI_COLUMN + 1) {
            fail("the data has several KPIs. Pick one with `celltide convert --kpi`.");
        }
    } else if (ct_kpi_name(model, (size_t)info->kpis - 1)) {
        pick_by_name(rows, model);
    } else {
        check_positions(rows, info);
    }
}
