/* As much of the zip format as a bundle needs. The bytes are untrusted. Private to the core. */
#ifndef CELLTIDE_ZIP_H
#define CELLTIDE_ZIP_H

#include "format.h"

/* What the central directory says of a member. */
typedef struct {
    int is_compressed;
    uint32_t checksum;
    uint32_t size;      /* as stored */
    uint32_t full_size; /* once it is inflated */
    uint32_t header_at; /* the offset of its local header */
} ct_zip_entry;

/* Whether the bytes end as a zip does. */
int ct_is_zip(ct_bytes bytes);

/* Returns 0 if the bytes are no zip, or hold no member of that name in any folder. */
int ct_zip_find(ct_bytes zip, const char *name, ct_zip_entry *entry);

/* Points `member` to an entry's bytes within the zip, as they are stored. Returns 0 if they are cut. */
int ct_zip_locate(ct_bytes zip, ct_zip_entry entry, ct_bytes *member);

/* The same for an entry that is not compressed. It also returns 0 if the bytes fail their checksum. */
int ct_zip_read(ct_bytes zip, ct_zip_entry entry, ct_bytes *member);

#endif
