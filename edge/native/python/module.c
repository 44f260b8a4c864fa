/* The module, and its functions that need no model. */
#define CELLTIDE_MODULE
#include "binding.h"

static const ct_kernels *kernels_named(held *h, const char *name) {
    const ct_kernels *kernels = ct_kernels_named(name);
    if (!kernels) refuse(h, "this CPU cannot run the instruction set '%s'.", name);
    return kernels;
}

/* The last array that was made. */
static PyObject *only(held *h) {
    PyObject *tuple = finished(h, h->count - 1), *array = tuple ? Py_NewRef(PyTuple_GetItem(tuple, 0)) : NULL;
    Py_XDECREF(tuple);
    return array;
}

static const float *table(held *h, PyObject *object, npy_intp *shape) {
    shape[0] = shape[1] = ANY_SIZE;
    const float *values = given(h, object, "a table", NPY_FLOAT32, 2, shape);
    if (!values) refuse(h, "a table is missing.");
    return values;
}

static float *copy_of(held *h, PyObject *object, npy_intp *shape, int season) {
    if (season < 1) refuse(h, "a season has a step at least.");
    const float *values = table(h, object, shape);
    float *copy = made(h, NPY_FLOAT32, 2, shape);
    return copy ? memcpy(copy, values, 4 * (size_t)(shape[0] * shape[1])) : NULL;
}

static PyObject *isas(PyObject *module, PyObject *unused) {
    (void)module, (void)unused;
    PyObject *names = PyList_New(0);
    for (size_t i = 0; names && ct_isa_name(i); i++) {
        PyObject *name = PyUnicode_FromString(ct_isa_name(i));
        if (!name || PyList_Append(names, name)) Py_CLEAR(names);
        Py_XDECREF(name);
    }
    return names;
}

static PyObject *extent(PyObject *module, PyObject *args) {
    (void)module;
    int step;
    if (!PyArg_ParseTuple(args, "i", &step)) return NULL;
    if (step < 1 || step > CT_DAY) return PyErr_Format(refusal, "a step is from a second to a day.");
    return Py_BuildValue("iii", ct_season_of(step), ct_window_of(step), ct_reach_of(step));
}

static PyObject *fill(PyObject *module, PyObject *args) {
    (void)module;
    PyObject *object;
    int season;
    if (!PyArg_ParseTuple(args, "Oi", &object, &season)) return NULL;
    held h = {0};
    npy_intp shape[2];
    float *windows = copy_of(&h, object, shape, season);
    for (npy_intp row = 0; windows && row < shape[0]; row++) ct_fill(windows + row * shape[1], (size_t)shape[1], (size_t)season);
    return only(&h);
}

static PyObject *screen(PyObject *module, PyObject *args) {
    (void)module;
    PyObject *object;
    int season, sign;
    if (!PyArg_ParseTuple(args, "Oii", &object, &season, &sign)) return NULL;
    held h = {0};
    npy_intp shape[2];
    float *windows = copy_of(&h, object, shape, season);
    const ct_kernels *kernels = ct_kernels_named(NULL);
    for (npy_intp row = 0; windows && shape[1] && row < shape[0]; row++) {
        float *window = windows + row * shape[1];
        size_t length = (size_t)shape[1];
        if (!ct_is_surely_clean(kernels, window, length, kernels->survey(window, length), sign))
            ct_drop_wild(kernels, window, length, (size_t)season, sign);
    }
    return only(&h);
}

static PyObject *clock_of(PyObject *module, PyObject *args) {
    (void)module;
    PyObject *object;
    int step;
    if (!PyArg_ParseTuple(args, "Oi", &object, &step)) return NULL;
    held h = {0};
    npy_intp count = ANY_SIZE;
    const int64_t *times = given(&h, object, "times", NPY_INT64, 1, &count);
    if (!times || step < 1) refuse(&h, "the clock needs times and a step.");
    float *out = made(&h, NPY_FLOAT32, SHAPE(count, CT_CLOCK));
    for (npy_intp i = 0; out && i < count; i++) ct_clock_features(times[i], step, out + i * CT_CLOCK);
    return only(&h);
}

static PyObject *idle_windows(PyObject *module, PyObject *args) {
    (void)module;
    PyObject *object;
    int horizon, classes;
    if (!PyArg_ParseTuple(args, "Oip", &object, &horizon, &classes)) return NULL;
    held h = {0};
    npy_intp shape[2];
    const float *outputs = table(&h, object, shape);
    if (horizon < 1 || horizon > CT_MAX_IDLE_HORIZON || shape[1] != (classes ? 1 + horizon * (horizon + 1) / 2 : 3))
        refuse(&h, "these are not the outputs for %d steps.", horizon);
    ct_idle_window *out = made(&h, NPY_INT32, SHAPE(shape[0], 3));
    for (npy_intp row = 0; out && row < shape[0]; row++) out[row] = ct_idle_window_of(outputs + row * shape[1], (size_t)horizon, classes);
    return only(&h);
}

static PyObject *tdc(PyObject *module, PyObject *args) {
    (void)module;
    PyObject *object;
    const char *isa;
    if (!PyArg_ParseTuple(args, "Os", &object, &isa)) return NULL;
    held h = {0};
    npy_intp shape[2];
    kernels_named(&h, isa);
    const float *series = table(&h, object, shape);
    float *out = made(&h, NPY_FLOAT32, SHAPE(shape[0], 3));
    ct_status status = CT_OK;
    Py_BEGIN_ALLOW_THREADS
    if (out) status = ct_tdc(series, (size_t)shape[0], (size_t)shape[1], out, isa);
    Py_END_ALLOW_THREADS
    if (status) refuse(&h, "%s.", ct_status_message(status));
    return only(&h);
}

static PyObject *multiply_adds(PyObject *module, PyObject *args) {
    (void)module;
    const char *isa;
    int int8;
    Py_ssize_t rounds;
    if (!PyArg_ParseTuple(args, "spn", &isa, &int8, &rounds)) return NULL;
    const ct_kernels *kernels = kernels_named(&(held){0}, isa);
    return kernels ? PyFloat_FromDouble(kernels->multiply_adds(int8, rounds < 0 ? 0 : (size_t)rounds)) : NULL;
}

static PyMethodDef functions[] = {
    {"isas", isas, METH_NOARGS, NULL},
    {"extent", extent, METH_VARARGS, NULL},
    {"fill", fill, METH_VARARGS, NULL},
    {"screen", screen, METH_VARARGS, NULL},
    {"clock", clock_of, METH_VARARGS, NULL},
    {"idle_windows", idle_windows, METH_VARARGS, NULL},
    {"read_tidy", read_tidy, METH_VARARGS, NULL},
    {"format_rows", format_rows, METH_VARARGS, NULL},
    {"tdc", tdc, METH_VARARGS, NULL},
    {"multiply_adds", multiply_adds, METH_VARARGS, NULL},
    {0},
};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "celltide._native", .m_size = -1, .m_methods = functions};

static PyObject *imported(const char *module, const char *name) {
    PyObject *found = PyImport_ImportModule(module), *value = found ? PyObject_GetAttrString(found, name) : NULL;
    Py_XDECREF(found);
    return value;
}

PyMODINIT_FUNC PyInit__native(void) {
    import_array();
    if (!(refusal = imported("celltide.errors", "CelltideError")) || !(as_floats = imported("celltide.arrays", "as_floats"))) return NULL;
    PyObject *module = PyModule_Create(&definition), *type = module ? PyType_FromSpec(&core_spec) : NULL;
    if (module && (!type || PyModule_AddObjectRef(module, "Core", type))) Py_CLEAR(module);
    Py_XDECREF(type);
    if (module && PyModule_AddStringConstant(module, "VERSION", CT_VERSION_STRING)) Py_CLEAR(module);
    if (module && add_kind_functions(module)) Py_CLEAR(module);
    return module;
}
