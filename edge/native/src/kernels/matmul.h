/* Products of matrices that are both computed, as in attention: `pair_count` pairs, each of (rows, depth) on the left
 * and (depth, width) on the right. The rows of a left matrix lie `stride` apart, and those of a right one
 * `right_stride`. The operation's data says where each pair's two matrices begin. The results have no padding. */

enum {
    MATMUL_ROWS = 4,
    MATMUL_VECTORS = 2
}; /* the block of outputs that stays in registers */

/* `left` is the block's first row, `right` its first column, and `out` its first result. */
INLINE void matmul_block(const ct_op *op, const float *left, const float *right, float *out, int height, int vectors) {
    size_t left_stride = (size_t)op->stride;
    size_t right_stride = (size_t)op->right_stride;
    size_t width = (size_t)op->width;
    floats sums[MATMUL_ROWS][MATMUL_VECTORS];
    UNROLL
    for (int i = 0; i < height; i++) {
        UNROLL
        for (int v = 0; v < vectors; v++) {
            sums[i][v] = splat(0);
        }
    }
    for (size_t k = 0; k < (size_t)op->depth; k++) {
        UNROLL
        for (int i = 0; i < height; i++) {
            floats factor = splat(left[i * left_stride + k]);
            UNROLL
            for (int v = 0; v < vectors; v++) {
                sums[i][v] = madd(factor, load(right + k * right_stride + v * LANES), sums[i][v]);
            }
        }
    }
    UNROLL
    for (int i = 0; i < height; i++) {
        UNROLL
        for (int v = 0; v < vectors; v++) {
            store(out + i * width + v * LANES, sums[i][v]);
        }
    }
}

/* The columns go from the last to the first. A row's last vector may spill into the next row, whose first columns
 * are so written after it. */
INLINE void matmul_rows(const ct_op *op, const float *left, const float *right, float *out, int height) {
    size_t vectors_left = ((size_t)op->width + LANES - 1) / LANES;
    while (vectors_left >= MATMUL_VECTORS) {
        vectors_left -= MATMUL_VECTORS;
        matmul_block(op, left, right + vectors_left * LANES, out + vectors_left * LANES, height, MATMUL_VECTORS);
    }
    if (vectors_left) {
        matmul_block(op, left, right, out, height, 1);
    }
}

INLINE void matmul_pair(const ct_op *op, const float *left, const float *right, float *out) {
    size_t rows = (size_t)op->rows;
    size_t row = 0;
    for (; row + MATMUL_ROWS <= rows; row += MATMUL_ROWS) {
        matmul_rows(op, left + row * (size_t)op->stride, right, out + row * (size_t)op->width, MATMUL_ROWS);
    }
    for (; row < rows; row++) {
        matmul_rows(op, left + row * (size_t)op->stride, right, out + row * (size_t)op->width, 1);
    }
}

static void run_matmul(const ct_op *op, const float *data, const ct_matrix *matrix, const ct_tile *tile) {
    (void)matrix;
    const ct_pair *pairs = (const ct_pair *)(data + op->data);
    size_t result_size = (size_t)op->rows * (size_t)op->width;
    for (size_t cell = 0; cell < tile->cells; cell++) {
        float *frame = tile->frames + cell * tile->stride;
        for (size_t i = 0; i < (size_t)op->pair_count; i++) {
            matmul_pair(op, frame + pairs[i].left, frame + pairs[i].right, frame + op->out + i * result_size);
        }
    }
}
