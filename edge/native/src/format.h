/* The records of a plan file, apart from those of its program (docs/formats.md). Private to the core. */
#ifndef CELLTIDE_FORMAT_H
#define CELLTIDE_FORMAT_H

#include "celltide.h"

enum {
    CT_PLAN_MAGIC = 0x4c505443, /* "CTPL" */
    CT_PLAN_VERSION = 3,
    CT_OLDEST_PLAN_VERSION = 2, /* that the core reads */
    CT_WORD = 4,                /* bytes in a stored float or integer */
    CT_TABLE_LEVELS = 34,       /* quantiles in a table of validation errors, and the most that a network may give */
    CT_MIN_WINDOW = 8,
    CT_MAX_WINDOW = 1 << 17,
    CT_MAX_RANKED = 64, /* neighbours that a plan holds for each cell */
    CT_PROBE_GAP = 255, /* the byte that stands for a gap in a probe's window */
};

typedef struct {
    const unsigned char *at;
    size_t size;
} ct_bytes;

/* The sections, in the order in which they follow the header. */
enum ct_section {
    CT_TASK,
    CT_TEXTS,
    CT_ZONE,
    CT_LEVELS,
    CT_TABLES,
    CT_SPANS,
    CT_STEP_SPANS,
    CT_GRAPH,
    CT_PROBE,
    CT_PROGRAM,
    CT_SECTIONS
};

typedef struct {
    uint32_t magic;
    uint32_t version;
    uint32_t sizes[CT_SECTIONS]; /* bytes */
} ct_plan_header;

/* The order of the section of texts. Each text ends in a zero byte. */
enum ct_text {
    CT_MODEL_NAME,
    CT_KPI_NAME,
    CT_ZONE_NAME,
    CT_FIRST_CELL_NAME
};

enum ct_sign {
    CT_SIGNED,
    CT_NON_NEGATIVE,
    CT_SIGN_BY_WINDOW /* non-negative for a cell whose window has no negative value */
};

typedef struct {
    int32_t step;    /* seconds; 0 for a model that takes any step */
    int32_t window;  /* steps; 0 for a model that takes any step */
    int32_t horizon; /* steps */
    int32_t kind;    /* a ct_kind */
    int32_t sign;    /* a ct_sign */
    int32_t kpis;
    int32_t details;       /* outputs for each cell that are not forecasts */
    int32_t precision;     /* a ct_precision: that of this plan */
    int32_t prefers_int8;  /* whether int8 is the bundle's default */
    int32_t local_steps;   /* whether steps ahead follow local time */
    int32_t graphs;        /* tables of neighbours for each cell */
    int32_t neighbours;    /* in each table */
    int32_t fixed_cells;   /* whether a request must hold just the cells of the stored graph */
    int32_t cells;         /* in the stored graph */
    int32_t ranked;        /* neighbours that the stored graph lists for each cell; 0 if it changes with time */
    int32_t idle_recent;   /* latest steps that a model of idle windows reads; 0 for a forecaster */
    int32_t idle_classes;  /* whether that model gives a chance for every possible window */
    int32_t table_loads;   /* ranges of the forecast that have their own tables of errors */
    int32_t table_groups;  /* groups of steps ahead that have their own tables of errors */
    float idle_below;      /* the idle threshold of a cell that the stored graph lacks */
    float idle_confidence; /* the least at which a cell should sleep */
    float peak_chance;     /* at which the peak flag is raised; 0 where the tables hold a cut for each group of steps */
    /* Of the last so many spans, and step spans, the network reads the share of gaps in place of the mean.
     * A task of version 2 ends before these two. */
    int32_t gap_spans;
    int32_t step_gap_spans;
    int32_t takes_raw; /* whether the network reads and gives KPI units. A task may end before it, and then it is 0. */
} ct_task;

/* What a span's position is counted from. */
enum ct_anchor {
    CT_AT_ORIGIN, /* the newest step of the window */
    CT_BY_SEASON, /* the newest step with the same time of day as the step ahead */
    CT_BY_WEEK,   /* the newest step with the same time of week */
    CT_ANCHORS
};

/* A stretch of the window whose mean a network reads, in terms that fit any step. A minute is a 1440th of a
 * season. Where a size is given both in steps and in minutes, the larger counts. */
typedef struct {
    int32_t anchor; /* a ct_anchor */
    int32_t back;   /* seasons before the anchor; weeks for CT_BY_WEEK */
    int32_t shift;  /* steps by which its end is then moved forward; a negative shift has no minutes */
    int32_t shift_minutes;
    int32_t steps; /* its length */
    int32_t minutes;
} ct_span;

#endif
