#include <string.h>

#include "words.h"

enum {
    MAX_PHRASE = 48
};

/* These do not depend on the locale, as <ctype.h> does. */
static bool is_upper(char byte) {
    return byte >= 'A' && byte <= 'Z';
}

static bool is_lower(char byte) {
    return byte >= 'a' && byte <= 'z';
}

static bool is_letter(char byte) {
    return is_upper(byte) || is_lower(byte);
}

static bool is_digit(char byte) {
    return byte >= '0' && byte <= '9';
}

static bool is_beyond_ascii(char byte) {
    return (unsigned char)byte > 127;
}

static void append(ct_words *words, char byte) {
    words->text[words->length] = byte;
    words->length++;
    words->text[words->length] = '\0';
}

static void end_word(ct_words *words) {
    if (words->length == 0 || words->text[words->length - 1] != ' ') {
        append(words, ' ');
    }
}

/* Whether a word begins at `at`, which is not the name's first byte, although no separator precedes it. */
static bool begins_word(const char *at, const ct_words *words) {
    char previous = at[-1];
    if (is_beyond_ascii(*at) != is_beyond_ascii(previous)) {
        return true;
    }
    if (is_digit(*at)) {
        return is_letter(previous);
    }
    if (!is_upper(*at)) {
        return false;
    }
    if (is_lower(previous)) {
        /* One small letter is the prefix of a unit, as in dBm and kWh. */
        return words->length >= 2 && words->text[words->length - 2] != ' ';
    }
    /* UEThp is two words, and PRBs is one. */
    return is_lower(at[1]) && is_lower(at[2]);
}

void ct_split_name(const char *name, size_t length, ct_words *plain, ct_words *bracketed) {
    plain->length = 0;
    bracketed->length = 0;
    end_word(plain);
    end_word(bracketed);
    ct_words *words = plain;
    for (size_t i = 0; i < length && i < CT_MAX_NAME; i++) {
        char byte = name[i];
        if (byte == '(' || byte == '[') {
            end_word(words);
            words = bracketed;
        } else if (byte == ')' || byte == ']') {
            end_word(words);
            words = plain;
        } else if (byte == '/' || byte == '%') {
            end_word(words);
            append(words, byte);
            end_word(words);
        } else if (is_letter(byte) || is_digit(byte) || is_beyond_ascii(byte)) {
            if (i > 0 && begins_word(name + i, words)) {
                end_word(words);
            }
            append(words, is_upper(byte) ? (char)(byte - 'A' + 'a') : byte);
        } else {
            end_word(words);
        }
    }
    end_word(words);
}

static bool holds_phrase(const ct_words *words, const char *phrase, size_t length) {
    char padded[MAX_PHRASE + 3] = " ";
    if (length > MAX_PHRASE) {
        return false;
    }
    memcpy(padded + 1, phrase, length);
    if (phrase[length - 1] == '*') {
        padded[length] = '\0';
    } else {
        padded[length + 1] = ' ';
    }
    const char *wanted = phrase[0] == '*' ? padded + 2 : padded;
    return strstr(words->text, wanted) != NULL;
}

bool ct_words_hold(const ct_words *words, const char *phrases) {
    while (*phrases) {
        size_t length = strcspn(phrases, "|");
        if (holds_phrase(words, phrases, length)) {
            return true;
        }
        phrases += length;
        if (*phrases == '|') {
            phrases++;
        }
    }
    return false;
}
