/* smoe: from a tile's symbols to its blocks. The references are in `codec/smoe/bitstream/`, under the same names. */
#pragma once

#include "../common/kernel.h"

/* All that is known of a tile before its stream is read. */
typedef struct {
    /* In pixels. */
    int64_t height, width;
    /* The fields of `PlaneSettings`. */
    int largest, smallest;
    int first_mean;
    int centre_grid;
    int overlap;
    int fine_lattice;
    double step;
    /* From `shapes.parameter_tables`. */
    const double *parameter_values;
    const int32_t *class_sizes;
} SmoeTile;

/* The arrays of `Symbols`: the integers that describe `count` blocks. */
typedef struct {
    int64_t count;
    int64_t *corners;        /* (count, 2) */
    int64_t *sizes;          /* (count) */
    int8_t *families;        /* (count) */
    int32_t *parameters;     /* (count, 4) */
    int32_t *coefficients;   /* (count, 3) */
    int32_t *mean_residuals; /* (count) */
} SmoeSymbols;

/* The arrays of `Blocks`: the kernels and experts of `count` blocks. */
typedef struct {
    int64_t count;
    int64_t *corners; /* (count, 2) */
    int64_t *sizes;   /* (count): powers of two from 4 to 64 */
    int8_t *counts;   /* (count): the kernels in use */
    float *centres;   /* (count, 4, 2) */
    float *steering;  /* (count, 4, 2, 2) */
    float *experts;   /* (count, 4) */
} SmoeBlocks;

/* Fill the kernels and experts of `zero_mean` from a tile's `symbols`, with each block's mean left at zero.
 * Skipped blocks are copied from `previous`, which has as many blocks, or is NULL in a key frame. */
KERNEL Status smoe_dequantise(const SmoeTile *tile, const SmoeSymbols *symbols, const SmoeBlocks *previous,
                              SmoeBlocks *zero_mean);

/* Fill the `means` of all but the skipped blocks of `zero_mean`: each one's prediction, plus its residual in steps.
 * A decoder passes NULL for `targets`, and `residuals` are read. An encoder passes the means that the blocks should
 * have, and `residuals` are chosen with the rounding offset `rounding`. */
KERNEL Status smoe_predict_means(const SmoeTile *tile, const SmoeBlocks *zero_mean, const int8_t *families,
                                 const float *targets, double rounding, int32_t *residuals, double *means);
