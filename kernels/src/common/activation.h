/* The activation functions of `layers.h`, on one vector. */
#pragma once

#include "layers.h"
#include "simd.h"

/* Apply LINEAR, RELU or GELU, as `activation` says, to each lane. */
INLINE floats apply_activation(floats values, int activation)
{
    if (activation == GELU)
        return gelu_floats(values);
    if (activation == RELU)
        return max_floats(values, splat_floats(0));
    return values;
}
