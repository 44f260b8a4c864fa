/* celltide-edge: forecasts, decisions and TDC from tidy CSV, on a box with no Python.
 *
 * The program runs one command and ends. So bad input ends it where it is found, through `fail`, and memory that a
 * command needs to its end is never freed. Only the readers return their faults, so that they can be fuzzed.
 * The one command that runs on, `watch`, has a header of its own. */
#ifndef CELLTIDE_CLI_H
#define CELLTIDE_CLI_H

#include <stdbool.h>
#include <stdio.h>

#include "../src/format.h"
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

typedef struct {
    const char **texts;
    size_t count;
} text_list;

/* Each is the text that was given, or NULL. A flag that may repeat has a list. */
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
    const char *exclude;
    text_list gap_when;
    const char *idle_below;
    const char *risk;
    const char *min_duration;
    text_list keep_awake;
    const char *cover;
    const char *cover_below;
    const char *watts;
    const char *at_least;
    const char *false_alerts;
    const char *state;
    const char *step;
    const char *wait;
    const char *congestion_horizon;
} flags;

/* The file that may follow a command's name. */
typedef enum {
    TAKES_DATA,
    TAKES_BUNDLE,
    TAKES_NO_FILE
} operand;

typedef struct {
    const char *name;
    const char *flag_names; /* those that it takes, with a space on either side of each */
    void (*run)(const flags *);
    operand file;
} command;

/* Reads the words that follow the command's name. */
flags parse_flags(const command *chosen, int count, char **words);
/* The number in a flag's text, which must lie from `low` to `high`; `usual` if the text is NULL. */
double number_flag(const char *name, const char *text, double usual, double low, double high);
void add_text(text_list *list, const char *text);

/* ---- output.c: messages and results ----------------------------------------------------------------------------- */

_Noreturn void fail(const char *format, ...) __attribute__((format(printf, 1, 2)));
void say(const char *format, ...) __attribute__((format(printf, 1, 2)));
void warn(const char *format, ...) __attribute__((format(printf, 1, 2)));
/* Zeros for one item more than `count`, so that a text has room for its end. It fails for want of memory. */
void *allocated(size_t count, size_t size);
/* The same memory with room for `count` items. Its new part is not zeroed. */
void *resized(void *memory, size_t count, size_t size);
char *copy_of(const char *text, size_t length);
/* Fails unless the library's call went well. */
void require(ct_status status);
/* Fails before the work if --out is one of the inputs, or its ending names a format other than CSV. */
void check_output(const flags *given);
/* Standard output if `path` is NULL. A file appears under its name only once it is closed. */
FILE *open_output(const char *path);
void close_output(FILE *out);
void put_name(FILE *out, const char *name);
void put_number(FILE *out, float value); /* after a comma */
void put_time(FILE *out, int64_t time);  /* after a comma */

/* ---- fields.c: one row of a decision, as CSV or as members of a JSON object ------------------------------------- */

typedef struct {
    FILE *out;
    bool as_json;
    bool is_first; /* JSON only: no comma comes before the next member */
} row_writer;

void put_json_text(FILE *out, const char *text);
void put_json_number(FILE *out, float value);
/* Begins a field. What follows it is its value. */
void put_field_name(row_writer *row, const char *name);
void put_empty_field(row_writer *row, const char *name);
void put_number_field(row_writer *row, const char *name, float value);
void put_time_field(row_writer *row, const char *name, int64_t time);
void put_word_field(row_writer *row, const char *name, const char *word);

/* The columns of `idle` and `congestion` that follow `origin`, and those of `unusual` that follow `cell`. */
void put_sleep_plan(row_writer *row, const ct_sleep_plan *plan, int64_t origin, int64_t step, bool with_watts);
void put_congestion(row_writer *row, const ct_congestion *congestion, int64_t origin, int64_t step);
void put_spell(row_writer *row, const ct_spell *spell);

/* ---- times.c: times, in seconds since 1970 in UTC --------------------------------------------------------------- */

enum {
    TIME_BYTES = 48
};

bool parse_time(const char *text, int64_t *time);
/* The same, but where the model has a zone the time must say that it is in UTC. Python would take it as local. */
bool parse_time_for(const ct_model *model, const char *text, int64_t *time);
int64_t parse_since(const ct_model *model, const char *text);
/* The seconds in a span such as `15min`. */
int64_t parse_duration(const char *flag, const char *text);
/* Writes into `out`, which has TIME_BYTES, and returns it. */
const char *format_time(int64_t time, char *out);
/* The number of steps in `24` or in a span such as `7d`. */
size_t parse_horizon(const char *text, int64_t step);

/* ---- table.c: CSV files ----------------------------------------------------------------------------------------- */

typedef struct {
    ct_csv csv;
    ct_column header; /* its texts are the columns' names */
    bool *gap_rows;   /* NULL, or for each row whether --gap-when makes a gap of it */
} table;

enum {
    MAX_LINE_BYTES = 1 << 16,
    MAX_COLUMNS = 1024,
    ALL_TEXTS = MAX_COLUMNS /* as a number of text columns */
};

char *without_byte_order_mark(char *line);
/* Gives a table with no rows the columns of a header line, which it overwrites. Returns NULL, or what is wrong. */
const char *read_header(char *line, const char *header_start, size_t text_columns, table *out);
/* Reads a header that begins with `header_start`, and rows of `text_columns` texts and then numbers. Returns NULL, or
 * what is wrong in the line `*line`. */
const char *read_table(FILE *file, const char *header_start, size_t text_columns, table *out, size_t *line);
/* The same from a path, or from standard input for `-`. It fails at a fault. */
void read_table_file(const char *path, const char *header_start, size_t text_columns, table *out);
void free_table(table *rows);

static inline int32_t code_at(const table *rows, size_t column, size_t row) {
    return ((const int32_t *)rows->csv.columns[column].rows)[row];
}

static inline char *text_at(const table *rows, size_t column, size_t row) {
    return rows->csv.columns[column].texts[code_at(rows, column, row)];
}

static inline size_t line_of_row(size_t row) {
    return row + 2; /* the header is line 1 */
}

static inline float number_at(const table *rows, size_t column, size_t row) {
    return ((const float *)rows->csv.columns[column].rows)[row];
}

/* ---- names.c: the names of cells and KPIs ----------------------------------------------------------------------- */

/* Takes off the apostrophe that guards a name from a spreadsheet. Returns NULL, or why only Python can read it. */
const char *read_name(char *name);
const char *without_guard(const char *name);
/* A cell's name in a small table, without its guard. It fails at one that only Python can read. */
const char *name_at(const table *rows, const char *path, size_t column, size_t row);
/* Whether a heading is the first `length` bytes of `name`, whatever their case and the spaces around them. */
bool is_named(const char *heading, const char *name, size_t length);
bool is_ascii(const char *text);
/* Whether a shell pattern fits a cell's whole name, or its end after a comma or an equals sign. */
bool fits_pattern(const char *cell, const char *pattern);

typedef struct {
    const char *const *names; /* sorted */
    size_t count;
} cell_list;

/* For qsort and bsearch, on an array of texts. */
int compare_names(const void *left, const void *right);
/* The cell's place in the list, or -1. */
ptrdiff_t place_of_cell(cell_list cells, const char *name);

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

/* After a long silence any reading may be a stray. After a short one or more, the readings of few cells may be. */
bool is_long_silence(int64_t silence, int64_t step);
bool is_short_silence(int64_t silence, int64_t step);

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

#define TIDY_HEADER "time,cell,"

/* The names stay in the table. `likely_step` and `to_origin` are find_grid's. Returns NULL, or why it is not tidy. */
const char *make_panel(table *rows, int64_t likely_step, bool to_origin, panel *data);
void read_tidy_table(const char *path, table *rows);
/* As make_panel, but it fails at a fault, and frees the table's rows. */
panel panel_of(table *rows, const char *path, int64_t likely_step, bool to_origin);
ct_kind kind_of(const panel *data, size_t kpi);
/* What Python's reader takes as a gap: a reading too large for any KPI, or a percentage far over 100. */
bool is_impossible(float reading, ct_kind kind);
void drop_impossible_readings(panel *data, size_t kpi, ct_kind kind);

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
/* Whether the data tells the KPI's kind. Only a bundle of one KPI remembers it. */
bool takes_kind_from_data(const ct_model *model);
/* Opens --bundle, with a warning if it needs one. With no --bundle it says so, and returns NULL. */
ct_model *open_named_model(const flags *given);
/* The steps of --horizon, or the model's own if the text is NULL. */
size_t horizon_of(const ct_model *model, const char *text);
/* The same for congestion, which looks a week ahead unasked, or as far as the model reaches. */
size_t congestion_horizon_of(const ct_model *model, const char *text);
void require_traffic_model(const ct_model *model);

/* ---- inflate.c, manifest.c: what a bundle's manifest says and its plan does not --------------------------------- */

/* Unpacks a deflate stream that gives exactly `size` bytes. False if it is damaged. */
bool inflate_exactly(ct_bytes packed, unsigned char *out, size_t size);
/* Adds the texts of the member `gap_when` of a JSON object. They stay in `json`, which it overwrites. */
bool find_gap_texts(char *json, text_list *texts);
/* What --gap-when said when the bundle was trained. */
text_list gap_texts_of_bundle(const char *path);

/* ---- gap_rules.c: --gap-when ------------------------------------------------------------------------------------ */

/* A test such as `availability<100`. */
typedef struct {
    char *counter;
    float limit;
    bool holds_below;
    bool holds_at;
    bool holds_above;
    ptrdiff_t column; /* of the counter in the data, or -1 */
} gap_rule;

typedef struct {
    gap_rule *rules;
    size_t count;
    bool are_optional; /* they are a bundle's, and `celltide convert` may have applied them already */
} gap_rules;

/* Those of --gap-when, or else the bundle's. */
gap_rules read_gap_rules(const flags *given);
void find_gap_columns(gap_rules *gaps, const table *rows);
bool is_gap_column(const gap_rules *gaps, size_t column);
bool is_gap_row(const gap_rules *gaps, const table *rows, size_t row);

/* ---- exclusions.c: --exclude ------------------------------------------------------------------------------------ */

typedef struct {
    const char *cell; /* a name or a pattern; empty for every cell */
    int64_t start;
    int64_t end; /* exclusive */
} excluded_span;

typedef struct {
    excluded_span *spans;
    size_t count;
} exclusions;

/* `path` may be NULL, and so may `model`, for the starter. */
exclusions read_exclusions(const char *path, const ct_model *model);
/* Whether the step of one of the `cells` that begins at `time` overlaps an excluded span. */
bool is_excluded(const exclusions *excluded, cell_list cells, size_t cell, int64_t time, int64_t step);
void exclude_from_panel(const exclusions *excluded, panel *data);

/* ---- kpis.c ----------------------------------------------------------------------------------------------------- */

/* The columns of the KPIs that a model reads, in its order. */
typedef struct {
    size_t *columns;
    size_t count;
} kpi_columns;

/* It reads only the table's header. `model` may be NULL, for the starter. */
kpi_columns choose_kpis(const table *rows, const ct_model *model, const gap_rules *gaps);
/* Leaves just those KPIs in the table. */
void keep_kpis(table *rows, kpi_columns chosen);

/* ---- job.c: what forecasts and decisions share ----------------------------------------------------------------- */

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
/* The request at one of the job's origins, for its cells from `first_cell` on. */
ct_request request_at(const job *task, size_t first_cell, size_t origin);
/* Warns if most readings lie on the wrong side of a flag's limits, as when those are in another unit. */
void check_limits(const ct_model *model, const ct_request *request, const float *limits, ct_limit_use use);
ct_memory allocated_memory(size_t size);
ct_workspace *workspace_for(const job *task);
/* The spells at the job's last origin. `down` is as in ct_spell_list. */
ct_spell_list find_spells(const job *task, const ct_spell_rule *rule, uint8_t *down);

static inline cell_list cells_of(const job *task) {
    return (cell_list){task->cell_names, task->data.cell_count};
}

/* Runs the model at one of the job's origins, for `task->request.cells` cells from `first_cell` on. */
void run_model(const job *task, ct_workspace *workspace, size_t first_cell, size_t origin, const ct_result *result);

/* ---- cell_numbers.c: a flag that gives one number for all cells, or a table with one for each ------------------- */

typedef struct {
    const char *given; /* NULL if the flag was left out */
    bool must_be_positive;
    float common; /* NaN if there is a table */
    table rows;
} cell_numbers;

/* `header` is that of a table, such as `cell,threshold`. */
cell_numbers read_cell_numbers(const char *flag, const char *given, const char *header, bool must_be_positive);
/* Warns of the cells that have NaN as their number. `outcome` says what follows for them. */
void warn_of_missing(const char *flag, const float *values, cell_list cells, const char *outcome);
/* Each cell's number, or NaN where the table has none. NULL if the flag was left out. */
float *numbers_for(const cell_numbers *numbers, cell_list cells);

/* ---- sleep_flags.c, covers.c: the flags of `idle` --------------------------------------------------------------- */

/* What they say, before the cells are known. */
typedef struct {
    const flags *given;
    double risk;
    double confidence;    /* as the library takes it */
    int64_t min_duration; /* seconds; 0 for none */
    cell_numbers idle_below;
    cell_numbers cover_below;
    cell_numbers watts;
    text_list awake_in_files; /* the patterns of --keep-awake that stand in files */
    text_list awake_texts;    /* its other values */
    table covers;
} sleep_flags;

/* What they mean for some cells. It owns its arrays. */
typedef struct {
    float *idle_below; /* NULL for a TGCN, which has its own */
    ct_sleep_rule rule;
} sleep_settings;

/* What to do where a flag and the cells do not fit each other: `fail`, or a warning where more cells may yet come. */
typedef void complaint(const char *format, ...) __attribute__((format(printf, 1, 2)));

bool has_sleep_flags(const flags *given);
/* `model` may be NULL, for the starter. */
sleep_flags read_sleep_flags(const flags *given, const ct_model *model);
sleep_settings settle_sleep(const sleep_flags *asked, const ct_model *model, cell_list cells, size_t horizon,
                            complaint *complain);
void free_sleep_settings(sleep_settings *settings);
/* Reads --cover and --cover-below into `asked`, if they are given. */
void read_covers(sleep_flags *asked);
/* Fills the rule's `cover`, `factor` and `cover_below`. */
void settle_covers(const sleep_flags *asked, cell_list cells, ct_sleep_rule *rule);

/* ---- The commands, each in the file of its name ----------------------------------------------------------------- */

void forecast(const flags *given);
void idle(const flags *given);
void congestion(const flags *given);
void unusual(const flags *given);
void watch(const flags *given);
void tdc(const flags *given);
void bench(const flags *given);
void inspect(const flags *given);

/* The flags that `watch` shares with them. */
double coverage_of(const flags *given);
size_t at_least_of(const flags *given, size_t horizon);
double false_alerts_of(const flags *given);

#endif
