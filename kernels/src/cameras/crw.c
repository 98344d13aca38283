#include "crw.h"

#include "differences.h"

enum { BLOCK_VALUES = 64 };
enum { SYMBOL_COUNT = 256 };
/* The symbols that are not 16 times a run of zeros plus the size of the value after it. */
enum { END_OF_BLOCK = 0x00, SIXTEEN_ZEROS = 0xf0, ONE_ZERO = 0xff };
/* The fields of one row of `codes`. */
enum { CODE, CODE_LENGTH, FIELD_COUNT };

int read_crw_blocks(const uint8_t *data, int64_t size, const uint16_t *lookups, int64_t blocks, int16_t *values)
{
    int64_t position = 0;
    for (int64_t block = 0; block < blocks; block++, values += BLOCK_VALUES)
        for (int index = 0; index < BLOCK_VALUES; index++) {
            uint64_t window = peek_bits(data, size, position);
            HuffmanCode code = look_up_code(lookups, index == 0 ? 0 : 1, window);
            int bits = code.symbol == ONE_ZERO ? 0 : code.symbol & 15;
            position += code.length + bits;
            if (!code.length || position > 8 * size)
                return 0;
            if (code.symbol == END_OF_BLOCK && index > 0)
                break;
            int zeros = code.symbol == ONE_ZERO ? 0 : code.symbol >> 4;
            index += zeros;
            if (index < BLOCK_VALUES)
                values[index] = (int16_t)difference_from_bits(window << code.length, bits, 0);
        }
    return 1;
}

/* Write the symbol for a run of `zeros` zeros (0 to 15) before `value`, and then the extra bits of `value`.
 * `codes` is one Huffman table, (256, 2): for each symbol, its code and the code's length. */
INLINE void put_run_and_value(BitWriter *writer, const int32_t *codes, int zeros, int32_t value)
{
    int bits = difference_size(value) & 15;
    const int32_t *row = codes + FIELD_COUNT * (16 * zeros + bits);
    put_bits(writer, ((uint32_t)row[CODE] << bits) | extra_bits(value, bits, 0), row[CODE_LENGTH] + bits);
}

int64_t write_crw_blocks(const int16_t *values, int64_t blocks, const int32_t *codes, uint8_t *data, int64_t capacity)
{
    BitWriter writer = start_bits(data, capacity);
    const int32_t *later_codes = codes + FIELD_COUNT * SYMBOL_COUNT;
    for (int64_t block = 0; block < blocks; block++, values += BLOCK_VALUES) {
        put_run_and_value(&writer, codes, 0, values[0]);
        int zeros = 0;
        for (int index = 1; index < BLOCK_VALUES; index++) {
            if (!values[index]) {
                zeros++;
                continue;
            }
            for (; zeros >= 16; zeros -= 16)
                put_run_and_value(&writer, later_codes, SIXTEEN_ZEROS >> 4, 0);
            put_run_and_value(&writer, later_codes, zeros, values[index]);
            zeros = 0;
        }
        if (zeros)
            put_run_and_value(&writer, later_codes, END_OF_BLOCK >> 4, 0);
    }
    return finish_bits(&writer, PAD_WITH_ONES);
}
