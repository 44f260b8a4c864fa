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
#include "../src/decisions/decider.h"
#include "../src/forecast.h"
#include "../src/idle.h"
#include "../src/readings.h"
#include "../src/run.h"
#include "../src/spans.h"
#include "../src/tdc.h"
#include "../src/window.h"

enum {
    MAX_SPARE_WORKSPACES = 64,
    MAX_CALL_ARRAYS = 24
};

/* The bits by which a caller of Core.run asks for arrays. They come back in this order. */
enum {
    WANT_FORECAST = 1,
    WANT_BAND = 2, /* lower, upper and peak */
    WANT_CHANCE = 4,
    WANT_QUANTILES = 8,
    WANT_DETAILS = 16,
    WANT_IDLE = 32,
};

enum {
    IDLE_WINDOW_WORDS = sizeof(ct_idle_window) / sizeof(int32_t)
}; /* Python gets each as a row of int32 */

typedef struct {
    PyObject ob_base;
    ct_model *model;
    int spare_count; /* the GIL guards the spares: a call takes its workspace before it releases the GIL */
    ct_workspace *spares[MAX_SPARE_WORKSPACES];
} Core;

/* The arrays that one call holds: its inputs, then its outputs. Start it from zeros. After a failure the functions
 * below do nothing and return NULL, so a call checks once, before it computes. */
typedef struct {
    int count;
    int failed; /* an exception is set */
    PyObject *arrays[MAX_CALL_ARRAYS];
} call_state;

#define ANY_SIZE ((npy_intp) - 1)
/* Expands to two arguments: the number of axes, and their sizes. */
#define SHAPE(...)                                                              \
    (int)(sizeof((npy_intp[]){__VA_ARGS__}) / sizeof(npy_intp)), (npy_intp[]) { \
        __VA_ARGS__                                                             \
    }

/* arrays.c */
extern PyObject *celltide_error;
extern PyObject *as_floats; /* the Python function that converts anything but a plain float32 array */

/* Each raises an error, unless the call has already failed. */
void refuse(call_state *call, const char *format, ...);
void refuse_status(call_state *call, ct_status status); /* CT_OK raises nothing */
void fail_for_memory(call_state *call);

/* The data of an argument as a contiguous array, or NULL for None. Each ANY_SIZE in `shape` is filled in. */
void *input_array(call_state *call, PyObject *object, const char *name, int type, int ndim, npy_intp *shape);
void *output_array(call_state *call, int type, int ndim, npy_intp *shape);

/* Sets a request's history, stride, cells and length. */
void input_history(call_state *call, PyObject *object, const ct_model *model, ct_request *request);

/* Each lets go of all the call's arrays. The last two return NULL if it has failed. */
void release_arrays(call_state *call);
PyObject *finish_with_tuple(call_state *call, int first_output);
PyObject *finish_with_last(call_state *call);

/* core.c, features.c and text.c */
extern PyType_Spec core_spec;
int is_core(PyObject *object);
PyObject *core_features(PyObject *self, PyObject *args);
PyObject *core_tables(PyObject *self, PyObject *leads);
PyObject *read_tidy(PyObject *module, PyObject *args);
PyObject *format_rows(PyObject *module, PyObject *columns);

/* constants.c, kinds.c, decisions.c and decision_parts.c. Each returns 0, or -1 with an exception set. */
int add_constants(PyObject *module);
int add_kind_functions(PyObject *module);
int add_decision_functions(PyObject *module);
int add_decision_parts(PyObject *module);
