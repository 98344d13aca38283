/* The residual network on a block of samples, one in each lane. Its reference is `residual_network.Predictor`.
 *
 * Inputs and weights have 16 bits and come in pairs, which multiply twice as fast as floats would.
 */
#pragma once

#include "residual.h"
#include "../common/matrix.h"

/* A block is the samples that go through the network together. */
#define BLOCK_VECTORS 2
#define BLOCK (BLOCK_VECTORS * LANES)
/* The highest hidden unit, and the largest magnitude of what each of a head's two layers gives. */
#define HIDDEN_LIMIT 2048
#define OUTPUT_LIMIT 32768
/* The outputs that are summed at once. With a block's vectors, they fill the registers. */
#define OUTPUTS_AT_ONCE (ACCUMULATORS / BLOCK_VECTORS)
/* A float of this size has no bits left for a fraction, and its lowest bits are those of the number added to it. */
#define ROUNDING_BIAS 0x1.8p23f

/* One value, or one pair of 16-bit values, for each sample of a block. */
typedef ints BlockValues[BLOCK_VECTORS];

/* Multiplies `values` by `factor`, rounds halves to even, and clips to `low` and `high`. The product must be exact.
 *
 * The result is in the low 22 bits of each lane. The bits above are those of ROUNDING_BIAS. */
INLINE ints rounded_product(ints values, floats factor, float low, float high)
{
    floats biased = CONVERT(values, floats) * factor + ROUNDING_BIAS;
    return (ints)clamp_floats(biased, ROUNDING_BIAS + low, ROUNDING_BIAS + high);
}

/* Packs the low 16 bits of `first` and of `second` into the low and the high half of each lane. */
INLINE ints pack_pair(ints first, ints second) { return (first & 0xFFFF) | (ints)((uints)second << 16); }

/* These return the signed 16-bit number in the low half, and in the high half, of each lane. */
INLINE ints first_of_pair(ints pair) { return (ints)((uints)pair << 16) >> 16; }
INLINE ints second_of_pair(ints pair) { return pair >> 16; }

/* Writes to `sums` the bias plus the weighted `inputs`, which are pairs, of `count` outputs from `first_output` on.
 *
 * `layer` holds the weights and biases. A pair is two 16-bit numbers in one lane. A block is the samples that go
 * through the network together, one in each lane of BLOCK_VECTORS vectors. */
INLINE void weighted_sums(int count, const PairLayer *layer, int64_t first_output, const BlockValues *inputs,
                          BlockValues *sums)
{
    ints accumulators[ACCUMULATORS];
    UNROLLED for (int i = 0; i < count * BLOCK_VECTORS; i++)
        accumulators[i] = splat_ints(layer->bias[first_output + i / BLOCK_VECTORS]);
    multiply_ints(count, BLOCK_VECTORS, layer->pairs, layer->weights + first_output * layer->pairs, layer->pairs,
                  (const int32_t *)inputs, BLOCK, accumulators);
    UNROLLED for (int i = 0; i < count * BLOCK_VECTORS; i++)
        sums[i / BLOCK_VECTORS][i % BLOCK_VECTORS] = accumulators[i];
}

/* Computes `count` units of a hidden layer from `first_unit` on, both even, for a block of samples.
 *
 * `inputs` holds the layer's inputs in pairs, and `unit_pairs` all of its units in pairs.
 *
 * `layer` holds the weights, biases and scales. A pair is two 16-bit numbers in one lane. A block is the samples
 * that go through the network together, one in each lane of BLOCK_VECTORS vectors. */
INLINE void compute_hidden_units(int count, const PairLayer *layer, int64_t first_unit, const BlockValues *inputs,
                                 BlockValues *unit_pairs)
{
    BlockValues sums[OUTPUTS_AT_ONCE];
    weighted_sums(count, layer, first_unit, inputs, sums);
    const float *scale = layer->scale + first_unit;
    UNROLLED for (int unit = 0; unit < count; unit += 2)
        UNROLLED for (int v = 0; v < BLOCK_VECTORS; v++)
            unit_pairs[(first_unit + unit) / 2][v] =
                pack_pair(rounded_product(sums[unit][v], splat_floats(scale[unit]), 0, HIDDEN_LIMIT),
                          rounded_product(sums[unit + 1][v], splat_floats(scale[unit + 1]), 0, HIDDEN_LIMIT));
}

/* Applies a layer with two outputs to a block's pairs of `inputs`, and adds the rounded results to `outputs`.
 *
 * `layer` holds the weights, biases and scales. The outputs are the offset of the mean, and the log scale. A pair
 * is two 16-bit numbers in one lane. A block is the samples that go through the network together, one in each lane
 * of BLOCK_VECTORS vectors. */
INLINE void add_head_layer(const PairLayer *layer, const BlockValues *inputs, BlockValues outputs[2])
{
    BlockValues sums[2];
    weighted_sums(2, layer, 0, inputs, sums);
    UNROLLED for (int output = 0; output < 2; output++)
        UNROLLED for (int v = 0; v < BLOCK_VECTORS; v++)
            outputs[output][v] +=
                rounded_product(sums[output][v], splat_floats(layer->scale[output]), -OUTPUT_LIMIT, OUTPUT_LIMIT) -
                (ints)splat_floats(ROUNDING_BIAS);
}

/* Returns the number of units in the widest hidden layer of `network`. */
INLINE int64_t widest_hidden_layer(const ResidualPredictor *network)
{
    int64_t widest = 0;
    for (int64_t layer = 0; layer < network->depth; layer++)
        widest = max64(widest, network->hidden[layer].outputs);
    return widest;
}

/* Runs `network` on a block's pairs of `features`. `outputs` receives the offset of the mean, and the log scale.
 *
 * The layers take turns to write to the two buffers of `hidden`. Each has room for the widest layer's pairs.
 *
 * `network` is the perceptron that predicts samples for the residual or the light layer. A pair is two 16-bit
 * numbers in one lane. A block is the samples that go through the network together, one in each lane of
 * BLOCK_VECTORS vectors. */
static __attribute__((noinline)) void run_perceptron(const ResidualPredictor *network, const BlockValues *features,
                                                     BlockValues *const hidden[2], BlockValues outputs[2])
{
    const BlockValues *inputs = features;
    for (int64_t index = 0; index < network->depth; index++) {
        const PairLayer layer = network->hidden[index];
        BlockValues *units = hidden[index % 2];
        int64_t unit = 0;
        for (; unit + OUTPUTS_AT_ONCE <= layer.outputs; unit += OUTPUTS_AT_ONCE)
            compute_hidden_units(OUTPUTS_AT_ONCE, &layer, unit, inputs, units);
        for (; unit < layer.outputs; unit += 2)
            compute_hidden_units(2, &layer, unit, inputs, units);
        inputs = (const BlockValues *)units;
    }
    memset(outputs, 0, 2 * sizeof(BlockValues));
    add_head_layer(&network->output, inputs, outputs);
    add_head_layer(&network->direct, features, outputs);
}
