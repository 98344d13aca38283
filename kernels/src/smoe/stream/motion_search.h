/* Finding a block's vector: a descent by whole samples on absolute error, and then by fractions on squared error. */
#pragma once

#include "search.h"

/* A vector counts quarters of a sample. The search stays this many samples from zero. */
enum { WHOLE = 4, MAX_SEARCH = 1024, MAX_DESCENT_STEPS = 24 };

/* A vector, the squared error that it leaves, and that plus the cost of its bits. */
typedef struct {
    Vector vector;
    float error, cost;
} Match;

typedef struct {
    SliceEncoder *encoder;
    Square block;
    const Candidates *candidates;
} MotionSearch;

/* Return about how many bits it takes to code `vector` as a difference from `from`. */
INLINE int difference_bits(Vector from, Vector vector)
{
    int y = abs(vector.y - from.y);
    int x = abs(vector.x - from.x);
    return 126 - 2 * __builtin_clz((unsigned)y + 1) - 2 * __builtin_clz((unsigned)x + 1) + (y > 0) + (x > 0);
}

/* Return the index of the candidate from which `vector` is cheapest to code, and set `bits` to about that price. */
INLINE int nearest_candidate(const Candidates *candidates, Vector vector, int *bits)
{
    int best = 0;
    *bits = INT32_MAX;
    for (int index = 0; index < candidates->count; index++) {
        int price = index + difference_bits(candidates->vectors[index], vector);
        if (price < *bits) {
            *bits = price;
            best = index;
        }
    }
    return best;
}

/* Return the squared error that `vector` leaves in a luma `block`. */
static float moved_error(SliceEncoder *encoder, Square block, Vector vector)
{
    uint8_t buffer[SUPERBLOCK * SUPERBLOCK] __attribute__((aligned(32)));
    encoder->work += 64 + (1 << 2 * block.log_size);
    View moved = moved_area(encoder->frame, area_of(block), vector, buffer);
    return (float)squared_error(source_of(encoder, block), moved, 1 << block.log_size);
}

/* Return `vector` with the squared `error` that it leaves, and its cost: that error plus lambda times its bits.
 * `search` holds the encoder, the block and its candidate vectors. */
INLINE Match priced_match(const MotionSearch *search, Vector vector, float error)
{
    int bits;
    nearest_candidate(search->candidates, vector, &bits);
    return (Match){vector, error, error + search->encoder->lambda * (float)bits};
}

/* Replace `best` by the vector `y` and `x` if that costs less. Return that vector's cost. A Match is a vector, the
 * squared error that it leaves, and its cost, which adds lambda times its bits. `search` holds the encoder, the
 * block and its candidate vectors. */
static float try_vector(const MotionSearch *search, Match *best, int y, int x)
{
    Vector vector = {(int16_t)clamp_int(y, -MAX_VECTOR, MAX_VECTOR), (int16_t)clamp_int(x, -MAX_VECTOR, MAX_VECTOR)};
    Match match = priced_match(search, vector, moved_error(search->encoder, search->block, vector));
    if (match.cost < best->cost)
        *best = match;
    return match.cost;
}

/* A displacement in whole samples, and its cost in absolute error. */
typedef struct {
    int y, x, cost;
} WholeMatch;

/* Replace `best` by the displacement of `y` and `x` whole samples if that costs less. A bit costs `bit_cost`.
 * `search` holds the encoder, the block and its candidate vectors. */
static void try_displacement(const MotionSearch *search, WholeMatch *best, int y, int x, int bit_cost)
{
    if (abs(y) > MAX_SEARCH || abs(x) > MAX_SEARCH)
        return;
    Area area = area_of(search->block);
    area.y += y;
    area.x += x;
    uint8_t window[WINDOW_BYTES];
    int cost = absolute_error(source_of(search->encoder, search->block), reference_area(search->encoder->frame, area, window), area.width);
    cost += bit_cost * difference_bits(search->candidates->vectors[0], (Vector){(int16_t)(y * WHOLE), (int16_t)(x * WHOLE)});
    if (cost < best->cost)
        *best = (WholeMatch){y, x, cost};
}

/* Move `best` in steps of `stride` samples, across or down, for as long as that lowers its cost. `best` is a
 * displacement with its cost: the absolute error, plus `bit_cost` for each bit. `search` holds the encoder, the
 * block and its candidate vectors. */
static void descend(const MotionSearch *search, WholeMatch *best, int stride, int bit_cost)
{
    static const int8_t ways[4][2] = {{0, 1}, {0, -1}, {1, 0}, {-1, 0}};
    int way_back = -1;
    for (int step = 0; step < MAX_DESCENT_STEPS; step++) {
        WholeMatch from = *best;
        int taken = -1;
        for (int way = 0; way < 4; way++) {
            int cost = best->cost;
            if (way != way_back)
                try_displacement(search, best, from.y + stride * ways[way][0], from.x + stride * ways[way][1], bit_cost);
            taken = best->cost < cost ? way : taken;
        }
        if (taken < 0)
            return;
        way_back = taken ^ 1;
    }
}

/* Return the best vector of whole samples that is found from `start`. With `looks_far`, rings of up to 32 samples
 * around it are tried too. `search` holds the encoder, the block and its candidate vectors. */
static Vector search_whole_samples(const MotionSearch *search, Vector start, int looks_far)
{
    int bit_cost = (int)sqrtf(search->encoder->lambda) + 1;
    WholeMatch best = {0, 0, INT32_MAX};
    try_displacement(search, &best, (start.y + WHOLE / 2) >> 2, (start.x + WHOLE / 2) >> 2, bit_cost);
    if (looks_far) {
        WholeMatch centre = best;
        for (int radius = 2; radius <= 32; radius *= 2)
            for (int at = 0; at < 9; at++)
                if (at != 4)
                    try_displacement(search, &best, centre.y + (at / 3 - 1) * radius, centre.x + (at % 3 - 1) * radius, bit_cost);
        descend(search, &best, 3, bit_cost);
    }
    descend(search, &best, 1, bit_cost);
    return (Vector){(int16_t)(best.y * WHOLE), (int16_t)(best.x * WHOLE)};
}

/* Try the four vectors that lie `stride` quarters from `best`, and the corner between the better two. Return whether
 * `best` moved. A Match is a vector, the squared error that it leaves, and its cost, which adds lambda times its
 * bits. `search` holds the encoder, the block and its candidate vectors. */
static int refine_vector(const MotionSearch *search, Match *best, int stride)
{
    Match from = *best;
    int y = from.vector.y;
    int x = from.vector.x;
    float left = try_vector(search, best, y, x - stride);
    float right = left < from.cost ? INFINITY : try_vector(search, best, y, x + stride);
    float up = try_vector(search, best, y - stride, x);
    float down = up < from.cost ? INFINITY : try_vector(search, best, y + stride, x);
    if (best->cost == from.cost)
        return 0;
    try_vector(search, best, up < down ? y - stride : y + stride, left < right ? x - stride : x + stride);
    return 1;
}

/* Return the best vector for a block, starting from the best candidate's `start` and from its parent's `hint`. A
 * Match is a vector, the squared error that it leaves, and its cost, which adds lambda times its bits. With
 * `looks_far`, vectors up to 32 samples away are tried too. `search` holds the encoder, the block and its candidate
 * vectors. */
static Match search_motion(const MotionSearch *search, Match start, Vector hint, int looks_far)
{
    Match best = priced_match(search, start.vector, start.error);
    if (!same_vector(hint, start.vector))
        try_vector(search, &best, hint.y, hint.x);
    Vector whole = search_whole_samples(search, best.vector, looks_far);
    if (abs(whole.y - best.vector.y) > WHOLE / 2 || abs(whole.x - best.vector.x) > WHOLE / 2) {
        Match found = {.cost = INFINITY};
        try_vector(search, &found, whole.y, whole.x);
        refine_vector(search, &found, WHOLE / 2);
        if (found.cost < best.cost)
            best = found;
    }
    for (int round = 0; round < search->encoder->effort->vector_rounds && refine_vector(search, &best, 1); round++)
        continue;
    return best;
}
