/* Opens a bundle: finds a plan in its zip, where it is stored as it is, and checks its CRC-32. */
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include "error.h"
#include "model.h"

enum { MAX_BUNDLE = 256 << 20, END_RECORD = 22, ENTRY = 46, LOCAL_HEADER = 30, MAX_COMMENT = 65535 };

static size_t number(const unsigned char *at, int bytes) {
    size_t value = 0;
    while (bytes--) value = value << 8 | at[bytes];
    return value;
}

static uint32_t checksum(ct_bytes data) {
    uint32_t table[4][256], sum = 0xffffffff;
    for (uint32_t byte = 0; byte < 256; byte++) {
        uint32_t rest = byte;
        for (int bit = 0; bit < 32; bit++) table[bit / 8][byte] = rest = rest >> 1 ^ (rest & 1 ? 0xedb88320 : 0);
    }
    size_t i = 0;
    for (; i + 4 <= data.size; i += 4) {
        sum ^= (uint32_t)number(data.at + i, 4);
        sum = table[3][sum & 255] ^ table[2][sum >> 8 & 255] ^ table[1][sum >> 16 & 255] ^ table[0][sum >> 24];
    }
    for (; i < data.size; i++) sum = table[0][(sum ^ data.at[i]) & 255] ^ sum >> 8;
    return ~sum;
}

/* A member's record in the central directory, or NULL. */
static const unsigned char *find_entry(ct_bytes zip, const char *name) {
    if (zip.size < END_RECORD) return NULL;
    size_t end = zip.size - END_RECORD, length = strlen(name);
    while (memcmp(zip.at + end, "PK\5\6", 4))
        if (!end-- || zip.size - end > END_RECORD + MAX_COMMENT) return NULL;
    for (size_t at = number(zip.at + end + 16, 4); at + ENTRY + length <= end && !memcmp(zip.at + at, "PK\1\2", 4);) {
        const unsigned char *entry = zip.at + at;
        if (number(entry + 28, 2) == length && !memcmp(entry + ENTRY, name, length)) return entry;
        at += ENTRY + number(entry + 28, 2) + number(entry + 30, 2) + number(entry + 32, 2);
    }
    return NULL;
}

static ct_status stored_member(ct_bytes zip, const char *name, ct_bytes *member, ct_error *error) {
    const unsigned char *entry = find_entry(zip, name);
    if (!entry && !find_entry(zip, "manifest.json"))
        return ct_fail(error, CT_ERROR_DAMAGED, "this is not a bundle, or it is cut or damaged. Copy it again.");
    if (!entry)
        return ct_fail(error, CT_ERROR_VERSION, "the bundle has no native plan: it is of format version 1, or its model "
                       "needs ONNX Runtime. Export its checkpoint again with `celltide export`.");
    if (number(entry + 10, 2))
        return ct_fail(error, CT_ERROR_VERSION, "the bundle is of format version 1, or was zipped anew. "
                       "Export its checkpoint again with `celltide export`.");
    size_t at = number(entry + 42, 4), size = number(entry + 20, 4);
    if (at + LOCAL_HEADER <= zip.size) at += LOCAL_HEADER + number(zip.at + at + 26, 2) + number(zip.at + at + 28, 2);
    if (at + size > zip.size || checksum(*member = (ct_bytes){zip.at + at, size}) != number(entry + 16, 4))
        return ct_fail(error, CT_ERROR_DAMAGED, "%s was altered: its checksum does not match. Copy the bundle again.", name);
    return CT_OK;
}

static ct_status ct_find_plan(ct_bytes bundle, ct_precision precision, ct_bytes *plan, ct_error *error) {
    if (precision == CT_PRECISION_FP32) return stored_member(bundle, "model.plan", plan, error);
    ct_status status = stored_member(bundle, "model.int8.plan", plan, error);
    if (status || precision == CT_PRECISION_INT8) return status;
    size_t preference = 4 * (2 + CT_SECTIONS) + offsetof(ct_task, prefers_int8);
    return preference < plan->size && plan->at[preference] ? CT_OK : stored_member(bundle, "model.plan", plan, error);
}

ct_model *ct_open_memory(const void *bytes, size_t size, const ct_options *options, ct_error *error) {
    ct_bytes plan;
    if (!bytes || size > MAX_BUNDLE) return ct_fail(error, CT_ERROR_DAMAGED, "a bundle has 1 byte to 256 MiB."), NULL;
    if (ct_find_plan((ct_bytes){bytes, size}, options ? options->precision : 0, &plan, error)) return NULL;
    ct_model *model = ct_open_plan(plan, options, error);
    if (!model || model->program.ops) return model;
    ct_close(model);
    return ct_fail(error, CT_ERROR_DAMAGED, "the plan has no program."), NULL;
}

ct_model *ct_open_file(const char *path, const ct_options *options, ct_error *error) {
    struct stat facts;
    if (!path || stat(path, &facts) || !S_ISREG(facts.st_mode)) return ct_fail(error, CT_ERROR_FILE, "no such bundle."), NULL;
    if (facts.st_size > MAX_BUNDLE) return ct_fail(error, CT_ERROR_DAMAGED, "a bundle may be at most 256 MiB."), NULL;
    FILE *file = fopen(path, "rbe");
    if (!file) return ct_fail(error, CT_ERROR_FILE, "cannot be read: %s.", strerror(errno)), NULL;
    void *bytes = malloc((size_t)facts.st_size + 1);
    ct_model *model = NULL;
    if (bytes) model = ct_open_memory(bytes, fread(bytes, 1, (size_t)facts.st_size, file), options, error);
    else ct_fail(error, CT_ERROR_MEMORY, "out of memory.");
    free(bytes);
    fclose(file);
    return model;
}

ct_model *ct_open(const char *path, ct_error *error) { return ct_open_file(path, NULL, error); }
