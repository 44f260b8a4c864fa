/* Wild readings and gaps, by one rule for training and every engine (docs/data.md). A wild reading is an overflow
 * code, a stray negative, or one of a few values that jump far above all the others. It becomes a gap, which is NaN. */
#include "readings.h"

#include <float.h>
#include <math.h>

#include "model.h"

/* A jump is measured as a multiple of the next largest reading. */
static const float MIN_JUMP = 5;             /* beyond it, a reading is wild */
static const float MAX_RECURRING_JUMP = 100; /* up to here, a burst that comes back at its time of day is not */
static const float MAX_SURGE_JUMP = 1000;    /* and up to here, a rise that still lasts is not */
static const float BELOW_ZERO = -FLT_MIN;    /* the values above it are those that are not negative */
static const float SURE_RATIO = 4;           /* a largest value within this many means is taken to be no jump */

enum {
    MIN_SURGE_STEPS = 3,
    MIN_WITNESSES = 8, /* other readings above the base, without which only a jump past MAX_SURGE_JUMP is wild */
    MAX_JUMP_SEARCHES = 32,
    MIN_SURE_LENGTH = 64, /* a shorter window is always screened in full */
    DAYS_IN_WEEK = 7,
};

/* At most 2% of a window can be wild by their size, or three readings of a short one. */
static size_t max_wild_count(size_t length) {
    return length < 150 ? 3 : length / 50;
}

static int is_code(float value) {
    return fabsf(value) > (float)CT_MAX_READING || fabsf(value) == CT_SIGNED_OVERFLOW || value == CT_UNSIGNED_OVERFLOW;
}

static int may_have_code(const ct_kernels *kernels, const float *values, size_t length, ct_survey survey) {
    float magnitude = survey.most > -survey.least ? survey.most : -survey.least;
    if (magnitude > (float)CT_MAX_READING || survey.most == CT_SHORT_OVERFLOW) {
        return 1;
    }
    return magnitude >= CT_SIGNED_OVERFLOW && kernels->has_code(values, length);
}

int ct_is_surely_clean(const ct_kernels *kernels, const float *values, size_t length, ct_survey survey, int sign) {
    if (!isfinite(survey.deviation) || length < MIN_SURE_LENGTH || may_have_code(kernels, values, length, survey)) {
        return 0;
    }
    if (survey.least >= 0) {
        return survey.most <= SURE_RATIO * survey.mean ||
               kernels->count_above(values, length, survey.most / MIN_JUMP) > max_wild_count(length);
    }
    int may_be_non_negative = sign != CT_SIGNED && survey.most >= 0;
    if (may_be_non_negative && 2 * kernels->count_above(values, length, BELOW_ZERO) > length) {
        return 0; /* its negatives may mark faults */
    }
    float range = survey.most - survey.least;
    return range <= SURE_RATIO * (survey.mean - survey.least) && range <= SURE_RATIO * (survey.most - survey.mean);
}

static float least_of(const ct_kernels *kernels, const float *values, size_t length) {
    return kernels->split(values, length, -INFINITY).least;
}

/* Each function whose name begins with drop_ turns some readings into gaps, and returns their number. */
static size_t drop_above(float *values, size_t length, float limit) {
    size_t count = 0;
    for (size_t i = 0; i < length; i++) {
        if (values[i] > limit) {
            values[i] = NAN;
            count++;
        }
    }
    return count;
}

static size_t drop_codes(const ct_kernels *kernels, float *values, size_t length) {
    if (!kernels->has_code(values, length)) {
        return 0;
    }
    size_t count = 0;
    for (size_t i = 0; i < length; i++) {
        if (is_code(values[i])) {
            values[i] = NAN;
            count++;
        }
    }
    return count;
}

/* The largest 16-bit counter could be a reading, but not where there are others and none comes to half of it. */
static size_t drop_short_codes(const ct_kernels *kernels, float *values, size_t length) {
    ct_split upper_half = kernels->split(values, length, CT_SHORT_OVERFLOW / 2);
    int stands_alone = upper_half.least == CT_SHORT_OVERFLOW && upper_half.greatest_other > -INFINITY;
    if (stands_alone && !kernels->count_above(values, length, CT_SHORT_OVERFLOW)) {
        return drop_above(values, length, CT_SHORT_OVERFLOW / 2);
    }
    return 0;
}

/* Among values that are mostly not negative, a few that are, or many that are all the same, mark faults. */
static size_t drop_negatives(const ct_kernels *kernels, float *values, size_t length, ct_split measured) {
    ct_split non_negative = kernels->split(values, length, BELOW_ZERO);
    size_t count = measured.count - non_negative.count;
    int are_few = count <= max_wild_count(length);
    int are_all_the_same = non_negative.greatest_other == measured.least;
    if (count >= non_negative.count || !(are_few || are_all_the_same)) {
        return 0;
    }
    for (size_t i = 0; i < length; i++) {
        if (values[i] < 0) {
            values[i] = NAN;
        }
    }
    return count;
}

/* The largest reading below the lowest jump among the top few; infinity where there is no jump. Sizes are measured
 * from `base`. The search walks down from the largest reading. */
static float largest_ordinary(const ct_kernels *kernels, const float *values, size_t length, float base) {
    float ordinary = INFINITY;
    float top = kernels->split(values, length, INFINITY).greatest_other;
    for (int search = 0; search < MAX_JUMP_SEARCHES && top > base; search++) {
        ct_split near_top = kernels->split(values, length, base + (top - base) / MIN_JUMP);
        if (near_top.count > max_wild_count(length)) {
            break;
        }
        if (near_top.least < top) { /* no jump lies just under this one */
            top = near_top.least;
            continue;
        }
        float next = near_top.greatest_other;
        if (!(next > base)) {
            break;
        }
        size_t witnesses = kernels->count_above(values, length, base) - near_top.count;
        if (witnesses >= MIN_WITNESSES || top - base > MAX_SURGE_JUMP * (next - base)) {
            ordinary = next;
        }
        top = next;
    }
    return ordinary;
}

static int any_above_near(const float *values, size_t length, size_t at, size_t slack, float limit) {
    for (size_t i = at < slack ? 0 : at - slack; i <= at + slack && i < length; i++) {
        if (values[i] > limit) {
            return 1;
        }
    }
    return 0;
}

/* Whether a reading above `ordinary` also stands at the same time on two other days, or whole weeks away. */
static int recurs(const float *values, size_t length, size_t at, size_t season, float ordinary) {
    size_t slack = season > DAYS_IN_WEEK ? 1 : 0; /* a step early or late counts, unless the steps are long */
    size_t other_days = 0;
    for (size_t other = at % season; other < length; other += season) {
        if (other == at || !any_above_near(values, length, other, slack, ordinary)) {
            continue;
        }
        size_t distance = other > at ? other - at : at - other;
        other_days++;
        if (other_days == 2 || distance % (DAYS_IN_WEEK * season) == 0) {
            return 1;
        }
    }
    return 0;
}

/* Where a surge begins that lasts to the window's end; `length` if there is none. */
static size_t surge_start(const float *values, size_t length, float base, float ordinary) {
    float max_height = MAX_SURGE_JUMP * (ordinary - base);
    size_t start = length;
    while (start > 0 && values[start - 1] > ordinary && values[start - 1] - base <= max_height) {
        start--;
    }
    return length - start >= MIN_SURGE_STEPS ? start : length;
}

static size_t drop_jumps(const ct_kernels *kernels, float *values, size_t length, size_t season, float base) {
    float ordinary = largest_ordinary(kernels, values, length, base);
    if (ordinary == INFINITY) {
        return 0;
    }
    float max_recurring_height = MAX_RECURRING_JUMP * (ordinary - base);
    size_t end = surge_start(values, length, base, ordinary);
    size_t count = 0;
    for (size_t i = 0; i < end; i++) {
        if (!(values[i] > ordinary)) {
            continue;
        }
        if (values[i] - base > max_recurring_height || !recurs(values, length, i, season, ordinary)) {
            values[i] = NAN;
            count++;
        }
    }
    return count;
}

static void negate(float *values, size_t length) {
    for (size_t i = 0; i < length; i++) {
        values[i] = -values[i];
    }
}

/* A signed KPI's jumps are measured from its other extreme: first those upward, then those downward. */
static size_t drop_signed_jumps(const ct_kernels *kernels, float *values, size_t length, size_t season) {
    size_t count = drop_jumps(kernels, values, length, season, least_of(kernels, values, length));
    negate(values, length);
    count += drop_jumps(kernels, values, length, season, least_of(kernels, values, length));
    negate(values, length);
    return count;
}

size_t ct_drop_wild(const ct_kernels *kernels, float *values, size_t length, size_t season, int sign) {
    size_t count = drop_codes(kernels, values, length);
    count += drop_short_codes(kernels, values, length);
    ct_split measured = kernels->split(values, length, -INFINITY);
    float least = measured.least;
    if (least < 0 && sign != CT_SIGNED) {
        count += drop_negatives(kernels, values, length, measured);
        least = least_of(kernels, values, length);
    }
    if (least >= 0) {
        return count + drop_jumps(kernels, values, length, season, 0);
    }
    return count + drop_signed_jumps(kernels, values, length, season);
}

size_t ct_screen(const ct_model *model, float *window, size_t length) {
    if (!model || !window) {
        return 0;
    }
    int is_percentage = model->ceiling < INFINITY;
    size_t count = is_percentage ? drop_above(window, length, CT_MAX_PERCENT) : 0;
    return count + ct_drop_wild(model->kernels, window, length, (size_t)model->season, model->task.sign);
}

/* A gap holds the last value for an hour, then follows the past. `first` is the first measured step. */
static void fill_after(float *window, size_t length, size_t season, size_t period, size_t first) {
    size_t hour = ct_hour_steps(season);
    size_t gap_length = 0;
    for (size_t i = first + 1; i < length; i++) {
        if (!isnan(window[i])) {
            gap_length = 0;
            continue;
        }
        gap_length++;
        if (gap_length > hour && i >= first + period) {
            window[i] = window[i - period];
        } else if (gap_length > hour && i >= first + season) {
            window[i] = window[i - season];
        } else {
            window[i] = window[i - 1];
        }
    }
}

/* Before a short history begins, repeat its weeks, else its days, else its first value. */
static void fill_before(float *window, size_t length, size_t season, size_t first) {
    size_t week = DAYS_IN_WEEK * season;
    for (size_t end = first; end > 0; end--) {
        size_t i = end - 1;
        if (i + week < length) {
            window[i] = window[i + week];
        } else if (i + season < length) {
            window[i] = window[i + season];
        } else {
            window[i] = window[i + 1];
        }
    }
}

int ct_fill(float *window, size_t length, size_t season, size_t period) {
    size_t first = 0;
    while (first < length && isnan(window[first])) {
        first++;
    }
    if (first == length) {
        return 0;
    }
    fill_after(window, length, season, period, first);
    fill_before(window, length, season, first);
    return 1;
}
