/* Fixed-point linear layers, whose sums are exact. The reference is `codec/common/integer.py`. */
#pragma once

#include "kernel.h"

/* An activation is an integer with this many fraction bits, so ONE stands for 1.0. */
#define FRACTION_BITS 10
#define ONE 1024
/* A layer's outputs are clamped to this magnitude. */
#define ACTIVATION_LIMIT 2097152
/* The most inputs that a layer may have. */
#define INTEGER_MAX_INPUTS 4096
/* The number of inputs whose products are summed in 32 bits, before that sum is added to a double. */
#define INTEGER_CHUNK 64

typedef struct {
    int64_t inputs, outputs;
    /* The weights as pairs of int16 for two consecutive inputs, in the panels of `matrix.h`. */
    const int32_t *weights;
    /* The power of two by which every weight is multiplied. */
    double unit;
    /* The largest sum of squares of one output's weights over one chunk of inputs. It bounds the 32-bit sums. */
    double energy;
    /* One for each output, padded with zeros to whole vectors. */
    const double *bias;
} IntegerLinear;

/* Apply `layer` to `count` rows of `inputs`, which are `stride` apart and hold integers within 2**25 of zero.
 * Round each output to the nearest integer, halves up, and clamp it to ACTIVATION_LIMIT, or from 0 if `relu` is set.
 * The rows of `out` are `out_stride` apart, and must have room for whole vectors of doubles. */
KERNEL void integer_linear(const IntegerLinear *layer, const double *inputs, int64_t count, int64_t stride, int relu,
                           double *out, int64_t out_stride);
