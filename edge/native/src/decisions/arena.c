#include "arena.h"

enum {
    ALIGNMENT = 16
};

static const size_t MAX_SIZE = SIZE_MAX / 4; /* so that the sum of two sizes cannot wrap */

ct_arena ct_arena_in(ct_memory memory) {
    size_t padding = (ALIGNMENT - (uintptr_t)memory.bytes % ALIGNMENT) % ALIGNMENT;
    return (ct_arena){.bytes = (unsigned char *)memory.bytes + padding};
}

void *ct_take(ct_arena *arena, size_t rows, size_t columns, size_t item_size) {
    size_t size;
    int wraps = __builtin_mul_overflow(rows, columns, &size) || __builtin_mul_overflow(size, item_size, &size);
    if (wraps || size > MAX_SIZE || arena->used > MAX_SIZE) {
        arena->overflowed = 1;
        return NULL;
    }
    void *part = arena->bytes ? arena->bytes + arena->used : NULL;
    arena->used += (size + ALIGNMENT - 1) / ALIGNMENT * ALIGNMENT;
    return part;
}

size_t ct_arena_size(const ct_arena *arena) {
    return arena->overflowed ? 0 : arena->used + ALIGNMENT;
}

int ct_memory_holds(ct_memory memory, size_t size) {
    return memory.bytes && size && memory.size >= size;
}
