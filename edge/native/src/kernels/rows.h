/* Operations along each of `rows` rows, which have `depth` values and lie `stride` apart. */

/* The vector of a row that begins at `at`, with `padding` in the lanes past the row's end. */
INLINE floats row_part(const float *row, size_t at, size_t depth, float padding) {
    if (at + LANES <= depth) {
        return load(row + at);
    }
    return choose(first_lanes(depth - at), load(row + at), splat(padding));
}

INLINE float row_max(const float *row, size_t depth) {
    floats largest = row_part(row, 0, depth, -INFINITY);
    for (size_t i = LANES; i < depth; i += LANES) {
        largest = vmax(largest, row_part(row, i, depth, -INFINITY));
    }
    return max_lanes(largest);
}

INLINE float row_sum(const float *row, size_t depth) {
    floats sum = row_part(row, 0, depth, 0);
    for (size_t i = LANES; i < depth; i += LANES) {
        sum += row_part(row, i, depth, 0);
    }
    return sum_lanes(sum);
}

INLINE float row_dot(const float *left, const float *right, size_t depth) {
    floats sum = {0};
    for (size_t i = 0; i < depth; i += LANES) {
        sum = madd(row_part(left, i, depth, 0), row_part(right, i, depth, 0), sum);
    }
    return sum_lanes(sum);
}

/* One value for each row: its largest (CT_MAX), its sum (CT_ADD), or its dot product with the same row of `b`
 * (CT_MUL). The last two are multiplied by the operation's one constant. */
static void run_reduce(const ct_op *op, const float *data, const ct_matrix *matrix, const ct_tile *tile) {
    (void)matrix;
    size_t depth = (size_t)op->depth;
    size_t stride = tile->stride;
    size_t cells = tile->cells;
    float factor = data[op->data];
    for (size_t row = 0; row < (size_t)op->rows; row++) {
        const float *in = tile->frames + op->a + row * (size_t)op->stride;
        float *out = tile->frames + op->out + row;
        if (op->function == CT_MAX) {
            for (size_t cell = 0; cell < cells; cell++) {
                out[cell * stride] = row_max(in + cell * stride, depth);
            }
        } else if (op->function == CT_ADD) {
            for (size_t cell = 0; cell < cells; cell++) {
                out[cell * stride] = factor * row_sum(in + cell * stride, depth);
            }
        } else {
            const float *other = tile->frames + op->b + row * (size_t)op->reduce_b_stride;
            for (size_t cell = 0; cell < cells; cell++) {
                out[cell * stride] = factor * row_dot(in + cell * stride, other + cell * stride, depth);
            }
        }
    }
}

/* Each stage goes through all the cells, so that their long chains of arithmetic overlap. */
static void run_softmax(const ct_op *op, const float *data, const ct_matrix *matrix, const ct_tile *tile) {
    (void)data;
    (void)matrix;
    size_t depth = (size_t)op->depth;
    size_t stride = tile->stride;
    size_t cells = tile->cells;
    float largest[CT_TILE];
    float inverse_sum[CT_TILE];
    for (size_t row = 0; row < (size_t)op->rows; row++) {
        const float *in = tile->frames + op->a + row * (size_t)op->stride;
        float *out = tile->frames + op->out + row * depth;
        for (size_t cell = 0; cell < cells; cell++) {
            largest[cell] = row_max(in + cell * stride, depth);
        }
        for (size_t cell = 0; cell < cells; cell++) {
            for (size_t i = 0; i < depth; i += LANES) {
                store(out + cell * stride + i, vexp(load(in + cell * stride + i) - largest[cell]));
            }
        }
        for (size_t cell = 0; cell < cells; cell++) {
            inverse_sum[cell] = 1 / row_sum(out + cell * stride, depth);
        }
        for (size_t cell = 0; cell < cells; cell++) {
            for (size_t i = 0; i < depth; i += LANES) {
                store(out + cell * stride + i, load(out + cell * stride + i) * inverse_sum[cell]);
            }
        }
    }
}

/* One pass of a sorting network. It orders the pairs (i, i + distance) for each i where (i & bit) == start. */
INLINE void exchange_pairs(float (*columns)[CT_TILE], size_t depth, size_t vectors, size_t bit, size_t start,
                           size_t distance) {
    size_t i = start;
    while (i + distance < depth) {
        UNROLL
        for (size_t lane = 0; lane < vectors * LANES; lane += LANES) {
            floats earlier = load(columns[i] + lane);
            floats later = load(columns[i + distance] + lane);
            store(columns[i] + lane, vmax(earlier, later));
            store(columns[i + distance] + lane, vmin(earlier, later));
        }
        i++;
        i += (i - start) & bit; /* past the stretch in which the bit is the other way */
    }
}

/* Batcher's merge exchange. Each column holds one cell's row, so one vector sorts a row in each lane. */
INLINE void sort_columns(float (*columns)[CT_TILE], size_t depth, size_t vectors) {
    size_t top_bit = 1;
    while (2 * top_bit < depth) {
        top_bit *= 2;
    }
    for (size_t bit = top_bit; bit > 0; bit /= 2) {
        exchange_pairs(columns, depth, vectors, bit, 0, bit);
        for (size_t higher_bit = top_bit; higher_bit > bit; higher_bit /= 2) {
            exchange_pairs(columns, depth, vectors, bit, bit, higher_bit - bit);
        }
    }
}

/* Sorts each row from the largest down. */
static void run_sort(const ct_op *op, const float *data, const ct_matrix *matrix, const ct_tile *tile) {
    (void)data;
    (void)matrix;
    size_t depth = (size_t)op->depth;
    size_t cells = tile->cells;
    size_t stride = tile->stride;
    float (*columns)[CT_TILE] = (float (*)[CT_TILE])tile->gates;
    for (size_t row = 0; row < (size_t)op->rows; row++) {
        const float *in = tile->frames + op->a + row * (size_t)op->stride;
        float *out = tile->frames + op->out + row * depth;
        if (cells < CT_TILE) {
            __builtin_memset(columns, 0, depth * sizeof *columns);
        }
        for (size_t cell = 0; cell < cells; cell++) {
            UNROLL_BY_4
            for (size_t i = 0; i < depth; i++) {
                columns[i][cell] = in[cell * stride + i];
            }
        }
        if (cells <= LANES) {
            sort_columns(columns, depth, 1);
        } else {
            sort_columns(columns, depth, CT_TILE / LANES);
        }
        for (size_t cell = 0; cell < cells; cell++) {
            UNROLL_BY_4
            for (size_t i = 0; i < depth; i++) {
                out[cell * stride + i] = columns[i][cell];
            }
        }
    }
}
