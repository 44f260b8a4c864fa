/* Reads and writes times in UTC, and reads spans. */
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "cli.h"

/* A 0 stands for any digit. A stamp may end after the date, the minutes or the seconds. */
static const char STAMP_FORM[] = "0000-00-00T00:00:00";
static const char UTC_OFFSET[] = "+00:00";

enum {
    DATE_LENGTH = 10,
    MINUTES_LENGTH = 16,
    SECONDS_LENGTH = 19,
    FIRST_YEAR = 1970,
    LAST_YEAR = 2200,
    TM_FIRST_YEAR = 1900, /* from which a struct tm counts */
    MAX_SPAN_COUNT = 100000000
};

/* The numbers of a stamp, in their order. */
enum {
    PART_YEAR,
    PART_MONTH,
    PART_DAY,
    PART_HOUR,
    PART_MINUTE,
    PART_SECOND,
    PARTS
};

/* A clock may be followed by Z or +00:00. */
static size_t length_without_zone(const char *text) {
    size_t length = strlen(text);
    size_t offset_length = strlen(UTC_OFFSET);
    if (length > DATE_LENGTH + 1 && text[length - 1] == 'Z') {
        return length - 1;
    }
    if (length > MINUTES_LENGTH && strcmp(text + length - offset_length, UTC_OFFSET) == 0) {
        return length - offset_length;
    }
    return length;
}

static bool read_parts(const char *text, size_t length, int parts[PARTS]) {
    int part = PART_YEAR;
    for (size_t i = 0; i < length; i++) {
        char expected = STAMP_FORM[i];
        if (expected == '0') {
            if (text[i] < '0' || text[i] > '9') {
                return false;
            }
            parts[part] = 10 * parts[part] + (text[i] - '0');
        } else if (text[i] == expected || (expected == 'T' && text[i] == ' ')) {
            part++;
        } else {
            return false;
        }
    }
    return true;
}

/* 2026-03-01T12:15:00Z. A space may stand for the T, and the Z, the seconds or the whole clock may be left out. */
bool parse_time(const char *text, int64_t *time) {
    size_t length = length_without_zone(text);
    if (length != DATE_LENGTH && length != MINUTES_LENGTH && length != SECONDS_LENGTH) {
        return false;
    }
    int parts[PARTS] = {0};
    if (!read_parts(text, length, parts)) {
        return false;
    }
    struct tm date = {
        .tm_year = parts[PART_YEAR] - TM_FIRST_YEAR,
        .tm_mon = parts[PART_MONTH] - 1,
        .tm_mday = parts[PART_DAY],
    };
    int64_t midnight = timegm(&date);
    *time = midnight + parts[PART_HOUR] * HOUR + parts[PART_MINUTE] * MINUTE + parts[PART_SECOND];
    /* timegm moves a day that does not exist, such as 30 February, into the next month. */
    bool real_day = date.tm_mon == parts[PART_MONTH] - 1 && date.tm_mday == parts[PART_DAY];
    bool real_clock = parts[PART_HOUR] < 24 && parts[PART_MINUTE] < 60 && parts[PART_SECOND] < 60;
    return real_day && real_clock && parts[PART_YEAR] >= FIRST_YEAR && parts[PART_YEAR] <= LAST_YEAR;
}

bool parse_time_for(const ct_model *model, const char *text, int64_t *time) {
    bool has_zone = model && ct_model_info(model)->zone[0] != '\0';
    bool may_be_local = has_zone && !strpbrk(text, "Z+");
    return !may_be_local && parse_time(text, time);
}

int64_t parse_since(const ct_model *model, const char *text) {
    int64_t time;
    if (!parse_time_for(model, text, &time)) {
        fail("--since takes a time in UTC, as in 2026-03-01T12:15:00Z; not '%.40s'.", text);
    }
    return time;
}

const char *format_time(int64_t time, char *out) {
    time_t seconds = (time_t)time;
    struct tm parts;
    gmtime_r(&seconds, &parts);
    strftime(out, TIME_BYTES, "%Y-%m-%dT%H:%M:%SZ", &parts);
    return out;
}

/* The seconds in a unit such as `h` or `hours`, or 0 if it is none. */
static int64_t seconds_in_unit(const char *unit) {
    static const struct {
        const char *name;
        int64_t seconds;
    } UNITS[] = {
        {"s", 1},       {"sec", 1}, {"m", MINUTE}, {"min", MINUTE}, {"h", HOUR},
        {"hour", HOUR}, {"d", DAY}, {"day", DAY},  {"w", WEEK},
    };
    for (size_t i = 0; i < COUNT_OF(UNITS); i++) {
        size_t length = strlen(UNITS[i].name);
        if (strncmp(unit, UNITS[i].name, length) != 0) {
            continue;
        }
        const char *rest = unit + length;
        if (*rest == '\0' || strcmp(rest, "s") == 0) {
            return UNITS[i].seconds;
        }
    }
    return 0;
}

/* The seconds in a count and its unit, or 0 if the text is none. A bare count is of `bare_seconds`. */
static int64_t seconds_in_span(const char *text, int64_t bare_seconds) {
    char *unit;
    long count = strtol(text, &unit, 10);
    if (*unit == ' ') {
        unit++;
    }
    if (count < 1 || count >= MAX_SPAN_COUNT) {
        return 0;
    }
    return count * (*unit ? seconds_in_unit(unit) : bare_seconds);
}

int64_t parse_duration(const char *flag, const char *text) {
    int64_t span = seconds_in_span(text, 0);
    if (span == 0) {
        fail("%s takes a span such as 30s, 15min or 2h; not '%.40s'.", flag, text);
    }
    return span;
}

size_t parse_horizon(const char *text, int64_t step) {
    int64_t span = seconds_in_span(text, step);
    if (span == 0) {
        fail("a horizon is a number of steps from 1 up, or a span such as 7d; not '%.40s'.", text);
    }
    if (span % step != 0) {
        fail("a horizon of %s is not a whole number of steps.", text);
    }
    return (size_t)(span / step);
}
