/* Runs the core with no Python, for sanitizers and emulated boards. Arrays are raw float32 files.
 *   driver isas
 *   driver run ISA PLAN HISTORY CLOCK     forecasts, to standard output
 *   driver tdc ISA SERIES LENGTH          features, to standard output
 *   driver mutate ISA PLAN SEED ROUNDS    prints how many mutants were refused, and how many ran */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "celltide.h"

static void *slurp(const char *path, size_t *size) {
    FILE *file = fopen(path, "rb");
    if (!file || fseek(file, 0, SEEK_END)) exit(3);
    void *bytes = malloc(*size = (size_t)ftell(file));
    rewind(file);
    if (fread(bytes, 1, *size, file) != *size) exit(3);
    fclose(file);
    return bytes;
}

static uint64_t state;
static uint32_t draw(void) { return (uint32_t)((state = state * 6364136223846793005u + 1442695040888963407u) >> 33); }

/* Every buffer has its exact size, so that a step past it is caught. */
static int run(const ct_plan *plan, const float *history, size_t cells, const float *clock, FILE *to) {
    ct_shape shape = ct_plan_shape(plan);
    float *out = malloc(4 * cells * (size_t)shape.outputs);
    void *arena = ct_arena_new(plan);
    int failed = ct_plan_run(plan, arena, history, shape.window, cells, clock, out);
    if (to) fwrite(out, 4 * (size_t)shape.outputs, cells, to);
    free(arena), free(out);
    return failed;
}

static void run_on_noise(const ct_plan *plan) {
    ct_shape shape = ct_plan_shape(plan);
    size_t cells = draw() % 4 ? 1 + draw() % 5 : 17, count = cells * (size_t)shape.window;
    float *history = malloc(4 * count), *clock = calloc((size_t)shape.clock, 4);
    for (size_t i = 0; i < count; i++) history[i] = draw() % 500 ? (float)(draw() % 100) : NAN;
    run(plan, history, cells, clock, NULL);
    free(history), free(clock);
}

static void mutate(const ct_kernels *kernels, const char *good, size_t size, int rounds) {
    static const int32_t edges[] = {0, 1, -1, 15, 16, 17, 255, 1 << 16, 1 << 19, 1 << 30, INT32_MAX, INT32_MIN};
    int32_t counts[2], refused = 0;
    memcpy(counts, good + 4 * 15, sizeof counts); /* the operations, and the words of data */
    size_t table = 17 + 11 * (size_t)counts[0];
    for (int round = 0; round < rounds; round++) {
        size_t length = draw() % 16 ? size : draw() % size;
        char *bytes = memcpy(malloc(length), good, length);
        for (uint32_t changes = 1 + draw() % 3; changes--;) {
            size_t reach[] = {17, table, table, table + (size_t)counts[1], size / 4}, at = 4 * (draw() % reach[draw() % 5]);
            uint32_t word;
            if (at + 4 > length) continue;
            memcpy(&word, bytes + at, 4);
            uint32_t options[] = {(uint32_t)edges[draw() % 12], word + draw() % 65 - 32, word ^ 1u << draw() % 32, draw()};
            memcpy(bytes + at, &options[draw() % 4], 4);
        }
        const char *error;
        ct_plan *plan = ct_plan_load(bytes, length, kernels, &error);
        free(bytes);
        if (!plan) refused++;
        else run_on_noise(plan), ct_plan_free(plan);
    }
    printf("%d %d\n", refused, rounds - refused);
}

int main(int count, char **words) {
    if (count == 2) {
        for (size_t i = 0; ct_isa(i); i++) puts(ct_isa_name(ct_isa(i)));
        return 0;
    }
    const ct_kernels *kernels = ct_isa_named(words[2]);
    size_t size, other;
    int failed = 0;
    if (!kernels) return 2;
    void *bytes = slurp(words[3], &size);
    if (!strcmp(words[1], "tdc")) {
        size_t length = (size_t)atoi(words[4]), series = size / 4 / length;
        float *out = malloc(12 * series);
        failed = ct_tdc(kernels, bytes, series, length, out);
        fwrite(out, 12, series, stdout);
        free(out);
    } else if (!strcmp(words[1], "mutate")) {
        state = (uint64_t)atoi(words[4]);
        mutate(kernels, bytes, size, atoi(words[5]));
    } else {
        const char *error;
        ct_plan *plan = ct_plan_load(bytes, size, kernels, &error);
        if (!plan) return 2;
        float *history = slurp(words[4], &size), *clock = slurp(words[5], &other);
        failed = run(plan, history, size / 4 / (size_t)ct_plan_shape(plan).window, clock, stdout);
        ct_plan_free(plan), free(history), free(clock);
    }
    free(bytes);
    return failed;
}
