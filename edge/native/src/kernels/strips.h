/* The operations of the phase for each step, on strips (program.h). A lane is a row, so no lane is spent on padding
 * and no sum crosses lanes. Each operation gives the very bits that it gives on frames.
 *
 * `vectors` is a constant: the vectors of each strip that are worked on. Lanes past the tile's rows hold leftovers,
 * which never reach another lane. */

enum {
    STRIP_VECTORS = CT_TILE / LANES
};

/* Calls an INLINE function with the vectors that the tile needs, as its last argument. */
#define WITH_VECTORS_OF(tile, function, ...)      \
    do {                                          \
        if ((tile)->cells <= LANES) {             \
            function(__VA_ARGS__, 1);             \
        } else {                                  \
            function(__VA_ARGS__, STRIP_VECTORS); \
        }                                         \
    } while (0)

INLINE float *strip_at(const ct_tile *tile, size_t offset) {
    return tile->strips + offset * CT_TILE;
}

/* The first strip of one of an operand's rows. */
INLINE float *strip_of_row(const ct_tile *tile, int32_t offset, size_t row, int32_t stride) {
    return strip_at(tile, (size_t)offset + row * (size_t)stride);
}

/* ---- Element by element ---- */

typedef struct {
    const float *at;
    size_t stride; /* from one value's strip to the next's: 0 where one strip stands for all */
} strip_operand;

INLINE void map_strips(int function, strip_operand left, strip_operand right, float *out, size_t width, int vectors) {
    for (const float *end = out + width * CT_TILE; out < end; out += CT_TILE) {
        UNROLL
        for (int v = 0; v < vectors; v++) {
            store(out + v * LANES, apply(function, load(left.at + v * LANES), load(right.at + v * LANES)));
        }
        left.at += left.stride;
        right.at += right.stride;
    }
}

/* Chooses the copy of map_strips that is made for the function. The rarer functions share one. */
INLINE void map_strips_by(int function, strip_operand left, strip_operand right, float *out, size_t width,
                          int vectors) {
#define CASE(name)                                          \
    case name:                                              \
        map_strips(name, left, right, out, width, vectors); \
        break
    switch (function) {
        CASE(CT_RELU);
        CASE(CT_TANH);
        CASE(CT_ABS);
        CASE(CT_EXP);
        CASE(CT_ADD);
        CASE(CT_SUB);
        CASE(CT_MUL);
        CASE(CT_DIV);
        CASE(CT_MIN);
        CASE(CT_MAX);
    default:
        map_strips(function, left, right, out, width, vectors);
    }
#undef CASE
}

/* An operand of a map, from its value `index` on. A constant is first spread over the strip `spread`. */
INLINE strip_operand strip_operand_at(size_t index, int is_constant, int is_scalar, const float *data,
                                      const ct_tile *tile, float *spread) {
    if (!is_constant) {
        return (strip_operand){.at = strip_at(tile, index), .stride = is_scalar ? 0 : CT_TILE};
    }
    UNROLL
    for (int v = 0; v < STRIP_VECTORS; v++) {
        store(spread + v * LANES, splat(data[index]));
    }
    return (strip_operand){.at = spread, .stride = 0};
}

/* Maps `count` values of a row, from `column` on. */
INLINE void map_part(const ct_op *op, const float *data, const ct_tile *tile, size_t row, size_t column, size_t count) {
    _Alignas(CT_CACHE_LINE) float left_constant[CT_TILE];
    _Alignas(CT_CACHE_LINE) float right_constant[CT_TILE];
    int left_is_scalar = op->flags & CT_A_SCALAR;
    int right_is_scalar = op->flags & CT_B_SCALAR;
    size_t left_index = (size_t)op->a + row * (size_t)op->map_a_stride + (left_is_scalar ? 0 : column);
    size_t right_index = (size_t)op->b + row * (size_t)op->map_b_stride + (right_is_scalar ? 0 : column);
    strip_operand left =
        strip_operand_at(left_index, op->flags & CT_A_CONSTANT, left_is_scalar, data, tile, left_constant);
    strip_operand right =
        strip_operand_at(right_index, op->flags & CT_B_CONSTANT, right_is_scalar, data, tile, right_constant);
    float *out = strip_of_row(tile, op->out, row, op->width) + column * CT_TILE;
    WITH_VECTORS_OF(tile, map_strips_by, op->function, left, right, out, count);
}

INLINE int has_row_of_constants(const ct_op *op) {
    return (op->flags & (CT_A_CONSTANT | CT_A_SCALAR)) == CT_A_CONSTANT ||
           (op->flags & (CT_B_CONSTANT | CT_B_SCALAR)) == CT_B_CONSTANT;
}

/* Constants that differ along a row are taken one at a time. */
static __attribute__((noinline)) void map_in_parts(const ct_op *op, const float *data, const ct_tile *tile) {
    size_t width = (size_t)op->width;
    size_t part_width = has_row_of_constants(op) ? 1 : width;
    for (size_t row = 0; row < (size_t)op->rows; row++) {
        for (size_t column = 0; column < width; column += part_width) {
            map_part(op, data, tile, row, column, part_width);
        }
    }
}

/* Most maps have one short row, and the loops about it would cost more than its arithmetic. */
static void strip_map(const ct_op *op, const float *data, const ct_matrix *matrix, const ct_tile *tile) {
    (void)matrix;
    if (op->rows == 1 && !has_row_of_constants(op)) {
        map_part(op, data, tile, 0, 0, (size_t)op->width);
    } else {
        map_in_parts(op, data, tile);
    }
}

/* ---- Copies ---- */

INLINE void copy_strips(float *to, const float *from, size_t count, int vectors) {
    strip_operand source = {.at = from, .stride = CT_TILE};
    map_strips(CT_COPY, source, source, to, count, vectors);
}

INLINE void gather_strips(const ct_op *op, const ct_run *runs, const ct_tile *tile, int vectors) {
    float *out = strip_at(tile, (size_t)op->out);
    for (int32_t i = 0; i < op->run_count; i++) {
        size_t length = (size_t)runs[i].length;
        copy_strips(out, strip_at(tile, (size_t)runs[i].from), length, vectors);
        out += length * CT_TILE;
    }
}

static void strip_gather(const ct_op *op, const float *data, const ct_matrix *matrix, const ct_tile *tile) {
    (void)matrix;
    WITH_VECTORS_OF(tile, gather_strips, op, (const ct_run *)(data + op->data), tile);
}

INLINE void spread_over_strips(float *out, const float *values, size_t count, int vectors) {
    for (size_t i = 0; i < count; i++) {
        floats value = splat(values[i]);
        UNROLL
        for (int v = 0; v < vectors; v++) {
            store(out + i * CT_TILE + v * LANES, value);
        }
    }
}

/* Puts each value into its strip, from `row` to the end of that row's vector. */
INLINE void spread_from_row(float *out, const float *values, size_t count, size_t row) {
    ints earlier_rows = first_lanes(row % LANES);
    float *vector = out + (row - row % LANES);
    for (size_t i = 0; i < count; i++) {
        store(vector, choose(earlier_rows, load(vector), splat(values[i])));
        vector += CT_TILE;
    }
}

/* The first cell's values fill the strips. A cell's rows follow one another, and each later cell overwrites its own. */
static void strip_recall(const ct_op *op, const float *data, const ct_matrix *matrix, const ct_tile *tile) {
    (void)matrix;
    size_t width = (size_t)op->width;
    operand source = recalled(op, data, tile);
    float *out = strip_at(tile, (size_t)op->out);
    WITH_VECTORS_OF(tile, spread_over_strips, out, source.at + tile->cell[0] * source.stride, width);
    if (tile->cell[tile->cells - 1] == tile->cell[0]) {
        return;
    }
    for (size_t row = 1; row < tile->cells; row++) {
        size_t cell = tile->cell[row];
        size_t held_cell = row % LANES ? tile->cell[row - 1] : tile->cell[0]; /* whose values the row has so far */
        if (cell != held_cell) {
            spread_from_row(out, source.at + cell * source.stride, width, row);
        }
    }
}

/* ---- Along rows ---- */

/* Takes the vector at `at` into a result: the largest (CT_MAX), the sum (CT_ADD), or the sum of products with the
 * vectors of `other` (CT_MUL). */
INLINE floats fold_in(int function, floats result, const float *in, const float *other, size_t at) {
    if (function == CT_MUL) {
        return madd(load(in + at), load(other + at), result);
    }
    return apply(function, result, load(in + at));
}

/* Folds the vector at `lane` of `depth` strips. It keeps a part for each lane of a frame's vector, and joins the
 * parts as `sum_lanes` does, so that it rounds as the kernel for frames does. */
INLINE floats fold_vector(int function, const float *in, const float *other, size_t depth, size_t lane) {
    floats parts[LANES];
    UNROLL
    for (int i = 0; i < LANES; i++) {
        parts[i] = splat(function == CT_MAX ? -INFINITY : 0);
    }
    for (size_t first = 0; first < depth; first += LANES) {
        UNROLL
        for (size_t i = 0; i < LANES; i++) {
            if (first + i < depth) {
                parts[i] = fold_in(function, parts[i], in, other, (first + i) * CT_TILE + lane);
            }
        }
    }
    UNROLL
    for (int level = 1; level <= __builtin_ctz(LANES); level++) {
        int half = LANES >> level;
        UNROLL
        for (int i = 0; i < half; i++) {
            parts[i] = apply(function == CT_MAX ? CT_MAX : CT_ADD, parts[i], parts[i + half]);
        }
    }
    return parts[0];
}

/* Writes the strip `out`: the fold of `depth` strips, times `factor`. */
INLINE void fold_strips(int function, const float *in, const float *other, size_t depth, float factor, float *out,
                        int vectors) {
    for (size_t lane = 0; lane < (size_t)vectors * LANES; lane += LANES) {
        store(out + lane, fold_vector(function, in, other, depth, lane) * factor);
    }
}

INLINE void reduce_strips(const ct_op *op, float factor, const ct_tile *tile, int vectors) {
    size_t depth = (size_t)op->depth;
    for (size_t row = 0; row < (size_t)op->rows; row++) {
        const float *in = strip_of_row(tile, op->a, row, op->stride);
        float *out = strip_of_row(tile, op->out, row, 1);
        if (op->function == CT_MAX) {
            fold_strips(CT_MAX, in, NULL, depth, 1, out, vectors);
        } else if (op->function == CT_ADD) {
            fold_strips(CT_ADD, in, NULL, depth, factor, out, vectors);
        } else {
            fold_strips(CT_MUL, in, strip_of_row(tile, op->b, row, op->reduce_b_stride), depth, factor, out, vectors);
        }
    }
}

static void strip_reduce(const ct_op *op, const float *data, const ct_matrix *matrix, const ct_tile *tile) {
    (void)matrix;
    WITH_VECTORS_OF(tile, reduce_strips, op, data[op->data], tile);
}

INLINE void softmax_strips(const float *in, float *out, size_t depth, int vectors) {
    for (size_t lane = 0; lane < (size_t)vectors * LANES; lane += LANES) {
        size_t end = depth * CT_TILE;
        floats largest = fold_vector(CT_MAX, in, NULL, depth, lane);
        for (size_t at = lane; at < end; at += CT_TILE) {
            store(out + at, vexp(load(in + at) - largest));
        }
        floats inverse_sum = 1 / fold_vector(CT_ADD, out, NULL, depth, lane);
        for (size_t at = lane; at < end; at += CT_TILE) {
            store(out + at, load(out + at) * inverse_sum);
        }
    }
}

static void strip_softmax(const ct_op *op, const float *data, const ct_matrix *matrix, const ct_tile *tile) {
    (void)data;
    (void)matrix;
    for (size_t row = 0; row < (size_t)op->rows; row++) {
        const float *in = strip_of_row(tile, op->a, row, op->stride);
        WITH_VECTORS_OF(tile, softmax_strips, in, strip_of_row(tile, op->out, row, op->depth), (size_t)op->depth);
    }
}

INLINE void sort_strips(const float *in, float *out, size_t depth, int vectors) {
    copy_strips(out, in, depth, vectors);
    sort_columns((float (*)[CT_TILE])out, depth, (size_t)vectors);
}

static void strip_sort(const ct_op *op, const float *data, const ct_matrix *matrix, const ct_tile *tile) {
    (void)data;
    (void)matrix;
    for (size_t row = 0; row < (size_t)op->rows; row++) {
        const float *in = strip_of_row(tile, op->a, row, op->stride);
        WITH_VECTORS_OF(tile, sort_strips, in, strip_of_row(tile, op->out, row, op->depth), (size_t)op->depth);
    }
}
