/* What every kernel source starts from.
 *
 * A header beside the sources holds only declarations that Python may call: no macros but KERNEL, includes and
 * whole-number constants. `build.py` hands those headers to cffi. Python checks every shape and range before a call.
 */
#pragma once

#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#ifdef _WIN32
#define KERNEL __declspec(dllexport)
#else
#define KERNEL __attribute__((visibility("default")))
#endif

#define INLINE static inline __attribute__((always_inline, unused))
/* Unrolled loops with a check at every access would take many minutes to compile. */
#ifdef SANITIZED
#define UNROLLED
#else
#define UNROLLED _Pragma("GCC unroll 32")
#endif

#include "machine.h"

INLINE int64_t least(int64_t a, int64_t b) { return a < b ? a : b; }
INLINE int64_t most(int64_t a, int64_t b) { return a > b ? a : b; }
INLINE int64_t clamp(int64_t value, int64_t low, int64_t high) { return least(most(value, low), high); }
INLINE int64_t round_up(int64_t value, int64_t multiple) { return (value + multiple - 1) / multiple * multiple; }

/* Working memory that is freed all at once. Take every piece, then look at `failed` before using any. */
typedef struct {
    void *last;
    int failed;
} Scratch;

enum { CACHE_LINE = 64 };

/* Zeros that start on a cache line, with a spare line behind them for a last, partly used vector. */
INLINE void *take(Scratch *scratch, int64_t count, size_t size)
{
    void **block = calloc((size_t)count * size + 3 * CACHE_LINE, 1);
    if (!block) {
        scratch->failed = 1;
        return NULL;
    }
    *block = scratch->last;
    scratch->last = block;
    return (char *)block + 2 * CACHE_LINE - (uintptr_t)block % CACHE_LINE;
}

INLINE Status release(Scratch *scratch)
{
    while (scratch->last) {
        void **block = scratch->last;
        scratch->last = *block;
        free(block);
    }
    return scratch->failed ? NO_MEMORY : DONE;
}
