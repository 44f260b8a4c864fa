/* A libFuzzer target for the three parsers. An input's first bytes say which it is for.
 * Every buffer has its exact size, so that a step past it is caught. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "../../../edge/native/cli/cli.h"
#include "../../../edge/native/src/model.h"

static void use(ct_model *model, size_t cells) {
    const ct_info *info = ct_model_info(model);
    if (!info || (size_t)info->window * (size_t)info->kpis > 1 << 15 || info->cells > 64) return ct_close(model);
    cells = info->fixed_cells ? (size_t)info->cells : cells;
    size_t length = (size_t)(info->window * info->kpis), table = (size_t)(info->graphs * info->neighbours);
    size_t horizon = info->max_horizon < 5 ? (size_t)info->max_horizon : 5, size = cells * horizon;
    float *history = malloc(4 * cells * length), *ones = malloc(4 * cells * (table + 1)), *out = malloc(4 * size);
    float *details = malloc(4 * cells * (size_t)info->details);
    int32_t *neighbours = calloc(cells * table, 4);
    ct_idle_window *idle = malloc(cells * sizeof *idle);
    uint8_t *peak = malloc(size);
    for (size_t i = 0; i < cells * length; i++) history[i] = i % 501 == 7 ? NAN : i % 997 == 5 ? 4e9f : (float)(i * i % 97);
    for (size_t i = 0; i < cells * (table + 1); i++) ones[i] = 1;
    ct_request request = {.history = history, .cells = cells, .origin = 1774746000, .horizon = horizon, .above = ones,
                          .neighbours = neighbours, .weights = ones, .idle_below = ones};
    ct_result traffic = {.forecast = out, .lower = out, .upper = out, .chance = out, .peak = peak, .details = details};
    ct_workspace *workspace = ct_workspace_new(model, cells);
    ct_forecast(model, workspace, &request, info->idle ? &(ct_result){.idle = idle} : &traffic);
    ct_workspace_free(workspace), ct_close(model);
    free(history), free(ones), free(out), free(details), free(neighbours), free(idle), free(peak);
}

static void read_csv(const uint8_t *data, size_t size) {
    FILE *file = fmemopen((void *)data, size, "rb");
    table t;
    panel p = {0};
    size_t line;
    if (!read_table(file, "time,cell,", 2, &t, &line) && !make_panel(&t, 900, size % 2, &p)) {
        char text[CT_NUMBER_BYTES];
        ct_write_number(text, p.values[0]), kind_of(&p, 0);
    }
    free(p.cells), free(p.values), free_table(&t), fclose(file);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    if (size < 4) return 0;
    ct_options options = {.isa = ct_isa_name(data[size / 2] % 2)};
    ct_error error;
    if (data[0] == 't') return read_csv(data, size), 0;
    for (int tries = 0; tries < 2; tries++, options.step = 900) { /* the second is for a model of any step */
        use(data[0] == 'P' ? ct_open_memory(data, size, &options, &error) : ct_open_plan((ct_bytes){data, size}, &options, &error),
            data[size / 3] % 8 ? 3 : 17);
        if (error.status != CT_ERROR_ARGUMENT) break;
    }
    return 0;
}

/* Most changes go to a plan's sizes and offsets, as whole words. Its weights hold nothing to find. */
size_t LLVMFuzzerMutate(uint8_t *data, size_t size, size_t most);

size_t LLVMFuzzerCustomMutator(uint8_t *data, size_t size, size_t most, unsigned seed) {
    static const int32_t edges[] = {0, 1, -1, 2, 15, 16, 17, 64, 255, 1 << 15, 1 << 19, 1 << 30, INT32_MAX, INT32_MIN};
    uint32_t sizes[2 + CT_SECTIONS], word;
    if (size < 4096 || *data != 'C' || rand_r(&seed) % 8 == 0) return LLVMFuzzerMutate(data, size, most);
    memcpy(sizes, data, sizeof sizes);
    size_t section = rand_r(&seed) % 2 ? CT_PROGRAM : (size_t)rand_r(&seed) % CT_SECTIONS, at = sizeof sizes;
    for (size_t s = 0; s < section; s++) at += sizes[2 + s];
    size_t reach = (size_t)32 << rand_r(&seed) % 9;
    at += 4 * ((size_t)rand_r(&seed) % (reach < sizes[2 + section] / 4 ? reach : sizes[2 + section] / 4 + 1));
    if (at + 4 > size) return size;
    memcpy(&word, data + at, 4);
    uint32_t options[] = {(uint32_t)edges[rand_r(&seed) % 14], word + (uint32_t)(rand_r(&seed) % 65 - 32), word ^ 1u << rand_r(&seed) % 32};
    memcpy(data + at, &options[rand_r(&seed) % 3], 4);
    return size;
}
