#include "windows.h"

#include <math.h>

enum {
    VOTING_PATHS = 256, /* whose windows choose the likeliest one */
    CANDIDATES = 24     /* the first of those windows, each of which is compared with all */
};

/* A window is chosen where the forecast is most hopeful, and there its errors are larger than it says. So a path's
 * score counts for this much more. It was chosen on the tuning days of the benchmark `risks`. */
static const float CAUTION = 1.08f;

ct_path_set ct_busy_paths(const ct_paths *paths, float chance) {
    float score = ct_score_for(chance);
    return ct_paths_reaching(paths->scores, score > 0 ? score / CAUTION : score);
}

void ct_mark_busy_paths(ct_outlook *outlook, ct_paths *paths) {
    for (size_t step = 0; step < outlook->horizon; step++) {
        ct_advance_paths(paths, outlook->usual_shares[step]);
        outlook->busy[step] = ct_busy_paths(paths, outlook->chances[step]);
    }
}

ct_path_set ct_paths_within(const ct_path_set *sets, ct_steps span) {
    ct_path_set paths = {{0}};
    for (int32_t step = span.start; step < span.end; step++) {
        ct_add_paths(&paths, &sets[step]);
    }
    return paths;
}

float ct_risk_of(const ct_outlook *outlook, ct_steps window) {
    ct_path_set spoiled = ct_paths_within(outlook->busy, window);
    float risk = ct_share_of_paths(&spoiled);
    /* The draw may fall short of a single step's chance, which is known exactly. */
    for (int32_t step = window.start; step < window.end; step++) {
        risk = outlook->chances[step] > risk ? outlook->chances[step] : risk;
    }
    return risk;
}

static ct_steps shortest_from(const ct_outlook *outlook, size_t start) {
    return (ct_steps){.start = (int32_t)start, .end = (int32_t)(start + outlook->min_steps)};
}

float ct_confidence_of(const ct_outlook *outlook) {
    ct_path_set with_window = {{0}};
    for (size_t start = 0; start + outlook->min_steps <= outlook->horizon; start++) {
        ct_path_set spoiled = ct_paths_within(outlook->busy, shortest_from(outlook, start));
        for (size_t i = 0; i < CT_SET_WORDS; i++) {
            with_window.words[i] |= ~spoiled.words[i];
        }
    }
    return ct_share_of_paths(&with_window);
}

/* One path's longest idle run, if it is long enough. The earliest wins a tie. */
static ct_steps window_of_path(const ct_outlook *outlook, size_t path) {
    ct_steps longest = {0};
    int32_t start = 0;
    for (int32_t end = 1; end <= (int32_t)outlook->horizon; end++) {
        start = ct_has_path(&outlook->busy[end - 1], path) ? end : start;
        if (end - start > longest.end - longest.start) {
            longest = (ct_steps){.start = start, .end = end};
        }
    }
    return (size_t)(longest.end - longest.start) >= outlook->min_steps ? longest : (ct_steps){0};
}

/* The intersection over the union. */
static float overlap(ct_steps one, ct_steps other) {
    int32_t start = one.start > other.start ? one.start : other.start;
    int32_t end = one.end < other.end ? one.end : other.end;
    int32_t intersection = end > start ? end - start : 0;
    return (float)intersection / (float)(one.end - one.start + other.end - other.start - intersection);
}

/* The shortest window whose steps are least likely to be busy. */
static ct_steps quietest_window(const ct_outlook *outlook) {
    ct_steps quietest = shortest_from(outlook, 0);
    double least = INFINITY;
    for (size_t start = 0; start + outlook->min_steps <= outlook->horizon; start++) {
        double busy_steps = 0;
        for (size_t i = 0; i < outlook->min_steps; i++) {
            busy_steps += outlook->chances[start + i];
        }
        if (busy_steps < least) {
            least = busy_steps;
            quietest = shortest_from(outlook, start);
        }
    }
    return quietest;
}

ct_steps ct_likeliest_window(const ct_outlook *outlook) {
    ct_steps windows[VOTING_PATHS];
    size_t count = 0;
    for (size_t path = 0; path < VOTING_PATHS; path++) {
        windows[count] = window_of_path(outlook, path);
        if (windows[count].end) {
            count++;
        }
    }
    if (!count) {
        return quietest_window(outlook);
    }
    ct_steps best = windows[0];
    float best_score = 0;
    for (size_t candidate = 0; candidate < count && candidate < CANDIDATES; candidate++) {
        float score = 0;
        for (size_t i = 0; i < count; i++) {
            score += overlap(windows[candidate], windows[i]);
        }
        if (score > best_score) {
            best_score = score;
            best = windows[candidate];
        }
    }
    return best;
}

static int is_allowed(const ct_outlook *outlook, ct_steps window, double risk, const ct_window_test *test) {
    return ct_risk_of(outlook, window) <= risk && (!test || test->passes(test->context, window));
}

ct_steps ct_longest_window(const ct_outlook *outlook, double risk, const ct_window_test *test) {
    ct_steps best = {0};
    float best_risk = INFINITY;
    int32_t length = (int32_t)outlook->min_steps; /* of the best so far, or the least that counts */
    for (int32_t start = 0; start + length <= (int32_t)outlook->horizon; start++) {
        ct_steps window = {.start = start, .end = start + length};
        if (!is_allowed(outlook, window, risk, test)) {
            continue;
        }
        while (window.end < (int32_t)outlook->horizon &&
               is_allowed(outlook, (ct_steps){.start = start, .end = window.end + 1}, risk, test)) {
            window.end++;
        }
        float window_risk = ct_risk_of(outlook, window);
        if (window.end - start > length || window_risk < best_risk) {
            best = window;
            best_risk = window_risk;
            length = window.end - start;
        }
    }
    return best;
}
