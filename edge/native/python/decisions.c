/* Sleep, congestion and spells. Each takes a Core, a forecaster, a history and an origin, and gives the core's own
 * records as rows of bytes. The forecaster is None for the Core's own program, or a Python function. */
#include "binding.h"

/* The arguments that every decision begins with. */
typedef struct {
    PyObject *core;
    PyObject *forecaster;
    PyObject *history;
    long long origin;
} shared_arguments;

typedef struct {
    call_state call;
    const ct_model *model;
    PyObject *forecaster;
    ct_request request;
    ct_workspace *workspace;
    ct_memory memory;
    ct_decider decider;
    PyThreadState *thread; /* set while the GIL is released */
} decision;

static const ct_model *model_of(call_state *call, PyObject *core) {
    if (!is_core(core)) {
        refuse(call, "a decision needs a model's core.");
        return NULL;
    }
    return ((Core *)core)->model;
}

/* A new array with a copy of `values`, or None where they are NULL. */
static PyObject *array_or_none(const void *values, int type, size_t count) {
    if (!values) {
        return Py_NewRef(Py_None);
    }
    PyArrayObject *array = (PyArrayObject *)PyArray_SimpleNew(1, (npy_intp[]){(npy_intp)count}, type);
    if (array) {
        memcpy(PyArray_DATA(array), values, count * (type == NPY_FLOAT64 ? sizeof(double) : sizeof(float)));
    }
    return (PyObject *)array;
}

/* A copy of the request's windows, as (cells, steps, KPIs). */
static PyObject *windows_of(const ct_model *model, const ct_request *request) {
    size_t kpis = (size_t)model->info.kpis;
    size_t steps = ct_smaller(request->length, (size_t)model->info.window);
    npy_intp shape[] = {(npy_intp)request->cells, (npy_intp)steps, (npy_intp)kpis};
    PyArrayObject *array = (PyArrayObject *)PyArray_SimpleNew(3, shape, NPY_FLOAT32);
    for (size_t cell = 0; array && cell < request->cells; cell++) {
        const float *window = request->history + (ptrdiff_t)cell * request->stride + (request->length - steps) * kpis;
        memcpy((float *)PyArray_DATA(array) + cell * steps * kpis, window, steps * kpis * sizeof(float));
    }
    return (PyObject *)array;
}

/* One of a result's arrays. A row is a cell's. */
typedef struct {
    void *values;
    long wanted;
    int type;
    size_t row_size;
} result_array;

enum {
    RESULT_ARRAYS = 5
};

static ct_status copy_results(PyObject *given, const result_array *arrays, size_t cells) {
    call_state call = {0};
    Py_ssize_t position = 0;
    for (size_t i = 0; i < RESULT_ARRAYS && !call.failed; i++) {
        if (!arrays[i].values) {
            continue;
        }
        PyObject *array = PyTuple_GetItem(given, position++);
        call.failed = !array;
        size_t count = cells * arrays[i].row_size;
        const void *values = input_array(&call, array, "a forecast", arrays[i].type, SHAPE((npy_intp)count));
        if (values) {
            memcpy(arrays[i].values, values, count * sizeof(float));
        } else {
            refuse(&call, "the forecaster gave no array.");
        }
    }
    release_arrays(&call);
    return call.failed ? CT_ERROR_ARGUMENT : CT_OK;
}

/* A ct_engine. On failure, an exception is set. */
static ct_status forecast_in_python(void *context, size_t first_row, const ct_request *request,
                                    const ct_result *result) {
    const decision *self = context;
    const result_array arrays[RESULT_ARRAYS] = {
        {result->forecast, WANT_FORECAST, NPY_FLOAT32, request->horizon},
        {result->upper, WANT_BAND, NPY_FLOAT32, request->horizon},
        {result->chance, WANT_CHANCE, NPY_FLOAT32, request->horizon},
        {result->quantiles, WANT_QUANTILES, NPY_FLOAT32, request->horizon * request->level_count},
        {result->idle, WANT_IDLE, NPY_INT32, IDLE_WINDOW_WORDS},
    };
    long wanted = 0;
    for (size_t i = 0; i < RESULT_ARRAYS; i++) {
        wanted |= arrays[i].values ? arrays[i].wanted : 0;
    }
    PyObject *windows = windows_of(self->model, request);
    PyObject *above = windows ? array_or_none(request->above, NPY_FLOAT32, request->cells) : NULL;
    PyObject *levels = above ? array_or_none(request->levels, NPY_FLOAT64, request->level_count) : NULL;
    PyObject *given = NULL;
    if (levels) {
        given = PyObject_CallFunction(self->forecaster, "nOLnOOdl", (Py_ssize_t)first_row, windows,
                                      (long long)request->origin, (Py_ssize_t)request->horizon, above, levels,
                                      request->coverage, wanted);
    }
    ct_status status = given ? copy_results(given, arrays, request->cells) : CT_ERROR_ARGUMENT;
    Py_XDECREF(windows);
    Py_XDECREF(above);
    Py_XDECREF(levels);
    Py_XDECREF(given);
    return status;
}

/* Returns the number of cells. */
static npy_intp read_shared(decision *self, const shared_arguments *arguments) {
    self->model = model_of(&self->call, arguments->core);
    self->forecaster = arguments->forecaster;
    self->request.origin = arguments->origin;
    input_history(&self->call, arguments->history, self->model, &self->request);
    return (npy_intp)self->request.cells;
}

/* Gets the memory and the decider ready, and releases the GIL unless Python forecasts. Returns 0 on failure. */
static int start(decision *self, size_t memory_size) {
    int in_python = self->forecaster != Py_None;
    self->memory = (ct_memory){.bytes = memory_size ? PyMem_Malloc(memory_size) : NULL, .size = memory_size};
    self->workspace = in_python ? NULL : ct_workspace_new(self->model, self->request.cells);
    if (!self->memory.bytes || (!in_python && !self->workspace)) {
        fail_for_memory(&self->call);
        return 0;
    }
    ct_engine python = {.forecast = forecast_in_python, .context = self};
    const ct_engine *engine = in_python ? &python : NULL;
    refuse_status(&self->call, ct_begin_decision(self->model, self->workspace, engine, &self->request, &self->decider));
    if (!self->call.failed && !in_python) {
        self->thread = PyEval_SaveThread();
    }
    return !self->call.failed;
}

static void stop(decision *self, ct_status status) {
    if (self->thread) {
        PyEval_RestoreThread(self->thread);
    }
    if (PyErr_Occurred()) {
        self->call.failed = 1;
    }
    refuse_status(&self->call, status);
    PyMem_Free(self->memory.bytes);
    ct_workspace_free(self->workspace);
}

static void *output_records(call_state *call, npy_intp count, size_t size) {
    return output_array(call, NPY_UINT8, SHAPE(count, (npy_intp)size));
}

static void read_sleep_rule(decision *self, PyObject *given, ct_sleep_rule *rule) {
    Py_ssize_t min_steps;
    PyObject *keep_awake;
    PyObject *down;
    PyObject *watts;
    PyObject *cover;
    PyObject *factor;
    PyObject *cover_below;
    call_state *call = &self->call;
    if (call->failed || !PyArg_ParseTuple(given, "ddnOOOOOO", &rule->risk, &rule->confidence, &min_steps, &keep_awake,
                                          &down, &watts, &cover, &factor, &cover_below)) {
        call->failed = 1;
        return;
    }
    npy_intp cells = (npy_intp)self->request.cells;
    rule->min_steps = (size_t)min_steps;
    rule->keep_awake = input_array(call, keep_awake, "keep_awake", NPY_BOOL, SHAPE(cells));
    rule->down = input_array(call, down, "down", NPY_BOOL, SHAPE(cells));
    rule->watts = input_array(call, watts, "watts", NPY_FLOAT32, SHAPE(cells));
    rule->cover = input_array(call, cover, "cover", NPY_INT32, SHAPE(cells));
    rule->factor = input_array(call, factor, "factor", NPY_FLOAT32, SHAPE(cells));
    rule->cover_below = input_array(call, cover_below, "cover_below", NPY_FLOAT32, SHAPE(cells));
}

static PyObject *plan_sleep(PyObject *module, PyObject *args) {
    (void)module;
    shared_arguments shared;
    Py_ssize_t horizon;
    PyObject *below;
    PyObject *given_rule;
    if (!PyArg_ParseTuple(args, "OOOLnOO!", &shared.core, &shared.forecaster, &shared.history, &shared.origin, &horizon,
                          &below, &PyTuple_Type, &given_rule)) {
        return NULL;
    }
    decision self = {.request.horizon = (size_t)horizon};
    npy_intp cells = read_shared(&self, &shared);
    self.request.idle_below = input_array(&self.call, below, "idle_below", NPY_FLOAT32, SHAPE(cells));
    ct_sleep_rule rule = {0};
    read_sleep_rule(&self, given_rule, &rule);
    ct_sleep_plan *plans = output_records(&self.call, cells, sizeof *plans);
    ct_status status = CT_OK;
    if (plans && start(&self, ct_sleep_memory(self.model, (size_t)cells, self.request.length, (size_t)horizon))) {
        status = ct_decide_sleep(&self.decider, &rule, plans, self.memory);
    }
    stop(&self, status);
    return finish_with_last(&self.call);
}

static PyObject *find_congestion(PyObject *module, PyObject *args) {
    (void)module;
    shared_arguments shared;
    Py_ssize_t horizon;
    PyObject *above;
    Py_ssize_t at_least;
    if (!PyArg_ParseTuple(args, "OOOLnOn", &shared.core, &shared.forecaster, &shared.history, &shared.origin, &horizon,
                          &above, &at_least)) {
        return NULL;
    }
    decision self = {.request.horizon = (size_t)horizon};
    npy_intp cells = read_shared(&self, &shared);
    self.request.above = input_array(&self.call, above, "above", NPY_FLOAT32, SHAPE(cells));
    ct_congestion *records = output_records(&self.call, cells, sizeof *records);
    ct_status status = CT_OK;
    if (records &&
        start(&self, ct_congestion_memory(self.model, (size_t)cells, self.request.length, (size_t)horizon))) {
        status = ct_decide_congestion(&self.decider, (size_t)at_least, records, self.memory);
    }
    stop(&self, status);
    return finish_with_last(&self.call);
}

static PyObject *find_spells(PyObject *module, PyObject *args) {
    (void)module;
    shared_arguments shared;
    ct_spell_rule rule = {0};
    int scope;
    long long since;
    PyObject *known;
    Py_ssize_t capacity;
    int wants_down;
    if (!PyArg_ParseTuple(args, "OOOLdiLOnp", &shared.core, &shared.forecaster, &shared.history, &shared.origin,
                          &rule.false_alerts, &scope, &since, &known, &capacity, &wants_down)) {
        return NULL;
    }
    decision self = {0};
    npy_intp cells = read_shared(&self, &shared);
    npy_intp known_shape[] = {ANY_SIZE, sizeof(ct_spell) / sizeof(int64_t)};
    rule.scope = (ct_spell_scope)scope;
    rule.since = since;
    rule.known = input_array(&self.call, known, "known", NPY_INT64, 2, known_shape);
    rule.known_count = rule.known ? (size_t)known_shape[0] : 0;

    int first_output = self.call.count;
    ct_spell_list list = {.capacity = (size_t)capacity};
    list.spells = output_records(&self.call, capacity, sizeof(ct_spell));
    int64_t *count = output_array(&self.call, NPY_INT64, SHAPE(1));
    uint8_t *down = output_array(&self.call, NPY_BOOL, SHAPE(cells, wants_down ? (npy_intp)self.request.length : 0));
    list.down = wants_down ? down : NULL;
    ct_status status = CT_OK;
    if (!self.call.failed && start(&self, ct_spell_memory(self.model, (size_t)cells, self.request.length))) {
        status = ct_decide_spells(&self.decider, &rule, &list, self.memory);
        *count = (int64_t)list.count;
    }
    stop(&self, status);
    return finish_with_tuple(&self.call, first_output);
}

static PyObject *decision_length(PyObject *module, PyObject *core) {
    (void)module;
    const ct_model *model = model_of(&(call_state){0}, core);
    return model ? PyLong_FromSize_t(ct_decision_length(model)) : NULL;
}

static PyObject *tally_limits(PyObject *module, PyObject *args) {
    (void)module;
    shared_arguments shared = {0};
    PyObject *given_limits;
    if (!PyArg_ParseTuple(args, "OOO", &shared.core, &shared.history, &given_limits)) {
        return NULL;
    }
    decision self = {0};
    npy_intp cells = read_shared(&self, &shared);
    const float *limits = input_array(&self.call, given_limits, "limits", NPY_FLOAT32, SHAPE(cells));
    ct_limit_tally *tally = output_array(&self.call, NPY_INT64, SHAPE(sizeof *tally / sizeof(int64_t)));
    if (tally) {
        *tally = (ct_limit_tally){0};
        refuse_status(&self.call, ct_tally_limits(self.model, &self.request, limits, tally));
    }
    return finish_with_last(&self.call);
}

static PyObject *limit_warning(PyObject *module, PyObject *args) {
    (void)module;
    unsigned long long readings;
    unsigned long long below;
    unsigned long long far_below;
    int is_idle;
    if (!PyArg_ParseTuple(args, "(KKK)p", &readings, &below, &far_below, &is_idle)) {
        return NULL;
    }
    ct_limit_tally tally = {.readings = readings, .below = below, .far_below = far_below};
    return Py_BuildValue("z", ct_limit_warning(&tally, is_idle ? CT_LIMIT_IDLE : CT_LIMIT_CONGESTION));
}

static PyObject *reason_name(PyObject *module, PyObject *args) {
    (void)module;
    int reason;
    return PyArg_ParseTuple(args, "i", &reason) ? Py_BuildValue("z", ct_reason_name((ct_reason)reason)) : NULL;
}

static PyMethodDef functions[] = {
    {"plan_sleep", plan_sleep, METH_VARARGS, NULL},     {"find_congestion", find_congestion, METH_VARARGS, NULL},
    {"find_spells", find_spells, METH_VARARGS, NULL},   {"decision_length", decision_length, METH_O, NULL},
    {"tally_limits", tally_limits, METH_VARARGS, NULL}, {"limit_warning", limit_warning, METH_VARARGS, NULL},
    {"reason_name", reason_name, METH_VARARGS, NULL},   {0},
};

int add_decision_functions(PyObject *module) {
    return PyModule_AddFunctions(module, functions);
}
