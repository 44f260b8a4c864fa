/* Products of rows with a packed matrix, in fp32 and int8. They go by blocks of rows and columns whose sums stay in
 * registers. A row's sums run in one order whatever block it falls in, which makes a cell's result independent of
 * the batch. */

enum {
    QUANTIZED_MAX = 127
};

/* Up to CT_TILE rows, evenly spaced. Strides count words. */
typedef struct {
    const void *in; /* floats, or groups of quantized values */
    size_t in_stride;
    float *out;
    size_t out_stride;
    size_t count;
    const float *scale; /* of each quantized row */
    float floor;        /* of the outputs: 0 for ReLU, else minus infinity */
    int non_negative;   /* whether no input is below 0 */
    int lifted;         /* whether `lift_for` has added CT_LIFT to them */
} product_rows;

enum input_form {
    FP32,
    INT8,
    INT8_UNSIGNED, /* not negative, or lifted */
    INT8_STATES,   /* a GRU's: they have the fixed scale 1 / QUANTIZED_MAX, and their outputs have no floor */
    INT8_LIFTED_STATES
};

#ifndef UNSIGNED_DOT
#define UNSIGNED_DOT 0
#define unsigned_dot dot
#endif

INLINE int is_unsigned(enum input_form form) {
    return form == INT8_UNSIGNED || form == INT8_LIFTED_STATES;
}

/* Makes `words` words of quantized values unsigned, where that gains the quicker dot product and is safe with this
 * matrix. Returns whether it did. Flipping a byte's top bit adds CT_LIFT. */
INLINE int lift_for(const ct_matrix *matrix, int32_t *values, size_t words) {
    if (!UNSIGNED_DOT || !matrix->has_small_pairs) {
        return 0;
    }
    for (size_t i = 0; i < words; i += LANES) {
        ints lifted = load_int(values + i) ^ (int32_t)0x80808080;
        __builtin_memcpy(values + i, &lifted, sizeof lifted);
    }
    return 1;
}

INLINE ints dot_for(enum input_form form, ints sum, ints activations, ints weights) {
    return is_unsigned(form) ? unsigned_dot(sum, activations, weights) : dot(sum, activations, weights);
}

/* A block begins at `row` and `column`. It is `height` rows high and `vectors` wide, and those two are constants. */
INLINE void multiply_fp32_block(const ct_matrix *matrix, const product_rows *rows, size_t row, size_t column,
                                int height, int vectors) {
    size_t depth = matrix->depth;
    size_t in_stride = rows->in_stride;
    const float *in = (const float *)rows->in + row * in_stride;
    const float *weights = (const float *)matrix->panels + column * depth;
    floats sums[BLOCK_ROWS][ROW_VECTORS];
    UNROLL
    for (int i = 0; i < height; i++) {
        UNROLL
        for (int v = 0; v < vectors; v++) {
            sums[i][v] = load(matrix->bias + column + v * LANES);
        }
    }
    for (size_t k = 0; k < depth; k++) {
        UNROLL
        for (int i = 0; i < height; i++) {
            floats input = splat(in[i * in_stride + k]);
            UNROLL
            for (int v = 0; v < vectors; v++) {
                sums[i][v] = madd(input, load(weights + v * depth * LANES), sums[i][v]);
            }
        }
        weights += LANES;
    }
    size_t out_stride = rows->out_stride;
    float *out = rows->out + row * out_stride + column;
    floats floor = splat(rows->floor);
    UNROLL
    for (int i = 0; i < height; i++) {
        UNROLL
        for (int v = 0; v < vectors; v++) {
            store(out + i * out_stride + v * LANES, vmax(sums[i][v], floor));
        }
    }
}

INLINE void sum_int8_block(const ct_matrix *matrix, const product_rows *rows, size_t row, size_t column, int height,
                           int vectors, enum input_form form, ints sums[BLOCK_ROWS][ROW_VECTORS]) {
    size_t groups = matrix->groups;
    size_t in_stride = rows->in_stride;
    const int32_t *in = (const int32_t *)rows->in + row * in_stride;
    const int32_t *panels = (const int32_t *)matrix->panels + column * groups;
    int is_lifted = LIFT != 0 || form == INT8_LIFTED_STATES || (form == INT8_UNSIGNED && rows->lifted);
    UNROLL
    for (int i = 0; i < height; i++) {
        UNROLL
        for (int v = 0; v < vectors; v++) {
            sums[i][v] = is_lifted ? load_int(matrix->start + column + v * LANES) : splat_int(0);
        }
    }
    size_t group = 0;
    do { /* a matrix has a group at least */
        ints weights[ROW_VECTORS];
        UNROLL
        for (int v = 0; v < vectors; v++) {
            weights[v] = load_int(panels + (v * groups + group) * LANES);
        }
        UNROLL
        for (int i = 0; i < height; i++) {
            ints inputs = splat_int(in[i * in_stride + group]);
            UNROLL
            for (int v = 0; v < vectors; v++) {
                /* Without a lift the two may change places. AVX2 prepares the first, so it is the one used more. */
                if (LIFT == 0 && !is_unsigned(form) && height > vectors) {
                    sums[i][v] = dot(sums[i][v], weights[v], inputs);
                } else {
                    sums[i][v] = dot_for(form, sums[i][v], inputs, weights[v]);
                }
            }
        }
        group++;
    } while (group < groups);
}

/* The integer sums are scaled back by their row's scale and their column's. */
INLINE void multiply_int8_block(const ct_matrix *matrix, const product_rows *rows, size_t row, size_t column,
                                int height, int vectors, enum input_form form) {
    int are_states = form == INT8_STATES || form == INT8_LIFTED_STATES;
    ints sums[BLOCK_ROWS][ROW_VECTORS];
    sum_int8_block(matrix, rows, row, column, height, vectors, form, sums);
    size_t out_stride = rows->out_stride;
    float *out = rows->out + row * out_stride + column;
    const float *biases = matrix->bias + column;
    const float *column_scales = matrix->scale + column;
    const float *row_scales = are_states ? NULL : rows->scale + row;
    floats floor = splat(rows->floor);
    UNROLL
    for (int v = 0; v < vectors; v++) {
        floats scale = load(column_scales + v * LANES) * (are_states ? 1.0f / QUANTIZED_MAX : 1);
        floats bias = load(biases + v * LANES);
        UNROLL
        for (int i = 0; i < height; i++) {
            floats sum = to_float(sums[i][v]);
            floats output = are_states ? madd(sum, scale, bias) : vmax(madd(sum * row_scales[i], scale, bias), floor);
            store(out + i * out_stride + v * LANES, output);
        }
    }
}

/* Covers the rows from `start` up to `end`, and the columns from `column` on, with blocks of one shape for as long
 * as they fit. Returns the first column that is left. */
INLINE size_t sweep(const ct_matrix *matrix, const product_rows *rows, size_t start, size_t end, size_t column,
                    int height, int vectors, enum input_form form) {
    size_t block_width = (size_t)vectors * LANES;
    for (; column + block_width <= matrix->computed; column += block_width) {
        for (size_t row = start; row < end; row += (size_t)height) {
            if (form == FP32) {
                multiply_fp32_block(matrix, rows, row, column, height, vectors);
            } else {
                multiply_int8_block(matrix, rows, row, column, height, vectors, form);
            }
        }
    }
    return column;
}

/* Rows go in blocks of BLOCK_ROWS, and those that are left over go singly. Each takes the widest blocks first. */
INLINE void multiply(const ct_matrix *matrix, const product_rows *rows, enum input_form form) {
    size_t blocked = rows->count - rows->count % BLOCK_ROWS;
    if (blocked) {
        size_t column = 0;
        /* A block one vector wide is slow, so nine vectors go as three times three. */
        if (BLOCK_VECTORS == 4 && matrix->computed % (12 * LANES) == 9 * LANES) {
            column = sweep(matrix, rows, 0, blocked, column, BLOCK_ROWS, 3, form);
        }
        column = sweep(matrix, rows, 0, blocked, column, BLOCK_ROWS, BLOCK_VECTORS, form);
        column = sweep(matrix, rows, 0, blocked, column, BLOCK_ROWS, 2, form);
        sweep(matrix, rows, 0, blocked, column, BLOCK_ROWS, 1, form);
    }
    if (blocked < rows->count) {
        size_t column = sweep(matrix, rows, blocked, rows->count, 0, 1, ROW_VECTORS, form);
        column = sweep(matrix, rows, blocked, rows->count, column, 1, 4, form);
        column = sweep(matrix, rows, blocked, rows->count, column, 1, 2, form);
        sweep(matrix, rows, blocked, rows->count, column, 1, 1, form);
    }
}

static void multiply_fp32(const ct_matrix *matrix, const product_rows *rows) {
    multiply(matrix, rows, FP32);
}

static void multiply_int8(const ct_matrix *matrix, const product_rows *rows) {
    if (UNSIGNED_DOT && (rows->non_negative || rows->lifted)) {
        multiply(matrix, rows, INT8_UNSIGNED);
    } else {
        multiply(matrix, rows, INT8);
    }
}

/* The states lie end to end in scratch memory, which this may overwrite. */
static void multiply_states(const ct_matrix *matrix, const product_rows *rows) {
    if (lift_for(matrix, (int32_t *)rows->in, rows->count * rows->in_stride)) {
        multiply(matrix, rows, INT8_LIFTED_STATES);
    } else {
        multiply(matrix, rows, INT8_STATES);
    }
}
