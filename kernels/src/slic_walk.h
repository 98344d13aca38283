/* slic's walk over one tile's latent. The reference is `codec/slic/bitstream/context.py`, whose names these are. */
#pragma once

#include "coder.h"
#include "integer.h"

#define SLIC_MOST_GROUPS 16

typedef struct {
    int64_t planes, channels, group_count, groups[SLIC_MOST_GROUPS];
    const IntegerLinear *from_hyper, *hidden[SLIC_MOST_GROUPS], *output[SLIC_MOST_GROUPS];
    /* The bank's scales with 12 bits of fraction, and its flag tables' frequencies of a 1. */
    const int64_t *scale_factors, *flag_ones;
    /* The rest is NULL in a model without context. */
    const IntegerLinear *predictor, *masked, *from_masked, *summarise[SLIC_MOST_GROUPS], *from_groups[SLIC_MOST_GROUPS];
    /* (4, channels) */
    const int64_t *echo;
    const int64_t *log_table;
    int64_t log_count;
} SlicEntropy;

/* `hyper` (rows, columns, summary) is the hyper-synthesis's output, and `from_quality` (width) the quality's share of
 * the first layer. The rows of `symbols` (rows, columns, channels) lie `stride` apart; a decoder's start as zeros. */
KERNEL Status slic_walk(const SlicEntropy *model, Coder *coder, int64_t rows, int64_t columns, const int32_t *hyper,
                        const int64_t *from_quality, int16_t *symbols, int64_t stride);
