/* smoe: from blocks to pixels. The references are `blocks.py`, `render.py`, `post_filter.py` and `colour.py` in
 * `codec/smoe/bitstream/`. Samples differ from theirs by less than 1e-4 of the largest expert.
 */
#pragma once

#include "model.h"

/* The post-filter's number of taps, and how many pixels it reads to each side. */
#define SMOE_TAPS 12
#define SMOE_FILTER_RADIUS 3

/* Fill `samples` (count, side * side) with the `count` blocks from the index `first` on, each sampled on its own. */
KERNEL Status smoe_sample_lattices(const SmoeBlocks *blocks, int64_t first, int64_t count, int side, float *samples);

/* Fill `samples` (rows, columns) with a plane's rows from `top` on, at its coded size and with no overlap. */
KERNEL Status smoe_render_abutting(const SmoeBlocks *blocks, int64_t top, int64_t rows, int64_t columns,
                                   float *samples);

/* Fill `samples` (rows, columns) with the output's rows from `top` on. The output is `zoom` (2) times the coded height
 * and width, and blocks overlap by `margin` times their side. */
KERNEL Status smoe_render_blended(const SmoeBlocks *blocks, const double *zoom, double margin, int64_t top,
                                  int64_t rows, int64_t columns, float *samples);

/* Fill `correction` (rows, columns) with what the post-filter adds to each sample. `bordered` is larger by the filter's
 * radius all round. `offsets` (taps, 2) has each tap's (y, x), and `weights` its value. */
KERNEL void smoe_filter_correction(const float *bordered, int64_t rows, int64_t columns, const int64_t *offsets,
                                   const float *weights, float *correction);

/* Fill `count` `pixels`, of `sample_bytes` a sample, with `matrix @ (planes - black)`, rounded and clipped.
 * For grey, `cb` and `cr` are NULL. */
KERNEL void smoe_write_pixels(const float *luma, const float *cb, const float *cr, int64_t count, const float *matrix,
                              const float *black, int sample_bytes, void *pixels);
