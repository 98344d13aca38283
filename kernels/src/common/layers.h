/* Float network layers. Features have the shape (rows, columns, channels). The reference is `codec/common/layers.py`.
 *
 * `layers.c` has the dense layers and the rearrangements, and `convolution.c` the convolutions.
 */
#pragma once

#include "kernel.h"

/* The activation functions. */
#define LINEAR 0
#define RELU 1
#define GELU 2

/* Rearrange `count` weight matrices (inputs, outputs) into the panels of `matrix.h`. The items may be of any four-byte
 * type. In `packed`, each matrix's outputs are padded with zeros to whole vectors. */
KERNEL void pack_panels(const void *weights, int64_t count, int64_t inputs, int64_t outputs, void *packed);

/* Transform 3 x 3 weights (3, 3, inputs, outputs) into (6, 6, inputs, outputs), for Winograd's F(4 x 4, 3 x 3).
 * `size` is inputs times outputs. */
KERNEL void winograd_weights(const float *weights, int64_t size, float *transformed);

typedef struct {
    /* The numbers of input and output channels. */
    int64_t inputs, outputs;
    /* The side of the square filter, its stride, and the padding on each side of the input, all in pixels. */
    int64_t size, stride, padding;
    /* Whether the padding repeats the edge pixels. Otherwise it is zeros. */
    int replicate;
    /* Whether the weights come from `winograd_weights`. */
    int winograd;
    /* The weights are in panels. */
    const float *weights, *bias;
} Convolution;

/* Compute out = activation(convolution of `features` + bias + add), where `features` has `rows` by `columns` pixels.
 * `add` has the shape of `out`; it may be `out` itself, or NULL.
 * With `sub_pixel`, the four quarters of the channels become the 2 x 2 pixels of an output of twice the size. */
KERNEL Status convolve(const Convolution *layer, const float *features, int64_t rows, int64_t columns, int activation,
                       const float *add, int sub_pixel, float *out);

/* Multiply `count` rows of `depth` inputs, `stride` apart, by weights (depth, outputs) in panels. There is no bias.
 * The rows of `out` are `out_stride` apart, and must have room for whole vectors. */
KERNEL void dense(const float *inputs, int64_t count, int64_t depth, int64_t stride, const float *weights,
                  int64_t outputs, float *out, int64_t out_stride);

/* Apply an activation function to `count` values. */
KERNEL void activate(const float *values, int64_t count, int activation, float *out);

/* Apply the lapped transform's filter across every inner edge between blocks of `size` pixels, in place.
 * `planes` is (count, height, width). `matrix` (size, size) mixes the `size` samples that are centred on an edge. */
KERNEL Status filter_block_edges(float *planes, int64_t count, int64_t height, int64_t width, const float *matrix,
                                 int64_t size);

/* Convert between planes (count, height, width) and cells (height / size, width / size, count * size * size).
 * These are the operations known as space-to-depth and depth-to-space. */
KERNEL void to_cells(const float *planes, int64_t count, int64_t height, int64_t width, int64_t size, float *cells);
KERNEL void to_planes(const float *cells, int64_t count, int64_t height, int64_t width, int64_t size, float *planes);
