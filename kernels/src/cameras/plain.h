/* Uncompressed samples of a fixed number of bits. The reference is `codec/cameras/plain.py`. */
#pragma once

#include "../common/kernel.h"

/* How samples are packed. A run, which is usually a row, starts on a byte. */
typedef struct {
    int64_t runs;
    /* The samples in each run. */
    int64_t run_samples;
    /* The distance in bytes from one run's start to the next. A run's samples must fit in it. */
    int64_t run_bytes;
    /* Of each sample, from 1 to 16. */
    int bits;
    /* Whether a sample's highest bit comes first, and bytes fill from their highest bit. */
    int highest_first;
} PlainRuns;

/* Unpack the runs in `data` to `samples`, which is (runs, run_samples).
 * A run is a group of uncompressed samples, usually a row, that starts on a byte. `layout` gives the number of runs,
 * the samples and bytes of each, and a sample's bits and their order. */
KERNEL void read_plain(const PlainRuns *layout, const uint8_t *data, uint16_t *samples);

/* Pack `samples` into `data`, which is (runs, run_bytes). The bytes after each run's last sample stay as they are.
 * Return the size of `data`, or -1 if a run does not fit in its bytes.
 * A run is a group of uncompressed samples, usually a row, that starts on a byte. `layout` gives the number of runs,
 * the samples and bytes of each, and a sample's bits and their order. */
KERNEL int64_t write_plain(const PlainRuns *layout, const uint16_t *samples, uint8_t *data);
