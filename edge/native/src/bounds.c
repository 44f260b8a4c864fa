/* Checks that an untrusted program stays within its frame, its store and its data. The kernels check nothing.
 * Sums of sizes are taken in 64 bits, where they cannot overflow. */
#include "inputs.h"
#include "program.h"

static const int64_t MAX_WORK = (int64_t)1 << 30; /* multiply-adds for one row */

static int between(int64_t value, int64_t low, int64_t high) {
    return value >= low && value <= high;
}

/* Whether `length` words from `at` on lie within `size` words. */
static int within(int64_t at, int64_t length, int64_t size) {
    return at >= 0 && length >= 0 && at + length <= size;
}

/* A kernel may touch a vector past its operand. */
static int in_frame(const ct_layout *layout, int64_t at, int64_t length) {
    return within(at, length + CT_PAD, layout->frame_size);
}

static int in_store(const ct_layout *layout, int64_t at, int64_t length) {
    return within(at, (int64_t)CT_PADDED(length), layout->store_size);
}

static int in_data(const ct_layout *layout, int64_t at, int64_t length) {
    return within(at, length, layout->data_size);
}

/* The words that a table of runs in the data copies, or -1 if one of them leaves a source of `source_size` words. */
static int64_t runs_length(const ct_program *program, int32_t at, int32_t count, int64_t source_size) {
    if (!in_data(&program->layout, at, count * (int64_t)(sizeof(ct_run) / sizeof(float)))) {
        return -1;
    }
    const ct_run *runs = (const ct_run *)(program->data + at);
    int64_t total = 0;
    for (int32_t i = 0; i < count; i++) {
        if (runs[i].length < 1 || !within(runs[i].from, runs[i].length, source_size)) {
            return -1;
        }
        total += runs[i].length;
    }
    return total;
}

/* ---- Operations within a frame ---- */

/* From the start of an operand's first row to the end of its last. */
static int64_t extent_of_rows(const ct_op *op, int64_t stride, int64_t row_length) {
    return (op->rows - 1) * stride + row_length;
}

static int input_rows_fit(const ct_layout *layout, const ct_op *op) {
    return in_frame(layout, op->a, extent_of_rows(op, op->stride, op->depth));
}

static int padded_output_fits(const ct_layout *layout, const ct_op *op) {
    return in_frame(layout, op->out, op->rows * (int64_t)CT_PADDED(op->width));
}

static int sides_fit(const ct_op *op) {
    return between(op->depth, 1, CT_MAX_SIDE) && op->width <= CT_MAX_SIDE;
}

/* A layer has an output at least, and its function is an activation. */
static int is_valid_layer(const ct_op *op) {
    return sides_fit(op) && op->width >= 1 && op->function < CT_ADD;
}

static int gather_fits(const ct_program *program, const ct_op *op) {
    int64_t length = runs_length(program, op->data, op->run_count, program->layout.frame_size - CT_PAD);
    return length > 0 && in_frame(&program->layout, op->out, length);
}

/* Its data are the taps, a bias for each channel, and a weight for each channel and tap. */
static int conv_fits(const ct_program *program, const ct_op *op) {
    const ct_layout *layout = &program->layout;
    int64_t tap_count = op->depth;
    if (!in_data(layout, op->data, tap_count + op->channels + op->channels * tap_count)) {
        return 0;
    }
    const int32_t *taps = (const int32_t *)program->data + op->data;
    for (int64_t i = 0; i < tap_count; i++) {
        if (!in_frame(layout, taps[i], op->width)) {
            return 0;
        }
    }
    return padded_output_fits(layout, op);
}

/* Its data are a bias for each gate, and a weight for each input and gate. */
static int gru_fits(const ct_layout *layout, const ct_op *op) {
    int64_t hidden = op->width;
    int64_t gates = CT_GRU_GATES * hidden;
    int64_t states = op->flags & CT_ALL_STATES ? op->steps : 1;
    if (hidden % CT_PAD != 0 || gates > CT_MAX_SIDE) {
        return 0;
    }
    return input_rows_fit(layout, op) && in_data(layout, op->data, (op->depth + 1) * gates) &&
           in_frame(layout, op->out, states * hidden);
}

/* It reads a row of gates for each step, and a state with its memory. It leaves each step's state, and a memory. */
static int lstm_fits(const ct_layout *layout, const ct_op *op) {
    int64_t hidden = op->width;
    int64_t gates = CT_LSTM_GATES * hidden;
    if (hidden % CT_PAD != 0 || gates > CT_MAX_SIDE) {
        return 0;
    }
    return in_frame(layout, op->a, extent_of_rows(op, op->stride, gates)) && in_frame(layout, op->b, 2 * hidden) &&
           in_frame(layout, op->out, (op->steps + 1) * hidden);
}

/* Its data say where each pair of matrices lies. */
static int matmul_fits(const ct_program *program, const ct_op *op) {
    const ct_layout *layout = &program->layout;
    int64_t pair_count = op->pair_count;
    if (!between(pair_count, 1, CT_MAX_FRAME) || !between(op->right_stride, 0, CT_MAX_FRAME) ||
        !in_data(layout, op->data, pair_count * (int64_t)(sizeof(ct_pair) / sizeof(float)))) {
        return 0;
    }
    const ct_pair *pairs = (const ct_pair *)(program->data + op->data);
    int64_t left_extent = extent_of_rows(op, op->stride, op->depth);
    int64_t right_extent = (op->depth - 1) * (int64_t)op->right_stride + op->width;
    for (int64_t i = 0; i < pair_count; i++) {
        if (!in_frame(layout, pairs[i].left, left_extent) || !in_frame(layout, pairs[i].right, right_extent)) {
            return 0;
        }
    }
    return in_frame(layout, op->out, pair_count * op->rows * op->width);
}

static int map_operand_fits(const ct_layout *layout, const ct_op *op, int32_t at, int32_t stride, int constant_flag,
                            int scalar_flag) {
    int64_t length = extent_of_rows(op, stride, op->flags & scalar_flag ? 1 : op->width);
    return op->flags & constant_flag ? in_data(layout, at, length) : in_frame(layout, at, length);
}

static int map_fits(const ct_layout *layout, const ct_op *op) {
    return in_frame(layout, op->out, (int64_t)op->rows * op->width) &&
           map_operand_fits(layout, op, op->a, op->map_a_stride, CT_A_CONSTANT, CT_A_SCALAR) &&
           map_operand_fits(layout, op, op->b, op->map_b_stride, CT_B_CONSTANT, CT_B_SCALAR);
}

/* Its data is one factor. Only a sum of products has a second operand. */
static int reduce_fits(const ct_layout *layout, const ct_op *op) {
    if (!input_rows_fit(layout, op) || !in_frame(layout, op->out, op->rows) || !in_data(layout, op->data, 1)) {
        return 0;
    }
    if (op->function == CT_MUL) {
        return in_frame(layout, op->b, extent_of_rows(op, op->reduce_b_stride, op->depth));
    }
    return op->function == CT_ADD || op->function == CT_MAX;
}

/* For an operation that gives a value for each one that it reads. */
static int whole_rows_fit(const ct_layout *layout, const ct_op *op) {
    return input_rows_fit(layout, op) && in_frame(layout, op->out, (int64_t)op->rows * op->depth);
}

/* ---- Operations through the store ---- */

static int keep_fits(const ct_layout *layout, const ct_op *op, int scope) {
    int needed_scope = op->flags & CT_SHARED ? CT_ONCE : CT_EACH_CELL;
    return scope == needed_scope && in_frame(layout, op->a, op->width) && in_store(layout, op->out, op->width);
}

static int store_to_frame_fits(const ct_layout *layout, const ct_op *op) {
    return in_store(layout, op->a, op->width) && in_frame(layout, op->out, op->width);
}

/* A phase that runs once has no cell, so it can recall only the shared row. */
static int recall_fits(const ct_layout *layout, const ct_op *op, int scope, int64_t table_size) {
    if (op->flags & CT_A_CONSTANT) {
        int has_cell_constants = table_size && layout->constant_cells > 0;
        return scope != CT_ONCE && has_cell_constants && in_frame(layout, op->out, op->width) &&
               in_data(layout, op->a, (int64_t)layout->constant_cells * op->width);
    }
    return (scope != CT_ONCE || (op->flags & CT_SHARED)) && store_to_frame_fits(layout, op);
}

static int neighbours_fit(const ct_layout *layout, const ct_op *op, int64_t table_size) {
    int32_t count = op->neighbour_count;
    int are_in_table = count > 0 && within(op->first_neighbour, count, table_size);
    return are_in_table && in_frame(layout, op->b, count) && store_to_frame_fits(layout, op);
}

/* ---- The whole program ---- */

static int fields_are_in_range(const ct_op *op) {
    int64_t max_rows = op->kind == CT_GATHER ? CT_MAX_FRAME : CT_MAX_SIDE; /* a gather may copy value by value */
    return between(op->function, 0, CT_FUNCTIONS - 1) && between(op->rows, 1, max_rows) &&
           between(op->depth, 0, CT_MAX_FRAME) && between(op->width, 0, CT_MAX_FRAME) &&
           between(op->stride, 0, CT_MAX_FRAME);
}

static int op_fits(const ct_program *program, const ct_op *op, int scope, int64_t table_size) {
    const ct_layout *layout = &program->layout;
    switch (op->kind) {
    case CT_GATHER:
        return is_valid_layer(op) && gather_fits(program, op);
    case CT_DENSE:
        return is_valid_layer(op) && input_rows_fit(layout, op) && padded_output_fits(layout, op);
    case CT_CONV:
        return is_valid_layer(op) && conv_fits(program, op);
    case CT_GRU:
        return is_valid_layer(op) && gru_fits(layout, op);
    case CT_LSTM:
        return is_valid_layer(op) && lstm_fits(layout, op);
    case CT_MATMUL:
        return is_valid_layer(op) && matmul_fits(program, op);
    case CT_MAP:
        return map_fits(layout, op);
    case CT_REDUCE:
        return sides_fit(op) && reduce_fits(layout, op);
    case CT_SOFTMAX:
        return sides_fit(op) && whole_rows_fit(layout, op);
    case CT_SORT:
        return sides_fit(op) && whole_rows_fit(layout, op) && op->depth <= CT_MAX_SORTED;
    case CT_KEEP:
        return keep_fits(layout, op, scope);
    case CT_RECALL:
        return recall_fits(layout, op, scope, table_size);
    case CT_NEIGHBOURS:
        return scope == CT_EACH_CELL && neighbours_fit(layout, op, table_size);
    case CT_CELL_MEAN:
        return scope == CT_ONCE && store_to_frame_fits(layout, op);
    default:
        return 0;
    }
}

/* About how many multiply-adds an operation takes for one row. */
static int64_t work_of(const ct_program *program, const ct_op *op) {
    int64_t rows = op->rows;
    int64_t depth = op->depth;
    int64_t width = op->width;
    switch (op->kind) {
    case CT_GATHER:
        return runs_length(program, op->data, op->run_count, program->layout.frame_size);
    case CT_GRU:
        return rows * CT_GRU_GATES * (depth + width) * width;
    case CT_LSTM:
        return rows * CT_LSTM_GATES * width * width;
    case CT_MATMUL:
        return op->pair_count * rows * depth * width;
    case CT_MAP:
        return rows * (width + 1);
    case CT_REDUCE:
    case CT_SOFTMAX:
        return rows * depth;
    case CT_SORT:
        return rows * depth * depth;
    default:
        return rows * depth * width;
    }
}

static const char *check_ports(const ct_program *program, ct_ports ports) {
    const ct_layout *layout = &program->layout;
    int64_t series = ports.spans ? ports.spans : runs_length(program, layout->lags_at, layout->lag_runs, ports.window);
    if (series < 1) {
        return "its lags lie outside its window";
    }
    int cell_inputs_fit = in_frame(layout, layout->series_at, series) && in_frame(layout, layout->clock_at, CT_CLOCK) &&
                          in_frame(layout, layout->zero_at, 1) && in_frame(layout, layout->context_at, ports.context) &&
                          in_frame(layout, layout->weights_at, ports.weights);
    int step_inputs_fit = in_frame(layout, layout->slots_at, ports.slots);
    if (ports.slots && step_inputs_fit) {
        step_inputs_fit = in_frame(layout, layout->pace_at, CT_PACE) && in_frame(layout, layout->lead_at, CT_LEAD);
    }
    if (!cell_inputs_fit || !step_inputs_fit || !in_frame(layout, layout->result_at, ports.result)) {
        return "its inputs or outputs lie outside its frame";
    }
    return NULL;
}

/* The first phase is for each cell. The last is for each step in a stepwise model, and else for each cell. Between
 * them, only a graph model may have phases that run once. */
static int scope_fits(const ct_program *program, int32_t index, ct_ports ports) {
    int32_t scope = program->phases[index].scope;
    int is_first = index == 0;
    int is_last = index + 1 == program->layout.phase_count;
    if (is_last && ports.slots) {
        return scope == CT_EACH_STEP && !is_first;
    }
    if (scope == CT_ONCE) {
        return ports.weights && !is_first && !is_last;
    }
    return scope == CT_EACH_CELL;
}

static const char *check_phases(const ct_program *program, ct_ports ports) {
    int64_t first_op = 0;
    int64_t work = 0;
    for (int32_t i = 0; i < program->layout.phase_count; i++) {
        ct_phase phase = program->phases[i];
        if (!scope_fits(program, i, ports) || !within(first_op, phase.op_count, program->layout.op_count)) {
            return "its phases are out of order";
        }
        for (int32_t k = 0; k < phase.op_count; k++) {
            const ct_op *op = &program->ops[first_op + k];
            if (!fields_are_in_range(op) || !op_fits(program, op, phase.scope, ports.weights)) {
                return "an operation of it is out of bounds";
            }
            work += work_of(program, op);
            if (work > MAX_WORK) {
                return "its work is past its limit";
            }
        }
        first_op += phase.op_count;
    }
    return first_op == program->layout.op_count ? NULL : "it has operations outside its phases";
}

const char *ct_program_check(const ct_program *program, ct_ports ports) {
    const char *fault = check_ports(program, ports);
    return fault ? fault : check_phases(program, ports);
}
