/* The core's constants that Python needs too, under their names in C. The headers say what they mean. */
#include "binding.h"

typedef struct {
    const char *name;
    long value;
} named_integer;

typedef struct {
    const char *name;
    double value;
} named_real;

#define NAMED(constant) {#constant, constant}

static const named_integer INTEGERS[] = {
    /* src/format.h */
    NAMED(CT_PLAN_MAGIC),
    NAMED(CT_PLAN_VERSION),
    NAMED(CT_SETTLED_READINGS),
    NAMED(CT_TABLE_LEVELS),
    NAMED(CT_MIN_WINDOW),
    NAMED(CT_MAX_WINDOW),
    NAMED(CT_MAX_RANKED),
    NAMED(CT_PROBE_GAP),
    NAMED(CT_SIGNED),
    NAMED(CT_NON_NEGATIVE),
    NAMED(CT_SIGN_BY_WINDOW),
    /* include/celltide.h */
    NAMED(CT_PRECISION_FP32),
    NAMED(CT_PRECISION_INT8),
    /* src/inputs.h */
    NAMED(CT_CONTEXT_STEPS),
    NAMED(CT_CLOCK),
    NAMED(CT_PACE),
    NAMED(CT_LEAD),
    /* src/idle.h */
    NAMED(CT_MAX_IDLE_HORIZON),
    /* src/program.h */
    NAMED(CT_PAD),
    NAMED(CT_MAX_SORTED),
    NAMED(CT_MAX_SIDE),
    NAMED(CT_GATHER),
    NAMED(CT_DENSE),
    NAMED(CT_CONV),
    NAMED(CT_GRU),
    NAMED(CT_MAP),
    NAMED(CT_REDUCE),
    NAMED(CT_SOFTMAX),
    NAMED(CT_SORT),
    NAMED(CT_KEEP),
    NAMED(CT_RECALL),
    NAMED(CT_NEIGHBOURS),
    NAMED(CT_CELL_MEAN),
    NAMED(CT_LSTM),
    NAMED(CT_MATMUL),
    NAMED(CT_COPY),
    NAMED(CT_RELU),
    NAMED(CT_TANH),
    NAMED(CT_SIGMOID),
    NAMED(CT_ABS),
    NAMED(CT_SQRT),
    NAMED(CT_EXP),
    NAMED(CT_ADD),
    NAMED(CT_SUB),
    NAMED(CT_MUL),
    NAMED(CT_DIV),
    NAMED(CT_MIN),
    NAMED(CT_MAX),
    NAMED(CT_GREATER),
    NAMED(CT_LOG),
    NAMED(CT_ERF),
    NAMED(CT_EQUAL),
    NAMED(CT_MASK),
    NAMED(CT_INT8),
    NAMED(CT_ALL_STATES),
    NAMED(CT_A_CONSTANT),
    NAMED(CT_B_CONSTANT),
    NAMED(CT_A_SCALAR),
    NAMED(CT_B_SCALAR),
    NAMED(CT_A_NON_NEGATIVE),
    NAMED(CT_SHARED),
    NAMED(CT_SAME_MATRIX),
    NAMED(CT_EACH_CELL),
    NAMED(CT_ONCE),
    NAMED(CT_EACH_STEP),
    /* include/celltide.h */
    NAMED(CT_NO_COVER),
    NAMED(CT_COVER_ABSENT),
    NAMED(CT_MAX_SLEEPERS),
    NAMED(CT_REASON_NO_ROOM),
    NAMED(CT_SPELLS_LASTING),
    NAMED(CT_SPELLS_SINCE),
    NAMED(CT_SPELLS_RECENT),
    NAMED(CT_SPELLS_RESUMED),
    NAMED(CT_SPELLS_FROM),
    /* src/decisions/decider.h */
    NAMED(CT_LOOK_BACK),
    NAMED(CT_LONGEST),
    /* python/binding.h */
    NAMED(WANT_FORECAST),
    NAMED(WANT_BAND),
    NAMED(WANT_CHANCE),
    NAMED(WANT_QUANTILES),
    NAMED(WANT_DETAILS),
    NAMED(WANT_IDLE),
};

static const named_real REALS[] = {
    /* src/inputs.h */
    NAMED(CT_RELATIVE_FLOOR),
    NAMED(CT_ABSOLUTE_FLOOR),
    NAMED(CT_ZERO_LIMIT),
    NAMED(CT_NEW_CELL_DEVIATION),
    NAMED(CT_NEW_SIGNED_CELL_DEVIATION),
    /* src/window.h */
    NAMED(CT_PEAK_QUANTILE),
    /* src/readings.h */
    NAMED(CT_MAX_PERCENT),
    NAMED(CT_MAX_READING),
    NAMED(CT_SHORT_OVERFLOW),
    NAMED(CT_SIGNED_OVERFLOW),
    NAMED(CT_UNSIGNED_OVERFLOW),
};

int add_constants(PyObject *module) {
    for (size_t i = 0; i < sizeof INTEGERS / sizeof *INTEGERS; i++) {
        if (PyModule_AddIntConstant(module, INTEGERS[i].name, INTEGERS[i].value) != 0) {
            return -1;
        }
    }
    for (size_t i = 0; i < sizeof REALS / sizeof *REALS; i++) {
        PyObject *value = PyFloat_FromDouble(REALS[i].value);
        int status = value ? PyModule_AddObjectRef(module, REALS[i].name, value) : -1;
        Py_XDECREF(value);
        if (status != 0) {
            return -1;
        }
    }
    return PyModule_AddStringConstant(module, "VERSION", CT_VERSION_STRING);
}
