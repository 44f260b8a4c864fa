/* celltide._native: the core for Python, on the stable ABI of 3.10. celltide/_native.pyi describes it. */
#define NPY_NO_DEPRECATED_API NPY_1_22_API_VERSION
#define NPY_TARGET_VERSION NPY_1_22_API_VERSION
#define PY_ARRAY_UNIQUE_SYMBOL celltide_array_api
#ifndef CELLTIDE_MODULE
#define NO_IMPORT_ARRAY
#endif
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <numpy/arrayobject.h>

#include "../src/clock.h"
#include "../src/forecast.h"
#include "../src/idle.h"
#include "../src/readings.h"
#include "../src/run.h"
#include "../src/spans.h"
#include "../src/tdc.h"
#include "../src/window.h"

enum { SPARE_WORKSPACES = 64, MAX_HELD = 24 };

typedef struct {
    PyObject_HEAD
    ct_model *model;
    int spares; /* the GIL guards these: a workspace is taken before it is released */
    ct_workspace *spare[SPARE_WORKSPACES];
} Core;

/* The arrays of one call. After a failure it takes no more, so a call checks once, before it computes. */
typedef struct {
    int count, failed;
    PyObject *arrays[MAX_HELD];
} held;

#define ANY_SIZE ((npy_intp)-1)
#define SHAPE(...) (int)(sizeof((npy_intp[]){__VA_ARGS__}) / sizeof(npy_intp)), (npy_intp[]){__VA_ARGS__}

/* arrays.c */
extern PyObject *refusal, *as_floats; /* CelltideError, and what converts anything but a plain float32 array */
void refuse(held *h, const char *format, ...);
void *given(held *h, PyObject *object, const char *name, int type, int ndim, npy_intp *shape); /* fills in ANY_SIZE */
void *made(held *h, int type, int ndim, npy_intp *shape);
void given_history(held *h, PyObject *object, const ct_model *model, ct_request *request);
PyObject *finished(held *h, int first); /* a tuple of the arrays from `first` on, or NULL; it lets go of all */

/* core.c, features.c, text.c */
extern PyType_Spec core_spec;
PyObject *core_features(PyObject *self, PyObject *args);
PyObject *core_tables(PyObject *self, PyObject *leads);
PyObject *read_tidy(PyObject *module, PyObject *args);
PyObject *format_rows(PyObject *module, PyObject *columns);

/* kinds.c */
int add_kind_functions(PyObject *module); /* 0, or -1 with an exception set */
