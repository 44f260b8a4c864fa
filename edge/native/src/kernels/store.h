/* Operations that carry `width` values from one phase to a later one, and from cell to cell. */

static void run_keep(const ct_op *op, const float *data, const ct_matrix *matrix, const ct_tile *tile) {
    (void)data, (void)matrix;
    for (size_t c = 0; c < tile->cells; c++) {
        float *row = op->flags & CT_SHARED ? tile->shared : tile->store + tile->cell[c] * tile->store_stride;
        copy_values(row + op->out, tile->frames + c * tile->stride + op->a, (size_t)op->width);
    }
}

static void run_recall(const ct_op *op, const float *data, const ct_matrix *matrix, const ct_tile *tile) {
    (void)matrix;
    const float *from = op->flags & CT_A_CONSTANT ? data : op->flags & CT_SHARED ? tile->shared : tile->store;
    size_t width = (size_t)op->width, stride = op->flags & CT_A_CONSTANT ? width : op->flags & CT_SHARED ? 0 : tile->store_stride;
    for (size_t c = 0; c < tile->cells; c++)
        copy_values(tile->frames + c * tile->stride + op->out, from + tile->cell[c] * stride + op->a, width);
}

INLINE void combine_neighbours(const ct_op *op, const ct_tile *tile, size_t c, size_t at, int largest, int V) {
    const int32_t *others = tile->neighbours + tile->cell[c] * tile->table_size + op->stride;
    float *frame = tile->frames + c * tile->stride;
    vf result[4];
    UNROLL for (int v = 0; v < V; v++) result[v] = splat(largest ? -INFINITY : 0);
    for (int32_t k = 0; k < op->depth; k++) {
        const float *x = tile->store + (size_t)others[k] * tile->store_stride + op->a + at;
        vf weight = splat(frame[op->b + k]);
        UNROLL for (int v = 0; v < V; v++)
            result[v] = largest ? vmax(weight * load(x + v * LANES), result[v]) : madd(weight, load(x + v * LANES), result[v]);
    }
    UNROLL for (int v = 0; v < V; v++) store(frame + op->out + at + v * LANES, result[v]);
}

/* The sum, or the maximum, of what `depth` neighbours kept, each times its weight at `b`. They begin at
 * `stride` in the cell's table. */
static void run_neighbours(const ct_op *op, const float *data, const ct_matrix *matrix, const ct_tile *tile) {
    (void)data, (void)matrix;
    for (size_t c = 0; c < tile->cells; c++) {
        size_t at = 0, width = (size_t)op->width;
        for (; op->function != CT_MAX && at + 4 * LANES <= width; at += 4 * LANES) combine_neighbours(op, tile, c, at, 0, 4);
        for (; at < width; at += LANES) combine_neighbours(op, tile, c, at, op->function == CT_MAX, 1);
    }
}

static void run_cell_mean(const ct_op *op, const float *data, const ct_matrix *matrix, const ct_tile *tile) {
    (void)data, (void)matrix;
    float *out = tile->frames + op->out, share = 1 / (float)tile->stored_cells;
    size_t width = (size_t)op->width;
    memset(out, 0, 4 * CT_PADDED(width));
    for (size_t cell = 0; cell < tile->stored_cells; cell++)
        for (size_t i = 0; i < width; i += LANES)
            store(out + i, madd(load(tile->store + cell * tile->store_stride + op->a + i), splat(share), load(out + i)));
}
