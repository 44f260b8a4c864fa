/* What tdc.c and the TDC kernel share. Private to the core. */
#ifndef CELLTIDE_TDC_H
#define CELLTIDE_TDC_H

#include <stddef.h>

enum {
    CT_TDC_MAIN_MEAN,
    CT_TDC_MAIN_DEVIATION,
    CT_TDC_TAIL_MEAN,
    CT_TDC_FEATURES
};
enum {
    CT_TDC_MIN_DIFFERENCES = 8
};

/* How many of a series' differences, from the largest down, precede the largest one that is not in the tail. */
size_t ct_tail_rank(size_t differences);

#endif
