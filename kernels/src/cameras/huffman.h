/* Differences in Huffman codes, as in lossless JPEG. The reference is `codec/cameras/huffman.py`.
 *
 * The first `split` differences cycle through the first `cycle_length` tables. The rest use the table after those.
 */
#pragma once

#include "../common/kernel.h"

/* Decode `count` differences from the `size` bytes of `data`. Return the number of bits that they take, or -1 if
 * a code is invalid or the data ends.
 * `lookups` is (tables, 65536), by the next 16 bits: the code's length times 256, plus its symbol; or 0 for no code.
 * The first `split` differences use the first `cycle_length` tables in turn, and the rest the table after those. */
KERNEL int64_t read_differences(const uint8_t *data, int64_t size, const uint16_t *lookups, int64_t cycle_length,
                                int64_t split, int64_t count, int16_t *differences);

/* Encode `count` differences into `data`, which has room for `capacity` bytes. Return their size, or -1 if it is more.
 * `codes` is (tables, 17, 3): for each size of difference, its code, the code's length, and the dropped bits.
 * The lowest bits of `padding` fill the last byte.
 * The first `split` differences use the first `cycle_length` tables in turn, and the rest the table after those. */
KERNEL int64_t write_differences(const int16_t *differences, int64_t count, const int32_t *codes, int64_t cycle_length,
                                 int64_t split, int padding, uint8_t *data, int64_t capacity);
