/* Entropy coding of one branch of one tile of slic's latent. The reference is `codec/slic/bitstream/wavefront.py`. */
#pragma once

#include "../common/coder.h"
#include "../common/integer.h"

#define SLIC_MAX_GROUPS 16

/* A branch's entropy model. `codec/slic/bitstream/context.py` describes the layers. */
typedef struct {
    int64_t plane_count;
    int64_t channels;
    int64_t group_count;
    int64_t group_sizes[SLIC_MAX_GROUPS];
    const IntegerLinear *from_hyper;
    const IntegerLinear *hidden[SLIC_MAX_GROUPS];
    const IntegerLinear *output[SLIC_MAX_GROUPS];
    /* The scale that each scale index stands for, with 12 bits of fraction. */
    const int64_t *scales;
    /* Each flag table's frequency of a 1. */
    const int64_t *flag_frequencies;

    /* The spatial context. These are NULL in a model without one. */
    const IntegerLinear *predictor;
    const IntegerLinear *masked;
    const IntegerLinear *from_masked;
    const IntegerLinear *summarise[SLIC_MAX_GROUPS];
    const IntegerLinear *from_groups[SLIC_MAX_GROUPS];
    /* (4, channels) */
    const int64_t *neighbour_weights;

    /* log(1 + n) in fixed point, for a model that has a spatial context or reads luma. */
    const int64_t *log_table;
    int64_t log_table_size;

    /* How an odd trellis state widens each channel's scale. These are NULL in version 1, which has no trellis. */
    const int64_t *odd_offset;
    const int64_t *odd_slope;

    /* These are NULL unless the model reads luma. `luma_weights` is (channels). */
    const IntegerLinear *from_luma;
    const int64_t *luma_weights;
} SlicEntropyModel;

/* Encode `symbols` (rows, columns, channels) with `coder`, or decode into `symbols` of zero. Their rows lie `stride`
 * symbols apart. `hyper_features` (rows, columns, summary width) is the hyper-synthesis's output. The quality and the
 * tune add `first_layer_bias` (width) to the first layer, and `log_scale_bias` (channels) to the log scales.
 * `luma` (rows, columns, luma's channels) is luma's symbols, or NULL if the model does not read them.
 * `scale_indices` (rows, columns, channels of all groups but the last) gets each symbol's scale index, unless it is NULL. */
KERNEL Status slic_code_wavefronts(const SlicEntropyModel *model, Coder *coder, int64_t rows, int64_t columns,
                                   const int32_t *hyper_features, const int64_t *first_layer_bias,
                                   const int64_t *log_scale_bias, const int16_t *luma, int16_t *symbols, int64_t stride,
                                   uint8_t *scale_indices);
