/* celltide._native: the core for Python, on the stable ABI of 3.10. */
#define NPY_NO_DEPRECATED_API NPY_1_22_API_VERSION
#define NPY_TARGET_VERSION NPY_1_22_API_VERSION
#include <Python.h>
#include <numpy/arrayobject.h>
#include <numpy/arrayscalars.h>

#include <stdlib.h>

#include "celltide.h"

enum { SPARE_ARENAS = 64 };

typedef struct {
    PyObject_HEAD
    ct_plan *plan;
    ct_shape shape;
    int spares; /* the GIL guards these: an arena is taken before it is released */
    void *spare[SPARE_ARENAS];
} Plan;

static const ct_kernels *kernels_named(const char *name) {
    const ct_kernels *kernels = ct_isa_named(name);
    if (!kernels) PyErr_Format(PyExc_ValueError, "this CPU cannot run the instruction set '%s'", name);
    return kernels;
}

static PyArrayObject *floats(PyObject *object, int requirements) {
    if (PyArray_CheckExact(object)) {
        PyArrayObject *array = (PyArrayObject *)object;
        if (PyArray_TYPE(array) == NPY_FLOAT32 && PyArray_ISNOTSWAPPED(array) &&
            PyArray_CHKFLAGS(array, requirements))
            return (PyArrayObject *)Py_NewRef(object);
    }
    return (PyArrayObject *)PyArray_FROM_OTF(object, NPY_FLOAT32, requirements | NPY_ARRAY_FORCECAST);
}

/* The history as (cells, window) with each row in one piece; a slice of a longer table is not copied. */
static PyArrayObject *history_rows(PyObject *object, int window) {
    PyArrayObject *array = floats(object, NPY_ARRAY_ALIGNED);
    if (!array) return NULL;
    if (PyArray_NDIM(array) == 2 && PyArray_DIM(array, 1) == window) {
        if (PyArray_STRIDE(array, 1) == 4) return array;
        PyArrayObject *copy = floats((PyObject *)array, NPY_ARRAY_IN_ARRAY);
        Py_DECREF(array);
        return copy;
    }
    PyObject *shape = PyObject_GetAttrString((PyObject *)array, "shape");
    if (shape) PyErr_Format(PyExc_ValueError, "history must have the shape (cells, %d), not %R", window, shape);
    Py_XDECREF(shape);
    Py_DECREF(array);
    return NULL;
}

static PyObject *run_arrays(Plan *self, PyArrayObject *history, PyArrayObject *clock) {
    if (PyArray_SIZE(clock) != self->shape.clock)
        return PyErr_Format(PyExc_ValueError, "the plan takes %d clock features", self->shape.clock);
    npy_intp shape[2] = {PyArray_DIM(history, 0), self->shape.outputs};
    PyObject *out = PyArray_SimpleNew(2, shape, NPY_FLOAT32);
    if (!out) return NULL;
    void *arena = self->spares ? self->spare[--self->spares] : ct_arena_new(self->plan);
    if (!arena) {
        Py_DECREF(out);
        return PyErr_NoMemory();
    }
    int failed;
    Py_BEGIN_ALLOW_THREADS
    failed = ct_plan_run(self->plan, arena, PyArray_DATA(history), PyArray_STRIDE(history, 0) / 4,
                         (size_t)shape[0], PyArray_DATA(clock), PyArray_DATA((PyArrayObject *)out));
    Py_END_ALLOW_THREADS
    if (self->spares < SPARE_ARENAS) self->spare[self->spares++] = arena;
    else free(arena);
    if (!failed) return out;
    Py_DECREF(out);
    return PyErr_Format(PyExc_ValueError, "history holds a value that is infinite or too large; mark a gap with NaN");
}

static PyObject *plan_run(PyObject *object, PyObject *const *args, Py_ssize_t count) {
    Plan *self = (Plan *)object;
    if (count != 2) return PyErr_Format(PyExc_TypeError, "run takes a history and a clock");
    PyArrayObject *history = history_rows(args[0], self->shape.window);
    PyArrayObject *clock = history ? floats(args[1], NPY_ARRAY_IN_ARRAY) : NULL;
    PyObject *out = clock ? run_arrays(self, history, clock) : NULL;
    Py_XDECREF((PyObject *)history);
    Py_XDECREF((PyObject *)clock);
    return out;
}

static PyObject *plan_new(PyTypeObject *type, PyObject *args, PyObject *keywords) {
    (void)keywords;
    PyObject *bytes;
    const char *isa, *error;
    if (!PyArg_ParseTuple(args, "Ss", &bytes, &isa)) return NULL;
    const ct_kernels *kernels = kernels_named(isa);
    if (!kernels) return NULL;
    ct_plan *plan = ct_plan_load(PyBytes_AsString(bytes), (size_t)PyBytes_Size(bytes), kernels, &error);
    if (!plan) return PyErr_Format(PyExc_ValueError, "%s", error);
    Plan *self = (Plan *)PyType_GenericAlloc(type, 0);
    if (self) self->plan = plan, self->shape = ct_plan_shape(plan);
    else ct_plan_free(plan);
    return (PyObject *)self;
}

static void plan_dealloc(PyObject *object) {
    Plan *self = (Plan *)object;
    PyObject *type = (PyObject *)Py_TYPE(object);
    while (self->spares) free(self->spare[--self->spares]);
    ct_plan_free(self->plan);
    PyObject_Free(object);
    Py_DECREF(type);
}

static PyObject *isas(PyObject *module, PyObject *unused) {
    (void)module, (void)unused;
    PyObject *names = PyList_New(0);
    for (size_t i = 0; names && ct_isa(i); i++) {
        PyObject *name = PyUnicode_FromString(ct_isa_name(ct_isa(i)));
        if (!name || PyList_Append(names, name)) Py_CLEAR(names);
        Py_XDECREF(name);
    }
    return names;
}

static PyObject *fill(PyObject *module, PyObject *args) {
    (void)module;
    PyArrayObject *array;
    Py_ssize_t day;
    if (!PyArg_ParseTuple(args, "O!n", &PyArray_Type, &array, &day)) return NULL;
    if (PyArray_TYPE(array) != NPY_FLOAT32 || PyArray_NDIM(array) != 2 || !PyArray_ISCARRAY(array) || day < 1)
        return PyErr_Format(PyExc_ValueError, "fill takes a writable, contiguous float32 table");
    size_t rows = (size_t)PyArray_DIM(array, 0), length = (size_t)PyArray_DIM(array, 1);
    Py_BEGIN_ALLOW_THREADS
    for (size_t i = 0; i < rows; i++) ct_fill((float *)PyArray_DATA(array) + i * length, length, (size_t)day);
    Py_END_ALLOW_THREADS
    Py_RETURN_NONE;
}

static PyObject *tdc(PyObject *module, PyObject *args) {
    (void)module;
    PyObject *object, *out = NULL;
    const char *isa;
    if (!PyArg_ParseTuple(args, "Os", &object, &isa)) return NULL;
    const ct_kernels *kernels = kernels_named(isa);
    PyArrayObject *series = kernels ? floats(object, NPY_ARRAY_IN_ARRAY) : NULL;
    if (!series) return NULL;
    if (PyArray_NDIM(series) != 2) PyErr_SetString(PyExc_ValueError, "tdc takes a table of series");
    else out = PyArray_SimpleNew(2, ((npy_intp[]){PyArray_DIM(series, 0), 3}), NPY_FLOAT32);
    int failed = 0;
    if (out) {
        Py_BEGIN_ALLOW_THREADS
        failed = ct_tdc(kernels, PyArray_DATA(series), (size_t)PyArray_DIM(series, 0),
                        (size_t)PyArray_DIM(series, 1), PyArray_DATA((PyArrayObject *)out));
        Py_END_ALLOW_THREADS
    }
    Py_DECREF(series);
    if (!failed) return out;
    Py_DECREF(out);
    return PyErr_NoMemory();
}

/* NumPy takes a microsecond to convert a datetime64, which is much of a whole forecast. */
static PyObject *seconds(PyObject *module, PyObject *time) {
    (void)module;
    if (!PyArray_IsScalar(time, Datetime)) Py_RETURN_NONE;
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
    default: Py_RETURN_NONE;
    }
    if (scalar->obmeta.num != 1 || value < 0 || value > INT64_MAX / times) Py_RETURN_NONE;
    return PyLong_FromLongLong(value * times / per);
}

static PyObject *peak(PyObject *module, PyObject *args) {
    (void)module;
    const char *isa;
    int int8;
    Py_ssize_t rounds;
    if (!PyArg_ParseTuple(args, "spn", &isa, &int8, &rounds)) return NULL;
    const ct_kernels *kernels = kernels_named(isa);
    return kernels ? PyFloat_FromDouble(ct_peak(kernels, int8, rounds < 0 ? 0 : (size_t)rounds)) : NULL;
}

static PyMethodDef plan_methods[] = {{"run", (PyCFunction)(void (*)(void))plan_run, METH_FASTCALL, NULL}, {0}};
static PyType_Slot plan_slots[] = {{Py_tp_new, plan_new}, {Py_tp_dealloc, plan_dealloc}, {Py_tp_methods, plan_methods}, {0}};
static PyType_Spec plan_spec = {"celltide._native.Plan", sizeof(Plan), 0, Py_TPFLAGS_DEFAULT, plan_slots};

static PyMethodDef functions[] = {
    {"isas", isas, METH_NOARGS, NULL},  {"fill", fill, METH_VARARGS, NULL}, {"tdc", tdc, METH_VARARGS, NULL},
    {"seconds", seconds, METH_O, NULL}, {"peak", peak, METH_VARARGS, NULL}, {0},
};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "celltide._native", .m_size = -1, .m_methods = functions};

PyMODINIT_FUNC PyInit__native(void) {
    import_array();
    PyObject *module = PyModule_Create(&definition), *type = module ? PyType_FromSpec(&plan_spec) : NULL;
    if (module && (!type || PyModule_AddObjectRef(module, "Plan", type))) Py_CLEAR(module);
    Py_XDECREF(type);
    return module;
}
