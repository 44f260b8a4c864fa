/* The command `inspect`: what a bundle holds, and which instruction sets this CPU runs. */
#include "cli.h"

static const char *const KIND_NAMES[] = {
    [CT_KIND_ANY] = "any",         [CT_KIND_AMOUNT] = "amount",         [CT_KIND_LEVEL] = "level",
    [CT_KIND_PERCENT] = "percent", [CT_KIND_CUMULATIVE] = "cumulative",
};

void inspect(const flags *given) {
    const ct_model *model = open_model(given, 0, CT_KIND_ANY);
    const ct_info *info = ct_model_info(model);
    bool is_starter = takes_any_kpi(model);

    FILE *out = open_output(given->out);
    fprintf(out, "model: %s\n", info->name);
    fprintf(out, "kpi: %s\n", is_starter ? "any" : info->kpi);
    for (size_t kpi = 1; ct_kpi_name(model, kpi); kpi++) {
        fprintf(out, "further kpi: %s\n", ct_kpi_name(model, kpi));
    }
    fprintf(out, "kpi kind: %s\n", KIND_NAMES[info->kind]);
    text_list gap_texts = given->bundle ? gap_texts_of_bundle(given->bundle) : (text_list){0};
    for (size_t i = 0; i < gap_texts.count; i++) {
        fprintf(out, "gap when: %s\n", gap_texts.texts[i]);
    }
    fprintf(out, "timezone: %s\n", info->zone[0] ? info->zone : "UTC");
    fprintf(out, "step: %d s%s\n", info->step, is_starter ? ", or any that divides a day" : "");
    fprintf(out, "window: %d\n", info->window);
    fprintf(out, "horizon: %d\n", info->horizon);
    fprintf(out, "max horizon: %d\n", info->max_horizon);
    if (info->graphs) {
        fprintf(out, "cells: %d\n", info->cells);
        fprintf(out, "neighbours: %d\n", info->neighbours);
    }
    fprintf(out, "precision: %s\n", precision_name(info->precision));
    fputs("instruction sets:", out);
    for (size_t i = 0; ct_isa_name(i); i++) {
        fprintf(out, " %s", ct_isa_name(i));
    }
    fputc('\n', out);
    close_output(out);
}
