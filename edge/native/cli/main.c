/* Picks the command and runs it. */
#include <string.h>

#include "cli.h"

static const char USAGE[] =
    "usage: celltide-edge COMMAND [flags]\n\n"
    "  forecast DATA   [--bundle FILE] [--horizon STEPS|SPAN] [--since TIME] [--coverage 0.8] [--above X|FILE]\n"
    "                  [--precision int8|fp32] [--kind amount|level|percent] [--out FILE]\n"
    "  idle DATA       --bundle TGCN [--since TIME] [--confidence X] [--precision int8|fp32] [--out FILE]\n"
    "  tdc DATA        [--out FILE]\n"
    "  bench [BUNDLE]  [--cells 1,12,1000] [--horizon STEPS|SPAN] [--precision int8|fp32] [--seconds 0.3]\n"
    "  inspect [BUNDLE]\n\n"
    "DATA is tidy CSV with UTC stamps, as `celltide convert` writes it; - is standard input.\n"
    "With no bundle, starter.ctide beside this program is used.\n";

static const command COMMANDS[] = {
    {"forecast", " --bundle --horizon --since --coverage --above --precision --kind --out ", forecast, true},
    {"idle", " --bundle --since --confidence --precision --out ", idle, true},
    {"tdc", " --out ", tdc, true},
    {"bench", " --bundle --cells --horizon --precision --seconds --out ", bench, false},
    {"inspect", " --bundle --precision --out ", inspect, false},
};

static const command *command_named(const char *name) {
    for (size_t i = 0; i < COUNT_OF(COMMANDS); i++) {
        if (strcmp(name, COMMANDS[i].name) == 0) {
            return COMMANDS + i;
        }
    }
    return NULL;
}

/* Returns the exit status. */
static int print(const char *text) {
    return fputs(text, stdout) < 0 ? 1 : 0;
}

int main(int count, char **words) {
    for (int i = 1; i < count; i++) {
        if (strcmp(words[i], "--help") == 0 || strcmp(words[i], "-h") == 0) {
            return print(USAGE);
        }
        if (strcmp(words[i], "--version") == 0) {
            return print("celltide-edge " CT_VERSION_STRING "\n");
        }
    }
    const command *chosen = count > 1 ? command_named(words[1]) : NULL;
    if (!chosen) {
        fputs(USAGE, stderr);
        return 2;
    }
    flags given = parse_flags(chosen, count - 2, words + 2);
    check_output(&given);
    chosen->run(&given);
    return 0;
}
