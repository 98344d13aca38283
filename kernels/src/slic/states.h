/* The state machine of trellis-coded quantisation, which `codec/slic/bitstream/trellis.py` describes. */
#pragma once

#include "../common/kernel.h"

enum {
    TRELLIS_STATES = 8,
    /* This many leading channels of a latent are rounded, and not trellis-coded. */
    SCALAR_CHANNELS = 2,
    /* Indices are clipped to this magnitude, so that symbols fit 16 bits. */
    MAX_INDEX = (1 << 14) - 1,
};

/* Return the trellis's state after it has coded `index` in `state`. Only the index's parity matters. */
INLINE uint8_t next_state(int state, int32_t index)
{
    static const uint8_t next[TRELLIS_STATES][2] = {{0, 2}, {5, 7}, {1, 3}, {6, 4}, {2, 0}, {4, 6}, {3, 1}, {7, 5}};
    return next[state][index & 1];
}

/* Return -1, 0 or 1 for a negative, zero or positive value. */
INLINE int32_t sign_of(int32_t value) { return (value > 0) - (value < 0); }

/* Return the index that a stream holds for `symbol` in this `state` of the trellis. */
INLINE int32_t index_of(int32_t symbol, int state) { return (symbol + (state & 1) * sign_of(symbol)) >> 1; }

/* Return the symbol that a stream's `index` stands for in this `state` of the trellis. */
INLINE int32_t symbol_of(int32_t index, int state) { return 2 * index - (state & 1) * sign_of(index); }
