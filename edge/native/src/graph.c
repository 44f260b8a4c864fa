/* A request's tables, from the graph that a bundle holds. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "model.h"

static int by_name(const void *a, const void *b) { return strcmp(*(const char *const *)a, *(const char *const *)b); }

static ptrdiff_t place_of(const char *name, const char *const *names, size_t count) {
    const char *const *found = bsearch(&name, names, count, sizeof name, by_name);
    return found ? found - names : -1;
}

ct_status ct_graph_tables(const ct_model *model, const char *const *names, size_t cells, int32_t *neighbours,
                          float *weights, float *idle_below) {
    if (!model || !names || !neighbours || !weights) return CT_ERROR_ARGUMENT;
    if (!model->table_size || !model->task.ranked) return CT_ERROR_GRAPH;
    size_t width = (size_t)model->task.neighbours, ranked = (size_t)model->task.ranked;
    for (size_t cell = 0; cell < cells; cell++, neighbours += model->table_size, weights += model->table_size) {
        ptrdiff_t own = place_of(names[cell], model->names + 3, (size_t)model->task.cells);
        if ((cell && strcmp(names[cell - 1], names[cell]) >= 0) || (own < 0 && model->info.fixed_cells)) return CT_ERROR_GRAPH;
        size_t found = 0;
        for (size_t edge = (size_t)own * ranked; own >= 0 && edge < (size_t)(own + 1) * ranked && found < width; edge++) {
            ptrdiff_t row = place_of(model->names[3 + model->ranked_cells[edge]], names, cells);
            if (row >= 0 && model->ranked_weights[edge] > 0)
                neighbours[found] = (int32_t)row, weights[found++] = model->ranked_weights[edge];
        }
        for (; found < width; found++) neighbours[found] = (int32_t)cell, weights[found] = 0;
        for (; found < model->table_size; found++) neighbours[found] = neighbours[found - width], weights[found] = weights[found - width];
        if (!idle_below || !model->info.idle) continue;
        idle_below[cell] = own < 0 ? model->task.idle_below : model->idle_thresholds[own];
        if (!(idle_below[cell] > 0)) return CT_ERROR_GRAPH;
    }
    return CT_OK;
}
