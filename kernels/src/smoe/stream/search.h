/* What the parts of the encoder's search share. A cost is squared error plus `lambda` times bits. */
#pragma once

#include <math.h>

#include "encoder.h"
#include "mixtures.h"
#include "prediction.h"
#include "syntax.h"

/* One way to code a block. */
typedef struct {
    Cell cell;
    float cost;
    /* The squared error of the luma prediction, and the part of the cost that is not error. */
    float prediction_error, rate_cost;
    int mixture_count;
    Mixture *mixtures;
    /* The prediction. */
    Samples *samples;
} Choice;

typedef struct {
    Slice slice;
    const StreamFrame *frame;
    const StreamSearch *search;
    const StreamEffort *effort;
    Contexts *contexts;
    float lambda;
    /* The bits that a bin costs, by its probability. */
    float costs[COST_STEPS];
    /* For each size of block, the best choice so far and the one being tried. */
    Choice choices[BLOCK_SIZES][2];
    /* The mixtures of the blocks that have been chosen in this superblock. */
    Mixture *mixtures;
    int mixture_count;
    /* The source less the prediction, for one plane of a block, with rows SUPERBLOCK apart. */
    float *residual;
    /* About how many samples have been predicted or transformed. */
    int64_t work;
} SliceEncoder;

/* Return a coder of bins that writes nothing, and only adds up their bits by the encoder's table of costs. */
INLINE Bins start_counting(const SliceEncoder *encoder) { return (Bins){.direction = COUNT, .costs = encoder->costs}; }

/* Return the first sample and the row stride of `square` in the frame that is being encoded. */
INLINE View source_of(const SliceEncoder *encoder, Square square)
{
    return (View){encoder->search->source[square.plane] + square_offset(encoder->frame, square), plane_width(encoder->frame, square.plane)};
}

/* Return the squared error of a `prediction` of `square`, whose rows are SUPERBLOCK apart. */
INLINE float error_of(const SliceEncoder *encoder, Square square, const uint8_t *prediction)
{
    return (float)squared_error(source_of(encoder, square), (View){prediction, SUPERBLOCK}, 1 << square.log_size);
}
