/* Runs a plan: raw windows in, KPI units out, one tile of cells at a time. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "plan.h"

static const float ZERO_LIMIT = 8; /* deviations; as `ZERO_LIMIT` in celltide/window.py */

enum { LINES_AHEAD = 16 }; /* for each operation: more would wait for one another */

/* An odd number of cache lines, so that the frames of a tile fall in different cache sets. */
static size_t frame_stride(const ct_plan *plan) { return CT_PADDED(plan->header.frame) | CT_PAD; }

static size_t tile_words(const ct_plan *plan) {
    return CT_TILE * (frame_stride(plan) + CT_PADDED(plan->max_depth) + plan->max_gates);
}

void *ct_arena_new(const ct_plan *plan) {
    return ct_zeroed(4 * (tile_words(plan) + (size_t)plan->header.window));
}

/* Writes a cell's inputs into its frame. A window that is all gaps gets a NaN level. */
static int enter(const ct_plan *plan, const float *window, const float *clock, float *frame,
                 float *spare, ct_level *level) {
    const ct_header *h = &plan->header;
    const ct_run *lags = (const ct_run *)(plan->data + h->lags_at);
    size_t length = (size_t)h->window, runs = (size_t)h->lag_runs;
    if (!plan->kernels->standardise(window, length, lags, runs, frame + h->series_at, level)) {
        memcpy(spare, window, 4 * length);
        int measured = ct_fill(spare, length, (size_t)h->day);
        if (!measured) memset(spare, 0, 4 * length);
        if (!plan->kernels->standardise(spare, length, lags, runs, frame + h->series_at, level)) return -1;
        if (!measured) level->deviation = NAN;
    }
    float zero = -level->mean / level->scale;
    frame[h->zero_at] = zero < -ZERO_LIMIT ? -ZERO_LIMIT : zero > ZERO_LIMIT ? ZERO_LIMIT : zero;
    memcpy(frame + h->clock_at, clock, 4 * (size_t)h->clock);
    return 0;
}

static void leave(const ct_header *h, const float *frame, ct_level level, float *out) {
    for (int32_t i = 0; i < h->outputs; i++) {
        float value = frame[h->result_at + i];
        if (i < h->horizon) {
            value = level.mean + level.deviation * value;
            if (h->non_negative && value < 0) value = 0;
        }
        out[i] = isnan(level.deviation) ? NAN : value;
    }
}

int ct_plan_run(const ct_plan *plan, void *arena, const float *history, ptrdiff_t stride,
                size_t cells, const float *clock, float *out) {
    const ct_header *h = &plan->header;
    ct_tile tile = {.frames = arena, .stride = frame_stride(plan)};
    tile.gates = tile.frames + CT_TILE * tile.stride;
    tile.quantized = (int32_t *)(tile.gates + CT_TILE * plan->max_gates);
    float *spare = tile.frames + tile_words(plan);
    ct_level levels[CT_TILE];

    for (size_t first = 0; first < cells; first += CT_TILE) {
        tile.cells = cells - first < CT_TILE ? cells - first : CT_TILE;
        for (size_t c = 0; c < tile.cells; c++) {
            const float *window = history + (ptrdiff_t)(first + c) * stride;
            if (enter(plan, window, clock, tile.frames + c * tile.stride, spare, &levels[c])) return -1;
        }
        /* The next tile's windows come into the cache a little at a time, behind this one's arithmetic. */
        size_t next = first + CT_TILE, last = next + CT_TILE < cells ? next + CT_TILE : cells, at = 0;
        for (int32_t i = 0; i < h->ops; i++) {
            for (int line = 0; line < LINES_AHEAD && next < last; line++) {
                __builtin_prefetch(history + (ptrdiff_t)next * stride + at, 0, 2);
                if ((at += CT_PAD) >= (size_t)h->window) at = 0, next++;
            }
            plan->kernels->op[plan->ops[i].kind](&plan->ops[i], plan->data, &plan->matrices[i], &tile);
        }
        for (size_t c = 0; c < tile.cells; c++)
            leave(h, tile.frames + c * tile.stride, levels[c], out + (first + c) * (size_t)h->outputs);
    }
    return 0;
}

int ct_tdc(const ct_kernels *kernels, const float *series, size_t count, size_t length, float *out) {
    float *scratch = ct_zeroed(4 * (2 * CT_PADDED(length) + 8 * CT_PAD));
    if (!scratch) return -1;
    for (size_t i = 0; i < count; i++) {
        const float *one = series + i * length;
        kernels->tdc(one, length, i + 1 < count ? one + length : one, scratch, out + 3 * i);
    }
    free(scratch);
    return 0;
}
