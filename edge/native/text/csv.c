/* Reads comma-separated rows that hold nothing unusual. It never guesses: the caller has a way out for the rest.
 *
 * The text always ends in a line feed, at which every loop over a field stops. So none needs to know its length. */
#include <math.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>

#include "text.h"

enum {
    FIRST_SLOTS = 64,
    FIRST_CAPACITY = 256,
    VALUE_BYTES = 4,  /* of a float, and of a code */
    EXACT_DIGITS = 15 /* a double holds any whole number of so many digits */
};

static const double POWERS_OF_TEN[EXACT_DIGITS + 1] = {1,   1e1, 1e2,  1e3,  1e4,  1e5,  1e6,  1e7,
                                                       1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15};

/* Bytes that need not end in a zero. */
typedef struct {
    const char *bytes;
    size_t length;
} field;

/* ---- The distinct texts of a column ----------------------------------------------------------------------------- */

/* The multiplier is 2^64 over the golden ratio. The shift brings the well-mixed high bits down to the low ones, which
 * choose a slot. */
static uint64_t mixed(uint64_t hash, uint64_t word) {
    uint64_t product = (hash ^ word) * 0x9e3779b97f4a7c15u;
    return product ^ (product >> 32);
}

/* It takes eight bytes at a time, as a distinguished name is long. */
static size_t hash_of(field text) {
    uint64_t hash = text.length;
    uint64_t word;
    size_t done = 0;
    for (; done + sizeof word <= text.length; done += sizeof word) {
        memcpy(&word, text.bytes + done, sizeof word);
        hash = mixed(hash, word);
    }
    uint64_t rest = 0;
    for (; done < text.length; done++) {
        rest = (rest << 8) | (unsigned char)text.bytes[done];
    }
    return (size_t)mixed(mixed(hash, rest), 0);
}

static bool is_code_of(const ct_column *column, int32_t code, field text) {
    if (code >= column->count) {
        return false;
    }
    const char *known = column->texts[code];
    return strncmp(known, text.bytes, text.length) == 0 && known[text.length] == '\0';
}

/* The slot that holds the text, or else the free one where it belongs. */
static int32_t *slot_of(const ct_column *column, field text) {
    size_t place = hash_of(text) & column->slot_mask;
    while (column->slots[place] && !is_code_of(column, column->slots[place] - 1, text)) {
        place = (place + 1) & column->slot_mask;
    }
    return column->slots + place;
}

/* The hash table is kept at most half full, so it has twice as many slots as there is room for texts. */
static bool double_slots(ct_column *column) {
    size_t slot_count = column->slot_mask ? 2 * (column->slot_mask + 1) : FIRST_SLOTS;
    char **texts = realloc(column->texts, slot_count / 2 * sizeof *texts);
    if (!texts) {
        return false;
    }
    column->texts = texts;
    int32_t *slots = calloc(slot_count, sizeof *slots);
    if (!slots) {
        return false;
    }
    free(column->slots);
    column->slots = slots;
    column->slot_mask = slot_count - 1;
    for (int32_t code = 0; code < column->count; code++) {
        field text = {texts[code], strlen(texts[code])};
        *slot_of(column, text) = code + 1;
    }
    return true;
}

/* The text's code, which is a new one if the column has not seen it. Negative when memory runs out. */
static int32_t code_of(ct_column *column, field text) {
    /* In a sorted table, a row's text is the last row's or the one after it, and needs no hash. */
    if (is_code_of(column, column->last_code, text)) {
        return column->last_code;
    }
    if (is_code_of(column, column->last_code + 1, text)) {
        return column->last_code + 1;
    }
    bool half_full = 2 * ((size_t)column->count + 1) > column->slot_mask;
    if (half_full && !double_slots(column)) {
        return -1;
    }
    int32_t *slot = slot_of(column, text);
    if (!*slot) {
        char *copy = strndup(text.bytes, text.length);
        if (!copy) {
            return -1;
        }
        column->texts[column->count] = copy;
        column->count++;
        *slot = column->count;
    }
    return *slot - 1;
}

/* ---- Fields. Each reader returns the field's end, or NULL if it is unusual. ------------------------------------- */

static bool ends_field(char byte) {
    return byte == ',' || byte == '\n' || byte == '\r';
}

static bool continues_bare_text(char byte) {
    /* Every byte with a meaning lies at or below the comma, so one comparison settles most. */
    if ((unsigned char)byte > ',') {
        return true;
    }
    return !ends_field(byte) && byte != '"' && byte != '\0';
}

static const char *read_bare_text(const char *start, field *text) {
    const char *end = start;
    while (continues_bare_text(*end)) {
        end++;
    }
    *text = (field){start, (size_t)(end - start)};
    return text->length < CT_MAX_FIELD ? end : NULL;
}

/* Copies what stands between the quotes into `unquoted`, with each doubled quote as one. */
static const char *copy_quoted_text(const char *opening, char *unquoted, field *text) {
    size_t length = 0;
    for (const char *at = opening + 1;; at++) {
        if (*at == '"') {
            at++;
            if (*at != '"') {
                *text = (field){unquoted, length};
                return at;
            }
        }
        if (*at == '\n' || *at == '\r' || *at == '\0' || length == CT_MAX_FIELD) {
            return NULL;
        }
        unquoted[length] = *at;
        length++;
    }
}

/* Most quoted texts hold no quote themselves, and are used where they lie. */
static const char *read_quoted_text(const char *opening, char *unquoted, field *text) {
    const char *start = opening + 1;
    size_t length = strcspn(start, "\"\r\n");
    const char *closing = start + length;
    if (closing[0] != '"' || length > CT_MAX_FIELD) {
        return NULL;
    }
    if (closing[1] == '"') {
        return copy_quoted_text(opening, unquoted, text);
    }
    *text = (field){start, length};
    return closing + 1;
}

static bool ends_number(char byte) {
    return ends_field(byte) || byte == '"';
}

static bool is_digit(char byte) {
    return byte >= '0' && byte <= '9';
}

/* Reads a decimal such as -12.5, of up to 15 digits. Its digits and its power of ten are then both exact in a double,
 * so their quotient is rounded once, as strtod's result is. */
static const char *read_short_decimal(const char *start, float *value) {
    bool negative = *start == '-';
    const char *at = negative ? start + 1 : start;
    const char *point = NULL;
    uint64_t digits = 0;
    size_t digit_count = 0;
    for (;; at++) {
        if (is_digit(*at)) {
            digits = 10 * digits + (uint64_t)(*at - '0');
            digit_count++;
        } else if (*at == '.' && !point) {
            point = at;
        } else {
            break;
        }
    }
    if (!ends_number(*at) || digit_count == 0 || digit_count > EXACT_DIGITS) {
        return NULL;
    }
    ptrdiff_t decimals = point ? at - point - 1 : 0;
    double magnitude = (double)digits / POWERS_OF_TEN[decimals];
    *value = (float)(negative ? -magnitude : magnitude);
    return at;
}

/* The length of what may be a number. strtod alone would also take spaces, hexadecimal and `infinity`. */
static size_t length_of_number(const char *start) {
    static const char *const NAMED[] = {"inf", "-inf", "nan", "NaN"};
    for (size_t i = 0; i < sizeof NAMED / sizeof *NAMED; i++) {
        size_t length = strlen(NAMED[i]);
        if (strncmp(start, NAMED[i], length) == 0) {
            return length;
        }
    }
    return strspn(start, "0123456789+-.eE");
}

static const char *read_any_number(const char *start, float *value) {
    size_t length = length_of_number(start);
    if (length == 0 || !ends_number(start[length])) {
        return NULL;
    }
    char *end;
    *value = (float)strtod(start, &end);
    return end == start + length ? end : NULL;
}

/* An empty field is a gap. */
static const char *read_bare_number(const char *start, float *value) {
    if (ends_number(*start)) {
        *value = NAN;
        return start;
    }
    const char *end = read_short_decimal(start, value);
    return end ? end : read_any_number(start, value);
}

/* Some exports put every field in quotes. */
static const char *read_number(const char *start, float *value) {
    bool is_quoted = *start == '"';
    const char *end = read_bare_number(is_quoted ? start + 1 : start, value);
    if (!end || !is_quoted) {
        return end;
    }
    return *end == '"' ? end + 1 : NULL;
}

/* ---- Rows ------------------------------------------------------------------------------------------------------- */

/* Returns what follows the comma or the line end at a field's end, or NULL if something else stands there. */
static const char *past_separator(const char *end, bool ends_row) {
    if (!ends_row) {
        return *end == ',' ? end + 1 : NULL;
    }
    if (*end == '\r') {
        end++;
    }
    return *end == '\n' ? end + 1 : NULL;
}

/* Reads one row into the place `csv->rows` of each column, and moves `*row` on to the next. */
static ct_csv_status read_row(ct_csv *csv, const char **row, char *unquoted) {
    const char *at = *row;
    for (size_t i = 0; i < csv->width; i++) {
        ct_column *column = csv->columns + i;
        char role = csv->roles[i];
        field text = {0};
        if (role == CT_ROLE_NUMBER) {
            at = read_number(at, (float *)column->rows + csv->rows);
        } else if (*at == '"') {
            at = read_quoted_text(at, unquoted, &text);
        } else {
            at = read_bare_text(at, &text);
        }
        if (at) {
            at = past_separator(at, i + 1 == csv->width);
        }
        if (!at) {
            return CT_CSV_UNUSUAL;
        }
        if (role == CT_ROLE_TEXT) {
            int32_t code = code_of(column, text);
            if (code < 0) {
                return CT_CSV_MEMORY;
            }
            ((int32_t *)column->rows)[csv->rows] = code;
            column->last_code = code;
        }
    }
    *row = at;
    return CT_CSV_OK;
}

/* Makes the columns if there are none yet, and gives each room for half as many rows again. */
static bool grow_columns(ct_csv *csv) {
    if (!csv->columns) {
        csv->width = strlen(csv->roles);
        csv->columns = calloc(csv->width, sizeof *csv->columns);
        if (!csv->columns) {
            return false;
        }
    }
    size_t capacity = csv->capacity ? csv->capacity + csv->capacity / 2 : FIRST_CAPACITY;
    for (size_t i = 0; i < csv->width; i++) {
        if (csv->roles[i] == CT_ROLE_SKIPPED) {
            continue;
        }
        void *rows = realloc(csv->columns[i].rows, VALUE_BYTES * capacity);
        if (!rows) {
            return false;
        }
        csv->columns[i].rows = rows;
    }
    csv->capacity = capacity;
    return true;
}

ct_csv_status ct_csv_add(ct_csv *csv, const char *text, size_t size) {
    if (size && text[size - 1] != '\n') {
        return CT_CSV_UNUSUAL;
    }
    char unquoted[CT_MAX_FIELD + 1];
    const char *row = text;
    while (row < text + size) {
        if (csv->rows == CT_MAX_ROWS) {
            return CT_CSV_UNUSUAL;
        }
        if (csv->rows == csv->capacity && !grow_columns(csv)) {
            return CT_CSV_MEMORY;
        }
        ct_csv_status status = read_row(csv, &row, unquoted);
        if (status != CT_CSV_OK) {
            return status;
        }
        csv->rows++;
    }
    return CT_CSV_OK;
}

void ct_column_free(ct_column *column) {
    for (int32_t code = 0; code < column->count; code++) {
        free(column->texts[code]);
    }
    free(column->texts);
    free(column->slots);
    free(column->rows);
    *column = (ct_column){0};
}

void ct_csv_free(ct_csv *csv) {
    if (!csv->columns) {
        return;
    }
    for (size_t i = 0; i < csv->width; i++) {
        ct_column_free(csv->columns + i);
    }
    free(csv->columns);
    csv->columns = NULL;
}
