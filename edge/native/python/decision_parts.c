/* The parts of the decisions that need no model, for arrays. */
#include "binding.h"

#include "../src/decisions/evidence.h"
#include "../src/decisions/series.h"
#include "../src/decisions/windows.h"

/* The values of a float array with so many axes, which must be given. Its shape is filled in. */
static float *required_floats(call_state *call, PyObject *object, int ndim, npy_intp *shape) {
    float *values = input_array(call, object, "an argument", NPY_FLOAT32, ndim, shape);
    if (!values) {
        refuse(call, "an array is missing.");
    }
    return values;
}

static ct_idle_window likeliest_window(ct_outlook outlook, ct_paths *paths, int step) {
    if (isnan(outlook.chances[0])) {
        return (ct_idle_window){.confidence = NAN, .end = 1};
    }
    ct_start_paths(paths, ct_usual_dependence(step), (ct_company){0}, 0);
    ct_mark_busy_paths(&outlook, paths);
    ct_steps window = ct_likeliest_window(&outlook);
    return (ct_idle_window){.confidence = ct_confidence_of(&outlook), .start = window.start, .end = window.end};
}

static PyObject *likeliest_windows(PyObject *module, PyObject *args) {
    (void)module;
    PyObject *object;
    int step;
    if (!PyArg_ParseTuple(args, "Oi", &object, &step)) {
        return NULL;
    }
    call_state call = {0};
    npy_intp shape[] = {ANY_SIZE, ANY_SIZE};
    const float *chances = required_floats(&call, object, 2, shape);
    if (shape[1] < 1 || step < 1) {
        refuse(&call, "a window needs a step at least.");
    }
    ct_paths *paths = output_array(&call, NPY_UINT8, SHAPE(sizeof(ct_paths)));
    ct_outlook outlook = {.horizon = (size_t)shape[1], .min_steps = 1};
    outlook.busy = output_array(&call, NPY_UINT8, SHAPE(shape[1], sizeof(ct_path_set)));
    float *usual_shares = output_array(&call, NPY_FLOAT32, SHAPE(shape[1]));
    for (npy_intp i = 0; usual_shares && i < shape[1]; i++) {
        usual_shares[i] = 1;
    }
    outlook.usual_shares = usual_shares;
    ct_idle_window *windows = output_array(&call, NPY_INT32, SHAPE(shape[0], IDLE_WINDOW_WORDS));
    if (windows) {
        ct_prepare_paths(paths);
    }
    for (npy_intp row = 0; windows && row < shape[0]; row++) {
        outlook.chances = chances + row * shape[1];
        windows[row] = likeliest_window(outlook, paths, step);
    }
    return finish_with_last(&call);
}

static PyObject *alert_threshold(PyObject *module, PyObject *args) {
    (void)module;
    double false_alerts;
    return PyArg_ParseTuple(args, "d", &false_alerts) ? PyFloat_FromDouble(ct_alert_threshold(false_alerts)) : NULL;
}

static PyObject *misses(PyObject *module, PyObject *args) {
    (void)module;
    PyObject *given_values;
    PyObject *given_bands;
    PyObject *given_trifles;
    if (!PyArg_ParseTuple(args, "OOO", &given_values, &given_bands, &given_trifles)) {
        return NULL;
    }
    call_state call = {0};
    npy_intp count = ANY_SIZE;
    const float *values = required_floats(&call, given_values, 1, &count);
    const ct_band *bands = (ct_band *)required_floats(&call, given_bands, SHAPE(count, sizeof *bands / sizeof(float)));
    const float *trifles = required_floats(&call, given_trifles, SHAPE(count));
    float *out = output_array(&call, NPY_FLOAT32, SHAPE(count));
    for (npy_intp i = 0; out && i < count; i++) {
        out[i] = ct_miss(values[i], bands[i], trifles[i]);
    }
    return finish_with_last(&call);
}

static PyObject *running_evidence(PyObject *module, PyObject *object) {
    (void)module;
    call_state call = {0};
    npy_intp shape[] = {ANY_SIZE, ANY_SIZE};
    const float *values = required_floats(&call, object, 2, shape);
    float *out = output_array(&call, NPY_FLOAT32, 2, shape);
    for (npy_intp row = 0; out && row < shape[0]; row++) {
        double sum = 0;
        size_t count = 0;
        for (npy_intp i = row * shape[1]; i < (row + 1) * shape[1]; i++) {
            if (!isnan(values[i])) {
                sum += values[i];
                count++;
            }
            out[i] = (float)ct_evidence(sum, count);
        }
    }
    return finish_with_last(&call);
}

static PyObject *with_surges(PyObject *module, PyObject *args) {
    (void)module;
    PyObject *given_raw;
    PyObject *given_screened;
    if (!PyArg_ParseTuple(args, "OO", &given_raw, &given_screened)) {
        return NULL;
    }
    call_state call = {0};
    npy_intp shape[] = {ANY_SIZE, ANY_SIZE};
    const float *raw = required_floats(&call, given_raw, 2, shape);
    const float *screened = required_floats(&call, given_screened, 2, shape);
    float *out = output_array(&call, NPY_FLOAT32, 2, shape);
    for (npy_intp row = 0; out && row < shape[0]; row++) {
        npy_intp first = row * shape[1];
        memcpy(out + first, screened + first, (size_t)shape[1] * sizeof *out);
        ct_restore_surges(raw + first, out + first, (size_t)shape[1]);
    }
    return finish_with_last(&call);
}

static PyObject *collapse_starts(PyObject *module, PyObject *args) {
    (void)module;
    PyObject *object;
    unsigned int season;
    if (!PyArg_ParseTuple(args, "OI", &object, &season)) {
        return NULL;
    }
    call_state call = {0};
    npy_intp shape[] = {ANY_SIZE, ANY_SIZE};
    const float *series = required_floats(&call, object, 2, shape);
    int64_t *starts = output_array(&call, NPY_INT64, SHAPE(shape[0]));
    for (npy_intp row = 0; starts && row < shape[0]; row++) {
        starts[row] = (int64_t)ct_collapse_start(series + row * shape[1], (size_t)shape[1], season);
    }
    return finish_with_last(&call);
}

static PyMethodDef functions[] = {
    {"likeliest_windows", likeliest_windows, METH_VARARGS, NULL},
    {"alert_threshold", alert_threshold, METH_VARARGS, NULL},
    {"misses", misses, METH_VARARGS, NULL},
    {"running_evidence", running_evidence, METH_O, NULL},
    {"with_surges", with_surges, METH_VARARGS, NULL},
    {"collapse_starts", collapse_starts, METH_VARARGS, NULL},
    {0},
};

int add_decision_parts(PyObject *module) {
    return PyModule_AddFunctions(module, functions);
}
