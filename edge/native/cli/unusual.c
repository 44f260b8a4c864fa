/* The command `unusual`: the spells in which a cell dropped, surged or fell silent. */
#include "cli.h"

static const double LEAST_FALSE_ALERTS = 1e-6;

/* 0 stands for the library's default. */
double false_alerts_of(const flags *given) {
    return number_flag("--false-alerts", given->false_alerts, 0, LEAST_FALSE_ALERTS, 1);
}

void unusual(const flags *given) {
    job task = begin_job(given);
    require_traffic_model(task.model);
    ct_spell_rule rule = {
        .false_alerts = false_alerts_of(given),
        .scope = given->since ? CT_SPELLS_SINCE : CT_SPELLS_LASTING,
        .since = time_of_step(&task.data.grid, task.first_ahead),
    };
    ct_spell_list list = find_spells(&task, &rule, NULL);

    FILE *out = open_output(given->out);
    row_writer row = {.out = out};
    fputs("cell,start,end,kind,measured,expected\n", out);
    for (size_t i = 0; i < list.count; i++) {
        put_name(out, task.cell_names[list.spells[i].cell]);
        put_spell(&row, list.spells + i);
        fputc('\n', out);
    }
    close_output(out);
}
