/* Turns the flags of `idle` into the library's rule for a list of cells. */
#include <errno.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include "cli.h"

static const char SPACE[] = " \t\r\n";
static const double ANY_CONFIDENCE = -1; /* the library takes 0 for its default */

/* Takes the bytes of `unwanted` off both ends. */
static char *stripped(char *text, const char *unwanted) {
    text += strspn(text, unwanted);
    size_t length = strlen(text);
    while (length > 0 && strchr(unwanted, text[length - 1])) {
        length--;
    }
    text[length] = '\0';
    return text;
}

/* One pattern a line, under an optional header `cell`. */
static void add_patterns_in_file(const char *path, text_list *patterns) {
    FILE *file = fopen(path, "rb");
    if (!file) {
        fail("%s: cannot be read: %s.", path, strerror(errno));
    }
    char *line = NULL;
    size_t capacity = 0;
    while (getline(&line, &capacity, file) > 0) {
        char *text = stripped(without_byte_order_mark(line), SPACE);
        if (*text != '\0' && strcmp(text, "cell") != 0) {
            const char *pattern = without_guard(stripped(text, "\""));
            add_text(patterns, copy_of(pattern, strlen(pattern)));
        }
    }
    free(line);
    fclose(file);
}

static void read_keep_awake(sleep_flags *asked) {
    for (size_t i = 0; i < asked->given->keep_awake.count; i++) {
        const char *text = asked->given->keep_awake.texts[i];
        struct stat facts;
        if (stat(text, &facts) == 0 && S_ISREG(facts.st_mode)) {
            add_patterns_in_file(text, &asked->awake_in_files);
        } else {
            add_text(&asked->awake_texts, text);
        }
    }
}

static void check_fit_to_model(const flags *given, const ct_model *model) {
    bool is_tgcn = model && ct_model_info(model)->idle;
    if (!is_tgcn) {
        if (!given->idle_below) {
            fail("this model forecasts traffic. Say what is idle with --idle-below, or use a tgcn bundle.");
        }
        return;
    }
    if (given->idle_below || horizon_of(model, given->horizon) != horizon_of(model, NULL)) {
        fail("a tgcn bundle has learned its threshold and its horizon. Leave --idle-below and --horizon out.");
    }
    if (given->risk || given->cover) {
        fail("a tgcn bundle has no quantiles, which --risk and --cover need. Use a forecaster.");
    }
}

static double risk_of(const flags *given) {
    double risk = number_flag("--risk", given->risk, 0, 0, 1);
    if (given->risk && (risk == 0 || risk == 1)) {
        fail("--risk is a chance above 0 and below 1, such as 0.05; not '%.40s'.", given->risk);
    }
    return risk;
}

static double confidence_of(const flags *given) {
    double confidence = number_flag("--confidence", given->confidence, 0, 0, 1);
    return given->confidence && confidence == 0 ? ANY_CONFIDENCE : confidence;
}

bool has_sleep_flags(const flags *given) {
    bool has_limits = given->idle_below || given->risk || given->confidence || given->min_duration;
    return has_limits || given->keep_awake.count > 0 || given->cover || given->cover_below || given->watts;
}

sleep_flags read_sleep_flags(const flags *given, const ct_model *model) {
    check_fit_to_model(given, model);
    sleep_flags asked = {.given = given, .risk = risk_of(given), .confidence = confidence_of(given)};
    asked.min_duration = given->min_duration ? parse_duration("--min-duration", given->min_duration) : 0;
    asked.idle_below = read_cell_numbers("--idle-below", given->idle_below, "cell,threshold", true);
    asked.watts = read_cell_numbers("--watts", given->watts, "cell,watts", true);
    read_keep_awake(&asked);
    read_covers(&asked);
    return asked;
}

/* A pattern that fits no cell may be a typo, which would let a cell sleep. */
static void keep_matches_awake(const char *pattern, cell_list cells, uint8_t *awake, complaint *complain) {
    bool has_match = false;
    for (size_t cell = 0; cell < cells.count; cell++) {
        if (fits_pattern(cells.names[cell], pattern)) {
            awake[cell] = 1;
            has_match = true;
        }
    }
    if (!has_match) {
        complain("--keep-awake: no cell matches '%.200s'.", pattern);
    }
}

/* A text is a cell's name, or patterns between commas. A distinguished name has commas of its own. */
static void keep_listed_awake(const char *text, cell_list cells, uint8_t *awake, complaint *complain) {
    if (strchr(text, '=') || place_of_cell(cells, text) >= 0) {
        keep_matches_awake(text, cells, awake, complain);
        return;
    }
    char *copy = copy_of(text, strlen(text));
    char *rest = copy;
    while (rest) {
        keep_matches_awake(stripped(strsep(&rest, ","), SPACE), cells, awake, complain);
    }
    free(copy);
}

/* A cell that has no threshold stays awake too. */
static uint8_t *cells_kept_awake(const sleep_flags *asked, cell_list cells, const float *idle_below,
                                 complaint *complain) {
    uint8_t *awake = allocated(cells.count, sizeof *awake);
    for (size_t i = 0; i < asked->awake_in_files.count; i++) {
        keep_matches_awake(asked->awake_in_files.texts[i], cells, awake, complain);
    }
    for (size_t i = 0; i < asked->awake_texts.count; i++) {
        keep_listed_awake(asked->awake_texts.texts[i], cells, awake, complain);
    }
    for (size_t cell = 0; idle_below && cell < cells.count; cell++) {
        if (isnan(idle_below[cell])) {
            complain("--idle-below gave no threshold for '%s'. Add it.", cells.names[cell]);
            awake[cell] = 1;
        }
    }
    return awake;
}

static void warn_of_sleeper_without_watts(const ct_sleep_rule *rule, cell_list cells) {
    for (size_t cell = 0; rule->watts && cell < cells.count; cell++) {
        bool may_sleep = !rule->cover || (rule->cover[cell] != CT_NO_COVER && rule->cover[cell] != (int32_t)cell);
        if (may_sleep && isnan(rule->watts[cell])) {
            warn("--watts has no value for some cells, such as '%s', so their savings are not counted.",
                 cells.names[cell]);
            return;
        }
    }
}

sleep_settings settle_sleep(const sleep_flags *asked, const ct_model *model, cell_list cells, size_t horizon,
                            complaint *complain) {
    int64_t step = ct_model_info(model)->step;
    int64_t min_steps = (asked->min_duration + step - 1) / step; /* rounded up */
    if (min_steps > (int64_t)horizon) {
        fail("--min-duration is longer than the horizon of %zu steps. Shorten it, or raise --horizon.", horizon);
    }
    sleep_settings settings = {.idle_below = numbers_for(&asked->idle_below, cells)};
    settings.rule = (ct_sleep_rule){
        .risk = asked->risk,
        .confidence = asked->confidence,
        .min_steps = (size_t)min_steps,
        .keep_awake = cells_kept_awake(asked, cells, settings.idle_below, complain),
        .watts = numbers_for(&asked->watts, cells),
    };
    if (asked->given->cover) {
        settle_covers(asked, cells, &settings.rule);
    }
    warn_of_sleeper_without_watts(&settings.rule, cells);
    return settings;
}

void free_sleep_settings(sleep_settings *settings) {
    free(settings->idle_below);
    free((void *)settings->rule.keep_awake);
    free((void *)settings->rule.watts);
    free((void *)settings->rule.cover);
    free((void *)settings->rule.factor);
    free((void *)settings->rule.cover_below);
    *settings = (sleep_settings){0};
}
