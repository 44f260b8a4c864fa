/* Finds a member of a zip by its central directory, and checks its CRC-32. Nothing is decompressed. */
#include "zip.h"

#include <string.h>

#include "checksum.h"

/* The sizes of three records, and the offsets of their fields, in bytes. */
enum {
    END_RECORD_SIZE = 22,
    END_DIRECTORY_AT = 16,
    MAX_COMMENT = 65535
};
enum {
    ENTRY_SIZE = 46, /* its name, its extra field and its comment follow */
    ENTRY_METHOD = 10,
    ENTRY_CHECKSUM = 16,
    ENTRY_STORED_SIZE = 20,
    ENTRY_FULL_SIZE = 24,
    ENTRY_NAME_LENGTH = 28,
    ENTRY_EXTRA_LENGTH = 30,
    ENTRY_COMMENT_LENGTH = 32,
    ENTRY_HEADER_AT = 42,
};
enum {
    HEADER_SIZE = 30, /* its name, its extra field and the member's bytes follow */
    HEADER_NAME_LENGTH = 26,
    HEADER_EXTRA_LENGTH = 28,
};

static const uint32_t END_SIGNATURE = 0x06054b50;
static const uint32_t ENTRY_SIGNATURE = 0x02014b50;

static uint32_t read_16(const unsigned char *at) {
    return (uint32_t)at[0] | (uint32_t)at[1] << 8;
}

static uint32_t read_32(const unsigned char *at) {
    return read_16(at) | read_16(at + 2) << 16;
}

/* The record that ends a zip, or NULL. Only a comment may follow it. */
static const unsigned char *find_end_record(ct_bytes zip) {
    for (size_t comment = 0; comment <= MAX_COMMENT && END_RECORD_SIZE + comment <= zip.size; comment++) {
        const unsigned char *record = zip.at + (zip.size - END_RECORD_SIZE - comment);
        if (read_32(record) == END_SIGNATURE) {
            return record;
        }
    }
    return NULL;
}

/* A bundle that was unzipped and zipped again has its members in a folder. */
static int is_named(ct_bytes path, const char *name) {
    size_t length = strlen(name);
    if (path.size < length) {
        return 0;
    }
    size_t start = path.size - length;
    int is_whole_name = start == 0 || path.at[start - 1] == '/';
    return is_whole_name && memcmp(path.at + start, name, length) == 0;
}

int ct_is_zip(ct_bytes bytes) {
    return find_end_record(bytes) != NULL;
}

int ct_zip_find(ct_bytes zip, const char *name, ct_zip_entry *entry) {
    const unsigned char *end_record = find_end_record(zip);
    if (!end_record) {
        return 0;
    }
    uint64_t end = (uint64_t)(end_record - zip.at);
    uint64_t at = read_32(end_record + END_DIRECTORY_AT);
    while (at + ENTRY_SIZE <= end && read_32(zip.at + at) == ENTRY_SIGNATURE) {
        const unsigned char *record = zip.at + at;
        ct_bytes path = {record + ENTRY_SIZE, read_16(record + ENTRY_NAME_LENGTH)};
        at += ENTRY_SIZE + path.size;
        if (at <= end && is_named(path, name)) {
            entry->is_compressed = read_16(record + ENTRY_METHOD) != 0;
            entry->checksum = read_32(record + ENTRY_CHECKSUM);
            entry->size = read_32(record + ENTRY_STORED_SIZE);
            entry->full_size = read_32(record + ENTRY_FULL_SIZE);
            entry->header_at = read_32(record + ENTRY_HEADER_AT);
            return 1;
        }
        at += read_16(record + ENTRY_EXTRA_LENGTH) + read_16(record + ENTRY_COMMENT_LENGTH);
    }
    return 0;
}

int ct_zip_locate(ct_bytes zip, ct_zip_entry entry, ct_bytes *member) {
    uint64_t at = (uint64_t)entry.header_at + HEADER_SIZE; /* a size_t of 32 bits could wrap */
    if (at > zip.size) {
        return 0;
    }
    const unsigned char *header = zip.at + entry.header_at;
    at += read_16(header + HEADER_NAME_LENGTH) + read_16(header + HEADER_EXTRA_LENGTH);
    if (at + entry.size > zip.size) {
        return 0;
    }
    *member = (ct_bytes){zip.at + at, entry.size};
    return 1;
}

int ct_zip_read(ct_bytes zip, ct_zip_entry entry, ct_bytes *member) {
    return ct_zip_locate(zip, entry, member) && ct_checksum(*member) == entry.checksum;
}
