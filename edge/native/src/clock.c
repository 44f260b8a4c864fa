/* Local time: the clock that a network reads, and what a clock change does to a window and to a horizon. */
#include <math.h>
#include <string.h>

#include "clock.h"

static size_t change_at(const ct_model *m, int64_t time) {
    size_t low = 0, high = m->zone_changes;
    while (high - low > 1) {
        size_t middle = (low + high) / 2;
        *(m->zone[middle].since <= time ? &low : &high) = middle;
    }
    return low;
}

/* Whole steps by which the clock at `time` is ahead of the clock at the origin. */
static int64_t shift_at(const ct_job *job, int64_t time) {
    const ct_model *m = job->model;
    return (m->zone[change_at(m, time)].offset - job->moment.offset) / m->info.step;
}

/* Waves of the time of day, then flags for Friday, Saturday, Sunday and Monday. 1970 began on a Thursday. */
void ct_clock_features(int64_t local, int32_t step, float *out) {
    if (step == CT_DAY) local += CT_DAY / 2; /* summer time moves a day's stamp off its midnight */
    int32_t second = (int32_t)((local % (7 * CT_DAY) + 7 * CT_DAY) % (7 * CT_DAY)) / step * step;
    float angle = (float)(second % CT_DAY * (2 * M_PI / CT_DAY)), sine = sinf(angle), cosine = cosf(angle);
    out[0] = sine, out[1] = cosine, out[2] = 2 * sine * cosine, out[3] = 1 - 2 * sine * sine;
    for (int day = 0; day < 4; day++) out[4 + day] = second / CT_DAY == day + 1;
}

ct_moment ct_moment_at(const ct_model *m, int64_t origin, size_t horizon) {
    ct_moment moment = {.origin = origin};
    int64_t step = m->info.step;
    if (m->zone_changes) {
        size_t now = change_at(m, origin);
        moment.offset = m->zone[now].offset;
        moment.change_behind = now && m->zone[now].since > origin - (m->info.window - 1) * step;
        moment.change_ahead = m->task.local_steps && now + 1 < m->zone_changes && m->zone[now + 1].since <= origin + (int64_t)horizon * step;
    }
    ct_clock_features(origin + moment.offset, m->info.step, moment.clock);
    return moment;
}

/* Pads or cuts a history to the window, and moves what precedes a clock change so that a day's steps back is the
 * same local time. The hour that spring skips becomes a gap. Of the hour that autumn repeats, the later stays. */
void ct_copy_window(const ct_job *job, size_t cell, size_t kpi, float *out) {
    const ct_info *info = &job->model->info;
    int64_t window = info->window, given = (int64_t)job->request.length, kpis = info->kpis, kept = given < window ? given : window;
    const float *from = job->request.history + (ptrdiff_t)cell * job->request.stride + (given - kept) * kpis + kpi;
    if (!job->moment.change_behind && kpis == 1) {
        for (int64_t t = 0; t < window - kept; t++) out[t] = NAN;
        memcpy(out + window - kept, from, 4 * (size_t)kept);
        return;
    }
    for (int64_t t = 0; t < window; t++) out[t] = NAN;
    const ct_model *m = job->model;
    int64_t shift = 0, holds_until = job->moment.change_behind ? INT64_MIN : INT64_MAX;
    for (int64_t t = window - kept; t < window; t++, from += kpis) {
        int64_t time = job->moment.origin - (window - 1 - t) * info->step;
        if (time >= holds_until) {
            size_t next = change_at(m, time) + 1;
            shift = shift_at(job, time), holds_until = next < m->zone_changes ? m->zone[next].since : INT64_MAX;
        }
        if (t + shift >= 0 && t + shift < window) out[t + shift] = *from;
    }
}

/* How many steps of the local clock a step lies ahead: 1 for the first, unless the clock changes before it. */
int32_t ct_lead_of(const ct_job *job, size_t step) {
    int64_t lead = (int64_t)step + 1;
    if (!job->moment.change_ahead) return (int32_t)lead;
    lead += shift_at(job, job->moment.origin + lead * job->model->info.step);
    return lead < 1 ? 1 : lead > job->model->max_lead ? job->model->max_lead : (int32_t)lead;
}
