/* The command `bench`: times the model on made-up traffic. */
#include <math.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <time.h>

#include "cli.h"

enum {
    MAX_CALLS = 100000,
    MAX_CELLS = 1000000,
    MAX_SECONDS = 600,
    MADE_UP_ORIGIN = 1770811200, /* 2026-02-11T12:00:00Z */
    MADE_UP_IDLE_BELOW = 60      /* the waves lie below it at night */
};

static const double USUAL_SECONDS = 0.3;
static const char USUAL_CELLS[] = "1,12,1000";
static const double KIB_IN_MB = 976.6;

/* ---- Made-up traffic -------------------------------------------------------------------------------------------- */

/* From 0 to 40, by a linear congruential generator, so that every run has the same. */
static double next_noise(uint32_t *state) {
    *state = *state * 1664525 + 1013904223;
    return (*state >> 24) / 6.4;
}

/* Daily waves from 20 to 140, with noise, as [cell][step][kpi]. */
static float *made_up_history(const ct_info *info, size_t cells) {
    size_t kpis = (size_t)info->kpis;
    size_t cell_size = (size_t)info->window * kpis;
    float *history = allocated(cells * cell_size, sizeof *history);
    uint32_t noise_state = 1;
    for (size_t i = 0; i < cells * cell_size; i++) {
        size_t step = i % cell_size / kpis;
        double angle = 2 * M_PI * (double)step * info->step / DAY;
        history[i] = (float)(80 + 60 * sin(angle) + next_noise(&noise_state));
    }
    return history;
}

/* Every cell has all the neighbours that the model reads: the cells that follow it. */
static void add_made_up_graph(const ct_info *info, ct_request *request) {
    size_t cells = request->cells;
    size_t links = (size_t)(info->graphs * info->neighbours); /* of each cell */
    int32_t *neighbours = allocated(cells * links, sizeof *neighbours);
    float *weights = allocated(cells * links, sizeof *weights);
    float *idle_below = allocated(cells, sizeof *idle_below);
    for (size_t cell = 0; cell < cells; cell++) {
        idle_below[cell] = MADE_UP_IDLE_BELOW;
        for (size_t link = 0; link < links; link++) {
            size_t rank = link % (size_t)info->neighbours;
            neighbours[cell * links + link] = (int32_t)((cell + 1 + rank) % cells);
            weights[cell * links + link] = 1;
        }
    }
    request->neighbours = neighbours;
    request->weights = weights;
    request->idle_below = idle_below;
}

static ct_request made_up_request(const ct_info *info, size_t cells, size_t horizon) {
    ct_request request = {
        .history = made_up_history(info, cells),
        .cells = cells,
        .origin = MADE_UP_ORIGIN,
        .horizon = horizon,
    };
    add_made_up_graph(info, &request);
    return request;
}

static void free_request(const ct_request *request) {
    free((void *)request->history);
    free((void *)request->neighbours);
    free((void *)request->weights);
    free((void *)request->idle_below);
}

/* Room for what the commands print: an idle window, or a forecast with its band and its peaks. */
static ct_result allocated_result(const ct_info *info, size_t cells, size_t horizon) {
    if (info->idle) {
        return (ct_result){.idle = allocated(cells, sizeof(ct_idle_window))};
    }
    return (ct_result){
        .forecast = allocated(cells * horizon, sizeof(float)),
        .lower = allocated(cells * horizon, sizeof(float)),
        .upper = allocated(cells * horizon, sizeof(float)),
        .peak = allocated(cells * horizon, sizeof(uint8_t)),
    };
}

static void free_result(const ct_result *result) {
    free(result->idle);
    free(result->forecast);
    free(result->lower);
    free(result->upper);
    free(result->peak);
}

/* ---- Timing ----------------------------------------------------------------------------------------------------- */

typedef struct {
    double median_seconds;
    double p99_seconds;
    double peak_megabytes; /* of the whole process so far */
} timing;

static double seconds_now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + 1e-9 * (double)time.tv_nsec;
}

static double peak_megabytes(void) {
    struct rusage usage;
    getrusage(RUSAGE_SELF, &usage);
    return (double)usage.ru_maxrss / KIB_IN_MB;
}

static int by_duration(const void *left, const void *right) {
    float left_seconds = *(const float *)left;
    float right_seconds = *(const float *)right;
    if (left_seconds == right_seconds) {
        return 0;
    }
    return left_seconds < right_seconds ? -1 : 1;
}

/* Calls the model for so many seconds, and once at least. */
static timing time_calls(const ct_model *model, const ct_request *request, const ct_result *result, double seconds) {
    ct_workspace *workspace = ct_workspace_new(model, request->cells);
    float *durations = allocated(MAX_CALLS, sizeof *durations);
    size_t calls = 0;
    double began = seconds_now();
    double deadline = began + seconds;
    do {
        ct_status status = workspace ? ct_forecast(model, workspace, request, result) : CT_ERROR_MEMORY;
        if (status != CT_OK) {
            fail("%s.", ct_status_message(status));
        }
        double ended = seconds_now();
        durations[calls] = (float)(ended - began);
        calls++;
        began = ended;
    } while (calls < MAX_CALLS && began < deadline);

    timing measured = {.peak_megabytes = peak_megabytes()}; /* before the sort, which may allocate */
    qsort(durations, calls, sizeof *durations, by_duration);
    measured.median_seconds = durations[calls / 2];
    measured.p99_seconds = durations[calls * 99 / 100];
    free(durations);
    ct_workspace_free(workspace);
    return measured;
}

static void put_timing(FILE *out, const ct_model *model, size_t cells, size_t horizon, double seconds) {
    const ct_info *info = ct_model_info(model);
    ct_request request = made_up_request(info, cells, horizon);
    ct_result result = allocated_result(info, cells, horizon);
    timing measured = time_calls(model, &request, &result, seconds);
    fprintf(out, "%8zu %12.2f %12.2f %9.1f\n", cells, 1e6 * measured.median_seconds, 1e6 * measured.p99_seconds,
            measured.peak_megabytes);
    free_request(&request);
    free_result(&result);
}

/* Reads the first number of a list such as 1,12,1000, and moves `*list` on to the next. */
static size_t next_cell_count(const char **list) {
    char *end;
    long cells = strtol(*list, &end, 10);
    if (cells < 1 || cells > MAX_CELLS || (*end != '\0' && *end != ',')) {
        fail("--cells takes numbers up to a million, as in 1,12,1000.");
    }
    *list = *end == ',' ? end + 1 : end;
    return (size_t)cells;
}

void bench(const flags *given) {
    const ct_model *model = open_model(given, 0, CT_KIND_ANY);
    const ct_info *info = ct_model_info(model);
    double seconds = number_flag("--seconds", given->seconds, USUAL_SECONDS, 0, MAX_SECONDS);
    size_t horizon = given->horizon ? parse_horizon(given->horizon, info->step) : (size_t)info->horizon;
    if (horizon > (size_t)info->max_horizon) {
        fail("%s.", ct_status_message(CT_ERROR_HORIZON));
    }

    FILE *out = open_output(given->out);
    fprintf(out, "%s, %s, %s, %zu steps ahead\n", info->name, precision_name(info->precision), info->isa, horizon);
    fputs("   cells       p50 us       p99 us   peak MB\n", out);
    const char *cell_counts = given->cells ? given->cells : USUAL_CELLS;
    while (*cell_counts) {
        size_t cells = next_cell_count(&cell_counts);
        if (info->fixed_cells) { /* it runs on its own number of cells alone */
            put_timing(out, model, (size_t)info->cells, horizon, seconds);
            break;
        }
        put_timing(out, model, cells, horizon, seconds);
    }
    close_output(out);
}
