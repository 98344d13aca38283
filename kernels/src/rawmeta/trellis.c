#include "trellis.h"

#include "../common/simd.h"
#include "../common/integer.h"

#define LANE_LENGTH 32
#define UNREACHABLE (1 << 30)

/* Viterbi's search in as many of the trellis's lanes as a vector holds. Their places lie `lanes` apart. */
static void search(const int32_t *wanted, int64_t lanes, int32_t *symbols)
{
    /* By whether this sample is mirrored, and whether the one before was. All choices are masks. */
    ints costs[2][2] = {{all_ints(0), all_ints(UNREACHABLE)}, {all_ints(UNREACHABLE), all_ints(UNREACHABLE)}};
    ints before[LANE_LENGTH][2][2], mirrored[LANE_LENGTH + 2];
    for (int place = 0; place < LANE_LENGTH; place++) {
        ints distance = load_ints(wanted + place * lanes), least_costs[2][2];
        UNROLLED for (int own = 0; own < 2; own++) {
            ints to_even = abs_ints((((own ? -distance : distance) + (ONE - TRELLIS_OFFSET)) & (2 * ONE - 1)) - ONE);
            ints errors[2] = {to_even * to_even, (ONE - to_even) * (ONE - to_even)};
            UNROLLED for (int next = 0; next < 2; next++) {
                ints from_plain = costs[own][0] + errors[next], from_mirrored = costs[own][1] + errors[1 - next];
                before[place][own][next] = from_mirrored < from_plain;
                least_costs[next][own] = min_ints(from_plain, from_mirrored);
            }
        }
        memcpy(costs, least_costs, sizeof(costs));
    }

    ints ends_mirrored = min_ints(costs[1][0], costs[1][1]) < min_ints(costs[0][0], costs[0][1]);
    mirrored[LANE_LENGTH + 1] = ends_mirrored;
    mirrored[LANE_LENGTH] = select_ints(ends_mirrored, costs[1][1] < costs[1][0], costs[0][1] < costs[0][0]);
    for (int place = LANE_LENGTH - 1; place >= 0; place--) {
        ints own = mirrored[place + 1], next = mirrored[place + 2];
        mirrored[place] = select_ints(own, select_ints(next, before[place][1][1], before[place][1][0]),
                                      select_ints(next, before[place][0][1], before[place][0][0]));
    }

    for (int place = 0; place < LANE_LENGTH; place++) {
        ints distance = load_ints(wanted + place * lanes), parity = (mirrored[place] ^ mirrored[place + 2]) & 1;
        ints exact = select_ints(mirrored[place + 1], -distance, distance) - TRELLIS_OFFSET;
        store_ints(symbols + place * lanes, 2 * ((exact + (1 - parity) * ONE) >> (FRACTION_BITS + 1)) + parity);
    }
}

void trellis_quantise(int32_t *wanted, int64_t count, int32_t *symbols)
{
    int64_t lanes = (count + LANE_LENGTH - 1) / LANE_LENGTH;
    memset(wanted + count, 0, TRELLIS_SPARE * sizeof(int32_t));
    /* The last vector runs over into the next row's first lanes, so those are written after it. */
    for (int64_t first = round_up(lanes, LANES) - LANES; first >= 0; first -= LANES)
        search(wanted + first, lanes, symbols + first);
}

void trellis_reconstruct(const int32_t *symbols, int64_t count, int32_t *distances)
{
    int64_t lanes = (count + LANE_LENGTH - 1) / LANE_LENGTH;
    int32_t *mirrored = distances;
    for (int64_t at = 0; at < least(2 * lanes, count); at++)
        mirrored[at] = at < lanes ? 0 : symbols[at - lanes] & 1;
    for (int64_t at = 2 * lanes; at < count; at++)
        mirrored[at] = mirrored[at - 2 * lanes] ^ (symbols[at - lanes] & 1);
    for (int64_t at = 0; at < count; at++)
        distances[at] = (1 - 2 * mirrored[at]) * (symbols[at] * ONE + TRELLIS_OFFSET);
}
