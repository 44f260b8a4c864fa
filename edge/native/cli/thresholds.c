/* Reads --above: one number for all cells, or a table with a threshold for each. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "cli.h"

enum {
    NAME_COLUMN,
    THRESHOLD_COLUMN
};

/* NaN if the text is not a finite number. */
static float as_number(const char *text) {
    char *end;
    float number = (float)strtod(text, &end);
    bool is_number = end != text && *end == '\0' && isfinite(number);
    return is_number ? number : NAN;
}

/* In a table, a name may have an apostrophe before it, which guards it from a spreadsheet. */
static bool names_cell(const char *written, const char *cell_name) {
    return strcmp(written, cell_name) == 0 || (written[0] == '\'' && strcmp(written + 1, cell_name) == 0);
}

static void read_threshold_table(const char *path, const char *const *cell_names, size_t cell_count,
                                 float *thresholds) {
    table rows;
    read_table_file(path, "cell,threshold", 1, &rows);
    for (size_t row = 0; row < rows.csv.rows; row++) {
        const char *name = rows.csv.columns[NAME_COLUMN].texts[code_at(&rows, NAME_COLUMN, row)];
        float threshold = number_at(&rows, THRESHOLD_COLUMN, row);
        for (size_t cell = 0; cell < cell_count; cell++) {
            if (!names_cell(name, cell_names[cell])) {
                continue;
            }
            bool conflicts = !isnan(thresholds[cell]) && thresholds[cell] != threshold;
            if (!isfinite(threshold) || conflicts) {
                size_t line = row + 2; /* the header is line 1 */
                fail("%s:%zu: cell %s needs one threshold.", path, line, name);
            }
            thresholds[cell] = threshold;
        }
    }
    free_table(&rows);
}

float *read_thresholds(const char *given, const char *const *cell_names, size_t cell_count) {
    float *thresholds = allocated(cell_count, sizeof *thresholds);
    float common = as_number(given);
    for (size_t cell = 0; cell < cell_count; cell++) {
        thresholds[cell] = common;
    }
    if (isnan(common)) {
        read_threshold_table(given, cell_names, cell_count, thresholds);
    }
    return thresholds;
}
