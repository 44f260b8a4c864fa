/* The monitor as a C program uses it. The first argument names the check, and the second the bundle.
 *
 * The program replaces the allocator, so it also sees what libc allocates for the library, as qsort may. */
#undef NDEBUG
#include <assert.h>
#include <celltide.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum {
    CELLS = 3,
    HOUR = 3600,
    AHEAD = 2,
    STEPS = 1200,        /* more than these monitors hold */
    DECIDED_STEPS = 100, /* the last ones */
    STATE_ROOM = 1 << 18
};

static const int64_t FIRST = 1767571200;
static const char *const NAMES[CELLS] = {"A", "B", "C"};

static size_t allocations;

void *__libc_malloc(size_t size);
void *__libc_calloc(size_t count, size_t size);
void *__libc_realloc(void *memory, size_t size);
void *__libc_memalign(size_t alignment, size_t size);

void *malloc(size_t size) {
    allocations++;
    return __libc_malloc(size);
}

void *calloc(size_t count, size_t size) {
    allocations++;
    return __libc_calloc(count, size);
}

void *realloc(void *memory, size_t size) {
    allocations++;
    return __libc_realloc(memory, size);
}

void *aligned_alloc(size_t alignment, size_t size) {
    allocations++;
    return __libc_memalign(alignment, size);
}

static ct_model *model;
static float series[CELLS][STEPS];
static unsigned char state[STATE_ROOM];
static unsigned char other_state[STATE_ROOM];

/* Near the end, B is down for a while and C is silent. */
static void make_series(void) {
    unsigned seed = 1;
    for (int cell = 0; cell < CELLS; cell++) {
        for (int step = 0; step < STEPS; step++) {
            series[cell][step] = (float)(60 + 40 * sin(step * M_PI / 12) + rand_r(&seed) % 8);
        }
    }
    for (int step = STEPS - 44; step < STEPS - 36; step++) {
        series[1][step] = 0;
        series[2][step + 10] = NAN;
    }
}

static int64_t time_of(int step) {
    return FIRST + (int64_t)step * HOUR;
}

static ct_monitor *new_monitor(const char *const *names, size_t cells) {
    ct_monitor_options options = {.names = names, .cells = cells, .length = ct_decision_length(model)};
    ct_monitor *monitor = ct_monitor_new(model, &options, NULL);
    assert(monitor);
    return monitor;
}

static void push_steps(ct_monitor *monitor, int first, int end) {
    for (int step = first; step < end; step++) {
        for (size_t cell = 0; cell < CELLS; cell++) {
            assert(ct_monitor_push(monitor, cell, time_of(step), &series[cell][step]) >= 0);
        }
    }
}

typedef struct {
    float forecast[CELLS][AHEAD];
    ct_sleep_plan plans[CELLS];
    ct_congestion congestion[CELLS];
    size_t spell_count;
    ct_spell spells[32];
} answers;

static void ask(ct_monitor *monitor, answers *out) {
    static const float LIMITS[CELLS] = {40, 40, 40};
    static const int32_t COVERS[CELLS] = {CT_NO_COVER, 0, 0};
    static const float COVER_BELOW[CELLS] = {150};
    memset(out, 0, sizeof *out);
    ct_request request = {.horizon = AHEAD, .idle_below = LIMITS};
    ct_sleep_rule rule = {.risk = 0.2, .cover = COVERS, .cover_below = COVER_BELOW};
    const ct_spell *spells;
    assert(ct_monitor_forecast(monitor, &request, &(ct_result){.forecast = out->forecast[0]}) == CT_OK);
    assert(ct_monitor_plan_sleep(monitor, &request, &rule, out->plans) == CT_OK);
    assert(ct_monitor_find_congestion(monitor, &request, 1, out->congestion) == CT_OK);
    assert(ct_monitor_find_spells(monitor, &spells, &out->spell_count) == CT_OK && out->spell_count <= 32);
    memcpy(out->spells, spells, out->spell_count * sizeof *spells);
}

/* One monitor runs on. The other is restored from the first's state at every step, and then gets the same readings. */
static void check_restores_without_allocating(void) {
    ct_monitor *unbroken = new_monitor(NAMES, CELLS);
    ct_monitor *restored = new_monitor(NAMES, CELLS);
    assert(allocations > 0);
    allocations = 0;
    push_steps(unbroken, 0, STEPS - DECIDED_STEPS);
    int down_steps = 0;
    for (int step = STEPS - DECIDED_STEPS; step < STEPS; step++) {
        ct_monitor_set_mark(unbroken, step);
        size_t size = ct_monitor_save(unbroken, state, sizeof state);
        assert(size > 0 && size <= ct_monitor_saved_size(unbroken));
        assert(ct_monitor_restore(restored, state, size, NULL) == CT_OK && ct_monitor_mark(restored) == step);
        answers expected;
        answers given;
        push_steps(unbroken, step, step + 1);
        push_steps(restored, step, step + 1);
        ask(unbroken, &expected);
        ask(restored, &given);
        assert(memcmp(&expected, &given, sizeof given) == 0);
        down_steps += expected.plans[1].reason == CT_REASON_DOWN;
    }
    assert(allocations == 0);
    assert(down_steps >= 4 && down_steps <= 12);
}

/* Readings in a shuffled order, with jumps of every size, against a plain array. */
static void check_holds_what_was_pushed(void) {
    static float pushed[20 * STEPS];
    ct_monitor *monitor = new_monitor(NAMES, CELLS);
    int length = (int)ct_decision_length(model);
    for (int step = 0; step < 20 * STEPS; step++) {
        pushed[step] = NAN;
    }
    unsigned seed = 2;
    int origin = 2 * STEPS;
    assert(ct_monitor_advance(monitor, time_of(origin)) == CT_PUSH_TAKEN);
    while (origin < 18 * STEPS) {
        if (rand_r(&seed) % 300 == 0) {
            origin += rand_r(&seed) % (length + 100);
            ct_monitor_advance(monitor, time_of(origin));
        }
        int step = origin + 3 - (rand_r(&seed) % 4 ? rand_r(&seed) % 6 : rand_r(&seed) % (length + 50));
        float value = (float)rand_r(&seed);
        ct_push expected = step >= origin ? CT_PUSH_TAKEN : CT_PUSH_LATE;
        if (step <= origin - length) {
            expected = CT_PUSH_TOO_OLD;
        }
        assert(ct_monitor_push(monitor, 1, time_of(step), &value) == expected);
        pushed[step] = value;
        origin = step > origin ? step : origin;
        ct_request held = ct_monitor_history(monitor);
        assert(held.origin == time_of(origin) && held.length <= (size_t)length);
        for (int age = 0; age < length; age++) {
            int place = (int)held.length - 1 - age;
            float reading = place < 0 ? NAN : held.history[held.stride + place];
            assert(reading == pushed[origin - age] || (isnan(reading) && isnan(pushed[origin - age])));
            assert(place < 0 || (isnan(held.history[place]) && isnan(held.history[2 * held.stride + place])));
        }
    }
}

static void check_late_readings_count(void) {
    ct_monitor *in_order = new_monitor(NAMES, CELLS);
    ct_monitor *late = new_monitor(NAMES, CELLS);
    answers expected;
    answers given;
    push_steps(in_order, 0, STEPS);
    ask(in_order, &expected);
    push_steps(late, 0, STEPS - 50);
    push_steps(late, STEPS - 20, STEPS);
    ask(late, &given);
    assert(given.spell_count < expected.spell_count);
    push_steps(late, STEPS - 50, STEPS - 20);
    ask(late, &given);
    assert(memcmp(&expected, &given, sizeof given) == 0);

    float direct[CELLS][AHEAD];
    ct_request request = {.history = series[0], .cells = CELLS, .length = STEPS, .horizon = AHEAD};
    request.origin = time_of(STEPS - 1);
    assert(ct_forecast(model, ct_workspace_new(model, CELLS), &request, &(ct_result){.forecast = direct[0]}) == CT_OK);
    assert(memcmp(direct, given.forecast, sizeof direct) == 0);
}

static void check_follows_a_long_outage(void) {
    ct_monitor *monitor = ct_monitor_new(model, &(ct_monitor_options){.names = NAMES, .cells = 1}, NULL);
    const ct_spell *spells;
    size_t count;
    int start = 30 * 24;
    for (int step = 0; step < start + 50 * 24; step++) {
        float reading = step < start ? series[0][step] : 0;
        ct_monitor_push(monitor, 0, time_of(step), &reading);
        if (step > start && step % 24 == 23) {
            assert(ct_monitor_find_spells(monitor, &spells, &count) == CT_OK && count > 0);
            assert(spells[count - 1].start == time_of(start) && spells[count - 1].end == time_of(step + 1));
        }
    }
}

static void check_refusals(void) {
    static const char *const UNSORTED[] = {"B", "A"};
    ct_error error;
    assert(!ct_monitor_new(model, &(ct_monitor_options){.names = UNSORTED, .cells = 2}, &error));
    assert(strstr(error.message, "sorted"));
    assert(!ct_monitor_new(model, &(ct_monitor_options){.names = NAMES, .cells = 2, .length = 5}, &error));
    assert(!ct_monitor_new(model, &(ct_monitor_options){.names = NAMES, .cells = 2, .horizon = 1 << 30}, &error));
    assert(error.status == CT_ERROR_HORIZON);

    ct_monitor *monitor = new_monitor(NAMES, CELLS);
    ct_congestion congestion[CELLS];
    assert(ct_monitor_find_congestion(monitor, NULL, 1, congestion) == CT_ERROR_ARGUMENT);
    push_steps(monitor, 0, 30);
    size_t size = ct_monitor_save(monitor, state, sizeof state);
    float value = 1;
    assert(ct_monitor_push(monitor, CELLS, time_of(29), &value) == CT_PUSH_INVALID);
    assert(ct_monitor_push(monitor, 0, INT64_MIN, &value) == CT_PUSH_INVALID);
    assert(ct_monitor_push(monitor, 0, time_of(30) + 1, &value) == CT_PUSH_OFF_GRID);
    assert(ct_monitor_push(monitor, 0, time_of(30 + 7 * 24), &value) == CT_PUSH_TOO_FAR);
    assert(ct_monitor_push(monitor, 0, time_of(3), &series[0][3]) == CT_PUSH_REPEATED);
    assert(ct_monitor_find_congestion(monitor, &(ct_request){.horizon = 25}, 1, congestion) == CT_ERROR_HORIZON);
    assert(ct_monitor_save(monitor, other_state, size - 1) == 0);

    for (size_t at = 0; at < size; at++) {
        assert(ct_monitor_restore(monitor, state, at, NULL) == CT_ERROR_DAMAGED);
        state[at] ^= 0x10;
        assert(ct_monitor_restore(monitor, state, size, NULL) != CT_OK);
        state[at] ^= 0x10;
    }
    assert(ct_monitor_save(monitor, other_state, sizeof other_state) == size && !memcmp(state, other_state, size));
    state[4] = 2;
    assert(ct_monitor_restore(monitor, state, size, &error) == CT_ERROR_VERSION && strstr(error.message, "version 2"));
}

static void check_restores_by_name(void) {
    static const char *const OTHERS[] = {"AA", "B"};
    ct_monitor *monitor = new_monitor(NAMES, CELLS);
    answers before;
    push_steps(monitor, 0, STEPS);
    ask(monitor, &before);
    ct_monitor *other = new_monitor(OTHERS, 2);
    assert(ct_monitor_restore(other, state, ct_monitor_save(monitor, state, sizeof state), NULL) == CT_OK);
    ct_request held = ct_monitor_history(other);
    assert(ct_monitor_row(other, "B") == 1 && ct_monitor_row(other, "A") == -1 && isnan(held.history[held.length - 1]));
    assert(!memcmp(held.history + held.stride, series[1] + STEPS - held.length, held.length * sizeof(float)));
    const ct_spell *spells;
    size_t count;
    assert(ct_monitor_find_spells(other, &spells, &count) == CT_OK && count > 0);
    assert(spells[count - 1].cell == 1 && spells[count - 1].start == time_of(STEPS - 44));
}

int main(int argc, char **argv) {
    static const struct {
        const char *name;
        void (*run)(void);
    } CHECKS[] = {
        {"restores_without_allocating", check_restores_without_allocating},
        {"holds_what_was_pushed", check_holds_what_was_pushed},
        {"late_readings_count", check_late_readings_count},
        {"follows_a_long_outage", check_follows_a_long_outage},
        {"refusals", check_refusals},
        {"restores_by_name", check_restores_by_name},
    };
    assert(argc == 3);
    model = ct_open_file(argv[2], &(ct_options){.step = HOUR}, NULL);
    assert(model);
    make_series();
    for (size_t i = 0; i < sizeof CHECKS / sizeof *CHECKS; i++) {
        if (strcmp(argv[1], CHECKS[i].name) == 0) {
            CHECKS[i].run();
            return 0;
        }
    }
    return 2;
}
