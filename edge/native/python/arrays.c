/* Arrays into and out of a call, each with its type and its shape checked. */
#include "binding.h"

PyObject *celltide_error;
PyObject *as_floats;

void refuse(call_state *call, const char *format, ...) {
    if (call->failed) {
        return;
    }
    call->failed = 1;
    va_list arguments;
    va_start(arguments, format);
    PyErr_FormatV(celltide_error, format, arguments);
    va_end(arguments);
}

void refuse_status(call_state *call, ct_status status) {
    if (status != CT_OK) {
        refuse(call, "%s.", ct_status_message(status));
    }
}

void fail_for_memory(call_state *call) {
    if (!call->failed) {
        PyErr_NoMemory();
        call->failed = 1;
    }
}

/* Takes over a new reference. NULL means that an exception is set. */
static PyArrayObject *hold(call_state *call, PyObject *array) {
    if (array) {
        call->arrays[call->count++] = array;
    } else {
        call->failed = 1;
    }
    return (PyArrayObject *)array;
}

static int is_plain_array(PyObject *object, int type, int flags) {
    PyArrayObject *array = (PyArrayObject *)object;
    return PyArray_CheckExact(object) && PyArray_TYPE(array) == type && PyArray_ISNOTSWAPPED(array) &&
           PyArray_CHKFLAGS(array, flags);
}

static PyObject *as_contiguous(PyObject *object, const char *name, int type) {
    if (is_plain_array(object, type, NPY_ARRAY_IN_ARRAY)) {
        return Py_NewRef(object);
    }
    if (type == NPY_FLOAT32) {
        return PyObject_CallFunction(as_floats, "Os", object, name);
    }
    PyObject *array = PyArray_FROM_OTF(object, type, NPY_ARRAY_IN_ARRAY | NPY_ARRAY_FORCECAST);
    return array ? array : PyErr_Format(celltide_error, "%s must be an array of numbers.", name);
}

static void refuse_shape(call_state *call, PyArrayObject *array, const char *name, const char *wanted) {
    PyObject *shape = PyObject_GetAttrString((PyObject *)array, "shape");
    refuse(call, "%s must have %s, not the shape %R.", name, wanted, shape ? shape : Py_None);
    Py_XDECREF(shape);
}

void *input_array(call_state *call, PyObject *object, const char *name, int type, int ndim, npy_intp *shape) {
    if (call->failed || object == Py_None) {
        return NULL;
    }
    PyArrayObject *array = hold(call, as_contiguous(object, name, type));
    if (!array) {
        return NULL;
    }
    int fits = PyArray_NDIM(array) == ndim;
    for (int axis = 0; fits && axis < ndim; axis++) {
        if (shape[axis] == ANY_SIZE) {
            shape[axis] = PyArray_DIM(array, axis);
        }
        fits = shape[axis] == PyArray_DIM(array, axis);
    }
    if (!fits) {
        refuse_shape(call, array, name, "a size that fits the cells and the model");
        return NULL;
    }
    return PyArray_DATA(array);
}

void *output_array(call_state *call, int type, int ndim, npy_intp *shape) {
    if (call->failed) {
        return NULL;
    }
    PyArrayObject *array = hold(call, PyArray_SimpleNew(ndim, shape, type));
    return array ? PyArray_DATA(array) : NULL;
}

/* A slice of a longer table is read where it lies. */
static int has_contiguous_rows(PyObject *object) {
    PyArrayObject *array = (PyArrayObject *)object;
    if (!is_plain_array(object, NPY_FLOAT32, NPY_ARRAY_ALIGNED) || PyArray_NDIM(array) != 2) {
        return 0;
    }
    return PyArray_STRIDE(array, 1) == sizeof(float) && PyArray_STRIDE(array, 0) != 0;
}

static int has_history_shape(PyArrayObject *array, int kpis) {
    int ndim = PyArray_NDIM(array);
    int axes_fit = ndim == 3 ? PyArray_DIM(array, 2) == kpis : ndim == 2 && kpis == 1;
    return axes_fit && PyArray_DIM(array, 1) > 0;
}

void input_history(call_state *call, PyObject *object, const ct_model *model, ct_request *request) {
    if (call->failed) {
        return;
    }
    int in_place = has_contiguous_rows(object);
    PyArrayObject *array = hold(call, in_place ? Py_NewRef(object) : as_contiguous(object, "history", NPY_FLOAT32));
    if (!array) {
        return;
    }
    int kpis = model->info.kpis;
    if (!has_history_shape(array, kpis)) {
        const char *wanted =
            kpis == 1 ? "the shape (cells, steps), with a step at least" : "the shape (cells, steps, KPIs)";
        refuse_shape(call, array, "history", wanted);
        return;
    }
    request->history = PyArray_DATA(array);
    request->cells = (size_t)PyArray_DIM(array, 0);
    request->length = (size_t)PyArray_DIM(array, 1);
    request->stride = in_place ? PyArray_STRIDE(array, 0) / (npy_intp)sizeof(float) : PyArray_DIM(array, 1) * kpis;
}

void release_arrays(call_state *call) {
    for (int i = 0; i < call->count; i++) {
        Py_DECREF(call->arrays[i]);
    }
    call->count = 0;
}

PyObject *finish_with_tuple(call_state *call, int first_output) {
    PyObject *tuple = call->failed ? NULL : PyTuple_New(call->count - first_output);
    if (tuple) {
        for (int i = first_output; i < call->count; i++) {
            PyTuple_SetItem(tuple, i - first_output, call->arrays[i]);
        }
        call->count = first_output; /* the tuple has taken over their references */
    }
    release_arrays(call);
    return tuple;
}

PyObject *finish_with_last(call_state *call) {
    PyObject *array = call->failed ? NULL : Py_NewRef(call->arrays[call->count - 1]);
    release_arrays(call);
    return array;
}
