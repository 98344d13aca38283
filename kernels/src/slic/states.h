/* The state machine of `codec/slic/bitstream/trellis.py`. */
#pragma once

#include "../common/kernel.h"

enum { TRELLIS_STATES = 8, SCALAR_CHANNELS = 2, MAX_INDEX = (1 << 14) - 1 };

INLINE uint8_t next_state(int state, int32_t index)
{
    static const uint8_t next[TRELLIS_STATES][2] = {{0, 2}, {5, 7}, {1, 3}, {6, 4}, {2, 0}, {4, 6}, {3, 1}, {7, 5}};
    return next[state][index & 1];
}

INLINE int32_t sign_of(int32_t value) { return (value > 0) - (value < 0); }
INLINE int32_t index_of(int32_t symbol, int state) { return (symbol + (state & 1) * sign_of(symbol)) >> 1; }
INLINE int32_t symbol_of(int32_t index, int state) { return 2 * index - (state & 1) * sign_of(index); }
