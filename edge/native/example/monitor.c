/* Feeds a monitor with two weeks of hourly readings, saves and restores it, and asks it about the night ahead. */
#include <celltide.h>
#include <stdio.h>
#include <stdlib.h>

enum {
    CELLS = 2,
    HOUR = 3600,
    HOURS = 14 * 24 + 18, /* up to six in the evening */
    AHEAD = 12
};

static const char *const NAMES[CELLS] = {"North", "South"}; /* sorted */
static const int64_t FIRST_HOUR = 1771200000;               /* 2026-02-16 00:00 UTC */

/* Both cells are quiet from one to five at night. South has been down for the last three hours. */
static float reading_of(size_t row, int hour) {
    if (row == 1 && hour >= HOURS - 3) {
        return 0;
    }
    int is_night = hour % 24 >= 1 && hour % 24 < 5;
    return (float)((is_night ? 10 : 100) + hour * 7 % 5);
}

static void feed(ct_monitor *monitor) {
    for (int hour = 0; hour < HOURS; hour++) {
        for (size_t row = 0; row < CELLS; row++) {
            float reading = reading_of(row, hour);
            if (ct_monitor_push(monitor, row, FIRST_HOUR + (int64_t)hour * HOUR, &reading) < 0) {
                fprintf(stderr, "a reading of %s was refused\n", NAMES[row]);
            }
        }
    }
}

/* A real program writes the bytes to a file after each step, and restores them when it starts. */
static ct_status save_and_restore(ct_monitor *monitor) {
    size_t capacity = ct_monitor_saved_size(monitor);
    void *bytes = malloc(capacity);
    if (!bytes) {
        return CT_ERROR_MEMORY;
    }
    size_t size = ct_monitor_save(monitor, bytes, capacity);
    ct_status status = ct_monitor_restore(monitor, bytes, size, NULL);
    free(bytes);
    return status;
}

static ct_status print_sleep_plans(ct_monitor *monitor) {
    float idle_below[CELLS] = {30, 30};
    ct_request request = {.horizon = AHEAD, .idle_below = idle_below};
    ct_sleep_rule rule = {.risk = 0.1};
    ct_sleep_plan plans[CELLS];
    ct_status status = ct_monitor_plan_sleep(monitor, &request, &rule, plans);
    for (size_t row = 0; status == CT_OK && row < CELLS; row++) {
        ct_sleep_plan plan = plans[row];
        if (plan.idle) {
            printf("%s may sleep in %d hours, for %d\n", NAMES[row], plan.start, plan.end - plan.start);
        } else {
            printf("%s stays awake: %s\n", NAMES[row], ct_reason_name(plan.reason));
        }
    }
    return status;
}

static ct_status print_spells(ct_monitor *monitor) {
    const ct_spell *spells;
    size_t count;
    ct_status status = ct_monitor_find_spells(monitor, &spells, &count);
    for (size_t i = 0; status == CT_OK && i < count; i++) {
        int hours = (int)((spells[i].end - spells[i].start) / HOUR);
        printf("%s: a %s of %d hours\n", NAMES[spells[i].cell], ct_spell_kind_name(spells[i].kind), hours);
    }
    return status;
}

int main(int argc, char **argv) {
    ct_options options = {.step = HOUR};
    ct_monitor_options monitor_options = {.names = NAMES, .cells = CELLS, .horizon = AHEAD};
    ct_error error;
    ct_model *model = ct_open_file(argc > 1 ? argv[1] : "starter.ctide", &options, &error);
    ct_monitor *monitor = model ? ct_monitor_new(model, &monitor_options, &error) : NULL;
    if (!monitor) {
        fprintf(stderr, "%s\n", error.message);
        ct_close(model);
        return 1;
    }
    feed(monitor);
    ct_status status = save_and_restore(monitor);
    if (status == CT_OK) {
        status = print_sleep_plans(monitor);
    }
    if (status == CT_OK) {
        status = print_spells(monitor);
    }
    ct_monitor_free(monitor);
    ct_close(model);
    if (status != CT_OK) {
        fprintf(stderr, "%s\n", ct_status_message(status));
        return 1;
    }
    return 0;
}
