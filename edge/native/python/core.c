/* The type Core: an open plan, and the calls that forecast with it. */
#include "binding.h"

#include <numpy/arrayscalars.h>

/* The arguments of `run`. `prepare` takes those before the coverage. */
enum {
    ARG_HISTORY,
    ARG_ORIGIN,
    ARG_HORIZON,
    ARG_EXTRAS,
    ARG_COVERAGE,
    ARG_WANTED,
    ARG_OUTPUTS,
    RUN_ARGUMENTS
};

static PyObject *core_new(PyTypeObject *type, PyObject *args, PyObject *keywords) {
    (void)keywords;
    const char *plan;
    Py_ssize_t plan_size;
    const char *zone;
    Py_ssize_t zone_size;
    int kind;
    ct_options options = {0};
    if (!PyArg_ParseTuple(args, "y#siiy#", &plan, &plan_size, &options.isa, &options.step, &kind, &zone, &zone_size)) {
        return NULL;
    }
    ct_zone_change *aligned_zone = PyMem_Malloc((size_t)zone_size + 1);
    if (!aligned_zone) {
        return PyErr_NoMemory();
    }
    memcpy(aligned_zone, zone, (size_t)zone_size);
    options.kind = (ct_kind)kind;
    options.zone = aligned_zone;
    options.zone_changes = (size_t)zone_size / sizeof(ct_zone_change);
    ct_error error;
    ct_model *model = ct_open_plan((ct_bytes){(const unsigned char *)plan, (size_t)plan_size}, &options, &error);
    PyMem_Free(aligned_zone);
    if (!model) {
        return error.status == CT_ERROR_MEMORY ? PyErr_NoMemory() : PyErr_Format(celltide_error, "%s", error.message);
    }
    Core *self = (Core *)PyType_GenericAlloc(type, 0);
    if (!self) {
        ct_close(model);
        return NULL;
    }
    self->model = model;
    return (PyObject *)self;
}

static void core_dealloc(PyObject *object) {
    Core *self = (Core *)object;
    PyObject *type = (PyObject *)Py_TYPE(object);
    for (int i = 0; i < self->spare_count; i++) {
        ct_workspace_free(self->spares[i]);
    }
    ct_close(self->model);
    PyObject_Free(object);
    Py_DECREF(type);
}

int is_core(PyObject *object) {
    return PyType_GetSlot(Py_TYPE(object), Py_tp_dealloc) == (void *)core_dealloc;
}

/* A spare workspace if it is large enough, and else a new one. */
static ct_workspace *borrow_workspace(Core *self, call_state *call, size_t cells) {
    if (call->failed) {
        return NULL;
    }
    if (self->spare_count) {
        self->spare_count--;
        ct_workspace *spare = self->spares[self->spare_count];
        if (!self->model->table_size || spare->cells >= cells) {
            return spare;
        }
        ct_workspace_free(spare);
    }
    ct_workspace *workspace = ct_workspace_new(self->model, cells);
    if (!workspace) {
        fail_for_memory(call);
    }
    return workspace;
}

static void return_workspace(Core *self, ct_workspace *workspace) {
    if (workspace && self->spare_count < MAX_SPARE_WORKSPACES) {
        self->spares[self->spare_count++] = workspace;
    } else {
        ct_workspace_free(workspace);
    }
}

/* Reads a usual datetime64, and returns 0 for anything else. NumPy takes a microsecond to convert one, which is much
 * of a whole forecast. */
static int read_seconds_quickly(PyObject *time, int64_t *seconds) {
    if (!PyArray_IsScalar(time, Datetime)) {
        return 0;
    }
    const PyDatetimeScalarObject *scalar = (PyDatetimeScalarObject *)time;
    int64_t multiplier = 1;
    int64_t divisor = 1;
    switch (scalar->obmeta.base) {
    case NPY_FR_D:
        multiplier = CT_DAY;
        break;
    case NPY_FR_h:
        multiplier = CT_HOUR;
        break;
    case NPY_FR_m:
        multiplier = 60;
        break;
    case NPY_FR_s:
        break;
    case NPY_FR_ms:
        divisor = 1000;
        break;
    case NPY_FR_us:
        divisor = 1000000;
        break;
    case NPY_FR_ns:
        divisor = 1000000000;
        break;
    default:
        return 0;
    }
    if (scalar->obmeta.num != 1 || scalar->obval < 0 || scalar->obval > INT64_MAX / multiplier) {
        return 0;
    }
    *seconds = scalar->obval * multiplier / divisor;
    return 1;
}

/* On failure, an exception is set. */
static int64_t origin_seconds(PyObject *origin) {
    int64_t seconds = 0;
    if (read_seconds_quickly(origin, &seconds)) {
        return seconds;
    }
    PyObject *times = PyImport_ImportModule("celltide.data.times");
    PyObject *number = times ? PyObject_CallMethod(times, "origin_seconds", "(O)", origin) : NULL;
    if (number) {
        seconds = PyLong_AsLongLong(number);
    }
    Py_XDECREF(times);
    Py_XDECREF(number);
    return seconds;
}

static void read_extras(call_state *call, const ct_info *info, PyObject *extras, ct_request *request) {
    PyObject *above;
    PyObject *levels;
    PyObject *neighbours;
    PyObject *weights;
    PyObject *idle_below;
    if (!PyArg_ParseTuple(extras, "OOOOO", &above, &levels, &neighbours, &weights, &idle_below)) {
        call->failed = 1;
        return;
    }
    npy_intp cells = (npy_intp)request->cells;
    npy_intp level_count = ANY_SIZE;
    request->above = input_array(call, above, "above", NPY_FLOAT32, SHAPE(cells));
    request->levels = input_array(call, levels, "levels", NPY_FLOAT64, 1, &level_count);
    request->level_count = request->levels ? (size_t)level_count : 0;
    request->neighbours =
        input_array(call, neighbours, "neighbours", NPY_INT32, SHAPE(cells, info->graphs, info->neighbours));
    request->weights = input_array(call, weights, "weights", NPY_FLOAT32, SHAPE(cells, info->graphs, info->neighbours));
    request->idle_below = input_array(call, idle_below, "idle_below", NPY_FLOAT32, SHAPE(cells));
}

static void read_request(call_state *call, const ct_model *model, PyObject *const *args, ct_request *request) {
    request->origin = origin_seconds(args[ARG_ORIGIN]);
    if (!PyErr_Occurred()) {
        request->horizon = PyLong_AsSize_t(args[ARG_HORIZON]);
    }
    call->failed = PyErr_Occurred() != NULL;
    if (request->horizon < 1 || request->horizon > (size_t)model->info.max_horizon) {
        refuse_status(call, CT_ERROR_HORIZON);
    }
    input_history(call, args[ARG_HISTORY], model, request);
    if (!call->failed && args[ARG_EXTRAS] != Py_None) {
        read_extras(call, &model->info, args[ARG_EXTRAS], request);
    }
}

static ct_result make_result(call_state *call, const ct_model *model, const ct_request *request, long wanted) {
    npy_intp cells = (npy_intp)request->cells;
    npy_intp horizon = (npy_intp)request->horizon;
    ct_result result = {0};
    if (wanted & WANT_FORECAST) {
        result.forecast = output_array(call, NPY_FLOAT32, SHAPE(cells, horizon));
    }
    if (wanted & WANT_BAND) {
        result.lower = output_array(call, NPY_FLOAT32, SHAPE(cells, horizon));
        result.upper = output_array(call, NPY_FLOAT32, SHAPE(cells, horizon));
        result.peak = output_array(call, NPY_BOOL, SHAPE(cells, horizon));
    }
    if (wanted & WANT_CHANCE) {
        result.chance = output_array(call, NPY_FLOAT32, SHAPE(cells, horizon));
    }
    if (wanted & WANT_QUANTILES) {
        result.quantiles = output_array(call, NPY_FLOAT32, SHAPE(cells, horizon, (npy_intp)request->level_count));
    }
    if (wanted & WANT_DETAILS) {
        result.details = output_array(call, NPY_FLOAT32, SHAPE(cells, model->info.details));
    }
    if (wanted & WANT_IDLE) {
        result.idle = output_array(call, NPY_INT32, SHAPE(cells, IDLE_WINDOW_WORDS));
    }
    return result;
}

/* Fills the job's results from another engine's `outputs` or, if there are none, by the model's own program. */
static void compute(call_state *call, const ct_job *job, ct_workspace *workspace, const float *outputs, size_t stride) {
    if (outputs) {
        size_t leads = job->model->stepwise ? (size_t)ct_leads_needed(job) : 1;
        if (stride < leads * job->model->output_count) {
            refuse(call, "the network gave too few outputs.");
            return;
        }
    }
    PyThreadState *thread = PyEval_SaveThread();
    if (outputs) {
        ct_finish(job, workspace, outputs, stride);
    } else {
        ct_run_program(job, workspace);
    }
    PyEval_RestoreThread(thread);
}

static PyObject *core_run(PyObject *object, PyObject *const *args, Py_ssize_t arg_count) {
    Core *self = (Core *)object;
    const ct_model *model = self->model;
    if (arg_count != ARG_OUTPUTS && arg_count != RUN_ARGUMENTS) {
        return PyErr_Format(PyExc_TypeError, "run takes six or seven arguments");
    }
    ct_request request = {.coverage = PyFloat_AsDouble(args[ARG_COVERAGE])};
    if (!(request.coverage > 0 && request.coverage <= CT_MAX_COVERAGE)) {
        PyErr_Clear();
        return PyErr_Format(celltide_error, "coverage must be above 0 and at most 0.99, as in 0.8; not %R.",
                            args[ARG_COVERAGE]);
    }
    long wanted = PyLong_AsLong(args[ARG_WANTED]);
    call_state call = {0};
    read_request(&call, model, args, &request);
    PyObject *given_outputs = arg_count == RUN_ARGUMENTS ? args[ARG_OUTPUTS] : Py_None;
    npy_intp outputs_shape[] = {(npy_intp)request.cells, ANY_SIZE};
    const float *outputs = input_array(&call, given_outputs, "outputs", NPY_FLOAT32, 2, outputs_shape);
    if (!outputs && !model->program.ops) {
        refuse_status(&call, CT_ERROR_VERSION);
    }

    int first_output = call.count;
    ct_result result = make_result(&call, model, &request, wanted);
    ct_workspace *workspace = borrow_workspace(self, &call, request.cells);
    ct_job job;
    if (!call.failed) {
        refuse_status(&call, ct_begin(model, workspace, &request, &result, &job));
    }
    if (!call.failed) {
        compute(&call, &job, workspace, outputs, (size_t)outputs_shape[1]);
    }
    return_workspace(self, workspace);
    return finish_with_tuple(&call, first_output);
}

static PyObject *core_prepare(PyObject *object, PyObject *const *args, Py_ssize_t arg_count) {
    Core *self = (Core *)object;
    const ct_model *model = self->model;
    if (arg_count != ARG_COVERAGE) {
        return PyErr_Format(PyExc_TypeError, "prepare takes four arguments");
    }
    call_state call = {0};
    ct_request request = {0};
    read_request(&call, model, args, &request);

    int first_output = call.count;
    npy_intp cells = (npy_intp)request.cells;
    ct_feeds feeds = {0};
    feeds.windows = output_array(&call, NPY_FLOAT32, SHAPE(cells, model->info.window));
    float *clock = output_array(&call, NPY_FLOAT32, SHAPE(CT_CLOCK));
    feeds.weights = output_array(&call, NPY_FLOAT32, SHAPE(cells, model->info.graphs, model->info.neighbours));
    feeds.context = output_array(&call, NPY_FLOAT32, SHAPE(cells, (npy_intp)model->context_size));
    int32_t *leads = output_array(&call, NPY_INT32, SHAPE(1));
    feeds.gaps = output_array(&call, NPY_FLOAT32, SHAPE(cells, ct_is_told_of_gaps(model) ? model->info.window : 0));
    ct_workspace *workspace = borrow_workspace(self, &call, request.cells);
    const ct_result no_result = {0};
    ct_job job;
    if (!call.failed) {
        refuse_status(&call, ct_begin(model, workspace, &request, &no_result, &job));
    }
    if (!call.failed) {
        PyThreadState *thread = PyEval_SaveThread();
        ct_prepare(&job, workspace, &feeds);
        PyEval_RestoreThread(thread);
        memcpy(clock, feeds.clock, sizeof feeds.clock);
        *leads = feeds.leads;
    }
    return_workspace(self, workspace);
    return finish_with_tuple(&call, first_output);
}

/* The table's type is that of another calling convention. Going through void (*)(void) avoids the warning. */
#define AS_METHOD(function) ((PyCFunction)(void (*)(void))(function))

static PyMethodDef methods[] = {
    {"run", AS_METHOD(core_run), METH_FASTCALL, NULL},
    {"prepare", AS_METHOD(core_prepare), METH_FASTCALL, NULL},
    {"features", core_features, METH_VARARGS, NULL},
    {"tables", core_tables, METH_O, NULL},
    {0},
};
static PyType_Slot slots[] = {{Py_tp_new, core_new}, {Py_tp_dealloc, core_dealloc}, {Py_tp_methods, methods}, {0}};
PyType_Spec core_spec = {
    .name = "celltide._native.Core",
    .basicsize = sizeof(Core),
    .flags = Py_TPFLAGS_DEFAULT,
    .slots = slots,
};
