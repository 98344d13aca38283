/* What rawmeta's float transforms do between their convolutions. Planes are (rows, columns, 4), with one for each site
 * of the mosaic's 2 x 2 cell. `planes.c` describes each function. The references are in `codec/rawmeta/bitstream`.
 */
#pragma once

#include "../common/kernel.h"

/* The references are in `planes.py`. */
KERNEL void signed_log(const float *values, int64_t count, float factor, float *out);
KERNEL void plane_detail(const float *planes, int64_t rows, int64_t columns, float *detail);

/* The references are in `guide_network.py`. */
KERNEL Status guide_features(const float *planes, const float *detail, const uint8_t *rgb, int64_t rows,
                             int64_t columns, float step, const float *step_features, float *features, float *clipped);
KERNEL void improve_planes(const float *planes, const float *detail, const float *clipped, const float *head,
                           int64_t count, float typical_residual, float *out);

/* The reference is in `synthesis.py`. */
KERNEL void blend_planes(const float *planes, const float *detail, const float *clipped, const float *linear,
                         const float *linear_detail, const float *head, int64_t count, float step, float *out);

/* The arrays of one strip that the output filter's inputs are made from. */
typedef struct {
    int64_t rows, columns;
    /* (rows, columns, 8), in quantiser steps: what the latent adds to the improved base, and then that base. */
    const float *planes;
    /* The guide network's last hidden layer: (rows, columns, hidden_width). */
    const float *hidden;
    int64_t hidden_width;
    /* Each (rows, columns): how far the guide is clipped, and the square root of the improved base's mean. */
    const float *clipped;
    const float *brightness;
} FilterSources;

/* The reference is `_gather_inputs` in `output_filter.py`. */
KERNEL void output_filter_inputs(const FilterSources *strip, int64_t top, int64_t bottom, int64_t left, int64_t right,
                                 float *inputs);
