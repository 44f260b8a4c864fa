/* Local time: the clock that a network reads, and what a clock change does to a window and to a horizon.
 * A lead counts the steps ahead of the origin by the local clock, from 1. A job is one call for forecasts. */
#include "clock.h"

#include <math.h>
#include <string.h>

enum {
    FRIDAY = 1,
    SATURDAY,
    SUNDAY,
    MONDAY
}; /* days of a week that begins on Thursday, as 1970 did */

/* The index of the zone's last change at or before a time, or 0 if there is none. */
static size_t change_at(const ct_model *model, int64_t time) {
    size_t low = 0;
    size_t high = model->zone_changes;
    while (high - low > 1) {
        size_t middle = (low + high) / 2;
        if (model->zone[middle].since <= time) {
            low = middle;
        } else {
            high = middle;
        }
    }
    return low;
}

static int64_t next_change_after(const ct_model *model, int64_t time) {
    size_t next = change_at(model, time) + 1;
    return next < model->zone_changes ? model->zone[next].since : INT64_MAX;
}

/* Whole steps by which the clock at `time` is ahead of the clock at the origin. */
static int64_t shift_at(const ct_job *job, int64_t time) {
    const ct_model *model = job->model;
    return (model->zone[change_at(model, time)].offset - job->moment.offset) / model->info.step;
}

void ct_clock_features(int64_t local_time, int32_t step, float *features) {
    if (step == CT_DAY) {
        local_time += CT_DAY / 2; /* summer time moves a day's stamp off its midnight */
    }
    int32_t second_of_week = (int32_t)((local_time % CT_WEEK + CT_WEEK) % CT_WEEK);
    int32_t step_start = second_of_week / step * step;
    int32_t day = step_start / CT_DAY;
    float angle = (float)(step_start % CT_DAY * (2 * M_PI / CT_DAY));
    float sine = sinf(angle);
    float cosine = cosf(angle);
    features[CT_CLOCK_SINE] = sine;
    features[CT_CLOCK_COSINE] = cosine;
    features[CT_CLOCK_DOUBLE_SINE] = 2 * sine * cosine;
    features[CT_CLOCK_DOUBLE_COSINE] = 1 - 2 * sine * sine;
    features[CT_CLOCK_FRIDAY] = day == FRIDAY;
    features[CT_CLOCK_SATURDAY] = day == SATURDAY;
    features[CT_CLOCK_SUNDAY] = day == SUNDAY;
    features[CT_CLOCK_MONDAY] = day == MONDAY;
}

ct_moment ct_moment_at(const ct_model *model, int64_t origin, size_t horizon) {
    ct_moment moment = {.origin = origin};
    if (model->zone_changes) {
        int64_t step = model->info.step;
        int64_t window_start = origin - (model->info.window - 1) * step;
        int64_t horizon_end = origin + (int64_t)horizon * step;
        size_t last = change_at(model, origin);
        int has_next = last + 1 < model->zone_changes;
        moment.offset = model->zone[last].offset;
        moment.change_behind = last > 0 && model->zone[last].since > window_start;
        moment.change_ahead = model->task.local_steps && has_next && model->zone[last + 1].since <= horizon_end;
    }
    ct_clock_features(origin + moment.offset, model->info.step, moment.clock);
    return moment;
}

static void write_gaps(float *out, int64_t count) {
    for (int64_t i = 0; i < count; i++) {
        out[i] = NAN;
    }
}

/* Copies one KPI's newest `count` steps to the end of the window. What precedes a clock change is moved, so that a
 * day's steps back is the same local time. The hour that spring skips stays a gap. Of the hour that autumn repeats,
 * the later one stays. */
static void copy_in_local_time(const ct_job *job, const float *values, int64_t count, float *out) {
    const ct_info *info = &job->model->info;
    int64_t window = info->window;
    int64_t shift = 0;
    int64_t shift_expires = job->moment.change_behind ? INT64_MIN : INT64_MAX;
    for (int64_t i = window - count; i < window; i++) {
        int64_t time = job->moment.origin - (window - 1 - i) * info->step;
        if (time >= shift_expires) {
            shift = shift_at(job, time);
            shift_expires = next_change_after(job->model, time);
        }
        if (i + shift >= 0 && i + shift < window) {
            out[i + shift] = *values;
        }
        values += info->kpis;
    }
}

void ct_copy_window(const ct_job *job, size_t cell, size_t kpi, float *out) {
    int64_t window = job->model->info.window;
    int64_t kpis = job->model->info.kpis;
    int64_t length = (int64_t)job->request.length;
    int64_t count = length < window ? length : window;
    const float *values = ct_history_of(job, cell) + (length - count) * kpis + kpi;
    if (job->moment.change_behind || kpis > 1) {
        write_gaps(out, window);
        copy_in_local_time(job, values, count, out);
    } else {
        write_gaps(out, window - count);
        memcpy(out + window - count, values, (size_t)count * sizeof *out);
    }
}

int32_t ct_lead_of(const ct_job *job, size_t step) {
    int64_t lead = (int64_t)step + 1;
    if (!job->moment.change_ahead) {
        return (int32_t)lead;
    }
    lead += shift_at(job, job->moment.origin + lead * job->model->info.step);
    if (lead < 1) {
        return 1;
    }
    return lead > job->model->max_lead ? job->model->max_lead : (int32_t)lead;
}
