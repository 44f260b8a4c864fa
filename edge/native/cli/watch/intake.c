/* Puts rows into the monitor, and tells when a step is complete (docs/c.md).
 *
 * One row with a wrong date could wipe out the history, or make every true row late. So rows that lie long after the
 * origin wait until more rows bear them out. */
#include <math.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "watch.h"

enum {
    WARNINGS_IN_A_STEP = 10,
    SURE_STAMPS = 3, /* in a row; as a file's reader doubts no more than the last two */
    MAX_WAITING_ROWS = 4 * MAX_WATCHED_CELLS,
    JUMPS_OF_ANOTHER_STEP = 4 /* so many equal ones in a row are no chance gaps */
};

/* ---- Warnings --------------------------------------------------------------------------------------------------- */

static bool may_warn(watcher *run) {
    run->warnings_in_step++;
    if (run->warnings_in_step == WARNINGS_IN_A_STEP + 1) {
        warn("more rows are faulty. They are not named until the next step.");
    }
    return run->warnings_in_step <= WARNINGS_IN_A_STEP;
}

void pass_over(watcher *run, size_t line, const char *reason) {
    run->rows_passed_over++;
    if (may_warn(run)) {
        warn("line %zu is passed over: %s.", line, reason);
    }
}

static void tell_of_late_rows(watcher *run) {
    if (run->late_rows > 0) {
        say("%zu rows came after their step was complete. They count from the next step on.", run->late_rows);
        run->late_rows = 0;
    }
}

static void check_jump(watcher *run, int64_t jump) {
    run->equal_jumps = jump == run->last_jump ? run->equal_jumps + 1 : 1;
    run->last_jump = jump;
    int64_t step = step_of_site(&run->place);
    if (jump != step && run->equal_jumps == JUMPS_OF_ANOTHER_STEP) {
        warn("rows come every %lld s, but the model's step is %lld s, so the steps between are gaps. Use a bundle, "
             "--step and --state that fit the rows.",
             (long long)jump, (long long)step);
    }
}

/* ---- Rows up to the origin -------------------------------------------------------------------------------------- */

static bool is_empty(const watcher *run, const feed_row *row) {
    for (size_t kpi = 0; kpi < kpi_count(&run->place); kpi++) {
        if (!isnan(row->values[kpi])) {
            return false;
        }
    }
    return true;
}

/* The first KPI's percentages are left to the model's own screen, as they decide what kind it is. */
static float possible_reading(watcher *run, const feed_row *row, size_t kpi) {
    float reading = row->values[kpi];
    if (!is_impossible(reading, run->place.kinds[kpi])) {
        return reading;
    }
    if (may_warn(run)) {
        warn("line %zu: the reading %g cannot be right, and is taken as a gap.", row->line, reading);
    }
    return NAN;
}

static void push(watcher *run, size_t cell, int64_t time, const float *values) {
    ct_push outcome = ct_monitor_push(run->place.monitor, cell, time, values);
    if (outcome == CT_PUSH_TAKEN || outcome == CT_PUSH_LATE) {
        run->is_saved = false;
    }
}

/* A reading replaces an earlier one, but an empty field does not. */
static void push_row(watcher *run, size_t cell, const feed_row *row) {
    const site *place = &run->place;
    bool is_gap = row->is_gap || is_excluded(&run->excluded, place->cells, cell, row->time, step_of_site(place));
    const float *held = held_values(place, cell, row->time);
    bool is_news = false;
    float values[MAX_COLUMNS];
    for (size_t kpi = 0; kpi < kpi_count(place); kpi++) {
        float before = held ? held[kpi] : NAN;
        values[kpi] = isnan(row->values[kpi]) ? before : possible_reading(run, row, kpi);
        if (is_gap) {
            values[kpi] = NAN;
        }
        if (!isnan(values[kpi]) && values[kpi] != before) {
            is_news = true;
        }
    }
    push(run, cell, row->time, values);
    run->row_times[cell] = row->time;
    bool is_late = row->time < origin_of(place) || ct_monitor_mark(place->monitor) == STEP_WRITTEN;
    if (is_late && is_news) {
        run->late_rows++;
    }
}

static void forget_row_times(watcher *run) {
    free(run->row_times);
    run->row_times = allocated(run->place.cells.count, sizeof *run->row_times);
}

static void push_rows(watcher *run, const row_list *rows) {
    for (size_t i = 0; i < rows->count; i++) {
        push_row(run, (size_t)ct_monitor_row(run->place.monitor, rows->rows[i].cell), rows->rows + i);
    }
}

void admit_newcomers(watcher *run) {
    if (run->newcomers.count == 0) {
        return;
    }
    add_cells(&run->place, &run->newcomers);
    forget_row_times(run);
    run->is_saved = false;
    push_rows(run, &run->newcomers);
    free_rows(&run->newcomers);
}

static void place_row(watcher *run, const feed_row *row) {
    site *place = &run->place;
    ptrdiff_t cell = ct_monitor_row(place->monitor, row->cell);
    if (cell >= 0) {
        push_row(run, (size_t)cell, row);
    } else if (ct_model_info(place->model)->fixed_cells) {
        pass_over(run, row->line, "the model knows only the cells that it was trained on");
        return;
    } else if (!is_empty(run, row)) {
        hold_row(&run->newcomers, row, kpi_count(place));
    }
    run->rows_taken++;
    if (run->newcomers.count == MAX_WAITING_ROWS) {
        admit_newcomers(run);
    }
}

/* ---- Rows after the origin -------------------------------------------------------------------------------------- */

static void begin_step(watcher *run, int64_t time) {
    admit_newcomers(run);
    complete_step(run);
    tell_of_late_rows(run);
    check_jump(run, time - origin_of(&run->place));
    ct_monitor_advance(run->place.monitor, time);
    set_phase(run, STEP_OPEN);
    run->warnings_in_step = 0;
}

/* The distinct times of the rows that wait, in their order. There are SURE_STAMPS at most. */
static size_t waiting_stamps(const watcher *run, stamp *stamps) {
    size_t count = 0;
    for (size_t i = 0; i < run->ahead.count && count < SURE_STAMPS; i++) {
        size_t known = 0;
        while (known < count && stamps[known].time != run->ahead.rows[i].time) {
            known++;
        }
        if (known == count) {
            stamps[count] = (stamp){.time = run->ahead.rows[i].time};
            count++;
        }
    }
    return count;
}

static int by_time_and_line(const void *left, const void *right) {
    const feed_row *one = left;
    const feed_row *other = right;
    if (one->time != other->time) {
        return one->time < other->time ? -1 : 1;
    }
    return one->line < other->line ? -1 : 1;
}

/* The starter takes its step from the first rows. */
static void find_step(watcher *run) {
    stamp stamps[SURE_STAMPS];
    size_t count = waiting_stamps(run, stamps);
    time_grid grid;
    if (count == 1 || find_grid(stamps, count, USUAL_STEP, false, &grid) != NULL) {
        fail("the first rows do not show the step. Give it, as in --step 15min, and send them again.");
    }
    set_step(&run->place, grid.step);
}

/* Moves the origin to the earliest of the rows that wait, and takes them all again. Later ones may wait anew. */
static void believe_waiting_rows(watcher *run) {
    if (!run->place.has_step) {
        find_step(run);
    }
    row_list rows = run->ahead;
    run->ahead = (row_list){0};
    qsort(rows.rows, rows.count, sizeof *rows.rows, by_time_and_line);
    if (!run->place.monitor) {
        add_cells(&run->place, &(row_list){rows.rows, 1});
        forget_row_times(run);
    }
    if (has_origin(&run->place)) {
        begin_step(run, rows.rows[0].time);
    } else {
        ct_monitor_advance(run->place.monitor, rows.rows[0].time);
        set_phase(run, STEP_OPEN);
    }
    for (size_t i = 0; i < rows.count; i++) {
        take_row(run, rows.rows + i);
    }
    free_rows(&rows);
}

static void let_wait(watcher *run, const feed_row *row) {
    bool may_be_new_stamp = run->ahead.count == 0 || run->ahead.rows[run->ahead.count - 1].time != row->time;
    if (run->ahead.count == MAX_WAITING_ROWS) {
        pass_over(run, row->line, "too many rows have a time that is in doubt");
        return;
    }
    hold_row(&run->ahead, row, kpi_count(&run->place));
    stamp stamps[SURE_STAMPS];
    if (may_be_new_stamp && waiting_stamps(run, stamps) == SURE_STAMPS) {
        believe_waiting_rows(run);
    }
}

static void drop_waiting_rows(watcher *run) {
    for (size_t i = 0; i < run->ahead.count; i++) {
        pass_over(run, run->ahead.rows[i].line,
                  "its time lies long after the others. If it is right, send it again with the two steps after it");
    }
    free_rows(&run->ahead);
}

/* An empty row does not move the origin, as exports list the steps of today that are still to come. */
static void note_empty_row(watcher *run, const feed_row *row) {
    ptrdiff_t cell = ct_monitor_row(run->place.monitor, row->cell);
    if (cell >= 0) {
        run->row_times[cell] = row->time;
    }
}

void take_row(watcher *run, const feed_row *row) {
    site *place = &run->place;
    if (!has_origin(place)) {
        if (!is_empty(run, row)) {
            let_wait(run, row);
        }
        return;
    }
    int64_t step = step_of_site(place);
    int64_t jump = row->time - origin_of(place);
    if (jump % step != 0) {
        pass_over(run, row->line, "its time is not a whole number of the model's steps from the others");
    } else if (-jump / step >= (int64_t)ct_monitor_length(place->monitor)) {
        run->old_rows++;
    } else if (jump <= 0) {
        place_row(run, row);
    } else if (is_empty(run, row)) {
        note_empty_row(run, row);
    } else if (is_short_silence(jump, step)) {
        let_wait(run, row);
    } else {
        drop_waiting_rows(run);
        begin_step(run, row->time);
        place_row(run, row);
    }
}

/* ---- When the input rests --------------------------------------------------------------------------------------- */

/* Whether rows that wait are right, though no third stamp has come. Most cells must have sent them. And after a long
 * silence they must not lie in the future, as all cells of a site share one clock. */
static bool most_cells_agree(const watcher *run) {
    const site *place = &run->place;
    int64_t origin = origin_of(place);
    size_t reporting = 0;
    for (size_t cell = 0; cell < place->cells.count; cell++) {
        reporting += is_measured_at(place, cell, origin) ? 1 : 0;
    }
    int64_t earliest = INT64_MAX;
    for (size_t i = 0; i < run->ahead.count; i++) {
        earliest = run->ahead.rows[i].time < earliest ? run->ahead.rows[i].time : earliest;
    }
    size_t agreeing = 0;
    for (size_t i = 0; i < run->ahead.count; i++) {
        agreeing += run->ahead.rows[i].time == earliest ? 1 : 0;
    }
    bool is_in_future = earliest > (int64_t)time(NULL) + DAY;
    return 2 * agreeing > reporting && !(is_in_future && is_long_silence(earliest - origin, step_of_site(place)));
}

static bool may_believe_waiting_rows(const watcher *run, input_rest rest) {
    if (run->ahead.count == 0) {
        return false;
    }
    if (has_origin(&run->place)) {
        return most_cells_agree(run);
    }
    stamp stamps[SURE_STAMPS];
    return run->place.has_step || rest == REST_END || waiting_stamps(run, stamps) > 1;
}

/* Whether every cell that was measured in the step before the origin has sent a row for the origin. */
static bool has_every_row(const watcher *run) {
    const site *place = &run->place;
    int64_t origin = origin_of(place);
    for (size_t cell = 0; cell < place->cells.count; cell++) {
        bool is_awaited = is_measured_at(place, cell, origin - step_of_site(place));
        if (is_awaited && !is_measured_at(place, cell, origin) && run->row_times[cell] < origin) {
            return false;
        }
    }
    return true;
}

void on_rest(watcher *run, input_rest rest) {
    while (may_believe_waiting_rows(run, rest)) {
        believe_waiting_rows(run);
    }
    if (rest == REST_END) {
        drop_waiting_rows(run);
    }
    if (!has_origin(&run->place)) {
        return;
    }
    admit_newcomers(run);
    if (rest == REST_SILENCE || has_every_row(run)) {
        complete_step(run);
    }
    save_state(run);
    tell_of_late_rows(run);
    if (run->old_rows > 0) {
        char origin[TIME_BYTES];
        warn("%zu rows are older than the history that is held, which ends at %s. They are passed over.", run->old_rows,
             format_time(origin_of(&run->place), origin));
        run->old_rows = 0;
    }
}

void resume_intake(watcher *run) {
    const site *place = &run->place;
    forget_row_times(run);
    float gaps[MAX_COLUMNS];
    for (size_t kpi = 0; kpi < MAX_COLUMNS; kpi++) {
        gaps[kpi] = NAN;
    }
    ct_request history = ct_monitor_history(place->monitor);
    int64_t step = step_of_site(place);
    for (size_t age = 0; age < history.length && run->excluded.count > 0; age++) {
        int64_t time = history.origin - (int64_t)age * step;
        for (size_t cell = 0; cell < place->cells.count; cell++) {
            if (is_excluded(&run->excluded, place->cells, cell, time, step)) {
                push(run, cell, time, gaps);
            }
        }
    }
}
