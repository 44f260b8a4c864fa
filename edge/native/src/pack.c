/* Rearranges a stored matrix into the panels that an instruction set's kernels read. */
#include <stdlib.h>
#include <string.h>

#include "program.h"

void *ct_zeroed(size_t bytes) {
    size_t size = (bytes / 64 + 1) * 64;
    void *memory = aligned_alloc(64, size);
    return memory ? memset(memory, 0, size) : NULL;
}

/* Stored as bias[width], then float weights[width][depth], or scale[width] and int8 weights. */
size_t ct_matrix_words(size_t depth, size_t width, int int8) {
    return int8 ? 2 * width + (width * depth + 3) / 4 : width + width * depth;
}

static void pack_int8(ct_matrix *m, const int8_t *weights, size_t width, const ct_kernels *k) {
    for (size_t n = 0; n < width; n++) {
        for (size_t d = 0; d < m->depth; d++) {
            int8_t weight = weights[n * m->depth + d];
            size_t lane = (n / k->lanes * m->groups + d / k->group) * k->lanes + n % k->lanes;
            if (k->group == 4)
                ((int8_t *)m->panels)[lane * 4 + d % 4] = weight;
            else
                ((int16_t *)m->panels)[lane * 2 + d % 2] = weight;
            m->start[n] -= k->lift * weight;
        }
    }
}

static void pack_fp32(ct_matrix *m, const unsigned char *weights, size_t width, size_t lanes) {
    for (size_t n = 0; n < width; n++)
        for (size_t d = 0; d < m->depth; d++)
            memcpy((float *)m->panels + (n / lanes * m->depth + d) * lanes + n % lanes,
                   weights + 4 * (n * m->depth + d), 4);
}

ct_status ct_matrix_pack(ct_matrix *m, const unsigned char *stored, size_t depth, size_t width, int int8,
                   const ct_kernels *kernels) {
    m->depth = depth;
    m->width = CT_PADDED(width);
    m->groups = int8 ? (depth + kernels->group - 1) / kernels->group : 0;
    m->bias = ct_zeroed(4 * m->width * (3 + (int8 ? m->groups : depth)));
    if (!m->bias) return CT_ERROR_MEMORY;
    m->scale = m->bias + m->width;
    m->start = (int32_t *)(m->scale + m->width);
    m->panels = m->start + m->width;
    memcpy(m->bias, stored, 4 * width);
    if (int8) {
        memcpy(m->scale, stored + 4 * width, 4 * width);
        pack_int8(m, (const int8_t *)stored + 8 * width, width, kernels);
    } else {
        pack_fp32(m, stored + 4 * width, width, kernels->lanes);
    }
    return 0;
}
