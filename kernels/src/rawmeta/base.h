/* rawmeta's base: the warp and the inverse ISP, a strip of rows at a time.
 *
 * The references are `warp.py` and `isp.py` in `codec/rawmeta/bitstream`.
 */
#pragma once

#include "../common/kernel.h"

/* A smooth function of the position in the mosaic. Its value is the floor of the product of a row of `row_factors`
 * and a column of `column_basis`, a sum that doubles hold exactly. */
typedef struct {
    int64_t terms;
    /* (rows, terms) */
    const double *row_factors;
    /* (terms, columns) */
    const double *column_basis;
} SeparableField;

typedef struct {
    /* The first RGB pixel of the reoriented guide. */
    const uint8_t *guide;
    int64_t guide_rows, guide_columns;
    /* The distances in bytes between its rows and between its columns. Either may be negative. */
    int64_t row_stride, column_stride;
    /* The displacement from each site of the mosaic to its position in the guide, in 64ths of a pixel. */
    SeparableField down, across;
    /* The width of the mosaic. */
    int64_t columns;
} WarpJob;

/* Resamples the guide bilinearly into rows `first_row` to `end_row` - 1 of `warped`, the whole mosaic's RGB pixels. */
KERNEL Status warp_rows(const WarpJob *job, int64_t first_row, int64_t end_row, uint8_t *warped);

/* Applies the colour map's `tables`, (3, 256 * 256, 4), to `count` RGB pixels. `planes` receives (count, 4). */
KERNEL void map_pixels(const int32_t *tables, const uint8_t *rgb, int64_t count, int32_t *planes);

#define ISP_TAPS 13
/* The most columns that a colour pattern has. */
#define ISP_MAX_PERIOD 8
/* What repeats with the pattern is given for this many columns, so that a vector can be loaded from any site. */
#define ISP_SITES 24

typedef struct {
    /* The size of the mosaic, and of its colour pattern. */
    int64_t rows, columns;
    int64_t pattern_rows, pattern_columns;
    /* (rows, columns, 3): the warped guide. */
    const uint8_t *guide;
    /* (3, 256 * 256, 4): the colour map's tables. */
    const int32_t *tables;
    /* (pattern_rows, ISP_SITES): the colour of each site. */
    const int32_t *colours;
    /* (pattern_rows, 2, ISP_TAPS, ISP_SITES): each site's filter weights on its own colour, then on brightness. */
    const int32_t *weights;
    /* Each colour's gain minus one. */
    SeparableField shading[4];
    /* The range to which the base is clipped, in fine units. */
    int32_t lowest, highest;
} IspJob;

/* Runs the inverse ISP for rows `first_row` to `end_row` - 1, and writes them into `base`, the whole mosaic's. */
KERNEL Status invert_isp_rows(const IspJob *job, int64_t first_row, int64_t end_row, int32_t *base);
