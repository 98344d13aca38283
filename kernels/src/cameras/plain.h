/* Samples of a fixed number of bits. The reference is `codec/cameras/plain.py`. */
#pragma once

#include "../common/kernel.h"

/* `runs` times `run_samples` samples of 1 to 16 bits. Each run starts `run_bytes` after the last, and fits in them. */
typedef struct {
    int64_t runs, run_samples, run_bytes;
    int bits, highest_first;
} PlainRuns;

KERNEL void read_plain(const PlainRuns *layout, const uint8_t *data, uint16_t *samples);
/* It leaves the bytes between the runs as they are. */
KERNEL void write_plain(const PlainRuns *layout, const uint16_t *samples, uint8_t *data);
