/* The sentences for statuses, and the filling in of a caller's ct_error. */
#include "error.h"

#include <stdarg.h>
#include <stdio.h>

const char *ct_status_message(ct_status status) {
    switch (status) {
    case CT_OK:
        return "no error";
    case CT_ERROR_FILE:
        return "the file cannot be read";
    case CT_ERROR_DAMAGED:
        return "this is not a bundle, or it is cut or damaged";
    case CT_ERROR_VERSION:
        return "the bundle holds no plan that this library reads";
    case CT_ERROR_PROBE:
        return "the model does not give the bundle's expected outputs";
    case CT_ERROR_ARGUMENT:
        return "an array is missing, or an argument does not fit the model";
    case CT_ERROR_HORIZON:
        return "the horizon is further ahead than this model reaches";
    case CT_ERROR_LEVEL:
        return "a coverage must be above 0 and at most 0.99, and a quantile's level between 0 and 1";
    case CT_ERROR_GRAPH:
        return "the cells or their neighbours do not fit the model, its graph or the workspace";
    case CT_ERROR_MEMORY:
        return "out of memory";
    }
    return "unknown status";
}

ct_status ct_fail(ct_error *error, ct_status status, const char *format, ...) {
    if (error) {
        va_list arguments;
        va_start(arguments, format);
        vsnprintf(error->message, sizeof error->message, format, arguments);
        va_end(arguments);
        error->status = status;
    }
    return status;
}

ct_status ct_fail_for_memory(ct_error *error) {
    return ct_fail(error, CT_ERROR_MEMORY, "out of memory.");
}
