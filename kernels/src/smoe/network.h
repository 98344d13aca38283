/* smoe's encoder: what comes before and after the layers of its network. 
 * `details` and `variances` are those of `Cells`, and `which` lists the `count` cells to work on. */
#pragma once

#include "../common/kernel.h"

/* `codec/smoe/encoder/network.py`: blocks of 8 by 8 at unit contrast and in one pose, and the poses that they had.
 * `sources` (8, 64) says where each pose's pixels come from. */
KERNEL void smoe_normalise(const float *details, const float *variances, int64_t count, const int64_t *which,
                           const int32_t *sources, float *inputs, uint8_t *poses);

/* The network's `outputs` (count, 12) -> `centres` (count, 4, 2) in the blocks' own poses. */
KERNEL void smoe_to_centres(const float *outputs, const uint8_t *poses, int64_t count, float *centres);

/* `descend` of `models/smoe/mixture.py`, in place. `side` is 8 or 16. */
KERNEL Status smoe_descend(const float *details, int side, int64_t count, const int64_t *which, int steps, float rate,
                           float *centres);
