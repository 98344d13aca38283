/* The bits of one block of a compressed RAF. The writer's reference is `codec/cameras/fujifilm_golomb.py`. */
#pragma once

#include "../common/kernel.h"

/* A code has fewer leading zeros than this. */
#define RAF_ZEROS_LIMIT 4096

/* A vertical block of a compressed RAF: `bands` bands of 6 rows, in 768 columns. */
typedef struct {
    int bands;
    /* Of each sample: 12, 14 or 16. */
    int bits;
    int is_x_trans;
    /* For each band, the largest error that its quantiser allows. All are zero in a lossless file. */
    const uint8_t *tolerances;
} RafBlock;

/* Decode the `size` bytes of `data` to the block's `samples`. Return the number of bits read, or -1 if there is damage.
 *
 * `unusual` is (capacity, 3), and gets the index, the leading zeros and the suffix of each code that `write_raf_block`
 * would write otherwise. `unusual_count` gets their number, which exceeds `capacity` if some did not fit. */
KERNEL int64_t read_raf_block(const RafBlock *block, const uint8_t *data, int64_t size, uint16_t *samples,
                              int32_t *unusual, int64_t capacity, int64_t *unusual_count);

/* Encode the block's `samples` into the `capacity` bytes of `buffer`. Return the size in bytes, or BUFFER_OVERFLOW.
 *
 * `unusual` is (unusual_count, 3), as `read_raf_block` gives it. The lowest bits of `padding` fill the last byte.
 * Each of its rows is the index, the leading zeros and the suffix of a code to write in place of the usual one. */
KERNEL int64_t write_raf_block(const RafBlock *block, const uint16_t *samples, const int32_t *unusual,
                               int64_t unusual_count, int padding, uint8_t *buffer, int64_t capacity);
