/* A plan's program (docs/formats.md), and the kernels that run it. Private to the core.
 *
 * A program is a list of operations in phases. Each row, which is a cell or one step ahead of a cell, has a frame
 * that holds its intermediate values. Frames do not outlast a phase: what a later phase needs goes through the
 * store, which has a row for each cell. Offsets and sizes count 4-byte words.
 *
 * The phase for each step turns a tile's frames on their side. A strip holds one offset's value for all the tile's
 * rows, so that a vector works on many rows at once, however short an operation is. */
#ifndef CELLTIDE_PROGRAM_H
#define CELLTIDE_PROGRAM_H

#include "format.h"

enum {
    CT_TILE = 16,       /* rows that pass through each operation together */
    CT_PAD = 16,        /* floats in the widest vector: a kernel may touch this far past an operand */
    CT_CACHE_LINE = 64, /* bytes */
    CT_MAX_SORTED = 4096,
    CT_LIFT = 128, /* added to quantized activations, for a dot product that wants them unsigned */
    CT_MAX_FRAME = 1 << 19,
    CT_GRU_GATES = 3,      /* update, reset and candidate */
    CT_LSTM_GATES = 4,     /* input, output, forget and memory */
    CT_MAX_SIDE = 1 << 15, /* rows, depth or width of one operation; it keeps int8 sums within 32 bits */
};

/* A count of words, rounded up to whole vectors of the widest kind. */
#define CT_PADDED(count) (((size_t)(count) + CT_PAD - 1) / CT_PAD * CT_PAD)

/* ---- What a plan stores ---- */

enum ct_operation {
    /* Within a frame. */
    CT_GATHER,
    CT_DENSE,
    CT_CONV,
    CT_GRU,
    CT_MAP,
    CT_REDUCE,
    CT_SOFTMAX,
    CT_SORT,
    /* Through the store. */
    CT_KEEP,
    CT_RECALL,
    CT_NEIGHBOURS,
    CT_CELL_MEAN,
    /* Within a frame, from format version 3 on. */
    CT_LSTM,
    CT_MATMUL,
    CT_OPERATIONS
};

enum ct_function {
    /* Of one operand. These may be a layer's activation. */
    CT_COPY,
    CT_RELU,
    CT_TANH,
    CT_SIGMOID,
    CT_ABS,
    CT_SQRT,
    CT_EXP,
    /* Of two. */
    CT_ADD,
    CT_SUB,
    CT_MUL,
    CT_DIV,
    CT_MIN,
    CT_MAX,
    CT_GREATER,
    /* Of one. */
    CT_LOG,
    CT_ERF,
    /* Of two. */
    CT_EQUAL,
    CT_MASK, /* the first where the second is not 0, and else 0, even for an infinity or a NaN */
    CT_FUNCTIONS
};

enum ct_flag {
    CT_INT8 = 1,       /* dense, GRU, LSTM */
    CT_ALL_STATES = 2, /* GRU: keep every step's state, not just the last */
    CT_A_CONSTANT = 4, /* map, recall: the operand lies in the program's data */
    CT_B_CONSTANT = 8,
    CT_A_SCALAR = 16, /* map: the operand is one value for a whole row */
    CT_B_SCALAR = 32,
    CT_SHARED = 64,          /* keep, recall: the one row of the store that a phase of scope CT_ONCE writes */
    CT_SAME_MATRIX = 128,    /* dense, LSTM: it stores no matrix, and uses that of an earlier operation */
    CT_A_NON_NEGATIVE = 256, /* dense: no input is below 0, which makes int8 quicker on AVX2 */
};

/* How often a phase runs. Every cell finishes a phase before the next begins. */
enum ct_scope {
    CT_EACH_CELL,
    CT_ONCE,
    CT_EACH_STEP
};

/* The head of a program. Its phases, operations, data and matrices follow. */
typedef struct {
    int32_t frame_size;
    int32_t store_size;     /* of one cell's row */
    int32_t constant_cells; /* cells that have their own constants in the data, or 0 */
    /* Where the first phase finds its inputs in the frame. */
    int32_t series_at;
    int32_t clock_at;
    int32_t zero_at;
    int32_t pace_at;
    int32_t context_at;
    int32_t weights_at;
    /* Where the phase for each step finds its inputs. */
    int32_t slots_at;
    int32_t lead_at;
    int32_t result_at; /* where the last phase leaves its outputs */
    /* The runs of the window that make the series, unless the model has spans. They lie in the data. */
    int32_t lag_runs;
    int32_t lags_at;
    int32_t phase_count;
    int32_t op_count;
    int32_t data_size;
} ct_layout;

typedef struct {
    int32_t scope; /* a ct_scope */
    int32_t op_count;
} ct_phase;

/* One operation. The kernel of each kind says what its sizes mean. */
typedef struct {
    int32_t kind;     /* a ct_operation */
    int32_t function; /* a ct_function */
    int32_t flags;    /* of ct_flag */
    int32_t out;      /* the offset of its result */
    union {
        int32_t a;          /* the offset of its first operand */
        int32_t pair_count; /* matmul */
    };
    union {
        int32_t b;            /* the offset of its second operand */
        int32_t right_stride; /* matmul: from one row of a right matrix to the next */
    };
    union {
        int32_t rows;
        int32_t run_count; /* gather */
        int32_t channels;  /* convolution */
        int32_t steps;     /* GRU, LSTM */
    };
    union {
        int32_t depth;           /* inputs to one output */
        int32_t map_a_stride;    /* map: from one row of `a` to the next */
        int32_t neighbour_count; /* neighbours */
    };
    union {
        int32_t width;           /* outputs in a row */
        int32_t reduce_b_stride; /* reduce: from one row of `b` to the next */
    };
    union {
        int32_t stride;          /* from one row of `a` to the next */
        int32_t map_b_stride;    /* map: from one row of `b` to the next */
        int32_t first_neighbour; /* neighbours: where they begin in a cell's table */
    };
    union {
        int32_t data;      /* the offset of its constants in the program's data */
        int32_t matrix_of; /* with CT_SAME_MATRIX: the index of the earlier operation */
    };
} ct_op;

/* Consecutive values. */
typedef struct {
    int32_t from;
    int32_t length;
} ct_run;

/* Where the two matrices of a product begin in the frame. */
typedef struct {
    int32_t left;
    int32_t right;
} ct_pair;

/* ---- What the kernels work on ---- */

/* A matrix packed for one instruction set: panels of one vector's width, each `depth` deep. */
typedef struct {
    size_t depth;
    size_t width;        /* padded */
    size_t computed;     /* the columns that a product writes: the width in whole vectors of this instruction set */
    size_t groups;       /* int8: 32-bit groups of weights along the depth; 0 for fp32 */
    float *bias;         /* the start of the one block in which all four arrays lie */
    float *scale;        /* int8: of each column */
    int32_t *start;      /* int8: what each accumulator starts from if the activations are lifted */
    int has_small_pairs; /* int8: no pair of weights takes the sum of its two lifted products past 16 bits */
    void *panels;
    int is_borrowed; /* the block belongs to an earlier operation */
} ct_matrix;

/* Up to CT_TILE frames, and what the kernels share. */
typedef struct {
    float *frames;
    size_t stride;      /* from one frame to the next */
    size_t cells;       /* frames in use; in the phase for each step, a cell has a frame for each of its steps */
    float *strips;      /* [frame_size][CT_TILE], in a stepwise model */
    int32_t *quantized; /* scratch memory for the inputs of an int8 product */
    float *gates;       /* scratch memory for a recurrence or a sort */
    float *store;       /* [stored_cells][store_stride] */
    float *shared;      /* one more such row, for all cells */
    size_t store_stride;
    size_t stored_cells;
    size_t cell[CT_TILE];      /* each frame's row of the store */
    const int32_t *neighbours; /* [stored_cells][table_size] */
    size_t table_size;
} ct_tile;

typedef struct {
    float mean;
    float deviation; /* not finite if any value is not */
    float least;
    float most;
} ct_survey;

/* Values parted by a threshold. Gaps count on neither side. */
typedef struct {
    size_t count;         /* of those above it */
    float least;          /* of those above it; infinity if there is none */
    float greatest_other; /* minus infinity if there is none */
} ct_split;

/* Where a span lies in a window: `length` values that end just before the index anchor + offset. */
typedef struct {
    int32_t anchor; /* a ct_anchor */
    int32_t offset;
    int32_t length;
    int32_t period; /* steps in its season, or in its week */
    float share;    /* 1 / length */
} ct_place;

/* The index of a place's first value. A place that ends past the window is taken a period earlier if that is
 * enough. One that still does not fit is moved just inside. */
static inline int32_t ct_place_start(const ct_place *place, const int32_t *anchors, int32_t window) {
    int32_t end = anchors[place->anchor] + place->offset;
    if (__builtin_expect(end > window || end < place->length, 0)) {
        if (end > window) {
            end = end - place->period <= window ? end - place->period : window;
        }
        return end > place->length ? end - place->length : 0;
    }
    return end - place->length;
}

/* What the slots of one cell are read from, for one step ahead and those that follow it. */
typedef struct {
    const float *window;
    int32_t length;
    int32_t anchors[CT_ANCHORS];
    float mean; /* a slot is the mean of (value - mean) * gain */
    float gain;
} ct_slot_source;

typedef void ct_op_kernel(const ct_op *op, const float *data, const ct_matrix *matrix, const ct_tile *tile);

/* The kernels of one instruction set. The files in kernels/ describe each. */
typedef struct ct_kernels {
    const char *name;
    size_t lanes; /* floats in a vector */
    size_t group; /* int8 weights in a 32-bit lane: 4 bytes, or 2 widened to 16 bits */
    ct_survey (*survey)(const float *values, size_t length);
    ct_split (*split)(const float *values, size_t length, float threshold);
    size_t (*count_above)(const float *values, size_t length, float threshold);
    int (*has_code)(const float *values, size_t length);
    void (*lags)(const float *window, size_t length, const ct_run *runs, size_t count, float mean, float gain,
                 float *out);
    void (*means)(const float *window, size_t length, const ct_place *places, size_t count, const int32_t *anchors,
                  float mean, float gain, float *out);
    void (*slots)(const ct_slot_source *source, const ct_place *places, size_t count, size_t first_row, size_t end_row,
                  float *strips);
    ct_op_kernel *op[CT_OPERATIONS];
    ct_op_kernel *strip_op[CT_OPERATIONS]; /* NULL for an operation that runs only on frames */
    void (*tdc)(const float *series, size_t length, const float *next, size_t rank, float *scratch, float *out);
    double (*multiply_adds)(int int8, size_t rounds); /* back to back, to time the core's limit */
} ct_kernels;

/* The kernels of that name, or NULL if this CPU cannot run them. NULL or "" names the fastest (dispatch.c). */
const ct_kernels *ct_kernels_named(const char *name);

/* ---- A loaded program ---- */

typedef struct {
    ct_layout layout;
    ct_phase *phases;
    ct_op *ops;
    ct_matrix *matrices; /* one for each operation; empty where it has none */
    float *data;         /* constants and tables, without the matrices */
    size_t max_depth;    /* of any matrix */
    int runs_on_strips;  /* whether each operation of the last phase has a kernel for strips */
    size_t max_gates;    /* the scratch memory that any recurrence or sort needs for one row */
} ct_program;

/* The sizes of what a program is fed, and of what it must leave. */
typedef struct {
    int64_t window;
    int64_t spans; /* 0 if its series is made of lags */
    int64_t context;
    int64_t weights; /* 0 unless it is a graph model */
    int64_t slots;   /* 0 unless it is stepwise */
    int64_t result;
} ct_ports;

#define CT_NO_MEMORY "out of memory" /* the one fault that is not the plan's */

/* Returns what is wrong with the program, or NULL. It must be freed in either case (program.c). */
const char *ct_program_load(ct_program *program, const unsigned char *bytes, size_t size, ct_ports ports,
                            const ct_kernels *kernels);
void ct_program_free(ct_program *program);

/* Returns what is wrong with the offsets, sizes or phases of a program, or NULL (bounds.c). */
const char *ct_program_check(const ct_program *program, ct_ports ports);

/* Zeroed memory that begins on a cache line, with at least one byte more than was asked for (pack.c). */
void *ct_zeroed(size_t bytes);

/* The size of a stored matrix, and its packing for `kernels`, which fails only for lack of memory (pack.c). */
size_t ct_matrix_words(size_t depth, size_t width, int int8);
ct_status ct_matrix_pack(ct_matrix *matrix, const unsigned char *stored, size_t depth, size_t width, int int8,
                         const ct_kernels *kernels);

#endif
