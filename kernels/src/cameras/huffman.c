#include "huffman.h"

#include "differences.h"

/* Differences have sizes from 0 to 16. */
enum { SIZE_COUNT = 17 };
/* This symbol stands for -32768, and no extra bits follow it. */
enum { MOST_NEGATIVE_SYMBOL = 16 };
/* The fields of one row of `codes`. */
enum { CODE, CODE_LENGTH, DROPPED_BITS, FIELD_COUNT };

int64_t read_differences(const uint8_t *data, int64_t size, const uint16_t *lookups, int64_t cycle_length, int64_t split,
                         int64_t count, int16_t *differences)
{
    int64_t position = 0;
    int64_t turn = 0;
    for (int64_t index = 0; index < count; index++) {
        uint64_t window = peek_bits(data, size, position);
        HuffmanCode code = look_up_code(lookups, index < split ? turn : cycle_length, window);
        int bits = code.symbol & 15;
        int dropped = (int)min64(code.symbol >> 4, bits);
        position += code.length + bits - dropped;
        if (!code.length || position > 8 * size)
            return -1;
        if (code.symbol == MOST_NEGATIVE_SYMBOL)
            differences[index] = INT16_MIN;
        else
            differences[index] = (int16_t)difference_from_bits(window << code.length, bits, dropped);
        turn = turn + 1 == cycle_length ? 0 : turn + 1;
    }
    return position;
}

int64_t write_differences(const int16_t *differences, int64_t count, const int32_t *codes, int64_t cycle_length,
                          int64_t split, int padding, uint8_t *data, int64_t capacity)
{
    BitWriter writer = start_bits(data, capacity);
    int64_t turn = 0;
    for (int64_t index = 0; index < count; index++) {
        int64_t table = index < split ? turn : cycle_length;
        int size = difference_size(differences[index]);
        const int32_t *row = codes + FIELD_COUNT * (SIZE_COUNT * table + size);
        int bits = size & 15; /* Size 16 has no extra bits. */
        int stored_bits = bits - row[DROPPED_BITS];
        uint32_t extra = extra_bits(differences[index], bits, row[DROPPED_BITS]);
        put_bits(&writer, ((uint32_t)row[CODE] << stored_bits) | extra, row[CODE_LENGTH] + stored_bits);
        turn = turn + 1 == cycle_length ? 0 : turn + 1;
    }
    return finish_bits_with(&writer, padding);
}
