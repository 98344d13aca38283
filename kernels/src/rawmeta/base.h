/* rawmeta's layer 1, a strip of rows at a time. The references are in `codec/rawmeta/bitstream`. */
#pragma once

#include "../common/kernel.h"

/* `chebyshev.Field`: its value is the floor of `by_row[row] @ across[:, column]`, a sum that doubles hold exactly. */
typedef struct {
    int64_t terms;
    const double *by_row, *across;
} SeparatedField;

/* `warp.Warp`. The turned guide's rows and columns are so many bytes apart; either may run backwards. */
typedef struct {
    const uint8_t *guide;
    int64_t guide_rows, guide_columns, row_stride, column_stride;
    SeparatedField down, across;
    int64_t columns;
} WarpJob;

KERNEL Status warp_rows(const WarpJob *job, int64_t first, int64_t end, uint8_t *warped);

/* `isp.ColourMap`: `count` pixels -> their four colours. */
KERNEL void map_pixels(const int32_t *tables, const uint8_t *rgb, int64_t count, int32_t *planes);

#define ISP_TAPS 13
/* The widest pattern. What repeats with it is given for ISP_SITES columns, so that a vector can start at any site. */
#define ISP_PERIOD 8
#define ISP_SITES 24

/* `isp.InverseIsp`. */
typedef struct {
    int64_t rows, columns, pattern_rows, pattern_columns;
    const uint8_t *guide;
    /* (3, 256 * 256, 4): `ColourMap.tables`. */
    const int32_t *tables;
    /* (pattern_rows, ISP_SITES), and (pattern_rows, 2, ISP_TAPS, ISP_SITES) for the site's colour and for brightness.
     */
    const int32_t *colours, *weights;
    SeparatedField shading[4];
    int32_t lowest, highest;
} IspJob;

KERNEL Status invert_isp_rows(const IspJob *job, int64_t first, int64_t end, int32_t *base);
