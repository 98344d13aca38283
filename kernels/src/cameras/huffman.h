/* Differences in Huffman codes. The references are in `codec/rawmeta/packing/bitstream`: `huffman.py`, `crw.py` and
 * `prediction.py`.
 *
 * A lookup has 65536 entries, by the next 16 bits: the code's length times 256, plus its symbol; zero where there is
 * no code. A reader returns 0 if it meets no code or the end. A writer needs room for four bytes a value, and returns
 * how many it has written.
 */
#pragma once

#include "../common/kernel.h"

/* Values take turns with the first `turns` tables. From value `split` on, they all have the one after those. */
KERNEL int read_differences(const uint8_t *data, int64_t size, const uint16_t *lookups, int64_t turns, int64_t split,
                            int64_t count, int16_t *differences);
/* `words` is (tables, 17, 3): for each size of difference, its code, the code's length, and the bits that are dropped. */
KERNEL int64_t write_differences(const int16_t *differences, int64_t count, const int32_t *words, int64_t turns,
                                 int64_t split, uint8_t *data);

/* Blocks of 64. The first value of each has the first of two tables. A reader is given zeros to fill in. */
KERNEL int read_crw_blocks(const uint8_t *data, int64_t size, const uint16_t *lookups, int64_t blocks, int16_t *values);
/* `words` is (2, 256, 2): for each symbol, its code and the code's length. */
KERNEL int64_t write_crw_blocks(const int16_t *values, int64_t blocks, const int32_t *words, uint8_t *data);

/* Between samples and their differences from lossless JPEG's predictors 1 to 7, with the left neighbour `step` away.
 * The first `step` columns are not written. `add_predictions` works in place. */
KERNEL void subtract_predictions(const uint16_t *samples, int64_t rows, int64_t columns, int64_t step, int predictor,
                                 uint16_t *differences);
KERNEL void add_predictions(uint16_t *values, int64_t rows, int64_t columns, int64_t step, int predictor);
