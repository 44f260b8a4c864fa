/* Several threads on one model, for the thread sanitizer. It fails unless each gets the bits that one alone gets,
 * and if a forecast allocates. */
#include <celltide.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

enum {
    THREADS = 4,
    CELLS = 20,
    STEPS = 400,
    AHEAD = 2,
    ROUNDS = 20
};

static ct_model *model;
static float history[CELLS * STEPS];
static _Thread_local int forecasting;

/* The linker sends each call of an allocator to its wrapper. */
void *__real_malloc(size_t size);
void *__real_calloc(size_t count, size_t size);
void *__real_aligned_alloc(size_t alignment, size_t size);

static void abort_if_forecasting(void) {
    if (forecasting) {
        abort();
    }
}

void *__wrap_malloc(size_t size) {
    abort_if_forecasting();
    return __real_malloc(size);
}

void *__wrap_calloc(size_t count, size_t size) {
    abort_if_forecasting();
    return __real_calloc(count, size);
}

void *__wrap_aligned_alloc(size_t alignment, size_t size) {
    abort_if_forecasting();
    return __real_aligned_alloc(alignment, size);
}

static void *forecast_into(void *upper) {
    ct_workspace *workspace = ct_workspace_new(model, CELLS);
    ct_request request = {.history = history, .cells = CELLS, .length = STEPS, .origin = 1774746000, .horizon = AHEAD};
    uint8_t peak[CELLS * AHEAD];
    ct_result result = {.upper = upper, .peak = peak};
    forecasting = 1;
    for (int round = 0; round < ROUNDS; round++) {
        if (ct_forecast(model, workspace, &request, &result) != CT_OK) {
            abort();
        }
    }
    forecasting = 0;
    ct_workspace_free(workspace);
    return NULL;
}

int main(int argc, char **argv) {
    ct_options options = {.step = 3600};
    model = argc == 2 ? ct_open_file(argv[1], &options, NULL) : NULL;
    if (!model) {
        return 2;
    }
    for (int i = 0; i < CELLS * STEPS; i++) {
        int is_wild = i % 701 == 3;
        history[i] = is_wild ? 1e9f : (float)(i * 7 % 24 + i % 5);
    }
    float expected[CELLS * AHEAD];
    forecast_into(expected);

    float results[THREADS][CELLS * AHEAD];
    pthread_t threads[THREADS];
    for (int i = 0; i < THREADS; i++) {
        pthread_create(&threads[i], NULL, forecast_into, results[i]);
    }
    for (int i = 0; i < THREADS; i++) {
        if (pthread_join(threads[i], NULL) != 0 || memcmp(results[i], expected, sizeof expected) != 0) {
            return 1;
        }
    }
    ct_close(model);
    return 0;
}
