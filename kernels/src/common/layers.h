/* Network layers. Features are (rows, columns, channels). The reference is `codec/common/layers.py`. */
#pragma once

#include "kernel.h"

#define LINEAR 0
#define RELU 1
#define GELU 2

/* Matrices (count, inputs, outputs) of any four-byte items -> panels, whose outputs are rounded up to whole vectors. */
KERNEL void pack_panels(const void *weights, int64_t count, int64_t inputs, int64_t outputs, void *packed);

/* Weights (3, 3, inputs, outputs) -> (6, 6, inputs, outputs), for Winograd's F(4 x 4, 3 x 3). */
KERNEL void winograd_weights(const float *weights, int64_t size, float *transformed);

typedef struct {
    int64_t inputs, outputs, size, stride, padding;
    /* Whether the padding repeats the edge, in place of zeros; and whether the weights are Winograd's. */
    int replicate, winograd;
    const float *weights, *bias;
} Convolution;

/* out = activation(convolution + bias + add). `add` has the shape of `out`, may be `out`, and may be NULL.
 * With `sub_pixel`, the four quarters of the channels become the 2 x 2 pixels of an output of twice the size. */
KERNEL Status convolve(const Convolution *layer, const float *features, int64_t rows, int64_t columns, int activation,
                       const float *add, int sub_pixel, float *out);

/* `count` rows of inputs times packed weights, with no bias. Rows of `out` must have room for whole vectors. */
KERNEL void dense(const float *inputs, int64_t count, int64_t depth, int64_t stride, const float *weights,
                  int64_t outputs, float *out, int64_t out_stride);

KERNEL void activate(const float *values, int64_t count, int activation, float *out);

/* The lapped transform's filter across every inner block edge, in place, on planes (count, height, width). */
KERNEL Status filter_block_edges(float *planes, int64_t count, int64_t height, int64_t width, const float *matrix,
                                 int64_t size);

/* Planes (count, height, width) <-> cells (height / size, width / size, count * size * size). */
KERNEL void to_cells(const float *planes, int64_t count, int64_t height, int64_t width, int64_t size, float *cells);
KERNEL void to_planes(const float *cells, int64_t count, int64_t height, int64_t width, int64_t size, float *planes);
