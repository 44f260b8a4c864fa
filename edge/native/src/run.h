/* Running a model's own program. Private to the core. */
#ifndef CELLTIDE_RUN_H
#define CELLTIDE_RUN_H

#include "job.h"

/* Takes every cell of the job from its history to its results. The model must have a program. */
void ct_run_program(const ct_job *job, ct_workspace *workspace);

#endif
