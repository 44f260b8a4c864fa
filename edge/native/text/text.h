/* Plain CSV in and numbers out, for celltide-edge and for Python alike. They are no part of libcelltide. */
#ifndef CELLTIDE_TEXT_H
#define CELLTIDE_TEXT_H

#include <stddef.h>
#include <stdint.h>

enum {
    CT_NUMBER_BYTES = 24, /* room for any number that ct_write_number writes */
    CT_MAX_FIELD = 4096,  /* bytes of one text */
    CT_MAX_ROWS = 200000000
};

/* What a column holds. */
enum {
    CT_ROLE_TEXT = 't',
    CT_ROLE_NUMBER = 'n',
    CT_ROLE_SKIPPED = '-'
};

/* A text column keeps each distinct text once. A text's code is its place in `texts`. */
typedef struct {
    void *rows;        /* for each row, a float in a column of numbers, or an int32_t code in a text column */
    char **texts;      /* in the order in which they first occur */
    int32_t count;     /* of the texts */
    int32_t last_code; /* that of the newest row */
    int32_t *slots;    /* a hash table of the texts: a code plus one, or 0 where the slot is free */
    size_t slot_mask;  /* the number of slots, which is a power of two, less one */
} ct_column;

/* Start from zeros, but for `roles`. */
typedef struct {
    const char *roles; /* a CT_ROLE_ letter for each column */
    ct_column *columns;
    size_t width;    /* the number of columns */
    size_t rows;     /* that were read */
    size_t capacity; /* rows that each column has room for */
} ct_csv;

typedef enum {
    CT_CSV_OK,
    CT_CSV_UNUSUAL, /* a row is not plain CSV of these roles */
    CT_CSV_MEMORY
} ct_csv_status;

/* Adds whole lines; the last must end in a line feed. The buffer must hold a zero byte at or after `text[size]`, as
 * it is searched as a string. Any field may stand in quotes. After a failure, `rows` counts those before the fault. */
ct_csv_status ct_csv_add(ct_csv *csv, const char *text, size_t size);
void ct_csv_free(ct_csv *csv);

/* Frees what a column holds, and leaves it empty. */
void ct_column_free(ct_column *column);

/* Writes the shortest text that reads back as the same float, and nothing for NaN. Returns the end of that text, and
 * adds no zero byte. */
char *ct_write_number(char *out, float value);

#endif
