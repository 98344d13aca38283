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
    UNROLLED for (int shift = 0; shift < MAX_SHIFT; shift++)
        header.shift += header.highest - header.lowest >= (DELTA_MASK + 1) << shift;
    return header;
}

/* Return the index in the mosaic of the first sample of block number `block`. The others lie at every second index.
 * Every 32 samples are a pair of ARW2 blocks: one has the even ones, and the next the odd ones. */
INLINE int64_t first_sample_index(int64_t block) { return (block / 2) * 2 * BLOCK_SAMPLES + block % 2; }

/* Return whether the sample at `position` (0 to 15) of a block has a delta. The two that its `header` names do not.
 * A delta is the 7 bits that give a sample's distance above the lowest of its ARW2 block. */
INLINE int has_delta(BlockHeader header, int position)
{
    return (position != header.highest_position) & (position != header.lowest_position);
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

/* Return the seven `deltas`, one in each byte, as 49 bits with the first delta lowest. An eighth byte must follow.
 * A delta is the 7 bits that give a sample's distance above the lowest of its ARW2 block. */
INLINE uint64_t pack_seven_deltas(const uint8_t *deltas)
{
    uint64_t bits = 0;
    UNROLLED for (int byte = 0; byte < 8; byte++) bits |= (uint64_t)deltas[byte] << (8 * byte);
    /* Close the gaps within pairs of deltas, then within fours, and then between the two halves. */
    bits = (bits & 0x007F007F007F007F) | ((bits & 0x00007F007F007F00) >> 1);
    bits = (bits & 0x00003FFF00003FFF) | ((bits & 0x3FFF00003FFF0000) >> 2);
    return (bits & 0x000000000FFFFFFF) | ((bits & 0x0FFFFFFF00000000) >> 4);
}

void write_arw2(const uint16_t *samples, const uint32_t *headers, int64_t blocks, uint8_t *data)
{
    enum { SECOND_SEVEN = HEADER_BITS + 7 * DELTA_BITS };
    for (int64_t block = 0; block < blocks; block++, data += BLOCK_BYTES) {
        BlockHeader header = parse_header(headers[block]);
        const uint16_t *block_samples = samples + first_sample_index(block);
        const unsigned has_deltas = ~((1u << header.highest_position) | (1u << header.lowest_position));
        /* Every position writes the next delta, and the two extremes do not move on from it. */
        uint8_t deltas[BLOCK_SAMPLES] = {0};
        unsigned count = 0;
        UNROLLED for (int position = 0; position < BLOCK_SAMPLES; position++) {
            deltas[count] = (uint8_t)((block_samples[2 * position] - header.lowest) >> header.shift);
            count += (has_deltas >> position) & 1;
        }
        uint64_t first_seven = pack_seven_deltas(deltas);
        uint64_t lower = (headers[block] & ((1u << HEADER_BITS) - 1)) | (first_seven << HEADER_BITS);
        uint64_t upper = (first_seven >> (64 - HEADER_BITS)) | (pack_seven_deltas(deltas + 7) << (SECOND_SEVEN - 64));
        UNROLLED for (int byte = 0; byte < 8; byte++) data[byte] = (uint8_t)(lower >> (8 * byte));
        UNROLLED for (int byte = 0; byte < 8; byte++) data[8 + byte] = (uint8_t)(upper >> (8 * byte));
    }
}

/* A quarter of a pair of blocks. The even lanes belong to the first block, and the odd ones to the second. */
typedef int16_t Quarter __attribute__((vector_size(16)));
typedef int32_t LanePairs __attribute__((vector_size(16)));

/* Return the larger of `a` and `b` in each lane. */
INLINE Quarter max_lanes(Quarter a, Quarter b) { return (a & (a > b)) | (b & ~(a > b)); }

/* Swap the two halves of the vector `x`. */
INLINE Quarter swap_halves(Quarter x) { LanePairs p = (LanePairs)x; return (Quarter)(LanePairs){p[2], p[3], p[0], p[1]}; }

/* Swap the two pairs of lanes within each half of `x`. */
INLINE Quarter swap_pairs(Quarter x) { LanePairs p = (LanePairs)x; return (Quarter)(LanePairs){p[1], p[0], p[3], p[2]}; }

/* Find, for the pair of blocks in `samples`, the two samples that are highest after an exclusive or with `flip`.
 * Write them to `extremes`, and a bit for each position that has such a sample to `masks`.
 * Every 32 samples are a pair of ARW2 blocks: one has the even ones, and the next the odd ones. */
INLINE void find_pair_extremes(const uint16_t *samples, int16_t flip, uint16_t *extremes, uint16_t *masks)
{
    Quarter quarters[4];
    memcpy(quarters, samples, sizeof(quarters));
    Quarter best = quarters[0] ^ flip;
    UNROLLED for (int i = 1; i < 4; i++) best = max_lanes(best, quarters[i] ^ flip);
    best = max_lanes(best, swap_halves(best));
    best = max_lanes(best, swap_pairs(best)) ^ flip;
    Quarter bits = {0};
    UNROLLED for (int i = 0; i < 4; i++) {
        int16_t first = (int16_t)(1 << (4 * i));
        bits |= (quarters[i] == best) & (Quarter){first, first, 2 * first, 2 * first, 4 * first, 4 * first,
                                                  (int16_t)(8 * first), (int16_t)(8 * first)};
    }
    bits |= swap_halves(bits);
    bits |= swap_pairs(bits);
    memcpy(extremes, &best, 2 * sizeof(uint16_t));
    memcpy(masks, &bits, 2 * sizeof(uint16_t));
}

void find_arw2_extremes(const uint16_t *samples, int64_t blocks, uint16_t *extremes)
{
    /* The flips turn unsigned samples into signed numbers in the same order, and in the reverse order. */
    for (int64_t block = 0; block < blocks; block += 2, samples += 2 * BLOCK_SAMPLES) {
        find_pair_extremes(samples, INT16_MIN, extremes + block, extremes + 2 * blocks + block);
        find_pair_extremes(samples, INT16_MAX, extremes + blocks + block, extremes + 3 * blocks + block);
    }
}
