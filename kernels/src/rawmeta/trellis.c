#include "trellis.h"

#include "../common/simd.h"
#include "../common/integer.h"

/* The number of samples in one of the trellis's interleaved lanes. */
#define LANE_LENGTH 32
/* The cost of a state in which a lane cannot start. */
#define UNREACHABLE (1 << 30)

/* Runs the Viterbi search in as many adjacent lanes of the trellis as a vector holds, and writes their `symbols`.
 *
 * `distances` are the values to quantise. In both arrays, the samples of one lane lie `lane_count` apart. A state is
 * whether the current sample is mirrored, and whether the previous one was. Vectors of booleans are masks.
 *
 * A distance counts from a sample's predicted mean, in 1/1024 of a quantiser step. A mirrored sample uses the
 * negatives of the usual quantiser levels. */
static void viterbi_search(const int32_t *distances, int64_t lane_count, int32_t *symbols)
{
    ints costs[2][2] = {{splat_ints(0), splat_ints(UNREACHABLE)}, {splat_ints(UNREACHABLE), splat_ints(UNREACHABLE)}};
    /* By position, and by whether that sample and the next are mirrored: whether the best path mirrors the previous. */
    ints best_previous[LANE_LENGTH][2][2];
    for (int position = 0; position < LANE_LENGTH; position++) {
        ints distance = load_ints(distances + position * lane_count);
        ints next_costs[2][2];
        UNROLLED for (int current = 0; current < 2; current++) {
            ints unmirrored = current ? -distance : distance;
            ints to_even_level = abs_ints(((unmirrored + (ONE - TRELLIS_OFFSET)) & (2 * ONE - 1)) - ONE);
            ints error_by_parity[2] = {to_even_level * to_even_level, (ONE - to_even_level) * (ONE - to_even_level)};
            UNROLLED for (int next = 0; next < 2; next++) {
                ints from_plain = costs[current][0] + error_by_parity[next];
                ints from_mirrored = costs[current][1] + error_by_parity[1 - next];
                best_previous[position][current][next] = from_mirrored < from_plain;
                next_costs[next][current] = min_ints(from_plain, from_mirrored);
            }
        }
        memcpy(costs, next_costs, sizeof(costs));
    }

    /* Trace the best path back. Element 0 is for the position before the first, and the last for one past the end. */
    ints mirrored[LANE_LENGTH + 2];
    ints ends_mirrored = min_ints(costs[1][0], costs[1][1]) < min_ints(costs[0][0], costs[0][1]);
    mirrored[LANE_LENGTH + 1] = ends_mirrored;
    mirrored[LANE_LENGTH] = select_ints(ends_mirrored, costs[1][1] < costs[1][0], costs[0][1] < costs[0][0]);
    for (int position = LANE_LENGTH - 1; position >= 0; position--) {
        ints current = mirrored[position + 1];
        ints next = mirrored[position + 2];
        ints if_mirrored = select_ints(next, best_previous[position][1][1], best_previous[position][1][0]);
        ints if_plain = select_ints(next, best_previous[position][0][1], best_previous[position][0][0]);
        mirrored[position] = select_ints(current, if_mirrored, if_plain);
    }

    /* The path fixes each symbol's parity. Take the nearest symbol that has it. */
    for (int position = 0; position < LANE_LENGTH; position++) {
        ints distance = load_ints(distances + position * lane_count);
        ints parity = (mirrored[position] ^ mirrored[position + 2]) & 1;
        ints exact = select_ints(mirrored[position + 1], -distance, distance) - TRELLIS_OFFSET;
        ints symbol = 2 * ((exact + (1 - parity) * ONE) >> (FRACTION_BITS + 1)) + parity;
        store_ints(symbols + position * lane_count, symbol);
    }
}

/* Chooses the `symbols` with the least squared error for `count` `distances`, whose spare elements it overwrites.
 *
 * This is trellis-coded quantisation. A distance counts from a sample's predicted mean, in 1/1024 of a quantiser
 * step. Both arrays need TRELLIS_SPARE spare elements beyond `count`. */
void trellis_quantise(int32_t *distances, int64_t count, int32_t *symbols)
{
    int64_t lane_count = (count + LANE_LENGTH - 1) / LANE_LENGTH;
    memset(distances + count, 0, TRELLIS_SPARE * sizeof(int32_t));
    /* The last vector runs over into the next row's first lanes, so those are written after it. */
    for (int64_t lane = round_up(lane_count, LANES) - LANES; lane >= 0; lane -= LANES)
        viterbi_search(distances + lane, lane_count, symbols + lane);
}

/* Dequantises `count` trellis-coded `symbols` into `distances` from the mean, in 1/1024 of a step. */
void trellis_reconstruct(const int32_t *symbols, int64_t count, int32_t *distances)
{
    int64_t lane_count = (count + LANE_LENGTH - 1) / LANE_LENGTH;
    /* Until the last loop, the output holds a 1 for each sample that is mirrored. */
    int32_t *mirrored = distances;
    for (int64_t i = 0; i < min64(2 * lane_count, count); i++)
        mirrored[i] = i < lane_count ? 0 : symbols[i - lane_count] & 1;
    for (int64_t i = 2 * lane_count; i < count; i++)
        mirrored[i] = mirrored[i - 2 * lane_count] ^ (symbols[i - lane_count] & 1);
    for (int64_t i = 0; i < count; i++) {
        int32_t sign = 1 - 2 * mirrored[i];
        distances[i] = sign * (symbols[i] * ONE + TRELLIS_OFFSET);
    }
}
