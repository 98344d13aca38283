/* The adaptive Golomb-Rice code of Olympus's ORF. The reference is `codec/cameras/orf.py`. */
#pragma once

#include "../common/kernel.h"

/* The fields of the reference's `Orf`, which describes them and checks their ranges. */
typedef struct {
    int sample_low_bits, smooth_bits, edge_value, error_low_bits, bias_shift;
    int small_bits, quiet_run, quiet_width, quiet_knee, busy_width, busy_knee, max_width, escape_zeros;
} OrfParameters;

typedef struct {
    /* The rising indices of the samples that have an escape though their quotient is small. */
    const int64_t *needless;
    int64_t needless_count;
    /* The closing bit of each escape. Any further escapes are closed by a one. */
    const uint8_t *closing_bits;
    int64_t closing_count;
} OrfEscapes;

/* Decode the `size` bytes of `data` into `samples`. Return 1, or 0 if the data ends or a sample is outside 16 bits.
 * `marks` must hold zeros. A sample with an escape gets 1, plus 2 if a one closes it, plus 4 if it is needless.
 * `parameters` are those of the ORF's adaptive Golomb-Rice code, and `samples` is (rows, columns). */
KERNEL int read_orf(const OrfParameters *parameters, const uint8_t *data, int64_t size, int64_t rows, int64_t columns,
                    uint16_t *samples, uint8_t *marks);

/* Encode `samples` into `data`, which has room for `capacity` bytes. Return their size, or -1 if it is more.
 * `parameters` are those of the ORF's adaptive Golomb-Rice code, and `samples` is (rows, columns). `escapes` lists the
 * samples that get an escape where a short code would serve, and the bit that closes each escape. */
KERNEL int64_t write_orf(const OrfParameters *parameters, const uint16_t *samples, int64_t rows, int64_t columns,
                         const OrfEscapes *escapes, uint8_t *data, int64_t capacity);
