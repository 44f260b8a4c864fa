/* The inputs of a network that have a fixed size, and the constants that define them. Private to the core. */
#ifndef CELLTIDE_INPUTS_H
#define CELLTIDE_INPUTS_H

enum {
    CT_HOUR = 3600, /* seconds */
    CT_DAY = 86400,
    CT_WEEK = 7 * CT_DAY,
    CT_CONTEXT_STEPS = 32, /* latest steps of each further KPI that a forecaster reads */
};

/* Features of the origin's local time. */
enum {
    CT_CLOCK_SINE, /* one wave a day */
    CT_CLOCK_COSINE,
    CT_CLOCK_DOUBLE_SINE, /* two waves a day */
    CT_CLOCK_DOUBLE_COSINE,
    CT_CLOCK_FRIDAY, /* 1 on that day, else 0 */
    CT_CLOCK_SATURDAY,
    CT_CLOCK_SUNDAY,
    CT_CLOCK_MONDAY,
    CT_CLOCK /* their number */
};

/* Features of the step's length. */
enum {
    CT_PACE_LOG_STEPS, /* of the steps in a day */
    CT_PACE_IS_DAILY,
    CT_PACE /* their number */
};

/* Features of how far ahead a step is. */
enum {
    CT_LEAD_LOG_STEPS,
    CT_LEAD_LOG_SEASONS,
    CT_LEAD_INVERSE,
    CT_LEAD_SINE, /* one wave a season */
    CT_LEAD_COSINE,
    CT_LEAD_WHOLE_SEASONS, /* divided by 7 */
    CT_LEAD_IN_FIRST_SEASON,
    CT_LEAD_IS_DAILY,
    CT_LEAD /* their number */
};

/* A window is divided by deviation + RELATIVE_FLOOR * |mean| + ABSOLUTE_FLOOR, so a flat one stays finite.
 * The two are doubles, as Python reads them too; the core rounds them to floats. */
#define CT_RELATIVE_FLOOR 1e-5
#define CT_ABSOLUTE_FLOOR 1e-20

/* A cell is new until it has a season's worth of readings, and CT_SETTLED_READINGS. Its own deviation is no unit yet.
 * For a network that is told of gaps, the deviation is at least this share of the mean, less as readings come in. */
#define CT_SETTLED_READINGS 8
#define CT_NEW_CELL_DEVIATION 0.5
#define CT_NEW_SIGNED_CELL_DEVIATION 0.03

#define CT_ZERO_LIMIT 8.0f /* a network is told where zero lies, up to this many deviations from the mean */

#endif
