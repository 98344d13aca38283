/* smoe's encoder: what it takes from a plane's samples. The references are in `codec/smoe/encoder/`. */
#pragma once

#include "render.h"

/* Fill `plane` with `weights @ pixel + offset` for `count` RGB `pixels` of `sample_bytes` a sample (`source.py`). */
KERNEL void smoe_weigh_channels(const void *pixels, int sample_bytes, int64_t count, const float *weights, float offset,
                                float *plane);

/* Cut `samples` (height, width), bytes if `is_uint8` and else floats, into cells of `size` pixels a side, and shrink
 * each to `side` (`blocking.py`). `indices` lists the `count` cells, numbered row by row, or is NULL for all.
 * The results are the arrays of `Cells`. */
KERNEL void smoe_cut_blocks(const void *samples, int is_uint8, int64_t height, int64_t width, int size, int side,
                            int64_t count, const int64_t *indices, float *zero_mean, float *means, float *variances);

/* Fill `means` with the mean of the samples of `reconstruction` (height, width) just above and left of each cell of
 * `size` (`quadtree.py`). `row_above` is NULL at a tile's top, where the first cell gets `first_mean`. */
KERNEL void smoe_estimate_means(const float *reconstruction, const float *row_above, int64_t height, int64_t width,
                                int size, float first_mean, float *means);

/* Fill the zeroed `equations` (taps, taps + 1) with the post-filter's normal equations (`filter_fit.py`). `bordered` is
 * the filter's input, `errors` (rows, columns) what it should add, and `offsets` (taps, 2) each tap's (y, x). */
KERNEL void smoe_filter_equations(const float *bordered, const float *errors, int64_t rows, int64_t columns,
                                  const int64_t *offsets, double *equations);
