/* The context model of one level of rawmeta's latent, in one tile. A level is the hyper-latent or the latent itself.
 * The reference is `codec/rawmeta/bitstream/latent_context.py`. Values are in fixed point, with ONE as one.
 */
#pragma once

#include "../common/coder.h"
#include "../common/integer.h"

/* One level's weights and tables. */
typedef struct {
    /* From a coded position's symbols to a short summary of them. */
    IntegerLinear summarise;
    /* From the summaries in a 3 x 3 window to the context of its centre. */
    IntegerLinear spread;
    /* From the first few channels in a 3 x 3 window to a part of their means at its centre. */
    IntegerLinear linear;
    /* From the context and the side information to each channel's mean, log scale and log bin width. */
    IntegerLinear hidden;
    IntegerLinear output;
    /* If it is zero, every bin is one quantiser step wide. */
    int adaptive_bins;
    /* What each pass adds to the hidden layer's inputs: (passes, width). */
    const int32_t *pass_bias;
    /* `log(1 + n)` for `n` from 0 to `last_log`. */
    const int32_t *logs;
    int64_t last_log;
    /* The 33 widths that a bin can have. */
    const int32_t *bin_widths;
} LatentLevel;

/* What is known of a tile before the level is coded. */
typedef struct {
    int64_t rows, columns;
    /* The side information: (rows, columns, width). */
    const double *side;
    /* Which pass codes each position: (rows, columns). */
    const uint8_t *order;
    /* How many passes are coded. The positions of later ones take their predicted means. */
    int coded_passes;
    /* For an encoder, the floats (rows, columns, channels) to be quantised, in steps. For a decoder, NULL. */
    const float *latent;
    /* An encoder gives the symbol zero to an element within this many bins of its mean. */
    double dead_zone;
} LatentTile;

/* Encode or decode one level of a tile through `coder`, and store the decoded (rows, columns, channels) in `values`. */
KERNEL Status code_latent_level(const LatentLevel *level, const LatentTile *tile, Coder *coder, int32_t *values);
