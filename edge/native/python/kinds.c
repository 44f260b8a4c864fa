/* The rule for a KPI's kind, for celltide/data/kinds.py. A kind is a number of ct_kind. */
#include "binding.h"

#include "../text/kind.h"

static PyObject *kind_by_name(PyObject *module, PyObject *args) {
    (void)module;
    const char *name;
    if (!PyArg_ParseTuple(args, "y", &name)) {
        return NULL;
    }
    return PyLong_FromLong(ct_kind_by_name(name));
}

static PyObject *recognised_kind(PyObject *module, PyObject *args) {
    (void)module;
    const char *name;
    PyObject *values;
    int marked;
    if (!PyArg_ParseTuple(args, "yOi", &name, &values, &marked)) {
        return NULL;
    }
    /* A float32 array is read where it lies, whatever its strides. */
    PyObject *converted = PyArray_FROMANY(values, NPY_FLOAT32, 2, 2, NPY_ARRAY_ALIGNED | NPY_ARRAY_FORCECAST);
    if (!converted) {
        return NULL;
    }
    PyArrayObject *array = (PyArrayObject *)converted;
    ct_readings readings = {
        .values = PyArray_DATA(array),
        .cells = (size_t)PyArray_DIM(array, 0),
        .steps = (size_t)PyArray_DIM(array, 1),
        .cell_stride = PyArray_STRIDE(array, 0) / (npy_intp)sizeof(float),
        .step_stride = PyArray_STRIDE(array, 1) / (npy_intp)sizeof(float),
    };
    ct_kind kind = ct_recognised_kind(name, &readings, (ct_kind)marked);
    Py_DECREF(converted);
    return PyLong_FromLong(kind);
}

static PyMethodDef kind_functions[] = {
    {"kind_by_name", kind_by_name, METH_VARARGS, NULL},
    {"recognised_kind", recognised_kind, METH_VARARGS, NULL},
    {0},
};

int add_kind_functions(PyObject *module) {
    return PyModule_AddFunctions(module, kind_functions);
}
