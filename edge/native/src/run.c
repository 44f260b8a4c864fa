/* Runs a program, a tile of rows at a time. A per-cell model takes each tile through all its phases. In a graph
 * model, every cell finishes a phase before the next begins. */
#include "run.h"

#include <string.h>

#include "clock.h"
#include "distribution.h"
#include "result.h"
#include "window.h"

enum {
    PREFETCHED_LINES = 24, /* for each operation: more would wait for one another */
    FLOATS_IN_LINE = CT_CACHE_LINE / sizeof(float),
    FEW_ROWS = 3,    /* that run quicker on frames than on strips */
    FOR_READING = 0, /* the arguments of a prefetch */
    INTO_SECOND_LEVEL = 2,
};

/* The cells that go through the phases together: a tile of them, or all those of a graph model. Within this file, a
 * cell is numbered from the group's first, as are its window and its row of the store. */
typedef struct {
    const ct_job *job;
    ct_workspace *workspace;
    size_t first_cell; /* in the request */
    size_t cell_count;
    size_t prefetch_cell;  /* in the request: whose history is fetched into the cache next */
    size_t prefetch_value; /* in that cell's window */
    size_t prefetch_end;   /* the cell at which that stops */
} cell_group;

static size_t smaller(size_t first, size_t second) {
    return first < second ? first : second;
}

/* Then a window has left the cache, and its scratch memory, before the next phase reads it. */
static int is_more_than_a_tile(const cell_group *group) {
    return group->cell_count > CT_TILE;
}

static float *frame_of(const cell_group *group, size_t row) {
    return group->workspace->tile.frames + row * group->workspace->tile.stride;
}

/* Each row of a tile has room for two windows. Past the last row there is room for one more. */
static float *scratch_of(const cell_group *group, size_t row) {
    return group->workspace->scratch + 2 * row * (size_t)group->job->model->info.window;
}

/* Aims the prefetching at the tile after the one that begins at the group's cell `start`. */
static void prefetch_tile_after(cell_group *group, size_t start) {
    group->prefetch_cell = group->first_cell + start + CT_TILE;
    group->prefetch_value = 0;
    group->prefetch_end = smaller(group->prefetch_cell + CT_TILE, group->job->request.cells);
}

/* The next tile's windows come into the cache a little at a time, behind this one's arithmetic. */
static void prefetch_some(cell_group *group) {
    size_t length = group->job->request.length;
    size_t window = (size_t)group->job->model->info.window;
    size_t skipped = length > window ? length - window : 0;
    for (int line = 0; line < PREFETCHED_LINES && group->prefetch_cell < group->prefetch_end; line++) {
        const float *history = ct_history_of(group->job, group->prefetch_cell);
        __builtin_prefetch(history + skipped + group->prefetch_value, FOR_READING, INTO_SECOND_LEVEL);
        group->prefetch_value += FLOATS_IN_LINE;
        if (skipped + group->prefetch_value >= length) {
            group->prefetch_value = 0;
            group->prefetch_cell++;
        }
    }
}

/* Takes the tile through one phase, whose operations begin at `first_op`. `kernels` has one for each kind. */
static void run_ops(cell_group *group, const ct_phase *phase, size_t first_op, ct_op_kernel *const *kernels) {
    const ct_model *model = group->job->model;
    const ct_program *program = &model->program;
    for (size_t i = first_op; i < first_op + (size_t)phase->op_count; i++) {
        if (group->prefetch_cell < group->prefetch_end) {
            prefetch_some(group);
        }
        const ct_op *op = &program->ops[i];
        kernels[op->kind](op, program->data, &program->matrices[i], &group->workspace->tile);
    }
}

/* In a group of more than a tile, other cells have since used a copied window's scratch memory, so it is read again. */
static ct_window *valid_window(const cell_group *group, size_t cell, size_t row) {
    ct_window *window = &group->workspace->windows[cell];
    if (window->copied && is_more_than_a_tile(group)) {
        ct_read_window(group->job, group->first_cell + cell, scratch_of(group, row), window);
    }
    return window;
}

/* The series is the window's means over the model's spans or, if it has none, the values at its lags. */
static void write_series(const ct_model *model, const ct_window *window, float *series) {
    if (model->span_count) {
        ct_read_spans(model, window, series);
        return;
    }
    const ct_program *program = &model->program;
    const ct_run *runs = (const ct_run *)(program->data + program->layout.lags_at);
    model->kernels->lags(window->filled, (size_t)model->info.window, runs, (size_t)program->layout.lag_runs,
                         window->mean, window->gain, series);
}

/* Writes what the first phase reads into a row's frame. */
static void write_cell_inputs(const cell_group *group, size_t cell, size_t row) {
    const ct_job *job = group->job;
    const ct_model *model = job->model;
    const ct_layout *layout = &model->program.layout;
    const ct_window *window = valid_window(group, cell, row);
    float *frame = frame_of(group, row);
    write_series(model, window, frame + layout->series_at);
    frame[layout->zero_at] = window->zero;
    memcpy(frame + layout->clock_at, job->moment.clock, sizeof job->moment.clock);
    if (model->stepwise) {
        memcpy(frame + layout->pace_at, model->pace, sizeof model->pace);
    }
    if (model->table_size) {
        ct_read_weights(job, group->workspace->windows, cell, frame + layout->weights_at);
    }
    if (model->context_size) {
        ct_read_context(job, group->first_cell + cell, window, scratch_of(group, CT_TILE), frame + layout->context_at);
    }
}

/* A row's outputs, with its forecasts in KPI units and its details as they are. They last until the next call.
 * The network's values lie `stride` apart. */
static const float *outputs_of(const cell_group *group, const float *standardised, size_t stride,
                               const ct_window *window) {
    const ct_model *model = group->job->model;
    size_t forecast_count = model->output_count - (size_t)model->info.details;
    float *outputs = group->workspace->outputs;
    for (size_t i = 0; i < forecast_count; i++) {
        float value = window->mean + window->deviation * standardised[i * stride];
        outputs[i] = value < window->floor ? window->floor : value;
    }
    for (size_t i = forecast_count; i < model->output_count; i++) {
        outputs[i] = standardised[i * stride];
    }
    return outputs;
}

static void finish_tile_of_cells(const cell_group *group) {
    const ct_tile *tile = &group->workspace->tile;
    for (size_t row = 0; row < tile->cells; row++) {
        ct_window *window = valid_window(group, tile->cell[row], row);
        const float *result = frame_of(group, row) + group->job->model->program.layout.result_at;
        ct_finish_cell(group->job, group->first_cell + tile->cell[row], window, outputs_of(group, result, 1, window));
    }
}

static void run_cell_phase(cell_group *group, const ct_phase *phase, size_t first_op) {
    const ct_program *program = &group->job->model->program;
    int is_first = phase == &program->phases[0];
    int is_last = phase == &program->phases[program->layout.phase_count - 1];
    ct_tile *tile = &group->workspace->tile;
    for (size_t start = 0; start < group->cell_count; start += CT_TILE) {
        tile->cells = smaller(group->cell_count - start, CT_TILE);
        if (is_first || (is_last && is_more_than_a_tile(group))) {
            prefetch_tile_after(group, start);
        }
        for (size_t row = 0; row < tile->cells; row++) {
            tile->cell[row] = start + row;
            if (is_first) {
                write_cell_inputs(group, start + row, row);
            }
        }
        run_ops(group, phase, first_op, group->job->model->kernels->op);
        if (is_last) {
            finish_tile_of_cells(group);
        }
    }
}

static float *strip_of(const cell_group *group, int32_t offset) {
    return group->workspace->tile.strips + (size_t)offset * CT_TILE;
}

/* Writes what the phase for each step reads into the strips. `steps` holds each row's step of the horizon. It takes
 * together the rows of one cell whose slots follow one another in the window. */
static void write_step_inputs(const cell_group *group, const size_t *steps) {
    const ct_model *model = group->job->model;
    const ct_tile *tile = &group->workspace->tile;
    float *slots = strip_of(group, model->program.layout.slots_at);
    float *features = strip_of(group, model->program.layout.lead_at);
    size_t row = 0;
    while (row < tile->cells) {
        size_t cell = tile->cell[row];
        int32_t lead = ct_lead_of(group->job, steps[row]);
        size_t left_in_season = (size_t)(model->season - (lead - 1) % model->season);
        size_t limit = smaller(row + left_in_season, tile->cells);
        size_t end = row + 1;
        while (end < limit && tile->cell[end] == cell &&
               ct_lead_of(group->job, steps[end]) == lead + (int32_t)(end - row)) {
            end++;
        }
        ct_read_slot_strips(model, &group->workspace->windows[cell], lead, row, end, slots, features);
        row = end;
    }
}

/* Copies `count` values from the offset `at` on, for each row in use. */
static void strips_to_frames(const ct_tile *tile, size_t at, size_t count) {
    for (size_t row = 0; row < tile->cells; row++) {
        float *frame = tile->frames + row * tile->stride;
        const float *lane = tile->strips + row;
        for (size_t i = at; i < at + count; i++) {
            frame[i] = lane[i * CT_TILE];
        }
    }
}

static void frames_to_strips(const ct_tile *tile, size_t at, size_t count) {
    for (size_t row = 0; row < tile->cells; row++) {
        const float *frame = tile->frames + row * tile->stride;
        float *lane = tile->strips + row;
        for (size_t i = at; i < at + count; i++) {
            lane[i * CT_TILE] = frame[i];
        }
    }
}

/* Takes the strips through the phase. It runs on the frames if an operation has no kernel for strips, or if the rows
 * are so few that most lanes would idle. */
static void run_step_ops(cell_group *group, const ct_phase *phase, size_t first_op) {
    const ct_model *model = group->job->model;
    if (model->program.runs_on_strips && group->workspace->tile.cells > FEW_ROWS) {
        run_ops(group, phase, first_op, model->kernels->strip_op);
        return;
    }
    const ct_layout *layout = &model->program.layout;
    const ct_tile *tile = &group->workspace->tile;
    strips_to_frames(tile, (size_t)layout->slots_at, model->step_span_count);
    strips_to_frames(tile, (size_t)layout->lead_at, CT_LEAD);
    run_ops(group, phase, first_op, model->kernels->op);
    frames_to_strips(tile, (size_t)layout->result_at, model->output_count);
}

static void finish_tile_of_steps(const cell_group *group, const size_t *steps) {
    const ct_tile *tile = &group->workspace->tile;
    const float *results = strip_of(group, group->job->model->program.layout.result_at);
    for (size_t row = 0; row < tile->cells; row++) {
        size_t cell = tile->cell[row];
        ct_window *window = &group->workspace->windows[cell];
        const float *outputs = outputs_of(group, results + row, CT_TILE, window);
        ct_finish_step(group->job, group->first_cell + cell, steps[row], 0, window, outputs);
    }
}

/* The rows are the steps of one cell after another, for the cells from `start` up to `end`. */
static void run_steps(cell_group *group, const ct_phase *phase, size_t first_op, size_t start, size_t end) {
    ct_tile *tile = &group->workspace->tile;
    size_t steps[CT_TILE];
    size_t cell = start;
    size_t step = 0;
    while (cell < end) {
        size_t row = 0;
        for (; row < CT_TILE && cell < end; row++) {
            tile->cell[row] = cell;
            steps[row] = step;
            step++;
            if (step == group->job->request.horizon) {
                step = 0;
                cell++;
            }
        }
        tile->cells = row;
        write_step_inputs(group, steps);
        run_step_ops(group, phase, first_op);
        finish_tile_of_steps(group, steps);
    }
}

/* It goes a tile of cells at a time, as scratch memory holds the windows of no more. */
static void run_step_phase(cell_group *group, const ct_phase *phase, size_t first_op) {
    int32_t *wild_counts = group->job->result.wild;
    for (size_t start = 0; start < group->cell_count; start += CT_TILE) {
        size_t end = smaller(start + CT_TILE, group->cell_count);
        if (is_more_than_a_tile(group)) {
            prefetch_tile_after(group, start);
        }
        for (size_t cell = start; cell < end; cell++) {
            const ct_window *window = valid_window(group, cell, cell - start);
            if (wild_counts) {
                wild_counts[group->first_cell + cell] = window->wild_count;
            }
        }
        run_steps(group, phase, first_op, start, end);
    }
}

static void run_group(cell_group *group) {
    const ct_program *program = &group->job->model->program;
    ct_workspace *workspace = group->workspace;
    for (size_t cell = 0; cell < group->cell_count; cell++) {
        ct_read_window(group->job, group->first_cell + cell, scratch_of(group, cell % CT_TILE),
                       &workspace->windows[cell]);
    }
    workspace->tile.stored_cells = group->cell_count;
    workspace->tile.neighbours = group->job->request.neighbours;
    size_t first_op = 0;
    for (int32_t i = 0; i < program->layout.phase_count; i++) {
        const ct_phase *phase = &program->phases[i];
        if (phase->scope == CT_EACH_CELL) {
            run_cell_phase(group, phase, first_op);
        } else if (phase->scope == CT_EACH_STEP) {
            run_step_phase(group, phase, first_op);
        } else {
            workspace->tile.cells = 1;
            run_ops(group, phase, first_op, group->job->model->kernels->op);
        }
        first_op += (size_t)phase->op_count;
    }
}

void ct_run_program(const ct_job *job, ct_workspace *workspace) {
    size_t cells = job->request.cells;
    size_t group_size = job->model->table_size ? cells : CT_TILE;
    for (size_t first_cell = 0; first_cell < cells; first_cell += group_size) {
        cell_group group = {
            .job = job,
            .workspace = workspace,
            .first_cell = first_cell,
            .cell_count = smaller(cells - first_cell, group_size),
        };
        run_group(&group);
    }
}
