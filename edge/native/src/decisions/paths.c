/* The noise of a step depends on that step's time alone. So the same input gives the same paths, a cell's paths do not
 * depend on the other cells in a call, and what the draw is off by on one day evens out over many. */
#include "paths.h"

#include <math.h>
#include <string.h>

#include "../distribution.h"

typedef enum {
    PART_LASTING,
    PART_FADING,
    PART_NEW,
    PARTS
} error_part;

/* The last step of SplitMix64 (Steele, Lea and Flood, 2014): neighbouring keys give unrelated numbers. */
static uint64_t scrambled(uint64_t key) {
    key = (key ^ (key >> 30)) * 0xbf58476d1ce4e5b9u;
    key = (key ^ (key >> 27)) * 0x94d049bb133111ebu;
    return key ^ (key >> 31);
}

void ct_prepare_paths(ct_paths *paths) {
    float *noise = paths->noise;
    for (size_t i = 0; i < CT_NOISE_VALUES / 2; i++) {
        noise[i] = (float)ct_normal_quantile(((double)i + 0.5) / CT_NOISE_VALUES);
        noise[CT_NOISE_VALUES - 1 - i] = -noise[i];
    }
    for (uint32_t i = CT_NOISE_VALUES - 1; i > 0; i--) {
        uint32_t other = (uint32_t)scrambled(i) % (i + 1);
        float value = noise[i];
        noise[i] = noise[other];
        noise[other] = value;
    }
    memcpy(noise + CT_NOISE_VALUES, noise, CT_PATHS * sizeof *noise);
}

static const float *noise_of_member(const ct_paths *paths, error_part part, uint32_t member) {
    uint64_t key = ((uint64_t)member << 48) + (uint64_t)paths->step_number * PARTS + part;
    return paths->noise + scrambled(key) % CT_NOISE_VALUES;
}

/* target = kept * target + weight * added */
static void blend(float *restrict target, float kept, const float *restrict added, float weight) {
    for (size_t i = 0; i < CT_PATHS; i++) {
        target[i] = kept * target[i] + weight * added[i];
    }
}

/* A standard normal value for each path, for one part of the error at the latest step. It holds until the next call. */
static const float *draw(ct_paths *paths, error_part part) {
    const float *shared = noise_of_member(paths, part, 0);
    ct_company company = paths->company;
    if (!company.member) {
        return shared;
    }
    memcpy(paths->mixed, shared, sizeof paths->mixed);
    const float *unshared = noise_of_member(paths, part, company.member);
    blend(paths->mixed, sqrtf(company.correlation), unshared, sqrtf(1 - company.correlation));
    return paths->mixed;
}

void ct_start_paths(ct_paths *paths, ct_dependence dependence, ct_company company, int64_t origin_step) {
    paths->dependence = dependence;
    paths->company = company;
    paths->step_number = origin_step;
    memcpy(paths->lasting, draw(paths, PART_LASTING), sizeof paths->lasting);
    memcpy(paths->fading, draw(paths, PART_FADING), sizeof paths->fading);
}

static void add_up_parts(float *restrict scores, const float *restrict lasting, const float *restrict fading,
                         const float *restrict fresh, ct_dependence dependence) {
    float lasting_weight = sqrtf(dependence.lasting);
    float fading_weight = sqrtf(dependence.fading);
    float fresh_weight = sqrtf(fmaxf(1 - dependence.lasting - dependence.fading, 0));
    for (size_t i = 0; i < CT_PATHS; i++) {
        scores[i] = lasting_weight * lasting[i] + fading_weight * fading[i] + fresh_weight * fresh[i];
    }
}

void ct_advance_paths(ct_paths *paths, float usual_share) {
    float carry_over = paths->dependence.carry_over;
    paths->step_number++;
    blend(paths->fading, carry_over, draw(paths, PART_FADING), sqrtf(1 - carry_over * carry_over));
    ct_dependence of_step = {
        .lasting = 1 - usual_share + usual_share * paths->dependence.lasting,
        .fading = usual_share * paths->dependence.fading,
    };
    add_up_parts(paths->scores, paths->lasting, paths->fading, draw(paths, PART_NEW), of_step);
}

float ct_score_for(float chance) {
    if (chance <= 0) {
        return INFINITY;
    }
    return chance < 1 ? (float)-ct_normal_quantile(chance) : -INFINITY;
}

ct_path_set ct_paths_reaching(const float *values, float limit) {
    ct_path_set set = {{0}};
    for (size_t bit = 0; bit < CT_WORD_BITS; bit++) {
        uint32_t mask = (uint32_t)1 << bit;
        for (size_t i = 0; i < CT_SET_WORDS; i++) {
            set.words[i] |= values[bit * CT_SET_WORDS + i] >= limit ? mask : 0;
        }
    }
    return set;
}

void ct_add_paths(ct_path_set *restrict set, const ct_path_set *restrict more) {
    for (size_t i = 0; i < CT_SET_WORDS; i++) {
        set->words[i] |= more->words[i];
    }
}

/* Adds neighbouring bits, then pairs, and so on. Unlike the compiler's own count, this becomes vector code. */
static uint32_t count_bits(uint32_t word) {
    word -= (word >> 1) & 0x55555555u;
    word = (word & 0x33333333u) + ((word >> 2) & 0x33333333u);
    word = (word + (word >> 4)) & 0x0f0f0f0fu;
    word += word >> 8;
    return (word + (word >> 16)) & 0x3fu;
}

float ct_share_of_paths(const ct_path_set *set) {
    uint32_t count = 0;
    for (size_t i = 0; i < CT_SET_WORDS; i++) {
        count += count_bits(set->words[i]);
    }
    return (float)count / CT_PATHS;
}
