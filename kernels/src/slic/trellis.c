#include "trellis.h"

#include <math.h>

#include "../common/simd.h"
#include "states.h"

/* A magnitude lies in one of four subsets, numbered 2 * (the state's parity) + (the index's parity). */
#define SUBSETS 4
#define SUBSET_SPACING 4
/* Latents are clipped to this magnitude, so that symbols fit 16 bits. */
#define MAX_LATENT 32000
/* In a row of magnitudes, this many zeros lie between positions, where neighbouring frequencies are read past the end. */
#define CHANNEL_PADDING 4
/* The rate estimate reads three rows of magnitudes. */
#define RING_ROWS 3

/* Each subset's smallest magnitude other than zero. */
static const float subset_first_magnitudes[SUBSETS] = {4, 2, 3, 1};
/* The two transitions into each state, as 2 * previous state + index parity. The lowest two bits are the subset. */
static const int transitions[TRELLIS_STATES][2] = {{0, 9}, {4, 13}, {1, 8}, {5, 12}, {7, 10}, {2, 15}, {6, 11}, {3, 14}};

/* What the Viterbi search remembers of one column, for a vector of channels. */
typedef struct {
    /* A bit for each state, set if its second transition was the cheaper. */
    ints choices;
    /* Each subset's best magnitude. */
    floats magnitudes[SUBSETS];
} Decision;

/* Clip a vector of latents to the range that symbols can hold, and turn NaN into zero. */
INLINE floats clip_latent(floats latent)
{
    return select_floats(latent == latent, clamp_floats(latent, -MAX_LATENT, MAX_LATENT), splat_floats(0));
}

/* Write the magnitudes of one `row` (columns, channels) of latents to `magnitudes`, with positions `stride` apart. */
static void store_magnitudes(const float *row, int64_t columns, int64_t channels, int64_t stride, float *magnitudes)
{
    for (int64_t column = 0; column < columns; column++)
        for (int64_t at = 0; at < channels; at += LANES) {
            floats latent = load_partial(row + column * channels + at, channels - at);
            store_floats(magnitudes + column * stride + at, abs_floats(clip_latent(latent)));
        }
}

/* Extend the Viterbi search by one column, for a vector of channels whose latents have this `magnitude`. A symbol costs
 * its squared error plus `penalty` for each unit of its magnitude. Update each state's `path_costs`, and fill
 * `decision`.
 *
 * `path_costs` has the cost of the best path into each state of the trellis. `decision` receives which transition
 * won for each state, and the best magnitude in each of the quantiser's four subsets of levels. */
INLINE void viterbi_step(floats magnitude, floats penalty, floats *path_costs, Decision *decision)
{
    floats costs[SUBSETS];
    UNROLLED for (int subset = 0; subset < SUBSETS; subset++) {
        floats excess = max_floats(magnitude - 0.5f * penalty - subset_first_magnitudes[subset], splat_floats(0));
        floats best = subset_first_magnitudes[subset] + SUBSET_SPACING * round_floats(excess * (1.f / SUBSET_SPACING));
        costs[subset] = (magnitude - best) * (magnitude - best) + penalty * best;
        if (subset % 2 == 0) { /* The even subsets also hold zero. */
            best = select_floats(costs[subset] < magnitude * magnitude, best, splat_floats(0));
            costs[subset] = min_floats(costs[subset], magnitude * magnitude);
        }
        decision->magnitudes[subset] = best;
    }
    floats next_costs[TRELLIS_STATES];
    decision->choices = splat_ints(0);
    UNROLLED for (int state = 0; state < TRELLIS_STATES; state++) {
        floats first = path_costs[transitions[state][0] >> 1] + costs[transitions[state][0] & 3];
        floats second = path_costs[transitions[state][1] >> 1] + costs[transitions[state][1] & 3];
        decision->choices |= (second < first) & (1 << state);
        next_costs[state] = min_floats(first, second);
    }
    memcpy(path_costs, next_costs, sizeof next_costs);
}

/* Follow each column's `decisions` back from the state with the lowest of the final `path_costs`, and write that path's
 * `symbols`, with the signs of `latent`. Both point into a row (columns, channels), at a vector of channels of which
 * only `remaining` may exist.
 *
 * A decision is what the Viterbi search kept of one column: which transition won for each state of the trellis, and
 * the best magnitude in each of the quantiser's four subsets of levels. */
static void trace_back(const floats *path_costs, const Decision *decisions, const float *latent, int64_t columns,
                       int64_t channels, int64_t remaining, int16_t *symbols)
{
    ints states = splat_ints(0);
    floats cheapest = path_costs[0];
    UNROLLED for (int state = 1; state < TRELLIS_STATES; state++) {
        states = select_ints(path_costs[state] < cheapest, splat_ints(state), states);
        cheapest = min_floats(path_costs[state], cheapest);
    }
    for (int64_t column = columns - 1; column >= 0; column--) {
        ints transition = splat_ints(0);
        UNROLLED for (int state = 0; state < TRELLIS_STATES; state++) {
            ints took_second = (decisions[column].choices & (1 << state)) != 0;
            ints into_state = select_ints(took_second, splat_ints(transitions[state][1]), splat_ints(transitions[state][0]));
            transition |= (states == state) & into_state;
        }
        states = transition >> 1;
        floats magnitude = decisions[column].magnitudes[0];
        UNROLLED for (int subset = 1; subset < SUBSETS; subset++)
            magnitude = select_floats((transition & 3) == subset, decisions[column].magnitudes[subset], magnitude);
        floats symbol = select_floats(load_partial(latent + column * channels, remaining) < 0, -magnitude, magnitude);
        shorts narrowed = CONVERT(CONVERT(symbol, ints), shorts);
        if (remaining >= LANES)
            store_shorts(symbols + column * channels, narrowed);
        else
            memcpy(symbols + column * channels, &narrowed, (size_t)remaining * sizeof(int16_t));
    }
}

/* Return where a `ring` of three rows, each `row_length` long, holds `row`. Past the latent's `rows`, the edge repeats.
 *
 * The ring is a buffer for the magnitudes of the latent's last three rows, which take turns in it. */
INLINE float *ring_row(float *ring, int64_t row_length, int64_t row, int64_t rows)
{
    return ring + CHANNEL_PADDING + clamp(row, 0, rows - 1) % RING_ROWS * row_length;
}

/* Return the sum of the vectors at the same `offset` in three rows. */
INLINE floats column_sum(const float *above, const float *middle, const float *below, int64_t offset)
{
    return load_floats(above + offset) + load_floats(middle + offset) + load_floats(below + offset);
}

/* Trellis-quantise `latent` (rows, columns, channels), in steps, to `symbols`, by a Viterbi search along each row. A unit
 * of magnitude costs rate_weight / (the local mean magnitude + magnitude_floor). Channels interleave `plane_count` planes. */
Status slic_trellis_search(const float *latent, int64_t rows, int64_t columns, int64_t channels, int64_t plane_count,
                           float rate_weight, float magnitude_floor, int16_t *symbols)
{
    Scratch scratch = {0};
    int64_t stride = round_up(channels, LANES) + CHANNEL_PADDING;
    int64_t row_length = columns * stride;
    float *ring = scratch_alloc(&scratch, CHANNEL_PADDING + RING_ROWS * row_length, sizeof(float));
    Decision *decisions = scratch_alloc(&scratch, columns, sizeof(Decision));
    if (scratch.failed)
        return scratch_free(&scratch);

    store_magnitudes(latent, columns, channels, stride, ring_row(ring, row_length, 0, rows));
    for (int64_t row = 0; row < rows; row++, latent += columns * channels, symbols += columns * channels) {
        if (row + 1 < rows)
            store_magnitudes(latent + columns * channels, columns, channels, stride, ring_row(ring, row_length, row + 1, rows));
        for (int64_t at = 0; at < channels; at += LANES) {
            const float *above = ring_row(ring, row_length, row - 1, rows) + at;
            const float *middle = ring_row(ring, row_length, row, rows) + at;
            const float *below = ring_row(ring, row_length, row + 1, rows) + at;
            floats path_costs[TRELLIS_STATES];
            UNROLLED for (int state = 0; state < TRELLIS_STATES; state++) path_costs[state] = splat_floats(state ? INFINITY : 0);
            floats left_sum = column_sum(above, middle, below, 0);
            floats centre_sum = left_sum;
            for (int64_t column = 0; column < columns; column++) {
                const float *magnitude = middle + column * stride;
                /* The local mean has 16 parts: 3 x 3 positions, the centre three times more, and four frequencies. */
                floats right_sum = column_sum(above, middle, below, min64(column + 1, columns - 1) * stride);
                floats total = left_sum + centre_sum + right_sum + 3 * load_floats(magnitude);
                UNROLLED for (int distance = 1; distance <= 2; distance++)
                    total += load_floats(magnitude - distance * plane_count) + load_floats(magnitude + distance * plane_count);
                floats penalty = rate_weight / (total * (1.f / 16) + magnitude_floor);
                viterbi_step(load_floats(magnitude), penalty, path_costs, decisions + column);
                left_sum = centre_sum;
                centre_sum = right_sum;
            }
            trace_back(path_costs, decisions, latent + at, columns, channels, channels - at, symbols + at);
        }
        /* The leading channels are not trellis-coded, so what the search wrote there is replaced. */
        for (int64_t at = 0; at < columns * channels; at += channels) {
            floats rounded = round_floats(clip_latent(load_partial(latent + at, channels)));
            UNROLLED for (int channel = 0; channel < SCALAR_CHANNELS; channel++) symbols[at + channel] = (int16_t)rounded[channel];
        }
    }
    return scratch_free(&scratch);
}

/* Run the trellis's state machine along each row of `symbols` (rows, columns, channels), and set `odd` in odd states.
 *
 * `odd` has the same shape and starts as zeros. It gets a 1 wherever a symbol is coded in an odd state. */
Status slic_odd_states(const int16_t *symbols, int64_t rows, int64_t columns, int64_t channels, uint8_t *odd)
{
    Scratch scratch = {0};
    uint8_t *states = scratch_alloc(&scratch, channels, 1);
    if (scratch.failed)
        return scratch_free(&scratch);
    for (int64_t row = 0; row < rows; row++) {
        memset(states, 0, (size_t)channels);
        for (int64_t column = 0; column < columns; column++, symbols += channels, odd += channels)
            for (int64_t channel = SCALAR_CHANNELS; channel < channels; channel++) {
                odd[channel] = states[channel] & 1;
                states[channel] = next_state(states[channel], index_of(symbols[channel], states[channel]));
            }
    }
    return scratch_free(&scratch);
}
