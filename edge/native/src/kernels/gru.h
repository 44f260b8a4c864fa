/* A GRU from a zero state: `steps` steps of `depth` inputs that lie `stride` apart, and a state of `width` values.
 * The product of the state with the matrix is int8 or fp32. A state lies within ±1, so it is quantized at a fixed
 * scale. The inputs' part is always fp32: the operation's constants are its biases, then its weights. */

enum {
    UPDATE_GATE,
    RESET_GATE,
    CANDIDATE_GATE
};

typedef struct {
    size_t hidden;     /* values in a state */
    size_t gate_count; /* CT_GRU_GATES * hidden */
    size_t input_count;
    size_t cells;
    size_t frame_stride;
    const float *biases;  /* [gate_count] */
    const float *weights; /* [input_count][gate_count] */
    float *gates;         /* [cells][gate_count]: at first, the state's part of each */
    int32_t *quantized;   /* [cells][hidden / GROUP]: the states */
} gru_layer;

/* Adds the inputs' part of one vector of gates, which begins at `gate`, to `sum`. */
INLINE floats add_inputs(const gru_layer *layer, const float *inputs, size_t gate, floats sum) {
    for (size_t k = 0; k < layer->input_count; k++) {
        sum = madd(splat(inputs[k]), load(layer->weights + k * layer->gate_count + gate), sum);
    }
    return sum;
}

/* Writes the state's part of the gates. */
INLINE void multiply_state(const gru_layer *layer, const ct_matrix *matrix, const float *state, int int8) {
    product_rows rows = {
        .out = layer->gates, .out_stride = layer->gate_count, .count = layer->cells, .floor = -INFINITY};
    if (int8) {
        rows.in = layer->quantized;
        rows.in_stride = layer->hidden / GROUP;
        multiply_states(matrix, &rows);
    } else {
        rows.in = state;
        rows.in_stride = layer->frame_stride;
        multiply_fp32(matrix, &rows);
    }
}

/* Finishes the update gates and the reset gates, in place. */
INLINE void open_gates(const gru_layer *layer, const float *inputs, int int8) {
    for (size_t i = 0; i < CANDIDATE_GATE * layer->hidden; i += LANES) {
        for (size_t cell = 0; cell < layer->cells; cell++) {
            float *gate = layer->gates + cell * layer->gate_count + i;
            floats sum =
                add_inputs(layer, inputs + cell * layer->frame_stride, i, load(gate) + load(layer->biases + i));
            store(gate, vsigmoid(sum, int8));
        }
    }
}

INLINE void update_state(const gru_layer *layer, const float *inputs, const float *state, float *next_state, int int8) {
    size_t hidden = layer->hidden;
    for (size_t i = 0; i < hidden; i += LANES) {
        size_t candidate_at = CANDIDATE_GATE * hidden + i;
        for (size_t cell = 0; cell < layer->cells; cell++) {
            const float *gates = layer->gates + cell * layer->gate_count + i;
            size_t frame = cell * layer->frame_stride;
            floats from_inputs = add_inputs(layer, inputs + frame, candidate_at, load(layer->biases + candidate_at));
            floats from_state = load(gates + CANDIDATE_GATE * hidden);
            floats candidate = vtanh(madd(load(gates + RESET_GATE * hidden), from_state, from_inputs), int8);
            floats updated = madd(load(gates + UPDATE_GATE * hidden), load(state + frame + i) - candidate, candidate);
            store(next_state + frame + i, updated);
            if (int8) {
                store_quantized(layer->quantized + (cell * hidden + i) / GROUP, updated, splat(QUANTIZED_MAX));
            }
        }
    }
}

INLINE void gru_steps(const ct_op *op, const float *data, const ct_matrix *matrix, const ct_tile *tile,
                      size_t input_count, int int8) {
    size_t hidden = (size_t)op->width;
    size_t gate_count = CT_GRU_GATES * hidden;
    const gru_layer layer = {
        .hidden = hidden,
        .gate_count = gate_count,
        .input_count = input_count,
        .cells = tile->cells,
        .frame_stride = tile->stride,
        .biases = data + op->data,
        .weights = data + op->data + gate_count,
        .gates = tile->gates,
        .quantized = tile->quantized,
    };
    size_t state_stride = op->flags & CT_ALL_STATES ? hidden : 0;
    float *state = tile->frames + op->out;
    for (size_t cell = 0; cell < layer.cells; cell++) { /* the product of a zero state is the matrix's bias */
        __builtin_memset(state + cell * layer.frame_stride, 0, hidden * sizeof(float));
        __builtin_memcpy(layer.gates + cell * gate_count, matrix->bias, gate_count * sizeof(float));
    }
    for (size_t step = 0; step < (size_t)op->steps; step++) {
        const float *inputs = tile->frames + op->a + step * (size_t)op->stride;
        float *next_state = state;
        if (step > 0) {
            multiply_state(&layer, matrix, state, int8);
            next_state += state_stride;
        }
        /* Two passes keep each chain of dependent instructions short enough to overlap with the next. */
        open_gates(&layer, inputs, int8);
        update_state(&layer, inputs, state, next_state, int8);
        state = next_state;
    }
}

static void run_gru(const ct_op *op, const float *data, const ct_matrix *matrix, const ct_tile *tile) {
    if (!matrix->groups) {
        gru_steps(op, data, matrix, tile, (size_t)op->depth, 0);
    } else if (op->depth == 1) { /* a copy with no loop over the inputs */
        gru_steps(op, data, matrix, tile, 1, 1);
    } else {
        gru_steps(op, data, matrix, tile, (size_t)op->depth, 1);
    }
}
