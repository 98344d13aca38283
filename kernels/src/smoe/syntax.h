/* smoe: one tile's ANS stream, in either direction.
 * The references are `codec/smoe/bitstream/syntax.py` and `codec/entropy/adaptive.py`; symbols and bytes equal theirs.
 */
#pragma once

#include "../common/coder.h"
#include "model.h"

/* Write or read all the `symbols` of `tile`, as `coder` is an encoder or a decoder. `may_skip` allows the family SKIP.
 *
 * A decoder passes zeroed `symbols` with room for every cell of the smallest size. Their count is set to that of the
 * blocks, or to -1 if the stream puts a block's kernels outside it. */
KERNEL Status smoe_code_tile(Coder *coder, const SmoeTile *tile, int may_skip, SmoeSymbols *symbols);
