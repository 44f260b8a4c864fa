/* Reads a flag such as --above: one number for all cells, or a table with a number for each. */
#include <math.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "cli.h"

enum {
    NAME_COLUMN,
    NUMBER_COLUMN
};

static bool is_allowed(const cell_numbers *numbers, float number) {
    return isfinite(number) && (number > 0 || !numbers->must_be_positive);
}

/* NaN if the text is not a number. */
static float as_number(const char *text) {
    char *end;
    float number = (float)strtod(text, &end);
    return end != text && *end == '\0' ? number : NAN;
}

/* Each cell needs one number, though it may stand in several rows. */
static void check_table(const cell_numbers *numbers) {
    const table *rows = &numbers->rows;
    size_t names = (size_t)rows->csv.columns[NAME_COLUMN].count;
    float *first_numbers = allocated(names, sizeof *first_numbers);
    size_t names_seen = 0; /* a name's code is the count of those that came before it */
    for (size_t row = 0; row < rows->csv.rows; row++) {
        const char *name = name_at(rows, numbers->given, NAME_COLUMN, row);
        size_t code = (size_t)code_at(rows, NAME_COLUMN, row);
        float number = number_at(rows, NUMBER_COLUMN, row);
        if (code == names_seen) {
            first_numbers[code] = number;
            names_seen++;
        }
        if (!is_allowed(numbers, number) || number != first_numbers[code]) {
            fail("%s:%zu: cell %s needs one %s%s.", numbers->given, line_of_row(row), name,
                 rows->header.texts[NUMBER_COLUMN], numbers->must_be_positive ? ", above 0" : "");
        }
    }
    free(first_numbers);
}

cell_numbers read_cell_numbers(const char *flag, const char *given, const char *header, bool must_be_positive) {
    cell_numbers numbers = {.given = given, .must_be_positive = must_be_positive};
    if (!given) {
        return numbers;
    }
    numbers.common = as_number(given);
    if (is_allowed(&numbers, numbers.common)) {
        return numbers;
    }
    if (strcmp(given, "-") != 0 && access(given, F_OK) != 0) {
        fail("%s takes a number%s, or a table %s; '%.200s' is neither.", flag, must_be_positive ? " above 0" : "",
             header, given);
    }
    numbers.common = NAN;
    read_table_file(given, header, 1, &numbers.rows);
    check_table(&numbers);
    return numbers;
}

float *numbers_for(const cell_numbers *numbers, cell_list cells) {
    if (!numbers->given) {
        return NULL;
    }
    float *values = allocated(cells.count, sizeof *values);
    for (size_t cell = 0; cell < cells.count; cell++) {
        values[cell] = numbers->common;
    }
    for (size_t row = 0; row < numbers->rows.csv.rows; row++) {
        ptrdiff_t cell = place_of_cell(cells, name_at(&numbers->rows, numbers->given, NAME_COLUMN, row));
        if (cell >= 0) {
            values[cell] = number_at(&numbers->rows, NUMBER_COLUMN, row);
        }
    }
    return values;
}

void warn_of_missing(const char *flag, const float *values, cell_list cells, const char *outcome) {
    const char *first = NULL;
    size_t count = 0;
    for (size_t cell = 0; values && cell < cells.count; cell++) {
        if (isnan(values[cell])) {
            first = first ? first : cells.names[cell];
            count++;
        }
    }
    if (count > 0) {
        warn("%s has no value for '%s' and %zu more, so %s.", flag, first, count - 1, outcome);
    }
}
