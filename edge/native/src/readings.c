/* Wild readings and gaps, by one rule for training and every engine (docs/data.md). */
#include <math.h>

#include "model.h"
#include "readings.h"

static const float JUMP = 5;        /* times the next largest reading: beyond it, a reading is wild */
static const float HABIT = 100;     /* up to here, a burst that comes back at its time of day is not */
static const float SURGE = 1000;    /* and up to here, a rise that still lasts is not */
static const float LARGEST = 1e16f; /* a window's sum of squares must fit a float */
static const float SHORT_CODE = 65535;
enum { SURGE_STEPS = 3, WITNESSES = 8 };

static size_t most_wild(size_t length) { return length < 150 ? 3 : length / 50; }

/* The largest 32-bit counters, signed and not, as a float holds them. */
static int is_code(float value) { return fabsf(value) == 0x1p31f || value == 0x1p32f; }

/* Whether a gapless window surely has no wild reading. Most windows need no more than their survey. */
int ct_is_surely_clean(const ct_kernels *kernels, const float *values, size_t length, ct_survey s, int sign) {
    float size = s.most > -s.least ? s.most : -s.least, range = s.most - s.least;
    if (!isfinite(s.deviation) || size > LARGEST || length < 64 || s.most == SHORT_CODE) return 0;
    if (size >= 0x1p31f && kernels->has_code(values, length)) return 0;
    if (s.least >= 0) return s.most <= 4 * s.mean || kernels->count_above(values, length, s.most / JUMP) > most_wild(length);
    if (sign != CT_SIGNED && s.most >= 0 && 2 * kernels->count_above(values, length, -0x1p-126f) > length) return 0;
    return range <= 4 * (s.mean - s.least) && range <= 4 * (s.most - s.mean);
}

/* Among values that are mostly not negative, a few that are, or many that are all the same, mark faults. */
static size_t drop_negatives(float *values, size_t length, ct_split negative, float least, size_t measured) {
    size_t count = measured - negative.count;
    if (count >= negative.count || (count > most_wild(length) && negative.greatest_other != least)) return 0;
    for (size_t i = 0; i < length; i++)
        if (values[i] < 0) values[i] = NAN;
    return count;
}

/* The largest reading below the lowest jump among the top few; infinity where there is no jump. */
static float last_tame(const ct_kernels *kernels, const float *values, size_t length, float base) {
    float tame = INFINITY, top = kernels->split(values, length, INFINITY).greatest_other;
    for (int round = 0; round < 32 && top > base; round++) {
        ct_split s = kernels->split(values, length, base + (top - base) / JUMP);
        if (s.count > most_wild(length)) break;
        if (s.least < top) {
            top = s.least;
            continue;
        }
        if (!(s.greatest_other > base)) break;
        size_t witnesses = kernels->count_above(values, length, base) - s.count;
        if (witnesses >= WITNESSES || top - base > SURGE * (s.greatest_other - base)) tame = s.greatest_other;
        top = s.greatest_other;
    }
    return tame;
}

/* Whether a reading as high stands at the same time on two other days, or a week away. */
static int recurs(const float *values, size_t length, size_t at, size_t season, float tame) {
    size_t found = 0, slack = season > 7;
    for (size_t other = at % season; other < length; other += season) {
        int high = 0;
        for (size_t i = other < slack ? 0 : other - slack; i <= other + slack && i < length; i++) high |= values[i] > tame;
        if (high && other != at) found += (other > at ? other - at : at - other) % (7 * season) ? 1 : 2;
    }
    return found >= 2;
}

static size_t drop_jumps(const ct_kernels *kernels, float *values, size_t length, size_t season, float base) {
    float tame = last_tame(kernels, values, length, base), unit = tame - base;
    if (tame == INFINITY) return 0;
    size_t count = 0, surge = length;
    while (surge && values[surge - 1] > tame && values[surge - 1] - base <= SURGE * unit) surge--;
    for (size_t i = 0; i < (length - surge >= SURGE_STEPS ? surge : length); i++)
        if (values[i] > tame && (values[i] - base > HABIT * unit || !recurs(values, length, i, season, tame)))
            values[i] = NAN, count++;
    return count;
}

static float least_of(const ct_kernels *kernels, const float *values, size_t length) {
    return kernels->split(values, length, -INFINITY).least;
}

static size_t drop_above(float *values, size_t length, float limit) {
    size_t count = 0;
    for (size_t i = 0; i < length; i++)
        if (values[i] > limit) values[i] = NAN, count++;
    return count;
}

size_t ct_drop_wild(const ct_kernels *kernels, float *values, size_t length, size_t season, int sign) {
    size_t count = 0;
    if (kernels->has_code(values, length))
        for (size_t i = 0; i < length; i++)
            if (fabsf(values[i]) > LARGEST || is_code(values[i])) values[i] = NAN, count++;
    /* The largest 16-bit counter could be a reading, but not where no other comes to half of it. */
    ct_split high = kernels->split(values, length, SHORT_CODE / 2);
    if (high.least == SHORT_CODE && high.greatest_other > -INFINITY && !kernels->count_above(values, length, SHORT_CODE))
        count += drop_above(values, length, SHORT_CODE / 2);
    ct_split all = kernels->split(values, length, -INFINITY);
    if (all.least < 0 && sign != CT_SIGNED) {
        count += drop_negatives(values, length, kernels->split(values, length, -0x1p-126f), all.least, all.count);
        all.least = least_of(kernels, values, length);
    }
    if (all.least >= 0) return count + drop_jumps(kernels, values, length, season, 0);
    for (int side = 0; side < 2; side++) { /* a signed KPI is measured from its other extreme, up and then down */
        count += drop_jumps(kernels, values, length, season, least_of(kernels, values, length));
        for (size_t i = 0; i < length; i++) values[i] = -values[i];
    }
    return count;
}

size_t ct_screen(const ct_model *model, float *window, size_t length) {
    if (!model || !window) return 0;
    size_t count = model->ceiling < INFINITY ? drop_above(window, length, CT_MAX_PERCENT) : 0;
    return count + ct_drop_wild(model->kernels, window, length, (size_t)model->season, model->task.sign);
}

int ct_fill(float *window, size_t length, size_t season) {
    size_t first = 0;
    while (first < length && isnan(window[first])) first++;
    if (first == length) return 0;

    /* A gap holds the last value for an hour, then follows the day before. */
    size_t hour = season < 24 ? 1 : season / 24, open = 0;
    for (size_t t = first + 1; t < length; t++) {
        open = isnan(window[t]) ? open + 1 : 0;
        if (open) window[t] = open > hour && t >= first + season ? window[t - season] : window[t - 1];
    }
    /* Before a short history begins, repeat its weeks, else its days, else its first value. */
    for (size_t t = first; t-- > 0;) {
        size_t later = t + 7 * season < length ? t + 7 * season : t + season < length ? t + season : t + 1;
        window[t] = window[later];
    }
    return 1;
}
