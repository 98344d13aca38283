/* Sony's blocks of 16 samples in 16 bytes. The reference is `codec/cameras/arw2.py`.
 *
 * `blocks` is even: of every 32 samples, the first block has the even ones and the second the odd ones.
 */
#pragma once

#include "../common/kernel.h"

KERNEL void read_arw2(const uint8_t *data, int64_t blocks, uint16_t *samples);
/* `heads` holds the first 30 bits of each block. */
KERNEL void write_arw2(const uint16_t *samples, const uint32_t *heads, int64_t blocks, uint8_t *data);
/* `extremes` is (4, blocks): the highest and the lowest sample, and for each a bit at every place that has it. */
KERNEL void find_arw2_extremes(const uint16_t *samples, int64_t blocks, uint16_t *extremes);
