/* Messages, and results that appear whole or not at all. */
#include <errno.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>
#include <sys/stat.h>
#include <unistd.h>

#include "cli.h"

enum {
    BAD_INPUT_STATUS = 2,
    DRAFT_SUFFIX_BYTES = 32
};

/* A result is written to a draft beside its target, and renamed when it is whole. Both are NULL for a stream. */
static char *draft_path;
static const char *target_path;

static void put_message(const char *lead, const char *format, va_list arguments) {
    fprintf(stderr, "celltide-edge: %s", lead);
    vfprintf(stderr, format, arguments);
    fputc('\n', stderr);
}

void fail(const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    put_message("error: ", format, arguments);
    va_end(arguments);
    if (draft_path) {
        unlink(draft_path);
    }
    _exit(BAD_INPUT_STATUS); /* unlike exit, this drops the rows that standard output still holds */
}

void say(const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    put_message("", format, arguments);
    va_end(arguments);
}

void warn(const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    put_message("warning: ", format, arguments);
    va_end(arguments);
}

void require(ct_status status) {
    if (status != CT_OK) {
        fail("%s.", ct_status_message(status));
    }
}

void *allocated(size_t count, size_t size) {
    void *memory = calloc(count + 1, size);
    if (!memory) {
        fail("out of memory.");
    }
    return memory;
}

void *resized(void *memory, size_t count, size_t size) {
    void *moved = count < SIZE_MAX / size ? realloc(memory, (count + 1) * size) : NULL;
    if (!moved) {
        fail("out of memory.");
    }
    return moved;
}

char *copy_of(const char *text, size_t length) {
    return memcpy(allocated(length, 1), text, length);
}

static bool has_ending(const char *path, const char *ending) {
    size_t length = strlen(path);
    return length > strlen(ending) && strcasecmp(path + length - strlen(ending), ending) == 0;
}

static void check_ending(const char *path) {
    static const char *const PACKED[] = {".gz", ".bz2", ".xz", ".zst", ".zip", ".tar", ".tgz"};
    static const char *const OTHER_FORMATS[] = {".parquet", ".feather", ".arrow", ".xlsx",  ".xls",    ".xlsb", ".xlsm",
                                                ".ods",     ".xml",     ".json",  ".jsonl", ".ndjson", ".tsv"};
    for (size_t i = 0; i < COUNT_OF(PACKED); i++) {
        if (has_ending(path, PACKED[i])) {
            fail("%s: this program does not compress. Pipe it to gzip.", path);
        }
    }
    for (size_t i = 0; i < COUNT_OF(OTHER_FORMATS); i++) {
        if (has_ending(path, OTHER_FORMATS[i])) {
            fail("%s: this program writes only CSV and plain text. Name a .csv file, or use `celltide`.", path);
        }
    }
}

/* Whether an input, which may be NULL or `-` for standard input, is that very file under any of its names. */
static bool is_same_file(const char *input, const struct stat *file) {
    if (!input) {
        return false;
    }
    struct stat facts;
    int status = strcmp(input, "-") == 0 ? fstat(STDIN_FILENO, &facts) : stat(input, &facts);
    return status == 0 && facts.st_dev == file->st_dev && facts.st_ino == file->st_ino;
}

static void refuse_to_replace(const char *const *inputs, size_t count, const char *out, const struct stat *existing) {
    for (size_t i = 0; i < count; i++) {
        if (is_same_file(inputs[i], existing)) {
            fail("--out %s would replace a file that this command reads. Name another.", out);
        }
    }
}

void check_output(const flags *given) {
    if (!given->out) {
        return;
    }
    check_ending(given->out);
    struct stat existing;
    if (stat(given->out, &existing) != 0 || !S_ISREG(existing.st_mode)) {
        return;
    }
    const char *inputs[] = {given->data,       given->bundle, given->above,       given->exclude,
                            given->idle_below, given->cover,  given->cover_below, given->watts};
    refuse_to_replace(inputs, COUNT_OF(inputs), given->out, &existing);
    refuse_to_replace(given->keep_awake.texts, given->keep_awake.count, given->out, &existing);
}

/* A pipe or a device cannot be replaced by a draft. */
static bool is_stream(const char *path) {
    struct stat facts;
    return stat(path, &facts) == 0 && !S_ISREG(facts.st_mode);
}

static void name_draft(const char *path) {
    /* A symbolic link stays, and the file that it names is replaced. A new file has no real path yet. */
    const char *real_path = realpath(path, NULL);
    target_path = real_path ? real_path : path;
    size_t size = strlen(target_path) + DRAFT_SUFFIX_BYTES;
    draft_path = allocated(size, 1);
    snprintf(draft_path, size, "%s.%ld.tmp", target_path, (long)getpid());
}

FILE *open_output(const char *path) {
    if (!path) {
        return stdout;
    }
    if (!is_stream(path)) {
        name_draft(path);
    }
    FILE *out = fopen(draft_path ? draft_path : path, "wb");
    if (!out) {
        fail("%s: cannot be written: %s.", path, strerror(errno));
    }
    return out;
}

void close_output(FILE *out) {
    bool written = fflush(out) == 0 && !ferror(out);
    if (written && draft_path) {
        written = fsync(fileno(out)) == 0 && rename(draft_path, target_path) == 0;
    }
    if (!written) {
        fail("the result cannot be written: %s.", strerror(errno));
    }
}

/* Whether a spreadsheet would run the name as a formula, once the apostrophes at its start were taken off. */
static bool looks_like_formula(const char *name) {
    char first = name[strspn(name, "'")];
    return first != '\0' && strchr("=+-@\t\r", first) != NULL;
}

void put_name(FILE *out, const char *name) {
    bool needs_quotes = strpbrk(name, ",\"\r\n") != NULL;
    if (needs_quotes) {
        fputc('"', out);
    }
    if (looks_like_formula(name)) {
        fputc('\'', out);
    }
    for (const char *at = name; *at; at++) {
        if (*at == '"') {
            fputc('"', out);
        }
        fputc(*at, out);
    }
    if (needs_quotes) {
        fputc('"', out);
    }
}

void put_number(FILE *out, float value) {
    char text[1 + CT_NUMBER_BYTES] = ",";
    const char *end = ct_write_number(text + 1, value);
    fwrite(text, 1, (size_t)(end - text), out);
}

void put_time(FILE *out, int64_t time) {
    char text[1 + TIME_BYTES] = ",";
    format_time(time, text + 1);
    fputs(text, out);
}
