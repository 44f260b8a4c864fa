/* Unpacks a deflate stream (RFC 1951). It serves only a bundle's manifest, so it is short and not fast. The program
 * links libc and libm alone, which rules out zlib. The bytes are untrusted. */
#include <string.h>

#include "cli.h"

enum {
    STORED_BLOCK,
    FIXED_BLOCK,
    DYNAMIC_BLOCK
};

enum {
    MAX_CODE_BITS = 15,
    END_OF_BLOCK = 256, /* the symbols below it are bytes, and those above it lengths */
    LONGEST_MATCH_SYMBOL = 285,
    LONGEST_MATCH = 258,
    LITERAL_SYMBOLS = 288,
    DISTANCE_SYMBOLS = 32,
    USED_DISTANCE_SYMBOLS = 30,
    WIDTH_SYMBOLS = 19,
    REPEAT_WIDTH = 16,   /* the width before it, 3 to 6 times */
    FEW_ZERO_WIDTHS = 17 /* 3 to 10; the last symbol gives 11 to 138 */
};

typedef struct {
    ct_bytes packed;
    size_t bits_read;
    unsigned char *out;
    size_t size;
    size_t written;
    bool is_damaged;
} stream;

/* A Huffman code in which shorter words come first, and words of one width are in the order of their symbols. */
typedef struct {
    unsigned words_of_width[MAX_CODE_BITS + 1];
    uint16_t symbols[LITERAL_SYMBOLS]; /* in the order of their words */
} huffman_code;

/* A number's lowest bit comes first. */
static unsigned read_bits(stream *in, unsigned count) {
    unsigned value = 0;
    for (unsigned i = 0; i < count; i++) {
        size_t byte = in->bits_read / 8;
        if (byte >= in->packed.size) {
            in->is_damaged = true;
            return 0;
        }
        value |= (unsigned)((in->packed.at[byte] >> (in->bits_read % 8)) & 1) << i;
        in->bits_read++;
    }
    return value;
}

static void write_byte(stream *in, unsigned byte) {
    if (in->written == in->size) {
        in->is_damaged = true;
        return;
    }
    in->out[in->written] = (unsigned char)byte;
    in->written++;
}

/* `widths` has the bits of each symbol's word, or 0 for a symbol that is not used. */
static huffman_code code_of(const uint8_t *widths, size_t count) {
    huffman_code code = {0};
    size_t words = 0;
    for (unsigned width = 1; width <= MAX_CODE_BITS; width++) {
        for (size_t symbol = 0; symbol < count; symbol++) {
            if (widths[symbol] == width) {
                code.symbols[words] = (uint16_t)symbol;
                code.words_of_width[width]++;
                words++;
            }
        }
    }
    return code;
}

static unsigned read_symbol(stream *in, const huffman_code *code) {
    unsigned rank = 0;    /* of the bits so far, among those of their width that no shorter word begins */
    unsigned shorter = 0; /* the number of words that are shorter */
    for (unsigned width = 1; width <= MAX_CODE_BITS; width++) {
        rank = 2 * rank + read_bits(in, 1);
        if (rank < code->words_of_width[width]) {
            return code->symbols[shorter + rank];
        }
        rank -= code->words_of_width[width];
        shorter += code->words_of_width[width];
    }
    in->is_damaged = true;
    return 0;
}

/* Lengths and distances come in groups of `group` symbols. From the third on, each group has one more extra bit. */
static unsigned read_grouped(stream *in, unsigned index, unsigned group) {
    if (index < 2 * group) {
        return index;
    }
    unsigned extra_bits = index / group - 1;
    return ((group + index % group) << extra_bits) + read_bits(in, extra_bits);
}

static void copy_match(stream *in, unsigned symbol, const huffman_code *distances) {
    unsigned length = LONGEST_MATCH;
    if (symbol < LONGEST_MATCH_SYMBOL) {
        length = 3 + read_grouped(in, symbol - END_OF_BLOCK - 1, 4);
    }
    unsigned distance_symbol = read_symbol(in, distances);
    size_t distance = 1 + read_grouped(in, distance_symbol, 2);
    if (symbol > LONGEST_MATCH_SYMBOL || distance_symbol >= USED_DISTANCE_SYMBOLS || distance > in->written) {
        in->is_damaged = true;
    }
    for (unsigned i = 0; i < length && !in->is_damaged; i++) {
        write_byte(in, in->out[in->written - distance]);
    }
}

/* `widths` has those of the literals and lengths, and then those of the distances. */
static void read_coded_block(stream *in, const uint8_t *widths, size_t literal_count, size_t distance_count) {
    huffman_code literals = code_of(widths, literal_count);
    huffman_code distances = code_of(widths + literal_count, distance_count);
    while (!in->is_damaged) {
        unsigned symbol = read_symbol(in, &literals);
        if (symbol == END_OF_BLOCK) {
            return;
        }
        if (symbol < END_OF_BLOCK) {
            write_byte(in, symbol);
        } else {
            copy_match(in, symbol, &distances);
        }
    }
}

static void read_stored_block(stream *in) {
    in->bits_read = (in->bits_read + 7) / 8 * 8;
    unsigned length = read_bits(in, 16);
    unsigned complement = read_bits(in, 16);
    if ((length ^ complement) != 0xffff) {
        in->is_damaged = true;
    }
    for (unsigned i = 0; i < length && !in->is_damaged; i++) {
        write_byte(in, read_bits(in, 8));
    }
}

static void read_fixed_block(stream *in) {
    uint8_t widths[LITERAL_SYMBOLS + DISTANCE_SYMBOLS];
    memset(widths, 8, LITERAL_SYMBOLS);
    memset(widths + 144, 9, END_OF_BLOCK - 144);
    memset(widths + END_OF_BLOCK, 7, 280 - END_OF_BLOCK);
    memset(widths + LITERAL_SYMBOLS, 5, DISTANCE_SYMBOLS);
    read_coded_block(in, widths, LITERAL_SYMBOLS, DISTANCE_SYMBOLS);
}

/* The code in which a dynamic block gives the widths of its two other codes. */
static huffman_code read_width_code(stream *in) {
    static const uint8_t ORDER[WIDTH_SYMBOLS] = {16, 17, 18, 0, 8, 7, 9, 6, 10, 5, 11, 4, 12, 3, 13, 2, 14, 1, 15};
    uint8_t widths[WIDTH_SYMBOLS] = {0};
    unsigned given = 4 + read_bits(in, 4);
    for (unsigned i = 0; i < given; i++) {
        widths[ORDER[i]] = (uint8_t)read_bits(in, 3);
    }
    return code_of(widths, WIDTH_SYMBOLS);
}

static void read_widths(stream *in, uint8_t *widths, size_t count) {
    huffman_code code = read_width_code(in);
    size_t filled = 0;
    while (filled < count && !in->is_damaged) {
        unsigned symbol = read_symbol(in, &code);
        unsigned width = 0;
        size_t times = 1;
        if (symbol < REPEAT_WIDTH) {
            width = symbol;
        } else if (symbol == REPEAT_WIDTH) {
            width = filled > 0 ? widths[filled - 1] : 0;
            times = 3 + read_bits(in, 2);
        } else {
            times = symbol == FEW_ZERO_WIDTHS ? 3 + read_bits(in, 3) : 11 + read_bits(in, 7);
        }
        if (times > count - filled) {
            in->is_damaged = true;
            return;
        }
        memset(widths + filled, (int)width, times);
        filled += times;
    }
}

static void read_dynamic_block(stream *in) {
    uint8_t widths[LITERAL_SYMBOLS + DISTANCE_SYMBOLS] = {0};
    size_t literal_count = END_OF_BLOCK + 1 + read_bits(in, 5);
    size_t distance_count = 1 + read_bits(in, 5);
    read_widths(in, widths, literal_count + distance_count);
    read_coded_block(in, widths, literal_count, distance_count);
}

bool inflate_exactly(ct_bytes packed, unsigned char *out, size_t size) {
    stream in = {.packed = packed, .out = out, .size = size};
    bool is_last = false;
    while (!is_last && !in.is_damaged) {
        is_last = read_bits(&in, 1);
        switch (read_bits(&in, 2)) {
        case STORED_BLOCK:
            read_stored_block(&in);
            break;
        case FIXED_BLOCK:
            read_fixed_block(&in);
            break;
        case DYNAMIC_BLOCK:
            read_dynamic_block(&in);
            break;
        default:
            in.is_damaged = true;
        }
    }
    return !in.is_damaged && in.written == size;
}
