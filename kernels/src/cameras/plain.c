#include "plain.h"

#include "bits.h"

void read_plain(const PlainRuns *layout, const uint8_t *data, uint16_t *samples)
{
    const PlainRuns own = *layout;
    for (int64_t run = 0; run < own.runs; run++) {
        const uint8_t *next = data + run * own.run_bytes;
        uint32_t waiting = 0;
        int count = 0;
        for (int64_t at = 0; at < own.run_samples; at++) {
            if (own.highest_first) {
                *samples++ = (uint16_t)top_bits(peek_bits(next, own.run_bytes, at * own.bits), own.bits);
                continue;
            }
            for (; count < own.bits; count += 8)
                waiting |= (uint32_t)*next++ << count;
            *samples++ = (uint16_t)(waiting & ((1u << own.bits) - 1));
            waiting >>= own.bits;
            count -= own.bits;
        }
    }
}

void write_plain(const PlainRuns *layout, const uint16_t *samples, uint8_t *data)
{
    const PlainRuns own = *layout;
    const uint32_t mask = (1u << own.bits) - 1;
    for (int64_t run = 0; run < own.runs; run++, samples += own.run_samples) {
        BitWriter writer = {data + run * own.run_bytes, 0, 0};
        if (own.highest_first) {
            for (int64_t at = 0; at < own.run_samples; at++)
                put_bits(&writer, samples[at] & mask, own.bits);
            finish_bits(&writer, 0);
            continue;
        }
        for (int64_t at = 0; at < own.run_samples; at++) {
            writer.waiting |= (uint64_t)(samples[at] & mask) << writer.count;
            for (writer.count += own.bits; writer.count >= 8; writer.count -= 8, writer.waiting >>= 8)
                *writer.next++ = (uint8_t)writer.waiting;
        }
        if (writer.count)
            *writer.next = (uint8_t)writer.waiting;
    }
}
