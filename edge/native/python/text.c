/* The fast paths of reading and writing CSV. */
#include "binding.h"

#include "../text/text.h"

static PyObject *texts_of(const ct_column *column) {
    PyObject *texts = PyList_New(column->count);
    for (int32_t i = 0; texts && i < column->count; i++) {
        PyObject *text = PyUnicode_FromString(column->texts[i]);
        if (!text || PyList_SetItem(texts, i, text) != 0) {
            Py_CLEAR(texts);
        }
    }
    return texts;
}

/* A column's distinct texts, and an array of its rows. A skipped column gives None. */
static PyObject *column_of(const ct_column *column, char role, npy_intp rows) {
    if (role == CT_ROLE_SKIPPED) {
        return Py_NewRef(Py_None);
    }
    PyObject *array = PyArray_SimpleNew(1, &rows, role == CT_ROLE_TEXT ? NPY_INT32 : NPY_FLOAT32);
    if (!array) {
        return NULL;
    }
    memcpy(PyArray_DATA((PyArrayObject *)array), column->rows, (size_t)rows * CT_WORD);
    PyObject *texts = texts_of(column);
    PyObject *pair = texts ? PyTuple_Pack(2, texts, array) : NULL;
    Py_XDECREF(texts);
    Py_DECREF(array);
    return pair;
}

/* Each column is freed once it is copied, so that the table is never held twice. */
static PyObject *take_columns(ct_csv *csv) {
    PyObject *columns = PyList_New(0);
    for (size_t i = 0; columns && i < csv->width; i++) {
        PyObject *column = column_of(&csv->columns[i], csv->roles[i], (npy_intp)csv->rows);
        if (!column || PyList_Append(columns, column) != 0) {
            Py_CLEAR(columns);
        }
        Py_XDECREF(column);
        ct_column_free(&csv->columns[i]);
    }
    return columns;
}

/* It stops at the first fault, and at an exception, which stays set. */
static ct_csv_status add_blocks(ct_csv *csv, PyObject *iterator) {
    ct_csv_status status = *csv->roles ? CT_CSV_OK : CT_CSV_UNUSUAL;
    while (status == CT_CSV_OK && !PyErr_Occurred()) {
        PyObject *block = PyIter_Next(iterator);
        if (!block) {
            break;
        }
        char *text;
        Py_ssize_t size;
        if (PyBytes_AsStringAndSize(block, &text, &size) == 0) {
            status = ct_csv_add(csv, text, (size_t)size);
        }
        Py_DECREF(block);
    }
    return status;
}

PyObject *read_tidy(PyObject *module, PyObject *args) {
    (void)module;
    PyObject *blocks;
    ct_csv csv = {0};
    if (!PyArg_ParseTuple(args, "Os", &blocks, &csv.roles)) {
        return NULL;
    }
    PyObject *iterator = PyObject_GetIter(blocks);
    if (!iterator) {
        return NULL;
    }
    ct_csv_status status = add_blocks(&csv, iterator);
    Py_DECREF(iterator);
    PyObject *result = NULL;
    if (status == CT_CSV_MEMORY) {
        PyErr_NoMemory();
    } else if (!PyErr_Occurred()) {
        result = status == CT_CSV_OK && csv.rows ? take_columns(&csv) : Py_NewRef(Py_None);
    }
    ct_csv_free(&csv);
    return result;
}

/* A column to be written: numbers, or codes of texts that lie end to end. */
typedef struct {
    call_state call; /* holds its arrays */
    const float *numbers;
    const char *texts;
    const int32_t *edges; /* the text with code i runs from edges[i] up to edges[i + 1] */
    const int32_t *codes;
} output_column;

/* This and the next function return the most bytes that the column can take in all its rows. */
static size_t read_numbers(PyObject *object, npy_intp *rows, output_column *column) {
    column->numbers = input_array(&column->call, object, "a column", NPY_FLOAT32, 1, rows);
    if (!column->numbers) {
        refuse(&column->call, "a column is missing.");
        return 0;
    }
    return CT_NUMBER_BYTES * (size_t)*rows;
}

static size_t read_coded_texts(PyObject *object, npy_intp *rows, output_column *column) {
    PyObject *edges;
    PyObject *codes;
    Py_ssize_t texts_size;
    if (!PyArg_ParseTuple(object, "y#OO", &column->texts, &texts_size, &edges, &codes)) {
        return 0;
    }
    npy_intp edge_count = ANY_SIZE;
    column->edges = input_array(&column->call, edges, "edges", NPY_INT32, 1, &edge_count);
    column->codes = input_array(&column->call, codes, "a column", NPY_INT32, 1, rows);
    if (!column->edges || !column->codes) {
        refuse(&column->call, "a column is missing.");
        return 0;
    }
    size_t total = 0;
    for (npy_intp row = 0; row < *rows; row++) {
        int32_t code = column->codes[row];
        int has_edges = code >= 0 && code < edge_count - 1;
        int32_t start = has_edges ? column->edges[code] : -1;
        int32_t end = has_edges ? column->edges[code + 1] : -1;
        if (start < 0 || start > end || end > texts_size) {
            refuse(&column->call, "a code names no text.");
            return 0;
        }
        total += (size_t)(end - start);
    }
    return total;
}

/* Returns the end of what it wrote. */
static char *write_field(char *out, const output_column *column, npy_intp row) {
    if (column->numbers) {
        return ct_write_number(out, column->numbers[row]);
    }
    int32_t code = column->codes[row];
    size_t length = (size_t)(column->edges[code + 1] - column->edges[code]);
    memcpy(out, column->texts + column->edges[code], length);
    return out + length;
}

static PyObject *lines_of(const output_column *columns, Py_ssize_t width, npy_intp rows, size_t field_bytes) {
    size_t separators = (size_t)(rows * width);
    char *text = PyMem_Malloc(field_bytes + separators + 1);
    if (!text) {
        return PyErr_NoMemory();
    }
    char *end = text;
    for (npy_intp row = 0; row < rows; row++) {
        for (Py_ssize_t i = 0; i < width; i++) {
            end = write_field(end, &columns[i], row);
            *end++ = i + 1 < width ? ',' : '\n';
        }
    }
    PyObject *lines = PyUnicode_FromStringAndSize(text, end - text);
    PyMem_Free(text);
    return lines;
}

PyObject *format_rows(PyObject *module, PyObject *args) {
    (void)module;
    Py_ssize_t width = PyTuple_Size(args);
    if (width < 1) {
        return PyErr_Format(PyExc_TypeError, "format_rows takes columns");
    }
    output_column *columns = PyMem_Calloc((size_t)width, sizeof *columns);
    if (!columns) {
        return PyErr_NoMemory();
    }
    npy_intp rows = ANY_SIZE;
    size_t field_bytes = 0;
    for (Py_ssize_t i = 0; i < width && !PyErr_Occurred(); i++) {
        PyObject *object = PyTuple_GetItem(args, i);
        if (PyTuple_Check(object)) {
            field_bytes += read_coded_texts(object, &rows, &columns[i]);
        } else {
            field_bytes += read_numbers(object, &rows, &columns[i]);
        }
    }
    PyObject *lines = PyErr_Occurred() ? NULL : lines_of(columns, width, rows, field_bytes);
    for (Py_ssize_t i = 0; i < width; i++) {
        release_arrays(&columns[i].call);
    }
    PyMem_Free(columns);
    return lines;
}
