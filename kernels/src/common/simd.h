/* SIMD vectors of the widest size that the build's instruction set has.
 *
 * Kernels use GCC's vector extensions for arithmetic, so `a + b` works lane by lane. Every intrinsic is in this file,
 * but for those on 8-bit samples in `smoe/stream/pixels.h`.
 * Comparing two vectors gives a mask: `ints` whose lanes are -1 for true and 0 for false.
 * Loads and stores need no alignment.
 */
#pragma once

#include "kernel.h"

#if defined(VECTOR_BYTES)
/* The build has chosen a width. It uses no intrinsics, so any processor can test the code for wider vectors. */
#elif defined(__AVX512F__)
#define VECTOR_BYTES 64
#define X86(name) _mm512_##name
#define X86_ROUND(kind) _mm512_roundscale_##kind
/* Loads and stores can leave lanes out. The sanitizers would not check those. */
#ifndef SANITIZED
#define MASKED_ACCESS
#endif
#elif defined(__AVX2__)
#define VECTOR_BYTES 32
#define X86(name) _mm256_##name
#define X86_ROUND(kind) _mm256_round_##kind
#elif defined(__SSE2__)
#define VECTOR_BYTES 16
#define X86(name) _mm_##name
#else
#define VECTOR_BYTES 16
#ifdef __aarch64__
#define NEON
#endif
#endif

#if defined(X86)
#include <immintrin.h>
#elif defined(NEON)
#include <arm_neon.h>
#endif

#define LANES (VECTOR_BYTES / 4)
#define DOUBLE_LANES (VECTOR_BYTES / 8)

typedef float floats __attribute__((vector_size(VECTOR_BYTES)));
typedef double doubles __attribute__((vector_size(VECTOR_BYTES)));
typedef int32_t ints __attribute__((vector_size(VECTOR_BYTES)));
typedef uint32_t uints __attribute__((vector_size(VECTOR_BYTES)));
typedef int64_t longs __attribute__((vector_size(VECTOR_BYTES)));
/* These have as many lanes as `ints`, but narrower ones. `CONVERT` widens and narrows between them. */
typedef int16_t shorts __attribute__((vector_size(2 * LANES)));
typedef uint16_t ushorts __attribute__((vector_size(2 * LANES)));
typedef uint8_t bytes __attribute__((vector_size(LANES)));

/* Convert a vector to another vector type, lane by lane, as a C cast would. */
#define CONVERT(values, type) __builtin_convertvector(values, type)

/* For a vector type such as `floats`, define `load_floats`, `store_floats`, and `splat_floats`, which puts one value in
 * every lane. */
#define DEFINE_ACCESS(vector, scalar)                                                                                 \
    INLINE vector load_##vector(const scalar *from)                                                                   \
    {                                                                                                                 \
        typedef vector unaligned __attribute__((aligned(1), may_alias));                                              \
        return *(const unaligned *)from;                                                                              \
    }                                                                                                                 \
    INLINE void store_##vector(scalar *to, vector values)                                                             \
    {                                                                                                                 \
        typedef vector unaligned __attribute__((aligned(1), may_alias));                                              \
        *(unaligned *)to = values;                                                                                    \
    }                                                                                                                 \
    INLINE vector splat_##vector(scalar value) { return value - (vector){0}; }

DEFINE_ACCESS(floats, float)
DEFINE_ACCESS(doubles, double)
DEFINE_ACCESS(ints, int32_t)
DEFINE_ACCESS(uints, uint32_t)
DEFINE_ACCESS(shorts, int16_t)
DEFINE_ACCESS(ushorts, uint16_t)
DEFINE_ACCESS(bytes, uint8_t)

/* Load a vector from a row that has only `count` floats left. Lanes past the end of the row are zero. */
INLINE floats load_partial(const float *from, int64_t count)
{
    if (__builtin_expect(count >= LANES, 1))
        return load_floats(from);
#ifdef MASKED_ACCESS
    return _mm512_maskz_loadu_ps((__mmask16)((1 << count) - 1), from);
#else
    float padded[LANES] = {0};
    memcpy(padded, from, (size_t)count * sizeof(float));
    return load_floats(padded);
#endif
}

/* Store a vector into a row that has room for only `count` more floats. Lanes past the end of the row are dropped. */
INLINE void store_partial(float *to, floats values, int64_t count)
{
    if (__builtin_expect(count >= LANES, 1)) {
        store_floats(to, values);
        return;
    }
#ifdef MASKED_ACCESS
    _mm512_mask_storeu_ps(to, (__mmask16)((1 << count) - 1), values);
#else
    float padded[LANES];
    store_floats(padded, values);
    memcpy(to, padded, (size_t)count * sizeof(float));
#endif
}

/* Store a vector into a row that has room for only `count` more integers. */
INLINE void store_partial_ints(int32_t *to, ints values, int64_t count) { store_partial((float *)to, (floats)values, count); }

/* Take each lane from `yes` where the mask `where` is true, and from `no` where it is false. */
INLINE ints select_ints(ints where, ints yes, ints no) { return (where & yes) | (~where & no); }
INLINE floats select_floats(ints where, floats yes, floats no) { return (floats)select_ints(where, (ints)yes, (ints)no); }
INLINE doubles select_doubles(longs where, doubles yes, doubles no)
{
    return (doubles)select_ints((ints)where, (ints)yes, (ints)no);
}
INLINE floats abs_floats(floats x) { return (floats)((ints)x & INT32_MAX); }

/* Minimum, maximum and square root, lane by lane. Where `a` is NaN, the minimum and the maximum give `b`. */
#if defined(X86)
INLINE floats min_floats(floats a, floats b) { return X86(min_ps)(a, b); }
INLINE floats max_floats(floats a, floats b) { return X86(max_ps)(a, b); }
INLINE doubles min_doubles(doubles a, doubles b) { return X86(min_pd)(a, b); }
INLINE doubles max_doubles(doubles a, doubles b) { return X86(max_pd)(a, b); }
INLINE floats sqrt_floats(floats x) { return X86(sqrt_ps)(x); }
#elif defined(NEON)
INLINE floats min_floats(floats a, floats b) { return (floats)vminnmq_f32((float32x4_t)a, (float32x4_t)b); }
INLINE floats max_floats(floats a, floats b) { return (floats)vmaxnmq_f32((float32x4_t)a, (float32x4_t)b); }
INLINE doubles min_doubles(doubles a, doubles b) { return (doubles)vminnmq_f64((float64x2_t)a, (float64x2_t)b); }
INLINE doubles max_doubles(doubles a, doubles b) { return (doubles)vmaxnmq_f64((float64x2_t)a, (float64x2_t)b); }
INLINE floats sqrt_floats(floats x) { return (floats)vsqrtq_f32((float32x4_t)x); }
#else
INLINE floats min_floats(floats a, floats b) { return select_floats(a < b, a, b); }
INLINE floats max_floats(floats a, floats b) { return select_floats(a > b, a, b); }
INLINE doubles min_doubles(doubles a, doubles b) { return select_doubles((longs)(a < b), a, b); }
INLINE doubles max_doubles(doubles a, doubles b) { return select_doubles((longs)(a > b), a, b); }
INLINE floats sqrt_floats(floats x)
{
    for (int lane = 0; lane < LANES; lane++)
        x[lane] = __builtin_sqrtf(x[lane]);
    return x;
}
#endif

/* Rounding to integers, lane by lane. `round_floats` takes halves to the even neighbour.
 * Floats must lie within 2**22 of zero, and doubles within 2**51. */
#if defined(X86_ROUND)
INLINE floats round_floats(floats x) { return X86_ROUND(ps)(x, _MM_FROUND_TO_NEAREST_INT | _MM_FROUND_NO_EXC); }
INLINE floats floor_floats(floats x) { return X86_ROUND(ps)(x, _MM_FROUND_TO_NEG_INF | _MM_FROUND_NO_EXC); }
INLINE doubles floor_doubles(doubles x) { return X86_ROUND(pd)(x, _MM_FROUND_TO_NEG_INF | _MM_FROUND_NO_EXC); }
#elif defined(NEON)
INLINE floats round_floats(floats x) { return (floats)vrndnq_f32((float32x4_t)x); }
INLINE floats floor_floats(floats x) { return (floats)vrndmq_f32((float32x4_t)x); }
INLINE doubles floor_doubles(doubles x) { return (doubles)vrndmq_f64((float64x2_t)x); }
#else
/* Adding a constant this large leaves no bits for a fraction, so the addition itself rounds. */
INLINE floats round_floats(floats x) { return (x + 0x1.8p23f) - 0x1.8p23f; }
INLINE floats floor_floats(floats x)
{
    floats nearest = round_floats(x);
    return nearest - select_floats(nearest > x, splat_floats(1), splat_floats(0));
}
INLINE doubles floor_doubles(doubles x)
{
    doubles nearest = (x + 0x1.8p52) - 0x1.8p52;
    return nearest - select_doubles((longs)(nearest > x), splat_doubles(1), splat_doubles(0));
}
#endif

#if defined(X86_ROUND)
typedef long long x86_ints __attribute__((vector_size(VECTOR_BYTES)));
INLINE ints min_ints(ints a, ints b) { return (ints)X86(min_epi32)((x86_ints)a, (x86_ints)b); }
INLINE ints max_ints(ints a, ints b) { return (ints)X86(max_epi32)((x86_ints)a, (x86_ints)b); }
INLINE ints abs_ints(ints x) { return (ints)X86(abs_epi32)((x86_ints)x); }
#else
INLINE ints min_ints(ints a, ints b) { return select_ints(a < b, a, b); }
INLINE ints max_ints(ints a, ints b) { return select_ints(a > b, a, b); }
INLINE ints abs_ints(ints x) { return select_ints(x < 0, -x, x); }
#endif

/* Limit each lane to the range from `low` to `high`. NaN becomes `low`. */
INLINE floats clamp_floats(floats x, float low, float high)
{
    return min_floats(max_floats(x, splat_floats(low)), splat_floats(high));
}
INLINE doubles clamp_doubles(doubles x, double low, double high)
{
    return min_doubles(max_doubles(x, splat_doubles(low)), splat_doubles(high));
}
INLINE ints clamp_ints(ints x, int32_t low, int32_t high) { return min_ints(max_ints(x, splat_ints(low)), splat_ints(high)); }

/* Load DOUBLE_LANES integers, and convert them to a vector of doubles. */
INLINE doubles load_ints_as_doubles(const int32_t *from)
{
#if defined(X86) && VECTOR_BYTES == 32
    return _mm256_cvtepi32_pd(_mm_loadu_si128((const __m128i *)from)); /* GCC would convert each half apart. */
#else
    typedef int32_t half __attribute__((vector_size(VECTOR_BYTES / 2), aligned(1), may_alias));
    return CONVERT(*(const half *)from, doubles);
#endif
}

/* Return the sum of all lanes, added in pairs. */
INLINE float sum_floats(floats x)
{
    typedef float four __attribute__((vector_size(16)));
    union {
        floats whole;
        four parts[LANES / 4];
    } split = {x};
    UNROLLED for (int half = LANES / 8; half; half /= 2)
        UNROLLED for (int part = 0; part < half; part++) split.parts[part] += split.parts[part + half];
    four last = split.parts[0];
    last += (four){last[2], last[3], last[2], last[3]};
    return last[0] + last[1];
}

/* Return e to the power of each lane, with a relative error under 4e-7. `x` is first clamped to -87 to 87. */
INLINE floats exp_floats(floats x)
{
    x = clamp_floats(x, -87, 87);
    floats octaves = round_floats(x * 1.44269504f);
    floats rest = (x - octaves * 0.693359375f) + octaves * 2.12194440e-4f; /* log(2), in two parts */
    floats series = splat_floats(1.f / 720);
    static const float terms[] = {1.f / 120, 1.f / 24, 1.f / 6, 1.f / 2, 1, 1};
    UNROLLED for (int order = 0; order < 6; order++) series = series * rest + terms[order];
    return series * (floats)((CONVERT(octaves, ints) + 127) << 23);
}

/* Return the GELU activation of each lane: `x` times the normal distribution's mass below `x`.
 * The mass is approximated by Abramowitz and Stegun's formula 26.2.19. */
INLINE floats gelu_floats(floats x)
{
    floats magnitude = abs_floats(x);
    floats power = splat_floats(5.3830e-6f);
    static const float terms[] = {4.88906e-5f, 3.80036e-5f, 3.2776263e-3f, 2.11410061e-2f, 4.98673470e-2f, 1};
    UNROLLED for (int order = 0; order < 6; order++) power = power * magnitude + terms[order];
    UNROLLED for (int squaring = 0; squaring < 4; squaring++) power *= power;
    return max_floats(x, splat_floats(0)) - 0.5f * magnitude / power;
}

/* Each 32-bit lane of `a` and of `b` holds two signed 16-bit numbers. Return, lane by lane, their dot product. */
#if defined(X86)
typedef long long x86_pairs __attribute__((vector_size(VECTOR_BYTES)));
INLINE ints multiply_pairs(ints a, ints b) { return (ints)X86(madd_epi16)((x86_pairs)a, (x86_pairs)b); }
#elif defined(NEON)
INLINE ints multiply_pairs(ints a, ints b)
{
    int16x8_t first = (int16x8_t)a;
    int16x8_t second = (int16x8_t)b;
    int32x4_t low = vmull_s16(vget_low_s16(first), vget_low_s16(second));
    return (ints)vpaddq_s32(low, vmull_high_s16(first, second));
}
#else
INLINE ints multiply_pairs(ints a, ints b)
{
    return ((ints)((uints)a << 16) >> 16) * ((ints)((uints)b << 16) >> 16) + (a >> 16) * (b >> 16);
}
#endif

/* Return every second lane of `a` and then of `b`, starting at lane `first`, which must be a constant 0 or 1. */
INLINE ints every_other(ints a, ints b, int first)
{
    ints picked = {0};
#ifdef __clang__
    UNROLLED for (int lane = 0; lane < LANES; lane++)
        picked[lane] = (2 * lane < LANES ? a : b)[(2 * lane + first) % LANES];
    return picked;
#else
    UNROLLED for (int lane = 0; lane < LANES; lane++) picked[lane] = 2 * lane + first;
    return __builtin_shuffle(a, b, picked);
#endif
}

/* Load the integers at the even indices among the next 2 * LANES. */
INLINE ints load_evens(const int32_t *from) { return every_other(load_ints(from), load_ints(from + LANES), 0); }

/* Load LANES bytes as integers; store integers from 0 to 255 as bytes; and look each index up in a table of 32 bytes.
 * With AVX2, GCC would do all three a lane at a time. */
#if defined(X86) && VECTOR_BYTES == 32
INLINE ints widen_bytes(const uint8_t *from) { return (ints)_mm256_cvtepu8_epi32(_mm_loadl_epi64((const __m128i *)from)); }
INLINE void store_as_bytes(uint8_t *to, ints values)
{
    __m128i halves = _mm_packs_epi32(_mm256_castsi256_si128((__m256i)values), _mm256_extracti128_si256((__m256i)values, 1));
    _mm_storel_epi64((__m128i *)to, _mm_packus_epi16(halves, halves));
}
#else
INLINE ints widen_bytes(const uint8_t *from) { return CONVERT(CONVERT(load_bytes(from), ushorts), ints); }
INLINE void store_as_bytes(uint8_t *to, ints values) { store_bytes(to, CONVERT(values, bytes)); }
#endif

INLINE ints look_up_bytes(const uint8_t table[32], ints indices)
{
#if defined(X86) && VECTOR_BYTES >= 32
    ints words = {0};
    memcpy(&words, table, 32);
#if VECTOR_BYTES == 32
    words = (ints)_mm256_permutevar8x32_epi32((__m256i)words, (__m256i)(indices >> 2));
#else
    words = (ints)_mm512_permutexvar_epi32((__m512i)(indices >> 2), (__m512i)words);
#endif
    return (words >> ((indices & 3) * 8)) & 255;
#else
    UNROLLED for (int lane = 0; lane < LANES; lane++) indices[lane] = table[indices[lane]];
    return indices;
#endif
}
