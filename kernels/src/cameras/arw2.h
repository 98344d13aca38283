/* Sony's ARW2: blocks of 16 samples in 16 bytes. The reference is `codec/cameras/arw2.py`.
 *
 * `blocks` is the number of blocks, and is even: of every 32 samples, one block has the even ones and the next the odd.
 */
#pragma once

#include "../common/kernel.h"

/* Decode the blocks in `data` to `samples`. Each block's highest sample is rounded to the lattice of the others.
 * `blocks` is the number of Sony's ARW2 blocks, each of 16 samples in 16 bytes. Of every 32 samples, one block has the
 * even ones and the next the odd. */
KERNEL void read_arw2(const uint8_t *data, int64_t blocks, uint16_t *samples);

/* Encode `samples` as blocks in `data`. `headers` holds the first 30 bits of each block.
 * `blocks` is the number of Sony's ARW2 blocks, each of 16 samples in 16 bytes. Of every 32 samples, one block has the
 * even ones and the next the odd. */
KERNEL void write_arw2(const uint16_t *samples, const uint32_t *headers, int64_t blocks, uint8_t *data);

/* Fill `extremes`, which is (4, blocks), with each block's highest sample, its lowest, and for each of those two a mask
 * with a bit at every position that has that value.
 * `blocks` is the number of Sony's ARW2 blocks, each of 16 samples in 16 bytes. Of every 32 samples, one block has the
 * even ones and the next the odd. */
KERNEL void find_arw2_extremes(const uint16_t *samples, int64_t blocks, uint16_t *extremes);
