#include <celltide.h>
#include <stdio.h>

enum {
    HOURS = 14 * 24,
    AHEAD = 6
};

int main(int argc, char **argv) {
    const char *path = argc > 1 ? argv[1] : "starter.ctide";
    ct_options options = {.step = 3600};
    ct_error error;
    ct_model *model = ct_open_file(path, &options, &error);
    if (!model) {
        fprintf(stderr, "%s\n", error.message);
        return 1;
    }
    ct_workspace *workspace = ct_workspace_new(model, 1);

    /* Two weeks of one cell, which is quiet for three hours after midnight. */
    float history[HOURS];
    for (int hour = 0; hour < HOURS; hour++) {
        history[hour] = hour % 24 < 3 ? 20 : 100;
    }
    int64_t last_hour = 1772406000; /* 2026-03-01 23:00 UTC */
    ct_request request = {.history = history, .cells = 1, .length = HOURS, .origin = last_hour, .horizon = AHEAD};

    float forecast[AHEAD];
    float lower[AHEAD];
    float upper[AHEAD];
    ct_result result = {.forecast = forecast, .lower = lower, .upper = upper};
    ct_status status = ct_forecast(model, workspace, &request, &result);
    ct_workspace_free(workspace);
    ct_close(model);
    if (status != CT_OK) {
        fprintf(stderr, "%s\n", ct_status_message(status));
        return 1;
    }
    for (int step = 0; step < AHEAD; step++) {
        printf("%.0f (%.0f to %.0f)\n", forecast[step], lower[step], upper[step]);
    }
    return 0;
}
