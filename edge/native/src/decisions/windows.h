/* Chooses one cell's idle window from the paths in which each step is busy. Private to the core. */
#ifndef CELLTIDE_WINDOWS_H
#define CELLTIDE_WINDOWS_H

#include "paths.h"

/* Steps of the horizon. `end` is exclusive, and 0 where there is no window. */
typedef struct {
    int32_t start;
    int32_t end;
} ct_steps;

typedef struct {
    size_t horizon;
    size_t min_steps;          /* of a window */
    const float *chances;      /* [horizon]: that the cell reaches its threshold */
    const float *usual_shares; /* [horizon]: see ct_usual_share */
    ct_path_set *busy;         /* [horizon]: the paths in which it does */
} ct_outlook;

/* The paths in which the latest step is busy, given the chance that it is. */
ct_path_set ct_busy_paths(const ct_paths *paths, float chance);

/* Fills in `busy`, from paths that have been started. */
void ct_mark_busy_paths(ct_outlook *outlook, ct_paths *paths);

/* The paths that are in any of [horizon] sets within a span. */
ct_path_set ct_paths_within(const ct_path_set *sets, ct_steps span);

/* The chance that some step of a window is busy. */
float ct_risk_of(const ct_outlook *outlook, ct_steps window);

/* The chance that there is some window. */
float ct_confidence_of(const ct_outlook *outlook);

/* The window that overlaps the true one most, on average. There always is one. */
ct_steps ct_likeliest_window(const ct_outlook *outlook);

/* A further test of a window. A part of a window that passes it must pass it too. */
typedef struct {
    int (*passes)(const void *context, ct_steps window);
    const void *context;
} ct_window_test;

/* The longest window with at most this risk; of several, the safest, and then the earliest. `test` may be NULL. */
ct_steps ct_longest_window(const ct_outlook *outlook, double risk, const ct_window_test *test);

#endif
