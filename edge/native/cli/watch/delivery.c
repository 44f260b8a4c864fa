/* Writes each step's lines to standard output. In a file, a crash or a full disk leaves none of them cut or twice. */
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "watch.h"

/* The size of the file that standard output is, or -1 for a pipe or a device. */
static off_t size_of_output(void) {
    struct stat facts;
    return fstat(STDOUT_FILENO, &facts) == 0 && S_ISREG(facts.st_mode) ? facts.st_size : -1;
}

/* How many bytes at the end of `tail`, from the start of a line on, are the first of `lines`. */
static size_t overlap_of(ct_bytes tail, ct_bytes lines) {
    for (size_t start = 0; start < tail.size; start++) {
        bool begins_line = start == 0 || tail.at[start - 1] == '\n';
        if (begins_line && memcmp(tail.at + start, lines.at, tail.size - start) == 0) {
            return tail.size - start;
        }
    }
    return 0;
}

/* Standard output is open for writing alone, so its file is opened again to be read. */
static size_t bytes_already_written(ct_bytes lines, off_t file_size) {
    int file = open("/proc/self/fd/1", O_RDONLY);
    if (file < 0) {
        return 0;
    }
    size_t size = (uint64_t)file_size < lines.size ? (size_t)file_size : lines.size;
    unsigned char *tail = allocated(size, 1);
    bool is_read = pread(file, tail, size, file_size - (off_t)size) == (ssize_t)size;
    size_t overlap = is_read ? overlap_of((ct_bytes){tail, size}, lines) : 0;
    free(tail);
    close(file);
    return overlap;
}

void deliver(ct_bytes lines) {
    static bool is_first_of_run = true;
    off_t file_size = size_of_output();
    size_t skipped = is_first_of_run && file_size > 0 ? bytes_already_written(lines, file_size) : 0;
    is_first_of_run = false;
    int failure = write_all(STDOUT_FILENO, (ct_bytes){lines.at + skipped, lines.size - skipped});
    if (!failure) {
        return;
    }
    if (file_size >= 0 && ftruncate(STDOUT_FILENO, file_size) != 0) {
        warn("the output may end in a cut line: %s.", strerror(errno));
    }
    fail("the lines cannot be written: %s. Once that is mended, start again with the same --state, and send the rows "
         "after the last origin that was written.",
         strerror(failure));
}
