/* A dense layer on strips. It reads the same packed matrix as the product of rows does, but spreads each weight over
 * the lanes. Its arithmetic is that product's, in the same order, so the two give the same bits. */

enum {
    MAX_STRIP_COLUMNS = 8
};

/* The outputs whose sums stay in registers together. They divide CT_PAD, to which a matrix's width is padded. */
INLINE int strip_columns(int vectors) {
    return vectors == 1 ? MAX_STRIP_COLUMNS : MAX_STRIP_COLUMNS / 2;
}

/* The index of a column's first word, in panels of `levels` vectors. */
INLINE size_t column_start(size_t column, size_t levels) {
    return column / LANES * levels * LANES + column % LANES;
}

INLINE void multiply_fp32_strips(const ct_matrix *matrix, const float *in, size_t column, float floor, float *out,
                                 int vectors) {
    size_t depth = matrix->depth;
    const float *weights = (const float *)matrix->panels + column_start(column, depth);
    floats sums[MAX_STRIP_COLUMNS][STRIP_VECTORS];
    UNROLL
    for (int i = 0; i < strip_columns(vectors); i++) {
        UNROLL
        for (int v = 0; v < vectors; v++) {
            sums[i][v] = splat(matrix->bias[column + i]);
        }
    }
    for (size_t k = 0; k < depth; k++) {
        UNROLL
        for (int i = 0; i < strip_columns(vectors); i++) {
            floats weight = splat(weights[column_start(i, depth) + k * LANES]);
            UNROLL
            for (int v = 0; v < vectors; v++) {
                sums[i][v] = madd(load(in + k * CT_TILE + v * LANES), weight, sums[i][v]);
            }
        }
    }
    UNROLL
    for (int i = 0; i < strip_columns(vectors); i++) {
        UNROLL
        for (int v = 0; v < vectors; v++) {
            store(out + (column + i) * CT_TILE + v * LANES, vmax(sums[i][v], splat(floor)));
        }
    }
}

/* The quantized values of GROUP strips, side by side in each lane. */
INLINE ints quantized_group(const float *in, floats gain) {
    const int bits = 32 / GROUP;
    ints group = {0};
    UNROLL
    for (int i = 0; i < GROUP; i++) {
        ints value = quantized(load(in + i * CT_TILE), gain) & ((1 << bits) - 1);
        group |= value << (i * bits);
    }
    return group;
}

/* Writes a strip for each group of inputs, and a strip of the rows' scales. */
INLINE void quantize_strips(const ct_matrix *matrix, const float *in, int32_t *out, float *scales, int vectors) {
    floats magnitudes[STRIP_VECTORS];
    floats gains[STRIP_VECTORS];
    UNROLL
    for (int v = 0; v < vectors; v++) {
        magnitudes[v] = splat(MIN_MAGNITUDE);
    }
    for (size_t k = 0; k < matrix->depth; k++) {
        UNROLL
        for (int v = 0; v < vectors; v++) {
            magnitudes[v] = max_magnitude(magnitudes[v], load(in + k * CT_TILE + v * LANES));
        }
    }
    UNROLL
    for (int v = 0; v < vectors; v++) {
        gains[v] = (float)QUANTIZED_MAX / magnitudes[v];
        store(scales + v * LANES, magnitudes[v] * (1.0f / QUANTIZED_MAX));
    }
    /* Strips past the depth meet weights of zero, so whatever they hold is harmless. */
    size_t groups = matrix->groups;
    for (size_t group = 0; group < groups; group++) {
        UNROLL
        for (int v = 0; v < vectors; v++) {
            ints values = quantized_group(in + group * GROUP * CT_TILE + v * LANES, gains[v]);
            __builtin_memcpy(out + group * CT_TILE + v * LANES, &values, sizeof values);
        }
    }
}

INLINE void sum_int8_strips(const ct_matrix *matrix, const int32_t *in, size_t column, enum input_form form,
                            int is_lifted, ints sums[MAX_STRIP_COLUMNS][STRIP_VECTORS], int vectors) {
    size_t groups = matrix->groups;
    const int32_t *weights = (const int32_t *)matrix->panels + column_start(column, groups);
    UNROLL
    for (int i = 0; i < strip_columns(vectors); i++) {
        UNROLL
        for (int v = 0; v < vectors; v++) {
            sums[i][v] = splat_int(is_lifted ? matrix->start[column + i] : 0);
        }
    }
    size_t group = 0;
    do { /* a matrix has a group at least */
        UNROLL
        for (int i = 0; i < strip_columns(vectors); i++) {
            ints weight = splat_int(weights[column_start(i, groups) + group * LANES]);
            UNROLL
            for (int v = 0; v < vectors; v++) {
                sums[i][v] = dot_for(form, sums[i][v], load_int(in + group * CT_TILE + v * LANES), weight);
            }
        }
        group++;
    } while (group < groups);
}

INLINE void multiply_int8_strips(const ct_matrix *matrix, const int32_t *in, const float *row_scales, size_t column,
                                 enum input_form form, int is_lifted, float floor, float *out, int vectors) {
    ints sums[MAX_STRIP_COLUMNS][STRIP_VECTORS];
    sum_int8_strips(matrix, in, column, form, is_lifted, sums, vectors);
    const float *column_scales = matrix->scale + column;
    const float *biases = matrix->bias + column;
    UNROLL
    for (int i = 0; i < strip_columns(vectors); i++) {
        floats scale = splat(column_scales[i]);
        floats bias = splat(biases[i]);
        UNROLL
        for (int v = 0; v < vectors; v++) {
            floats sum = to_float(sums[i][v]) * load(row_scales + v * LANES);
            store(out + (column + i) * CT_TILE + v * LANES, vmax(madd(sum, scale, bias), splat(floor)));
        }
    }
}

INLINE void multiply_strips(const ct_op *op, const ct_matrix *matrix, const float *in, float *out, int32_t *scratch,
                            int vectors) {
    size_t width = (size_t)op->width;
    size_t block_width = (size_t)strip_columns(vectors);
    float floor = op->function == CT_RELU ? 0 : -INFINITY;
    if (!matrix->groups) {
        for (size_t column = 0; column < width; column += block_width) {
            multiply_fp32_strips(matrix, in, column, floor, out, vectors);
        }
        return;
    }
    _Alignas(CT_CACHE_LINE) float row_scales[CT_TILE];
    quantize_strips(matrix, in, scratch, row_scales, vectors);
    int non_negative = op->flags & CT_A_NON_NEGATIVE;
    int is_lifted = LIFT != 0 || (!non_negative && lift_for(matrix, scratch, matrix->groups * CT_TILE));
    for (size_t column = 0; column < width; column += block_width) {
        if (UNSIGNED_DOT && (non_negative || is_lifted)) {
            multiply_int8_strips(matrix, scratch, row_scales, column, INT8_UNSIGNED, is_lifted, floor, out, vectors);
        } else {
            multiply_int8_strips(matrix, scratch, row_scales, column, INT8, is_lifted, floor, out, vectors);
        }
    }
}

static void activate_strips(int function, int quick, float *out, size_t width, const ct_tile *tile) {
    if (quick && function == CT_TANH) {
        function = QUICK_TANH;
    } else if (quick && function == CT_SIGMOID) {
        function = QUICK_SIGMOID;
    }
    strip_operand values = {.at = out, .stride = CT_TILE};
    WITH_VECTORS_OF(tile, map_strips, function, values, values, out, width);
}

static void strip_dense(const ct_op *op, const float *data, const ct_matrix *matrix, const ct_tile *tile) {
    (void)data;
    for (size_t row = 0; row < (size_t)op->rows; row++) {
        const float *in = strip_of_row(tile, op->a, row, op->stride);
        float *out = strip_of_row(tile, op->out, row, (int32_t)matrix->width);
        WITH_VECTORS_OF(tile, multiply_strips, op, matrix, in, out, tile->quantized);
        if (op->function != CT_COPY && op->function != CT_RELU) {
            activate_strips(op->function, matrix->groups != 0, out, (size_t)op->width, tile);
        }
    }
}
