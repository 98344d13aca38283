/* The residual network on a block of samples, one in each lane. Its reference is `residual_network.Predictor`.
 *
 * Inputs and weights have 16 bits and come in pairs, which multiply twice as fast as floats would.
 */
#pragma once

#include "residual.h"
#include "../common/matrix.h"

#define BLOCK_VECTORS 2
#define BLOCK (BLOCK_VECTORS * LANES)
#define HIDDEN_LIMIT 2048
#define OUTPUT_LIMIT 32768
/* Outputs that are summed together: with a block's vectors, they fill the registers. */
#define TOGETHER (ACCUMULATORS / BLOCK_VECTORS)
/* A float of this size has no bits left for a fraction, and its lowest bits are those of the number added to it. */
#define ROUNDER 0x1.8p23f

/* One value, or one pair of them, for each sample of a block. */
typedef ints Row[BLOCK_VECTORS];

/* Within the limits, with halves rounded to even, in the low 22 bits. The product must be exact. */
INLINE ints rounded_product(ints values, floats factor, float low, float high)
{
    return (ints)clamp_floats(CONVERT(values, floats) * factor + ROUNDER, ROUNDER + low, ROUNDER + high);
}

INLINE ints pair_of(ints first, ints second) { return (first & 0xFFFF) | (ints)((uints)second << 16); }

INLINE void sum_products(int count, const PairLayer *layer, int64_t first, const Row *inputs, Row *sums)
{
    ints flat[ACCUMULATORS];
    UNROLLED for (int at = 0; at < count * BLOCK_VECTORS; at++)
        flat[at] = all_ints(layer->bias[first + at / BLOCK_VECTORS]);
    multiply_ints(count, BLOCK_VECTORS, layer->pairs, layer->weights + first * layer->pairs, layer->pairs,
                  (const int32_t *)inputs, BLOCK, flat);
    UNROLLED for (int at = 0; at < count * BLOCK_VECTORS; at++) sums[at / BLOCK_VECTORS][at % BLOCK_VECTORS] = flat[at];
}

INLINE void hidden_units(int count, const PairLayer *layer, int64_t first, const Row *inputs, Row *pairs)
{
    Row sums[TOGETHER];
    sum_products(count, layer, first, inputs, sums);
    const float *scale = layer->scale + first;
    UNROLLED for (int output = 0; output < count; output += 2)
        UNROLLED for (int v = 0; v < BLOCK_VECTORS; v++)
            pairs[(first + output) / 2][v] =
                pair_of(rounded_product(sums[output][v], all_floats(scale[output]), 0, HIDDEN_LIMIT),
                        rounded_product(sums[output + 1][v], all_floats(scale[output + 1]), 0, HIDDEN_LIMIT));
}

INLINE void add_outputs(const PairLayer *layer, const Row *inputs, Row outputs[2])
{
    Row sums[2];
    sum_products(2, layer, 0, inputs, sums);
    UNROLLED for (int output = 0; output < 2; output++)
        UNROLLED for (int v = 0; v < BLOCK_VECTORS; v++)
            outputs[output][v] +=
                rounded_product(sums[output][v], all_floats(layer->scale[output]), -OUTPUT_LIMIT, OUTPUT_LIMIT) -
                (ints)all_floats(ROUNDER);
}

/* Pairs of features -> the mean's offset and the log scale. Each of `hidden` has room for the widest layer's pairs. */
static __attribute__((noinline)) void run_perceptron(const ResidualPredictor *network, const Row *features,
                                                     Row *const hidden[2], Row outputs[2])
{
    const Row *inputs = features;
    for (int64_t index = 0; index < network->depth; index++) {
        const PairLayer layer = network->hidden[index];
        Row *units = hidden[index % 2];
        int64_t first = 0;
        for (; first + TOGETHER <= layer.outputs; first += TOGETHER)
            hidden_units(TOGETHER, &layer, first, inputs, units);
        for (; first < layer.outputs; first += 2)
            hidden_units(2, &layer, first, inputs, units);
        inputs = (const Row *)units;
    }
    memset(outputs, 0, 2 * sizeof(Row));
    add_outputs(&network->output, inputs, outputs);
    add_outputs(&network->direct, features, outputs);
}
