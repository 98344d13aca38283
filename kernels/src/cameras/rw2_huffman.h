/* The Huffman-coded stripes of Panasonic's RW2, version 8. The reference is `codec/cameras/rw2_huffman.py`.
 *
 * Here the highest bit of each byte comes first; Python reverses the bytes' bits.
 */
#pragma once

#include "../common/kernel.h"

typedef struct {
    /* Both are even. */
    int64_t rows, columns;
    /* (17, 3): for each size of difference, its code, the code's length, and the dropped bits. */
    const int32_t *codes;
    /* The predictions of the first cell's samples, in the order of the stream. */
    int32_t initial[4];
    /* Samples are clipped to the range from zero to this. */
    int32_t highest;
} Rw2Stripe;

/* Decode the `size` bytes of `data` into `samples`. Return 1, or 0 if a code is invalid or the data ends.
 * `lookup` is (65536,), by the next 16 bits: the code's length times 256, plus its size; or 0 for no code.
 * `overshoots` must hold zeros, and gets what clipping takes from each sample, in the order of the stream.
 * `stripe` has the size, Huffman codes, first predictions and highest value of a rectangle of an RW2 that is coded on
 * its own. */
KERNEL int read_rw2_stripe(const Rw2Stripe *stripe, const uint16_t *lookup, const uint8_t *data, int64_t size,
                           uint16_t *samples, int32_t *overshoots);

/* Encode `samples` into `data`, which has room for `capacity` bytes. Return their size, or -1 if it is more.
 * The samples at `count` rising `positions`, in the order of the stream, overshoot by their `amounts`.
 * `stripe` has the size, Huffman codes, first predictions and highest value of a rectangle of an RW2 that is coded on
 * its own. To overshoot is to lie outside the camera's range until a decoder clips the sample. */
KERNEL int64_t write_rw2_stripe(const Rw2Stripe *stripe, const uint16_t *samples, const int64_t *positions,
                                const int32_t *amounts, int64_t count, uint8_t *data, int64_t capacity);
