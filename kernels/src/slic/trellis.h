/* slic's trellis-coded quantiser. Arrays are (rows, columns, channels), and each row of each channel is one path. */
#pragma once

#include "../common/kernel.h"

/* Quantise `latent`, in steps, to the `symbols` that cost least in squared error and estimated rate. The channels
 * interleave `plane_count` planes. A unit of magnitude costs rate_weight / (the local mean magnitude + magnitude_floor).
 * The reference is `trellis_search` in `codec/slic/encoder/trellis_search.py`. */
KERNEL Status slic_trellis_search(const float *latent, int64_t rows, int64_t columns, int64_t channels, int64_t plane_count,
                                  float rate_weight, float magnitude_floor, int16_t *symbols);

/* Set `odd`, which starts as zeros, to 1 wherever one of `symbols` is coded in an odd state.
 * The reference is `odd_states` in `codec/slic/bitstream/trellis.py`. */
KERNEL Status slic_odd_states(const int16_t *symbols, int64_t rows, int64_t columns, int64_t channels, uint8_t *odd);
