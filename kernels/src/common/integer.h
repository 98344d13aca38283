/* Fixed-point layers, whose sums are exact. The reference is `codec/common/integer.py`. */
#pragma once

#include "kernel.h"

#define FRACTION_BITS 10
#define ONE 1024
#define ACTIVATION_LIMIT 2097152
#define INTEGER_MOST_INPUTS 4096
#define INTEGER_CHUNK 64

typedef struct {
    int64_t inputs, outputs;
    /* Panels of pairs of int16, and the power of two that they are multiplied by. */
    const int32_t *weights;
    double unit;
    /* The largest sum of squares among any output's weights for one chunk of inputs. */
    double energy;
    /* Padded with zeros to whole vectors. */
    const double *bias;
} IntegerLinear;

/* `count` rows of sums of activations, `stride` apart. Rows of `out` must have room for whole vectors of doubles. */
KERNEL void integer_linear(const IntegerLinear *layer, const double *inputs, int64_t count, int64_t stride, int relu,
                           double *out, int64_t out_stride);
