/* A spell is judged against one forecast from just before it began, for as long as it lasts. So a long outage never
 * becomes the new normal. */
#include "tracker.h"

#include <math.h>
#include <string.h>

#include "series.h"

enum {
    GROWTH = 4,       /* times as many steps are forecast, each time that a spell outlasts its forecast */
    MIN_RARE_USES = 2 /* a single one may have been a surge */
};

/* A miss of this share of a cell's own deviation is no event, however narrow the band. */
static const float TRIFLE = 0.3f;
/* Raises the threshold below an hour: more steps are more chances, and they err more alike. */
static const double FINE_STEP_POWER = 0.2;
/* Of the threshold, for a drop within a season after a surge. A lower share finds hardly more made-up outages. */
static const double AFTER_SURGE_SHARE = 0.5;

static double sudden_threshold(const ct_search *search, double false_alerts) {
    double steps_in_hour = fmax((double)CT_HOUR / search->decider->model->info.step, 1);
    return ct_alert_threshold(false_alerts) * pow(steps_in_hour, FINE_STEP_POWER);
}

static ct_spread spread_before(const ct_search *search, size_t cell, size_t step) {
    size_t start = ct_minus(step, (size_t)search->decider->model->info.window);
    return ct_spread_of(ct_series_of(search, cell) + start, step - start);
}

/* The geometric mean of a cell's readings above zero, if most of its window is zero; else 0. It reads the raw history,
 * in which earlier spells are no gaps. */
static float size_of_a_rare_use(const ct_search *search, size_t cell, size_t end) {
    const ct_decider *decider = search->decider;
    size_t zeros = 0;
    size_t uses = 0;
    double log_sum = 0;
    for (size_t step = ct_minus(end, (size_t)decider->model->info.window); step < end; step++) {
        float reading = ct_raw_reading(decider->model, &decider->request, cell, step);
        if (reading == 0) {
            zeros++;
        } else if (ct_is_positive_reading(reading)) {
            uses++;
            log_sum += logf(reading);
        }
    }
    return uses >= MIN_RARE_USES && zeros > uses ? (float)exp(log_sum / (double)uses) : 0;
}

/* After how many steps there is evidence of a spell since the first; 0 if there is none in `count`. That first step
 * must itself be a deviation off, and it sets the direction. */
static size_t steps_to_alarm(const float *values, const ct_band *bands, size_t count, float trifle, double threshold) {
    float first_miss = ct_miss(values[0], bands[0], trifle);
    if (!(fabsf(first_miss) >= 1)) {
        return 0;
    }
    int direction = first_miss < 0 ? -1 : 1;
    double sum = 0;
    size_t measured = 0;
    for (size_t i = 0; i < count; i++) {
        float miss = ct_miss(values[i], bands[i], trifle);
        if (isnan(miss)) {
            continue;
        }
        sum += direction * miss;
        measured++;
        if (ct_evidence(sum, measured) >= threshold) {
            return i + 1;
        }
    }
    return 0;
}

/* Marks the suspects among an hour's steps, given the `steps` bands that were forecast from its start. */
static void mark_suspects(ct_search *search, size_t origin, size_t steps, double threshold) {
    for (size_t row = 0; row < search->cells; row++) {
        const float *values = search->series + row * search->length + origin;
        const ct_band *bands = search->block_bands + row * steps;
        for (size_t i = 0; i < ct_smaller(search->hour_steps, steps); i++) {
            size_t count = ct_smaller(search->evidence_steps, steps - i);
            size_t delay = steps_to_alarm(values + i, bands + i, count, search->trifles[row], threshold);
            search->alarm_delays[row * search->length + origin + i] = (uint16_t)delay;
        }
    }
}

/* The trifles hold for a season. They are those at its start by the clock, wherever the search began. */
static size_t season_start_of(const ct_search *search, size_t step) {
    int64_t season = (int64_t)search->season;
    int64_t step_number = ct_time_of_step(search, step) / search->decider->model->info.step;
    return ct_larger(ct_minus(step, (size_t)((step_number % season + season) % season)), search->season);
}

ct_status ct_list_suspects(ct_search *search, size_t first, double false_alerts) {
    double threshold = sudden_threshold(search, false_alerts);
    memset(search->alarm_delays, 0, search->cells * search->length * sizeof *search->alarm_delays);
    size_t origin = ct_larger(first, search->season); /* a cell needs a season of history */
    if (origin >= search->length) {
        return CT_OK;
    }
    size_t trifle_step = 0;
    for (origin -= ct_steps_past_hour(search, origin); origin < search->length; origin += search->hour_steps) {
        if (season_start_of(search, origin) != trifle_step) {
            trifle_step = season_start_of(search, origin);
            for (size_t row = 0; row < search->cells; row++) {
                search->trifles[row] = TRIFLE * spread_before(search, search->first_row + row, trifle_step).deviation;
            }
        }
        size_t steps = ct_smaller(search->hour_steps + search->evidence_steps - 1, search->length - origin);
        ct_status status = ct_forecast_loaded_cells(search, origin, steps);
        if (status != CT_OK) {
            return status;
        }
        mark_suspects(search, origin, steps, threshold);
    }
    return CT_OK;
}

/* Makes `cell_bands` hold at least so many steps from `start` on, as far as the history and those bands reach.
 * Returns 0 if no spell can begin there. */
static int forecast_from(ct_tracker *tracker, size_t start, size_t steps) {
    ct_search *search = tracker->search;
    if (tracker->status != CT_OK || start < tracker->free_from || start >= search->length) {
        return 0;
    }
    steps = ct_smaller(ct_smaller(steps, search->length - start), CT_LOOK_BACK * search->season);
    if (tracker->forecast_start == start && tracker->forecast_steps >= steps) {
        return 1;
    }
    ct_spread spread = spread_before(search, tracker->cell, start);
    if (spread.count < ct_smaller(search->season, (size_t)search->decider->model->info.window)) {
        return 0;
    }
    tracker->trifle = TRIFLE * spread.deviation;
    tracker->forecast_start = start;
    tracker->forecast_steps = steps;
    tracker->status = ct_forecast_one_cell(search, tracker->cell, start, steps);
    return tracker->status == CT_OK;
}

static void make_gaps(ct_tracker *tracker, size_t start, size_t end, ct_spell_kind kind) {
    float *series = ct_series_of(tracker->search, tracker->cell);
    for (size_t step = start; step < end; step++) {
        series[step] = NAN;
    }
    tracker->free_from = end;
    if (kind == CT_SPELL_SURGE) {
        tracker->surge_end = end;
    }
}

static void write_means(const ct_stretch *stretch, size_t steps, ct_spell *spell) {
    double measured = 0;
    double expected = 0;
    size_t count = 0;
    for (size_t i = 0; i < steps; i++) {
        if (!isnan(stretch->values[i])) {
            measured += stretch->values[i];
            expected += stretch->bands[i % stretch->band_count].median;
            count++;
        }
    }
    spell->measured = (float)(measured / (double)count);
    spell->expected = (float)(expected / (double)count);
}

/* Forecasts ever further, from so many steps on, until the spell ends, the history does, or CT_LONGEST is reached. */
static int follow(ct_tracker *tracker, size_t start, size_t noticed, size_t steps, ct_spell_kind kind,
                  ct_spell *spell) {
    ct_search *search = tracker->search;
    size_t most_steps = ct_smaller(CT_LONGEST * search->season, search->length - start);
    uint8_t *lasted = tracker->down && kind == CT_SPELL_DROP ? tracker->down + start : NULL;
    ct_stretch stretch = {.values = ct_series_of(search, tracker->cell) + start, .bands = search->cell_bands};
    ct_spell_length length = {0};
    for (; !length.settled && stretch.count < most_steps; steps *= GROWTH) {
        stretch.count = ct_smaller(steps, most_steps);
        if (!forecast_from(tracker, start, stretch.count)) {
            return 0;
        }
        stretch.band_count = tracker->forecast_steps;
        stretch.trifle = tracker->trifle;
        length = ct_length_of_spell(&stretch, noticed - start, lasted);
    }
    *spell = (ct_spell){
        .start = ct_time_of_step(search, start),
        .end = ct_time_of_step(search, start + length.steps),
        .noticed = ct_time_of_step(search, noticed),
        .cell = (int32_t)tracker->cell,
        .kind = kind,
        .settled = length.settled || start + most_steps < search->length,
    };
    write_means(&stretch, length.steps, spell);
    make_gaps(tracker, start, start + length.steps, kind);
    return 1;
}

/* Like steps_to_alarm, for a drop from a level that had risen. The surge's steps are gaps, so `cell_bands` hold the
 * level from before it, against which an outage looks small. The first pass saw the risen level. If that pass raised an
 * alarm, it is enough that the cell also lies clearly below its old level, as a mere return to that level does not. */
static size_t steps_to_drop_after_surge(const ct_tracker *tracker, size_t start, size_t count, double threshold) {
    const ct_search *search = tracker->search;
    const float *values = ct_series_of(search, tracker->cell) + start;
    size_t first_pass_delay = search->alarm_delays[(tracker->cell - search->first_row) * search->length + start];
    int follows_surge = tracker->surge_end && start < tracker->surge_end + search->season;
    if (!follows_surge || !first_pass_delay || !(values[0] < search->cell_bands[0].median)) {
        return 0;
    }
    size_t delay = steps_to_alarm(values, search->cell_bands, count, tracker->trifle, AFTER_SURGE_SHARE * threshold);
    return delay ? ct_larger(delay, first_pass_delay) : 0;
}

int ct_confirm_sudden_spell(ct_tracker *tracker, size_t start, ct_spell *spell) {
    ct_search *search = tracker->search;
    const ct_band *bands = search->cell_bands;
    double threshold = sudden_threshold(search, tracker->false_alerts);
    while (forecast_from(tracker, start, search->evidence_steps)) {
        const float *values = ct_series_of(search, tracker->cell) + start;
        size_t count = ct_smaller(search->evidence_steps, search->length - start);
        float trifle = tracker->trifle;
        if (values[0] > bands[0].median) {
            /* A cell that is seldom used is forecast at zero. That it is used once more is no surge. */
            trifle = fmaxf(trifle, size_of_a_rare_use(search, tracker->cell, start));
        }
        size_t delay = steps_to_alarm(values, bands, count, trifle, threshold);
        if (!delay) {
            delay = steps_to_drop_after_surge(tracker, start, count, threshold);
        }
        if (!delay) {
            return 0;
        }
        /* Leading steps that miss by less than half of the alarm's step were noise. */
        float alarm_miss = fabsf(ct_miss(values[delay - 1], bands[delay - 1], trifle));
        size_t noisy_steps = 0;
        while (!(fabsf(ct_miss(values[noisy_steps], bands[noisy_steps], trifle)) >= alarm_miss / 2)) {
            noisy_steps++;
        }
        if (!noisy_steps) {
            ct_spell_kind kind = values[0] < bands[0].median ? CT_SPELL_DROP : CT_SPELL_SURGE;
            return follow(tracker, start, start + delay - 1, 2 * search->evidence_steps, kind, spell);
        }
        start += noisy_steps;
    }
    return 0;
}

static int confirm_shift_from(ct_tracker *tracker, size_t start, size_t noticed, int direction, ct_spell *spell) {
    ct_search *search = tracker->search;
    size_t count = noticed + 1 - start;
    if (count <= search->evidence_steps || !forecast_from(tracker, start, search->season)) {
        return 0;
    }
    const float *values = ct_series_of(search, tracker->cell) + start;
    double threshold = ct_alert_threshold(tracker->false_alerts);
    if (!ct_shows_shift(values, search->cell_bands, count, search->season, tracker->trifle, direction, threshold)) {
        return 0;
    }
    return follow(tracker, start, noticed, 2 * search->season, direction < 0 ? CT_SPELL_DROP : CT_SPELL_SURGE, spell);
}

int ct_confirm_shift(ct_tracker *tracker, size_t earliest, size_t noticed, ct_spell *spell) {
    ct_search *search = tracker->search;
    size_t end = noticed + 1;
    earliest = ct_larger(ct_larger(earliest, tracker->free_from), ct_minus(end, search->season));
    for (int direction = -1; direction <= 1; direction += 2) {
        size_t start = ct_shift_start(ct_series_of(search, tracker->cell), search->usual, earliest, end, direction);
        if (confirm_shift_from(tracker, start, noticed, direction, spell)) {
            return 1;
        }
    }
    return 0;
}

int ct_confirm_any_spell(ct_tracker *tracker, size_t start, ct_spell *spell) {
    if (ct_confirm_sudden_spell(tracker, start, spell)) {
        return 1;
    }
    size_t end = ct_smaller(start + tracker->search->season, tracker->search->length);
    for (size_t noticed = start; noticed < end; noticed++) {
        int ends_an_hour = ct_steps_past_hour(tracker->search, noticed + 1) == 0;
        for (int direction = -1; ends_an_hour && direction <= 1; direction += 2) {
            if (confirm_shift_from(tracker, start, noticed, direction, spell)) {
                return 1;
            }
        }
    }
    return 0;
}

int ct_resume_spell(ct_tracker *tracker, const ct_spell *known, size_t first_new, ct_spell *spell) {
    ct_search *search = tracker->search;
    size_t start = ct_steps_before(search, known->start);
    size_t noticed = ct_steps_before(search, known->noticed);
    size_t end = ct_steps_before(search, known->end);
    if (start < tracker->free_from || noticed < start || end <= noticed || noticed >= first_new) {
        return 0;
    }
    if (!known->settled || end >= first_new) {
        return follow(tracker, start, noticed, end - start + 2 * search->evidence_steps, known->kind, spell);
    }
    *spell = *known;
    if (tracker->down && known->kind == CT_SPELL_DROP) {
        memset(tracker->down + noticed, 1, end - noticed);
    }
    make_gaps(tracker, start, end, known->kind);
    return 1;
}
