/* celltide-edge: forecasts, idle windows and TDC from tidy CSV, on a box with no Python.
 *
 * The program runs one command and ends. So bad input ends it where it is found, through `fail`, and memory that a
 * command needs to its end is never freed. Only the readers return their faults, so that they can be fuzzed. */
#ifndef CELLTIDE_CLI_H
#define CELLTIDE_CLI_H

#include <stdbool.h>
#include <stdio.h>

#include "../text/text.h"
#include "celltide.h"

#define COUNT_OF(array) (sizeof(array) / sizeof *(array))

/* In seconds. */
enum {
    MINUTE = 60,
    HOUR = 3600,
    DAY = 86400,
    WEEK = 7 * DAY,
    USUAL_STEP = 15 * MINUTE /* taken where neither the data nor the bundle tells a step */
};

/* ---- flags.c: the command line ---------------------------------------------------------------------------------- */

/* Each is the text that was given, or NULL. */
typedef struct {
    const char *data;
    const char *bundle;
    const char *horizon;
    const char *since;
    const char *coverage;
    const char *above;
    const char *precision;
    const char *kind;
    const char *confidence;
    const char *cells;
    const char *seconds;
    const char *out;
} flags;

typedef struct {
    const char *name;
    const char *flag_names; /* those that it takes, with a space on either side of each */
    void (*run)(const flags *);
    bool reads_data; /* whether the file that follows its name is data; else that is a bundle */
} command;

/* Reads the words that follow the command's name. */
flags parse_flags(const command *chosen, int count, char **words);
/* The number in a flag's text, which must lie from `low` to `high`; `usual` if the text is NULL. */
double number_flag(const char *name, const char *text, double usual, double low, double high);

/* ---- output.c: messages and results ----------------------------------------------------------------------------- */

_Noreturn void fail(const char *format, ...) __attribute__((format(printf, 1, 2)));
void say(const char *format, ...) __attribute__((format(printf, 1, 2)));
/* Zeros for one item more than `count`, so that a text has room for its end. It fails for want of memory. */
void *allocated(size_t count, size_t size);
/* Fails before the work if --out is one of the inputs, or its ending names a format other than CSV. */
void check_output(const flags *given);
/* Standard output if `path` is NULL. A file appears under its name only once it is closed. */
FILE *open_output(const char *path);
void close_output(FILE *out);
void put_name(FILE *out, const char *name);
void put_number(FILE *out, float value); /* after a comma */
void put_time(FILE *out, int64_t time);  /* after a comma */

/* ---- times.c: times, in seconds since 1970 in UTC --------------------------------------------------------------- */

enum {
    TIME_BYTES = 48
};

bool parse_time(const char *text, int64_t *time);
/* Writes into `out`, which has TIME_BYTES, and returns it. */
const char *format_time(int64_t time, char *out);
/* The number of steps in `24` or in a span such as `7d`. */
size_t parse_horizon(const char *text, int64_t step);

/* ---- table.c: CSV files ----------------------------------------------------------------------------------------- */

typedef struct {
    ct_csv csv;
    ct_column header; /* its texts are the columns' names */
} table;

/* Reads a header that begins with `header_start`, and rows of `text_columns` texts and then numbers. Returns NULL, or
 * what is wrong in the line `*line`. */
const char *read_table(FILE *file, const char *header_start, size_t text_columns, table *out, size_t *line);
/* The same from a path, or from standard input for `-`. It fails at a fault. */
void read_table_file(const char *path, const char *header_start, size_t text_columns, table *out);
void free_table(table *rows);

static inline int32_t code_at(const table *rows, size_t column, size_t row) {
    return ((const int32_t *)rows->csv.columns[column].rows)[row];
}

static inline float number_at(const table *rows, size_t column, size_t row) {
    return ((const float *)rows->csv.columns[column].rows)[row];
}

/* ---- names.c: the names of cells and KPIs ----------------------------------------------------------------------- */

/* Takes off the apostrophe that guards a name from a spreadsheet. Returns NULL, or why only Python can read it. */
const char *read_name(char *name);
const char *without_guard(const char *name);

/* ---- grid.c: the regular grid that a file's stamps lie on ------------------------------------------------------- */

typedef struct {
    int64_t time;
    size_t readings; /* at this time, of all cells and KPIs */
} stamp;

typedef struct {
    int64_t first; /* the time of step 0 */
    int64_t step;  /* seconds */
    size_t steps;
} time_grid;

/* Sorts the stamps and finds their grid. One stamp alone gets `likely_step`. With `to_origin`, the grid ends with the
 * last reading. Returns NULL, or why there is no grid. */
const char *find_grid(stamp *stamps, size_t count, int64_t likely_step, bool to_origin, time_grid *grid);

static inline int64_t time_of_step(const time_grid *grid, size_t step) {
    return grid->first + (int64_t)step * grid->step;
}

/* ---- panel.c: tidy data on its grid, as Python's Panel ---------------------------------------------------------- */

/* The columns of a tidy table. */
enum {
    TIME_COLUMN,
    CELL_COLUMN,
    FIRST_KPI_COLUMN
};

typedef struct {
    char **cells; /* sorted */
    size_t cell_count;
    char **kpis;
    size_t kpi_count;
    time_grid grid;
    float *values; /* [cell][step][kpi]; NaN is a gap */
} panel;

/* The names stay in the table. `likely_step` and `to_origin` are find_grid's. Returns NULL, or why it is not tidy. */
const char *make_panel(table *rows, int64_t likely_step, bool to_origin, panel *data);
void read_tidy_table(const char *path, table *rows);
/* As make_panel, but it fails at a fault, and frees the table's rows. */
panel panel_of(table *rows, const char *path, int64_t likely_step, bool to_origin);
ct_kind kind_of(const panel *data, size_t kpi);
/* Takes as gaps what Python's reader does: readings too large for any KPI, and percentages far over 100. */
void drop_impossible_readings(panel *data, size_t kpi);

/* The value of each KPI for a cell at a step. */
static inline float *readings_at(const panel *data, size_t cell, size_t step) {
    return data->values + (cell * data->grid.steps + step) * data->kpi_count;
}

/* ---- models.c --------------------------------------------------------------------------------------------------- */

/* Opens --bundle, or else the starter. A step of 0 takes the bundle's, or else USUAL_STEP. --kind overrides `kind`. */
ct_model *open_model(const flags *given, int32_t step, ct_kind kind);
/* Adds a graph model's tables for the request's cells. Any other model needs none. */
void add_graph(const ct_model *model, const char *const *cell_names, ct_request *request);
const char *precision_name(ct_precision precision);
/* True for the starter, and for NULL, which stands for it before it is opened. */
bool takes_any_kpi(const ct_model *model);

/* ---- kpis.c ----------------------------------------------------------------------------------------------------- */

/* Leaves just the KPIs that the model reads. `model` may be NULL, for the starter. */
void pick_kpis(table *rows, const ct_model *model);

/* ---- job.c: what `forecast` and `idle` share -------------------------------------------------------------------- */

typedef struct {
    panel data; /* for a model with fixed cells, with those that the file lacks as gaps */
    const char **cell_names;
    bool *absent; /* for each cell, whether the file lacks it */
    ct_model *model;
    const ct_info *info;
    size_t first_ahead; /* the step that follows the first origin */
    size_t origins;     /* one for each step from there on, up to the last of the data */
    ct_request request; /* what all calls of the model have in common */
} job;

job begin_job(const flags *given);
/* Runs the model at one of the job's origins, for `task->request.cells` cells from `first_cell` on. */
void run_model(const job *task, ct_workspace *workspace, size_t first_cell, size_t origin, const ct_result *result);

/* ---- thresholds.c ----------------------------------------------------------------------------------------------- */

/* Each cell's threshold, from a number or from the path of a table `cell,threshold`. NaN where the table has none. */
float *read_thresholds(const char *given, const char *const *cell_names, size_t cell_count);

/* ---- The commands, each in the file of its name ----------------------------------------------------------------- */

void forecast(const flags *given);
void idle(const flags *given);
void tdc(const flags *given);
void bench(const flags *given);
void inspect(const flags *given);

#endif
