/* What both of rawmeta's walks do with their networks' outputs. */
#pragma once

#include "../common/coder.h"
#include "../common/integer.h"

/* Unlike the 64-bit `clamp`, this vectorises well. */
INLINE int32_t within(int32_t value, int32_t low, int32_t high)
{
    return value < low ? low : value > high ? high : value;
}

/* An activation, of any integer type or vector, in quarters: the nearest, with halves rounded up. */
#define IN_QUARTERS(activation) (((activation) + ONE / 8) >> (FRACTION_BITS - 2))
/* The scale index of a log scale of zero: the bank has four scales an octave, from 2 ** -7. */
#define UNIT_SCALE 28
