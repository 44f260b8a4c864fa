/* Tells whether a limit fits the readings, or looks as if it were in another unit. */
#include <math.h>

#include "decider.h"

static const float FAR_BELOW = 2.0f / 3;
static const double NEARLY_ALL = 0.99;
/* A limit of congestion lies above nearly every reading by its nature. It is suspect only if they all stay far below,
 * but for so few that those may be a counter's overflow codes. */
static const double ALL_BUT_CODES = 0.999;

static void tally_cell(const ct_model *model, const ct_request *request, size_t cell, float limit,
                       ct_limit_tally *tally) {
    float far_limit = limit - (1 - FAR_BELOW) * fabsf(limit);
    for (size_t step = ct_minus(request->length, (size_t)model->info.window); step < request->length; step++) {
        float reading = ct_raw_reading(model, request, cell, step);
        if (isfinite(reading)) {
            tally->readings++;
        }
        if (isfinite(reading) && reading < limit) {
            tally->below++;
        }
        if (isfinite(reading) && reading < far_limit) {
            tally->far_below++;
        }
    }
}

ct_status ct_tally_limits(const ct_model *model, const ct_request *request, const float *limits,
                          ct_limit_tally *tally) {
    if (!model || !request || !tally || (request->cells && (!request->history || !limits))) {
        return CT_ERROR_ARGUMENT;
    }
    ct_request whole = ct_with_defaults(model, *request);
    for (size_t cell = 0; cell < whole.cells; cell++) {
        if (!isnan(limits[cell])) {
            tally_cell(model, &whole, cell, limits[cell], tally);
        }
    }
    return CT_OK;
}

const char *ct_limit_warning(const ct_limit_tally *tally, ct_limit_use use) {
    if (!tally || !tally->readings) {
        return NULL;
    }
    double readings = (double)tally->readings;
    if (use == CT_LIMIT_IDLE && (double)tally->below >= NEARLY_ALL * readings) {
        return "lies above nearly every reading, so cells would sleep all day. Is it in the KPI's unit?";
    }
    if (use == CT_LIMIT_IDLE && !tally->below) {
        return "lies below every reading, so no cell would sleep. Is it in the KPI's unit?";
    }
    if (use == CT_LIMIT_CONGESTION && (double)tally->far_below >= ALL_BUT_CODES * readings) {
        return "lies far above nearly every reading, so no cell is likely to reach it. Is it in the KPI's unit?";
    }
    if (use == CT_LIMIT_CONGESTION && !tally->below) {
        return "lies below every reading, so every cell would always reach it. Is it in the KPI's unit?";
    }
    return NULL;
}
