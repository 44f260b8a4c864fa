/* Picks the command and runs it. */
#include <string.h>

#include "cli.h"

static const char USAGE[] =
    "usage: celltide-edge COMMAND [flags]\n\n"
    "  forecast DATA   [--horizon STEPS|SPAN] [--since TIME] [--coverage 0.8] [--above X|FILE]\n"
    "  idle DATA       --idle-below X|FILE [--horizon STEPS|SPAN] [--since TIME] [--risk P] [--confidence P]\n"
    "                  [--min-duration SPAN] [--keep-awake CELLS|FILE] [--cover FILE --cover-below X|FILE]\n"
    "                  [--watts W|FILE]\n"
    "  congestion DATA [--above X|FILE] [--horizon 7d] [--at-least 1]\n"
    "  unusual DATA    [--since TIME] [--false-alerts 0.05]\n"
    "  tdc DATA\n"
    "  bench [BUNDLE]  [--cells 1,12,1000] [--horizon STEPS|SPAN] [--precision int8|fp32] [--seconds 0.3]\n"
    "  inspect [BUNDLE]\n"
    "  watch           --state FILE [--step SPAN] [--wait 60s] [--congestion-horizon 7d], and the flags of the\n"
    "                  first four commands. It reads tidy rows from standard input as they come, and writes a\n"
    "                  JSON line for each cell whenever a step is complete.\n\n"
    "forecast, idle, congestion, unusual and watch also take\n"
    "  [--bundle FILE] [--precision int8|fp32] [--kind amount|level|percent] [--gap-when TEST] [--exclude FILE]\n"
    "All but watch take [--out FILE]. A TGCN bundle has its own --idle-below and --horizon.\n\n"
    "DATA is tidy CSV with UTC stamps, as `celltide convert` writes it; - is standard input.\n"
    "With no bundle, starter.ctide beside this program is used.\n";

#define JOB_FLAGS " --bundle --precision --kind --gap-when --exclude"
#define SLEEP_FLAGS " --idle-below --risk --confidence --min-duration --keep-awake --cover --cover-below --watts"
#define WATCH_FLAGS " --state --step --wait --since --horizon --coverage --above --congestion-horizon --at-least"

static const command COMMANDS[] = {
    {"forecast", JOB_FLAGS " --horizon --since --coverage --above --out ", forecast, TAKES_DATA},
    {"idle", JOB_FLAGS SLEEP_FLAGS " --horizon --since --out ", idle, TAKES_DATA},
    {"congestion", JOB_FLAGS " --above --horizon --at-least --out ", congestion, TAKES_DATA},
    {"unusual", JOB_FLAGS " --since --false-alerts --out ", unusual, TAKES_DATA},
    {"watch", WATCH_FLAGS JOB_FLAGS SLEEP_FLAGS " --false-alerts ", watch, TAKES_NO_FILE},
    {"tdc", " --out ", tdc, TAKES_DATA},
    {"bench", " --bundle --cells --horizon --precision --seconds --out ", bench, TAKES_BUNDLE},
    {"inspect", " --bundle --precision --out ", inspect, TAKES_BUNDLE},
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
