/* The celltide core: runs plans and computes TDC. It needs libc and libm, nothing else. */
#ifndef CELLTIDE_H
#define CELLTIDE_H

#include <stddef.h>
#include <stdint.h>

typedef struct ct_kernels ct_kernels;
typedef struct ct_plan ct_plan;

typedef struct {
    int32_t window;  /* raw values in, for each cell */
    int32_t clock;   /* clock features in */
    int32_t outputs; /* values out: the forecast steps, then any details */
} ct_shape;

/* The instruction sets that this CPU runs, fastest first; NULL past the last. */
const ct_kernels *ct_isa(size_t index);
const ct_kernels *ct_isa_named(const char *name);
const char *ct_isa_name(const ct_kernels *kernels);

/* Checks and packs a plan. On failure returns NULL and points `error` at a static message. */
ct_plan *ct_plan_load(const void *bytes, size_t size, const ct_kernels *kernels, const char **error);
void ct_plan_free(ct_plan *plan);
ct_shape ct_plan_shape(const ct_plan *plan);

/* Working memory for one thread; release it with free(). */
void *ct_arena_new(const ct_plan *plan);

/* Forecasts `cells` windows that lie `stride` floats apart. NaN is a gap, and a window that is
 * all gaps gives NaN. Returns 0, or -1 if a window holds a value too large to standardise. */
int ct_plan_run(const ct_plan *plan, void *arena, const float *history, ptrdiff_t stride,
                size_t cells, const float *clock, float *out);

/* Fills the gaps of one window in place. Returns 0 if nothing in it was measured. */
int ct_fill(float *window, size_t length, size_t day);

/* Writes three features for each of `count` series. Returns 0, or -1 when out of memory. */
int ct_tdc(const ct_kernels *kernels, const float *series, size_t count, size_t length, float *out);

/* Runs `rounds` of back-to-back multiply-adds and returns how many were done: the core's peak. */
double ct_peak(const ct_kernels *kernels, int int8, size_t rounds);

#endif
