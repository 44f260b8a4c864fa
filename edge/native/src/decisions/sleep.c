/* When each cell may sleep, and why not (docs/decisions.md). */
#include <math.h>

#include "planner.h"

static const double DEFAULT_CONFIDENCE = 0.5;
static const int64_t MIN_MEASURED = 3 * CT_DAY; /* seconds of recent readings, under which a cell is new */

const char *ct_reason_name(ct_reason reason) {
    static const char *const NAMES[] = {
        "", "kept awake", "silent", "new", "down", "is a cover", "no cover", "cover down", "busy", "no room",
    };
    return (size_t)reason < sizeof NAMES / sizeof *NAMES ? NAMES[reason] : NULL;
}

/* The search for cells that are down ends before the planner begins, so the two work in the same part. */
typedef struct {
    uint8_t *down; /* [cells] */
    ct_memory search;
    ct_idle_window *learned; /* [cells]: a TGCN's windows */
    ct_planner planner;
} sleep_memory;

static ct_planner lay_out_planner(const ct_model *model, size_t cells, size_t horizon, ct_arena *arena) {
    size_t block = ct_block_cells(model, cells);
    ct_planner planner = {0};
    planner.past = ct_lay_out_past(model, arena);
    if (model->info.idle) {
        return planner;
    }
    planner.forecasts.chances = ct_take(arena, block, horizon, sizeof(float));
    planner.forecasts.medians = ct_take(arena, block, horizon, sizeof(float));
    planner.forecasts.uppers = ct_take(arena, block, horizon, sizeof(float));
    planner.forecasts.quantiles = ct_take(arena, model->table_size ? cells : 1, horizon, sizeof(float[CT_LOAD_LEVELS]));
    planner.paths = ct_take(arena, 1, 1, sizeof(ct_paths));
    planner.busy = ct_take(arena, 1, horizon, sizeof(ct_path_set));
    planner.usual_shares = ct_take(arena, 1, horizon, sizeof(float));
    planner.health = ct_take(arena, cells, 1, sizeof(uint8_t));
    planner.mean_loads = ct_take(arena, cells, 1, sizeof(float));
    planner.covers = ct_lay_out_covers(model, cells, horizon, arena);
    return planner;
}

static sleep_memory lay_out(const ct_model *model, const ct_request *request, ct_arena *arena) {
    sleep_memory memory = {0};
    if (model->info.idle) {
        memory.learned = ct_take(arena, request->cells, 1, sizeof(ct_idle_window));
        memory.planner = lay_out_planner(model, request->cells, request->horizon, arena);
        return memory;
    }
    memory.down = ct_take(arena, request->cells, 1, sizeof(uint8_t));
    ct_arena search_arena = *arena;
    memory.search.size = ct_spell_memory(model, request->cells, request->length);
    memory.search.bytes = ct_take(&search_arena, 1, memory.search.size, 1);
    memory.planner = lay_out_planner(model, request->cells, request->horizon, arena);
    arena->used = ct_larger(arena->used, search_arena.used);
    if (search_arena.overflowed || !memory.search.size) {
        arena->overflowed = 1;
    }
    return memory;
}

size_t ct_sleep_memory(const ct_model *model, size_t cells, size_t length, size_t horizon) {
    if (!model) {
        return 0;
    }
    ct_request request = {.cells = cells, .length = length, .stride = 1, .horizon = horizon};
    request = ct_with_defaults(model, request);
    ct_arena arena = {0};
    lay_out(model, &request, &arena);
    return ct_arena_size(&arena);
}

/* Whether a cell is silent, new or down, given its recent readings. */
static ct_reason health_of(const ct_planner *planner, size_t cell) {
    const ct_model *model = planner->decider->model;
    size_t count = ct_dependence_length(model);
    if (isnan(planner->past.readings[count - 1])) {
        return CT_REASON_SILENT;
    }
    int64_t measured = 0;
    for (size_t i = 0; i < count; i++) {
        measured += isnan(planner->past.readings[i]) ? 0 : model->info.step;
    }
    if (measured < MIN_MEASURED) {
        return CT_REASON_NEW;
    }
    return planner->rule.down && planner->rule.down[cell] ? CT_REASON_DOWN : CT_REASON_NONE;
}

/* The reason for a cell on its own. Covers may later give one that comes before `busy`. */
static ct_reason reason_for(const ct_sleep_rule *rule, size_t cell, ct_reason health, int has_window) {
    if (rule->keep_awake && rule->keep_awake[cell]) {
        return CT_REASON_KEPT_AWAKE;
    }
    if (health != CT_REASON_NONE) {
        return health;
    }
    return has_window ? CT_REASON_NONE : CT_REASON_BUSY;
}

static float mean_within(const float *values, ct_steps span) {
    double sum = 0;
    for (int32_t step = span.start; step < span.end; step++) {
        sum += values[step];
    }
    return (float)(sum / (span.end - span.start));
}

/* Plans for a cell of the block that was forecast last, as if there were no covers. */
static void plan_alone(ct_planner *planner, size_t cell) {
    ct_sleep_plan *plan = &planner->plans[cell];
    ct_read_errors(planner, cell);
    ct_reason health = health_of(planner, cell);
    planner->health[cell] = (uint8_t)health;
    ct_outlook outlook = ct_outlook_of(planner, cell);
    if (isnan(outlook.chances[0])) {
        *plan = (ct_sleep_plan){.confidence = NAN, .risk = NAN, .end = 1};
        plan->reason = reason_for(&planner->rule, cell, health, 0);
        return;
    }
    ct_start_cell_paths(planner, cell, (ct_company){0});
    ct_mark_busy_paths(&outlook, planner->paths);
    float confidence = ct_confidence_of(&outlook);
    ct_steps allowed = ct_allowed_window(&planner->rule, &outlook, confidence, NULL);
    ct_steps window = allowed.end ? allowed : ct_likeliest_window(&outlook);
    *plan = (ct_sleep_plan){
        .confidence = confidence,
        .risk = ct_risk_of(&outlook, window),
        .start = window.start,
        .end = window.end,
        .reason = reason_for(&planner->rule, cell, health, allowed.end > 0),
    };
    const float *medians = planner->forecasts.medians + (cell - planner->forecasts.first_row) * outlook.horizon;
    planner->mean_loads[cell] = ct_factor_of(&planner->rule, cell) * mean_within(medians, window);
}

static ct_status plan_from_forecasts(ct_planner *planner) {
    size_t cells = planner->decider->request.cells;
    size_t block = ct_block_cells(planner->decider->model, cells);
    ct_prepare_paths(planner->paths);
    for (size_t row = 0; row < cells; row += block) {
        size_t block_cells = ct_smaller(block, cells - row);
        ct_status status = ct_forecast_block(planner, row, block_cells);
        if (status != CT_OK) {
            return status;
        }
        for (size_t cell = row; cell < row + block_cells; cell++) {
            plan_alone(planner, cell);
        }
    }
    return planner->rule.cover ? ct_fit_to_covers(planner) : CT_OK;
}

/* A TGCN gives its windows itself. */
static ct_status plan_from_learned_windows(ct_planner *planner, ct_idle_window *windows) {
    const ct_decider *decider = planner->decider;
    const ct_sleep_rule *rule = &planner->rule;
    size_t cells = decider->request.cells;
    ct_status status =
        ct_run_forecast(decider, 0, ct_request_for_rows(decider, 0, cells), &(ct_result){.idle = windows});
    if (status != CT_OK) {
        return status;
    }
    for (size_t cell = 0; cell < cells; cell++) {
        ct_idle_window window = windows[cell];
        int is_sure = window.confidence >= (float)rule->confidence;
        int is_long_enough = (size_t)(window.end - window.start) >= rule->min_steps;
        ct_recent_readings(decider, cell, ct_dependence_length(decider->model), planner->past.readings);
        planner->plans[cell] = (ct_sleep_plan){
            .confidence = window.confidence,
            .risk = NAN,
            .start = window.start,
            .end = window.end,
            .reason = reason_for(rule, cell, health_of(planner, cell), is_sure && is_long_enough),
        };
    }
    return CT_OK;
}

static void write_verdicts(const ct_planner *planner) {
    double step_hours = (double)planner->decider->model->info.step / CT_HOUR;
    for (size_t cell = 0; cell < planner->decider->request.cells; cell++) {
        ct_sleep_plan *plan = &planner->plans[cell];
        plan->idle = plan->reason == CT_REASON_NONE;
        double hours = plan->idle ? step_hours * (plan->end - plan->start) : 0;
        plan->saved_wh = planner->rule.watts ? (float)(hours * planner->rule.watts[cell]) : NAN;
    }
}

static ct_sleep_rule rule_with_defaults(const ct_model *model, const ct_sleep_rule *given) {
    ct_sleep_rule rule = given ? *given : (ct_sleep_rule){0};
    rule.min_steps = ct_larger(rule.min_steps, 1);
    if (!rule.confidence && !rule.risk) {
        rule.confidence = model->info.idle ? model->info.confidence : DEFAULT_CONFIDENCE;
    }
    if (model->info.idle) {
        rule.down = NULL;
    }
    return rule;
}

static ct_status check(const ct_decider *decider, const ct_sleep_rule *rule, const ct_sleep_plan *plans) {
    const ct_request *request = &decider->request;
    if (request->horizon > (size_t)decider->model->info.max_horizon) {
        return CT_ERROR_HORIZON;
    }
    if (request->cells && (!plans || !request->idle_below)) {
        return CT_ERROR_ARGUMENT;
    }
    int numbers_fit = rule->risk >= 0 && rule->risk < 1 && rule->confidence <= 1 && rule->min_steps <= request->horizon;
    int needs_quantiles = rule->risk || rule->cover;
    return numbers_fit && !(needs_quantiles && decider->model->info.idle) ? CT_OK : CT_ERROR_ARGUMENT;
}

ct_status ct_decide_sleep(const ct_decider *decider, const ct_sleep_rule *given_rule, ct_sleep_plan *plans,
                          ct_memory memory) {
    const ct_model *model = decider->model;
    const ct_request *request = &decider->request;
    ct_sleep_rule rule = rule_with_defaults(model, given_rule);
    ct_status status = check(decider, &rule, plans);
    if (status != CT_OK || !request->cells) {
        return status;
    }
    if (!ct_memory_holds(memory, ct_sleep_memory(model, request->cells, request->length, request->horizon))) {
        return CT_ERROR_MEMORY;
    }
    ct_arena arena = ct_arena_in(memory);
    sleep_memory parts = lay_out(model, request, &arena);
    ct_planner *planner = &parts.planner;
    planner->decider = decider;
    planner->rule = rule;
    planner->plans = plans;
    if (rule.cover && !ct_covers_are_valid(planner)) {
        return CT_ERROR_ARGUMENT;
    }
    if (!rule.down && !model->info.idle) {
        status = ct_find_down_cells(decider, parts.down, parts.search);
        planner->rule.down = parts.down;
    }
    if (status == CT_OK) {
        status = model->info.idle ? plan_from_learned_windows(planner, parts.learned) : plan_from_forecasts(planner);
    }
    if (status == CT_OK) {
        write_verdicts(planner);
    }
    return status;
}

ct_status ct_plan_sleep(const ct_model *model, ct_workspace *workspace, const ct_request *request,
                        const ct_sleep_rule *rule, ct_sleep_plan *plans, ct_memory memory) {
    ct_decider decider;
    ct_status status = ct_begin_decision(model, workspace, NULL, request, &decider);
    return status == CT_OK ? ct_decide_sleep(&decider, rule, plans, memory) : status;
}
