/* A request's tables of neighbours, from the graph that a bundle holds. A cell has a row in the request, and may
 * have an index in the stored graph. Both lists of names are sorted. */
#include <stdlib.h>
#include <string.h>

#include "model.h"

enum {
    ABSENT = -1
};

typedef struct {
    const char *const *names;
    size_t count;
} name_list;

static int compare_names(const void *first, const void *second) {
    return strcmp(*(const char *const *)first, *(const char *const *)second);
}

static ptrdiff_t index_of(const char *name, name_list list) {
    const char *const *match = bsearch(&name, list.names, list.count, sizeof name, compare_names);
    return match ? match - list.names : ABSENT;
}

static name_list stored_cells(const ct_model *model) {
    return (name_list){model->names + CT_FIRST_CELL_NAME, (size_t)model->task.cells};
}

/* Writes a stored cell's best neighbours among the requested cells, as many as one table holds. Returns their number.
 */
static size_t choose_neighbours(const ct_model *model, size_t stored_index, name_list requested, int32_t *neighbours,
                                float *weights) {
    size_t ranked = (size_t)model->task.ranked;
    const int32_t *candidates = model->ranked_cells + stored_index * ranked;
    const float *candidate_weights = model->ranked_weights + stored_index * ranked;
    size_t count = 0;
    for (size_t i = 0; i < ranked && count < (size_t)model->task.neighbours; i++) {
        ptrdiff_t row = index_of(stored_cells(model).names[candidates[i]], requested);
        if (row != ABSENT && candidate_weights[i] > 0) {
            neighbours[count] = (int32_t)row;
            weights[count] = candidate_weights[i];
            count++;
        }
    }
    return count;
}

/* Pads a cell's first table past its `count` neighbours, and repeats it for each further graph. */
static void complete_tables(const ct_model *model, size_t row, size_t count, int32_t *neighbours, float *weights) {
    size_t graph_size = (size_t)model->task.neighbours;
    for (size_t i = count; i < graph_size; i++) {
        neighbours[i] = (int32_t)row;
        weights[i] = 0;
    }
    for (size_t i = graph_size; i < model->table_size; i++) {
        neighbours[i] = neighbours[i - graph_size];
        weights[i] = weights[i - graph_size];
    }
}

ct_status ct_graph_tables(const ct_model *model, const char *const *names, size_t cells, int32_t *neighbours,
                          float *weights, float *idle_below) {
    if (!model || !names || !neighbours || !weights) {
        return CT_ERROR_ARGUMENT;
    }
    if (!model->table_size || !model->task.ranked) {
        return CT_ERROR_GRAPH;
    }
    name_list requested = {names, cells};
    for (size_t row = 0; row < cells; row++) {
        ptrdiff_t stored_index = index_of(names[row], stored_cells(model));
        int is_stored = stored_index != ABSENT;
        int is_in_order = row == 0 || strcmp(names[row - 1], names[row]) < 0;
        if (!is_in_order || (!is_stored && model->info.fixed_cells)) {
            return CT_ERROR_GRAPH;
        }
        size_t at = row * model->table_size;
        size_t count =
            is_stored ? choose_neighbours(model, (size_t)stored_index, requested, neighbours + at, weights + at) : 0;
        complete_tables(model, row, count, neighbours + at, weights + at);
        if (idle_below && model->info.idle) {
            idle_below[row] = is_stored ? model->idle_thresholds[stored_index] : model->task.idle_below;
            if (!(idle_below[row] > 0)) {
                return CT_ERROR_GRAPH;
            }
        }
    }
    return CT_OK;
}
