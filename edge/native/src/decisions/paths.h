/* Paths through a forecast. At each step a path has a score: a standard normal value, which says where in that
 * step's distribution the path lies. Private to the core. */
#ifndef CELLTIDE_PATHS_H
#define CELLTIDE_PATHS_H

#include "dependence.h"

enum {
    CT_SET_WORDS = 32,
    CT_WORD_BITS = 32,
    CT_PATHS = CT_SET_WORDS * CT_WORD_BITS, /* a chance of 0.05 is then drawn with a deviation of 0.007 */
    CT_NOISE_VALUES = 8192
};

/* Some of the paths. Path p is the bit p / CT_SET_WORDS of the word p % CT_SET_WORDS, which suits vector code. */
typedef struct {
    uint32_t words[CT_SET_WORDS];
} ct_path_set;

/* Cells that share a cover each have a number, from 1. Any two of them have scores of this correlation. */
typedef struct {
    uint32_t member; /* 0 for a cell on its own */
    float correlation;
} ct_company;

typedef struct {
    float scores[CT_PATHS]; /* at the latest step */
    float lasting[CT_PATHS];
    float fading[CT_PATHS];
    float mixed[CT_PATHS];
    float
        noise[CT_NOISE_VALUES + CT_PATHS]; /* standard normal values, shuffled; the first ones follow the last again */
    ct_dependence dependence;
    ct_company company;
    int64_t step_number; /* of the latest step, counted from 1970 */
} ct_paths;

/* Fills in the noise, which is the same in every call. It serves any number of cells. */
void ct_prepare_paths(ct_paths *paths);

/* Starts one cell's paths at the origin, which is given in steps since 1970. */
void ct_start_paths(ct_paths *paths, ct_dependence dependence, ct_company company, int64_t origin_step);

/* Moves the scores on to the next step. The cell's usual errors make up `usual_share` of its variance, and the rest
 * lasts. */
void ct_advance_paths(ct_paths *paths, float usual_share);

/* The score from which a path reaches a limit, given the chance that the step does. */
float ct_score_for(float chance);

/* The paths whose value, of [CT_PATHS], is at or above the limit. */
ct_path_set ct_paths_reaching(const float *values, float limit);

void ct_add_paths(ct_path_set *restrict set, const ct_path_set *restrict more);
float ct_share_of_paths(const ct_path_set *set);

static inline int ct_has_path(const ct_path_set *set, size_t path) {
    return (set->words[path % CT_SET_WORDS] >> (path / CT_SET_WORDS)) & 1;
}

#endif
