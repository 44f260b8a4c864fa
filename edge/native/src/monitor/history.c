/* A monitor's readings: a window of steps that slides on as later ones come. */
#include <math.h>
#include <string.h>

#include "monitor.h"

enum {
    LONGEST_JUMP = 7 * CT_DAY /* in seconds; one reading with a wrong date must not wipe out the history */
};

static void fill_with_gaps(float *values, size_t count) {
    for (size_t i = 0; i < count; i++) {
        values[i] = NAN;
    }
}

void ct_clear_monitor(ct_monitor *monitor) {
    ct_history *history = &monitor->history;
    fill_with_gaps(history->values, monitor->cells * history->room * monitor->kpis);
    history->steps = 0;
    history->end = history->length;
    history->origin = 0;
    monitor->followed.count = 0;
    monitor->followed.has_searched = false;
    monitor->followed.changed_from = CT_NOTHING_CHANGED;
}

static void note_change(ct_monitor *monitor, int64_t time) {
    if (time < monitor->followed.changed_from) {
        monitor->followed.changed_from = time;
    }
}

/* Moves each cell's newest `kept` steps to the start of its room, and makes gaps of the rest. */
static void move_back(ct_monitor *monitor, size_t kept) {
    ct_history *history = &monitor->history;
    size_t kpis = monitor->kpis;
    for (size_t row = 0; row < monitor->cells; row++) {
        float *room = history->values + row * history->room * kpis;
        memmove(room, room + (history->end - kept) * kpis, kept * kpis * sizeof *room);
        fill_with_gaps(room + kept * kpis, (history->room - kept) * kpis);
    }
}

static void move_origin(ct_monitor *monitor, int64_t time) {
    ct_history *history = &monitor->history;
    int64_t step = monitor->model->info.step;
    int64_t distance = (time - history->origin) / step;
    size_t new_steps = distance < (int64_t)history->length ? (size_t)distance : history->length;
    if (history->end + new_steps <= history->room) {
        history->end += new_steps;
    } else {
        move_back(monitor, history->length - new_steps);
        history->end = history->length;
    }
    history->steps += new_steps;
    if (history->steps > history->length) {
        history->steps = history->length;
    }
    note_change(monitor, history->origin + step);
    history->origin = time;
}

ct_push ct_monitor_advance(ct_monitor *monitor, int64_t time) {
    if (!monitor || !ct_is_monitor_time(time)) {
        return CT_PUSH_INVALID;
    }
    ct_history *history = &monitor->history;
    if (history->steps == 0) {
        history->origin = time;
        history->steps = 1;
        note_change(monitor, time);
        return CT_PUSH_TAKEN;
    }
    if ((time - history->origin) % monitor->model->info.step != 0) {
        return CT_PUSH_OFF_GRID;
    }
    if (time <= history->origin) {
        return CT_PUSH_REPEATED;
    }
    move_origin(monitor, time);
    return CT_PUSH_TAKEN;
}

static bool are_same_readings(const float *held, const float *given, size_t count) {
    for (size_t i = 0; i < count; i++) {
        bool both_are_gaps = isnan(held[i]) && isnan(given[i]);
        if (!both_are_gaps && held[i] != given[i]) {
            return false;
        }
    }
    return true;
}

ct_push ct_monitor_push(ct_monitor *monitor, size_t row, int64_t time, const float *values) {
    if (!monitor || row >= monitor->cells || !values || !ct_is_monitor_time(time)) {
        return CT_PUSH_INVALID;
    }
    ct_history *history = &monitor->history;
    if (history->steps > 0 && time - history->origin > LONGEST_JUMP) {
        return CT_PUSH_TOO_FAR;
    }
    ct_push advance = ct_monitor_advance(monitor, time);
    if (advance == CT_PUSH_OFF_GRID) {
        return advance;
    }
    int64_t age = (history->origin - time) / monitor->model->info.step;
    if (age >= (int64_t)history->length) {
        return CT_PUSH_TOO_OLD;
    }
    float *held = ct_held_at(monitor, row, (size_t)age);
    if (are_same_readings(held, values, monitor->kpis)) {
        return advance;
    }
    memcpy(held, values, monitor->kpis * sizeof *held);
    if ((size_t)age >= history->steps) {
        history->steps = (size_t)age + 1;
    }
    note_change(monitor, time);
    return age == 0 ? CT_PUSH_TAKEN : CT_PUSH_LATE;
}

ct_request ct_monitor_history(const ct_monitor *monitor) {
    if (!monitor) {
        return (ct_request){0};
    }
    const ct_history *history = &monitor->history;
    return (ct_request){
        .history = history->steps > 0 ? ct_held_at(monitor, 0, history->steps - 1) : NULL,
        .cells = monitor->cells,
        .length = history->steps,
        .stride = (ptrdiff_t)(history->room * monitor->kpis),
        .origin = history->origin,
        .neighbours = monitor->neighbours,
        .weights = monitor->weights,
        .idle_below = monitor->model->info.idle ? monitor->idle_below : NULL,
    };
}
