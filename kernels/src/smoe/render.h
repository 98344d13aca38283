/* smoe: from blocks to pixels. The references are `blocks.py`, `render.py`, `post_filter.py` and `colour.py` of
 * `codec/smoe/bitstream/`. Samples differ from theirs by less than 1e-4 of the largest expert.
 */
#pragma once

#include "model.h"

#define SMOE_TAPS 12
#define SMOE_FILTER_REACH 3

/* The `count` blocks from `first` on, each at `side` by `side` points. */
KERNEL Status smoe_sample(const SmoeBlocks *blocks, int64_t first, int64_t count, int side, float *samples);

/* These two fill `samples` (rows, columns) with the rows of a plane from `top` on. `zoom` is (2,). */
KERNEL Status smoe_paint(const SmoeBlocks *blocks, int64_t top, int64_t rows, int64_t columns, float *samples);
KERNEL Status smoe_blend(const SmoeBlocks *blocks, const double *zoom, double margin, int64_t top, int64_t rows,
                         int64_t columns, float *samples);

/* `bordered` is larger than `correction` (rows, columns) by the filter's reach all round. `offsets` is (taps, 2). */
KERNEL void smoe_filter(const float *bordered, int64_t rows, int64_t columns, const int64_t *offsets,
                        const float *weights, float *correction);

/* `matrix @ (planes - black)`, rounded, as pixels of `depth` bytes a sample. For grey, `blue` and `red` are NULL. */
KERNEL void smoe_to_pixels(const float *luma, const float *blue, const float *red, int64_t count, const float *matrix,
                           const float *black, int depth, void *pixels);
