/* The weighted sums of the context model for Canon's C-RAW. The reference is `codec/cameras/crx_canvas.py`. */
#pragma once

#include "../common/kernel.h"

/* To each of `sums`, which is (rows, columns), add `count` items of `source`, each times its entry in `weights`.
 * For the sum in row y and column x, an item's index is its entry in `offsets`, plus spacing * (y * stride + x).
 * `spacing` is 1 or 2. Sums wrap at 32 bits. */
KERNEL void add_crx_taps(const int16_t *source, int64_t stride, int spacing, const int64_t *offsets,
                         const int16_t *weights, int64_t count, int64_t rows, int64_t columns, int32_t *sums);
