/* Reading and writing bits, highest first. */
#pragma once

#include "../common/kernel.h"

/* At least 57 bits from `position` on, at the top of the result. Past the end there are zeros. */
INLINE uint64_t peek_bits(const uint8_t *data, int64_t size, int64_t position)
{
    int64_t first = position >> 3;
    uint64_t window = 0;
    if (first + 8 <= size) {
        UNROLLED for (int at = 0; at < 8; at++)
            window |= (uint64_t)data[first + at] << (56 - 8 * at);
    } else {
        for (int at = 0; first + at < size; at++)
            window |= (uint64_t)data[first + at] << (56 - 8 * at);
    }
    return window << (position & 7);
}

/* The first `count` bits of a window; `count` may be zero. */
INLINE uint32_t top_bits(uint64_t window, int count) { return (uint32_t)((window >> 1) >> (63 - count)); }

typedef struct {
    uint8_t *next;
    uint64_t waiting;
    int count;
} BitWriter;

/* `value` has at most `count` bits, and `count` is at most 32. */
INLINE void put_bits(BitWriter *writer, uint32_t value, int count)
{
    writer->waiting = (writer->waiting << count) | value;
    writer->count += count;
    if (writer->count >= 32) {
        writer->count -= 32;
        uint32_t word = (uint32_t)(writer->waiting >> writer->count);
        UNROLLED for (int at = 0; at < 4; at++)
            writer->next[at] = (uint8_t)(word >> (24 - 8 * at));
        writer->next += 4;
    }
}

/* Fills the last byte with ones or with zeros, and returns the end. */
INLINE uint8_t *finish_bits(BitWriter *writer, int ones)
{
    int spare = -writer->count & 7;
    put_bits(writer, ones ? (1u << spare) - 1 : 0, spare);
    while (writer->count) {
        writer->count -= 8;
        *writer->next++ = (uint8_t)(writer->waiting >> writer->count);
    }
    return writer->next;
}
