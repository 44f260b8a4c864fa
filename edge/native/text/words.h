/* Splits a KPI's name into words, so that `pmPrbUtilDl`, `PRB_UTIL_DL` and `prb util (DL)` can be searched alike. */
#ifndef CELLTIDE_WORDS_H
#define CELLTIDE_WORDS_H

#include <stdbool.h>
#include <stddef.h>

enum {
    CT_MAX_NAME = 1024
}; /* bytes of a name that are looked at */

/* Words in lower case, each with one space on either side: " prb util dl ". A slash and a percent sign are words. */
typedef struct {
    char text[3 * CT_MAX_NAME + 4];
    size_t length;
} ct_words;

/* Parts a name into the words in round or square brackets, where a unit usually stands, and all the others. */
void ct_split_name(const char *name, size_t length, ct_words *plain, ct_words *bracketed);

/* Whether any of the phrases occurs. They are parted by bars, as in "avg|per sec". A phrase fits whole words, unless a
 * star stands at its end or its start: "util*" fits `utilisation`. */
bool ct_words_hold(const ct_words *words, const char *phrases);

#endif
