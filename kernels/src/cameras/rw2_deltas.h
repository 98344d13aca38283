/* The packets of Panasonic's lossy RW2, versions 4 and 6. The reference is `codec/cameras/rw2_deltas.py`.
 *
 * A packet has 16 bytes. With 12 bits it holds 14 samples and 4 shift codes, and with 14 bits 11 and 3.
 * `samples` and `repeats` have an item for each sample, and `shift_codes` and `contexts` one for each shift code.
 */
#pragma once

#include "../common/kernel.h"

typedef enum { RW2_VERSION_4, RW2_VERSION_6_12_BITS, RW2_VERSION_6_14_BITS } Rw2Format;

/* Decode `count` packets into `samples`, `shift_codes` and `repeats`. `repeats` must hold zeros.
 * `format` is the RW2's version and bit depth. A shift code is two bits of a packet that set the step of three samples.
 * `repeats` has a 1 for each of `samples` that is coded as a copy of the previous one of its colour. */
KERNEL void read_rw2_deltas(Rw2Format format, const uint8_t *packets, int64_t count, uint16_t *samples,
                            uint8_t *shift_codes, uint8_t *repeats);

/* Encode `count` packets, with zeros for their spare bits.
 * `format` is the RW2's version and bit depth. A shift code is two bits of a packet that set the step of three samples.
 * `repeats` has a 1 for each of `samples` that is coded as a copy of the previous one of its colour. */
KERNEL void write_rw2_deltas(Rw2Format format, const uint16_t *samples, const uint8_t *shift_codes,
                             const uint8_t *repeats, int64_t count, uint8_t *packets);

/* Fill `contexts` with what the `samples` of `count` packets tell of each shift code.
 * `format` is the RW2's version and bit depth. A shift code is two bits of a packet that set the step of three samples.
 * A context's low four bits say which shift codes can give them, and the others how large their differences are. */
KERNEL void find_rw2_shift_contexts(Rw2Format format, const uint16_t *samples, int64_t count, uint8_t *contexts);
