/* Filling in a caller's ct_error. Private to the core. */
#ifndef CELLTIDE_ERROR_H
#define CELLTIDE_ERROR_H

#include "celltide.h"

/* Writes the status and the message to `error`, which may be NULL, and returns the status. */
ct_status ct_fail(ct_error *error, ct_status status, const char *format, ...) __attribute__((format(printf, 3, 4)));

ct_status ct_fail_for_memory(ct_error *error);

#endif
