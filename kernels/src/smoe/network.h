/* smoe's encoder: what comes before and after the layers of its network.
 *
 * `zero_mean` (cells, points) and `variances` (cells) are the arrays of `Cells`, and `indices` lists the `count` cells
 * to work on. The references are `codec/smoe/encoder/network.py` and `models/smoe/mixture.py`.
 */
#pragma once

#include "../common/kernel.h"

/* Fill `inputs` (count, 64) with 8 by 8 cells at unit contrast and in standard orientation, and `orientations` with how
 * each was turned. `permutations` (8, 64) has the source index of every sample, for each orientation. */
KERNEL void smoe_normalise(const float *zero_mean, const float *variances, int64_t count, const int64_t *indices,
                           const int32_t *permutations, float *inputs, uint8_t *orientations);

/* Turn the network's `outputs` (count, 12) into `centres` (count, 4, 2), undoing the cells' `orientations`. */
KERNEL void smoe_outputs_to_centres(const float *outputs, const uint8_t *orientations, int64_t count, float *centres);

/* Refine `centres` (count, 4, 2) in place by `steps` of Adam. The cells have `side` samples a side, 8 or 16. */
KERNEL Status smoe_descend(const float *zero_mean, int side, int64_t count, const int64_t *indices, int steps,
                           float learning_rate, float *centres);
