/* What both the latent and the residual layer need to turn a network's log scale into the index of a table. */
#pragma once

#include "../common/coder.h"
#include "../common/integer.h"

/* Clips `value` to the range from `low` to `high`. Unlike the 64-bit `clamp`, this vectorises well. */
INLINE int32_t clip_int32(int32_t value, int32_t low, int32_t high)
{
    return value < low ? low : value > high ? high : value;
}

/* Rounds a fixed-point number, of any integer or vector type, to a count of quarters. Halves round up. */
#define ROUND_TO_QUARTERS(value) (((value) + ONE / 8) >> (FRACTION_BITS - 2))
/* The scale index of a log scale of zero. A table set has four scales an octave, from 2 ** -7. */
#define UNIT_SCALE_INDEX 28
#define SCALE_INDICES_PER_OCTAVE 4

