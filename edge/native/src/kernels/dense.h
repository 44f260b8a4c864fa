/* A dense layer. In int8, each input row is first scaled by its own largest magnitude, so that no burst is clipped. */

enum {
    MAX_QUANTIZED_ROWS = 8
}; /* that are quantized together */
static const float MIN_MAGNITUDE = 1e-20f; /* so that a row of zeros has a scale */

INLINE size_t quantized_stride(size_t depth) {
    return CT_PADDED(depth) / GROUP;
}

/* Lane i of the result is the largest lane of vectors[i]. The vectors share one tree of comparisons, which
 * overwrites them. */
INLINE floats max_of_each(floats *vectors, int count) {
    if (count == 1) {
        return splat(max_lanes(vectors[0]));
    }
    UNROLL
    for (int level = 0; level < __builtin_ctz(LANES); level++) {
        int remaining = count >> level;
        if (remaining < 2) {
            vectors[0] = max_pairs(vectors[0], vectors[0]);
        }
        UNROLL
        for (int i = 0; i < remaining / 2; i++) {
            vectors[i] = max_pairs(vectors[2 * i], vectors[2 * i + 1]);
        }
    }
    return vectors[0];
}

/* Lane i of the result is the largest magnitude in row i. */
INLINE floats row_magnitudes(const float *in, size_t stride, size_t depth, int height) {
    size_t whole = depth - depth % LANES;
    ints tail_magnitude = first_lanes(depth - whole) & ALL_BUT_SIGN;
    floats largest[MAX_QUANTIZED_ROWS];
    UNROLL
    for (int i = 0; i < height; i++) {
        largest[i] = splat(MIN_MAGNITUDE);
    }
    for (size_t k = 0; k < whole; k += LANES) {
        UNROLL
        for (int i = 0; i < height; i++) {
            largest[i] = max_magnitude(largest[i], load(in + i * stride + k));
        }
    }
    if (whole < depth) {
        UNROLL
        for (int i = 0; i < height; i++) {
            largest[i] = vmax(keep(tail_magnitude, load(in + i * stride + whole)), largest[i]);
        }
    }
    return max_of_each(largest, height);
}

/* Quantizes `height` rows with one division, and writes a whole vector of scales. */
INLINE void quantize_block(const float *in, size_t stride, size_t depth, int32_t *out, float *scales, int height) {
    size_t out_stride = quantized_stride(depth);
    floats magnitudes = row_magnitudes(in, stride, depth, height);
    float gains[CT_PAD];
    store(gains, (float)QUANTIZED_MAX / magnitudes);
    store(scales, magnitudes * (1.0f / QUANTIZED_MAX));
    floats row_gains[MAX_QUANTIZED_ROWS];
    UNROLL
    for (int i = 0; i < height; i++) {
        row_gains[i] = splat(gains[i]);
    }
    /* Lanes past the depth meet weights of zero, so whatever they hold is harmless. */
    for (size_t k = 0; k < depth; k += LANES) {
        UNROLL
        for (int i = 0; i < height; i++) {
            store_quantized(out + i * out_stride + k / GROUP, load(in + i * stride + k), row_gains[i]);
        }
    }
}

/* Quantizes blocks of one height from `row` on, for as long as they fit. Returns the first row that is left. */
INLINE size_t quantize_blocks(const float *in, size_t stride, size_t count, size_t depth, int32_t *out, float *scales,
                              size_t row, int height) {
    for (; row + (size_t)height <= count; row += (size_t)height) {
        quantize_block(in + row * stride, stride, depth, out + row * quantized_stride(depth), scales + row, height);
    }
    return row;
}

static void quantize(const float *in, size_t stride, size_t count, size_t depth, int32_t *out, float *scales) {
    size_t row = 0;
    if (LANES >= MAX_QUANTIZED_ROWS) { /* each row of a block needs a lane */
        row = quantize_blocks(in, stride, count, depth, out, scales, row, MAX_QUANTIZED_ROWS);
    }
    row = quantize_blocks(in, stride, count, depth, out, scales, row, 4);
    quantize_blocks(in, stride, count, depth, out, scales, row, 1);
}

/* Multiplies rows of floats. `quantized` is scratch memory. */
static void dense_rows(const ct_matrix *matrix, product_rows rows, int32_t *quantized) {
    if (!matrix->groups) {
        multiply_fp32(matrix, &rows);
        return;
    }
    float scales[CT_TILE + CT_PAD];
    quantize(rows.in, rows.in_stride, rows.count, matrix->depth, quantized, scales);
    rows.in = quantized;
    rows.in_stride = quantized_stride(matrix->depth);
    rows.scale = scales;
    rows.lifted = !rows.non_negative && lift_for(matrix, quantized, rows.count * rows.in_stride);
    multiply_int8(matrix, &rows);
}

/* Each product takes the same row of every cell. */
INLINE void dense_across_cells(const ct_op *op, const ct_matrix *matrix, const ct_tile *tile, float floor) {
    for (size_t row = 0; row < (size_t)op->rows; row++) {
        product_rows rows = {
            .in = tile->frames + op->a + row * (size_t)op->stride,
            .in_stride = tile->stride,
            .out = tile->frames + op->out + row * matrix->width,
            .out_stride = tile->stride,
            .count = tile->cells,
            .floor = floor,
            .non_negative = op->flags & CT_A_NON_NEGATIVE,
        };
        dense_rows(matrix, rows, tile->quantized);
    }
}

/* Each product takes up to CT_TILE rows of one cell. */
INLINE void dense_within_cells(const ct_op *op, const ct_matrix *matrix, const ct_tile *tile, float floor) {
    for (size_t cell = 0; cell < tile->cells; cell++) {
        float *frame = tile->frames + cell * tile->stride;
        for (size_t row = 0; row < (size_t)op->rows; row += CT_TILE) {
            size_t remaining = (size_t)op->rows - row;
            product_rows rows = {
                .in = frame + op->a + row * (size_t)op->stride,
                .in_stride = (size_t)op->stride,
                .out = frame + op->out + row * matrix->width,
                .out_stride = matrix->width,
                .count = remaining < CT_TILE ? remaining : CT_TILE,
                .floor = floor,
                .non_negative = op->flags & CT_A_NON_NEGATIVE,
            };
            dense_rows(matrix, rows, tile->quantized);
        }
    }
}

/* Maps each of `rows` rows from `depth` values to `width`, which are padded. The product itself applies a ReLU. */
static void run_dense(const ct_op *op, const float *data, const ct_matrix *matrix, const ct_tile *tile) {
    (void)data;
    float floor = op->function == CT_RELU ? 0 : -INFINITY;
    if ((size_t)op->rows <= tile->cells) {
        dense_across_cells(op, matrix, tile, floor);
    } else {
        dense_within_cells(op, matrix, tile, floor);
    }
    if (op->function != CT_COPY && op->function != CT_RELU) {
        activate(op, tile, matrix->groups != 0);
    }
}
