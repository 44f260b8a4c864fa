/* Forecasts and decisions on a monitor's history. Only the spells carry anything from one step to the next. */
#include <string.h>

#include "monitor.h"

static bool has_history(const ct_monitor *monitor) {
    return monitor && monitor->history.steps > 0;
}

/* The monitor's history, with what the caller asks of it. */
static ct_request request_for(const ct_monitor *monitor, const ct_request *asked) {
    ct_request request = ct_monitor_history(monitor);
    if (!asked) {
        return request;
    }
    request.horizon = asked->horizon;
    request.coverage = asked->coverage;
    request.above = asked->above;
    request.levels = asked->levels;
    request.level_count = asked->level_count;
    if (asked->idle_below) {
        request.idle_below = asked->idle_below;
    }
    return request;
}

/* Whether the monitor's working memory was made for a decision that looks so far ahead. */
static bool has_room_for(const ct_monitor *monitor, const ct_request *request) {
    size_t horizon = request->horizon ? request->horizon : (size_t)monitor->model->info.horizon;
    return horizon <= monitor->horizon;
}

ct_status ct_monitor_forecast(ct_monitor *monitor, const ct_request *request, const ct_result *result) {
    if (!has_history(monitor)) {
        return CT_ERROR_ARGUMENT;
    }
    ct_request whole = request_for(monitor, request);
    return ct_forecast(monitor->model, monitor->workspace, &whole, result);
}

static ct_status update_spells(ct_monitor *monitor) {
    ct_followed_spells *followed = &monitor->followed;
    if (followed->has_searched && followed->changed_from == CT_NOTHING_CHANGED) {
        return CT_OK;
    }
    ct_spell_rule rule = {.false_alerts = followed->false_alerts, .scope = CT_SPELLS_RECENT};
    if (followed->has_searched) {
        rule.scope = CT_SPELLS_RESUMED;
        rule.since = followed->changed_from;
        rule.known = followed->spells;
        rule.known_count = followed->count;
    }
    ct_request request = ct_monitor_history(monitor);
    ct_spell_list list = {.spells = followed->spare, .capacity = followed->capacity};
    ct_status status = ct_find_spells(monitor->model, monitor->workspace, &request, &rule, &list, monitor->memory);
    if (status != CT_OK) {
        return status;
    }
    if (list.count > list.capacity) {
        return CT_ERROR_MEMORY;
    }
    followed->spare = followed->spells;
    followed->spells = list.spells;
    followed->count = list.count;
    followed->has_searched = true;
    followed->changed_from = CT_NOTHING_CHANGED;
    return CT_OK;
}

ct_status ct_monitor_find_spells(ct_monitor *monitor, const ct_spell **spells, size_t *count) {
    if (!has_history(monitor) || !spells || !count) {
        return CT_ERROR_ARGUMENT;
    }
    ct_status status = update_spells(monitor);
    *spells = monitor->followed.spells;
    *count = status == CT_OK ? monitor->followed.count : 0;
    return status;
}

static void mark_down_cells(ct_monitor *monitor) {
    int64_t end_of_origin = monitor->history.origin + monitor->model->info.step;
    memset(monitor->down, 0, monitor->cells);
    for (size_t i = 0; i < monitor->followed.count; i++) {
        const ct_spell *spell = monitor->followed.spells + i;
        if (spell->kind == CT_SPELL_DROP && spell->end == end_of_origin) {
            monitor->down[spell->cell] = 1;
        }
    }
}

ct_status ct_monitor_plan_sleep(ct_monitor *monitor, const ct_request *request, const ct_sleep_rule *rule,
                                ct_sleep_plan *plans) {
    if (!has_history(monitor)) {
        return CT_ERROR_ARGUMENT;
    }
    ct_request whole = request_for(monitor, request);
    if (!has_room_for(monitor, &whole)) {
        return CT_ERROR_HORIZON;
    }
    ct_sleep_rule whole_rule = rule ? *rule : (ct_sleep_rule){0};
    if (!whole_rule.down && !monitor->model->info.idle) {
        ct_status status = update_spells(monitor);
        if (status != CT_OK) {
            return status;
        }
        mark_down_cells(monitor);
        whole_rule.down = monitor->down;
    }
    return ct_plan_sleep(monitor->model, monitor->workspace, &whole, &whole_rule, plans, monitor->memory);
}

ct_status ct_monitor_find_congestion(ct_monitor *monitor, const ct_request *request, size_t at_least,
                                     ct_congestion *congestion) {
    if (!has_history(monitor)) {
        return CT_ERROR_ARGUMENT;
    }
    ct_request whole = request_for(monitor, request);
    if (!has_room_for(monitor, &whole)) {
        return CT_ERROR_HORIZON;
    }
    return ct_find_congestion(monitor->model, monitor->workspace, &whole, at_least, congestion, monitor->memory);
}
