/* slic's trellis-coded quantiser, on whole rows (rows, columns, channels). */
#pragma once

#include "../common/kernel.h"

/* The reference is `codec/slic/encoder/trellis_search.py`. */
KERNEL Status slic_trellis_search(const float *latent, int64_t rows, int64_t columns, int64_t channels, int64_t planes,
                                  float rate_weight, float size_floor, int16_t *symbols);

/* The reference is `codec/slic/bitstream/trellis.py`. `odd` starts as zeros. */
KERNEL Status slic_odd_states(const int16_t *symbols, int64_t rows, int64_t columns, int64_t channels, uint8_t *odd);
