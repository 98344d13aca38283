/* The Huffman-coded blocks of 64 values in Canon's CRW. The reference is `codec/cameras/crw.py`.
 *
 * There are two tables: one for the first value of each block, and one for the others.
 */
#pragma once

#include "../common/kernel.h"

/* Decode `blocks` blocks from the `size` bytes of `data` into `values`, which must hold zeros. Return 1, or 0 if a code
 * is invalid or the data ends. `lookups` is (2, 65536), as for `read_differences`.
 * A block is 64 differences. The first table is for its first value, and the second for the others. An entry, by the
 * next 16 bits, is the code's length times 256, plus its symbol; or 0 for no code. */
KERNEL int read_crw_blocks(const uint8_t *data, int64_t size, const uint16_t *lookups, int64_t blocks, int16_t *values);

/* Encode `blocks` blocks of `values` into `data`, which has room for `capacity` bytes. Return their size, or -1 if it
 * is more. `codes` is (2, 256, 2): for each symbol, its code and the code's length.
 * A block is 64 differences. The first table is for its first value, and the second for the others. */
KERNEL int64_t write_crw_blocks(const int16_t *values, int64_t blocks, const int32_t *codes, uint8_t *data,
                                int64_t capacity);
