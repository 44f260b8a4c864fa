/* Writes a float as the shortest text that reads back as the same float. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "text.h"

enum {
    SURE_DIGITS = 6, /* two texts of so many digits never read as the same float */
    MOST_DIGITS = 9  /* so many tell any two floats apart */
};

/* Numbers from the first of these up to the second are written with no exponent, as Python writes them. */
static const float LEAST_PLAIN = 1e-4f;
static const float BEYOND_PLAIN = 1e16f;
enum {
    DECIMALS_OF_LEAST_PLAIN = 9 /* which give it six digits */
};

static const double POWERS_OF_TEN[] = {1,    1e1,  1e2,  1e3,  1e4,  1e5,  1e6,  1e7,  1e8,  1e9, 1e10,
                                       1e11, 1e12, 1e13, 1e14, 1e15, 1e16, 1e17, 1e18, 1e19, 1e20};

/* The number `digits` / 10^`decimals`. */
typedef struct {
    uint64_t digits;
    int decimals;
} decimal;

static double times_power_of_ten(double value, int power) {
    return power < 0 ? value / POWERS_OF_TEN[-power] : value * POWERS_OF_TEN[power];
}

static decimal rounded(float value, int decimals) {
    return (decimal){(uint64_t)rint(times_power_of_ten(value, decimals)), decimals};
}

static float float_of(decimal number) {
    return (float)times_power_of_ten((double)number.digits, -number.decimals);
}

/* For a positive value in the plain range. The result's `decimals` is never negative. */
static decimal shortest_decimal(float value) {
    /* Six digits are never ambiguous, so a shorter text is six digits that end in zeros. */
    int decimals = DECIMALS_OF_LEAST_PLAIN;
    while (times_power_of_ten(value, decimals) >= POWERS_OF_TEN[SURE_DIGITS]) {
        decimals--;
    }
    decimal number = rounded(value, decimals);
    for (int length = SURE_DIGITS; length < MOST_DIGITS && float_of(number) != value; length++) {
        number = rounded(value, number.decimals + 1);
    }
    while (number.decimals > 0 && number.digits % 10 == 0) {
        number.digits /= 10;
        number.decimals--;
    }
    while (number.decimals < 0) {
        number.digits *= 10;
        number.decimals++;
    }
    return number;
}

/* The digits come from the last to the first, so they fill a buffer from its end. */
static char *write_decimal(char *out, decimal number) {
    char text[CT_NUMBER_BYTES];
    size_t start = sizeof text;
    uint64_t rest = number.digits;
    for (int place = 0; rest > 0 || place <= number.decimals; place++) {
        if (place > 0 && place == number.decimals) {
            text[--start] = '.';
        }
        text[--start] = (char)('0' + rest % 10);
        rest /= 10;
    }
    size_t length = sizeof text - start;
    memcpy(out, text + start, length);
    return out + length;
}

static char *write_with_exponent(char *out, float value) {
    char text[CT_NUMBER_BYTES];
    for (int decimals = 0; decimals < MOST_DIGITS; decimals++) {
        snprintf(text, sizeof text, "%.*e", decimals, (double)value);
        if ((float)strtod(text, NULL) == value) {
            break;
        }
    }
    /* The locale may have a decimal comma. */
    for (const char *at = text; *at; at++) {
        *out++ = *at == ',' ? '.' : *at;
    }
    return out;
}

char *ct_write_number(char *out, float value) {
    if (isnan(value)) {
        return out;
    }
    if (signbit(value)) {
        *out++ = '-';
    }
    float magnitude = fabsf(value);
    if (magnitude == 0) {
        *out = '0';
        return out + 1;
    }
    if (magnitude < LEAST_PLAIN || magnitude >= BEYOND_PLAIN) {
        return write_with_exponent(out, magnitude);
    }
    return write_decimal(out, shortest_decimal(magnitude));
}
