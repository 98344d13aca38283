#include "rw2_deltas.h"

#include "bits.h"

enum { PACKET_BYTES = 16, COLOURS = 2, GROUP_SAMPLES = 3 };
enum { SHIFT_CODE_BITS = 2, SHIFT_CODES = 4, MAX_SHIFT = 4 };
/* A whole sample has this many bits more than a delta. */
enum { LOW_BITS = 4 };
/* A difference within this many steps of a shift's range may have been beyond it before the camera rounded it. */
enum { NEAR_STEPS = 4 };

/* Call `function` with `format` as a constant, so that the compiler makes a loop for each format. */
#define FOR_FORMAT(format, function, ...)                                                                              \
    (format == RW2_VERSION_4           ? function(RW2_VERSION_4, __VA_ARGS__)                                          \
     : format == RW2_VERSION_6_12_BITS ? function(RW2_VERSION_6_12_BITS, __VA_ARGS__)                                  \
                                       : function(RW2_VERSION_6_14_BITS, __VA_ARGS__))

/* Return the bits of a delta. A delta codes a sample against the previous one of its colour, in steps of `1 << shift`.
 * `format` is the RW2's version and bit depth. */
INLINE int delta_bits(Rw2Format format) { return format == RW2_VERSION_6_14_BITS ? 10 : 8; }

/* Return the bits of a packet that its samples leave over. `format` is the RW2's version and bit depth. */
INLINE int spare_bits(Rw2Format format) { return format == RW2_VERSION_6_14_BITS ? 4 : 0; }

/* Return the number of groups in a packet: three samples each, which share a step. `format` is the RW2's version and
 * bit depth. */
INLINE int packet_groups(Rw2Format format) { return format == RW2_VERSION_6_14_BITS ? 3 : 4; }

/* Return the number of samples in a packet. `format` is the RW2's version and bit depth. */
INLINE int packet_samples(Rw2Format format) { return COLOURS + GROUP_SAMPLES * packet_groups(format); }

/* Return whether the sample at `index` in an RW2's packet is the first of three that share a step. */
INLINE int starts_group(int index) { return index % GROUP_SAMPLES == COLOURS; }

/* Return the shift that `shift_code` stands for: 0, 1, 2 or 4.
 * A shift code is two bits of a packet that set the step of three samples to 1, 2, 4 or 16. */
INLINE int shift_of(int shift_code) { return (1 << shift_code) >> 1; }

/* Return whether a colour's later samples in a packet are coded by deltas, once it has had `sample`.
 * A delta codes a sample against the previous one of its colour, in steps of `1 << shift`. `format` is the RW2's
 * version and bit depth. */
INLINE int starts_deltas(Rw2Format format, int32_t sample)
{
    return sample >= (format == RW2_VERSION_4 ? 1 << LOW_BITS : 1);
}

/* Return whether a whole sample at `index` is stored with its low bits. `is_large` says that it is 16 or more.
 * A whole sample is one that is not coded against an earlier one, and its low bits are the lowest four. `format` is the
 * RW2's version and bit depth. */
INLINE int has_low_bits(Rw2Format format, int index, int is_large)
{
    return format == RW2_VERSION_4 ? is_large || index >= packet_samples(format) - COLOURS : index < COLOURS;
}

/* Return the value from which a delta with this `shift` counts, after the sample `previous` of its colour.
 * A delta codes a sample against the previous one of its colour, in steps of `1 << shift`. `format` is the RW2's
 * version and bit depth. */
INLINE int32_t delta_base(Rw2Format format, int32_t previous, int shift)
{
    int32_t lowered = previous - (1 << (delta_bits(format) - 1 + shift));
    int32_t fallback = format == RW2_VERSION_4 ? previous & ((1 << shift) - 1) : 0;
    return (lowered >= 0) & (shift < MAX_SHIFT) ? lowered : fallback;
}

/* A packet as one number of 128 bits. */
typedef struct {
    uint64_t low, high;
} Packet;

/* Return the 16 `bytes` of an RW2's packet as one little-endian number. */
INLINE Packet load_packet(const uint8_t *bytes)
{
    Packet packet = {0, 0};
    UNROLLED for (int byte = 0; byte < 8; byte++) {
        packet.low |= (uint64_t)bytes[byte] << 8 * byte;
        packet.high |= (uint64_t)bytes[8 + byte] << 8 * byte;
    }
    return packet;
}

/* Write an RW2's `packet`, a number of 128 bits, to 16 `bytes`, lowest first. */
INLINE void store_packet(Packet packet, uint8_t *bytes)
{
    UNROLLED for (int byte = 0; byte < 8; byte++)
        bytes[byte] = (uint8_t)(packet.low >> 8 * byte);
    UNROLLED for (int byte = 0; byte < 8; byte++)
        bytes[8 + byte] = (uint8_t)(packet.high >> 8 * byte);
}

/* Shift `packet` left by `width` bits, from 0 to 16, and fill the gap with the lowest bits of `value`. */
INLINE void put_field(Packet *packet, int32_t value, int width)
{
    packet->high = packet->high << width | top_bits(packet->low, width);
    packet->low = packet->low << width | ((uint32_t)value & ((1u << width) - 1));
}

/* Remove the highest `width` bits of `packet`, and return them. */
INLINE int32_t take_field(Packet *packet, int width)
{
    int32_t value = (int32_t)top_bits(packet->high, width);
    put_field(packet, 0, width);
    return value;
}

/* Decode `count` `packets` into `samples`, `shift_codes` and `repeats`, which must hold zeros. A delta codes a sample
 * against the previous one of its colour, in steps of `1 << shift`. A shift code is two bits of a packet that set the
 * step of three samples to 1, 2, 4 or 16. `repeats` has a 1 for each sample whose delta of zero copies that previous
 * one. `format` is the RW2's version and bit depth. */
INLINE void read_packets(Rw2Format format, const uint8_t *packets, int64_t count, uint16_t *samples,
                         uint8_t *shift_codes, uint8_t *repeats)
{
    for (; count > 0; count--, packets += PACKET_BYTES) {
        KEEP_SCALAR;
        Packet packet = load_packet(packets);
        int32_t previous[COLOURS] = {0, 0};
        int has_delta[COLOURS] = {0, 0};
        int shift = 0;
        UNROLLED for (int index = 0; index < packet_samples(format); index++, repeats++) {
            int colour = index % COLOURS;
            if (starts_group(index)) {
                int shift_code = take_field(&packet, SHIFT_CODE_BITS);
                *shift_codes++ = (uint8_t)shift_code;
                shift = shift_of(shift_code);
            }
            int32_t code = take_field(&packet, delta_bits(format));
            if (!has_delta[colour]) {
                int low_bits = has_low_bits(format, index, code > 0) ? LOW_BITS : 0;
                previous[colour] = code << low_bits | take_field(&packet, low_bits);
                has_delta[colour] = starts_deltas(format, previous[colour]);
            } else if (format == RW2_VERSION_4 && code == 0) {
                *repeats = 1;
            } else {
                previous[colour] = delta_base(format, previous[colour], shift) + (code << shift);
            }
            *samples++ = (uint16_t)previous[colour];
        }
    }
}

void read_rw2_deltas(Rw2Format format, const uint8_t *packets, int64_t count, uint16_t *samples, uint8_t *shift_codes,
                     uint8_t *repeats)
{
    FOR_FORMAT(format, read_packets, packets, count, samples, shift_codes, repeats);
}

/* Encode `samples` as `count` `packets`, with these `shift_codes` and `repeats`. A delta codes a sample against the
 * previous one of its colour, in steps of `1 << shift`. A shift code is two bits of a packet that set the step of three
 * samples to 1, 2, 4 or 16. `repeats` has a 1 for each sample whose delta of zero copies that previous one. `format` is
 * the RW2's version and bit depth. */
INLINE void write_packets(Rw2Format format, const uint16_t *samples, const uint8_t *shift_codes, const uint8_t *repeats,
                          int64_t count, uint8_t *packets)
{
    for (; count > 0; count--, packets += PACKET_BYTES) {
        KEEP_SCALAR;
        Packet packet = {0, 0};
        int has_delta[COLOURS] = {0, 0};
        int shift = 0;
        UNROLLED for (int index = 0; index < packet_samples(format); index++, samples++, repeats++) {
            int colour = index % COLOURS;
            if (starts_group(index)) {
                int shift_code = *shift_codes++ % SHIFT_CODES;
                put_field(&packet, shift_code, SHIFT_CODE_BITS);
                shift = shift_of(shift_code);
            }
            int32_t sample = *samples;
            if (has_delta[colour]) {
                int32_t delta = (sample - delta_base(format, samples[-COLOURS], shift)) >> shift;
                put_field(&packet, *repeats ? 0 : delta, delta_bits(format));
            } else {
                int low_bits = has_low_bits(format, index, sample >> LOW_BITS) ? LOW_BITS : 0;
                put_field(&packet, sample, delta_bits(format) + low_bits);
                has_delta[colour] = starts_deltas(format, sample);
            }
        }
        put_field(&packet, 0, spare_bits(format));
        store_packet(packet, packets);
    }
}

void write_rw2_deltas(Rw2Format format, const uint16_t *samples, const uint8_t *shift_codes, const uint8_t *repeats,
                      int64_t count, uint8_t *packets)
{
    FOR_FORMAT(format, write_packets, samples, shift_codes, repeats, count, packets);
}

/* Return a mask with bit `n` set if a delta with shift code `n` can give `sample` after `previous`.
 * A delta codes a sample against the previous one of its colour, in steps of `1 << shift`. A shift code is two bits of
 * a packet that set the step of three samples to 1, 2, 4 or 16. `format` is the RW2's version and bit depth. */
INLINE int possible_shift_codes(Rw2Format format, int32_t previous, int32_t sample)
{
    int mask = 0;
    UNROLLED for (int shift_code = 0; shift_code < SHIFT_CODES; shift_code++) {
        int shift = shift_of(shift_code);
        int32_t distance = sample - delta_base(format, previous, shift);
        int is_possible = (distance & ~(((1 << delta_bits(format)) - 1) << shift)) == 0;
        if (format == RW2_VERSION_4)
            is_possible = (is_possible & (distance > 0)) | (sample == previous);
        mask |= is_possible << shift_code;
    }
    return mask;
}

/* Count the thresholds that `difference` reaches: near the end of each of three shifts' ranges, and at that end.
 * A delta codes a sample against the previous one of its colour, in steps of `1 << shift`. `format` is the RW2's
 * version and bit depth. */
INLINE int thresholds_reached(Rw2Format format, int32_t difference)
{
    const int32_t half_range = 1 << (delta_bits(format) - 1);
    int reached = 0;
    UNROLLED for (int shift = 0; shift < SHIFT_CODES - 1; shift++)
        reached += (difference >= (half_range - NEAR_STEPS) << shift) + (difference >= half_range << shift);
    return reached;
}

/* Fill `contexts` with a byte for each shift code of the `samples` of `count` packets. Its low four bits say which
 * shift codes can give the samples, and the others how large their differences are. A shift code is two bits of a
 * packet that set the step of three samples to 1, 2, 4 or 16. `format` is the RW2's version and bit depth. */
INLINE void find_contexts(Rw2Format format, const uint16_t *samples, int64_t count, uint8_t *contexts)
{
    for (; count > 0; count--, samples += packet_samples(format)) {
        KEEP_SCALAR;
        int has_delta[COLOURS] = {0, 0};
        UNROLLED for (int group = 0; group < packet_groups(format); group++) {
            int possible = (1 << SHIFT_CODES) - 1;
            int32_t largest = 0;
            UNROLLED for (int member = 0; member < GROUP_SAMPLES; member++) {
                int index = COLOURS + GROUP_SAMPLES * group + member;
                int32_t previous = samples[index - COLOURS];
                has_delta[index % COLOURS] |= starts_deltas(format, previous);
                if (has_delta[index % COLOURS]) {
                    possible &= possible_shift_codes(format, previous, samples[index]);
                    largest = (int32_t)max64(largest, abs(samples[index] - previous));
                }
            }
            *contexts++ = (uint8_t)(thresholds_reached(format, largest) << SHIFT_CODES | possible);
        }
    }
}

void find_rw2_shift_contexts(Rw2Format format, const uint16_t *samples, int64_t count, uint8_t *contexts)
{
    FOR_FORMAT(format, find_contexts, samples, count, contexts);
}
