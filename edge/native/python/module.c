/* The module, and its functions that need no model. */
#define CELLTIDE_MODULE
#include "binding.h"

static const ct_kernels *kernels_named(call_state *call, const char *name) {
    const ct_kernels *kernels = ct_kernels_named(name);
    if (!kernels) {
        refuse(call, "this CPU cannot run the instruction set '%s'.", name);
    }
    return kernels;
}

typedef struct {
    float *values;
    npy_intp rows;
    npy_intp columns;
} float_table;

/* After a failure, either of these two gives a table with no rows. */
static float_table input_table(call_state *call, PyObject *object) {
    npy_intp shape[] = {ANY_SIZE, ANY_SIZE};
    float *values = input_array(call, object, "a table", NPY_FLOAT32, 2, shape);
    if (!values) {
        refuse(call, "a table is missing.");
        return (float_table){0};
    }
    return (float_table){.values = values, .rows = shape[0], .columns = shape[1]};
}

static float_table copy_of_windows(call_state *call, PyObject *object, int season) {
    if (season < 1) {
        refuse(call, "a season has a step at least.");
    }
    float_table table = input_table(call, object);
    float *copy = output_array(call, NPY_FLOAT32, SHAPE(table.rows, table.columns));
    if (!copy) {
        return (float_table){0};
    }
    memcpy(copy, table.values, (size_t)(table.rows * table.columns) * sizeof *copy);
    table.values = copy;
    return table;
}

static PyObject *isas(PyObject *module, PyObject *unused) {
    (void)module;
    (void)unused;
    PyObject *names = PyList_New(0);
    for (size_t i = 0; names && ct_isa_name(i); i++) {
        PyObject *name = PyUnicode_FromString(ct_isa_name(i));
        if (!name || PyList_Append(names, name)) {
            Py_CLEAR(names);
        }
        Py_XDECREF(name);
    }
    return names;
}

static PyObject *extent(PyObject *module, PyObject *args) {
    (void)module;
    int step;
    if (!PyArg_ParseTuple(args, "i", &step)) {
        return NULL;
    }
    if (step < 1 || step > CT_DAY) {
        return PyErr_Format(celltide_error, "a step is from a second to a day.");
    }
    return Py_BuildValue("iii", ct_season_of(step), ct_window_of(step), ct_reach_of(step));
}

static PyObject *fill(PyObject *module, PyObject *args) {
    (void)module;
    PyObject *object;
    int season;
    if (!PyArg_ParseTuple(args, "Oi", &object, &season)) {
        return NULL;
    }
    call_state call = {0};
    float_table windows = copy_of_windows(&call, object, season);
    for (npy_intp row = 0; row < windows.rows; row++) {
        ct_fill(windows.values + row * windows.columns, (size_t)windows.columns, (size_t)season, (size_t)season);
    }
    return finish_with_last(&call);
}

static PyObject *screen(PyObject *module, PyObject *args) {
    (void)module;
    PyObject *object;
    int season;
    int sign;
    if (!PyArg_ParseTuple(args, "Oii", &object, &season, &sign)) {
        return NULL;
    }
    call_state call = {0};
    float_table windows = copy_of_windows(&call, object, season);
    size_t length = (size_t)windows.columns;
    const ct_kernels *kernels = ct_kernels_named(NULL);
    for (npy_intp row = 0; length && row < windows.rows; row++) {
        float *window = windows.values + row * windows.columns;
        if (!ct_is_surely_clean(kernels, window, length, kernels->survey(window, length), sign)) {
            ct_drop_wild(kernels, window, length, (size_t)season, sign);
        }
    }
    return finish_with_last(&call);
}

static PyObject *clock_of(PyObject *module, PyObject *args) {
    (void)module;
    PyObject *object;
    int step;
    if (!PyArg_ParseTuple(args, "Oi", &object, &step)) {
        return NULL;
    }
    call_state call = {0};
    npy_intp count = ANY_SIZE;
    const int64_t *times = input_array(&call, object, "times", NPY_INT64, 1, &count);
    if (!times || step < 1) {
        refuse(&call, "the clock needs times and a step.");
    }
    float *out = output_array(&call, NPY_FLOAT32, SHAPE(count, CT_CLOCK));
    for (npy_intp i = 0; out && i < count; i++) {
        ct_clock_features(times[i], step, out + i * CT_CLOCK);
    }
    return finish_with_last(&call);
}

static PyObject *idle_windows(PyObject *module, PyObject *args) {
    (void)module;
    PyObject *object;
    int horizon;
    int classes;
    if (!PyArg_ParseTuple(args, "Oip", &object, &horizon, &classes)) {
        return NULL;
    }
    call_state call = {0};
    float_table outputs = input_table(&call, object);
    if (horizon < 1 || horizon > CT_MAX_IDLE_HORIZON || outputs.columns != ct_idle_output_count(horizon, classes)) {
        refuse(&call, "these are not the outputs for %d steps.", horizon);
    }
    ct_idle_window *windows = output_array(&call, NPY_INT32, SHAPE(outputs.rows, IDLE_WINDOW_WORDS));
    for (npy_intp row = 0; windows && row < outputs.rows; row++) {
        windows[row] = ct_idle_window_of(outputs.values + row * outputs.columns, horizon, classes);
    }
    return finish_with_last(&call);
}

static PyObject *tdc(PyObject *module, PyObject *args) {
    (void)module;
    PyObject *object;
    const char *isa;
    if (!PyArg_ParseTuple(args, "Os", &object, &isa)) {
        return NULL;
    }
    call_state call = {0};
    kernels_named(&call, isa);
    float_table series = input_table(&call, object);
    float *features = output_array(&call, NPY_FLOAT32, SHAPE(series.rows, CT_TDC_FEATURES));
    if (features) {
        PyThreadState *thread = PyEval_SaveThread();
        ct_status status = ct_tdc(series.values, (size_t)series.rows, (size_t)series.columns, features, isa);
        PyEval_RestoreThread(thread);
        refuse_status(&call, status);
    }
    return finish_with_last(&call);
}

static PyObject *multiply_adds(PyObject *module, PyObject *args) {
    (void)module;
    const char *isa;
    int int8;
    Py_ssize_t rounds;
    if (!PyArg_ParseTuple(args, "spn", &isa, &int8, &rounds)) {
        return NULL;
    }
    const ct_kernels *kernels = kernels_named(&(call_state){0}, isa);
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
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "celltide._native", .m_size = -1,
                                 .m_methods = functions};

static PyObject *import_name(const char *module_name, const char *name) {
    PyObject *module = PyImport_ImportModule(module_name);
    PyObject *value = module ? PyObject_GetAttrString(module, name) : NULL;
    Py_XDECREF(module);
    return value;
}

static int add_core_type(PyObject *module) {
    PyObject *type = PyType_FromSpec(&core_spec);
    int status = type ? PyModule_AddObjectRef(module, "Core", type) : -1;
    Py_XDECREF(type);
    return status;
}

PyMODINIT_FUNC PyInit__native(void) {
    import_array();
    celltide_error = import_name("celltide.errors", "CelltideError");
    if (!celltide_error) {
        return NULL;
    }
    as_floats = import_name("celltide.arrays", "as_floats");
    if (!as_floats) {
        return NULL;
    }
    PyObject *module = PyModule_Create(&definition);
    if (!module) {
        return NULL;
    }
    if (add_core_type(module) != 0 || add_constants(module) != 0 || add_kind_functions(module) != 0) {
        Py_CLEAR(module);
    } else if (add_decision_functions(module) != 0 || add_decision_parts(module) != 0) {
        Py_CLEAR(module);
    }
    return module;
}
