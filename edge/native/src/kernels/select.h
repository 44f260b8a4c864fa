/* Finds the value of a given rank among values that are not negative. It counts, and does not sort: vector passes
 * narrow a bracket until it holds only a few values. Lists are padded with -1, which no bracket holds. */

enum {
    FEW_VALUES = 16, /* so few are compared with one another */
    PADDING_VECTORS = 4,
    CACHE_LINE_FLOATS = 16,
    AIM_OFFSET = FEW_VALUES / 4, /* ranks: two cuts that miss by as much again still leave only a few values */
    MAX_LOWERINGS = 3,           /* of a guess, before it falls to 0 */
    HALVING_PERIOD = 3,          /* every third round halves the bracket, in case interpolation is slow */
    ROUNDS_BEFORE_TIES = 4,      /* from then on, many equal values are suspected */
};
static const float PADDING = -1;
static const float GUESS_LOWERING = 0.6f;

/* The answer lies in (low, high]. */
typedef struct {
    float low;
    float high;
    size_t above_low; /* counts of values */
    size_t above_high;
} value_bracket;

/* Pads a list to whole groups of vectors, and returns its padded size. */
INLINE size_t pad_list(float *values, size_t count) {
    const size_t group = PADDING_VECTORS * LANES;
    UNROLL
    for (int v = 0; v < PADDING_VECTORS; v++) {
        store(values + count + v * LANES, splat(PADDING));
    }
    return (count + group - 1) / group * group;
}

/* Copies the values in (low, high] to `out`, and returns their number. */
static size_t collect(const float *values, size_t size, float low, float high, float *out) {
    size_t count = 0;
    for (size_t i = 0; i < size; i += LANES) {
        floats part = load(values + i);
        unsigned inside = above(part, splat(low)) & ~above(part, splat(high));
        store(out + count, compress(inside, part));
        count += (size_t)__builtin_popcount(inside);
    }
    return count;
}

/* Copies the values above `low` to `out`, and returns their number. This pass leaves the way to memory idle, so
 * meanwhile it fetches as many floats at `upcoming` into the cache. */
static size_t collect_above(const float *values, size_t size, float low, float *out, const float *upcoming) {
    const size_t group = PADDING_VECTORS * LANES;
    size_t count = 0;
    for (size_t i = 0; i < size; i += group) {
        UNROLL
        for (size_t line = 0; line < group; line += CACHE_LINE_FLOATS) {
            __builtin_prefetch(upcoming + i + line);
        }
        UNROLL
        for (int v = 0; v < PADDING_VECTORS; v++) {
            floats part = load(values + i + v * LANES);
            unsigned chosen = above(part, splat(low));
            store(out + count, compress(chosen, part));
            count += (size_t)__builtin_popcount(chosen);
        }
    }
    return count;
}

INLINE float largest_of(const float *values, size_t size) {
    floats largest = splat(PADDING);
    for (size_t i = 0; i < size; i += 2 * LANES) {
        largest = vmax(largest, vmax(load(values + i), load(values + i + LANES)));
    }
    return max_lanes(largest);
}

static float largest_up_to(const float *values, size_t size, float limit) {
    floats largest = splat(PADDING);
    for (size_t i = 0; i < size; i += LANES) {
        floats part = load(values + i);
        largest = vmax(largest, choose(part > limit, splat(PADDING), part));
    }
    return max_lanes(largest);
}

/* Where to cut the bracket. Tails are about exponential, so it interpolates on the logarithm of the counts. It aims a
 * little off the rank, toward the bracket's farther end, so that this end is the one that moves in. */
INLINE float cut_of(value_bracket bracket, size_t rank, int round) {
    int low_is_farther = bracket.above_low - rank > rank - bracket.above_high;
    float aim = (float)rank + (low_is_farther ? AIM_OFFSET : -AIM_OFFSET);
    float from_low = (float)bracket.above_low + 1;
    float share = logf(from_low / (aim + 1)) / logf(from_low / ((float)bracket.above_high + 1));
    int halves = round % HALVING_PERIOD == HALVING_PERIOD - 1;
    return bracket.low + (bracket.high - bracket.low) * (halves ? 0.5f : share);
}

_Static_assert(FEW_VALUES <= PADDING_VECTORS * LANES, "padding must fill the list of few values");

/* Of the few values in the bracket, the smallest that has at most `rank` of all the values above it. */
INLINE float select_among_few(const float *values, size_t size, value_bracket bracket, size_t rank) {
    float few[FEW_VALUES + PADDING_VECTORS * LANES];
    size_t count = collect(values, size, bracket.low, bracket.high, few);
    pad_list(few, count);
    int32_t max_larger = (int32_t)(rank - bracket.above_high);
    floats negated_best = splat(-INFINITY);
    UNROLL
    for (size_t i = 0; i < FEW_VALUES; i += LANES) {
        floats part = load(few + i);
        ints larger_counts = {0};
        UNROLL
        for (size_t j = 0; j < FEW_VALUES; j++) {
            larger_counts -= splat(few[j]) > part;
        }
        ints qualifies = (larger_counts <= max_larger) & (part >= 0);
        negated_best = vmax(negated_best, choose(qualifies, -part, negated_best));
    }
    return -max_lanes(negated_best);
}

INLINE float select_in_bracket(const float *values, size_t size, value_bracket bracket, size_t rank) {
    for (int round = 0; bracket.above_low - bracket.above_high > FEW_VALUES; round++) {
        float cut = cut_of(bracket, rank, round);
        if (round >= ROUNDS_BEFORE_TIES) { /* step down to the next value that occurs */
            bracket.high = largest_up_to(values, size, bracket.high);
            float below_high = nextafterf(bracket.high, 0);
            if (count_above(values, size, below_high) > rank) {
                return bracket.high;
            }
            if (!(cut > bracket.low && cut < below_high)) {
                cut = below_high;
            }
        }
        size_t above_cut = count_above(values, size, cut);
        if (above_cut > rank) {
            bracket.low = cut;
            bracket.above_low = above_cut;
        } else {
            bracket.high = cut;
            bracket.above_high = above_cut;
        }
    }
    return select_among_few(values, size, bracket, rank);
}

/* A padded list that holds every value above `low`. */
typedef struct {
    const float *values;
    size_t count;
    size_t size; /* with the padding */
    float low;
} shortlist;

/* Lists more than `rank` of the largest values in `scratch`, or all that are above 0 if those are fewer. `size` counts
 * the padding too. The list is short if `guess` lies a little below the value of that rank. `upcoming` is
 * the data that the caller reads next. */
INLINE shortlist list_largest(const float *values, size_t size, size_t rank, float guess, float *scratch,
                              const float *upcoming) {
    float low = guess;
    size_t count = collect_above(values, size, low, scratch, upcoming);
    for (int lowerings = 0; count <= rank && low > 0; lowerings++) {
        low = lowerings < MAX_LOWERINGS ? low * GUESS_LOWERING : 0;
        count = collect_above(values, size, low, scratch, upcoming);
    }
    return (shortlist){.values = scratch, .count = count, .size = pad_list(scratch, count), .low = low};
}

/* The value that has `rank` others before it, from the largest down. */
INLINE float select_rank(shortlist list, size_t rank) {
    if (list.count <= rank) {
        return 0;
    }
    value_bracket bracket = {
        .low = list.low, .high = largest_of(list.values, list.size), .above_low = list.count, .above_high = 0};
    return select_in_bracket(list.values, list.size, bracket, rank);
}
