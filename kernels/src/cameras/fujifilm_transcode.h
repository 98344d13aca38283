/* Entropy-coding the samples of a lossy RAF. The reference is `codec/cameras/fujifilm_transcode.py`. */
#pragma once

#include "../common/coder.h"
#include "fujifilm_golomb.h"

/* Each sample has this many neighbours, which lie at most RAF_MARGIN rows and columns away. */
#define RAF_NEIGHBOURS 24
#define RAF_MARGIN 4
/* A site has up to this many sets of weights, from quiet areas to busy ones. */
#define RAF_WEIGHT_SETS 3

/* How samples are predicted, for each site of a cell of `cell_rows` by `cell_columns` that repeats over the block. */
typedef struct {
    int cell_rows;
    int cell_columns;
    /* (sites, RAF_NEIGHBOURS): the distance to each neighbour, in samples of the block with its margins. */
    const int32_t *offsets;
    /* (sites,): the sets of weights in use. With none, the camera's own prediction is the mean. */
    const int32_t *set_counts;
    /* (sites, RAF_WEIGHT_SETS - 1): the estimated deviations at which the second and the third set take over. */
    const int32_t *set_thresholds;
    /* (sites, RAF_WEIGHT_SETS, RAF_NEIGHBOURS), with FRACTION_BITS: the weights of the neighbours' samples. */
    const int32_t *weights;
    /* (sites, RAF_NEIGHBOURS), in 128ths: the weights of the neighbours' deviations. */
    const int32_t *deviation_weights;
    /* (SCALE_COUNT,): the mean deviation at which each scale index begins. */
    const int32_t *scale_thresholds;
} RafModel;

/* Encode the `samples` of `block` on `coder`, or decode them there.
 * `block` describes one block of a lossy RAF, whose samples are (rows, 768). `model` has the neighbours and the fitted
 * weights that predict each. */
KERNEL Status code_raf_samples(Coder *coder, const RafBlock *block, const RafModel *model, uint16_t *samples);
