#include "arw2.h"

enum { BLOCK_SAMPLES = 16, BLOCK_BYTES = 16, BLOCK_BITS = 8 * BLOCK_BYTES };
/* A block is a header, and then 14 deltas from its lowest sample. */
enum { HEADER_BITS = 30, DELTA_BITS = 7, DELTA_MASK = (1 << DELTA_BITS) - 1 };
enum { LEVEL_MASK = 2047, POSITION_MASK = 15 };
enum { MAX_SHIFT = 4 };

typedef struct {
    int highest;
    int lowest;
    int highest_position;
    int lowest_position;
    /* Deltas count steps of `1 << shift`. It is not stored, but follows from the block's range. */
    int shift;
} BlockHeader;

/* Split `word`, the first 32 bits of an ARW2 block, into the fields of its header, and work out the block's shift. */
INLINE BlockHeader parse_header(uint32_t word)
{
    BlockHeader header = {
        .highest = word & LEVEL_MASK,
        .lowest = (word >> 11) & LEVEL_MASK,
        .highest_position = (word >> 22) & POSITION_MASK,
        .lowest_position = (word >> 26) & POSITION_MASK,
    };
    while (header.shift < MAX_SHIFT && header.highest - header.lowest >= (DELTA_MASK + 1) << header.shift)
        header.shift++;
    return header;
}

/* Return the index in the mosaic of the first sample of block number `block`. The others lie at every second index. */
INLINE int64_t first_sample_index(int64_t block) { return (block / 2) * 2 * BLOCK_SAMPLES + block % 2; }

/* Return whether the sample at `position` (0 to 15) of a block has a delta. The two that its `header` names do not. */
INLINE int has_delta(BlockHeader header, int position)
{
    return position != header.highest_position && position != header.lowest_position;
}

void read_arw2(const uint8_t *data, int64_t blocks, uint16_t *samples)
{
    for (int64_t block = 0; block < blocks; block++, data += BLOCK_BYTES) {
        /* The two spare bytes let a delta be read at the block's very end. */
        uint8_t bytes[BLOCK_BYTES + 2] = {0};
        memcpy(bytes, data, BLOCK_BYTES);
        BlockHeader header = parse_header(bytes[0] | (bytes[1] << 8) | (bytes[2] << 16) | ((uint32_t)bytes[3] << 24));
        uint16_t *block_samples = samples + first_sample_index(block);
        int bit = HEADER_BITS;
        /* Every position gets the next delta. The two extremes do not use it up, and are overwritten below. */
        for (int position = 0; position < BLOCK_SAMPLES; position++) {
            int delta = ((bytes[bit >> 3] | (bytes[(bit >> 3) + 1] << 8)) >> (bit & 7)) & DELTA_MASK;
            block_samples[2 * position] = (uint16_t)(header.lowest + (delta << header.shift));
            bit = (int)min64(bit + DELTA_BITS * has_delta(header, position), BLOCK_BITS);
        }
        int step = 1 << header.shift;
        int rounded_range = (header.highest - header.lowest + step / 2) & -step;
        block_samples[2 * header.lowest_position] = (uint16_t)header.lowest;
        block_samples[2 * header.highest_position] = (uint16_t)(header.lowest + rounded_range);
    }
}

void write_arw2(const uint16_t *samples, const uint32_t *headers, int64_t blocks, uint8_t *data)
{
    for (int64_t block = 0; block < blocks; block++, data += BLOCK_BYTES) {
        BlockHeader header = parse_header(headers[block]);
        const uint16_t *block_samples = samples + first_sample_index(block);
        /* The block's lower and upper 64 bits. */
        uint64_t halves[2] = {headers[block] & ((1u << HEADER_BITS) - 1), 0};
        int bit = HEADER_BITS;
        for (int position = 0; position < BLOCK_SAMPLES && bit < BLOCK_BITS; position++) {
            if (!has_delta(header, position))
                continue;
            uint64_t delta = (uint64_t)(((block_samples[2 * position] - header.lowest) >> header.shift) & DELTA_MASK);
            halves[bit >> 6] |= delta << (bit & 63);
            if (bit < 64)
                halves[1] |= delta >> (64 - bit);
            bit += DELTA_BITS;
        }
        UNROLLED for (int byte = 0; byte < BLOCK_BYTES; byte++)
            data[byte] = (uint8_t)(halves[byte / 8] >> (8 * (byte % 8)));
    }
}

void find_arw2_extremes(const uint16_t *samples, int64_t blocks, uint16_t *extremes)
{
    for (int64_t block = 0; block < blocks; block++) {
        const uint16_t *block_samples = samples + first_sample_index(block);
        int64_t highest = 0;
        int64_t lowest = UINT16_MAX;
        for (int position = 0; position < BLOCK_SAMPLES; position++) {
            highest = max64(highest, block_samples[2 * position]);
            lowest = min64(lowest, block_samples[2 * position]);
        }
        unsigned highest_mask = 0;
        unsigned lowest_mask = 0;
        UNROLLED for (int position = 0; position < BLOCK_SAMPLES; position++) {
            highest_mask |= (unsigned)(block_samples[2 * position] == highest) << position;
            lowest_mask |= (unsigned)(block_samples[2 * position] == lowest) << position;
        }
        extremes[block] = (uint16_t)highest;
        extremes[blocks + block] = (uint16_t)lowest;
        extremes[2 * blocks + block] = (uint16_t)highest_mask;
        extremes[3 * blocks + block] = (uint16_t)lowest_mask;
    }
}
