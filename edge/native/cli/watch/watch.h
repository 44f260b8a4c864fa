/* The command `watch`: tidy rows come in, and each complete step goes out as a JSON line for each cell.
 *
 *     lines ─► rows ─► intake ─► site (the monitor) ─► steps ─► report, state file
 *
 * It runs for years, so it frees what it allocates for a row or a step. A bad row is passed over with a warning. Only a
 * fault that would spoil every row ends it. */
#ifndef CELLTIDE_WATCH_H
#define CELLTIDE_WATCH_H

#include "../cli.h"

enum {
    MAX_WATCHED_CELLS = 10000
};

/* ---- lines.c: standard input, a line at a time ------------------------------------------------------------------ */

typedef enum {
    INPUT_LINE,
    INPUT_QUIET, /* no whole line came in the time that was allowed */
    INPUT_ENDED,
    INPUT_STOPPED /* by SIGTERM or SIGINT */
} input_event;

typedef struct {
    char *text;    /* with its line feed, and then a zero byte; valid until the next line is read */
    size_t length; /* 0 for a line that was too long */
    size_t number;
} input_line;

void catch_signals(void);
input_event next_line(int64_t most_ms, input_line *line);

/* ---- rows.c: a line as a row of readings ------------------------------------------------------------------------ */

typedef struct {
    size_t line;
    int64_t time;
    char *cell;
    float *values; /* for each of the model's KPIs; NaN where the field is empty */
    bool is_gap;   /* by --gap-when */
} feed_row;

typedef struct {
    feed_row *rows; /* it owns their names and values */
    size_t count;
} row_list;

typedef struct {
    table layout; /* the newest header, and the one row that was read last */
    gap_rules gaps;
    kpi_columns kpis;
    float *values;
} row_reader;

bool is_header(const input_line *line);
/* `model` may be NULL, for the starter. It fails if the header does not fit. */
void take_header(row_reader *reader, input_line *line, const ct_model *model);
/* The heading of the KPI that is forecast. */
const char *first_heading(const row_reader *reader);
/* The row is valid until the next is read. Returns NULL, or what is wrong. */
const char *read_feed_row(row_reader *reader, const input_line *line, feed_row *row);
void hold_row(row_list *list, const feed_row *row, size_t kpis);
void free_rows(row_list *list);

/* ---- state_file.c ----------------------------------------------------------------------------------------------- */

typedef struct {
    const char *path;
    char *draft_path;
    char *folder;
    bool is_failing; /* the last try to write it */
} state_file;

/* It fails if another `watch` has the file. */
state_file lock_state_file(const char *path);
/* The caller frees the bytes. They are NULL if there is no file yet. */
ct_bytes read_state_file(const state_file *file);
/* Returns 0, or the errno of the failure. */
int write_all(int file, ct_bytes bytes);
/* Replaces the file whole or not at all. Returns 0, or the errno of the failure. */
int write_state_file(const state_file *file, ct_bytes state);

/* ---- site.c: the model, and a monitor for the cells that have been seen ----------------------------------------- */

typedef struct {
    const flags *given;
    ct_model *model; /* for the starter, NULL until the step is known */
    bool has_step;
    char *kpi;           /* NULL until it is known */
    ct_kind *kinds;      /* of each further KPI, as its readings show it */
    ct_monitor *monitor; /* NULL until there is a cell */
    cell_list cells;
    size_t horizon;            /* of forecasts and sleep plans */
    size_t congestion_horizon; /* 0 if congestion is not wanted */
    ct_memory saved;           /* room for the monitor's state */
    size_t generation;         /* counts the monitors that were made */
} site;

size_t kpi_count(const site *place);
/* Opens the starter for this step, or checks that the bundle has it. */
void set_step(site *place, int64_t step);
/* Makes the monitor from the bytes of the file at `path`. */
void restore_site(site *place, ct_bytes state, const char *path);
/* Makes the monitor anew, with these rows' cells too, and without those of which it holds no reading. */
void add_cells(site *place, const row_list *rows);
/* Opens the model again if the readings show that the KPI is of another kind. */
void follow_kinds(site *place);
ct_bytes save_site(const site *place);
/* A cell's values at a time on the grid, or NULL if the history does not reach it. */
const float *held_values(const site *place, size_t cell, int64_t time);
bool is_measured_at(const site *place, size_t cell, int64_t time);
bool has_readings(const site *place, size_t cell);

static inline bool has_origin(const site *place) {
    return ct_monitor_history(place->monitor).length > 0;
}

static inline int64_t origin_of(const site *place) {
    return ct_monitor_history(place->monitor).origin;
}

static inline int64_t step_of_site(const site *place) {
    return ct_model_info(place->model)->step;
}

/* ---- report.c: a step's lines ----------------------------------------------------------------------------------- */

typedef struct {
    bool plans_sleep;
    sleep_flags sleep_asked;
    cell_numbers above_asked;
    double coverage;
    bool has_checked_limits;

    /* For the site's present cells. */
    size_t generation;
    sleep_settings sleep;
    float *above;
    size_t at_least;
    ct_result forecasts;
    ct_sleep_plan *plans;
    ct_congestion *congestion;
} reporter;

reporter new_reporter(const site *place);
/* The lines at the site's origin. The caller frees them. */
ct_bytes report_step(reporter *report, const site *place);

/* ---- delivery.c ------------------------------------------------------------------------------------------------- */

/* Writes a step's lines to standard output, or fails. If that is a file which ends in a first part of them, as after a
 * crash, it writes only the rest. */
void deliver(ct_bytes lines);

/* ---- steps.c: completes steps, and keeps the state on disk ------------------------------------------------------ */

/* How far the step at the origin has come. It is the monitor's mark, and so a part of the stored format. */
typedef enum {
    STEP_OPEN = 0,
    STEP_COMPLETE = 1, /* its lines are due, and may not have gone out */
    STEP_WRITTEN = 2
} step_phase;

typedef struct {
    site place;
    reporter report;
    state_file file;
    exclusions excluded;
    int64_t since;       /* the first step ahead of the earliest origin that gets lines */
    bool is_saved;       /* whether the file holds all that the monitor does */
    int64_t saved_up_to; /* the origin in the file; 0 if there is no file */

    /* Rows that wait. */
    row_list newcomers; /* of cells that the monitor lacks, until the step ends or the input pauses */
    row_list ahead;     /* the very first ones, or ones long after the origin, until more bear out their time */

    int64_t *row_times; /* for each cell, that of its last row in this run, even an empty one */
    size_t rows_taken;
    size_t rows_passed_over;
    size_t warnings_in_step;
    size_t late_rows;  /* since they were last told of */
    size_t old_rows;   /* likewise */
    int64_t last_jump; /* seconds by which the origin moved last */
    size_t equal_jumps;
} watcher;

void set_phase(watcher *run, step_phase phase);
/* Writes the open step's lines, if a step is open. */
void complete_step(watcher *run);
/* Saves what is not saved. A failure is a warning, as the next try may succeed. */
void save_state(watcher *run);

/* ---- intake.c: puts rows into the monitor, and tells when a step is complete ------------------------------------ */

typedef enum {
    REST_PAUSE,   /* no row for a moment */
    REST_SILENCE, /* no row for --wait */
    REST_END
} input_rest;

void take_row(watcher *run, const feed_row *row);
void pass_over(watcher *run, size_t line, const char *reason);
/* Does what waited for the input to rest. */
void on_rest(watcher *run, input_rest rest);
void admit_newcomers(watcher *run);
/* Begins to take rows for a monitor that was restored. --exclude applies to what that holds, too. */
void resume_intake(watcher *run);

#endif
