/* A workspace is one block of memory. Only the pages that a forecast touches become resident. */
#include <stdlib.h>

#include "window.h"

enum {
    MAX_GRAPH_CELLS = 1 << 24
};

/* Where each part begins, in words from the start of the block. */
typedef struct {
    size_t frames;
    size_t strips;
    size_t gates;
    size_t quantized;
    size_t store;
    size_t shared;
    size_t scratch;
    size_t outputs;
    size_t windows;
    size_t end;
} block_layout;

/* Adds a part at the end, in whole cache lines, and returns where it begins. */
static size_t append(block_layout *layout, size_t words) {
    size_t start = layout->end;
    layout->end += CT_PADDED(words);
    return start;
}

static block_layout lay_out(const ct_workspace *workspace) {
    const ct_model *model = workspace->model;
    const ct_tile *tile = &workspace->tile;
    block_layout layout = {0};
    layout.frames = append(&layout, CT_TILE * tile->stride);
    layout.strips = append(&layout, model->stepwise ? CT_TILE * tile->stride : 0);
    layout.gates = append(&layout, CT_TILE * model->program.max_gates);
    layout.quantized = append(&layout, CT_TILE * CT_PADDED(model->program.max_depth));
    layout.store = append(&layout, workspace->cells * tile->store_stride);
    layout.shared = append(&layout, tile->store_stride);
    layout.scratch = append(&layout, (2 * CT_TILE + 1) * (size_t)model->info.window);
    layout.outputs = append(&layout, model->output_count);
    layout.windows = append(&layout, workspace->cells * sizeof(ct_window) / sizeof(float));
    return layout;
}

static float *first_cache_line(void *memory) {
    return (float *)(((uintptr_t)memory + CT_CACHE_LINE - 1) & ~(uintptr_t)(CT_CACHE_LINE - 1));
}

static void point_to_parts(ct_workspace *workspace, const block_layout *layout) {
    float *block = first_cache_line(workspace->memory);
    workspace->tile.frames = block + layout->frames;
    workspace->tile.strips = block + layout->strips;
    workspace->tile.gates = block + layout->gates;
    workspace->tile.quantized = (int32_t *)(block + layout->quantized);
    workspace->tile.store = block + layout->store;
    workspace->tile.shared = block + layout->shared;
    workspace->scratch = block + layout->scratch;
    workspace->outputs = block + layout->outputs;
    workspace->windows = (ct_window *)(block + layout->windows);
}

ct_workspace *ct_workspace_new(const ct_model *model, size_t cells) {
    if (!model || (model->table_size && cells > MAX_GRAPH_CELLS)) {
        return NULL;
    }
    ct_workspace *workspace = calloc(1, sizeof *workspace);
    if (!workspace) {
        return NULL;
    }
    workspace->model = model;
    /* A graph model holds all its cells at once. Any other holds a tile of them. */
    workspace->cells = model->table_size && cells > CT_TILE ? cells : CT_TILE;
    /* An odd number of cache lines, so that the frames of a tile fall in different cache sets. */
    workspace->tile.stride = CT_PADDED(model->program.layout.frame_size) | CT_PAD;
    workspace->tile.store_stride = CT_PADDED(model->program.layout.store_size);
    workspace->tile.table_size = model->table_size;

    block_layout layout = lay_out(workspace);
    workspace->memory = calloc(layout.end + CT_CACHE_LINE / sizeof(float), sizeof(float));
    if (!workspace->memory) {
        free(workspace);
        return NULL;
    }
    point_to_parts(workspace, &layout);
    return workspace;
}

void ct_workspace_free(ct_workspace *workspace) {
    if (workspace) {
        free(workspace->memory);
        free(workspace);
    }
}
