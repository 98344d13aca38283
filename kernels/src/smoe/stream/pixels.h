/* Operations on blocks of 8-bit samples. Each has a plain form, and most have one in x86 intrinsics with equal results.
 *
 * Widths are powers of two from 4 to 64.
 */
#pragma once

#include "../../common/kernel.h"

/* A build that sets VECTOR_BYTES asks for no intrinsics, as in `simd.h`. */
#if defined(__SSE2__) && !defined(VECTOR_BYTES)
#define PIXELS_SSE2
#include <immintrin.h>
#ifdef __AVX2__
#define PIXELS_AVX2
#endif
#endif

/* A function that is too large to inline everywhere, and that not every source uses. */
#define SHARED static __attribute__((unused))

/* Run `statement` with the constant SIDE equal to `side`, so that the compiler can specialise its loops. */
#define WITH_CONSTANT_SIDE(side, statement)                                                                           \
    switch (side) {                                                                                                   \
    case 4: { enum { SIDE = 4 }; statement; break; }                                                                  \
    case 8: { enum { SIDE = 8 }; statement; break; }                                                                  \
    case 16: { enum { SIDE = 16 }; statement; break; }                                                                \
    case 32: { enum { SIDE = 32 }; statement; break; }                                                                \
    default: { enum { SIDE = 64 }; statement; break; }                                                                \
    }

/* The top left sample of a block, and the distance from each of its rows to the next. */
typedef struct {
    const uint8_t *at;
    ptrdiff_t stride;
} View;

/* Eight samples, widened so that sums of them fit. Comparing two gives a mask of -1 for true and 0 for false. */
typedef int16_t Eight __attribute__((vector_size(16)));

INLINE int min_int(int a, int b) { return a < b ? a : b; }
INLINE int max_int(int a, int b) { return a > b ? a : b; }
INLINE int clamp_int(int value, int low, int high) { return min_int(max_int(value, low), high); }

/* Return a vector with `value` in all eight 16-bit lanes. */
INLINE Eight splat_eight(int value) { return (int16_t)value - (Eight){0}; }

/* Return the lanes of `yes` where the mask `where` is -1, and those of `no` where it is 0. */
INLINE Eight select_eight(Eight where, Eight yes, Eight no) { return (where & yes) | (~where & no); }

#ifdef PIXELS_SSE2
INLINE __m128i load_8_bytes(const uint8_t *from) { return _mm_loadl_epi64((const __m128i *)from); }
INLINE __m128i load_16_bytes(const uint8_t *from) { return _mm_loadu_si128((const __m128i *)from); }
INLINE Eight load_eight(const uint8_t *from) { return (Eight)_mm_unpacklo_epi8(load_8_bytes(from), _mm_setzero_si128()); }
INLINE void store_eight(uint8_t *to, Eight x) { _mm_storel_epi64((__m128i *)to, _mm_packus_epi16((__m128i)x, (__m128i)x)); }
INLINE Eight min_eight(Eight a, Eight b) { return (Eight)_mm_min_epi16((__m128i)a, (__m128i)b); }
INLINE Eight max_eight(Eight a, Eight b) { return (Eight)_mm_max_epi16((__m128i)a, (__m128i)b); }
#else
INLINE Eight min_eight(Eight a, Eight b) { return select_eight(a < b, a, b); }
INLINE Eight max_eight(Eight a, Eight b) { return select_eight(a > b, a, b); }
typedef uint8_t EightBytes __attribute__((vector_size(8), aligned(1), may_alias));
INLINE Eight load_eight(const uint8_t *from) { return __builtin_convertvector(*(const EightBytes *)from, Eight); }
/* Store eight samples, each limited to the range from 0 to 255. */
INLINE void store_eight(uint8_t *to, Eight x)
{
    *(EightBytes *)to = __builtin_convertvector(min_eight(max_eight(x, splat_eight(0)), splat_eight(255)), EightBytes);
}
#endif

INLINE Eight abs_eight(Eight x) { return max_eight(x, -x); }

/* Copy `height` rows of `width` samples. `from` is the source's first sample and row stride, and the rows of `to`
 * are `stride` apart. */
INLINE void copy_block(uint8_t *to, ptrdiff_t stride, View from, int height, int width)
{
    WITH_CONSTANT_SIDE(width, for (int y = 0; y < height; y++) memcpy(to + y * stride, from.at + y * from.stride, SIDE))
}

/* Write the transpose of 8 by 8 samples. The two blocks must not overlap. `from` is the source's first sample and
 * row stride, and the rows of `to` are `stride` apart. */
INLINE void transpose_8_by_8(uint8_t *to, ptrdiff_t stride, View from)
{
#ifdef PIXELS_SSE2
    __m128i pairs[4];
    for (int at = 0; at < 4; at++) {
        const uint8_t *row = from.at + 2 * at * from.stride;
        pairs[at] = _mm_unpacklo_epi8(load_8_bytes(row), load_8_bytes(row + from.stride));
    }
    __m128i upper[2] = {_mm_unpacklo_epi16(pairs[0], pairs[1]), _mm_unpackhi_epi16(pairs[0], pairs[1])};
    __m128i lower[2] = {_mm_unpacklo_epi16(pairs[2], pairs[3]), _mm_unpackhi_epi16(pairs[2], pairs[3])};
    for (int at = 0; at < 4; at++) {
        __m128i rows = at % 2 ? _mm_unpackhi_epi32(upper[at / 2], lower[at / 2]) : _mm_unpacklo_epi32(upper[at / 2], lower[at / 2]);
        _mm_storel_epi64((__m128i *)(to + 2 * at * stride), rows);
        _mm_storel_epi64((__m128i *)(to + (2 * at + 1) * stride), _mm_unpackhi_epi64(rows, rows));
    }
#else
    for (int y = 0; y < 8; y++)
        for (int x = 0; x < 8; x++)
            to[y * stride + x] = from.at[x * from.stride + y];
#endif
}

#ifdef PIXELS_AVX2
INLINE __m256i load_32_bytes(const uint8_t *from) { return _mm256_loadu_si256((const __m256i *)from); }

/* Load the 32 samples that start at row `y` and column `x` of a block, going on into the next rows if it is narrow. */
INLINE __m256i load_32_samples(View block, int y, int x, int side)
{
    const uint8_t *at = block.at + y * block.stride + x;
    if (side >= 32)
        return load_32_bytes(at);
    if (side == 16)
        return _mm256_set_m128i(load_16_bytes(at + block.stride), load_16_bytes(at));
    __m128i upper = _mm_unpacklo_epi64(load_8_bytes(at), load_8_bytes(at + block.stride));
    return _mm256_set_m128i(_mm_unpacklo_epi64(load_8_bytes(at + 2 * block.stride), load_8_bytes(at + 3 * block.stride)), upper);
}

INLINE int sum_32_bit_lanes(__m256i sums)
{
    __m128i half = _mm_add_epi32(_mm256_castsi256_si128(sums), _mm256_extracti128_si256(sums, 1));
    half = _mm_add_epi32(half, _mm_unpackhi_epi64(half, half));
    return _mm_cvtsi128_si32(half) + _mm_extract_epi32(half, 1);
}
#endif

/* Return the sum of the absolute differences of two square blocks, or of their squares if `squared`. */
INLINE int sum_of_differences(View a, View b, int side, int squared)
{
#ifdef PIXELS_AVX2
    if (side >= 8) {
        const __m256i plus_minus = _mm256_set1_epi16(1 - 256);
        __m256i sums = _mm256_setzero_si256();
        for (int y = 0; y < side; y += max_int(32 / side, 1))
            for (int x = 0; x < side; x += 32) {
                __m256i first = load_32_samples(a, y, x, side);
                __m256i second = load_32_samples(b, y, x, side);
                __m256i low = _mm256_maddubs_epi16(_mm256_unpacklo_epi8(first, second), plus_minus);
                __m256i high = _mm256_maddubs_epi16(_mm256_unpackhi_epi8(first, second), plus_minus);
                __m256i squares = _mm256_add_epi32(_mm256_madd_epi16(low, low), _mm256_madd_epi16(high, high));
                sums = _mm256_add_epi32(sums, squared ? squares : _mm256_sad_epu8(first, second));
            }
        return sum_32_bit_lanes(sums);
    }
#endif
    int sum = 0;
    for (int y = 0; y < side; y++)
        _Pragma("GCC unroll 1") for (int x = 0; x < side; x++) {
            int difference = a.at[y * a.stride + x] - b.at[y * b.stride + x];
            sum += squared ? difference * difference : abs(difference);
        }
    return sum;
}

/* Return the sum of the absolute differences of two blocks of `side` by `side` samples. */
SHARED int absolute_error(View a, View b, int side) { WITH_CONSTANT_SIDE(side, return sum_of_differences(a, b, SIDE, 0)) }

/* Return the sum of the squared differences of two blocks of `side` by `side` samples. */
SHARED int squared_error(View a, View b, int side) { WITH_CONSTANT_SIDE(side, return sum_of_differences(a, b, SIDE, 1)) }

/* An interpolation filter has this many taps, which add up to 64. The first lies TAPS_BEFORE samples before the output. */
enum { TAPS = 6, TAPS_BEFORE = 2, TAP_BITS = 6 };

#ifdef PIXELS_AVX2
/* Define a function that filters one vector of samples at `at`. `pairs` holds the taps, two in every 16 bits. */
#define DEFINE_FILTER(name, type, prefix, load)                                                                       \
    INLINE type name(const uint8_t *at, ptrdiff_t step, const int16_t *pairs)                                         \
    {                                                                                                                 \
        type low = prefix##set1_epi16(1 << (TAP_BITS - 1));                                                           \
        type high = low;                                                                                              \
        UNROLLED for (int pair = 0; pair < TAPS / 2; pair++, at += 2 * step) {                                        \
            type taps = prefix##set1_epi16(pairs[pair]);                                                              \
            low = prefix##add_epi16(low, prefix##maddubs_epi16(prefix##unpacklo_epi8(load(at), load(at + step)), taps));   \
            high = prefix##add_epi16(high, prefix##maddubs_epi16(prefix##unpackhi_epi8(load(at), load(at + step)), taps)); \
        }                                                                                                             \
        return prefix##packus_epi16(prefix##srai_epi16(low, TAP_BITS), prefix##srai_epi16(high, TAP_BITS));           \
    }
DEFINE_FILTER(filter_32, __m256i, _mm256_, load_32_bytes)
DEFINE_FILTER(filter_16, __m128i, _mm_, load_16_bytes)
DEFINE_FILTER(filter_8, __m128i, _mm_, load_8_bytes)
#endif

/* Filter `height` rows of `width` samples, at least 8, with `taps` that lie `step` apart: 1 across, or a row down.
 * `from` is the source's first sample and row stride, and the rows of `to` are `stride` apart. */
INLINE void filter_rows(uint8_t *restrict to, ptrdiff_t stride, View from, ptrdiff_t step, const int8_t *taps, int height, int width)
{
    const uint8_t *row = from.at - TAPS_BEFORE * step;
#ifdef PIXELS_AVX2
    int16_t pairs[TAPS / 2];
    memcpy(pairs, taps, TAPS);
    for (int y = 0; y < height; y++, row += from.stride, to += stride) {
        if (width <= 8)
            _mm_storel_epi64((__m128i *)to, filter_8(row, step, pairs));
        else if (width == 16)
            _mm_storeu_si128((__m128i *)to, filter_16(row, step, pairs));
        else
            for (int x = 0; x < width; x += 32)
                _mm256_storeu_si256((__m256i *)(to + x), filter_32(row + x, step, pairs));
    }
#else
    for (int y = 0; y < height; y++, row += from.stride, to += stride)
        for (int x = 0; x < width; x += 8) {
            Eight sum = splat_eight(1 << (TAP_BITS - 1));
            UNROLLED for (int tap = 0; tap < TAPS; tap++) sum += load_eight(row + x + tap * step) * splat_eight(taps[tap]);
            store_eight(to + x, sum >> TAP_BITS);
        }
#endif
}

/* Do the work of `filter_rows` for any `width`. One under 8 reads and writes 8. That is to interpolate `height` rows
 * of `from` into `to`, whose rows are `stride` apart, by six `taps` that lie `step` samples apart. */
SHARED void filter_block(uint8_t *to, ptrdiff_t stride, View from, ptrdiff_t step, const int8_t *taps, int height, int width)
{
    WITH_CONSTANT_SIDE(max_int(width, 8), filter_rows(to, stride, from, step, taps, height, SIDE))
}
