/* The residual layer's trellis-coded quantisation.
 *
 * The references are `bitstream/trellis.py` and `encoder/viterbi.py` in `codec/rawmeta`. Distances count from a
 * sample's predicted mean, in 1/1024 of a quantiser step.
 */
#pragma once

#include "../common/kernel.h"

/* The quarter step by which the levels are moved from the mean. */
#define TRELLIS_OFFSET 256
/* The elements that each array needs beyond `count`, for the rest of the last row and a partly used vector. */
#define TRELLIS_SPARE 48

/* Chooses the `symbols` with the least squared error for `count` `distances`, whose spare elements it overwrites. */
KERNEL void trellis_quantise(int32_t *distances, int64_t count, int32_t *symbols);
/* Dequantises `count` `symbols` into `distances`. */
KERNEL void trellis_reconstruct(const int32_t *symbols, int64_t count, int32_t *distances);
