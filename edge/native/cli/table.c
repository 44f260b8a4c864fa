/* Reads a plain CSV file a block at a time. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include "cli.h"

enum {
    BLOCK_BYTES = MAX_LINE_BYTES
};

static const char BYTE_ORDER_MARK[] = "\xef\xbb\xbf";

/* With room for a line feed that the last line lacks. */
static char block[BLOCK_BYTES + 2];

char *without_byte_order_mark(char *line) {
    size_t length = strlen(BYTE_ORDER_MARK);
    return strncmp(line, BYTE_ORDER_MARK, length) == 0 ? line + length : line;
}

static void put_fields_on_lines(char *line) {
    bool in_quotes = false;
    for (char *at = line; *at; at++) {
        if (*at == '"') {
            in_quotes = !in_quotes;
        } else if (*at == ',' && !in_quotes) {
            *at = '\n';
        }
    }
}

static const char *make_roles(size_t columns, size_t text_columns) {
    char *roles = allocated(columns, 1);
    memset(roles, CT_ROLE_NUMBER, columns);
    memset(roles, CT_ROLE_TEXT, text_columns < columns ? text_columns : columns);
    return roles;
}

/* The header's names are read as the rows of a table of one text column, which also tells whether they differ. */
const char *read_header(char *line, const char *header_start, size_t text_columns, table *out) {
    static const char ONE_TEXT_COLUMN[] = {CT_ROLE_TEXT, '\0'};
    line = without_byte_order_mark(line);
    if (strncmp(line, header_start, strlen(header_start)) != 0) {
        return "its header is another";
    }
    put_fields_on_lines(line);
    ct_csv names = {.roles = ONE_TEXT_COLUMN};
    bool is_plain = ct_csv_add(&names, line, strlen(line)) == CT_CSV_OK;
    bool width_fits = names.rows >= 2 && names.rows <= MAX_COLUMNS;
    bool is_usable = is_plain && width_fits && (size_t)names.columns[0].count == names.rows;
    if (is_usable) {
        out->header = names.columns[0];
        names.columns[0] = (ct_column){0}; /* so that it is not freed with the rest */
        out->csv.roles = make_roles(names.rows, text_columns);
    }
    ct_csv_free(&names);
    return is_usable ? NULL : "its header has too few or too many columns, or names one twice";
}

/* The length of the block's first `size` bytes without the line ends that they end in. */
static size_t without_line_ends(size_t size) {
    while (size > 0 && (block[size - 1] == '\n' || block[size - 1] == '\r')) {
        size--;
    }
    return size;
}

/* How many of the held bytes are whole lines that are followed by more than line ends. The last line that holds
 * anything is kept back, as blank lines after it are allowed only if the file ends there. */
static size_t length_of_inner_lines(size_t held) {
    size_t size = without_line_ends(held);
    while (size > 0 && block[size - 1] != '\n') {
        size--;
    }
    return size;
}

/* Gives the file's last line one line feed, and returns its length. */
static size_t end_last_line(size_t held) {
    size_t size = without_line_ends(held);
    if (size == 0) {
        return 0;
    }
    if (size == held) {
        warn("the last line has no line end. Is it cut short?");
    }
    block[size] = '\n';
    return size + 1;
}

static const char *add_lines(table *out, size_t size, size_t *line) {
    ct_csv_status status = ct_csv_add(&out->csv, block, size);
    if (status == CT_CSV_MEMORY) {
        fail("out of memory.");
    }
    *line = line_of_row(out->csv.rows);
    return status == CT_CSV_OK ? NULL : "this row is not plain";
}

static const char *read_rows(FILE *file, table *out, size_t *line) {
    size_t held = 0; /* bytes in the block that are not yet rows */
    for (;;) {
        size_t fresh = fread(block + held, 1, BLOCK_BYTES - held, file);
        if (fresh == 0) {
            break;
        }
        held += fresh;
        size_t size = length_of_inner_lines(held);
        const char *fault = add_lines(out, size, line);
        if (fault) {
            return fault;
        }
        held -= size;
        memmove(block, block + size, held);
    }
    if (held == BLOCK_BYTES) {
        return "a line is too long";
    }
    return add_lines(out, end_last_line(held), line);
}

const char *read_table(FILE *file, const char *header_start, size_t text_columns, table *out, size_t *line) {
    *out = (table){0};
    *line = 1;
    if (!fgets(block, BLOCK_BYTES, file) || !strchr(block, '\n')) {
        return "its header is another";
    }
    const char *fault = read_header(block, header_start, text_columns, out);
    if (!fault) {
        fault = read_rows(file, out, line);
    }
    if (fault) {
        return fault;
    }
    if (ferror(file)) {
        return "it cannot be read";
    }
    bool may_be_empty = text_columns == ALL_TEXTS; /* as the list of spells from `unusual` may be */
    return out->csv.rows || may_be_empty ? NULL : "it has no rows";
}

static bool is_folder(FILE *file) {
    struct stat facts;
    return fstat(fileno(file), &facts) == 0 && S_ISDIR(facts.st_mode);
}

void read_table_file(const char *path, const char *header_start, size_t text_columns, table *out) {
    FILE *file = strcmp(path, "-") == 0 ? stdin : fopen(path, "rb");
    if (!file) {
        fail("%s: cannot be read: %s.", path, strerror(errno));
    }
    size_t line = 1;
    const char *fault = is_folder(file) ? "it is a folder" : read_table(file, header_start, text_columns, out, &line);
    if (fault && strcmp(header_start, TIDY_HEADER) != 0) {
        fail("%s:%zu: this program needs plain CSV that begins %s: %s. `celltide` reads other tables too.", path, line,
             *header_start ? header_start : "with a header", fault);
    }
    if (fault) {
        fail("%s:%zu: this is not tidy CSV that begins %s: %s. Run `celltide convert` on it first.", path, line,
             header_start, fault);
    }
    fclose(file);
}

void free_table(table *rows) {
    free((void *)rows->csv.roles);
    ct_csv_free(&rows->csv);
    ct_column_free(&rows->header);
    free(rows->gap_rows);
}
