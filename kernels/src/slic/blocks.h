/* The parts of slic's transforms that are not convolutions. A cell is 4 x 4 pixels of one plane, as 16 channels. */
#pragma once

#include "../common/kernel.h"

/* Replace `features` (count, width) with features * exp(offset + means . by_mean) + add, where the means are those of
 * each plane in `cells` (count, plane_count, 16). `by_mean` is (plane_count, width), with at most three planes.
 * `add` may be NULL. The reference is `_apply_brightness_gain` in `codec/slic/bitstream/blocks.py`. */
KERNEL void slic_brightness_gain(float *features, int64_t count, int64_t width, const float *cells, int64_t plane_count,
                                 const float *by_mean, const float *offset, const float *add);

/* Write the shuffle attention of `features` (rows, columns, width) to `out`. `weight` and `bias` are (width).
 * The reference is `_shuffle_attention` in `codec/slic/bitstream/blocks.py`. */
KERNEL Status slic_shuffle_attention(const float *features, int64_t rows, int64_t columns, int64_t width,
                                     const float *weight, const float *bias, float *out);

/* Replace `correction` (count, plane_count, 16) with correction * gain + cells. If `luma_share` (count, plane_count) is
 * not NULL, `cells` has luma as one more plane, and each plane also gets that share of luma less its cell's mean.
 * The reference is `add_correction` in `codec/slic/bitstream/synthesis.py`. */
KERNEL void slic_add_correction(float *correction, int64_t count, int64_t plane_count, float gain, const float *cells,
                                const float *luma_share);

/* Convert grey or RGB `pixels` (rows, columns, channels), whose rows are `stride` bytes apart, to `yuv`
 * (3, height, width), repeating the last row and column. The rows of `matrix` (3, 3) sum to 1, 0 and 0.
 * The reference is `to_yuv` in `codec/slic/bitstream/colour.py`. */
KERNEL void slic_to_yuv(const void *pixels, int sample_bytes, int64_t rows, int64_t columns, int64_t channels,
                        int64_t stride, const float *matrix, float *yuv, int64_t height, int64_t width);

/* Fill `pixels` (rows, columns, channels), whose rows are `stride` bytes apart, from `luma` (height, width) and `chroma`
 * (2, height, width), which may be NULL. `inverse` (3, 3) takes YUV to RGB.
 * The reference is `fill_pixels` in `codec/slic/bitstream/colour.py`. */
KERNEL void slic_to_pixels(const float *luma, const float *chroma, int64_t height, int64_t width, const float *inverse,
                           void *pixels, int sample_bytes, int64_t rows, int64_t columns, int64_t channels, int64_t stride);

/* Quantise `latent` (count, channels) to `symbols`: multiply by each channel's `gain`, move its `bias` towards zero, and
 * round. The reference is `_quantise` in `codec/slic/encoder/quantiser.py`. */
KERNEL void slic_quantise(const float *latent, int64_t count, int64_t channels, const float *gain, const float *bias,
                          int16_t *symbols);

/* Apply a linear layer to log(1 + |symbol|), from `symbols` (count, channels) to `out` (count, width). `weights` is
 * (channels, 2, width): a row for a positive symbol, then one for a negative symbol.
 * The reference is `project_symbols` in `codec/slic/encoder/hyper_analysis.py`. */
KERNEL void slic_project_symbols(const int16_t *symbols, int64_t count, int64_t channels, const float *weights,
                                 int64_t width, float *out);

/* Move `symbols` (count, channels) away from zero by each channel's entry in `shifts`, and multiply each position's by
 * the row of `steps` (any, channels) that `table_rows` (count) selects. The result goes to `coefficients`.
 * The reference is `_dequantise` in `codec/slic/bitstream/steps.py`. */
KERNEL void slic_dequantise(const int16_t *symbols, const uint8_t *table_rows, int64_t count, int64_t channels,
                            const float *shifts, const float *steps, float *coefficients);
