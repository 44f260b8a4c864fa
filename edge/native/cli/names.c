/* Takes only the names of cells and KPIs that Python's reader takes as they stand, so that both give the same cells. */
#include <fnmatch.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#include "cli.h"

enum {
    MAX_NAME_BYTES = 1024
};

/* How many bytes follow the first of a character in UTF-8. Negative if no character begins so. */
static int continuation_bytes(unsigned char first) {
    if (first < 0x80) {
        return 0;
    }
    if (first < 0xc2 || first >= 0xf5) {
        return -1;
    }
    if (first < 0xe0) {
        return 1;
    }
    return first < 0xf0 ? 2 : 3;
}

/* Decodes one character of UTF-8. Returns what follows it, or NULL if it is malformed. */
static const char *read_character(const char *at, uint32_t *character) {
    const unsigned char *bytes = (const unsigned char *)at;
    int following = continuation_bytes(bytes[0]);
    if (following < 0) {
        return NULL;
    }
    *character = following == 0 ? bytes[0] : bytes[0] & (0x3f >> following);
    for (int i = 1; i <= following; i++) {
        if ((bytes[i] & 0xc0) != 0x80) {
            return NULL;
        }
        *character = (*character << 6) | (bytes[i] & 0x3f);
    }
    return at + 1 + following;
}

/* A control character, or any of Unicode's spaces but the plain one. */
static bool is_odd_space(uint32_t character) {
    static const uint32_t SINGLE_SPACES[] = {0x85, 0xa0, 0x1680, 0x2028, 0x2029, 0x202f, 0x205f, 0x3000};
    for (size_t i = 0; i < COUNT_OF(SINGLE_SPACES); i++) {
        if (character == SINGLE_SPACES[i]) {
            return true;
        }
    }
    return character < ' ' || (character >= 0x2000 && character <= 0x200a);
}

/* Whether a name is valid UTF-8, with no white space but single plain spaces inside it. */
static bool is_plain(const char *name) {
    size_t length = strlen(name);
    if (length == 0 || length > MAX_NAME_BYTES) {
        return false;
    }
    if (name[0] == ' ' || name[length - 1] == ' ' || strstr(name, "  ")) {
        return false;
    }
    for (const char *at = name; *at;) {
        uint32_t character;
        at = read_character(at, &character);
        if (!at || is_odd_space(character)) {
            return false;
        }
    }
    return true;
}

static bool names_a_total(const char *name) {
    return strcasecmp(name, "total") == 0 || strcasecmp(name, "totals") == 0 || strcasecmp(name, "grand total") == 0;
}

/* An apostrophe before a name such as =A1 keeps a spreadsheet from running it as a formula. */
static bool is_guarded(const char *name) {
    char first = name[strspn(name, "'")];
    return name[0] == '\'' && first != '\0' && strchr("=+-@", first) != NULL;
}

const char *without_guard(const char *name) {
    return is_guarded(name) ? name + 1 : name;
}

/* Such as ="0017", with which exports keep leading zeros. */
static bool is_text_formula(const char *name) {
    return strncmp(name, "=\"", 2) == 0;
}

const char *read_name(char *name) {
    if (!is_plain(name) || is_text_formula(name)) {
        return "a name is empty, or has odd spaces or bytes";
    }
    if (names_a_total(name)) {
        return "it holds totals";
    }
    if (is_guarded(name)) {
        memmove(name, name + 1, strlen(name));
    }
    return NULL;
}

const char *name_at(const table *rows, const char *path, size_t column, size_t row) {
    const char *name = text_at(rows, column, row);
    if (!is_plain(name) || is_text_formula(name)) {
        fail("%s:%zu: a name is empty, or has odd spaces or bytes.", path, line_of_row(row));
    }
    return without_guard(name);
}

bool is_named(const char *heading, const char *name, size_t length) {
    const char *end = name + length;
    heading = without_guard(heading);
    for (;;) {
        heading += strspn(heading, " ");
        name += strspn(name, " ");
        if (name >= end || *heading == '\0') {
            return name >= end && *heading == '\0';
        }
        size_t word = strcspn(heading, " ");
        bool word_fits = word <= (size_t)(end - name) && strncasecmp(heading, name, word) == 0;
        if (!word_fits || (name + word < end && name[word] != ' ')) {
            return false;
        }
        heading += word;
        name += word;
    }
}

bool is_ascii(const char *text) {
    for (const char *at = text; *at; at++) {
        if ((unsigned char)*at >= 0x80) {
            return false;
        }
    }
    return true;
}

/* fnmatch counts bytes where Python counts characters, and has classes and a negation that Python lacks. */
static bool may_differ_in_python(const char *cell, const char *pattern) {
    bool counts_characters = strpbrk(pattern, "?[") != NULL;
    return (counts_characters && !is_ascii(cell)) || strstr(pattern, "[^") || strstr(pattern, "[:");
}

bool fits_pattern(const char *cell, const char *pattern) {
    if (strcmp(cell, pattern) == 0) { /* a name may hold characters that are special in a pattern */
        return true;
    }
    if (may_differ_in_python(cell, pattern)) {
        fail("this program cannot match '%.80s' against the cell '%.80s'. Use * alone, or whole names.", pattern, cell);
    }
    const char *ending = cell;
    while (fnmatch(pattern, ending, FNM_NOESCAPE) != 0) {
        const char *mark = strpbrk(ending, ",=");
        if (!mark) {
            return false;
        }
        ending = mark + 1;
    }
    return true;
}

int compare_names(const void *left, const void *right) {
    return strcmp(*(const char *const *)left, *(const char *const *)right);
}

ptrdiff_t place_of_cell(cell_list cells, const char *name) {
    if (cells.count == 0) {
        return -1;
    }
    const char *const *match = bsearch(&name, cells.names, cells.count, sizeof name, compare_names);
    return match ? match - cells.names : -1;
}
