/* Saves a monitor to bytes, and restores it. The bytes are untrusted, and may have any alignment. */
#include "state.h"

#include <string.h>
#include <strings.h>

#include "../error.h"
#include "monitor.h"
#include "../spans.h"

_Static_assert(sizeof(ct_state_header) == 72 && sizeof(ct_saved_spell) == 48, "the stored records must not change");

/* ---- Saving ----------------------------------------------------------------------------------------------------- */

static size_t size_with(const ct_monitor *monitor, size_t steps, size_t spells) {
    size_t reading_bytes = monitor->cells * steps * monitor->kpis * sizeof(float);
    return sizeof(ct_state_header) + monitor->text_bytes + reading_bytes + spells * sizeof(ct_saved_spell);
}

size_t ct_monitor_saved_size(const ct_monitor *monitor) {
    return monitor ? size_with(monitor, monitor->history.length, monitor->followed.capacity) : 0;
}

static ct_state_header header_of(const ct_monitor *monitor) {
    return (ct_state_header){
        .magic = CT_STATE_MAGIC,
        .version = CT_STATE_VERSION,
        .step = monitor->model->info.step,
        .kpis = (uint32_t)monitor->kpis,
        .cells = (uint32_t)monitor->cells,
        .steps = (uint32_t)monitor->history.steps,
        .text_bytes = (uint32_t)monitor->text_bytes,
        .spells = (uint32_t)monitor->followed.count,
        .has_searched = monitor->followed.has_searched,
        .search_key = monitor->followed.key,
        .origin = monitor->history.origin,
        .changed_from = monitor->followed.changed_from,
        .mark = monitor->mark,
    };
}

static ct_saved_spell record_of(const ct_spell *spell) {
    return (ct_saved_spell){
        .start = spell->start,
        .end = spell->end,
        .noticed = spell->noticed,
        .cell = (uint32_t)spell->cell,
        .kind = (uint32_t)spell->kind,
        .measured = spell->measured,
        .expected = spell->expected,
        .settled = (uint32_t)spell->settled,
    };
}

/* Returns the end of what it wrote. */
static unsigned char *put(unsigned char *out, const void *bytes, size_t size) {
    memcpy(out, bytes, size);
    return out + size;
}

size_t ct_monitor_save(const ct_monitor *monitor, void *bytes, size_t capacity) {
    if (!monitor || !bytes) {
        return 0;
    }
    size_t steps = monitor->history.steps;
    size_t size = size_with(monitor, steps, monitor->followed.count);
    if (size > capacity) {
        return 0;
    }
    unsigned char *out = (unsigned char *)bytes + sizeof(ct_state_header);
    out = put(out, monitor->texts, monitor->text_bytes);
    for (size_t row = 0; row < monitor->cells && steps > 0; row++) {
        out = put(out, ct_held_at(monitor, row, steps - 1), steps * monitor->kpis * sizeof(float));
    }
    for (size_t i = 0; i < monitor->followed.count; i++) {
        ct_saved_spell record = record_of(monitor->followed.spells + i);
        out = put(out, &record, sizeof record);
    }
    ct_state_header header = header_of(monitor);
    put(bytes, &header, sizeof header);
    header.checksum = ct_state_checksum((ct_bytes){bytes, size});
    put(bytes, &header, sizeof header);
    return size;
}

/* ---- Checking a saved state ------------------------------------------------------------------------------------- */

/* Where the parts of a state lie in its bytes. */
typedef struct {
    ct_state_header header;
    const char *kpi_names;
    const char *cell_names;
    const unsigned char *readings; /* [cells][steps][kpis] floats */
    const unsigned char *spells;
} saved_state;

static const char *next_text(const char *text) {
    return text + strlen(text) + 1;
}

static ct_saved_spell spell_at(const saved_state *state, size_t index) {
    ct_saved_spell record;
    memcpy(&record, state->spells + index * sizeof record, sizeof record);
    return record;
}

/* Whether the header's counts account for every byte. If so, it finds where each part begins. */
static bool locate_parts(ct_bytes bytes, saved_state *state) {
    const ct_state_header *header = &state->header;
    uint64_t step_bytes;
    uint64_t reading_bytes;
    bool overflows = __builtin_mul_overflow((uint64_t)header->cells * header->kpis, sizeof(float), &step_bytes) ||
                     __builtin_mul_overflow(step_bytes, header->steps, &reading_bytes);
    if (overflows || reading_bytes > bytes.size) {
        return false;
    }
    uint64_t spell_bytes = (uint64_t)header->spells * sizeof(ct_saved_spell);
    if (sizeof *header + (uint64_t)header->text_bytes + reading_bytes + spell_bytes != bytes.size) {
        return false;
    }
    state->kpi_names = (const char *)bytes.at + sizeof *header;
    state->readings = bytes.at + sizeof *header + header->text_bytes;
    state->spells = state->readings + reading_bytes;
    return true;
}

/* Whether the texts are just the KPIs' names and the cells' sorted names. If so, it finds where the latter begin. */
static bool locate_names(saved_state *state) {
    const ct_state_header *header = &state->header;
    const char *end = state->kpi_names + header->text_bytes;
    if (header->kpis == 0 || header->cells == 0 || header->text_bytes == 0 || end[-1] != '\0') {
        return false;
    }
    const char *text = state->kpi_names;
    for (uint32_t kpi = 0; kpi < header->kpis && text < end; kpi++) {
        text = next_text(text);
    }
    state->cell_names = text;
    const char *previous = NULL;
    for (uint32_t cell = 0; cell < header->cells; cell++) {
        if (text == end || (previous && strcmp(previous, text) >= 0)) {
            return false;
        }
        previous = text;
        text = next_text(text);
    }
    return text == end;
}

/* Whether a time is the start of a step, up to the one after the origin. */
static bool is_past_step(const ct_state_header *header, int64_t time) {
    bool is_in_range = ct_is_monitor_time(time) && time <= header->origin + header->step;
    return is_in_range && (header->origin - time) % header->step == 0;
}

static bool has_valid_times(const ct_state_header *header) {
    if (!ct_is_valid_step(header->step) || !ct_is_monitor_time(header->origin)) {
        return false;
    }
    return header->changed_from == CT_NOTHING_CHANGED || is_past_step(header, header->changed_from);
}

static bool is_valid_spell(const ct_state_header *header, ct_saved_spell spell) {
    bool lies_on_grid =
        is_past_step(header, spell.start) && is_past_step(header, spell.end) && is_past_step(header, spell.noticed);
    bool has_valid_codes = spell.cell < header->cells && spell.kind <= CT_SPELL_SILENT && spell.settled <= 1;
    return lies_on_grid && spell.start < spell.end && has_valid_codes;
}

static bool are_in_order(ct_saved_spell earlier, ct_saved_spell later) {
    return earlier.cell < later.cell || (earlier.cell == later.cell && earlier.start <= later.start);
}

static bool has_valid_spells(const saved_state *state) {
    for (size_t i = 0; i < state->header.spells; i++) {
        ct_saved_spell spell = spell_at(state, i);
        if (!is_valid_spell(&state->header, spell) || (i > 0 && !are_in_order(spell_at(state, i - 1), spell))) {
            return false;
        }
    }
    return true;
}

static ct_status read_state(ct_bytes bytes, saved_state *state, ct_error *error) {
    ct_state_header *header = &state->header;
    *state = (saved_state){0};
    if (bytes.at) {
        memcpy(header, bytes.at, bytes.size < sizeof *header ? bytes.size : sizeof *header);
    }
    if (header->magic != CT_STATE_MAGIC) {
        return ct_fail(error, CT_ERROR_DAMAGED, "this is not the saved state of a monitor.");
    }
    if (header->version > CT_STATE_VERSION) {
        return ct_fail(error, CT_ERROR_VERSION,
                       "this state is of format version %u, and celltide " CT_VERSION_STRING " reads up to %d.",
                       (unsigned)header->version, CT_STATE_VERSION);
    }
    if (bytes.size < sizeof *header || header->version == 0 || header->checksum != ct_state_checksum(bytes)) {
        return ct_fail(error, CT_ERROR_DAMAGED, "this state is cut or altered: its checksum does not match.");
    }
    if (!locate_parts(bytes, state) || !locate_names(state) || !has_valid_times(header) || !has_valid_spells(state)) {
        return ct_fail(error, CT_ERROR_DAMAGED, "this state is damaged: its parts do not fit each other.");
    }
    if (error) {
        *error = (ct_error){0};
    }
    return CT_OK;
}

ct_status ct_inspect_saved(const void *bytes, size_t size, ct_saved_info *info, ct_error *error) {
    saved_state state;
    ct_status status = read_state((ct_bytes){bytes, size}, &state, error);
    if (status == CT_OK && info) {
        *info = (ct_saved_info){
            .step = state.header.step,
            .kpi = state.kpi_names,
            .cells = state.header.cells,
            .names = state.cell_names,
        };
    }
    return status;
}

/* ---- Restoring -------------------------------------------------------------------------------------------------- */

static ct_status check_fit(const ct_monitor *monitor, const saved_state *state, ct_error *error) {
    if (state->header.step != monitor->model->info.step) {
        return ct_fail(error, CT_ERROR_ARGUMENT, "this state has a step of %d s, but the model's step is %d s.",
                       state->header.step, monitor->model->info.step);
    }
    if (state->header.kpis != monitor->kpis) {
        return ct_fail(error, CT_ERROR_ARGUMENT, "this state holds %u KPIs, but the model reads %zu.",
                       (unsigned)state->header.kpis, monitor->kpis);
    }
    const char *saved_name = state->kpi_names;
    const char *name = monitor->texts;
    for (size_t kpi = 0; kpi < monitor->kpis; kpi++) {
        bool both_are_named = saved_name[0] != '\0' && name[0] != '\0';
        if (both_are_named && strcasecmp(saved_name, name) != 0) {
            return ct_fail(error, CT_ERROR_ARGUMENT, "this state holds the KPI '%.80s', not '%.80s'.", saved_name,
                           name);
        }
        saved_name = next_text(saved_name);
        name = next_text(name);
    }
    return CT_OK;
}

/* Copies a saved cell's newest readings, as many as the monitor holds. */
static void restore_readings(ct_monitor *monitor, size_t row, const saved_state *state, size_t saved_cell) {
    size_t steps = monitor->history.steps;
    size_t step_bytes = monitor->kpis * sizeof(float);
    const unsigned char *end = state->readings + (saved_cell + 1) * state->header.steps * step_bytes;
    memcpy(ct_held_at(monitor, row, steps - 1), end - steps * step_bytes, steps * step_bytes);
}

static void restore_spell(ct_followed_spells *followed, size_t row, ct_saved_spell record) {
    followed->spells[followed->count] = (ct_spell){
        .start = record.start,
        .end = record.end,
        .noticed = record.noticed,
        .cell = (int32_t)row,
        .kind = (ct_spell_kind)record.kind,
        .measured = record.measured,
        .expected = record.expected,
        .settled = (int32_t)record.settled,
    };
    followed->count++;
}

/* Both lists of names are sorted, so the spells stay in the order of their cells. */
static void restore_cells(ct_monitor *monitor, const saved_state *state) {
    const char *name = state->cell_names;
    size_t next_spell = 0;
    for (size_t saved_cell = 0; saved_cell < state->header.cells; saved_cell++) {
        ptrdiff_t row = ct_monitor_row(monitor, name);
        if (row >= 0) {
            restore_readings(monitor, (size_t)row, state, saved_cell);
        }
        for (; next_spell < state->header.spells && spell_at(state, next_spell).cell == saved_cell; next_spell++) {
            if (row >= 0 && monitor->followed.has_searched) {
                restore_spell(&monitor->followed, (size_t)row, spell_at(state, next_spell));
            }
        }
        name = next_text(name);
    }
}

ct_status ct_monitor_restore(ct_monitor *monitor, const void *bytes, size_t size, ct_error *error) {
    if (!monitor) {
        return ct_fail(error, CT_ERROR_ARGUMENT, "there is no monitor to restore.");
    }
    saved_state state;
    ct_status status = read_state((ct_bytes){bytes, size}, &state, error);
    if (status == CT_OK) {
        status = check_fit(monitor, &state, error);
    }
    if (status != CT_OK) {
        return status;
    }
    const ct_state_header *header = &state.header;
    ct_clear_monitor(monitor);
    monitor->mark = header->mark;
    if (header->steps == 0) {
        return CT_OK;
    }
    ct_history *history = &monitor->history;
    history->origin = header->origin;
    history->steps = header->steps < history->length ? header->steps : history->length;
    ct_followed_spells *followed = &monitor->followed;
    bool spells_still_hold = header->search_key == followed->key && header->spells <= followed->capacity;
    followed->has_searched = header->has_searched && spells_still_hold;
    followed->changed_from = header->changed_from;
    restore_cells(monitor, &state);
    return CT_OK;
}
