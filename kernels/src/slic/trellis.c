#include "trellis.h"

#include <math.h>

#include "../common/simd.h"
#include "states.h"

#define SUBSETS 4
#define SPACING 4
#define LARGEST_LATENT 32000
/* Rows of sizes have zeros around each position's channels, for the neighbouring frequencies. */
#define SIDE_ZEROS 4

static const float least_sizes[SUBSETS] = {4, 2, 3, 1};
/* The two ways into each state, as 2 * state + parity. The last two bits are the subset. */
static const int ways[TRELLIS_STATES][2] = {{0, 9}, {4, 13}, {1, 8}, {5, 12}, {7, 10}, {2, 15}, {6, 11}, {3, 14}};

/* For one column and a vector of channels: each state's choice of way as a bit, and each subset's best size. */
typedef struct {
    ints choices;
    floats sizes[SUBSETS];
} Step;

INLINE floats bounded(floats x)
{
    return select_floats(x == x, clamp_floats(x, -LARGEST_LATENT, LARGEST_LATENT), all_floats(0));
}

static void take_sizes(const float *row, int64_t columns, int64_t channels, int64_t wide, float *sizes)
{
    for (int64_t column = 0; column < columns; column++)
        for (int64_t at = 0; at < channels; at += LANES)
            store_floats(sizes + column * wide + at, abs_floats(bounded(load_some(row + column * channels + at, channels - at))));
}

INLINE void advance(floats size, floats penalty, floats *totals, Step *step)
{
    floats costs[SUBSETS], next[TRELLIS_STATES];
    UNROLLED for (int subset = 0; subset < SUBSETS; subset++) {
        floats beyond = max_floats(size - 0.5f * penalty - least_sizes[subset], all_floats(0));
        floats best = least_sizes[subset] + SPACING * round_floats(beyond * (1.f / SPACING));
        costs[subset] = (size - best) * (size - best) + penalty * best;
        if (subset % 2 == 0) {
            best = select_floats(costs[subset] < size * size, best, all_floats(0));
            costs[subset] = min_floats(costs[subset], size * size);
        }
        step->sizes[subset] = best;
    }
    step->choices = all_ints(0);
    UNROLLED for (int state = 0; state < TRELLIS_STATES; state++) {
        floats first = totals[ways[state][0] >> 1] + costs[ways[state][0] & 3];
        floats second = totals[ways[state][1] >> 1] + costs[ways[state][1] & 3];
        step->choices |= (second < first) & (1 << state);
        next[state] = min_floats(first, second);
    }
    memcpy(totals, next, sizeof next);
}

/* From the cheapest last state, for `left` channels or a vector of them. */
static void trace_back(const floats *totals, const Step *steps, const float *latent, int64_t columns, int64_t channels,
                       int64_t left, int16_t *symbols)
{
    ints states = all_ints(0);
    floats cheapest = totals[0];
    UNROLLED for (int state = 1; state < TRELLIS_STATES; state++) {
        states = select_ints(totals[state] < cheapest, all_ints(state), states);
        cheapest = min_floats(totals[state], cheapest);
    }
    for (int64_t column = columns - 1; column >= 0; column--) {
        ints way = all_ints(0);
        UNROLLED for (int state = 0; state < TRELLIS_STATES; state++) {
            ints second = (steps[column].choices & (1 << state)) != 0;
            way |= (states == state) & select_ints(second, all_ints(ways[state][1]), all_ints(ways[state][0]));
        }
        states = way >> 1;
        floats size = steps[column].sizes[0];
        UNROLLED for (int subset = 1; subset < SUBSETS; subset++)
            size = select_floats((way & 3) == subset, steps[column].sizes[subset], size);
        floats symbol = select_floats(load_some(latent + column * channels, left) < 0, -size, size);
        shorts whole = CONVERT(CONVERT(symbol, ints), shorts);
        if (left >= LANES)
            store_shorts(symbols + column * channels, whole);
        else
            memcpy(symbols + column * channels, &whole, (size_t)left * sizeof(int16_t));
    }
}

Status slic_trellis_search(const float *latent, int64_t rows, int64_t columns, int64_t channels, int64_t planes,
                           float rate_weight, float size_floor, int16_t *symbols)
{
    Scratch scratch = {0};
    int64_t wide = round_up(channels, LANES) + SIDE_ZEROS, length = columns * wide;
    float *ring = take(&scratch, SIDE_ZEROS + 3 * length, sizeof(float));
    Step *steps = take(&scratch, columns, sizeof(Step));
    if (scratch.failed)
        return release(&scratch);
#define SIZES(row) (ring + SIDE_ZEROS + clamp(row, 0, rows - 1) % 3 * length)
    take_sizes(latent, columns, channels, wide, SIZES(0));
    for (int64_t row = 0; row < rows; row++, latent += columns * channels, symbols += columns * channels) {
        if (row + 1 < rows)
            take_sizes(latent + columns * channels, columns, channels, wide, SIZES(row + 1));
        for (int64_t at = 0; at < channels; at += LANES) {
            const float *above = SIZES(row - 1) + at, *own = SIZES(row) + at, *below = SIZES(row + 1) + at;
#define DOWN(column) (load_floats(above + (column) * wide) + load_floats(own + (column) * wide) + load_floats(below + (column) * wide))
            floats totals[TRELLIS_STATES], before = DOWN(0), here = before;
            UNROLLED for (int state = 0; state < TRELLIS_STATES; state++) totals[state] = all_floats(state ? INFINITY : 0);
            for (int64_t column = 0; column < columns; column++) {
                const float *size = own + column * wide;
                floats after = DOWN(least(column + 1, columns - 1)), total = before + here + after + 3 * load_floats(size);
                UNROLLED for (int away = 1; away <= 2; away++)
                    total += load_floats(size - away * planes) + load_floats(size + away * planes);
                advance(load_floats(size), rate_weight / (total * (1.f / 16) + size_floor), totals, steps + column);
                before = here, here = after;
            }
            trace_back(totals, steps, latent + at, columns, channels, channels - at, symbols + at);
        }
        for (int64_t at = 0; at < columns * channels; at += channels) {
            floats rounded = round_floats(bounded(load_some(latent + at, channels)));
            UNROLLED for (int channel = 0; channel < SCALAR_CHANNELS; channel++) symbols[at + channel] = (int16_t)rounded[channel];
        }
    }
    return release(&scratch);
}

Status slic_odd_states(const int16_t *symbols, int64_t rows, int64_t columns, int64_t channels, uint8_t *odd)
{
    Scratch scratch = {0};
    uint8_t *states = take(&scratch, channels, 1);
    for (int64_t row = 0; row < rows && !scratch.failed; row++) {
        memset(states, 0, (size_t)channels);
        for (int64_t column = 0; column < columns; column++, symbols += channels, odd += channels)
            for (int64_t channel = SCALAR_CHANNELS; channel < channels; channel++) {
                odd[channel] = states[channel] & 1;
                states[channel] = next_state(states[channel], index_of(symbols[channel], states[channel]));
            }
    }
    return release(&scratch);
}
