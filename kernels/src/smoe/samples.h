/* smoe's encoder: what it takes from a plane's samples. The references are in `codec/smoe/encoder/`. */
#pragma once

#include "render.h"

/* `source.py`: `weights @ pixel + black`, for RGB pixels of `depth` bytes a sample. */
KERNEL void smoe_to_plane(const void *pixels, int depth, int64_t count, const float *weights, float black,
                          float *plane);

/* `blocking.py`: cells of `size`, each shrunk to `side`. `samples` are floats, or with `narrow` bytes.
 * `which` counts cells row by row; without it, all are cut. */
KERNEL void smoe_cut_blocks(const void *samples, int narrow, int64_t height, int64_t width, int size, int side,
                            int64_t count, const int64_t *which, float *details, float *means, float *variances);

/* `quadtree.py`: each cell's mean over the samples above it and to its left. `above` is NULL at a tile's top. */
KERNEL void smoe_surroundings(const float *around, const float *above, int64_t height, int64_t width, int size,
                              float level, float *means);

/* `filter_fit.py`: adds to `products` (taps, taps + 1) those of each tap's differences with the others' and with
 * `residuals` (rows, columns). */
KERNEL void smoe_filter_products(const float *bordered, const float *residuals, int64_t rows, int64_t columns,
                                 const int64_t *offsets, double *products);
