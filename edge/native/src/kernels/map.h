/* Operations that move values or combine them element by element. They write whole vectors, and what spills past
 * the end of a row is overwritten by the next row, or falls in padding. */

typedef struct {
    const float *at;
    size_t stride; /* from one cell's values to the next's: 0 for a constant */
    int is_scalar; /* one value stands for a whole row */
} operand;

/* The flags repeat those of the operands as constants, so that no loop tests them. */
INLINE void map_cells(int function, operand left, int left_is_scalar, operand right, int right_is_scalar, float *out,
                      size_t width, const ct_tile *tile) {
    size_t stride = tile->stride;
    const float *end = out + tile->cells * stride;
    for (; out < end; out += stride) {
        floats left_scalar = splat(left_is_scalar ? *left.at : 0);
        floats right_scalar = splat(right_is_scalar ? *right.at : 0);
        for (size_t i = 0; i < width; i += LANES) {
            floats left_values = left_is_scalar ? left_scalar : load(left.at + i);
            floats right_values = right_is_scalar ? right_scalar : load(right.at + i);
            store(out + i, apply(function, left_values, right_values));
        }
        left.at += left.stride;
        right.at += right.stride;
    }
}

/* Applies a function to one row of `width` values in each cell's frame. */
INLINE void map_row(int function, operand left, operand right, float *out, size_t width, const ct_tile *tile) {
    if (width == 1) {
        map_cells(function, left, 1, right, 1, out, 1, tile);
    } else if (left.is_scalar) {
        map_cells(function, left, 1, right, right.is_scalar, out, width, tile);
    } else if (right.is_scalar) {
        map_cells(function, left, 0, right, 1, out, width, tile);
    } else {
        map_cells(function, left, 0, right, 0, out, width, tile);
    }
}

/* Chooses the copy of map_row that is made for the function. */
INLINE void map_row_by(int function, operand left, operand right, float *out, size_t width, const ct_tile *tile) {
#define CASE(name)                                    \
    case name:                                        \
        map_row(name, left, right, out, width, tile); \
        break
    switch (function) {
        CASE(CT_COPY);
        CASE(CT_RELU);
        CASE(CT_TANH);
        CASE(CT_SIGMOID);
        CASE(CT_ABS);
        CASE(CT_SQRT);
        CASE(CT_EXP);
        CASE(CT_ADD);
        CASE(CT_SUB);
        CASE(CT_MUL);
        CASE(CT_DIV);
        CASE(CT_MIN);
        CASE(CT_MAX);
        CASE(CT_GREATER);
        CASE(CT_LOG);
        CASE(CT_ERF);
        CASE(CT_EQUAL);
        CASE(CT_MASK);
    }
#undef CASE
}

/* Applies the activation of a dense layer or a convolution to its output, in place. */
static void activate(const ct_op *op, const ct_tile *tile, int quick) {
    float *out = tile->frames + op->out;
    size_t width = (size_t)(op->rows - 1) * CT_PADDED(op->width) + (size_t)op->width;
    operand values = {.at = out, .stride = tile->stride};
    if (quick && op->function == CT_TANH) {
        map_row(QUICK_TANH, values, values, out, width, tile);
    } else if (quick && op->function == CT_SIGMOID) {
        map_row(QUICK_SIGMOID, values, values, out, width, tile);
    } else {
        map_row_by(op->function, values, values, out, width, tile);
    }
}

INLINE operand operand_at(int32_t offset, int is_constant, int is_scalar, const float *data, const ct_tile *tile) {
    if (is_constant) {
        return (operand){.at = data + offset, .stride = 0, .is_scalar = is_scalar};
    }
    return (operand){.at = tile->frames + offset, .stride = tile->stride, .is_scalar = is_scalar};
}

/* out = function(a, b), for `rows` rows of `width` values. */
static void run_map(const ct_op *op, const float *data, const ct_matrix *matrix, const ct_tile *tile) {
    (void)matrix;
    operand left = operand_at(op->a, op->flags & CT_A_CONSTANT, op->flags & CT_A_SCALAR, data, tile);
    operand right = operand_at(op->b, op->flags & CT_B_CONSTANT, op->flags & CT_B_SCALAR, data, tile);
    for (int32_t row = 0; row < op->rows; row++) {
        map_row_by(op->function, left, right, tile->frames + op->out + row * op->width, (size_t)op->width, tile);
        left.at += op->map_a_stride;
        right.at += op->map_b_stride;
    }
}

/* Four vectors at a time, for as long as the fourth holds a value. */
INLINE void copy_values(float *to, const float *from, size_t count) {
    size_t i = 0;
    for (; i + 3 * LANES < count; i += 4 * LANES) {
        UNROLL
        for (int v = 0; v < 4; v++) {
            store(to + i + v * LANES, load(from + i + v * LANES));
        }
    }
    for (; i < count; i += LANES) {
        store(to + i, load(from + i));
    }
}

/* Copies runs of the frame, which the operation's data lists, end to end. */
static void run_gather(const ct_op *op, const float *data, const ct_matrix *matrix, const ct_tile *tile) {
    (void)matrix;
    const ct_run *runs = (const ct_run *)(data + op->data);
    size_t cells = tile->cells;
    size_t stride = tile->stride;
    float *out = tile->frames + op->out;
    for (int32_t i = 0; i < op->run_count; i++) {
        const float *from = tile->frames + runs[i].from;
        size_t length = (size_t)runs[i].length;
        if (length <= LANES) {
            for (size_t cell = 0; cell < cells; cell++) {
                store(out + cell * stride, load(from + cell * stride));
            }
        } else {
            for (size_t cell = 0; cell < cells; cell++) {
                copy_values(out + cell * stride, from + cell * stride, length);
            }
        }
        out += length;
    }
}
