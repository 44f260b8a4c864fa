/* Loads a plan's program: copies its parts, has their bounds checked, and packs its matrices. The bytes are
 * untrusted. A function that returns a text returns what is wrong with them, or NULL. */
#include "program.h"

#include <stdlib.h>
#include <string.h>

#include "format.h"

enum {
    MAX_OPS = 1 << 16,
    MAX_PHASES = 1 << 10
};

static int between(int32_t value, int32_t low, int32_t high) {
    return value >= low && value <= high;
}

static int sizes_fit(const ct_layout *layout) {
    return between(layout->op_count, 0, MAX_OPS) && between(layout->phase_count, 1, MAX_PHASES + 1) &&
           between(layout->frame_size, 0, CT_MAX_FRAME) && between(layout->store_size, 0, CT_MAX_FRAME) &&
           layout->data_size >= 0;
}

static void skip(ct_bytes *rest, size_t size) {
    rest->at += size;
    rest->size -= size;
}

/* Takes `size` bytes off the front, as a copy that a kernel may read a vector past. */
static void *take_copy(ct_bytes *rest, size_t size) {
    void *copy = ct_zeroed(size + CT_PAD * CT_WORD);
    if (copy) {
        memcpy(copy, rest->at, size);
    }
    skip(rest, size);
    return copy;
}

/* Takes all that precedes the matrices off the front of `rest`. */
static const char *read_parts(ct_program *program, ct_bytes *rest) {
    ct_layout *layout = &program->layout;
    if (rest->size < sizeof *layout) {
        return "it is cut short";
    }
    memcpy(layout, rest->at, sizeof *layout);
    skip(rest, sizeof *layout);
    if (!sizes_fit(layout)) {
        return "a size in it is past its limit";
    }
    size_t phase_bytes = (size_t)layout->phase_count * sizeof(ct_phase);
    size_t op_bytes = (size_t)layout->op_count * sizeof(ct_op);
    uint64_t data_bytes = (uint64_t)layout->data_size * CT_WORD; /* it may not fit a size_t of 32 bits */
    if (phase_bytes + op_bytes + data_bytes > rest->size) {
        return "it is cut short";
    }
    program->phases = take_copy(rest, phase_bytes);
    program->ops = take_copy(rest, op_bytes);
    program->data = take_copy(rest, (size_t)data_bytes);
    program->matrices = ct_zeroed((size_t)layout->op_count * sizeof(ct_matrix));
    return program->phases && program->ops && program->data && program->matrices ? NULL : CT_NO_MEMORY;
}

typedef struct {
    size_t depth;
    size_t width;
} matrix_shape;

/* A recurrence's matrix maps its state to its gates. An operation that has no matrix gets the width 0. */
static matrix_shape matrix_shape_of(const ct_op *op) {
    size_t width = (size_t)op->width;
    switch (op->kind) {
    case CT_DENSE:
        return (matrix_shape){.depth = (size_t)op->depth, .width = width};
    case CT_GRU:
        return (matrix_shape){.depth = width, .width = CT_GRU_GATES * width};
    case CT_LSTM:
        return (matrix_shape){.depth = width, .width = CT_LSTM_GATES * width};
    default:
        return (matrix_shape){0};
    }
}

/* Takes an operation's matrix off the front of `rest`. */
static const char *read_matrix(ct_program *program, int32_t index, ct_bytes *rest, const ct_kernels *kernels) {
    const ct_op *op = &program->ops[index];
    int int8 = op->flags & CT_INT8;
    matrix_shape shape = matrix_shape_of(op);
    size_t words = ct_matrix_words(shape.depth, shape.width, int8);
    if (words > rest->size / CT_WORD) {
        return "it is cut short";
    }
    if (ct_matrix_pack(&program->matrices[index], rest->at, shape.depth, shape.width, int8, kernels) != CT_OK) {
        return CT_NO_MEMORY;
    }
    skip(rest, words * CT_WORD);
    return NULL;
}

/* Gives an operation the matrix of the earlier one that it names, which must be of its own kind and shape. */
static const char *borrow_matrix(ct_program *program, int32_t index) {
    const ct_op *op = &program->ops[index];
    if (op->kind == CT_GRU || !between(op->matrix_of, 0, index - 1)) {
        return "an operation of it names a matrix that is not there";
    }
    const ct_op *lender = &program->ops[op->matrix_of];
    if (lender->kind != op->kind || lender->depth != op->depth || lender->width != op->width) {
        return "an operation of it names a matrix of another shape";
    }
    program->matrices[index] = program->matrices[op->matrix_of];
    program->matrices[index].is_borrowed = 1;
    return NULL;
}

/* The matrices stand in the order of their operations. */
static const char *read_matrices(ct_program *program, ct_bytes rest, const ct_kernels *kernels) {
    for (int32_t i = 0; i < program->layout.op_count; i++) {
        const ct_op *op = &program->ops[i];
        if (!matrix_shape_of(op).width) {
            continue;
        }
        const char *fault =
            op->flags & CT_SAME_MATRIX ? borrow_matrix(program, i) : read_matrix(program, i, &rest, kernels);
        if (fault) {
            return fault;
        }
    }
    return rest.size ? "it has bytes past its end" : NULL;
}

static int last_phase_has_strip_kernels(const ct_program *program, const ct_kernels *kernels) {
    const ct_layout *layout = &program->layout;
    int32_t first_op = layout->op_count - program->phases[layout->phase_count - 1].op_count;
    for (int32_t i = first_op; i < layout->op_count; i++) {
        if (!kernels->strip_op[program->ops[i].kind]) {
            return 0;
        }
    }
    return 1;
}

static size_t larger(size_t first, size_t second) {
    return first > second ? first : second;
}

/* Finds how much scratch memory the kernels need. */
static void measure_scratch(ct_program *program) {
    for (int32_t i = 0; i < program->layout.op_count; i++) {
        const ct_op *op = &program->ops[i];
        matrix_shape shape = matrix_shape_of(op);
        program->max_depth = larger(program->max_depth, shape.depth);
        if (op->kind == CT_GRU || op->kind == CT_LSTM) {
            program->max_gates = larger(program->max_gates, shape.width);
        } else if (op->kind == CT_SORT) {
            program->max_gates = larger(program->max_gates, (size_t)op->depth);
        }
    }
}

const char *ct_program_load(ct_program *program, const unsigned char *bytes, size_t size, ct_ports ports,
                            const ct_kernels *kernels) {
    ct_bytes rest = {bytes, size};
    const char *fault = read_parts(program, &rest);
    if (!fault) {
        fault = ct_program_check(program, ports);
    }
    if (fault) {
        return fault;
    }
    program->runs_on_strips = last_phase_has_strip_kernels(program, kernels);
    measure_scratch(program);
    return read_matrices(program, rest, kernels);
}

void ct_program_free(ct_program *program) {
    if (program->matrices) {
        for (int32_t i = 0; i < program->layout.op_count; i++) {
            if (!program->matrices[i].is_borrowed) {
                free(program->matrices[i].bias); /* the block that holds the whole matrix */
            }
        }
    }
    free(program->matrices);
    free(program->data);
    free(program->ops);
    free(program->phases);
}
