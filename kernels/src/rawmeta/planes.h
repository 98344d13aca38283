/* What rawmeta's float transforms do between their convolutions. Planes are (rows, columns, 4).
 * The references have the same names, in `codec/rawmeta/bitstream`.
 */
#pragma once

#include "../common/kernel.h"

/* planes.py */
KERNEL void signed_log(const float *values, int64_t count, float factor, float *out);
KERNEL void plane_detail(const float *planes, int64_t rows, int64_t columns, float *detail);

/* guide_network.py. `rgb` has twice the rows and columns. */
KERNEL Status guide_features(const float *planes, const float *detail, const uint8_t *rgb, int64_t rows,
                             int64_t columns, float step, const float *overall, float *features, float *clipped);
KERNEL void improve_planes(const float *planes, const float *detail, const float *clipped, const float *head,
                           int64_t count, float typical, float *out);

/* synthesis.py */
KERNEL void blend_planes(const float *planes, const float *detail, const float *clipped, const float *linear,
                         const float *linear_detail, const float *head, int64_t count, float step, float *out);

/* output_filter.py */
typedef struct {
    int64_t rows, columns, hidden_width;
    /* (rows, columns, 8), in steps: what the latent adds, and the improved base. */
    const float *both;
    const float *hidden, *clipped, *level;
} FilterSources;

/* One row of `inputs` for each position of a window. */
KERNEL void output_filter_inputs(const FilterSources *sources, int64_t top, int64_t bottom, int64_t left, int64_t right,
                                 float *inputs);
