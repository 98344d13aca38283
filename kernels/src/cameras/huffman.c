#include "huffman.h"

#include "bits.h"

enum { LOOKUP_BITS = 16, SIZES = 17, LOWEST_SIZE = 16, SYMBOLS = 256, BLOCK = 64 };
enum { END_OF_BLOCK = 0x00, SIXTEEN_ZEROS = 0xf0, ONE_ZERO = 0xff };

INLINE int size_of(int32_t value) { return value ? 32 - __builtin_clz((uint32_t)abs(value)) : 0; }

/* The difference of `size` bits whose highest `size - dropped` are at the top of `window`. */
INLINE int32_t difference_in(uint64_t window, int size, int dropped)
{
    int32_t value = (int32_t)(((2 * top_bits(window, size - dropped) + 1) << dropped) >> 1);
    int32_t negative = size && !(window >> 63);
    return value - negative * ((1 << size) - !dropped);
}

INLINE uint32_t bits_of(int32_t difference, int size, int dropped)
{
    return (((uint32_t)difference - (difference < 0 && !dropped)) & ((1u << size) - 1)) >> dropped;
}

int read_differences(const uint8_t *data, int64_t size, const uint16_t *lookups, int64_t turns, int64_t split,
                     int64_t count, int16_t *differences)
{
    for (int64_t at = 0, position = 0, turn = 0; at < count; at++, turn = turn + 1 == turns ? 0 : turn + 1) {
        int64_t table = at < split ? turn : turns;
        uint64_t window = peek_bits(data, size, position);
        int entry = lookups[(table << LOOKUP_BITS) + top_bits(window, LOOKUP_BITS)];
        int length = (entry >> 8) & 31, bits = entry & 15, dropped = (int)least((entry >> 4) & 15, bits);
        position += length + bits - dropped;
        if (!length || position > 8 * size)
            return 0;
        differences[at] = (entry & 255) == LOWEST_SIZE ? INT16_MIN : (int16_t)difference_in(window << length, bits, dropped);
    }
    return 1;
}

int64_t write_differences(const int16_t *differences, int64_t count, const int32_t *words, int64_t turns, int64_t split,
                          uint8_t *data)
{
    BitWriter writer = {data, 0, 0};
    for (int64_t at = 0, turn = 0; at < count; at++, turn = turn + 1 == turns ? 0 : turn + 1) {
        int size = size_of(differences[at]);
        const int32_t *word = words + 3 * (SIZES * (at < split ? turn : turns) + size);
        int bits = size & 15, kept = bits - word[2];
        put_bits(&writer, ((uint32_t)word[0] << kept) | bits_of(differences[at], bits, word[2]), word[1] + kept);
    }
    return finish_bits(&writer, 1) - data;
}

int read_crw_blocks(const uint8_t *data, int64_t size, const uint16_t *lookups, int64_t blocks, int16_t *values)
{
    int64_t position = 0;
    for (int64_t block = 0; block < blocks; block++, values += BLOCK)
        for (int at = 0; at < BLOCK; at++) {
            uint64_t window = peek_bits(data, size, position);
            int entry = lookups[((at > 0) << LOOKUP_BITS) + top_bits(window, LOOKUP_BITS)];
            int length = (entry >> 8) & 31, symbol = entry & 255, bits = symbol == ONE_ZERO ? 0 : symbol & 15;
            position += length + bits;
            if (!length || position > 8 * size)
                return 0;
            if (symbol == END_OF_BLOCK && at)
                break;
            at += symbol == ONE_ZERO ? 0 : symbol >> 4;
            if (at < BLOCK)
                values[at] = (int16_t)difference_in(window << length, bits, 0);
        }
    return 1;
}

INLINE void put_symbol(BitWriter *writer, const int32_t *words, int zeros, int32_t value)
{
    int bits = size_of(value) & 15;
    const int32_t *word = words + 2 * (16 * zeros + bits);
    put_bits(writer, ((uint32_t)word[0] << bits) | bits_of(value, bits, 0), word[1] + bits);
}

int64_t write_crw_blocks(const int16_t *values, int64_t blocks, const int32_t *words, uint8_t *data)
{
    BitWriter writer = {data, 0, 0};
    const int32_t *later = words + 2 * SYMBOLS;
    for (int64_t block = 0; block < blocks; block++, values += BLOCK) {
        put_symbol(&writer, words, 0, values[0]);
        int zeros = 0;
        for (int at = 1; at < BLOCK; at++) {
            if (!values[at]) {
                zeros++;
                continue;
            }
            for (; zeros >= 16; zeros -= 16)
                put_symbol(&writer, later, SIXTEEN_ZEROS >> 4, 0);
            put_symbol(&writer, later, zeros, values[at]);
            zeros = 0;
        }
        if (zeros)
            put_symbol(&writer, later, END_OF_BLOCK, 0);
    }
    return finish_bits(&writer, 1) - data;
}

INLINE int32_t predicted(const uint16_t *sample, int64_t columns, int64_t step, int predictor)
{
    if (predictor == 1)
        return sample[-step];
    int32_t left = sample[-step], above = sample[-columns], corner = sample[-columns - step];
    switch (predictor) {
    case 2: return above;
    case 3: return corner;
    case 4: return left + above - corner;
    case 5: return left + ((above - corner) >> 1);
    case 6: return above + ((left - corner) >> 1);
    default: return (left + above) >> 1;
    }
}

void subtract_predictions(const uint16_t *samples, int64_t rows, int64_t columns, int64_t step, int predictor,
                          uint16_t *differences)
{
    for (int64_t row = 0; row < rows; row++)
        for (int64_t at = row * columns + step; at < (row + 1) * columns; at++)
            differences[at] = (uint16_t)(samples[at] - predicted(samples + at, columns, step, row ? predictor : 1));
}

void add_predictions(uint16_t *values, int64_t rows, int64_t columns, int64_t step, int predictor)
{
    for (int64_t row = 0; row < rows; row++)
        for (int64_t at = row * columns + step; at < (row + 1) * columns; at++)
            values[at] = (uint16_t)(values[at] + predicted(values + at, columns, step, row ? predictor : 1));
}
