/* Spells in which a cell was silent, or lay far outside what was forecast before they began (docs/decisions.md). */
#include <math.h>
#include <string.h>

#include "series.h"
#include "tracker.h"

enum {
    MIN_SILENT_STEPS = 2 /* a silence also lasts an hour or more */
};

static const double DEFAULT_FALSE_ALERTS = 0.05;

/* What a scope means in steps of the history. */
typedef struct {
    size_t first_sudden;   /* the earliest start of a sudden spell that is looked for */
    size_t first_shift;    /* the earliest step at which a change of level is looked for */
    size_t earliest_start; /* of such a change */
    size_t listed_after;   /* a spell is listed if it ends after this step has begun */
    size_t collapse_end;   /* a collapse is looked for in the steps before this; 0 for none */
} search_range;

typedef struct {
    ct_search search;
    ct_spell_rule rule;
    search_range range;
    size_t next_known;
    ct_spell_list *list; /* NULL if only `down_cells` are wanted */
    uint8_t *down_cells;
} spell_finder;

const char *ct_spell_kind_name(ct_spell_kind kind) {
    static const char *const NAMES[] = {"drop", "surge", "silent"};
    return (size_t)kind < sizeof NAMES / sizeof *NAMES ? NAMES[kind] : NULL;
}

size_t ct_spell_memory(const ct_model *model, size_t cells, size_t length) {
    if (!model) {
        return 0;
    }
    ct_arena arena = {0};
    ct_lay_out_search(model, cells, length ? length : (size_t)model->info.window, &arena);
    return ct_arena_size(&arena);
}

static search_range range_of(const ct_search *search, const ct_spell_rule *rule) {
    size_t look_back = CT_LOOK_BACK * search->season;
    size_t since = ct_steps_before(search, rule->since);
    size_t week_start = ct_minus(search->length, look_back);
    search_range range = {.first_sudden = week_start, .listed_after = week_start, .collapse_end = search->length};
    switch (rule->scope) {
    case CT_SPELLS_LASTING:
        range.listed_after = search->length - 1;
        break;
    case CT_SPELLS_SINCE:
        range.first_sudden = ct_minus(since, look_back);
        range.listed_after = ct_minus(since, 1);
        range.collapse_end = since;
        break;
    case CT_SPELLS_RECENT:
        break;
    case CT_SPELLS_RESUMED:
        range.first_shift = ct_larger(since, week_start);
        range.first_sudden = ct_larger(ct_minus(since, search->evidence_steps), week_start);
        range.collapse_end = 0;
        return range;
    case CT_SPELLS_FROM:
        return (search_range){.first_sudden = since, .first_shift = since, .earliest_start = since};
    }
    range.first_shift = range.first_sudden;
    return range;
}

static int comes_before(const ct_spell *spell, const ct_spell *other) {
    return spell->cell == other->cell ? spell->start < other->start : spell->cell < other->cell;
}

/* Keeps the list in order. A full list keeps the first ones. */
static void insert(ct_spell_list *list, const ct_spell *spell) {
    size_t place = ct_smaller(list->count, list->capacity);
    list->count++;
    for (; place && comes_before(spell, &list->spells[place - 1]); place--) {
        if (place < list->capacity) {
            list->spells[place] = list->spells[place - 1];
        }
    }
    if (place < list->capacity) {
        list->spells[place] = *spell;
    }
}

static void record(spell_finder *finder, const ct_spell *spell) {
    if (ct_steps_before(&finder->search, spell->end) <= finder->range.listed_after) {
        return;
    }
    if (finder->list) {
        insert(finder->list, spell);
    } else if (spell->kind == CT_SPELL_DROP) {
        finder->down_cells[spell->cell] = 1;
    }
}

static void mark_reported_steps(ct_search *search) {
    const ct_decider *decider = search->decider;
    for (size_t step = 0; step < search->length; step++) {
        size_t cell = 0;
        while (cell < decider->request.cells &&
               !isfinite(ct_raw_reading(decider->model, &decider->request, cell, step))) {
            cell++;
        }
        search->reported[step] = cell < decider->request.cells;
    }
}

/* A run of a cell's gaps. Only the steps in which some cell reports count. */
typedef struct {
    size_t steps;
    size_t start;
    size_t noticed;
    size_t last;
} gap_run;

static size_t min_silent_steps(const ct_search *search) {
    int32_t step = search->decider->model->info.step;
    return ct_larger((size_t)((CT_HOUR + step - 1) / step), MIN_SILENT_STEPS);
}

static ct_status record_silence(spell_finder *finder, size_t cell, gap_run run, int still_lasts) {
    ct_search *search = &finder->search;
    size_t end = still_lasts ? search->length : run.last + 1;
    size_t listed_after = ct_larger(finder->range.listed_after, finder->range.earliest_start);
    if (run.steps < min_silent_steps(search) || end <= listed_after) {
        return CT_OK;
    }
    size_t steps = ct_smaller(end - run.start, search->season);
    ct_status status = ct_forecast_one_cell(search, cell, run.start, steps);
    if (status != CT_OK) {
        return status;
    }
    double expected = 0;
    for (size_t i = 0; i < steps; i++) {
        expected += search->cell_bands[i].median;
    }
    ct_spell spell = {
        .start = ct_time_of_step(search, run.start),
        .end = ct_time_of_step(search, end),
        .noticed = ct_time_of_step(search, run.noticed),
        .cell = (int32_t)cell,
        .kind = CT_SPELL_SILENT,
        .measured = NAN,
        .expected = (float)(expected / (double)steps),
        .settled = !still_lasts,
    };
    record(finder, &spell);
    return CT_OK;
}

static ct_status find_silences(spell_finder *finder, size_t cell) {
    ct_search *search = &finder->search;
    const float *series = ct_series_of(search, cell);
    size_t step = 0;
    while (step < search->length && isnan(series[step])) { /* a cell that has never reported is not silent */
        step++;
    }
    gap_run run = {0};
    for (; step < search->length; step++) {
        if (!isnan(series[step])) {
            ct_status status = run.steps ? record_silence(finder, cell, run, 0) : CT_OK;
            if (status != CT_OK) {
                return status;
            }
            run.steps = 0;
        } else if (search->reported[step]) {
            run.start = run.steps ? run.start : step;
            run.last = step;
            run.steps++;
            run.noticed = run.steps == min_silent_steps(search) ? step : run.noticed;
        }
    }
    return record_silence(finder, cell, run, 1);
}

static void follow_known_spells(spell_finder *finder, ct_tracker *tracker) {
    const ct_spell_rule *rule = &finder->rule;
    for (; finder->next_known < rule->known_count; finder->next_known++) {
        const ct_spell *known = &rule->known[finder->next_known];
        if ((size_t)known->cell != tracker->cell) {
            return;
        }
        if (known->kind == CT_SPELL_SILENT) {
            continue;
        }
        ct_spell spell;
        int is_found;
        if (rule->scope == CT_SPELLS_RESUMED) {
            is_found = ct_resume_spell(tracker, known, ct_steps_before(&finder->search, rule->since), &spell);
        } else {
            is_found = ct_confirm_any_spell(tracker, ct_steps_before(&finder->search, known->start), &spell);
        }
        if (is_found) {
            record(finder, &spell);
        }
    }
}

/* A collapse may have begun at any step of the season after the cell's last healthy reading. */
static void follow_collapse(spell_finder *finder, ct_tracker *tracker) {
    ct_search *search = &finder->search;
    size_t end = finder->range.collapse_end;
    size_t earliest = ct_collapse_start(ct_series_of(search, tracker->cell), end, search->season);
    for (size_t start = earliest; start < ct_smaller(earliest + search->season, end); start++) {
        ct_spell spell;
        if (ct_confirm_sudden_spell(tracker, start, &spell)) {
            record(finder, &spell);
        }
    }
}

/* Takes the suspects in the order in which they were noticed. A change of level is looked for as each hour ends. */
static void follow_new_spells(spell_finder *finder, ct_tracker *tracker) {
    ct_search *search = &finder->search;
    const search_range *range = &finder->range;
    const uint16_t *delays = search->alarm_delays + (tracker->cell - search->first_row) * search->length;
    for (size_t step = range->first_sudden; step < search->length; step++) {
        ct_spell spell;
        size_t start = ct_larger(ct_minus(step + 1, search->evidence_steps), range->first_sudden);
        for (; start <= step; start++) {
            if (start + delays[start] == step + 1 && ct_confirm_sudden_spell(tracker, start, &spell)) {
                record(finder, &spell);
            }
        }
        int is_due = step >= range->first_shift && ct_steps_past_hour(search, step + 1) == 0;
        if (is_due && ct_confirm_shift(tracker, range->earliest_start, step, &spell)) {
            record(finder, &spell);
        }
    }
}

static ct_status search_cell(spell_finder *finder, size_t cell) {
    ct_search *search = &finder->search;
    ct_tracker tracker = {.search = search, .cell = cell, .false_alerts = finder->rule.false_alerts};
    if (finder->list) {
        tracker.status = find_silences(finder, cell);
        tracker.down = finder->list->down ? finder->list->down + cell * search->length : NULL;
    }
    size_t first_usual = ct_minus(finder->range.first_shift, search->season);
    ct_write_usual(ct_series_of(search, cell), first_usual, search->length, search->season, search->usual);
    follow_known_spells(finder, &tracker);
    follow_collapse(finder, &tracker);
    follow_new_spells(finder, &tracker);
    return tracker.status;
}

static ct_status run(spell_finder *finder, const ct_decider *decider, ct_memory memory) {
    const ct_request *request = &decider->request;
    if (!ct_memory_holds(memory, ct_spell_memory(decider->model, request->cells, request->length))) {
        return CT_ERROR_MEMORY;
    }
    ct_arena arena = ct_arena_in(memory);
    ct_search *search = &finder->search;
    *search = ct_lay_out_search(decider->model, request->cells, request->length, &arena);
    search->decider = decider;
    finder->range = range_of(search, &finder->rule);
    mark_reported_steps(search);
    size_t block = ct_block_cells(decider->model, request->cells);
    ct_status status = CT_OK;
    for (size_t row = 0; status == CT_OK && row < request->cells; row += block) {
        ct_load_cells(search, row, ct_smaller(block, request->cells - row));
        status = ct_list_suspects(search, finder->range.first_sudden, finder->rule.false_alerts);
        for (size_t cell = row; status == CT_OK && cell < row + search->cells; cell++) {
            status = search_cell(finder, cell);
        }
    }
    return status;
}

static int is_valid(const ct_spell_rule *rule, size_t cells) {
    if (!(rule->false_alerts > 0 && rule->false_alerts <= 1) || (unsigned)rule->scope > CT_SPELLS_FROM) {
        return 0;
    }
    if (rule->known_count && !rule->known) {
        return 0;
    }
    for (size_t i = 0; i < rule->known_count; i++) {
        const ct_spell *known = &rule->known[i];
        int is_in_order = i == 0 || !comes_before(known, known - 1);
        if (known->cell < 0 || (size_t)known->cell >= cells || !ct_spell_kind_name(known->kind) || !is_in_order) {
            return 0;
        }
    }
    return 1;
}

ct_status ct_decide_spells(const ct_decider *decider, const ct_spell_rule *rule, ct_spell_list *list,
                           ct_memory memory) {
    spell_finder finder = {.list = list};
    if (rule) {
        finder.rule = *rule;
    }
    if (!finder.rule.false_alerts) {
        finder.rule.false_alerts = DEFAULT_FALSE_ALERTS;
    }
    const ct_request *request = &decider->request;
    int has_list = list && (list->spells || !list->capacity);
    if (!has_list || decider->model->info.idle || !is_valid(&finder.rule, request->cells)) {
        return CT_ERROR_ARGUMENT;
    }
    list->count = 0;
    if (list->down) {
        memset(list->down, 0, request->cells * request->length);
    }
    return run(&finder, decider, memory);
}

ct_status ct_find_down_cells(const ct_decider *decider, uint8_t *down, ct_memory memory) {
    spell_finder finder = {.rule.false_alerts = DEFAULT_FALSE_ALERTS, .down_cells = down};
    memset(down, 0, decider->request.cells);
    return run(&finder, decider, memory);
}

ct_status ct_find_spells(const ct_model *model, ct_workspace *workspace, const ct_request *request,
                         const ct_spell_rule *rule, ct_spell_list *list, ct_memory memory) {
    ct_decider decider;
    ct_status status = ct_begin_decision(model, workspace, NULL, request, &decider);
    return status == CT_OK ? ct_decide_spells(&decider, rule, list, memory) : status;
}
