/* What a network reads, for training and for the engines that run ONNX graphs. */
#include "binding.h"

/* What training is told of each window. */
enum {
    FACT_MEAN,
    FACT_DEVIATION,
    FACT_GAIN,
    FACT_ZERO,
    FACT_FLOOR,
    FACT_MEASURED_COUNT,
    FACT_RECENTLY_MEASURED,
    FACTS
};

/* The arrays of a batch of windows. Each has a row for each window, except the lags. */
typedef struct {
    const int64_t *origins;
    const int32_t *lags;  /* [lag_count]: indices into a window, for a model with no spans */
    const int32_t *leads; /* [rows][lead_count] */
    npy_intp lag_count;
    npy_intp lead_count;
    float *series;
    float *clock;
    float *facts;
    float *context;
    float *slots;
    float *lead_features;
} batch_arrays;

static void write_facts(const ct_window *window, float *facts) {
    facts[FACT_MEAN] = window->mean;
    facts[FACT_DEVIATION] = window->deviation;
    facts[FACT_GAIN] = window->gain;
    facts[FACT_ZERO] = window->zero;
    facts[FACT_FLOOR] = window->floor;
    facts[FACT_MEASURED_COUNT] = (float)window->measured_count;
    facts[FACT_RECENTLY_MEASURED] = (float)window->recently_measured;
}

/* `scratch` has room for three windows. */
static void write_row(ct_job *job, const batch_arrays *batch, size_t row, float *scratch) {
    const ct_model *model = job->model;
    ct_window window;
    job->moment = ct_moment_at(model, batch->origins[row], 1);
    ct_read_window(job, row, scratch, &window);
    memcpy(batch->clock + row * CT_CLOCK, job->moment.clock, sizeof job->moment.clock);
    write_facts(&window, batch->facts + row * FACTS);
    if (model->span_count) {
        ct_read_spans(model, &window, batch->series + row * model->span_count);
    } else {
        float *series = batch->series + row * (size_t)batch->lag_count;
        for (npy_intp i = 0; i < batch->lag_count; i++) {
            series[i] = (window.filled[batch->lags[i]] - window.mean) * window.gain;
        }
    }
    if (model->context_size) {
        float *third_window = scratch + 2 * (size_t)model->info.window;
        ct_read_context(job, row, &window, third_window, batch->context + row * model->context_size);
    }
    for (size_t i = row * (size_t)batch->lead_count; i < (row + 1) * (size_t)batch->lead_count; i++) {
        ct_read_slots(model, &window, batch->leads[i], batch->slots + i * model->step_span_count,
                      batch->lead_features + i * CT_LEAD);
    }
}

static void write_rows(call_state *call, ct_job *job, const batch_arrays *batch) {
    float *scratch = PyMem_Malloc(3 * (size_t)job->model->info.window * sizeof(float));
    if (!scratch) {
        fail_for_memory(call);
        return;
    }
    for (size_t row = 0; row < job->request.cells; row++) {
        write_row(job, batch, row, scratch);
    }
    PyMem_Free(scratch);
}

static int all_within(const int32_t *values, npy_intp count, int32_t low, int32_t high) {
    for (npy_intp i = 0; i < count; i++) {
        if (values[i] < low || values[i] > high) {
            return 0;
        }
    }
    return 1;
}

static int inputs_are_valid(const ct_job *job, const batch_arrays *batch) {
    if (!batch->origins || !batch->lags || !batch->leads || !job->request.idle_below) {
        return 0;
    }
    return all_within(batch->lags, batch->lag_count, 0, job->model->info.window - 1) &&
           all_within(batch->leads, (npy_intp)job->request.cells * batch->lead_count, 1, job->model->max_lead);
}

static void make_outputs(call_state *call, const ct_model *model, npy_intp rows, batch_arrays *batch) {
    npy_intp series_size = model->span_count ? (npy_intp)model->span_count : batch->lag_count;
    batch->series = output_array(call, NPY_FLOAT32, SHAPE(rows, series_size));
    batch->clock = output_array(call, NPY_FLOAT32, SHAPE(rows, CT_CLOCK));
    batch->facts = output_array(call, NPY_FLOAT32, SHAPE(rows, FACTS));
    batch->context = output_array(call, NPY_FLOAT32, SHAPE(rows, (npy_intp)model->context_size));
    batch->slots = output_array(call, NPY_FLOAT32, SHAPE(rows, batch->lead_count, (npy_intp)model->step_span_count));
    batch->lead_features = output_array(call, NPY_FLOAT32, SHAPE(rows, batch->lead_count, CT_LEAD));
}

PyObject *core_features(PyObject *self, PyObject *args) {
    PyObject *history;
    PyObject *origins;
    PyObject *lags;
    PyObject *leads;
    PyObject *idle_below;
    if (!PyArg_ParseTuple(args, "OOOOO", &history, &origins, &lags, &leads, &idle_below)) {
        return NULL;
    }
    const ct_model *model = ((Core *)self)->model;
    call_state call = {0};
    ct_job job = {.model = model};
    input_history(&call, history, model, &job.request);
    npy_intp rows = (npy_intp)job.request.cells;
    npy_intp leads_shape[] = {rows, ANY_SIZE};
    batch_arrays batch = {.lag_count = ANY_SIZE};
    batch.origins = input_array(&call, origins, "origins", NPY_INT64, SHAPE(rows));
    batch.lags = input_array(&call, lags, "lags", NPY_INT32, 1, &batch.lag_count);
    batch.leads = input_array(&call, leads, "leads", NPY_INT32, 2, leads_shape);
    batch.lead_count = model->stepwise ? leads_shape[1] : 0;
    job.request.idle_below = input_array(&call, idle_below, "below", NPY_FLOAT32, SHAPE(rows));
    if (!inputs_are_valid(&job, &batch)) {
        refuse(&call, "a lag lies outside the window, or a step past the model's reach.");
    }
    int first_output = call.count;
    make_outputs(&call, model, rows, &batch);
    if (!call.failed) {
        write_rows(&call, &job, &batch);
    }
    return finish_with_tuple(&call, first_output);
}

/* Writes the places' starts, and then their ends. */
static void write_edges(const ct_model *model, const ct_place *places, size_t count, int32_t lead, int32_t *edges) {
    int32_t anchors[CT_ANCHORS];
    ct_anchors_of(model, lead, anchors);
    for (size_t i = 0; i < count; i++) {
        edges[i] = ct_place_start(&places[i], anchors, model->info.window);
        edges[count + i] = edges[i] + places[i].length;
    }
}

PyObject *core_tables(PyObject *self, PyObject *leads) {
    const ct_model *model = ((Core *)self)->model;
    long lead_count = PyLong_AsLong(leads);
    call_state call = {0};
    if (!model->stepwise || lead_count < 1 || lead_count > model->max_lead) {
        refuse_status(&call, CT_ERROR_HORIZON);
    }
    size_t slot_count = model->step_span_count;
    int32_t *span_edges = output_array(&call, NPY_INT32, SHAPE(2, (npy_intp)model->span_count));
    int32_t *slot_edges = output_array(&call, NPY_INT32, SHAPE(lead_count, 2, (npy_intp)slot_count));
    float *lead_features = output_array(&call, NPY_FLOAT32, SHAPE(lead_count, CT_LEAD));
    float *pace = output_array(&call, NPY_FLOAT32, SHAPE(CT_PACE));
    if (!call.failed) {
        write_edges(model, model->places, model->span_count, 1, span_edges); /* they are the same for any lead */
        for (int32_t step = 0; step < lead_count; step++) {
            write_edges(model, model->places + model->span_count, slot_count, step + 1,
                        slot_edges + 2 * (size_t)step * slot_count);
        }
        memcpy(lead_features, model->lead_features, (size_t)lead_count * CT_LEAD * sizeof(float));
        memcpy(pace, model->pace, sizeof model->pace);
    }
    return finish_with_tuple(&call, 0);
}
