#include "arw2.h"

enum { BLOCK = 16, HEAD_BITS = 30, OFFSET_BITS = 7, OFFSET_MASK = 127, BLOCK_BITS = 128, MAX_SHIFT = 4 };

typedef struct {
    int highest, lowest, highest_at, lowest_at, shift;
} Head;

INLINE Head head_of(uint32_t bits)
{
    Head head = {bits & 2047, (bits >> 11) & 2047, (bits >> 22) & 15, (bits >> 26) & 15, 0};
    while (head.shift < MAX_SHIFT && head.highest - head.lowest > (128 << head.shift) - 1)
        head.shift++;
    return head;
}

INLINE int64_t first_sample(int64_t block) { return (block / 2) * 2 * BLOCK + block % 2; }

void read_arw2(const uint8_t *data, int64_t blocks, uint16_t *samples)
{
    for (int64_t block = 0; block < blocks; block++, data += BLOCK) {
        uint8_t bytes[BLOCK + 2] = {0};
        memcpy(bytes, data, BLOCK);
        Head head = head_of(bytes[0] | (bytes[1] << 8) | (bytes[2] << 16) | ((uint32_t)bytes[3] << 24));
        uint16_t *own = samples + first_sample(block);
        for (int at = 0, bit = HEAD_BITS; at < BLOCK; at++) {
            int offset = ((bytes[bit >> 3] | (bytes[(bit >> 3) + 1] << 8)) >> (bit & 7)) & OFFSET_MASK;
            own[2 * at] = (uint16_t)(head.lowest + (offset << head.shift));
            bit = (int)least(bit + OFFSET_BITS * (at != head.highest_at && at != head.lowest_at), BLOCK_BITS);
        }
        int step = 1 << head.shift;
        own[2 * head.lowest_at] = (uint16_t)head.lowest;
        own[2 * head.highest_at] = (uint16_t)(head.lowest + ((head.highest - head.lowest + step / 2) & -step));
    }
}

void write_arw2(const uint16_t *samples, const uint32_t *heads, int64_t blocks, uint8_t *data)
{
    for (int64_t block = 0; block < blocks; block++, data += BLOCK) {
        Head head = head_of(heads[block]);
        const uint16_t *own = samples + first_sample(block);
        uint64_t halves[2] = {heads[block] & ((1u << HEAD_BITS) - 1), 0};
        for (int at = 0, bit = HEAD_BITS; at < BLOCK && bit < BLOCK_BITS; at++) {
            if (at == head.highest_at || at == head.lowest_at)
                continue;
            uint64_t offset = (uint64_t)(((own[2 * at] - head.lowest) >> head.shift) & OFFSET_MASK);
            halves[bit >> 6] |= offset << (bit & 63);
            if (bit < 64)
                halves[1] |= offset >> (64 - bit);
            bit += OFFSET_BITS;
        }
        UNROLLED for (int at = 0; at < BLOCK; at++)
            data[at] = (uint8_t)(halves[at / 8] >> (8 * (at % 8)));
    }
}

void find_arw2_extremes(const uint16_t *samples, int64_t blocks, uint16_t *extremes)
{
    for (int64_t block = 0; block < blocks; block++) {
        const uint16_t *own = samples + first_sample(block);
        int64_t highest = 0, lowest = UINT16_MAX;
        unsigned at_highest = 0, at_lowest = 0;
        for (int at = 0; at < BLOCK; at++) {
            highest = most(highest, own[2 * at]);
            lowest = least(lowest, own[2 * at]);
        }
        UNROLLED for (int at = 0; at < BLOCK; at++) {
            at_highest |= (unsigned)(own[2 * at] == highest) << at;
            at_lowest |= (unsigned)(own[2 * at] == lowest) << at;
        }
        extremes[block] = (uint16_t)highest;
        extremes[blocks + block] = (uint16_t)lowest;
        extremes[2 * blocks + block] = (uint16_t)at_highest;
        extremes[3 * blocks + block] = (uint16_t)at_lowest;
    }
}
