/* The recurrence of an LSTM, over `steps` steps with a state of `width` values.
 *
 * A dense layer has already applied the input weights to all steps at once: `a` holds that part of the gates for each
 * step, in rows that lie `stride` apart. `b` holds the first state and then the first memory. The output is every
 * step's state and then the last memory, so that its end can be the `b` of an operation that goes on from it. */

enum {
    INPUT_GATE, /* in ONNX's order */
    OUTPUT_GATE,
    FORGET_GATE,
    MEMORY_GATE
};

/* One step of one cell. `gates` holds the state's part of each gate, and is overwritten. */
INLINE void lstm_step(float *gates, const float *from_inputs, float *memory, float *state, size_t hidden, int quick) {
    /* Separate passes keep each chain of dependent instructions short enough to overlap with the next. */
    for (size_t i = 0; i < MEMORY_GATE * hidden; i += LANES) {
        store(gates + i, vsigmoid(load(gates + i) + load(from_inputs + i), quick));
    }
    for (size_t i = 0; i < hidden; i += LANES) {
        size_t candidate_at = MEMORY_GATE * hidden + i;
        floats candidate = vtanh(load(gates + candidate_at) + load(from_inputs + candidate_at), quick);
        floats remembered = load(gates + FORGET_GATE * hidden + i) * load(memory + i);
        store(memory + i, madd(load(gates + INPUT_GATE * hidden + i), candidate, remembered));
    }
    for (size_t i = 0; i < hidden; i += LANES) {
        store(state + i, load(gates + OUTPUT_GATE * hidden + i) * vtanh(load(memory + i), quick));
    }
}

INLINE void lstm_steps(const ct_op *op, const ct_matrix *matrix, const ct_tile *tile, int int8) {
    size_t hidden = (size_t)op->width;
    size_t gate_count = CT_LSTM_GATES * hidden;
    size_t steps = (size_t)op->steps;
    const float *state = tile->frames + op->b;
    float *memory = tile->frames + op->out + steps * hidden;
    for (size_t cell = 0; cell < tile->cells; cell++) {
        copy_values(memory + cell * tile->stride, state + hidden + cell * tile->stride, hidden);
    }
    for (size_t step = 0; step < steps; step++) {
        product_rows rows = {
            .in = state,
            .in_stride = tile->stride,
            .out = tile->gates,
            .out_stride = gate_count,
            .count = tile->cells,
            .floor = -INFINITY,
        };
        dense_rows(matrix, rows, tile->quantized);
        const float *from_inputs = tile->frames + op->a + step * (size_t)op->stride;
        float *next_state = tile->frames + op->out + step * hidden;
        for (size_t cell = 0; cell < tile->cells; cell++) {
            size_t frame = cell * tile->stride;
            lstm_step(tile->gates + cell * gate_count, from_inputs + frame, memory + frame, next_state + frame, hidden,
                      int8);
        }
        state = next_state;
    }
}

static void run_lstm(const ct_op *op, const float *data, const ct_matrix *matrix, const ct_tile *tile) {
    (void)data;
    if (matrix->groups) {
        lstm_steps(op, matrix, tile, 1);
    } else {
        lstm_steps(op, matrix, tile, 0);
    }
}
