/* What the Huffman codings share: decoding tables, and JPEG's way of writing a difference as a size and extra bits. */
#pragma once

#include "bits.h"

/* A decoding table has one entry for each value of the next 16 bits. */
enum { LOOKUP_BITS = 16 };

typedef struct {
    /* The code's length in bits; zero if the table has no such code. */
    int length;
    int symbol;
} HuffmanCode;

/* Decode the code at the top of `window` with table number `table` of `lookups`, which is (tables, 65536). */
INLINE HuffmanCode look_up_code(const uint16_t *lookups, int64_t table, uint64_t window)
{
    int entry = lookups[(table << LOOKUP_BITS) + top_bits(window, LOOKUP_BITS)];
    return (HuffmanCode){.length = (entry >> 8) & 31, .symbol = entry & 255};
}

/* Return the size of `difference`, which JPEG calls its category: the bit length of its magnitude. */
INLINE int difference_size(int32_t difference)
{
    return difference ? 32 - __builtin_clz((uint32_t)abs(difference)) : 0;
}

/* Return the signed difference of `size` bits whose extra bits are at the top of `window`.
 * The lowest `dropped` of those bits were not stored, and the middle of the range that they span is taken. */
INLINE int32_t difference_from_bits(uint64_t window, int size, int dropped)
{
    int32_t value = (int32_t)(((2 * top_bits(window, size - dropped) + 1) << dropped) >> 1);
    int32_t is_negative = size && !(window >> 63);
    int32_t negative_bias = (1 << size) - (dropped ? 0 : 1);
    /* A product in place of a branch, which the processor could not predict. */
    return value - is_negative * negative_bias;
}

/* Return the extra bits that follow the code of `difference`: its lowest `size` bits, without the lowest `dropped`.
 * A negative difference is first made one less, unless bits are dropped. */
INLINE uint32_t extra_bits(int32_t difference, int size, int dropped)
{
    uint32_t borrow = difference < 0 && !dropped;
    return (((uint32_t)difference - borrow) & ((1u << size) - 1)) >> dropped;
}
