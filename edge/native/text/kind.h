/* What a KPI is: an amount, whose steps are summed, or a level or a percentage, whose steps are averaged.
 * This is the one rule, for celltide-edge and for Python. */
#ifndef CELLTIDE_KIND_H
#define CELLTIDE_KIND_H

#include <stddef.h>

#include "celltide.h"

/* The readings of one KPI. NaN is a gap, and strides count floats. */
typedef struct {
    const float *values;
    size_t cells;
    size_t steps;
    ptrdiff_t cell_stride;
    ptrdiff_t step_stride;
} ct_readings;

/* The kind that a name in UTF-8 tells. A unit decides first, then the words. Any other KPI is an amount. */
ct_kind ct_kind_by_name(const char *name);

/* The kind that the name tells and the readings bear out. `marked` is a kind that the file itself showed, which takes
 * the place of the name's, or CT_KIND_ANY. */
ct_kind ct_recognised_kind(const char *name, const ct_readings *readings, ct_kind marked);

#endif
