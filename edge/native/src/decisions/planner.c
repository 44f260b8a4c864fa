#include "planner.h"

#include <math.h>

static ct_status forecast(ct_planner *planner, size_t first_row, size_t cells, int with_quantiles) {
    ct_forecasts *forecasts = &planner->forecasts;
    ct_request request = ct_request_for_rows(planner->decider, first_row, cells);
    request.above = planner->decider->request.idle_below + first_row;
    request.coverage = CT_SHARE_COVERAGE;
    ct_result result = {.forecast = forecasts->medians, .upper = forecasts->uppers, .chance = forecasts->chances};
    double levels[CT_LOAD_LEVELS];
    if (with_quantiles) {
        for (int i = 0; i < CT_LOAD_LEVELS; i++) {
            double score = (i - CT_LOAD_LEVELS / 2) * CT_LOAD_SCORE_SPACING;
            levels[i] = erfc(-score * M_SQRT1_2) / 2;
        }
        request.levels = levels;
        request.level_count = CT_LOAD_LEVELS;
        result.quantiles = forecasts->quantiles;
    }
    forecasts->first_row = first_row;
    forecasts->cells = cells;
    forecasts->has_quantiles = with_quantiles;
    return ct_run_forecast(planner->decider, first_row, request, &result);
}

ct_status ct_forecast_block(ct_planner *planner, size_t first_row, size_t cells) {
    return forecast(planner, first_row, cells, 0);
}

ct_status ct_forecast_with_quantiles(ct_planner *planner, size_t cell) {
    if (!planner->decider->model->table_size) {
        return forecast(planner, cell, 1, 1);
    }
    return planner->forecasts.has_quantiles ? CT_OK : forecast(planner, 0, planner->decider->request.cells, 1);
}

void ct_read_errors(ct_planner *planner, size_t cell) {
    const ct_model *model = planner->decider->model;
    ct_recent_readings(planner->decider, cell, ct_dependence_length(model), planner->past.readings);
    ct_find_past_errors(model, &planner->past);
}

void ct_start_cell_paths(ct_planner *planner, size_t cell, ct_company company) {
    const ct_model *model = planner->decider->model;
    const ct_forecasts *forecasts = &planner->forecasts;
    size_t horizon = planner->decider->request.horizon;
    size_t at = (cell - forecasts->first_row) * horizon;
    for (size_t i = 0; i < horizon; i++) {
        planner->usual_shares[i] =
            ct_usual_share(model, &planner->past, i, forecasts->medians[at + i], forecasts->uppers[at + i]);
    }
    int64_t origin_step = planner->decider->request.origin / model->info.step;
    ct_start_paths(planner->paths, ct_dependence_of(model, &planner->past), company, origin_step);
}

ct_outlook ct_outlook_of(const ct_planner *planner, size_t cell) {
    size_t horizon = planner->decider->request.horizon;
    return (ct_outlook){
        .horizon = horizon,
        .min_steps = planner->rule.min_steps,
        .chances = planner->forecasts.chances + (cell - planner->forecasts.first_row) * horizon,
        .usual_shares = planner->usual_shares,
        .busy = planner->busy,
    };
}

ct_steps ct_allowed_window(const ct_sleep_rule *rule, const ct_outlook *outlook, float confidence,
                           const ct_window_test *test) {
    if (confidence < rule->confidence) {
        return (ct_steps){0};
    }
    return rule->risk ? ct_longest_window(outlook, rule->risk, test) : ct_likeliest_window(outlook);
}
