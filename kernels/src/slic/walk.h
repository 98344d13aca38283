/* slic's walk over one tile's latent. The reference is `codec/slic/bitstream/context.py`, whose names these are. */
#pragma once

#include "../common/coder.h"
#include "../common/integer.h"

#define SLIC_MOST_GROUPS 16

typedef struct {
    int64_t planes, channels, group_count, groups[SLIC_MOST_GROUPS];
    const IntegerLinear *from_hyper, *hidden[SLIC_MOST_GROUPS], *output[SLIC_MOST_GROUPS];
    /* The bank's scales with 12 bits of fraction, and its flag tables' frequencies of a 1. */
    const int64_t *scale_factors, *flag_ones;
    /* These are NULL in a model without context. */
    const IntegerLinear *predictor, *masked, *from_masked, *summarise[SLIC_MOST_GROUPS], *from_groups[SLIC_MOST_GROUPS];
    /* (4, channels) */
    const int64_t *echo;
    const int64_t *log_table;
    int64_t log_count;
    /* (channels) each, and NULL in a model without tunes. */
    const int64_t *odd_offset, *odd_slope;
    /* NULL unless the model sees luma, which needs `log_table` too. */
    const IntegerLinear *from_luma;
    const int64_t *luma_echo;
} SlicEntropy;

/* `hyper` (rows, columns, summary) is the hyper-synthesis's output. `from_setting` (width) is the setting's share of the
 * first layer, and `by_setting` (channels) that of the log scales. `luma` (rows, columns, its channels) may be NULL.
 * The rows of `symbols` (rows, columns, channels) lie `stride` apart; a decoder's start as zeros. */
KERNEL Status slic_walk(const SlicEntropy *model, Coder *coder, int64_t rows, int64_t columns, const int32_t *hyper,
                        const int64_t *from_setting, const int64_t *by_setting, const int16_t *luma, int16_t *symbols,
                        int64_t stride);
