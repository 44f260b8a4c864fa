/* The fields of each decision's row. The commands write them as CSV, and `watch` as JSON, under the same names. */
#include <math.h>

#include "cli.h"

void put_json_text(FILE *out, const char *text) {
    fputc('"', out);
    for (const char *at = text; *at; at++) {
        if (*at == '"' || *at == '\\') {
            fprintf(out, "\\%c", *at);
        } else if ((unsigned char)*at < ' ') {
            fprintf(out, "\\u%04x", *at);
        } else {
            fputc(*at, out);
        }
    }
    fputc('"', out);
}

void put_json_number(FILE *out, float value) {
    if (!isfinite(value)) {
        fputs("null", out);
        return;
    }
    char text[CT_NUMBER_BYTES];
    fwrite(text, 1, (size_t)(ct_write_number(text, value) - text), out);
}

void put_field_name(row_writer *row, const char *name) {
    if (!row->is_first) {
        fputc(',', row->out);
    }
    row->is_first = false;
    if (row->as_json) {
        fprintf(row->out, "\"%s\":", name);
    }
}

void put_empty_field(row_writer *row, const char *name) {
    put_field_name(row, name);
    if (row->as_json) {
        fputs("null", row->out);
    }
}

void put_number_field(row_writer *row, const char *name, float value) {
    if (!row->as_json) {
        put_number(row->out, value);
        return;
    }
    put_field_name(row, name);
    put_json_number(row->out, value);
}

/* The word is one of the program's own, so CSV needs no quotes for it. */
void put_word_field(row_writer *row, const char *name, const char *word) {
    put_field_name(row, name);
    if (row->as_json) {
        put_json_text(row->out, word);
    } else {
        fputs(word, row->out);
    }
}

void put_time_field(row_writer *row, const char *name, int64_t time) {
    char text[TIME_BYTES];
    put_word_field(row, name, format_time(time, text));
}

/* The start of a step of the horizon, where 0 follows the origin. A negative one leaves the field empty. */
static void put_step_field(row_writer *row, const char *name, int32_t ahead, int64_t origin, int64_t step) {
    if (ahead < 0) {
        put_empty_field(row, name);
    } else {
        put_time_field(row, name, origin + (ahead + 1) * step);
    }
}

void put_sleep_plan(row_writer *row, const ct_sleep_plan *plan, int64_t origin, int64_t step, bool with_watts) {
    bool has_window = !isnan(plan->confidence);
    put_number_field(row, "confidence", plan->confidence);
    put_number_field(row, "idle", (float)plan->idle);
    put_step_field(row, "start", has_window ? plan->start : -1, origin, step);
    put_step_field(row, "end", has_window ? plan->end : -1, origin, step);
    put_number_field(row, "risk", plan->risk);
    put_word_field(row, "reason", ct_reason_name(plan->reason));
    if (with_watts) {
        put_number_field(row, "saved_wh", plan->saved_wh);
    }
}

void put_congestion(row_writer *row, const ct_congestion *congestion, int64_t origin, int64_t step) {
    put_number_field(row, "threshold", congestion->threshold);
    put_number_field(row, "chance", congestion->chance);
    put_number_field(row, "steps", congestion->steps);
    put_step_field(row, "first", congestion->first, origin, step);
    put_step_field(row, "worst", congestion->worst, origin, step);
}

void put_spell(row_writer *row, const ct_spell *spell) {
    put_time_field(row, "start", spell->start);
    put_time_field(row, "end", spell->end);
    put_word_field(row, "kind", ct_spell_kind_name(spell->kind));
    put_number_field(row, "measured", spell->measured);
    put_number_field(row, "expected", spell->expected);
}
