/* The file of --state. A crash or a full disk leaves the last whole state in it. */
#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include "watch.h"

enum {
    MAX_STATE_BYTES = INT32_MAX,
    PERMISSIONS = 0777,
    NEW_FILE_MODE = 0666 /* less the umask */
};

static char *with_suffix(const char *path, const char *suffix) {
    char *joined = allocated(strlen(path) + strlen(suffix), 1);
    strcpy(stpcpy(joined, path), suffix);
    return joined;
}

/* The state itself is replaced at every step, so a file beside it carries the lock. It ends with the process. */
static void lock(const char *path) {
    char *lock_path = with_suffix(path, ".lock");
    int file = open(lock_path, O_RDONLY | O_CREAT, NEW_FILE_MODE);
    if (file < 0) {
        fail("--state: %s cannot be made: %s. Name a file in a folder that can be written.", lock_path,
             strerror(errno));
    }
    if (flock(file, LOCK_EX | LOCK_NB) != 0 && errno == EWOULDBLOCK) {
        fail("%s is in use by another `celltide-edge watch`. Stop that one, or name another --state.", path);
    }
    free(lock_path);
}

state_file lock_state_file(const char *path) {
    struct stat facts;
    if (*path == '\0' || (stat(path, &facts) == 0 && !S_ISREG(facts.st_mode))) {
        fail("--state needs the name of a file; '%s' is none.", path);
    }
    /* A symbolic link stays, and the file that it names is replaced. A new file has no real path yet. */
    const char *real_path = realpath(path, NULL);
    state_file file = {.path = real_path ? real_path : path};
    file.draft_path = with_suffix(file.path, ".tmp");
    file.folder = dirname(with_suffix(file.path, ""));
    lock(file.path);
    unlink(file.draft_path); /* that a crash left */
    return file;
}

ct_bytes read_state_file(const state_file *file) {
    FILE *stream = fopen(file->path, "rb");
    if (!stream && errno == ENOENT) {
        return (ct_bytes){0};
    }
    struct stat facts;
    if (!stream || fstat(fileno(stream), &facts) != 0) {
        fail("%s: cannot be read: %s.", file->path, strerror(errno));
    }
    if (facts.st_size > MAX_STATE_BYTES) {
        fail("%s: a state is at most 2 GiB. Name another --state.", file->path);
    }
    ct_bytes state = {0};
    if (facts.st_size > 0) { /* an empty file, as from mktemp, holds nothing to lose */
        unsigned char *bytes = allocated((size_t)facts.st_size, 1);
        state = (ct_bytes){bytes, fread(bytes, 1, (size_t)facts.st_size, stream)};
    }
    fclose(stream);
    return state;
}

int write_all(int file, ct_bytes bytes) {
    size_t written = 0;
    while (written < bytes.size) {
        ssize_t count = write(file, bytes.at + written, bytes.size - written);
        if (count < 0) {
            return errno;
        }
        written += (size_t)count;
    }
    return 0;
}

/* The draft gets the permissions of the file that it replaces. */
static int write_draft(const state_file *file, ct_bytes state) {
    int draft = open(file->draft_path, O_WRONLY | O_CREAT | O_EXCL, NEW_FILE_MODE);
    if (draft < 0) {
        return errno;
    }
    struct stat facts;
    if (stat(file->path, &facts) == 0) {
        fchmod(draft, facts.st_mode & PERMISSIONS);
    }
    int failure = write_all(draft, state);
    if (!failure && fsync(draft) != 0) {
        failure = errno;
    }
    if (close(draft) != 0 && !failure) {
        failure = errno;
    }
    return failure;
}

/* Makes the new name last through a power cut, where the file system can. */
static void sync_folder(const char *path) {
    int folder = open(path, O_RDONLY);
    if (folder >= 0) {
        fsync(folder);
        close(folder);
    }
}

int write_state_file(const state_file *file, ct_bytes state) {
    int failure = write_draft(file, state);
    if (!failure && rename(file->draft_path, file->path) != 0) {
        failure = errno;
    }
    if (failure) {
        unlink(file->draft_path);
    } else {
        sync_folder(file->folder);
    }
    return failure;
}
