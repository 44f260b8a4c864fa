/* --cover and --cover-below: which cell takes over a sleeper's load, and how much it may carry. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "cli.h"

enum {
    SLEEPER_COLUMN,
    COVER_COLUMN,
    FACTOR_COLUMN
};

static const char *sleeper_at(const sleep_flags *asked, size_t row) {
    return name_at(&asked->covers, asked->given->cover, SLEEPER_COLUMN, row);
}

static const char *cover_at(const sleep_flags *asked, size_t row) {
    return name_at(&asked->covers, asked->given->cover, COVER_COLUMN, row);
}

static float factor_at(const sleep_flags *asked, size_t row) {
    bool has_factors = asked->covers.header.count > FACTOR_COLUMN;
    float factor = has_factors ? number_at(&asked->covers, FACTOR_COLUMN, row) : NAN;
    return isnan(factor) ? 1 : factor;
}

static void check_header(const table *rows, const char *path) {
    char **headings = rows->header.texts;
    bool ends_with_factor = rows->header.count == FACTOR_COLUMN + 1 && strcmp(headings[FACTOR_COLUMN], "factor") == 0;
    if (strcmp(headings[COVER_COLUMN], "cover") != 0 || (rows->header.count > FACTOR_COLUMN && !ends_with_factor)) {
        fail("%s:1: --cover needs the header cell,cover or cell,cover,factor.", path);
    }
}

/* `first_row` is the first row of the same sleeper. */
static void check_row(const sleep_flags *asked, size_t row, size_t first_row) {
    const char *path = asked->given->cover;
    const char *sleeper = sleeper_at(asked, row);
    float factor = factor_at(asked, row);
    if (strcmp(sleeper, cover_at(asked, row)) == 0) {
        fail("%s:%zu: cell '%s' cannot be its own cover. Remove this row.", path, line_of_row(row), sleeper);
    }
    if (factor <= 0 || isinf(factor)) {
        fail("%s:%zu: the factor of cell '%s' must be above 0, or empty for 1.", path, line_of_row(row), sleeper);
    }
    if (strcmp(cover_at(asked, row), cover_at(asked, first_row)) != 0 || factor != factor_at(asked, first_row)) {
        fail("%s:%zu: cell '%s' has a second cover or factor. Give each cell one.", path, line_of_row(row), sleeper);
    }
}

static void check_rows(const sleep_flags *asked) {
    const table *rows = &asked->covers;
    size_t *first_rows = allocated(rows->csv.rows, sizeof *first_rows);         /* by a sleeper's code */
    size_t *sleeper_counts = allocated(rows->csv.rows, sizeof *sleeper_counts); /* by a cover's code */
    size_t sleepers = 0; /* a name's code is the count of those that came before it */
    for (size_t row = 0; row < rows->csv.rows; row++) {
        size_t sleeper = (size_t)code_at(rows, SLEEPER_COLUMN, row);
        size_t cover = (size_t)code_at(rows, COVER_COLUMN, row);
        if (sleeper == sleepers) {
            first_rows[sleeper] = row;
            sleeper_counts[cover]++;
            sleepers++;
        }
        check_row(asked, row, first_rows[sleeper]);
        if (sleeper_counts[cover] > CT_MAX_SLEEPERS) {
            fail("--cover puts over %d cells on '%s', which is the most for one cover. Share them out.",
                 CT_MAX_SLEEPERS, cover_at(asked, row));
        }
    }
    free(first_rows);
    free(sleeper_counts);
}

static void check_limits_of_covers(const sleep_flags *asked) {
    size_t count = asked->covers.csv.rows;
    const char **names = allocated(count, sizeof *names);
    for (size_t row = 0; row < count; row++) {
        names[row] = cover_at(asked, row);
    }
    qsort(names, count, sizeof *names, compare_names);
    cell_list covers = {names, count};
    float *limits = numbers_for(&asked->cover_below, covers);
    for (size_t i = 0; i < count; i++) {
        if (isnan(limits[place_of_cell(covers, names[i])])) { /* a name may repeat, and only one place is filled */
            fail("--cover-below has no limit for the cover '%s'. Add it.", names[i]);
        }
    }
    free(limits);
    free(names);
}

void read_covers(sleep_flags *asked) {
    const flags *given = asked->given;
    if (!given->cover && !given->cover_below) {
        return;
    }
    if (!given->cover) {
        fail("--cover-below is the limit of covers. Name them with --cover, a table cell,cover.");
    }
    if (!given->cover_below) {
        fail("say how much load a cover may carry with --cover-below, a number or a table.");
    }
    read_table_file(given->cover, "cell,cover", FACTOR_COLUMN, &asked->covers);
    check_header(&asked->covers, given->cover);
    check_rows(asked);
    asked->cover_below = read_cell_numbers("--cover-below", given->cover_below, "cell,threshold", true);
    check_limits_of_covers(asked);
}

/* Gives each of the cells that has a cover its row and factor, with a warning if the table does not fit them. */
static void give_covers(const sleep_flags *asked, cell_list cells, int32_t *covers, float *factors) {
    bool has_sleeper = false;
    const char *absent_cover = NULL;
    for (size_t row = 0; row < asked->covers.csv.rows; row++) {
        ptrdiff_t sleeper = place_of_cell(cells, sleeper_at(asked, row));
        if (sleeper < 0) {
            continue;
        }
        ptrdiff_t cover = place_of_cell(cells, cover_at(asked, row));
        covers[sleeper] = cover < 0 ? CT_COVER_ABSENT : (int32_t)cover;
        factors[sleeper] = factor_at(asked, row);
        has_sleeper = true;
        if (cover < 0) {
            absent_cover = cover_at(asked, row);
        }
    }
    if (!has_sleeper) {
        warn("--cover gives none of the data's cells a cover, so none may sleep.");
    }
    if (absent_cover) {
        warn("the data lacks some covers, such as '%s', so their cells stay awake.", absent_cover);
    }
}

/* The cover of a cell that the data lacks is a cover all the same, and the library knows it by its own row. */
static void mark_covers_of_absent_cells(const sleep_flags *asked, cell_list cells, int32_t *covers) {
    for (size_t row = 0; row < asked->covers.csv.rows; row++) {
        ptrdiff_t cover = place_of_cell(cells, cover_at(asked, row));
        if (cover >= 0 && place_of_cell(cells, sleeper_at(asked, row)) < 0) {
            covers[cover] = (int32_t)cover;
        }
    }
}

void settle_covers(const sleep_flags *asked, cell_list cells, ct_sleep_rule *rule) {
    int32_t *covers = allocated(cells.count, sizeof *covers);
    float *factors = allocated(cells.count, sizeof *factors);
    for (size_t cell = 0; cell < cells.count; cell++) {
        covers[cell] = CT_NO_COVER;
        factors[cell] = 1;
    }
    give_covers(asked, cells, covers, factors);
    mark_covers_of_absent_cells(asked, cells, covers);
    rule->cover = covers;
    rule->factor = factors;
    rule->cover_below = numbers_for(&asked->cover_below, cells);
}
