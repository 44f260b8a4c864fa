/* Asks the monitor for a step's forecasts and decisions, and writes them as one JSON line for each cell. */
#include <math.h>
#include <stdlib.h>

#include "watch.h"

reporter new_reporter(const site *place) {
    const flags *given = place->given;
    bool is_tgcn = place->model && ct_model_info(place->model)->idle;
    reporter report = {.plans_sleep = is_tgcn || has_sleep_flags(given), .coverage = coverage_of(given)};
    if (report.plans_sleep) {
        report.sleep_asked = read_sleep_flags(given, place->model);
    }
    report.above_asked = read_cell_numbers("--above", given->above, "cell,threshold", false);
    return report;
}

static bool forecasts_traffic(const site *place) {
    return !ct_model_info(place->model)->idle;
}

static void size_results(reporter *report, const site *place) {
    size_t cells = place->cells.count;
    size_t size = cells * place->horizon;
    ct_result *forecasts = &report->forecasts;
    forecasts->forecast = resized(forecasts->forecast, size, sizeof(float));
    forecasts->lower = resized(forecasts->lower, size, sizeof(float));
    forecasts->upper = resized(forecasts->upper, size, sizeof(float));
    forecasts->peak = resized(forecasts->peak, size, sizeof(uint8_t));
    if (report->above) {
        forecasts->chance = resized(forecasts->chance, size, sizeof(float));
    }
    report->plans = resized(report->plans, cells, sizeof *report->plans);
    report->congestion = resized(report->congestion, cells, sizeof *report->congestion);
}

/* A flag that fits no cell is only a warning here, as its cell may yet come. */
static void fit_to_cells(reporter *report, const site *place) {
    report->generation = place->generation;
    free(report->above);
    report->above = numbers_for(&report->above_asked, place->cells);
    warn_of_missing("--above", report->above, place->cells, "they get no chance");
    if (report->plans_sleep) {
        free_sleep_settings(&report->sleep);
        report->sleep = settle_sleep(&report->sleep_asked, place->model, place->cells, place->horizon, warn);
    }
    if (place->congestion_horizon) {
        report->at_least = at_least_of(place->given, place->congestion_horizon);
    }
    size_results(report, place);
}

/* Once in a run, when a day of readings is there to judge by. */
static void check_limits_once(reporter *report, const site *place) {
    ct_request history = ct_monitor_history(place->monitor);
    if (report->has_checked_limits || (int64_t)history.length * step_of_site(place) < DAY) {
        return;
    }
    report->has_checked_limits = true;
    if (report->sleep.idle_below) {
        check_limits(place->model, &history, report->sleep.idle_below, CT_LIMIT_IDLE);
    }
    if (report->above) {
        check_limits(place->model, &history, report->above, CT_LIMIT_CONGESTION);
    }
}

typedef struct {
    const ct_spell *next; /* they are sorted by cell */
    size_t left;
} spell_queue;

/* Fills the reporter's results, and returns the recent spells. */
static spell_queue decide(reporter *report, const site *place) {
    ct_request request = {
        .horizon = place->horizon,
        .coverage = report->coverage,
        .above = report->above,
        .idle_below = report->sleep.idle_below,
    };
    spell_queue spells = {0};
    if (forecasts_traffic(place)) {
        require(ct_monitor_forecast(place->monitor, &request, &report->forecasts));
        require(ct_monitor_find_spells(place->monitor, &spells.next, &spells.left));
    }
    if (report->plans_sleep) {
        require(ct_monitor_plan_sleep(place->monitor, &request, &report->sleep.rule, report->plans));
    }
    if (place->congestion_horizon) {
        request.horizon = place->congestion_horizon;
        require(ct_monitor_find_congestion(place->monitor, &request, report->at_least, report->congestion));
    }
    return spells;
}

static void put_array(row_writer *line, const char *name, const float *values, size_t count) {
    put_field_name(line, name);
    for (size_t i = 0; i < count; i++) {
        fputc(i == 0 ? '[' : ',', line->out);
        put_json_number(line->out, values[i]);
    }
    fputc(']', line->out);
}

static void put_forecast(row_writer *line, const ct_result *results, size_t cell, size_t horizon) {
    size_t start = cell * horizon;
    put_array(line, "forecast", results->forecast + start, horizon);
    put_array(line, "lower", results->lower + start, horizon);
    put_array(line, "upper", results->upper + start, horizon);
    put_field_name(line, "peak");
    for (size_t i = start; i < start + horizon; i++) {
        fputc(i == start ? '[' : ',', line->out);
        put_json_number(line->out, isnan(results->forecast[i]) ? NAN : results->peak[i]);
    }
    fputc(']', line->out);
    if (results->chance) {
        put_array(line, "chance", results->chance + start, horizon);
    }
}

static row_writer open_object(FILE *out) {
    fputc('{', out);
    return (row_writer){.out = out, .as_json = true, .is_first = true};
}

/* Takes the spells up to this cell's last off the queue, and writes those of them that last up to `end`. */
static void put_lasting_spells(row_writer *line, spell_queue *spells, size_t cell, int64_t end) {
    put_field_name(line, "unusual");
    fputc('[', line->out);
    const char *separator = "";
    while (spells->left > 0 && (size_t)spells->next->cell <= cell) {
        const ct_spell *spell = spells->next;
        spells->next++;
        spells->left--;
        if ((size_t)spell->cell == cell && spell->end == end) {
            fputs(separator, line->out);
            row_writer object = open_object(line->out);
            put_spell(&object, spell);
            fputc('}', line->out);
            separator = ",";
        }
    }
    fputc(']', line->out);
}

static void put_line(FILE *out, const reporter *report, const site *place, size_t cell, spell_queue *spells) {
    int64_t origin = origin_of(place);
    int64_t step = step_of_site(place);
    row_writer line = open_object(out);
    put_field_name(&line, "cell");
    put_json_text(out, place->cells.names[cell]);
    put_time_field(&line, "origin", origin);
    put_number_field(&line, "step", (float)step);
    put_number_field(&line, "measured", held_values(place, cell, origin)[0]);
    if (forecasts_traffic(place)) {
        put_forecast(&line, &report->forecasts, cell, place->horizon);
        put_lasting_spells(&line, spells, cell, origin + step);
    }
    if (report->plans_sleep) {
        put_field_name(&line, "sleep");
        row_writer object = open_object(out);
        put_sleep_plan(&object, report->plans + cell, origin, step, place->given->watts != NULL);
        fputc('}', out);
    }
    if (place->congestion_horizon) {
        put_field_name(&line, "congestion");
        row_writer object = open_object(out);
        put_congestion(&object, report->congestion + cell, origin, step);
        fputc('}', out);
    }
    fputs("}\n", out);
}

ct_bytes report_step(reporter *report, const site *place) {
    if (report->generation != place->generation) {
        fit_to_cells(report, place);
    }
    check_limits_once(report, place);
    spell_queue spells = decide(report, place);

    char *text;
    size_t size;
    FILE *out = open_memstream(&text, &size);
    require(out ? CT_OK : CT_ERROR_MEMORY);
    for (size_t cell = 0; cell < place->cells.count; cell++) {
        if (has_readings(place, cell)) {
            put_line(out, report, place, cell, &spells);
        }
    }
    bool is_whole = !ferror(out) && fclose(out) == 0;
    require(is_whole ? CT_OK : CT_ERROR_MEMORY);
    return (ct_bytes){(const unsigned char *)text, size};
}
