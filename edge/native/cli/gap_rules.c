/* --gap-when: a row is a gap where another counter in it passes a test. A bundle remembers the tests of its training.
 */
#include <stdlib.h>
#include <string.h>

#include "cli.h"

static const char DIGITS[] = "0123456789";

/* The end of the digits that stand here, or NULL if there are none. */
static const char *past_digits(const char *at) {
    size_t count = strspn(at, DIGITS);
    return count > 0 ? at + count : NULL;
}

/* Whether the text is a number such as -1.5e3 and nothing else, in the forms that Python's flag takes. */
static bool is_limit(const char *text) {
    const char *at = past_digits(*text == '-' ? text + 1 : text);
    if (at && *at == '.') {
        at = past_digits(at + 1);
    }
    if (at && *at == 'e') {
        bool has_sign = at[1] == '+' || at[1] == '-';
        at = past_digits(has_sign ? at + 2 : at + 1);
    }
    return at && at[strspn(at, " ")] == '\0';
}

static bool is_comparison(char byte) {
    return byte == '<' || byte == '>' || byte == '=';
}

/* Reads `counter<100` and its like. Any other text is a counter's name, and means above zero. */
static gap_rule parse_rule(const char *text) {
    for (size_t i = 1; i < strlen(text); i++) {
        const char *sign = text + i;
        if (!is_comparison(*sign) || is_comparison(sign[-1]) || sign[-1] == '!') {
            continue;
        }
        const char *limit = sign[1] == '=' ? sign + 2 : sign + 1;
        limit += strspn(limit, " ");
        if (is_limit(limit)) {
            return (gap_rule){
                .counter = copy_of(text, i),
                .limit = (float)strtod(limit, NULL),
                .holds_below = sign[0] == '<',
                .holds_at = sign[0] == '=' || sign[1] == '=',
                .holds_above = sign[0] == '>',
            };
        }
    }
    return (gap_rule){.counter = copy_of(text, strlen(text)), .holds_above = true};
}

gap_rules read_gap_rules(const flags *given) {
    bool are_the_bundles = given->gap_when.count == 0 && given->bundle;
    text_list texts = are_the_bundles ? gap_texts_of_bundle(given->bundle) : given->gap_when;
    gap_rules gaps = {
        .rules = allocated(texts.count, sizeof(gap_rule)),
        .count = texts.count,
        .are_optional = are_the_bundles,
    };
    for (size_t i = 0; i < texts.count; i++) {
        gaps.rules[i] = parse_rule(texts.texts[i]);
    }
    return gaps;
}

/* Python also takes a name whose letters beyond ASCII have another case, or another encoding. */
static void refuse_unsure_match(const gap_rule *rule, const table *rows) {
    bool has_other_columns = rows->header.count > FIRST_KPI_COLUMN + 1;
    for (int32_t column = FIRST_KPI_COLUMN; has_other_columns && column < rows->header.count; column++) {
        const char *heading = rows->header.texts[column];
        if (!is_ascii(heading) && !is_ascii(rule->counter)) {
            fail("--gap-when tests '%s', and this program cannot tell whether that is the column '%s'. Spell them "
                 "alike, or run `celltide convert` with a --kpi first.",
                 rule->counter, heading);
        }
    }
}

static ptrdiff_t column_of_counter(const char *counter, const table *rows) {
    for (int32_t column = FIRST_KPI_COLUMN; column < rows->header.count; column++) {
        if (is_named(rows->header.texts[column], counter, strlen(counter))) {
            return column;
        }
    }
    return -1;
}

void find_gap_columns(gap_rules *gaps, const table *rows) {
    for (size_t i = 0; i < gaps->count; i++) {
        gap_rule *rule = gaps->rules + i;
        rule->column = column_of_counter(rule->counter, rows);
        if (rule->column >= 0) {
            continue;
        }
        if (!gaps->are_optional) {
            fail("--gap-when: the data has no column '%s'.", rule->counter);
        }
        refuse_unsure_match(rule, rows);
    }
}

bool is_gap_column(const gap_rules *gaps, size_t column) {
    for (size_t i = 0; i < gaps->count; i++) {
        if (gaps->rules[i].column == (ptrdiff_t)column) {
            return true;
        }
    }
    return false;
}

/* No test holds for NaN. */
static bool holds(const gap_rule *rule, float value) {
    if (value == rule->limit) {
        return rule->holds_at;
    }
    return (value < rule->limit && rule->holds_below) || (value > rule->limit && rule->holds_above);
}

bool is_gap_row(const gap_rules *gaps, const table *rows, size_t row) {
    for (size_t i = 0; i < gaps->count; i++) {
        const gap_rule *rule = gaps->rules + i;
        if (rule->column >= 0 && holds(rule, number_at(rows, (size_t)rule->column, row))) {
            return true;
        }
    }
    return false;
}
