#include "rw2_huffman.h"

#include "differences.h"

enum { CELL_SAMPLES = 4, MAX_DIFFERENCE = 0xffff };
/* The fields of one row of a stripe's `codes`. */
enum { CODE, CODE_LENGTH, DROPPED_BITS, FIELD_COUNT };

/* Return the index in the stripe's samples of number `site`, in the order of the stream, of the cell at `corner`.
 * `stripe` describes a rectangle of an RW2 that is coded on its own, in cells of 2 x 2 samples, each column by column.
 * `corner` is the index of the cell's top left sample. */
INLINE int64_t site_index(Rw2Stripe stripe, int64_t corner, int site)
{
    return corner + (site & 1) * stripe.columns + (site >> 1);
}

/* Fill `cell` with the predictions of the first cell of `row`: the `samples` of the cell above, or the initial ones.
 * `stripe` describes a rectangle of an RW2 that is coded on its own, in cells of 2 x 2 samples, each column by
 * column. */
INLINE void start_row(Rw2Stripe stripe, const uint16_t *samples, int64_t row, int32_t *cell)
{
    for (int site = 0; site < CELL_SAMPLES; site++)
        cell[site] = row ? samples[site_index(stripe, (row - 2) * stripe.columns, site)] : stripe.initial[site];
}

int read_rw2_stripe(const Rw2Stripe *description, const uint16_t *lookup, const uint8_t *data, int64_t size,
                    uint16_t *samples, int32_t *overshoots)
{
    const Rw2Stripe stripe = *description;
    int64_t position = 0;
    for (int64_t row = 0; row < stripe.rows; row += 2) {
        int32_t cell[CELL_SAMPLES];
        start_row(stripe, samples, row, cell);
        for (int64_t column = 0; column < stripe.columns; column += 2) {
            UNROLLED for (int site = 0; site < CELL_SAMPLES; site++, overshoots++) {
                uint64_t window = peek_bits(data, size, position);
                HuffmanCode code = look_up_code(lookup, 0, window);
                int dropped = stripe.codes[FIELD_COUNT * code.symbol + DROPPED_BITS];
                position += code.length + code.symbol - dropped;
                if (!code.length || position > 8 * size)
                    return 0;
                int32_t unclipped = cell[site] + difference_from_bits(window << code.length, code.symbol, dropped);
                cell[site] = (int32_t)clamp(unclipped, 0, stripe.highest);
                if (unclipped != cell[site])
                    *overshoots = unclipped - cell[site];
                samples[site_index(stripe, row * stripe.columns + column, site)] = (uint16_t)cell[site];
            }
        }
    }
    return 1;
}

int64_t write_rw2_stripe(const Rw2Stripe *description, const uint16_t *samples, const int64_t *positions,
                         const int32_t *amounts, int64_t count, uint8_t *data, int64_t capacity)
{
    const Rw2Stripe stripe = *description;
    BitWriter writer = start_bits(data, capacity);
    int64_t position = 0;
    int64_t next_overshoot = 0;
    for (int64_t row = 0; row < stripe.rows; row += 2) {
        int32_t cell[CELL_SAMPLES];
        start_row(stripe, samples, row, cell);
        for (int64_t column = 0; column < stripe.columns; column += 2) {
            UNROLLED for (int site = 0; site < CELL_SAMPLES; site++, position++) {
                int32_t sample = samples[site_index(stripe, row * stripe.columns + column, site)];
                int32_t difference = sample - cell[site];
                cell[site] = sample;
                if (next_overshoot < count && positions[next_overshoot] == position) {
                    int64_t unclipped = (int64_t)difference + amounts[next_overshoot++];
                    difference = (int32_t)clamp(unclipped, -MAX_DIFFERENCE, MAX_DIFFERENCE);
                }
                int size = difference_size(difference);
                const int32_t *code = stripe.codes + FIELD_COUNT * size;
                int stored_bits = size - code[DROPPED_BITS];
                uint32_t bits = (uint32_t)code[CODE] << stored_bits | extra_bits(difference, size, code[DROPPED_BITS]);
                put_bits(&writer, bits, code[CODE_LENGTH] + stored_bits);
            }
        }
    }
    return finish_bits(&writer, PAD_WITH_ONES);
}
