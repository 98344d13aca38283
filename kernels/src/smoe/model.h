/* smoe: from a tile's symbols to its blocks. The references are in `codec/smoe/bitstream/`, under the same names. */
#pragma once

#include "../common/kernel.h"

/* `PlaneSettings`, the tile's size in pixels, and `shapes.field_tables`. */
typedef struct {
    int64_t height, width;
    int largest, smallest, level, grid, overlap, fine;
    double step;
    const double *values;
    const int32_t *class_sizes;
} SmoeTile;

/* `Symbols` */
typedef struct {
    int64_t count;
    int64_t *corners, *sizes;
    int8_t *families;
    int32_t *fields, *coefficients, *means;
} SmoeSymbols;

/* `Blocks`. Sizes are powers of two from 4 to 64. */
typedef struct {
    int64_t count;
    int64_t *corners, *sizes;
    int8_t *counts;
    float *centres, *steering, *experts;
} SmoeBlocks;

/* Fills all of `details` but the corners and sizes. `previous` has as many blocks, or is NULL if none is kept. */
KERNEL Status smoe_dequantise(const SmoeTile *tile, const SmoeSymbols *symbols, const SmoeBlocks *previous,
                              SmoeBlocks *details);

/* Fills the `means` of all but kept blocks. With `wanted`, it chooses the `residuals`; without, it reads them. */
KERNEL Status smoe_predict_means(const SmoeTile *tile, const SmoeBlocks *details, const int8_t *families,
                                 const float *wanted, double rounding, int32_t *residuals, double *means);
