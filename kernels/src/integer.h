/* Fixed-point layers, whose sums are exact in doubles. The reference is `codec/common/integer.py`. */
#pragma once

#include "common/kernel.h"

#define FRACTION_BITS 10
#define ONE 1024
#define ACTIVATION_LIMIT 2097152

typedef struct {
    int64_t inputs, outputs;
    /* Packed, and already divided by the layer's shift. */
    const double *weights;
    /* Padded with zeros to whole vectors. */
    const double *bias;
} IntegerLinear;

/* `count` rows of activations, `stride` apart. Rows of `out` must have room for whole vectors of doubles. */
KERNEL void integer_linear(const IntegerLinear *layer, const double *inputs, int64_t count, int64_t stride, int relu,
                           double *out, int64_t out_stride);
