/* The residual layer's trellis. The references are `codec/rawmeta/bitstream/trellis.py` and `encoder/viterbi.py`. */
#pragma once

#include "../common/kernel.h"

#define TRELLIS_OFFSET 256
/* What the arrays need beyond `count`, for the rest of the last row and a partly used vector. */
#define TRELLIS_SPARE 48

/* Distances from the mean -> symbols. */
KERNEL void trellis_quantise(int32_t *wanted, int64_t count, int32_t *symbols);
/* Symbols -> distances from the mean. */
KERNEL void trellis_reconstruct(const int32_t *symbols, int64_t count, int32_t *distances);
