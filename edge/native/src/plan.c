/* Reads a plan's sections into a model. A plan is untrusted: every size is checked here or where its program is
 * loaded, and none later. A function that returns a text returns what is wrong with the plan, or NULL. */
#include <stddef.h>
#include <stdlib.h>
#include <string.h>

#include "distribution.h"
#include "error.h"
#include "idle.h"
#include "spans.h"

enum {
    MAX_PLAN_BYTES = 1 << 26,
    MAX_KPIS = 64,
    MAX_DETAILS = 1 << 16,
    MAX_GRAPHS = 8,
    MAX_NEIGHBOURS = 64,
    MAX_CELLS = 1 << 20,
    MAX_IDLE_RECENT = 1024,
    MAX_SPANS = 1024,
    MAX_SPAN_BACK = 1000,
    MAX_SPAN_STEPS = 10000,
    MAX_SHIFT_MINUTES = 1440,
    MAX_SPAN_MINUTES = 14 * 1440,
    MIN_LEVELS = 3,
    MAX_LOADS = 64,
};

/* Both ends are included. */
static int between(int64_t value, int64_t low, int64_t high) {
    return value >= low && value <= high;
}

static int timing_fits(const ct_task *task, int stepwise) {
    if (!task->step) {
        /* A model of any step is held to the shortest reach, which is that of steps of half a day. */
        return stepwise && !task->window && between(task->horizon, 1, ct_reach_of(CT_DAY / 2));
    }
    return ct_is_valid_step(task->step) && between(task->window, CT_MIN_WINDOW, CT_MAX_WINDOW) &&
           between(task->horizon, 1, ct_reach_of(task->step));
}

static int graph_fits(const ct_task *task) {
    int32_t min_neighbours = task->graphs > 0 ? 1 : 0;
    return between(task->graphs, 0, MAX_GRAPHS) && between(task->neighbours, min_neighbours, MAX_NEIGHBOURS) &&
           between(task->cells, 0, MAX_CELLS) && between(task->ranked, 0, CT_MAX_RANKED);
}

static int choices_are_known(const ct_task *task) {
    return between(task->kind, CT_KIND_ANY, CT_KIND_CUMULATIVE) && between(task->sign, CT_SIGNED, CT_SIGN_BY_WINDOW) &&
           between(task->precision, CT_PRECISION_FP32, CT_PRECISION_INT8);
}

static int inputs_fit(const ct_model *model) {
    return between(model->task.kpis, 1, MAX_KPIS) && model->span_count <= MAX_SPANS &&
           model->step_span_count <= MAX_SPANS;
}

static int outputs_fit(const ct_task *task, int stepwise) {
    int32_t max_details = stepwise ? 0 : MAX_DETAILS;
    return between(task->details, 0, max_details) && task->peak_chance >= 0 && task->peak_chance < 1;
}

static int idle_windows_fit(const ct_task *task, int stepwise) {
    return !stepwise && between(task->idle_recent, 1, MAX_IDLE_RECENT) && task->horizon <= CT_MAX_IDLE_HORIZON &&
           task->details == ct_idle_output_count(task->horizon, task->idle_classes);
}

static const char *read_task(ct_model *model) {
    ct_task *task = &model->task;
    size_t size = model->stored[CT_TASK].size;
    if (size != sizeof *task && size != offsetof(ct_task, gap_spans) && size != offsetof(ct_task, takes_raw)) {
        return "its task has the wrong size";
    }
    memcpy(task, model->stored[CT_TASK].at, size);
    model->span_count = model->stored[CT_SPANS].size / sizeof(ct_span);
    model->step_span_count = model->stored[CT_STEP_SPANS].size / sizeof(ct_span);
    model->stepwise = model->step_span_count > 0;
    if (!timing_fits(task, model->stepwise) || !graph_fits(task) || !choices_are_known(task) || !inputs_fit(model) ||
        !outputs_fit(task, model->stepwise)) {
        return "a size in it is past its limit";
    }
    if (task->idle_recent && !idle_windows_fit(task, model->stepwise)) {
        return "its idle windows do not fit its outputs";
    }
    model->table_size = (size_t)(task->graphs * task->neighbours);
    model->context_size = task->idle_recent ? ct_idle_context_size(task) : (size_t)(task->kpis - 1) * CT_CONTEXT_STEPS;
    return NULL;
}

static const char *read_texts(ct_model *model) {
    ct_bytes texts = model->stored[CT_TEXTS];
    size_t count = CT_FIRST_CELL_NAME + (size_t)model->task.cells;
    if (count > texts.size) {
        return "its names are cut short";
    }
    model->names = calloc(count, sizeof *model->names);
    if (!model->names) {
        return CT_NO_MEMORY;
    }
    size_t offset = 0;
    for (size_t i = 0; i < count; i++) {
        if (offset >= texts.size) {
            return "its names are cut short";
        }
        model->names[i] = (const char *)texts.at + offset;
        offset += strlen(model->names[i]) + 1;
    }
    return NULL;
}

static int span_fits(ct_span span, enum ct_anchor last_anchor) {
    int position_fits = between(span.anchor, CT_AT_ORIGIN, last_anchor) && between(span.back, 0, MAX_SPAN_BACK);
    int shift_fits =
        between(span.shift, -MAX_SPAN_STEPS, MAX_SPAN_STEPS) && between(span.shift_minutes, 0, MAX_SHIFT_MINUTES);
    int length_fits = between(span.steps, 1, MAX_SPAN_STEPS) && between(span.minutes, 0, MAX_SPAN_MINUTES);
    return position_fits && shift_fits && length_fits;
}

static int spans_fit(ct_bytes section, size_t count, enum ct_anchor last_anchor) {
    const ct_span *spans = (const ct_span *)section.at;
    for (size_t i = 0; i < count; i++) {
        if (!span_fits(spans[i], last_anchor)) {
            return 0;
        }
    }
    return 1;
}

/* Only the spans that are read for a step ahead can be anchored to that step. */
static const char *check_spans(const ct_model *model) {
    int fit = spans_fit(model->stored[CT_SPANS], model->span_count, CT_AT_ORIGIN) &&
              spans_fit(model->stored[CT_STEP_SPANS], model->step_span_count, CT_ANCHORS - 1);
    fit = fit && between(model->task.gap_spans, 0, (int64_t)model->span_count) &&
          between(model->task.step_gap_spans, 0, (int64_t)model->step_span_count);
    return fit ? NULL : "a span in it is past its limit";
}

/* The levels of a stepwise network's quantiles. */
static const char *read_levels(ct_model *model) {
    const float *levels = (const float *)model->stored[CT_LEVELS].at;
    size_t count = model->stored[CT_LEVELS].size / CT_WORD;
    if (count < MIN_LEVELS || count > CT_TABLE_LEVELS || !model->task.peak_chance) {
        return "its quantile levels are out of range";
    }
    float previous = 0;
    for (size_t i = 0; i < count; i++) {
        if (!(levels[i] > previous && levels[i] < 1)) {
            return "its quantile levels do not rise";
        }
        if (levels[i] == 0.5f) {
            model->median_index = i;
        }
        previous = levels[i];
    }
    model->output_count = count;
    return model->median_index ? NULL : "its quantiles lack the median";
}

/* The section holds the edges between the loads, each group's first step, the errors, and each group's peak cut. */
static const char *read_error_tables(ct_model *model) {
    const ct_task *task = &model->task;
    if (!between(task->table_loads, 1, MAX_LOADS) || !between(task->table_groups, 1, task->horizon)) {
        return "its band tables have the wrong size";
    }
    size_t loads = (size_t)task->table_loads;
    size_t groups = (size_t)task->table_groups;
    size_t starts_at = loads - 1;
    size_t errors_at = starts_at + groups;
    size_t cuts_at = errors_at + loads * groups * CT_TABLE_LEVELS;
    if (model->stored[CT_TABLES].size != (cuts_at + groups) * CT_WORD) {
        return "its band tables have the wrong size";
    }
    const float *words = (const float *)model->stored[CT_TABLES].at;
    model->load_edges = words;
    model->group_starts = (const int32_t *)(words + starts_at);
    model->errors = words + errors_at;
    model->peak_cuts = words + cuts_at;
    return NULL;
}

static const char *read_distribution(ct_model *model) {
    const ct_task *task = &model->task;
    const char *fault = NULL;
    if (model->stepwise) {
        fault = read_levels(model);
    } else if (task->idle_recent) {
        model->output_count = (size_t)task->details;
    } else {
        model->output_count = (size_t)(task->horizon + task->details);
        fault = read_error_tables(model);
    }
    if (!fault) {
        ct_set_knots(model);
    }
    return fault;
}

/* The section holds each cell's idle threshold, then each cell's ranked neighbours, then their weights. */
static const char *read_graph(ct_model *model) {
    size_t cells = (size_t)model->task.cells;
    size_t edges = cells * (size_t)model->task.ranked;
    if (model->stored[CT_GRAPH].size != (cells + 2 * edges) * CT_WORD) {
        return "its graph has the wrong size";
    }
    const float *words = (const float *)model->stored[CT_GRAPH].at;
    model->idle_thresholds = words;
    model->ranked_cells = (const int32_t *)(words + cells);
    model->ranked_weights = words + cells + edges;
    for (size_t i = 0; i < edges; i++) {
        if (!between(model->ranked_cells[i], 0, model->task.cells - 1)) {
            return "its graph names a cell that it lacks";
        }
    }
    return NULL;
}

static const char *read_program(ct_model *model, ct_bytes section) {
    if (!section.size) {
        return NULL; /* another engine runs the network */
    }
    ct_ports ports = {
        .window = model->task.window,
        .spans = (int64_t)model->span_count,
        .context = (int64_t)model->context_size,
        .weights = (int64_t)model->table_size,
        .slots = (int64_t)model->step_span_count,
        .result = (int64_t)model->output_count,
    };
    const char *fault = ct_program_load(&model->program, section.at, section.size, ports, model->kernels);
    if (fault) {
        return fault;
    }
    int32_t constant_cells = model->program.layout.constant_cells;
    if (constant_cells && (constant_cells != model->task.cells || !model->task.fixed_cells)) {
        return "its constants are for other cells";
    }
    return NULL;
}

/* Copies the sections that precede the program into the model, and takes them off the front of `rest`. */
static const char *copy_sections(ct_model *model, const ct_plan_header *header, ct_bytes *rest) {
    for (int section = 0; section < CT_PROGRAM; section++) {
        size_t size = header->sizes[section];
        if (size > rest->size) {
            return "it is cut short";
        }
        unsigned char *copy = ct_zeroed(size); /* a zero byte follows it, so even a damaged text has an end */
        if (!copy) {
            return CT_NO_MEMORY;
        }
        memcpy(copy, rest->at, size);
        model->stored[section] = (ct_bytes){copy, size};
        rest->at += size;
        rest->size -= size;
    }
    return rest->size == header->sizes[CT_PROGRAM] ? NULL : "it is cut short, or has bytes past its end";
}

static const char *read_sections(ct_model *model, const ct_plan_header *header, ct_bytes plan) {
    ct_bytes rest = {plan.at + sizeof *header, plan.size - sizeof *header};
    const char *fault = copy_sections(model, header, &rest);
    if (!fault) {
        fault = read_task(model);
    }
    if (!fault) {
        fault = read_texts(model);
    }
    if (!fault) {
        fault = check_spans(model);
    }
    if (!fault) {
        fault = read_distribution(model);
    }
    if (!fault) {
        fault = read_graph(model);
    }
    return fault ? fault : read_program(model, rest);
}

ct_status ct_read_plan(ct_model *model, ct_bytes plan, ct_error *error) {
    ct_plan_header header = {0};
    if (plan.size >= sizeof header) {
        memcpy(&header, plan.at, sizeof header);
    }
    if (header.magic != CT_PLAN_MAGIC || plan.size > MAX_PLAN_BYTES) {
        return ct_fail(error, CT_ERROR_DAMAGED, "the plan is cut short, is over 64 MiB, or is not a plan.");
    }
    if (!between(header.version, CT_OLDEST_PLAN_VERSION, CT_PLAN_VERSION)) {
        const char *way_out = header.version > CT_PLAN_VERSION ? "Upgrade celltide." : "Export its checkpoint again.";
        return ct_fail(error, CT_ERROR_VERSION, "the plan has format version %u, and this library reads up to %d. %s",
                       header.version, CT_PLAN_VERSION, way_out);
    }
    const char *fault = read_sections(model, &header, plan);
    if (fault) {
        ct_status status = strcmp(fault, CT_NO_MEMORY) == 0 ? CT_ERROR_MEMORY : CT_ERROR_DAMAGED;
        return ct_fail(error, status, "the plan cannot be used: %s.", fault);
    }
    return CT_OK;
}
