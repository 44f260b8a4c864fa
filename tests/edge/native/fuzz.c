/* A libFuzzer target for the parsers of bundles, plans, tables, manifests and a monitor's state.
 * An input's first bytes say which it is for.
 * Every buffer has its exact size, so that a step past it is caught. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "../../../edge/native/cli/cli.h"
#include "../../../edge/native/src/model.h"
#include "../../../edge/native/src/monitor/state.h"

enum {
    MAX_HISTORY = 1 << 15,
    MAX_GRAPH_CELLS = 64,
    MAX_HORIZON = 5,
    MIN_MUTATED_PLAN = 4096
};
enum {
    CSV_START = 't',
    ZIP_START = 'P',
    PLAN_START = 'C',
    MANIFEST_START = '{',
    DEFLATE_START = 'D' /* then come two bytes of the unpacked size, and the stream */
}; /* of "time", "PK", "CTPL" and JSON */

/* It has a few gaps and a few wild readings. */
static float *new_history(size_t count) {
    float *history = malloc(count * sizeof *history);
    for (size_t i = 0; i < count; i++) {
        if (i % 501 == 7) {
            history[i] = NAN;
        } else if (i % 997 == 5) {
            history[i] = 4e9f;
        } else {
            history[i] = (float)(i * i % 97);
        }
    }
    return history;
}

static float *new_ones(size_t count) {
    float *ones = malloc(count * sizeof *ones);
    for (size_t i = 0; i < count; i++) {
        ones[i] = 1;
    }
    return ones;
}

static void forecast_cells(const ct_model *model, size_t cells) {
    const ct_info *info = ct_model_info(model);
    size_t table_size = (size_t)(info->graphs * info->neighbours);
    size_t horizon = info->max_horizon < MAX_HORIZON ? (size_t)info->max_horizon : MAX_HORIZON;
    float *history = new_history(cells * (size_t)(info->window * info->kpis));
    float *ones = new_ones(cells * (table_size + 1));
    int32_t *neighbours = calloc(cells * table_size, sizeof *neighbours);
    float *out = malloc(cells * horizon * sizeof *out);
    float *details = malloc(cells * (size_t)info->details * sizeof *details);
    ct_idle_window *idle = malloc(cells * sizeof *idle);
    uint8_t *peak = malloc(cells * horizon);
    int64_t clock_change = 1774746000; /* Europe's, in spring 2026 */
    ct_request request = {
        .history = history,
        .cells = cells,
        .origin = clock_change,
        .horizon = horizon,
        .above = ones,
        .neighbours = neighbours,
        .weights = ones,
        .idle_below = ones,
    };
    ct_result traffic = {.forecast = out, .lower = out, .upper = out, .chance = out, .peak = peak, .details = details};
    ct_result idle_windows = {.idle = idle};
    ct_workspace *workspace = ct_workspace_new(model, cells);
    ct_forecast(model, workspace, &request, info->idle ? &idle_windows : &traffic);
    ct_workspace_free(workspace);
    free(history);
    free(ones);
    free(neighbours);
    free(out);
    free(details);
    free(idle);
    free(peak);
}

/* Opens a bundle or a plan, and forecasts with it unless it is large. The input's own bytes make the choices. */
static ct_status try_model(const uint8_t *data, size_t size, int32_t step) {
    ct_options options = {.isa = ct_isa_name(data[size / 2] % 2), .step = step};
    ct_error error;
    ct_model *model = data[0] == ZIP_START ? ct_open_memory(data, size, &options, &error)
                                           : ct_open_plan((ct_bytes){data, size}, &options, &error);
    const ct_info *info = ct_model_info(model);
    if (info && (size_t)info->window * (size_t)info->kpis <= MAX_HISTORY && info->cells <= MAX_GRAPH_CELLS) {
        size_t cells = data[size / 3] % 8 ? 3 : CT_TILE + 1;
        forecast_cells(model, info->fixed_cells ? (size_t)info->cells : cells);
    }
    ct_close(model);
    return error.status;
}

static void read_csv(const uint8_t *data, size_t size) {
    FILE *file = fmemopen((void *)data, size, "rb");
    table rows;
    panel readings = {0};
    size_t line;
    if (!read_table(file, "time,cell,", 2, &rows, &line) && !make_panel(&rows, 900, size % 2, &readings)) {
        char text[CT_NUMBER_BYTES];
        ct_write_number(text, readings.values[0]);
        kind_of(&readings, 0);
    }
    free(readings.cells);
    free(readings.values);
    free_table(&rows);
    fclose(file);
}

static void read_manifest(const uint8_t *data, size_t size) {
    char *json = copy_of((const char *)data, size);
    text_list texts = {0};
    find_gap_texts(json, &texts);
    free(texts.texts);
    free(json);
}

static void unpack(const uint8_t *data, size_t size) {
    size_t full_size = data[1] | (size_t)data[2] << 8;
    unsigned char *out = malloc(full_size);
    inflate_exactly((ct_bytes){data + 3, size - 3}, out, full_size);
    free(out);
}

static bool is_state(const uint8_t *data, size_t size) {
    uint32_t magic;
    memcpy(&magic, data, sizeof magic);
    return magic == CT_STATE_MAGIC && size >= sizeof(ct_state_header);
}

/* It fits the stored state of tests/formats: it has one of its two cells, and one that it lacks. */
static ct_monitor *monitor_for_states(void) {
    static const char *const NAMES[] = {"S001-B", "S001-C"};
    static ct_monitor *monitor;
    if (!monitor) {
        const ct_model *model = ct_open_file(getenv("CELLTIDE_FUZZ_STARTER"), &(ct_options){.step = 6 * HOUR}, NULL);
        monitor = ct_monitor_new(model, &(ct_monitor_options){.names = NAMES, .cells = 2}, NULL);
    }
    if (!monitor) {
        abort();
    }
    return monitor;
}

/* What a restored monitor saves after one more step must restore too. */
static void go_on(ct_monitor *monitor) {
    float values[2] = {50, 50};
    ct_sleep_plan plans[2];
    ct_congestion congestion[2];
    ct_monitor_push(monitor, 0, ct_monitor_history(monitor).origin + 6 * HOUR, values);
    ct_monitor_plan_sleep(monitor, &(ct_request){.idle_below = values}, NULL, plans);
    ct_monitor_find_congestion(monitor, NULL, 1, congestion);
    size_t capacity = ct_monitor_saved_size(monitor);
    void *bytes = malloc(capacity);
    if (ct_monitor_restore(monitor, bytes, ct_monitor_save(monitor, bytes, capacity), NULL) != CT_OK) {
        abort();
    }
    free(bytes);
}

/* The checksum is made right first, so that a mutant reaches the checks behind it. */
static void restore_state(const uint8_t *data, size_t size) {
    unsigned char *state = memcpy(malloc(size), data, size);
    uint32_t checksum = ct_state_checksum((ct_bytes){state, size});
    memcpy(state + offsetof(ct_state_header, checksum), &checksum, sizeof checksum);
    if (ct_monitor_restore(monitor_for_states(), state, size, NULL) == CT_OK) {
        go_on(monitor_for_states());
    }
    free(state);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    if (size < 4) {
        return 0;
    }
    if (data[0] == CSV_START) {
        read_csv(data, size);
    } else if (data[0] == MANIFEST_START) {
        read_manifest(data, size);
    } else if (data[0] == DEFLATE_START) {
        unpack(data, size);
    } else if (is_state(data, size)) {
        restore_state(data, size);
    } else if (try_model(data, size, 0) == CT_ERROR_ARGUMENT) {
        try_model(data, size, 900); /* a model of any step must be given one */
    }
    return 0;
}

static size_t random_below(size_t limit, unsigned *seed) {
    return (size_t)rand_r(seed) % limit;
}

/* The offset of a word, most often near the start of a section. Half the time that section is the program. */
static size_t choose_word(const uint8_t *plan, unsigned *seed) {
    ct_plan_header header;
    memcpy(&header, plan, sizeof header);
    size_t section = random_below(2, seed) ? CT_PROGRAM : random_below(CT_SECTIONS, seed);
    size_t start = sizeof header;
    for (size_t i = 0; i < section; i++) {
        start += header.sizes[i];
    }
    size_t words = header.sizes[section] / CT_WORD;
    size_t reach = (size_t)32 << random_below(9, seed);
    return start + CT_WORD * random_below(reach < words ? reach : words + 1, seed);
}

/* A value at the edge of some limit, a value nearby, or the word with one bit flipped. */
static uint32_t changed_word(uint32_t word, unsigned *seed) {
    static const int32_t edges[] = {0, 1, -1, 2, 15, 16, 17, 64, 255, 1 << 15, 1 << 19, 1 << 30, INT32_MAX, INT32_MIN};
    switch (random_below(3, seed)) {
    case 0:
        return (uint32_t)edges[random_below(sizeof edges / sizeof *edges, seed)];
    case 1:
        return word + (uint32_t)random_below(65, seed) - 32;
    default:
        return word ^ (1u << random_below(32, seed));
    }
}

size_t LLVMFuzzerMutate(uint8_t *data, size_t size, size_t max_size);

/* Most changes go to a plan's sizes and offsets, as whole words. Its weights hold nothing to find. */
size_t LLVMFuzzerCustomMutator(uint8_t *data, size_t size, size_t max_size, unsigned seed) {
    if (size < MIN_MUTATED_PLAN || data[0] != PLAN_START || is_state(data, size) || random_below(8, &seed) == 0) {
        return LLVMFuzzerMutate(data, size, max_size);
    }
    size_t at = choose_word(data, &seed);
    if (at + CT_WORD <= size) {
        uint32_t word;
        memcpy(&word, data + at, sizeof word);
        word = changed_word(word, &seed);
        memcpy(data + at, &word, sizeof word);
    }
    return size;
}
