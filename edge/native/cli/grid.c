/* Finds the regular grid that a file's stamps lie on. Where Python's reader would have to judge, there is none. */
#include <stdlib.h>

#include "cli.h"

enum {
    MAX_STEPS = 5000000,
    LONGEST_GAP = 90 * DAY,        /* a stamp further from the one before may be a wrong date */
    COMMON_ONE_IN = 5,             /* more than one distance in so many must be the step itself */
    LEAST_ROUND_STEP = 5 * MINUTE, /* from this step on, stamps that miss the full minute are jitter */
    STRAY_STAMPS = 2,              /* so many at the end are looked at */
    LONG_SILENCE_STEPS = 7,        /* and over a week: any reading after that may be a stray */
    SHORT_SILENCE_STEPS = 2        /* and over an hour: readings of few cells after that may be */
};

static int by_time(const void *left, const void *right) {
    int64_t left_time = ((const stamp *)left)->time;
    int64_t right_time = ((const stamp *)right)->time;
    if (left_time == right_time) {
        return 0;
    }
    return left_time < right_time ? -1 : 1;
}

static int64_t smallest_distance(const stamp *stamps, size_t count) {
    int64_t smallest = INT64_MAX;
    for (size_t i = 1; i < count; i++) {
        int64_t distance = stamps[i].time - stamps[i - 1].time;
        if (distance < smallest) {
            smallest = distance;
        }
    }
    return smallest;
}

/* The smallest distance between two or more sorted stamps, if all lie on its grid and it is a common one. Else 0. */
static int64_t step_of(const stamp *stamps, size_t count) {
    int64_t step = smallest_distance(stamps, count);
    if (step == 0) { /* one time is spelled in two ways */
        return 0;
    }
    size_t single_steps = 0;
    for (size_t i = 1; i < count; i++) {
        int64_t distance = stamps[i].time - stamps[i - 1].time;
        if (distance % step != 0 || distance > LONGEST_GAP) {
            return 0;
        }
        if (distance == step) {
            single_steps++;
        }
    }
    bool is_common = COMMON_ONE_IN * single_steps > count - 1;
    bool is_jittered = step >= LEAST_ROUND_STEP && stamps[0].time % MINUTE != 0;
    return is_common && !is_jittered ? step : 0;
}

/* The last stamp up to `index` that has a reading, or the first of all if none has. */
static size_t last_measured(const stamp *stamps, size_t index) {
    while (index > 0 && stamps[index].readings == 0) {
        index--;
    }
    return index;
}

static size_t most_readings(const stamp *stamps, size_t first, size_t last) {
    size_t most = 0;
    for (size_t i = first; i <= last; i++) {
        if (stamps[i].readings > most) {
            most = stamps[i].readings;
        }
    }
    return most;
}

bool is_long_silence(int64_t silence, int64_t step) {
    return silence > WEEK && silence > LONG_SILENCE_STEPS * step;
}

bool is_short_silence(int64_t silence, int64_t step) {
    return silence > HOUR && silence > SHORT_SILENCE_STEPS * step;
}

/* Whether the last readings follow a silence, as those of a node with a wrong clock do. */
static bool may_end_in_strays(const stamp *stamps, size_t last, int64_t step) {
    size_t full_count = most_readings(stamps, 0, last);
    size_t index = last;
    for (int seen = 0; seen < STRAY_STAMPS && index > 0; seen++) {
        size_t before = last_measured(stamps, index - 1);
        int64_t silence = stamps[index].time - stamps[before].time;
        bool few_cells_follow = 2 * most_readings(stamps, index, last) <= full_count;
        if (is_long_silence(silence, step) || (is_short_silence(silence, step) && few_cells_follow)) {
            return true;
        }
        index = before;
    }
    return false;
}

const char *find_grid(stamp *stamps, size_t count, int64_t likely_step, bool to_origin, time_grid *grid) {
    qsort(stamps, count, sizeof *stamps, by_time);
    grid->first = stamps[0].time;
    grid->step = count == 1 ? likely_step : step_of(stamps, count);
    if (grid->step == 0) {
        return "its stamps do not lie on one grid";
    }
    size_t last = count - 1;
    if (to_origin) {
        last = last_measured(stamps, last);
        if (may_end_in_strays(stamps, last, grid->step)) {
            return "its last stamp lies long after the others, and may be a stray";
        }
    }
    int64_t steps = (stamps[last].time - grid->first) / grid->step + 1;
    if (steps > MAX_STEPS) {
        return "it spans too many steps";
    }
    grid->steps = (size_t)steps;
    return NULL;
}
