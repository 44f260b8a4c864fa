/* Reads a command's file and its flags, as `--name value` or `--name=value`. */
#include <stdlib.h>
#include <string.h>

#include "cli.h"

/* Where the value of a flag goes. It fails if the command has no such flag. */
static const char **place_of_flag(flags *given, const char *name, const command *chosen) {
    const struct {
        const char *name;
        const char **place;
    } known[] = {
        {"--bundle", &given->bundle},     {"--horizon", &given->horizon},       {"--since", &given->since},
        {"--coverage", &given->coverage}, {"--above", &given->above},           {"--precision", &given->precision},
        {"--kind", &given->kind},         {"--cells", &given->cells},           {"--seconds", &given->seconds},
        {"--out", &given->out},           {"--confidence", &given->confidence},
    };
    for (size_t i = 0; i < COUNT_OF(known); i++) {
        if (strcmp(name, known[i].name) == 0 && strstr(chosen->flag_names, name)) {
            return known[i].place;
        }
    }
    fail("this command has no flag %.60s; it takes%s. For reading flags, run `celltide convert` first.", name,
         chosen->flag_names);
}

flags parse_flags(const command *chosen, int count, char **words) {
    flags given = {0};
    const char **file = chosen->reads_data ? &given.data : &given.bundle;
    for (int i = 0; i < count; i++) {
        char *word = words[i];
        if (strncmp(word, "--", 2) != 0) {
            if (*file) {
                fail("this takes one file. Join several with `celltide convert`.");
            }
            *file = word;
            continue;
        }
        char *equals = strchr(word, '=');
        if (equals) {
            *equals = '\0';
            *place_of_flag(&given, word, chosen) = equals + 1;
            continue;
        }
        const char **place = place_of_flag(&given, word, chosen);
        i++;
        if (i == count) {
            fail("%s needs a value.", word);
        }
        *place = words[i];
    }
    if (chosen->reads_data && !given.data) {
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
