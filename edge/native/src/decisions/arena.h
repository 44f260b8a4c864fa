/* Hands out the parts of a caller's block of memory. Private to the core. */
#ifndef CELLTIDE_ARENA_H
#define CELLTIDE_ARENA_H

#include "celltide.h"

/* An arena of zeros has no block. It only adds up the sizes, so the code that lays a block out also measures it. */
typedef struct {
    unsigned char *bytes;
    size_t used;
    int overflowed;
} ct_arena;

ct_arena ct_arena_in(ct_memory memory);

/* Room for [rows][columns] items. It is not cleared. */
void *ct_take(ct_arena *arena, size_t rows, size_t columns, size_t item_size);

/* The size of a block, of any alignment, that holds what was taken; 0 if that overflows. */
size_t ct_arena_size(const ct_arena *arena);

/* Whether a block has the size that ct_arena_size gave. */
int ct_memory_holds(ct_memory memory, size_t size);

#endif
