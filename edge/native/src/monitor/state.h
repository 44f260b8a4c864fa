/* The records of a monitor's saved state (docs/formats.md). They are little-endian, and have no padding.
 * The header is followed by the texts, the readings and the spells. Private to the core. */
#ifndef CELLTIDE_MONITOR_STATE_H
#define CELLTIDE_MONITOR_STATE_H

#include "../checksum.h"

enum {
    CT_STATE_MAGIC = 0x534d5443, /* "CTMS" */
    CT_STATE_VERSION = 1
};

typedef struct {
    uint32_t magic;
    uint32_t version;
    uint32_t checksum; /* of every byte after it */
    int32_t step;      /* seconds */
    uint32_t kpis;
    uint32_t cells;
    uint32_t steps; /* for each cell, up to the origin */
    uint32_t text_bytes;
    uint32_t spells;
    uint32_t has_searched; /* whether the spells are the result of a search */
    uint32_t search_key;   /* a checksum of the model and the settings of that search */
    uint32_t reserved;
    int64_t origin;
    int64_t changed_from; /* the earliest step that the search has not seen as it is; INT64_MAX if there is none */
    int64_t mark;
} ct_state_header;

typedef struct {
    int64_t start;
    int64_t end;
    int64_t noticed;
    uint32_t cell; /* its place among the saved names */
    uint32_t kind; /* a ct_spell_kind */
    float measured;
    float expected;
    uint32_t settled;
    uint32_t reserved;
} ct_saved_spell;

/* The checksum that belongs in the header of a state, which is at least a header long. */
static inline uint32_t ct_state_checksum(ct_bytes state) {
    size_t start = offsetof(ct_state_header, step);
    return ct_checksum((ct_bytes){state.at + start, state.size - start});
}

#endif
