/* The sizes of Winograd's minimal filtering F(4 x 4, 3 x 3), after Lavin and Gray (2016).
 *
 * A tile of 4 x 4 outputs depends on 6 x 6 inputs. Those are transformed into 36 points, each of which takes one
 * product for each pair of channels: 36 in place of 144.
 */
#pragma once

#include "kernel.h"

/* The side of a tile of outputs. */
#define TILE 4
/* The side of the inputs that a tile needs, and of its grid of points. */
#define SPAN 6
#define POINTS (SPAN * SPAN)
/* The tiles that are multiplied together. It is a multiple of the rows that `dense` takes at a time, for any panel. */
#define BATCH 24

/* Return the distance, in floats, at which to store a batch's matrices for the 36 points, each of `floats_per_point`.
 * It is an odd number of cache lines, so that the 36 points of a tile do not compete for one set of the cache. */
INLINE int64_t point_stride(int64_t floats_per_point)
{
    int64_t line = CACHE_LINE / sizeof(float);
    return round_up(floats_per_point, 2 * line) + line;
}
