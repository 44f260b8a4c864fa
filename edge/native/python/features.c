/* What a network reads, for training and for the engines that run ONNX graphs. */
#include "binding.h"

enum { FACTS = 7 };

typedef struct {
    const int64_t *origins;
    const int32_t *lags, *leads;
    npy_intp lag_count, lead_count;
    float *series, *clock, *facts, *context, *slots, *lead;
} rows;

static void read_row(ct_job *job, const rows *r, size_t row, float *scratch) {
    const ct_model *m = job->model;
    size_t length = (size_t)m->info.window;
    ct_window w;
    job->moment = ct_moment_at(m, r->origins[row], 1);
    ct_read_window(job, row, scratch, &w);
    memcpy(r->clock + row * CT_CLOCK, job->moment.clock, sizeof job->moment.clock);
    memcpy(r->facts + row * FACTS, (float[]){w.mean, w.deviation, w.gain, w.zero, w.floor, (float)w.measured_count, (float)w.recently_measured}, 4 * FACTS);
    if (m->span_count) m->kernels->means(w.filled, length, m->places, m->span_count, &m->info.window, w.mean, w.gain, r->series + row * m->span_count);
    else for (npy_intp i = 0; i < r->lag_count; i++) r->series[(npy_intp)row * r->lag_count + i] = (w.filled[r->lags[i]] - w.mean) * w.gain;
    if (m->context_size) ct_read_context(job, row, &w, scratch + 2 * length, r->context + row * m->context_size);
    for (size_t at = row * (size_t)r->lead_count; at < (row + 1) * (size_t)r->lead_count; at++)
        ct_read_slots(m, &w, r->leads[at], r->slots + at * m->step_span_count, r->lead + at * CT_LEAD);
}

static int all_within(const int32_t *values, npy_intp count, int32_t low, int32_t high) {
    while (count--)
        if (values[count] < low || values[count] > high) return 0;
    return 1;
}

PyObject *core_features(PyObject *self, PyObject *args) {
    PyObject *history, *origins, *lags, *leads, *below;
    if (!PyArg_ParseTuple(args, "OOOOO", &history, &origins, &lags, &leads, &below)) return NULL;
    const ct_model *m = ((Core *)self)->model;
    held h = {0};
    ct_job job = {.model = m};
    given_history(&h, history, m, &job.request);
    if (!job.request.stride) job.request.stride = (ptrdiff_t)job.request.length * m->info.kpis;
    npy_intp count = (npy_intp)job.request.cells, ahead[] = {count, ANY_SIZE};
    rows r = {.origins = given(&h, origins, "origins", NPY_INT64, 1, &count), .lag_count = ANY_SIZE};
    r.lags = given(&h, lags, "lags", NPY_INT32, 1, &r.lag_count), r.leads = given(&h, leads, "leads", NPY_INT32, 2, ahead);
    job.request.idle_below = given(&h, below, "below", NPY_FLOAT32, 1, &count);
    r.lead_count = m->stepwise ? ahead[1] : 0;
    if (!h.failed && (!r.origins || !r.lags || !r.leads || !job.request.idle_below ||
                      !all_within(r.lags, r.lag_count, 0, m->info.window - 1) || !all_within(r.leads, count * r.lead_count, 1, m->max_lead)))
        refuse(&h, "a lag lies outside the window, or a step past the model's reach.");
    int first = h.count;
    r.series = made(&h, NPY_FLOAT32, SHAPE(count, m->span_count ? (npy_intp)m->span_count : r.lag_count));
    r.clock = made(&h, NPY_FLOAT32, SHAPE(count, CT_CLOCK)), r.facts = made(&h, NPY_FLOAT32, SHAPE(count, FACTS));
    r.context = made(&h, NPY_FLOAT32, SHAPE(count, (npy_intp)m->context_size));
    r.slots = made(&h, NPY_FLOAT32, SHAPE(count, r.lead_count, (npy_intp)m->step_span_count));
    r.lead = made(&h, NPY_FLOAT32, SHAPE(count, r.lead_count, CT_LEAD));
    float *scratch = h.failed ? NULL : PyMem_Malloc(12 * (size_t)m->info.window);
    if (!h.failed && !scratch) PyErr_NoMemory(), h.failed = 1;
    for (size_t row = 0; scratch && row < job.request.cells; row++) read_row(&job, &r, row, scratch);
    PyMem_Free(scratch);
    return finished(&h, first);
}

static void write_edges(const ct_model *m, const ct_place *places, size_t count, const int32_t *anchors, int32_t *out) {
    for (size_t i = 0; i < count; i++) out[i] = ct_place_start(places + i, anchors, m->info.window), out[count + i] = out[i] + places[i].length;
}

PyObject *core_tables(PyObject *self, PyObject *argument) {
    const ct_model *m = ((Core *)self)->model;
    long leads = PyLong_AsLong(argument);
    if (!m->stepwise || leads < 1 || leads > m->max_lead) return PyErr_Format(refusal, "%s.", ct_status_message(CT_ERROR_HORIZON));
    held h = {0};
    int32_t *spans = made(&h, NPY_INT32, SHAPE(2, (npy_intp)m->span_count)), anchors[CT_ANCHORS];
    int32_t *slots = made(&h, NPY_INT32, SHAPE(leads, 2, (npy_intp)m->step_span_count));
    float *lead = made(&h, NPY_FLOAT32, SHAPE(leads, CT_LEAD)), *pace = made(&h, NPY_FLOAT32, SHAPE(CT_PACE));
    if (h.failed) return finished(&h, 0);
    write_edges(m, m->places, m->span_count, &m->info.window, spans);
    for (long step = 0; step < leads; step++) {
        ct_anchors_of(m, (int32_t)step + 1, anchors);
        write_edges(m, m->places + m->span_count, m->step_span_count, anchors, slots + 2 * (size_t)step * m->step_span_count);
    }
    memcpy(lead, m->lead_features, 4 * CT_LEAD * (size_t)leads), memcpy(pace, m->pace, sizeof m->pace);
    return finished(&h, 0);
}
