/* Gap filling, for every engine and for training. */
#include <math.h>

#include "celltide.h"

int ct_fill(float *window, size_t length, size_t day) {
    size_t first = 0;
    while (first < length && isnan(window[first])) first++;
    if (first == length) return 0;

    /* A gap holds the last value for an hour, then follows the day before. */
    size_t hour = day < 24 ? 1 : day / 24, open = 0;
    for (size_t t = first + 1; t < length; t++) {
        open = isnan(window[t]) ? open + 1 : 0;
        if (open) window[t] = open > hour && t >= first + day ? window[t - day] : window[t - 1];
    }
    /* Before a short history begins, repeat its weeks, else its days, else its first value. */
    for (size_t t = first; t-- > 0;) {
        size_t later = t + 7 * day < length ? t + 7 * day : t + day < length ? t + day : t + 1;
        window[t] = window[later];
    }
    return 1;
}
