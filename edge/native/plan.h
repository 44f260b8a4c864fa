/* The layout of a plan (docs/formats.md) and the kernels that run it. Private to the core. */
#ifndef CELLTIDE_PLAN_H
#define CELLTIDE_PLAN_H

#include "celltide.h"

enum {
    CT_VERSION = 1,
    CT_TILE = 16, /* cells that pass through each operation together */
    CT_PAD = 16,  /* floats in the widest vector: a kernel may touch this far past an operand */
};
#define CT_PADDED(n) (((size_t)(n) + CT_PAD - 1) / CT_PAD * CT_PAD)

enum ct_kind { CT_GATHER, CT_DENSE, CT_CONV, CT_GRU, CT_MAP, CT_KINDS };

enum ct_function {
    CT_COPY, CT_RELU, CT_TANH, CT_SIGMOID, CT_ABS, CT_SQRT, CT_EXP, /* of one operand */
    CT_ADD, CT_SUB, CT_MUL, CT_DIV, CT_MIN, CT_MAX, CT_GREATER,     /* of two */
    CT_FUNCTIONS
};

enum ct_flag {
    CT_INT8 = 1,       /* dense, GRU */
    CT_ALL_STATES = 2, /* GRU: keep every step's state, not just the last */
    CT_A_CONSTANT = 4, /* map: the operand lies in the plan's data, not in the frame */
    CT_B_CONSTANT = 8,
    CT_A_SCALAR = 16, /* map: the operand is one value for the whole row */
    CT_B_SCALAR = 32,
};

/* Offsets and sizes count 4-byte words. A frame holds one cell's intermediate values. */
typedef struct {
    int32_t magic, version, window, day, clock, horizon, outputs, non_negative;
    int32_t frame, lag_runs, lags_at, series_at, clock_at, zero_at, result_at, ops, data;
} ct_header;

typedef struct {
    int32_t kind, function, flags, out, a, b, rows, depth, width, stride, data;
} ct_op;

typedef struct {
    int32_t from, length;
} ct_run;

/* A matrix packed for one instruction set: panels of one vector's width, each `depth` deep. */
typedef struct {
    size_t depth, width; /* width is padded */
    size_t groups;       /* int8: 32-bit groups of weights along the depth; 0 for fp32 */
    float *bias, *scale;
    int32_t *start; /* int8: what each accumulator starts from */
    void *panels;
} ct_matrix;

/* Up to CT_TILE frames, and the scratch memory that the kernels share. */
typedef struct {
    float *frames;
    size_t stride, cells;
    int32_t *quantized;
    float *gates;
} ct_tile;

typedef struct {
    float mean, deviation, scale;
} ct_level;

struct ct_kernels {
    const char *name;
    size_t lanes; /* floats in a vector */
    size_t group; /* int8 weights in a 32-bit lane: 4 bytes, or 2 widened to 16 bits */
    int32_t lift; /* added to quantized activations, where the dot product wants them unsigned */
    int (*standardise)(const float *window, size_t length, const ct_run *runs, size_t count,
                       float *series, ct_level *level);
    void (*op[CT_KINDS])(const ct_op *op, const float *data, const ct_matrix *matrix,
                         const ct_tile *tile);
    void (*tdc)(const float *series, size_t length, const float *next, float *scratch, float *out);
    double (*peak)(int int8, size_t rounds);
};

struct ct_plan {
    const ct_kernels *kernels;
    ct_header header;
    ct_op *ops;
    ct_matrix *matrices; /* one for each operation; empty where it has none */
    float *data;         /* constants and tables, without the matrices */
    size_t max_depth, max_gates;
};

void *ct_zeroed(size_t bytes); /* aligned to a cache line */
size_t ct_matrix_words(size_t depth, size_t width, int int8);
int ct_matrix_pack(ct_matrix *matrix, const unsigned char *stored, size_t depth, size_t width,
                   int int8, const ct_kernels *kernels);

#endif
