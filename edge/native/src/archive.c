/* Opens a bundle: a zip that holds a plan for each precision, stored without compression. */
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include "error.h"
#include "model.h"
#include "zip.h"

enum {
    MAX_BUNDLE_BYTES = 256 << 20
};

static const char FP32_PLAN[] = "model.plan";
static const char INT8_PLAN[] = "model.int8.plan";

static ct_status explain_missing_plan(ct_bytes bundle, ct_error *error) {
    ct_zip_entry manifest;
    if (ct_zip_find(bundle, "manifest.json", &manifest)) {
        return ct_fail(error, CT_ERROR_VERSION,
                       "the bundle has no native plan: it is of format version 1, or its model "
                       "needs ONNX Runtime. Export its checkpoint again with `celltide export`.");
    }
    if (ct_is_zip(bundle)) {
        return ct_fail(error, CT_ERROR_DAMAGED,
                       "this zip holds no manifest.json, so it is not a bundle. If it holds a .ctide, unzip it first.");
    }
    return ct_fail(error, CT_ERROR_DAMAGED, "this is not a bundle, or it is cut or damaged. Copy it again.");
}

static ct_status find_plan(ct_bytes bundle, const char *name, ct_bytes *plan, ct_error *error) {
    ct_zip_entry entry;
    if (!ct_zip_find(bundle, name, &entry)) {
        return explain_missing_plan(bundle, error);
    }
    if (entry.is_compressed) {
        return ct_fail(error, CT_ERROR_VERSION,
                       "the bundle was zipped again with compression, or is of format version 1. Copy the original "
                       ".ctide, zip it with `zip -0 -r`, or export its checkpoint again with `celltide export`.");
    }
    if (!ct_zip_read(bundle, entry, plan)) {
        return ct_fail(error, CT_ERROR_DAMAGED, "%s was altered: its checksum does not match. Copy the bundle again.",
                       name);
    }
    return CT_OK;
}

/* The task is a plan's first section, and its words are little-endian. */
static int prefers_int8(ct_bytes plan) {
    size_t at = sizeof(ct_plan_header) + offsetof(ct_task, prefers_int8);
    return at < plan.size && plan.at[at];
}

static ct_status choose_plan(ct_bytes bundle, ct_precision precision, ct_bytes *plan, ct_error *error) {
    if (precision != CT_PRECISION_FP32) {
        ct_status status = find_plan(bundle, INT8_PLAN, plan, error);
        if (status != CT_OK || precision == CT_PRECISION_INT8 || prefers_int8(*plan)) {
            return status;
        }
    }
    return find_plan(bundle, FP32_PLAN, plan, error);
}

ct_model *ct_open_memory(const void *bytes, size_t size, const ct_options *options, ct_error *error) {
    if (!bytes || size > MAX_BUNDLE_BYTES) {
        ct_fail(error, CT_ERROR_DAMAGED, "a bundle has 1 byte to 256 MiB.");
        return NULL;
    }
    ct_precision precision = options ? options->precision : CT_PRECISION_DEFAULT;
    ct_bytes plan = {0};
    if (choose_plan((ct_bytes){bytes, size}, precision, &plan, error) != CT_OK) {
        return NULL;
    }
    ct_model *model = ct_open_plan(plan, options, error);
    if (model && !model->program.ops) {
        ct_close(model);
        ct_fail(error, CT_ERROR_DAMAGED, "the plan has no program.");
        return NULL;
    }
    return model;
}

static ct_model *open_stream(FILE *file, size_t size, const ct_options *options, ct_error *error) {
    void *bytes = malloc(size + 1); /* one more, as an allocation of nothing may give NULL */
    if (!bytes) {
        ct_fail_for_memory(error);
        return NULL;
    }
    size_t bytes_read = fread(bytes, 1, size, file);
    ct_model *model = ct_open_memory(bytes, bytes_read, options, error);
    free(bytes);
    return model;
}

ct_model *ct_open_file(const char *path, const ct_options *options, ct_error *error) {
    struct stat file_status;
    if (!path || stat(path, &file_status) != 0 || !S_ISREG(file_status.st_mode)) {
        ct_fail(error, CT_ERROR_FILE, "no such bundle.");
        return NULL;
    }
    if (file_status.st_size > MAX_BUNDLE_BYTES) {
        ct_fail(error, CT_ERROR_DAMAGED, "a bundle may be at most 256 MiB.");
        return NULL;
    }
    FILE *file = fopen(path, "rbe"); /* e: closed on exec */
    if (!file) {
        ct_fail(error, CT_ERROR_FILE, "cannot be read: %s.", strerror(errno));
        return NULL;
    }
    ct_model *model = open_stream(file, (size_t)file_status.st_size, options, error);
    fclose(file);
    return model;
}

ct_model *ct_open(const char *path, ct_error *error) {
    return ct_open_file(path, NULL, error);
}
