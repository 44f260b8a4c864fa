/* Operations that carry `width` values through the store: from one phase to a later one, and from cell to cell. */

enum {
    NEIGHBOUR_VECTORS = 4
}; /* of sums that stay in registers */

/* From `a` in the frame to `out` in the cell's row of the store, or in the shared row. */
static void run_keep(const ct_op *op, const float *data, const ct_matrix *matrix, const ct_tile *tile) {
    (void)data;
    (void)matrix;
    for (size_t row = 0; row < tile->cells; row++) {
        float *kept = op->flags & CT_SHARED ? tile->shared : tile->store + tile->cell[row] * tile->store_stride;
        copy_values(kept + op->out, tile->frames + row * tile->stride + op->a, (size_t)op->width);
    }
}

/* What a recall reads: `a` in each cell's row of the store, in each cell's constants, or in the shared row. */
INLINE operand recalled(const ct_op *op, const float *data, const ct_tile *tile) {
    if (op->flags & CT_A_CONSTANT) {
        return (operand){.at = data + op->a, .stride = (size_t)op->width};
    }
    if (op->flags & CT_SHARED) {
        return (operand){.at = tile->shared + op->a, .stride = 0};
    }
    return (operand){.at = tile->store + op->a, .stride = tile->store_stride};
}

/* Copies it to `out` in the frame. */
static void run_recall(const ct_op *op, const float *data, const ct_matrix *matrix, const ct_tile *tile) {
    (void)matrix;
    operand source = recalled(op, data, tile);
    for (size_t row = 0; row < tile->cells; row++) {
        const float *values = source.at + tile->cell[row] * source.stride;
        copy_values(tile->frames + row * tile->stride + op->out, values, (size_t)op->width);
    }
}

/* Computes `vectors` vectors of one row's result, from the value `at` on. */
INLINE void combine_neighbours(const ct_op *op, const ct_tile *tile, size_t row, size_t at, int takes_max,
                               int vectors) {
    const int32_t *neighbours = tile->neighbours + tile->cell[row] * tile->table_size + op->first_neighbour;
    float *frame = tile->frames + row * tile->stride;
    floats results[NEIGHBOUR_VECTORS];
    UNROLL
    for (int v = 0; v < vectors; v++) {
        results[v] = splat(takes_max ? -INFINITY : 0);
    }
    for (int32_t k = 0; k < op->neighbour_count; k++) {
        const float *kept = tile->store + (size_t)neighbours[k] * tile->store_stride + op->a + at;
        floats weight = splat(frame[op->b + k]);
        UNROLL
        for (int v = 0; v < vectors; v++) {
            floats values = load(kept + v * LANES);
            results[v] = takes_max ? vmax(weight * values, results[v]) : madd(weight, values, results[v]);
        }
    }
    UNROLL
    for (int v = 0; v < vectors; v++) {
        store(frame + op->out + at + v * LANES, results[v]);
    }
}

/* The sum, or the maximum, of what a cell's neighbours kept at `a`, each times its weight at `b` in the frame. */
static void run_neighbours(const ct_op *op, const float *data, const ct_matrix *matrix, const ct_tile *tile) {
    (void)data;
    (void)matrix;
    size_t width = (size_t)op->width;
    int takes_max = op->function == CT_MAX;
    for (size_t row = 0; row < tile->cells; row++) {
        size_t at = 0;
        if (!takes_max) {
            for (; at + NEIGHBOUR_VECTORS * LANES <= width; at += NEIGHBOUR_VECTORS * LANES) {
                combine_neighbours(op, tile, row, at, 0, NEIGHBOUR_VECTORS);
            }
        }
        for (; at < width; at += LANES) {
            combine_neighbours(op, tile, row, at, takes_max, 1);
        }
    }
}

/* The mean of what all the cells kept at `a`. It runs once, in the tile's first frame. */
static void run_cell_mean(const ct_op *op, const float *data, const ct_matrix *matrix, const ct_tile *tile) {
    (void)data;
    (void)matrix;
    size_t width = (size_t)op->width;
    float *mean = tile->frames + op->out;
    floats share = splat(1 / (float)tile->stored_cells);
    __builtin_memset(mean, 0, CT_PADDED(width) * sizeof(float));
    for (size_t cell = 0; cell < tile->stored_cells; cell++) {
        const float *kept = tile->store + cell * tile->store_stride + op->a;
        for (size_t i = 0; i < width; i += LANES) {
            store(mean + i, madd(load(kept + i), share, load(mean + i)));
        }
    }
}
