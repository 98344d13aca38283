/* What every kernel source starts from: the export macro, small integer helpers and working memory.
 *
 * A header that has a `.c` file of the same name declares what Python may call. `build.py` hands such headers to cffi,
 * so they may hold only declarations, includes and integer constants, and no macro but KERNEL.
 * Python checks every shape and range before a call.
 */
#pragma once

#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* KERNEL marks a function that the shared library exports. */
#ifdef _WIN32
#define KERNEL __declspec(dllexport)
#else
#define KERNEL __attribute__((visibility("default")))
#endif

#define INLINE static inline __attribute__((always_inline, unused))

/* UNROLLED stands before a loop with a constant number of rounds.
 * With the sanitizers' check at every access, unrolled loops would take many minutes to compile. */
#ifdef SANITIZED
#define UNROLLED
#else
#define UNROLLED _Pragma("GCC unroll 32")
#endif

/* KEEP_SCALAR stands in a loop that the compiler must not vectorise, because trying would take it minutes. */
#define KEEP_SCALAR __asm__ volatile("")

#include "machine.h"
#include "scratch.h"

INLINE int64_t min64(int64_t a, int64_t b) { return a < b ? a : b; }
INLINE int64_t max64(int64_t a, int64_t b) { return a > b ? a : b; }

/* Return the number nearest to `value` that lies from `low` to `high`, both included. */
INLINE int64_t clamp(int64_t value, int64_t low, int64_t high) { return min64(max64(value, low), high); }

/* Round `value`, which must not be negative, up to a multiple of `multiple`. */
INLINE int64_t round_up(int64_t value, int64_t multiple) { return (value + multiple - 1) / multiple * multiple; }
