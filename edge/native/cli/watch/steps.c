/* Completes a step. The state is saved before the step's lines go out, so no line rests on a reading that a crash can
 * lose. It says that the lines are due, so after a crash they are written again. */
#include <stdlib.h>
#include <string.h>

#include "watch.h"

void save_state(watcher *run) {
    if (run->is_saved || !run->place.monitor) {
        return;
    }
    state_file *file = &run->file;
    int failure = write_state_file(file, save_site(&run->place));
    if (failure && !file->is_failing) {
        warn("%s cannot be written: %s. It stays as it was. The lines go on, and each step tries again.", file->path,
             strerror(failure));
    }
    if (!failure && file->is_failing) {
        say("%s is written again, and holds every reading.", file->path);
    }
    file->is_failing = failure != 0;
    if (!failure) {
        run->is_saved = true;
        run->saved_up_to = origin_of(&run->place);
    }
}

void set_phase(watcher *run, step_phase phase) {
    ct_monitor_set_mark(run->place.monitor, phase);
    run->is_saved = false;
}

void complete_step(watcher *run) {
    site *place = &run->place;
    if (ct_monitor_mark(place->monitor) == STEP_WRITTEN) {
        return;
    }
    if (origin_of(place) + step_of_site(place) >= run->since) {
        follow_kinds(place);
        ct_bytes lines = report_step(&run->report, place);
        set_phase(run, STEP_COMPLETE);
        save_state(run);
        deliver(lines);
        free((void *)lines.at);
    }
    set_phase(run, STEP_WRITTEN);
}
