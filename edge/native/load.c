/* Reads a plan. It is untrusted: every offset and size is checked here, and none at run time. */
#include <stdlib.h>
#include <string.h>

#include "plan.h"

enum {
    MAGIC = 0x4c505443, /* "CTPL" */
    MAX_BYTES = 1 << 26,
    MAX_OPS = 1 << 14,
    MAX_FRAME = 1 << 19,
    MAX_WINDOW = 1 << 17,
    MAX_SIDE = 1 << 15, /* rows, depth or width of one operation; keeps int8 sums within 32 bits */
};
static const int64_t MAX_WORK = (int64_t)1 << 30; /* multiply-adds for one cell */

static int within(int64_t at, int64_t length, int64_t size) {
    return at >= 0 && length >= 0 && at + length <= size;
}

static int in_frame(const ct_header *h, int64_t at, int64_t length) {
    return within(at, length + CT_PAD, h->frame);
}

/* The words that a table of runs copies, or -1 if one of them leaves `size`. */
static int64_t runs_length(const ct_plan *plan, int32_t at, int32_t count, int64_t size) {
    if (!within(at, 2 * (int64_t)count, plan->header.data)) return -1;
    const ct_run *runs = (const ct_run *)(plan->data + at);
    int64_t total = 0;
    for (int32_t i = 0; i < count; i++) {
        if (runs[i].length < 1 || !within(runs[i].from, runs[i].length, size)) return -1;
        total += runs[i].length;
    }
    return total;
}

static int operand_fits(const ct_header *h, int32_t at, int32_t width, int constant, int scalar) {
    int64_t length = scalar ? 1 : width;
    return constant ? within(at, length, h->data) : in_frame(h, at, length);
}

static int op_fits(const ct_plan *plan, const ct_op *op) {
    const ct_header *h = &plan->header;
    int64_t rows = op->rows, depth = op->depth, width = op->width;
    if (rows < 1 || rows > MAX_SIDE || depth < 1 || depth > MAX_SIDE) return 0;
    if (width < 1 || width > (op->kind == CT_MAP ? MAX_FRAME : MAX_SIDE) || op->stride < 0) return 0;
    if (op->function < 0 || op->function >= (op->kind == CT_MAP ? CT_FUNCTIONS : CT_ADD)) return 0;
    int64_t padded = (int64_t)CT_PADDED(width), span = (rows - 1) * op->stride + depth;
    switch (op->kind) {
    case CT_GATHER:
        return in_frame(h, op->out, runs_length(plan, op->data, op->rows, h->frame - CT_PAD)) &&
               runs_length(plan, op->data, op->rows, h->frame - CT_PAD) > 0;
    case CT_DENSE:
        return in_frame(h, op->a, span) && in_frame(h, op->out, rows * padded);
    case CT_CONV:
        if (!within(op->data, depth + rows + rows * depth, h->data)) return 0;
        for (int64_t tap = 0; tap < depth; tap++)
            if (!in_frame(h, ((const int32_t *)plan->data)[op->data + tap], width)) return 0;
        return in_frame(h, op->out, rows * padded);
    case CT_GRU:
        return width == padded && 3 * width <= MAX_SIDE && in_frame(h, op->a, span) &&
               within(op->data, (depth + 1) * 3 * width, h->data) &&
               in_frame(h, op->out, (op->flags & CT_ALL_STATES ? rows : 1) * width);
    case CT_MAP:
        return in_frame(h, op->out, width) &&
               operand_fits(h, op->a, op->width, op->flags & CT_A_CONSTANT, op->flags & CT_A_SCALAR) &&
               operand_fits(h, op->b, op->width, op->flags & CT_B_CONSTANT, op->flags & CT_B_SCALAR);
    default:
        return 0;
    }
}

static int64_t work(const ct_plan *plan, const ct_op *op) {
    if (op->kind == CT_GATHER) return runs_length(plan, op->data, op->rows, plan->header.frame);
    int64_t depth = op->kind == CT_GRU ? 3 * ((int64_t)op->depth + op->width) : op->depth;
    return op->rows * depth * op->width;
}

static const char *check_header(const ct_header *h, size_t size) {
    if (h->magic != MAGIC) return "not a celltide plan";
    if (h->version != CT_VERSION) return "the plan's format version is unknown to this celltide";
    if (h->ops < 0 || h->ops > MAX_OPS || h->frame < 1 || h->frame > MAX_FRAME || h->window < 1 ||
        h->window > MAX_WINDOW || h->day < 1 || h->day > MAX_WINDOW)
        return "a size in the plan is past its limit";
    if (h->data < 0 || sizeof *h + (size_t)h->ops * sizeof(ct_op) + 4 * (uint64_t)h->data > size)
        return "the plan is cut short";
    if (h->horizon < 0 || h->outputs < 1 || h->horizon > h->outputs ||
        !in_frame(h, h->result_at, h->outputs) || !in_frame(h, h->clock_at, h->clock) ||
        h->clock < 0 || !in_frame(h, h->zero_at, 1))
        return "the plan's inputs or outputs lie outside its frame";
    return NULL;
}

/* The matrices follow the data in the order of their operations. */
static const char *load_ops(ct_plan *plan, const unsigned char *at, const unsigned char *end) {
    int64_t total = 0;
    for (int32_t i = 0; i < plan->header.ops; i++) {
        const ct_op *op = &plan->ops[i];
        if (!op_fits(plan, op)) return "an operation of the plan is out of bounds";
        if ((total += work(plan, op)) > MAX_WORK) return "the plan's work is past its limit";
        if (op->kind != CT_DENSE && op->kind != CT_GRU) continue;
        int gru = op->kind == CT_GRU, int8 = op->flags & CT_INT8;
        size_t depth = (size_t)(gru ? op->width : op->depth), width = (size_t)op->width * (gru ? 3 : 1);
        size_t words = ct_matrix_words(depth, width, int8);
        if (words > (size_t)(end - at) / 4) return "the plan is cut short";
        if (ct_matrix_pack(&plan->matrices[i], at, depth, width, int8, plan->kernels))
            return "out of memory";
        at += 4 * words;
        if (depth > plan->max_depth) plan->max_depth = depth;
        if (gru && width > plan->max_gates) plan->max_gates = width;
    }
    return at == end ? NULL : "the plan has bytes past its end";
}

static const char *load(ct_plan *plan, const unsigned char *bytes, size_t size) {
    ct_header *h = &plan->header;
    if (size > MAX_BYTES) return "the plan is larger than 64 MiB";
    if (size < sizeof *h) return "the plan is cut short";
    memcpy(h, bytes, sizeof *h);
    const char *error = check_header(h, size);
    if (error) return error;

    size_t op_bytes = (size_t)h->ops * sizeof(ct_op), data_bytes = 4 * (size_t)h->data;
    plan->ops = ct_zeroed(op_bytes);
    plan->data = ct_zeroed(data_bytes + 4 * CT_PAD);
    plan->matrices = ct_zeroed((size_t)h->ops * sizeof(ct_matrix));
    if (!plan->ops || !plan->data || !plan->matrices) return "out of memory";
    memcpy(plan->ops, bytes + sizeof *h, op_bytes);
    memcpy(plan->data, bytes + sizeof *h + op_bytes, data_bytes);

    int64_t lags = runs_length(plan, h->lags_at, h->lag_runs, h->window);
    if (lags < 1 || !in_frame(h, h->series_at, lags)) return "the plan's lags lie outside its window";
    return load_ops(plan, bytes + sizeof *h + op_bytes + data_bytes, bytes + size);
}

ct_plan *ct_plan_load(const void *bytes, size_t size, const ct_kernels *kernels, const char **error) {
    ct_plan *plan = calloc(1, sizeof *plan);
    if (plan) plan->kernels = kernels;
    *error = plan ? load(plan, bytes, size) : "out of memory";
    if (!*error) return plan;
    ct_plan_free(plan);
    return NULL;
}

void ct_plan_free(ct_plan *plan) {
    if (!plan) return;
    for (int32_t i = 0; plan->matrices && i < plan->header.ops; i++) free(plan->matrices[i].bias);
    free(plan->matrices);
    free(plan->data);
    free(plan->ops);
    free(plan);
}

ct_shape ct_plan_shape(const ct_plan *plan) {
    return (ct_shape){plan->header.window, plan->header.clock, plan->header.outputs};
}
