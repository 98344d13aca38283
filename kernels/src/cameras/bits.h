/* Reading and writing the bits of a camera's stream. Neither touches memory outside the buffer that it is given. */
#pragma once

#include "../common/kernel.h"

/* Return a window on the `size` bytes of `data`: at least 57 bits from bit `position` on, at the top of the result.
 * The highest bit of each byte comes first. Bits past the end are zeros. */
INLINE uint64_t peek_bits(const uint8_t *data, int64_t size, int64_t position)
{
    int64_t first_byte = position >> 3;
    uint64_t window = 0;
    if (first_byte + 8 <= size) {
        UNROLLED for (int byte = 0; byte < 8; byte++)
            window |= (uint64_t)data[first_byte + byte] << (56 - 8 * byte);
    } else {
        for (int byte = 0; first_byte + byte < size; byte++)
            window |= (uint64_t)data[first_byte + byte] << (56 - 8 * byte);
    }
    return window << (position & 7);
}

/* Return the highest `count` bits of `window`, for a `count` from 0 to 32. Two shifts, as C has no shift by 64. */
INLINE uint32_t top_bits(uint64_t window, int count) { return (uint32_t)((window >> 1) >> (63 - count)); }

/* What a writer returns in place of a size if its buffer was too small. Python's `written_bytes` checks for it. */
enum { BUFFER_OVERFLOW = -1 };

/* Collects bits into a buffer. Bytes that do not fit are counted, but not stored.
 * Use one bit order for each writer: `put_bits` and `finish_bits`, or the two that end in `_lowest_first`. */
typedef struct {
    uint8_t *buffer;
    int64_t capacity;
    /* The bytes that were put out so far. It exceeds `capacity` after an overflow. */
    int64_t size;
    /* The lowest `pending_count` bits of `pending` are not yet in the buffer. There are fewer than 32 between calls. */
    uint64_t pending;
    int pending_count;
} BitWriter;

/* Return an empty writer that fills at most `capacity` bytes of `buffer`. */
INLINE BitWriter start_bits(uint8_t *buffer, int64_t capacity) { return (BitWriter){buffer, capacity, 0, 0, 0}; }

/* Append the four bytes of `word` to the writer's buffer, highest first, if there is room for all of them. */
INLINE void store_word(BitWriter *writer, uint32_t word)
{
    if (writer->size + 4 <= writer->capacity) {
        uint8_t *next = writer->buffer + writer->size;
        UNROLLED for (int byte = 0; byte < 4; byte++)
            next[byte] = (uint8_t)(word >> (24 - 8 * byte));
    }
    writer->size += 4;
}

/* Append `byte` to the writer's buffer, if there is room. */
INLINE void store_byte(BitWriter *writer, uint8_t byte)
{
    if (writer->size < writer->capacity)
        writer->buffer[writer->size] = byte;
    writer->size++;
}

/* Return the number of bytes in the writer's buffer, or BUFFER_OVERFLOW if some did not fit. */
INLINE int64_t written_size(const BitWriter *writer)
{
    return writer->size <= writer->capacity ? writer->size : BUFFER_OVERFLOW;
}

/* Write `value` in `count` bits, highest bit first. `value` must fit in them, and `count` is from 0 to 32. */
INLINE void put_bits(BitWriter *writer, uint32_t value, int count)
{
    writer->pending = (writer->pending << count) | value;
    writer->pending_count += count;
    if (writer->pending_count >= 32) {
        writer->pending_count -= 32;
        store_word(writer, (uint32_t)(writer->pending >> writer->pending_count));
    }
}

typedef enum { PAD_WITH_ZEROS, PAD_WITH_ONES } Padding;

/* Fill the last byte with `padding` and store all pending bits. Return the size in bytes, or BUFFER_OVERFLOW.
 * Pending bits are those that `writer` has been given, but has not yet put into its buffer. */
INLINE int64_t finish_bits(BitWriter *writer, Padding padding)
{
    int spare = -writer->pending_count & 7;
    put_bits(writer, padding == PAD_WITH_ONES ? (1u << spare) - 1 : 0, spare);
    while (writer->pending_count) {
        writer->pending_count -= 8;
        store_byte(writer, (uint8_t)(writer->pending >> writer->pending_count));
    }
    return written_size(writer);
}

/* Fill the last byte with the lowest bits of `padding`, and finish as `finish_bits` does.
 * Pending bits are those that `writer` has been given, but has not yet put into its buffer. Store them, and return the
 * size in bytes, or BUFFER_OVERFLOW. */
INLINE int64_t finish_bits_with(BitWriter *writer, int padding)
{
    int spare = -writer->pending_count & 7;
    put_bits(writer, (uint32_t)padding & ((1u << spare) - 1), spare);
    return finish_bits(writer, PAD_WITH_ZEROS);
}

/* Write `value` in `count` bits, lowest bit first, into bytes that fill from their lowest bit.
 * `value` must fit in them, and `count` is from 0 to 32. */
INLINE void put_bits_lowest_first(BitWriter *writer, uint32_t value, int count)
{
    writer->pending |= (uint64_t)value << writer->pending_count;
    writer->pending_count += count;
    if (writer->pending_count >= 32) {
        store_word(writer, __builtin_bswap32((uint32_t)writer->pending));
        writer->pending >>= 32;
        writer->pending_count -= 32;
    }
}

/* Store the bits that `put_bits_lowest_first` has left pending, and fill the last byte with zeros.
 * Return the size in bytes, or BUFFER_OVERFLOW.
 * Pending bits are those that `writer` has been given, but has not yet put into its buffer. */
INLINE int64_t finish_bits_lowest_first(BitWriter *writer)
{
    for (; writer->pending_count > 0; writer->pending_count -= 8) {
        store_byte(writer, (uint8_t)writer->pending);
        writer->pending >>= 8;
    }
    return written_size(writer);
}
