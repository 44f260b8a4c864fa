/* Picks the columns of the data that a model reads. */
#include <string.h>
#include <strings.h>

#include "cli.h"

/* A bundle holds a KPI as --kpi gave it. `celltide convert` heads the column of `name=expression` with the name. */
static bool is_column_of(const char *heading, const char *kpi) {
    if (strcasecmp(heading, kpi) == 0) {
        return true;
    }
    size_t name_length = strcspn(kpi, "=");
    return strlen(heading) == name_length && strncasecmp(heading, kpi, name_length) == 0;
}

/* The number of columns if there is none. */
static size_t column_of(const panel *data, const char *kpi) {
    size_t column = 0;
    while (column < data->kpi_count && !is_column_of(data->kpis[column], kpi)) {
        column++;
    }
    return column;
}

void pick_kpis(panel *data, const ct_model *model) {
    const ct_info *info = ct_model_info(model);
    bool takes_any_kpi = info->kpi[0] == '\0';
    if (takes_any_kpi && data->kpi_count > 1) {
        fail("the data has several KPIs. Pick one with `celltide convert --kpi`.");
    }
    size_t first = takes_any_kpi ? 0 : column_of(data, info->kpi);
    size_t count = (size_t)info->kpis;
    if (first + count > data->kpi_count || (count > 1 && count != data->kpi_count)) {
        fail("the data does not hold just what the model reads: '%s' and %zu more. Run `celltide convert --kpi`.",
             info->kpi, count - 1);
    }
    if (count < data->kpi_count) {
        for (size_t i = 0; i < data->cell_count * data->grid.steps; i++) {
            data->values[i] = data->values[i * data->kpi_count + first];
        }
    }
    data->kpis += first;
    data->kpi_count = count;
}
