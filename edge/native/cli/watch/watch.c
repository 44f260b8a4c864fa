/* Starts `watch` from its flags and its state, and reads lines until the input ends or a signal comes. */
#include <stdlib.h>
#include <string.h>

#ifdef __GLIBC__
#include <malloc.h>
#endif

#include "watch.h"

enum {
    LARGE_BLOCK_BYTES = 128 << 10, /* glibc's own measure at the start */
    PAUSE_MS = 200,                /* a feed sends a step's rows faster than this, and a user does not notice it */
    USUAL_WAIT = 60,               /* seconds */
    IDLE_MS = 1000 * HOUR          /* any long time: nothing is left to do until a row comes */
};

/* The model, with its step and KPI if the bundle or the flags tell them. */
static site open_site(const flags *given) {
    site place = {.given = given, .model = open_named_model(given)};
    if (given->step) {
        set_step(&place, parse_duration("--step", given->step));
    } else if (!takes_any_kpi(place.model)) {
        set_step(&place, step_of_site(&place));
    }
    if (!takes_any_kpi(place.model)) {
        /* The column of `name=expression` is headed with the name. */
        const char *kpi = ct_model_info(place.model)->kpi;
        place.kpi = copy_of(kpi, strcspn(kpi, "="));
    }
    if (kpi_count(&place) > MAX_COLUMNS - FIRST_KPI_COLUMN) {
        fail("this model reads more KPIs than a row may have.");
    }
    return place;
}

static void resume(watcher *run, ct_bytes state) {
    restore_site(&run->place, state, run->file.path);
    run->is_saved = true;
    resume_intake(run);
    if (!has_origin(&run->place)) {
        return;
    }
    char origin[TIME_BYTES];
    run->saved_up_to = origin_of(&run->place);
    say("%s holds %zu cells up to %s.", run->file.path, run->place.cells.count, format_time(run->saved_up_to, origin));
    if (ct_monitor_mark(run->place.monitor) == STEP_COMPLETE) {
        complete_step(run);
    }
}

static void start(watcher *run, const flags *given) {
    if (!given->state) {
        fail("`watch` needs --state FILE, in which it keeps the history.");
    }
    run->place = open_site(given);
    run->report = new_reporter(&run->place);
    run->excluded = read_exclusions(given->exclude, run->place.model);
    run->since = given->since ? parse_since(run->place.model, given->since) : INT64_MIN;
    run->file = lock_state_file(given->state);
    ct_bytes state = read_state_file(&run->file);
    if (state.at) {
        resume(run, state);
        free((void *)state.at);
    }
}

/* The starter takes any KPI, so the first header names the one that the state is of. */
static void check_kpi(watcher *run, const char *heading) {
    site *place = &run->place;
    if (!place->kpi) {
        place->kpi = copy_of(heading, strlen(heading));
    }
    if (takes_any_kpi(place->model) && !is_named(heading, place->kpi, strlen(place->kpi))) {
        save_state(run);
        fail("the rows are of '%s', but %s holds '%s'. Give each KPI a --state of its own.", heading, run->file.path,
             place->kpi);
    }
}

static bool is_blank(const input_line *line) {
    return line->length > 0 && strspn(line->text, "\r\n") == line->length;
}

/* A header may come again, as when files are sent one after the other. */
static void take_line(watcher *run, row_reader *reader, input_line *line) {
    if (is_blank(line)) {
        return;
    }
    if (reader->kpis.count == 0 || is_header(line)) {
        take_header(reader, line, run->place.model);
        check_kpi(run, first_heading(reader));
        return;
    }
    feed_row row;
    const char *fault = read_feed_row(reader, line, &row);
    if (fault) {
        pass_over(run, line->number, fault);
    } else {
        take_row(run, &row);
    }
}

/* Waits for a line, and meanwhile does what waits for a pause or a silence. */
static input_event await_line(watcher *run, int64_t wait_ms, input_line *line) {
    input_event event = next_line(PAUSE_MS, line);
    if (event == INPUT_QUIET) {
        on_rest(run, REST_PAUSE);
        event = next_line(wait_ms - PAUSE_MS, line);
    }
    while (event == INPUT_QUIET) {
        on_rest(run, REST_SILENCE);
        event = next_line(IDLE_MS, line);
    }
    return event;
}

static void finish(watcher *run) {
    if (!run->is_saved && run->place.monitor) {
        char origin[TIME_BYTES];
        fail("%s could not be written. Once that is mended, send the rows from %s on again.", run->file.path,
             run->saved_up_to ? format_time(run->saved_up_to, origin) : "the start");
    }
    if (run->rows_passed_over > 0 && run->rows_taken == 0) {
        fail("no row could be taken. Run `celltide convert` on the data first.");
    }
    if (run->rows_passed_over > 0) {
        warn("%zu rows were passed over in all.", run->rows_passed_over);
    }
}

/* glibc gives a large block pages of its own, which are resident only once they are touched. But when it frees one,
 * as the bundle's bytes, it raises its measure of large to that size, unless the measure was set. */
static void keep_large_blocks_apart(void) {
#ifdef __GLIBC__
    mallopt(M_MMAP_THRESHOLD, LARGE_BLOCK_BYTES);
#endif
}

void watch(const flags *given) {
    keep_large_blocks_apart();
    watcher run = {0};
    int64_t wait_ms = 1000 * (given->wait ? parse_duration("--wait", given->wait) : USUAL_WAIT);
    catch_signals();
    start(&run, given);
    row_reader reader = {.gaps = read_gap_rules(given)};
    input_line line;
    input_event event = await_line(&run, wait_ms, &line);
    while (event == INPUT_LINE) {
        take_line(&run, &reader, &line);
        event = await_line(&run, wait_ms, &line);
    }
    if (event == INPUT_ENDED) {
        on_rest(&run, REST_END);
    } else { /* the open step's other rows may come after a restart */
        admit_newcomers(&run);
        save_state(&run);
    }
    finish(&run);
}
