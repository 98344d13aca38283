/* The parts of slic's transforms that are no convolutions. The references are in `codec/slic/bitstream`. */
#pragma once

#include "../common/kernel.h"

/* In place: features (count, width) * exp(offset + by_level . the planes' means in cells (count, planes, 16)) + add.
 * `by_level` is (planes, width), with at most three planes. `add` may be NULL. */
KERNEL void slic_level_gain(float *features, int64_t count, int64_t width, const float *cells, int64_t planes,
                            const float *by_level, const float *offset, const float *add);

KERNEL Status slic_shuffle_attention(const float *features, int64_t rows, int64_t columns, int64_t width,
                                     const float *weight, const float *bias, float *out);

/* In place: correction (count, planes, 16) * gain + the first planes of cells (count, planes + guided, 16).
 * With `share` (count, planes), the last plane of `cells` is the guide, and each plane gets a share of its detail. */
KERNEL void slic_correct(float *correction, int64_t count, int64_t planes, float gain, const float *cells, const float *share);

/* Pixels (rows, columns, channels) of `size` bytes, `stride` bytes a row -> YUV (3, height, width), edges repeated.
 * The rows of `matrix` (3, 3) sum to 1, 0 and 0. */
KERNEL void slic_to_yuv(const void *pixels, int size, int64_t rows, int64_t columns, int64_t channels, int64_t stride,
                        const float *matrix, float *yuv, int64_t height, int64_t width);

/* The way back. Each plane's rows are `width` long; `chroma` (2, height, width) may be NULL. */
KERNEL void slic_to_pixels(const float *luma, const float *chroma, int64_t height, int64_t width, const float *inverse,
                           void *pixels, int size, int64_t rows, int64_t columns, int64_t channels, int64_t stride);

/* Latents (count, channels) -> symbols: times each channel's gain, drawn towards zero by its lean, and rounded. */
KERNEL void slic_quantise(const float *latent, int64_t count, int64_t channels, const float *gain, const float *lean,
                          int16_t *symbols);

/* out (count, width) = the sum over symbols (count, channels) other than zero of log(1 + |symbol|) times a row of
 * weights (channels, 2, width): the first for a positive symbol, the second for a negative one. */
KERNEL void slic_weigh_symbols(const int16_t *symbols, int64_t count, int64_t channels, const float *weights, int64_t width,
                               float *out);
