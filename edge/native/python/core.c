/* The type Core: an open plan, and the calls that forecast with it. */
#include "binding.h"

#include <numpy/arrayscalars.h>

enum { FORECAST = 1, BAND = 2, CHANCE = 4, QUANTILES = 8, DETAILS = 16, IDLE = 32 }; /* as runtime/engines has them */

static PyObject *core_new(PyTypeObject *type, PyObject *args, PyObject *keywords) {
    (void)keywords;
    const char *plan, *zone;
    Py_ssize_t size, zone_size;
    int kind;
    ct_options options = {0};
    if (!PyArg_ParseTuple(args, "y#siiy#", &plan, &size, &options.isa, &options.step, &kind, &zone, &zone_size)) return NULL;
    options.kind = (ct_kind)kind, options.zone_changes = (size_t)zone_size / sizeof(ct_zone_change);
    ct_zone_change *aligned = PyMem_Malloc((size_t)zone_size + 1);
    if (!aligned) return PyErr_NoMemory();
    options.zone = memcpy(aligned, zone, (size_t)zone_size);
    ct_error error;
    ct_model *model = ct_open_plan((ct_bytes){(const unsigned char *)plan, (size_t)size}, &options, &error);
    PyMem_Free(aligned);
    if (!model) return error.status == CT_ERROR_MEMORY ? PyErr_NoMemory() : PyErr_Format(refusal, "%s", error.message);
    Core *self = (Core *)PyType_GenericAlloc(type, 0);
    if (self) self->model = model;
    else ct_close(model);
    return (PyObject *)self;
}

static void core_dealloc(PyObject *object) {
    Core *self = (Core *)object;
    PyObject *type = (PyObject *)Py_TYPE(object);
    while (self->spares) ct_workspace_free(self->spare[--self->spares]);
    ct_close(self->model);
    PyObject_Free(object);
    Py_DECREF(type);
}

static ct_workspace *borrow(Core *self, held *h, size_t cells) {
    if (h->failed) return NULL;
    ct_workspace *workspace = self->spares ? self->spare[--self->spares] : NULL;
    if (workspace && (!self->model->table_size || workspace->cells >= cells)) return workspace;
    ct_workspace_free(workspace);
    if (!(workspace = ct_workspace_new(self->model, cells))) PyErr_NoMemory(), h->failed = 1;
    return workspace;
}

static void give_back(Core *self, ct_workspace *workspace) {
    if (workspace && self->spares < SPARE_WORKSPACES) self->spare[self->spares++] = workspace;
    else ct_workspace_free(workspace);
}

/* NumPy takes a microsecond to convert a datetime64, which is much of a whole forecast. */
static int quick_seconds(PyObject *time, int64_t *seconds) {
    if (!PyArray_IsScalar(time, Datetime)) return 0;
    const PyDatetimeScalarObject *scalar = (PyDatetimeScalarObject *)time;
    int64_t value = scalar->obval, times = 1, per = 1;
    switch (scalar->obmeta.base) {
    case NPY_FR_D: times = 86400; break;
    case NPY_FR_h: times = 3600; break;
    case NPY_FR_m: times = 60; break;
    case NPY_FR_s: break;
    case NPY_FR_ms: per = 1000; break;
    case NPY_FR_us: per = 1000000; break;
    case NPY_FR_ns: per = 1000000000; break;
    default: return 0;
    }
    if (scalar->obmeta.num != 1 || value < 0 || value > INT64_MAX / times) return 0;
    return *seconds = value * times / per, 1;
}

/* The arguments that `run` and `prepare` begin with: history, origin, horizon and the extras. */
static void read_request(held *h, const ct_model *m, PyObject *const *args, ct_request *q) {
    if (!quick_seconds(args[1], &q->origin)) {
        PyObject *times = PyImport_ImportModule("celltide.data.times");
        PyObject *seconds = times ? PyObject_CallMethod(times, "origin_seconds", "(O)", args[1]) : NULL;
        if (seconds) q->origin = PyLong_AsLongLong(seconds);
        Py_XDECREF(times), Py_XDECREF(seconds);
    }
    if (!PyErr_Occurred()) q->horizon = PyLong_AsSize_t(args[2]);
    h->failed = PyErr_Occurred() != NULL;
    if (q->horizon < 1 || q->horizon > (size_t)m->info.max_horizon) refuse(h, "%s.", ct_status_message(CT_ERROR_HORIZON));
    given_history(h, args[0], m, q);
    PyObject *above, *levels, *neighbours, *weights, *below;
    if (h->failed || args[3] == Py_None) return;
    if ((h->failed = !PyArg_ParseTuple(args[3], "OOOOO", &above, &levels, &neighbours, &weights, &below))) return;
    npy_intp cells = (npy_intp)q->cells, count = ANY_SIZE;
    q->above = given(h, above, "above", NPY_FLOAT32, 1, &cells);
    if ((q->levels = given(h, levels, "levels", NPY_FLOAT64, 1, &count))) q->level_count = (size_t)count;
    q->neighbours = given(h, neighbours, "neighbours", NPY_INT32, SHAPE(cells, m->info.graphs, m->info.neighbours));
    q->weights = given(h, weights, "weights", NPY_FLOAT32, SHAPE(cells, m->info.graphs, m->info.neighbours));
    q->idle_below = given(h, below, "idle_below", NPY_FLOAT32, 1, &cells);
}

static ct_result make_result(held *h, const ct_model *m, const ct_request *q, long wanted) {
    npy_intp shape[] = {(npy_intp)q->cells, (npy_intp)q->horizon, (npy_intp)q->level_count};
    ct_result r = {0};
    if (wanted & FORECAST) r.forecast = made(h, NPY_FLOAT32, 2, shape);
    if (wanted & BAND) r.lower = made(h, NPY_FLOAT32, 2, shape), r.upper = made(h, NPY_FLOAT32, 2, shape), r.peak = made(h, NPY_BOOL, 2, shape);
    if (wanted & CHANCE) r.chance = made(h, NPY_FLOAT32, 2, shape);
    if (wanted & QUANTILES) r.quantiles = made(h, NPY_FLOAT32, 3, shape);
    if (wanted & DETAILS) r.details = made(h, NPY_FLOAT32, SHAPE(shape[0], m->info.details));
    if (wanted & IDLE) r.idle = made(h, NPY_INT32, SHAPE(shape[0], 3));
    return r;
}

static void check(held *h, ct_status status) {
    if (status) refuse(h, "%s.", ct_status_message(status));
}

static PyObject *core_run(PyObject *object, PyObject *const *args, Py_ssize_t count) {
    Core *self = (Core *)object;
    const ct_model *m = self->model;
    if (count != 6 && count != 7) return PyErr_Format(PyExc_TypeError, "run takes six or seven arguments");
    held h = {0};
    ct_request q = {.coverage = PyFloat_AsDouble(args[4])};
    if (!(q.coverage > 0 && q.coverage <= 0.99))
        return PyErr_Clear(), PyErr_Format(refusal, "coverage must be above 0 and at most 0.99, as in 0.8; not %R.", args[4]);
    long wanted = PyLong_AsLong(args[5]);
    read_request(&h, m, args, &q);
    npy_intp shape[] = {(npy_intp)q.cells, ANY_SIZE};
    const float *outputs = count == 7 ? given(&h, args[6], "outputs", NPY_FLOAT32, 2, shape) : NULL;
    int first = h.count;
    ct_result r = make_result(&h, m, &q, wanted);
    ct_workspace *workspace = borrow(self, &h, q.cells);
    ct_job job;
    if (!h.failed) check(&h, outputs || m->program.ops ? ct_begin(m, workspace, &q, &r, &job) : CT_ERROR_VERSION);
    if (!h.failed && outputs && (size_t)shape[1] < m->output_count * (size_t)(m->stepwise ? ct_leads_needed(&job) : 1))
        refuse(&h, "the network gave too few outputs.");
    if (!h.failed && q.cells) {
        Py_BEGIN_ALLOW_THREADS
        if (outputs) ct_finish(&job, workspace, outputs, (size_t)shape[1]);
        else ct_run_program(&job, workspace);
        Py_END_ALLOW_THREADS
    }
    give_back(self, workspace);
    return finished(&h, first);
}

static PyObject *core_prepare(PyObject *object, PyObject *const *args, Py_ssize_t count) {
    Core *self = (Core *)object;
    const ct_model *m = self->model;
    if (count != 4) return PyErr_Format(PyExc_TypeError, "prepare takes four arguments");
    held h = {0};
    ct_request q = {0};
    read_request(&h, m, args, &q);
    int first = h.count;
    npy_intp cells = (npy_intp)q.cells;
    ct_feeds feeds = {.windows = made(&h, NPY_FLOAT32, SHAPE(cells, m->info.window))};
    float *clock = made(&h, NPY_FLOAT32, SHAPE(CT_CLOCK));
    feeds.weights = made(&h, NPY_FLOAT32, SHAPE(cells, m->info.graphs, m->info.neighbours));
    feeds.context = made(&h, NPY_FLOAT32, SHAPE(cells, (npy_intp)m->context_size));
    int32_t *leads = made(&h, NPY_INT32, SHAPE(1));
    ct_workspace *workspace = borrow(self, &h, q.cells);
    ct_job job;
    if (!h.failed) check(&h, ct_begin(m, workspace, &q, &(ct_result){0}, &job));
    if (!h.failed) {
        Py_BEGIN_ALLOW_THREADS
        ct_prepare(&job, workspace, &feeds);
        Py_END_ALLOW_THREADS
        memcpy(clock, feeds.clock, sizeof feeds.clock), *leads = feeds.leads;
    }
    give_back(self, workspace);
    return finished(&h, first);
}

#define FAST(function) (PyCFunction)(void (*)(void)) function, METH_FASTCALL
static PyMethodDef methods[] = {
    {"run", FAST(core_run), NULL}, {"prepare", FAST(core_prepare), NULL},
    {"features", core_features, METH_VARARGS, NULL}, {"tables", core_tables, METH_O, NULL}, {0},
};
static PyType_Slot slots[] = {{Py_tp_new, core_new}, {Py_tp_dealloc, core_dealloc}, {Py_tp_methods, methods}, {0}};
PyType_Spec core_spec = {"celltide._native.Core", sizeof(Core), 0, Py_TPFLAGS_DEFAULT, slots};
