/* Rearranges a stored matrix into the panels that an instruction set's kernels read.
 *
 * A matrix is stored as bias[width] and then float weights[width][depth]; or as bias[width], scale[width] and then
 * int8 weights[width][depth]. A panel holds as many columns as a vector has lanes, side by side, for the whole depth.
 * In int8, each lane holds a group of weights that are consecutive along the depth. */
#include <stdlib.h>
#include <string.h>

#include "format.h"
#include "program.h"

void *ct_zeroed(size_t bytes) {
    size_t size = (bytes / CT_CACHE_LINE + 1) * CT_CACHE_LINE;
    void *memory = aligned_alloc(CT_CACHE_LINE, size);
    if (memory) {
        memset(memory, 0, size);
    }
    return memory;
}

size_t ct_matrix_words(size_t depth, size_t width, int int8) {
    size_t weights = width * depth;
    return int8 ? 2 * width + (weights + CT_WORD - 1) / CT_WORD : width + weights;
}

/* The index of a column's word at one level, in panels of `levels` vectors. */
static size_t word_in_panels(size_t column, size_t level, size_t levels, size_t lanes) {
    return (column / lanes * levels + level) * lanes + column % lanes;
}

/* A pair is two weights of a column that follow one another, from an even place on. A lifted activation is at most
 * 255, so a pair's products fit 16 bits if its weights of each sign add up to no more than MAX_PAIR. */
static int has_small_pairs(const int8_t *weights, size_t depth, size_t width) {
    enum {
        MAX_PAIR = INT16_MAX / UINT8_MAX
    };
    for (size_t column = 0; column < width; column++) {
        const int8_t *pair = weights + column * depth;
        for (size_t i = 0; i + 1 < depth; i += 2) {
            if (abs(pair[i] + pair[i + 1]) > MAX_PAIR) {
                return 0;
            }
        }
    }
    return 1;
}

static void pack_int8(ct_matrix *matrix, const int8_t *weights, size_t width, const ct_kernels *kernels) {
    size_t group = kernels->group;
    matrix->has_small_pairs = has_small_pairs(weights, matrix->depth, width);
    for (size_t column = 0; column < width; column++) {
        for (size_t i = 0; i < matrix->depth; i++) {
            int8_t weight = weights[column * matrix->depth + i];
            size_t at = word_in_panels(column, i / group, matrix->groups, kernels->lanes) * group + i % group;
            if (group == CT_WORD) {
                ((int8_t *)matrix->panels)[at] = weight;
            } else {
                ((int16_t *)matrix->panels)[at] = weight;
            }
            matrix->start[column] -= CT_LIFT * weight; /* this takes the activations' lift out of the sum */
        }
    }
}

/* The stored weights may not be aligned. */
static void pack_fp32(ct_matrix *matrix, const unsigned char *weights, size_t width, size_t lanes) {
    float *panels = matrix->panels;
    for (size_t column = 0; column < width; column++) {
        for (size_t i = 0; i < matrix->depth; i++) {
            const unsigned char *weight = weights + (column * matrix->depth + i) * CT_WORD;
            memcpy(&panels[word_in_panels(column, i, matrix->depth, lanes)], weight, CT_WORD);
        }
    }
}

ct_status ct_matrix_pack(ct_matrix *matrix, const unsigned char *stored, size_t depth, size_t width, int int8,
                         const ct_kernels *kernels) {
    matrix->depth = depth;
    matrix->width = CT_PADDED(width);
    matrix->computed = (width + kernels->lanes - 1) / kernels->lanes * kernels->lanes;
    matrix->groups = int8 ? (depth + kernels->group - 1) / kernels->group : 0;
    size_t column_words = 3 + (int8 ? matrix->groups : depth); /* its bias, its scale, its start and its weights */
    matrix->bias = ct_zeroed(matrix->width * column_words * CT_WORD);
    if (!matrix->bias) {
        return CT_ERROR_MEMORY;
    }
    matrix->scale = matrix->bias + matrix->width;
    matrix->start = (int32_t *)(matrix->scale + matrix->width);
    matrix->panels = matrix->start + matrix->width;

    size_t row_bytes = width * CT_WORD;
    memcpy(matrix->bias, stored, row_bytes);
    if (int8) {
        memcpy(matrix->scale, stored + row_bytes, row_bytes);
        pack_int8(matrix, (const int8_t *)stored + 2 * row_bytes, width, kernels);
    } else {
        pack_fp32(matrix, stored + row_bytes, width, kernels->lanes);
    }
    return CT_OK;
}
