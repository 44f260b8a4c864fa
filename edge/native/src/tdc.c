/* TDC features of many series (docs/decisions.md). A kernel parts each series' absolute differences into a main
 * part and a tail, at a quantile that depends on their number. */
#include "tdc.h"

#include <math.h>
#include <stdlib.h>

#include "program.h"

size_t ct_tail_rank(size_t differences) {
    double count = (double)differences;
    double tail_size = pow(count, 2.0 / 3) / log(log(count));
    double level = 1 - tail_size / count;
    return differences - 1 - (size_t)(level * (count - 1));
}

ct_status ct_tdc(const float *series, size_t count, size_t length, float *features, const char *isa) {
    const ct_kernels *kernels = ct_kernels_named(isa);
    int lacks_an_array = count && (!series || !features);
    int scratch_overflows = length > SIZE_MAX / 16;
    if (!kernels || lacks_an_array || scratch_overflows) {
        return CT_ERROR_ARGUMENT;
    }
    /* The kernel keeps two lists of differences, and pads each with four vectors. */
    float *scratch = ct_zeroed(2 * (CT_PADDED(length) + 4 * CT_PAD) * sizeof(float));
    if (!scratch) {
        return CT_ERROR_MEMORY;
    }
    size_t rank = length > CT_TDC_MIN_DIFFERENCES ? ct_tail_rank(length - 1) : 0;
    for (size_t i = 0; i < count; i++) {
        const float *current = series + i * length;
        const float *next = i + 1 < count ? current + length : current;
        kernels->tdc(current, length, next, rank, scratch, features + CT_TDC_FEATURES * i);
    }
    free(scratch);
    return CT_OK;
}
