/* Reads a command's file and its flags, as `--name value` or `--name=value`. */
#include <stdlib.h>
#include <string.h>

#include "cli.h"

void add_text(text_list *list, const char *text) {
    list->texts = resized(list->texts, list->count + 1, sizeof *list->texts);
    list->texts[list->count] = text;
    list->count++;
}

static bool takes_flag(const command *chosen, const char *name) {
    size_t length = strlen(name);
    for (const char *at = strstr(chosen->flag_names, name); at; at = strstr(at + 1, name)) {
        if (at[length] == ' ') {
            return true;
        }
    }
    return false;
}

/* It fails if the command has no such flag, or if `value` is NULL. */
static void set_flag(flags *given, const command *chosen, const char *name, const char *value) {
    const struct {
        const char *name;
        const char **place;
        text_list *list; /* in its place, for a flag that may repeat */
    } known[] = {
        {"--bundle", &given->bundle, NULL},
        {"--horizon", &given->horizon, NULL},
        {"--since", &given->since, NULL},
        {"--coverage", &given->coverage, NULL},
        {"--above", &given->above, NULL},
        {"--precision", &given->precision, NULL},
        {"--kind", &given->kind, NULL},
        {"--cells", &given->cells, NULL},
        {"--seconds", &given->seconds, NULL},
        {"--out", &given->out, NULL},
        {"--confidence", &given->confidence, NULL},
        {"--exclude", &given->exclude, NULL},
        {"--idle-below", &given->idle_below, NULL},
        {"--risk", &given->risk, NULL},
        {"--min-duration", &given->min_duration, NULL},
        {"--cover", &given->cover, NULL},
        {"--cover-below", &given->cover_below, NULL},
        {"--watts", &given->watts, NULL},
        {"--at-least", &given->at_least, NULL},
        {"--false-alerts", &given->false_alerts, NULL},
        {"--state", &given->state, NULL},
        {"--step", &given->step, NULL},
        {"--wait", &given->wait, NULL},
        {"--congestion-horizon", &given->congestion_horizon, NULL},
        {"--gap-when", NULL, &given->gap_when},
        {"--keep-awake", NULL, &given->keep_awake},
    };
    for (size_t i = 0; i < COUNT_OF(known); i++) {
        if (strcmp(name, known[i].name) != 0 || !takes_flag(chosen, name)) {
            continue;
        }
        if (!value) {
            fail("%s needs a value.", name);
        }
        if (known[i].list) {
            add_text(known[i].list, value);
        } else {
            *known[i].place = value;
        }
        return;
    }
    fail("this command has no flag %.60s; it takes%.*s. For other reading flags, run `celltide convert` first.", name,
         (int)strlen(chosen->flag_names) - 1, chosen->flag_names);
}

static void set_file(flags *given, const command *chosen, const char *path) {
    if (chosen->file == TAKES_NO_FILE) {
        if (strcmp(path, "-") != 0) {
            fail("`%s` reads standard input. Give it the file with < %.200s.", chosen->name, path);
        }
        return;
    }
    const char **file = chosen->file == TAKES_DATA ? &given->data : &given->bundle;
    if (*file) {
        fail("this takes one file. Join several with `celltide convert`.");
    }
    *file = path;
}

flags parse_flags(const command *chosen, int count, char **words) {
    flags given = {0};
    for (int i = 0; i < count; i++) {
        char *word = words[i];
        char *equals = strchr(word, '=');
        if (strncmp(word, "--", 2) != 0) {
            set_file(&given, chosen, word);
        } else if (equals) {
            *equals = '\0';
            set_flag(&given, chosen, word, equals + 1);
        } else {
            i++;
            set_flag(&given, chosen, word, i < count ? words[i] : NULL);
        }
    }
    if (chosen->file == TAKES_DATA && !given.data) {
        fail("name the data, or - for standard input.");
    }
    return given;
}

double number_flag(const char *name, const char *text, double usual, double low, double high) {
    if (!text) {
        return usual;
    }
    char *end;
    double value = strtod(text, &end);
    bool is_number = end != text && *end == '\0';
    bool in_range = value >= low && value <= high; /* false for NaN */
    if (!is_number || !in_range) {
        fail("%s must be from %g to %g, not '%.40s'.", name, low, high, text);
    }
    return value;
}
