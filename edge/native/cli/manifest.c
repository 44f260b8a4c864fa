/* Finds a bundle's --gap-when, which stands in its manifest and not in its plan. The bytes are untrusted. */
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include "../src/checksum.h"
#include "../src/zip.h"
#include "cli.h"

enum {
    MAX_MANIFEST_BYTES = 64 << 20,
    MAX_GAP_RULES = 1024,
    HEX_DIGITS = 4, /* after \u */
    FIRST_SURROGATE = 0xd800,
    PAST_SURROGATES = 0xe000
};

static const char JSON_SPACE[] = " \t\r\n";

/* Writes a character below 0x10000 in UTF-8, and returns its end. */
static char *write_character(char *out, unsigned character) {
    if (character < 0x80) {
        out[0] = (char)character;
        return out + 1;
    }
    if (character < 0x800) {
        out[0] = (char)(0xc0 | character >> 6);
        out[1] = (char)(0x80 | (character & 0x3f));
        return out + 2;
    }
    out[0] = (char)(0xe0 | character >> 12);
    out[1] = (char)(0x80 | (character >> 6 & 0x3f));
    out[2] = (char)(0x80 | (character & 0x3f));
    return out + 3;
}

/* Reads what follows a backslash, and returns its end. NULL for a control character or half of a surrogate pair: no
 * column that this program reads has the first in its name, and it cannot compare the second. */
static char *read_escape(char *at, unsigned *character) {
    if (*at == '"' || *at == '\\' || *at == '/') {
        *character = (unsigned)*at;
        return at + 1;
    }
    if (*at != 'u' || strspn(at + 1, "0123456789abcdefABCDEF") < HEX_DIGITS) {
        return NULL;
    }
    char digits[HEX_DIGITS + 1] = {0};
    memcpy(digits, at + 1, HEX_DIGITS);
    *character = (unsigned)strtoul(digits, NULL, 16);
    bool is_surrogate = *character >= FIRST_SURROGATE && *character < PAST_SURROGATES;
    return is_surrogate || *character < ' ' ? NULL : at + 1 + HEX_DIGITS;
}

/* The quote that closes the string which opens here, or NULL. */
static char *closing_quote(char *opening) {
    char *at = opening + 1;
    while (*at != '"') {
        if (*at == '\\') {
            at++;
        }
        if (*at == '\0') {
            return NULL;
        }
        at++;
    }
    return at;
}

/* Leaves the string's text, with a zero byte, in the place of its opening quote. Returns what follows it, or NULL. */
static char *decode_string(char *opening) {
    char *closing = closing_quote(opening);
    if (!closing) {
        return NULL;
    }
    char *out = opening;
    char *at = opening + 1;
    while (at < closing) {
        if (*at != '\\') {
            *out++ = *at++;
            continue;
        }
        unsigned character;
        at = read_escape(at + 1, &character);
        if (!at) {
            return NULL;
        }
        out = write_character(out, character);
    }
    *out = '\0';
    return closing + 1;
}

static char *past_space(char *at) {
    return at + strspn(at, JSON_SPACE);
}

static bool read_list_of_strings(char *at, text_list *texts) {
    if (*at != '[') {
        return false;
    }
    at = past_space(at + 1);
    while (*at == '"' && texts->count < MAX_GAP_RULES) {
        add_text(texts, at);
        at = decode_string(at);
        if (!at) {
            return false;
        }
        at = past_space(at);
        if (*at == ',') {
            at = past_space(at + 1);
        }
    }
    return *at == ']';
}

bool find_gap_texts(char *json, text_list *texts) {
    static const char KEY[] = "\"gap_when\"";
    long depth = 0;
    for (char *at = json; *at; at++) {
        if (*at == '{' || *at == '[') {
            depth++;
        } else if (*at == '}' || *at == ']') {
            depth--;
        } else if (*at == '"') {
            bool is_the_key = depth == 1 && strncmp(at, KEY, strlen(KEY)) == 0;
            at = closing_quote(at);
            if (!at) {
                return false;
            }
            char *next = past_space(at + 1);
            if (is_the_key && *next == ':') {
                return read_list_of_strings(past_space(next + 1), texts);
            }
        }
    }
    return true;
}

/* The manifest's text, or NULL if it is missing or damaged. */
static char *manifest_in(ct_bytes bundle) {
    ct_zip_entry entry;
    ct_bytes stored;
    bool is_there = ct_zip_find(bundle, "manifest.json", &entry) && ct_zip_locate(bundle, entry, &stored);
    if (!is_there || entry.full_size > MAX_MANIFEST_BYTES) {
        return NULL;
    }
    unsigned char *text = allocated(entry.full_size, 1);
    if (entry.is_compressed) {
        inflate_exactly(stored, text, entry.full_size); /* if it fails, so does the checksum */
    } else if (stored.size == entry.full_size) {
        memcpy(text, stored.at, stored.size);
    }
    return ct_checksum((ct_bytes){text, entry.full_size}) == entry.checksum ? (char *)text : NULL;
}

text_list gap_texts_of_bundle(const char *path) {
    int file = open(path, O_RDONLY);
    struct stat facts;
    if (file < 0 || fstat(file, &facts) != 0) {
        fail("%s: cannot be read: %s.", path, strerror(errno));
    }
    size_t size = (size_t)facts.st_size;
    void *bytes = mmap(NULL, size, PROT_READ, MAP_PRIVATE, file, 0);
    if (bytes == MAP_FAILED) {
        fail("%s: cannot be read: %s.", path, strerror(errno));
    }
    char *manifest = manifest_in((ct_bytes){bytes, size});
    munmap(bytes, size);
    close(file);
    if (!manifest) {
        fail("%s: its manifest.json is missing or damaged. Copy the bundle again.", path);
    }
    text_list texts = {0};
    if (!find_gap_texts(manifest, &texts)) {
        fail("%s: this program cannot read its --gap-when. Give that flag here, or use `celltide`.", path);
    }
    return texts;
}
