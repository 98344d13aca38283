/* Encoding a frame of a version 2 stream. The encoder is free to change, and has no reference in Python. */
#pragma once

#include "frame.h"

#define STREAM_MAX_LAYERS 8
#define STREAM_MAX_LAYER_WIDTH 512

/* The network that proposes the kernels of free mixtures. */
typedef struct {
    /* Its dense layers: the width of the input, and then of each output. Widths are padded to multiples of 32. */
    int layers;
    int widths[9];
    /* For each layer in turn, its biases (outputs) and then its weights (inputs, outputs). */
    const float *weights;
    /* (8, 64): the source index of every sample, for each orientation of the network's input. */
    const int32_t *permutations;
    /* For a network of another form, this is called instead. It turns 8 by 8 samples into four centres (y, x). */
    void (*propose)(const float *samples, float *centres);
} StreamNetwork;

/* How hard the encoder searches. `codec/smoe/encoder/stream/efforts.py` describes each field. */
typedef struct {
    int largest_block, smallest_block;
    int mixture_depth, smallest_mixture;
    int uses_grids;
    int overlaps;
    int candidates, vector_rounds;
    int direction_stride;
    int compares_all;
    int kernel_moves;
    float mixture_bits, mixture_split_bits, proposal_bits;
    float skip_bits, search_bits, far_search_bits, split_bits, split_error, superblock_bits;
    float new_bits, new_ratio;
    float still_ratio, moving_ratio;
} StreamEffort;

typedef struct {
    /* The planes to code, in the layout of `StreamFrame.picture`. */
    const uint8_t *source[3];
    /* The squared error that one bit is worth. */
    float error_per_bit;
    StreamEffort effort;
    StreamNetwork network;
    /* (5, 64, 8): the orthonormal bases of `StreamFrame.bases`, transposed. */
    const float *bases;
    /* For each cell, the squared error that the last full search left there, in the frame before and in this one. */
    const float *previous_errors;
    float *errors;
    /* For each row of superblocks, this is set to a measure of the work that it took. */
    int64_t *work;
} StreamSearch;

/* Choose and reconstruct the blocks of the slice from luma row `top` up to `bottom`, and deblock all but its top edge.
 * `contexts` are updated in place. The ANS symbols go to `intervals` (capacity, 2). `totals` (2) is set to their
 * number, which may exceed the capacity, and to their checksum. */
KERNEL Status smoe_encode_slice(const StreamFrame *frame, const StreamSearch *search, int top, int bottom, uint16_t *contexts,
                                int32_t *intervals, int64_t capacity, int64_t *totals);
