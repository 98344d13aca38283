/* One level of rawmeta's latent, in one tile. The reference is `codec/rawmeta/bitstream/latent_context.py`. */
#pragma once

#include "../common/coder.h"
#include "../common/integer.h"

typedef struct {
    IntegerLinear summarise, spread, linear, hidden, output;
    int adaptive_bins;
    int64_t last_log;
    /* (mask steps, width); `log(1 + n)` up to `last_log`; and the 33 bin widths. */
    const int32_t *by_step, *logs, *bin_widths;
} LatentLevel;

typedef struct {
    int64_t rows, columns;
    /* (rows, columns, width), and the mask step of each position. */
    const double *side;
    const uint8_t *order;
    /* Positions of later steps take their means. */
    int coded_steps;
    /* Only for an encoder: (rows, columns, channels) in steps, and the dead zone in bins. */
    const float *latent;
    double threshold;
} LatentTile;

/* `values` (rows, columns, channels) gets the decoded activations. */
KERNEL Status walk_latent(const LatentLevel *level, const LatentTile *tile, Coder *coder, int32_t *values);
