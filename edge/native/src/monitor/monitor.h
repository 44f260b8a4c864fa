/* What a monitor holds. Private to the core. */
#ifndef CELLTIDE_MONITOR_H
#define CELLTIDE_MONITOR_H

#include <stdbool.h>

#include "../model.h"

#define CT_MAX_MONITOR_TIME ((int64_t)1 << 40) /* seconds on either side of 1970, as for a request's origin */
#define CT_NOTHING_CHANGED INT64_MAX

/* Each cell has room for some steps more than it holds, so that the readings seldom have to be moved back. */
typedef struct {
    float *values; /* [cells][room][kpis]; NaN wherever no reading is held */
    size_t room;
    size_t length; /* the most steps that are held */
    size_t steps;  /* from the oldest that was pushed up to the origin; 0 before the first push */
    size_t end;    /* the place after the origin's, from `length` to `room` */
    int64_t origin;
} ct_history;

/* The result of the last search for spells, from which the next one goes on. */
typedef struct {
    ct_spell *spells;
    ct_spell *spare; /* takes the next result */
    size_t count;
    size_t capacity; /* of each of the two arrays */
    bool has_searched;
    int64_t changed_from; /* the earliest step that is new or changed since then, or CT_NOTHING_CHANGED */
    double false_alerts;
    uint32_t key; /* a checksum of the model and the settings, on which the spells depend */
} ct_followed_spells;

struct ct_monitor {
    const ct_model *model;
    size_t cells;
    size_t kpis;
    size_t horizon;
    int64_t mark;

    char *texts; /* the names of the KPIs and then of the cells, each with its zero byte */
    size_t text_bytes;
    const char **names; /* [cells], within the texts */

    ct_history history;
    ct_followed_spells followed;
    uint8_t *down; /* [cells], for a sleep plan */

    /* A graph model's tables, or NULL. */
    int32_t *neighbours;
    float *weights;
    float *idle_below;

    ct_workspace *workspace;
    ct_memory memory; /* that the decisions work in */
};

/* A cell's values at the step that lies `age` steps before the origin. Newer steps follow them. */
static inline float *ct_held_at(const ct_monitor *monitor, size_t row, size_t age) {
    const ct_history *history = &monitor->history;
    return history->values + (row * history->room + history->end - 1 - age) * monitor->kpis;
}

static inline bool ct_is_monitor_time(int64_t time) {
    return time >= -CT_MAX_MONITOR_TIME && time <= CT_MAX_MONITOR_TIME;
}

/* Forgets every reading and every spell (history.c). */
void ct_clear_monitor(ct_monitor *monitor);

#endif
