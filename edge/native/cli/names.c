/* Takes only the names of cells and KPIs that Python's reader takes as they stand, so that both give the same cells. */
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

const char *read_name(char *name) {
    bool is_text_formula = strncmp(name, "=\"", 2) == 0; /* ="0017", as exports keep leading zeros */
    if (!is_plain(name) || is_text_formula) {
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
