/* Reads standard input a line at a time, and tells when it is quiet. */
#include <errno.h>
#include <poll.h>
#include <signal.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#include "watch.h"

enum {
    LONGEST_POLL_MS = 1000 /* a signal that comes just before a poll is noticed after this long */
};

static volatile sig_atomic_t is_stopped;

static char block[MAX_LINE_BYTES + 1]; /* with room for a line feed that the last line lacks */
static size_t block_start;             /* of the bytes that are not yet lines */
static size_t block_end;
static bool is_in_long_line; /* whose start was dropped */
static bool has_ended;

static char line_copy[MAX_LINE_BYTES + 2];
static size_t lines_read;

static void stop(int signal_number) {
    (void)signal_number;
    is_stopped = 1;
}

/* A second signal ends the program at once. A closed pipe and a file's size limit become errors of `write`. */
void catch_signals(void) {
    struct sigaction stopping = {.sa_handler = stop, .sa_flags = SA_RESTART | SA_RESETHAND};
    sigaction(SIGTERM, &stopping, NULL);
    sigaction(SIGINT, &stopping, NULL);
    signal(SIGPIPE, SIG_IGN);
    signal(SIGXFSZ, SIG_IGN);
}

static int64_t now_ms(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (int64_t)now.tv_sec * 1000 + now.tv_nsec / 1000000;
}

static bool take_whole_line(input_line *line) {
    const char *start = block + block_start;
    const char *line_feed = memchr(start, '\n', block_end - block_start);
    if (!line_feed) {
        return false;
    }
    size_t length = (size_t)(line_feed - start) + 1;
    block_start += length;
    lines_read++;
    *line = (input_line){.text = line_copy, .length = is_in_long_line ? 0 : length, .number = lines_read};
    memcpy(line_copy, start, line->length);
    line_copy[line->length] = '\0';
    is_in_long_line = false;
    return true;
}

static void make_room(void) {
    block_end -= block_start;
    memmove(block, block + block_start, block_end);
    block_start = 0;
    if (block_end == MAX_LINE_BYTES) {
        is_in_long_line = true;
        block_end = 0;
    }
}

static void end_input(void) {
    has_ended = true;
    if (block_end > 0 || is_in_long_line) {
        warn("the last line has no line end. Is it cut short?");
        block[block_end] = '\n';
        block_end++;
    }
}

/* Waits up to so long for bytes, and adds them to the block. */
static void read_more(int64_t most_ms) {
    make_room();
    struct pollfd input = {.fd = STDIN_FILENO, .events = POLLIN};
    if (poll(&input, 1, most_ms < LONGEST_POLL_MS ? (int)most_ms : LONGEST_POLL_MS) <= 0) {
        return;
    }
    ssize_t count = read(STDIN_FILENO, block + block_end, MAX_LINE_BYTES - block_end);
    if (count > 0) {
        block_end += (size_t)count;
    } else if (count == 0) {
        end_input();
    } else if (errno != EINTR && errno != EAGAIN) {
        fail("standard input cannot be read: %s.", strerror(errno));
    }
}

/* Lines that were read before a signal are still given, as a pipe cannot take them back. */
input_event next_line(int64_t most_ms, input_line *line) {
    if (take_whole_line(line)) {
        return INPUT_LINE;
    }
    int64_t deadline = now_ms() + most_ms;
    int64_t left_ms = most_ms;
    while (!has_ended && !is_stopped && left_ms > 0) {
        read_more(left_ms);
        if (take_whole_line(line)) {
            return INPUT_LINE;
        }
        left_ms = deadline - now_ms();
    }
    if (has_ended) {
        return INPUT_ENDED;
    }
    return is_stopped ? INPUT_STOPPED : INPUT_QUIET;
}
