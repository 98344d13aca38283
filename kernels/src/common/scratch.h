/* Working memory for one call of a kernel, which is freed all at once.
 *
 *     Scratch scratch = {0};
 *     float *sums = scratch_alloc(&scratch, count, sizeof(float));
 *     if (!scratch.failed)
 *         ...
 *     return scratch_free(&scratch);
 *
 * `kernel.h` includes this file.
 */
#pragma once

/* Under AddressSanitizer, these mark bytes that are allocated but must not be touched, and lift that mark again. */
#ifdef SANITIZED
#include <sanitizer/asan_interface.h>
#define POISON(start, bytes) __asan_poison_memory_region(start, bytes)
#define UNPOISON(start, bytes) __asan_unpoison_memory_region(start, bytes)
#else
#define POISON(start, bytes) ((void)(start), (void)(bytes))
#define UNPOISON(start, bytes) ((void)(start), (void)(bytes))
#endif

enum { CACHE_LINE = 64 };

typedef struct {
    /* The newest allocation. Each allocation starts with a pointer to the one before it. */
    void *newest;
    /* Whether any allocation has failed. Check it once, after the last allocation and before using any of them. */
    int failed;
} Scratch;

/* Allocate `count` zeroed items of `size` bytes each, starting on a cache line. Return NULL if memory has run out.
 *
 * The caller may touch only those items. A loop that ends with a whole vector must round `count` up itself.
 * The alignment leaves gaps on both sides, which are poisoned so that AddressSanitizer sees an overrun into them. */
INLINE void *scratch_alloc(Scratch *scratch, int64_t count, size_t size)
{
    size_t item_bytes = (size_t)count * size;
    size_t block_bytes = item_bytes + 3 * CACHE_LINE;
    char *block = calloc(block_bytes, 1);
    if (!block) {
        scratch->failed = 1;
        return NULL;
    }
    *(void **)block = scratch->newest;
    scratch->newest = block;

    size_t offset = 2 * CACHE_LINE - (uintptr_t)block % CACHE_LINE;
    POISON(block + sizeof(void *), offset - sizeof(void *));
    POISON(block + offset + item_bytes, block_bytes - offset - item_bytes);
    return block + offset;
}

/* Free all that was allocated from `scratch`. Return the kernel's status: NO_MEMORY if any allocation failed. */
INLINE Status scratch_free(Scratch *scratch)
{
    while (scratch->newest) {
        void **block = scratch->newest;
        scratch->newest = *block;
        free(block);
    }
    return scratch->failed ? NO_MEMORY : DONE;
}
