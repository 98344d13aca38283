/* The matrix micro-kernel behind the convolutions and every perceptron. This file defines `multiply_floats`, and
 * `multiply_ints` for pairs of 16-bit integers (see `multiply_pairs`). Both compute:
 *
 *     sums[row * vectors + v] += a[row * a_stride + k] * (the v-th vector at b + k * b_stride),   for k < depth
 *
 * `rows` and `vectors` must be constants whose product is at most ACCUMULATORS. The sums then stay in registers, where
 * the caller starts them from a bias, and rounds and activates them before they are stored.
 */
#pragma once

#include "simd.h"

/* How many vectors of sums the registers can hold beside the factors. */
#if defined(__AVX512F__) || defined(__aarch64__) || VECTOR_BYTES == 64
#define ACCUMULATORS 24
#else
#define ACCUMULATORS 12
#endif
/* The largest `vectors` that the micro-kernel takes. */
#define MOST_VECTORS 4

#define DEFINE_MULTIPLY(vector, scalar, product)                                                                        \
    INLINE void multiply_##vector(int rows, int vectors, int64_t depth, const scalar *a, int64_t a_stride,            \
                                  const scalar *b, int64_t b_stride, vector *sums)                                    \
    {                                                                                                                 \
        _Pragma("GCC unroll 2") for (int64_t k = 0; k < depth; k++, b += b_stride)                                    \
        {                                                                                                             \
            vector weights[MOST_VECTORS];                                                                             \
            UNROLLED for (int v = 0; v < vectors; v++) weights[v] = load_##vector(b + v * LANES);                     \
            UNROLLED for (int row = 0; row < rows; row++)                                                             \
            {                                                                                                         \
                vector factor = splat_##vector(a[row * a_stride + k]);                                                  \
                UNROLLED for (int v = 0; v < vectors; v++) sums[row * vectors + v] += product(factor, weights[v]);    \
            }                                                                                                         \
        }                                                                                                             \
    }

#define TIMES(a, b) ((a) * (b))
DEFINE_MULTIPLY(floats, float, TIMES)
DEFINE_MULTIPLY(ints, int32_t, multiply_pairs)

/* A layer's weights (inputs, outputs) are packed in panels of columns, each stored row by row. A panel is two vectors
 * wide; an odd vector joins the last panel. Return the next panel's width in vectors, given how many remain. */
INLINE int panel_vectors(int64_t vectors_left) { return vectors_left > 3 ? 2 : (int)vectors_left; }
