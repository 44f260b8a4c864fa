/* What a model of idle windows is told, and how its outputs name a window.
 *
 * A cell's context holds, in this order:
 *   - channels of the recent steps: the demand, the same a day and a week before, then each further KPI;
 *   - the longest idle run within the horizon's steps a day ago, and a week ago;
 *   - the demand in the horizon's steps on each of the past seven days. */
#include "idle.h"

#include <math.h>
#include <string.h>

#include "model.h"

enum {
    DEMAND_CHANNELS = 3,
    PAST_DAYS = 7,
    PAST_RUNS = 2,
    BLOCK = 4, /* loops go by blocks of this fixed size, which the compiler turns into vector code */
    MAX_CANDIDATES = CT_MAX_IDLE_HORIZON * (CT_MAX_IDLE_HORIZON + 1) / 2,
};
enum {
    RUN_START,
    RUN_LENGTH,
    RUN_FEATURES
};
enum {
    OUTPUT_CONFIDENCE,
    OUTPUT_START,
    OUTPUT_DURATION,
    PLAIN_OUTPUTS
};
enum {
    NO_WINDOW_CLASS,
    FIRST_WINDOW_CLASS
};

static const size_t CHANNEL_DAYS_BACK[DEMAND_CHANNELS] = {0, 1, 7};
static const float MIN_DIVISOR = 1e-6f;       /* for a KPI that is always 0 */
static const float NEGLIGIBLE_CHANCE = 1e-6f; /* as a share of the chance of any window */

static size_t channels_size(const ct_task *task) {
    return (size_t)(DEMAND_CHANNELS + task->kpis - 1) * (size_t)task->idle_recent;
}

size_t ct_idle_context_size(const ct_task *task) {
    return channels_size(task) + PAST_RUNS * RUN_FEATURES + PAST_DAYS * (size_t)task->horizon;
}

/* From -1 to 1, and negative where the cell is idle. */
static float relative_demand(float value, float threshold) {
    return (value - threshold) / (fabsf(value) + threshold);
}

/* The value `back` steps before the window's end, where 1 is the newest. Before the window, it is the oldest. */
static float value_before_end(const float *filled, size_t length, size_t back) {
    return filled[back > length ? 0 : length - back];
}

/* Writes `count` steps that begin `back` before the window's end. Steps past its end repeat the newest. */
static void write_demand(const float *filled, size_t length, size_t back, size_t count, float threshold, float *out) {
    size_t i = 0;
    for (; back <= length && i + BLOCK <= count && i + BLOCK <= back; i += BLOCK) {
        float block[BLOCK];
        memcpy(block, filled + length - back + i, sizeof block);
        for (int k = 0; k < BLOCK; k++) {
            out[i + k] = relative_demand(block[k], threshold);
        }
    }
    for (; i < count; i++) {
        out[i] = relative_demand(value_before_end(filled, length, i < back ? back - i : 1), threshold);
    }
}

/* The start and the length of the longest idle run, as shares of the horizon. The earliest wins a tie. */
static void write_longest_run(const float *demand, size_t horizon, float *features) {
    size_t longest = 0;
    size_t longest_end = 0;
    size_t run = 0;
    for (size_t i = 0; i < horizon; i++) {
        run = demand[i] < 0 ? run + 1 : 0;
        if (run > longest) {
            longest = run;
            longest_end = i + 1;
        }
    }
    features[RUN_START] = (float)(longest_end - longest) / (float)horizon;
    features[RUN_LENGTH] = (float)longest / (float)horizon;
}

/* Writes the recent steps of a further KPI, scaled so that its mean becomes a half. */
static void write_further_kpi(const float *filled, size_t length, size_t recent, float *channel) {
    double sum = 0;
    for (size_t i = 0; i < length; i++) {
        sum += filled[i];
    }
    float mean = (float)(sum / (double)length);
    for (size_t i = 0; i < recent; i++) {
        float value = value_before_end(filled, length, recent - i);
        channel[i] = value / (value + mean + MIN_DIVISOR);
    }
}

void ct_idle_context(const ct_model *model, const float *filled, size_t kpi, float threshold, float *context) {
    size_t length = (size_t)model->info.window;
    size_t recent = (size_t)model->task.idle_recent;
    if (kpi > 0) {
        write_further_kpi(filled, length, recent, context + (DEMAND_CHANNELS + kpi - 1) * recent);
        return;
    }
    size_t day = (size_t)model->season;
    size_t horizon = (size_t)model->task.horizon;
    float *past_runs = context + channels_size(&model->task);
    float *past_days = past_runs + PAST_RUNS * RUN_FEATURES;
    for (size_t i = 0; i < DEMAND_CHANNELS; i++) {
        write_demand(filled, length, recent + CHANNEL_DAYS_BACK[i] * day, recent, threshold, context + i * recent);
    }
    for (size_t i = 0; i < PAST_DAYS; i++) {
        write_demand(filled, length, (i + 1) * day, horizon, threshold, past_days + i * horizon);
    }
    write_longest_run(past_days, horizon, past_runs);
    write_longest_run(past_days + (PAST_DAYS - 1) * horizon, horizon, past_runs + RUN_FEATURES);
}

int32_t ct_idle_output_count(int32_t horizon, int classes) {
    return classes ? FIRST_WINDOW_CLASS + horizon * (horizon + 1) / 2 : PLAIN_OUTPUTS;
}

/* A share of the horizon in whole steps, from `low` to `high`. NaN gives `low`. */
static int32_t steps_within(float share, int32_t horizon, int32_t low, int32_t high) {
    float steps = rintf(share * (float)horizon);
    if (steps > (float)high) {
        return high;
    }
    return steps > (float)low ? (int32_t)steps : low;
}

static ct_idle_window window_from_shares(const float *outputs, int32_t horizon) {
    int32_t start = steps_within(outputs[OUTPUT_START], horizon, 0, horizon - 1);
    int32_t duration = steps_within(outputs[OUTPUT_DURATION], horizon, 1, horizon - start);
    return (ct_idle_window){.confidence = outputs[OUTPUT_CONFIDENCE], .start = start, .end = start + duration};
}

/* Every possible window, in the order of the classes, and then a block of padding. */
typedef struct {
    size_t count;
    float starts[MAX_CANDIDATES + BLOCK];
    float ends[MAX_CANDIDATES + BLOCK];
    float scores[MAX_CANDIDATES + BLOCK];
} candidate_list;

static void list_candidates(int32_t horizon, candidate_list *candidates) {
    size_t count = 0;
    for (int32_t start = 0; start < horizon; start++) {
        for (int32_t end = start + 1; end <= horizon; end++) {
            candidates->starts[count] = (float)start;
            candidates->ends[count] = (float)end;
            count++;
        }
    }
    for (size_t i = count; i < count + BLOCK; i++) {
        candidates->starts[i] = 0;
        candidates->ends[i] = 1;
    }
    memset(candidates->scores, 0, (count + BLOCK) * sizeof(float));
    candidates->count = count;
}

/* Adds to each candidate's score its intersection over union with the window `truth`, times that window's chance. */
static void add_overlaps(candidate_list *candidates, size_t truth, float chance) {
    float true_start = candidates->starts[truth];
    float true_end = candidates->ends[truth];
    for (size_t block = 0; block < candidates->count; block += BLOCK) {
        for (size_t k = 0; k < BLOCK; k++) {
            size_t i = block + k;
            float both_lengths = true_end - true_start + candidates->ends[i] - candidates->starts[i];
            float distance = fabsf(true_end - candidates->ends[i]) + fabsf(true_start - candidates->starts[i]);
            float twice_overlap = both_lengths - distance; /* negative if they lie apart */
            float overlap = (twice_overlap + fabsf(twice_overlap)) / 4;
            candidates->scores[i] += chance * overlap / (both_lengths - overlap);
        }
    }
}

static float clamped_chance(float chance) {
    if (chance < 0) {
        return 0;
    }
    return chance > 1 ? 1 : chance;
}

/* The window that overlaps the true one most, on average. */
static ct_idle_window window_from_classes(const float *chances, int32_t horizon) {
    float confidence = 1 - chances[NO_WINDOW_CLASS];
    candidate_list candidates;
    list_candidates(horizon, &candidates);
    for (size_t truth = 0; truth < candidates.count; truth++) {
        float chance = chances[FIRST_WINDOW_CLASS + truth];
        if (chance > NEGLIGIBLE_CHANCE * confidence) {
            add_overlaps(&candidates, truth, chance);
        }
    }
    size_t best = 0;
    for (size_t i = 1; i < candidates.count; i++) {
        if (candidates.scores[i] > candidates.scores[best]) {
            best = i;
        }
    }
    return (ct_idle_window){
        .confidence = clamped_chance(confidence),
        .start = (int32_t)candidates.starts[best],
        .end = (int32_t)candidates.ends[best],
    };
}

ct_idle_window ct_idle_window_of(const float *outputs, int32_t horizon, int classes) {
    return classes ? window_from_classes(outputs, horizon) : window_from_shares(outputs, horizon);
}
