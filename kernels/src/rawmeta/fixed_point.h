/* The fixed point of the features of the residual and the light layer, and its logarithm. */
#pragma once

#include "../common/integer.h"
#include "../common/simd.h"

#define FEATURE_BITS 6
#define FEATURE_ONE (1 << FEATURE_BITS)
#define FEATURE_SHIFT (FRACTION_BITS - FEATURE_BITS)
#define FEATURE_LIMIT (8 * FEATURE_ONE)
/* The layout of an IEEE 754 float. */
#define MANTISSA_BITS 23
#define EXPONENT_BIAS 127

/* Returns the log2 of positive `values` with FEATURE_BITS fraction bits: exact at powers of two, and linear between.
 *
 * The bits of a float, read as an integer, are just that. */
INLINE ints feature_log2(ints values)
{
    return ((ints)CONVERT(values, floats) >> (MANTISSA_BITS - FEATURE_BITS)) - EXPONENT_BIAS * FEATURE_ONE;
}

/* Undoes `feature_log2` for `logarithms` from 0 to 24 octaves, rounding down.
 *
 * That is, it returns two to their power: exact at whole octaves, and linear between. They have FEATURE_BITS
 * fraction bits. */
INLINE ints feature_exp2(ints logarithms)
{
    return CONVERT((floats)((logarithms + EXPONENT_BIAS * FEATURE_ONE) << (MANTISSA_BITS - FEATURE_BITS)), ints);
}
