/* Telling a cut from motion, on small copies of two frames. */
#pragma once

#include "../../common/kernel.h"

/* Fill `thumbnail` (height / factor, width / factor) with the means of squares of `luma` (height, width).
 * `factor` is 1, 2, 4 or 8, and divides both sides. */
KERNEL void smoe_thumbnail(const uint8_t *luma, int height, int width, int factor, uint8_t *thumbnail);

/* Return the share, from 0 to 1, of the detail in `thumbnail` (height, width) that no motion of `previous` explains. */
KERNEL float smoe_novelty(const uint8_t *thumbnail, const uint8_t *previous, int height, int width);
