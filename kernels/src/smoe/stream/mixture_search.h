/* Choosing the mixtures that correct one plane of a block's prediction, by rate and distortion. */
#pragma once

#include "proposals.h"

/* One row of a grid mixture's coefficients. It is never an argument, since not every processor has such registers. */
typedef float GridRow __attribute__((vector_size(GRID * sizeof(float)), aligned(4), may_alias));

/* A coefficient of less than this many steps is not worth being a mixture's last. */
#define LEAST_LAST_LEVEL 0.66f

/* Write `source` less `prediction` to `residual`. The rows of the last two are SUPERBLOCK apart. */
INLINE void subtract(View source, const uint8_t *restrict prediction, int side, float *restrict residual)
{
    for (int y = 0; y < side; y++)
        _Pragma("GCC unroll 1") for (int x = 0; x < side; x++)
            residual[y * SUPERBLOCK + x] = (float)(source.at[y * source.stride + x] - prediction[y * SUPERBLOCK + x]);
}

/* Project a `residual` of `side` onto the `basis` (side, GRID) of a grid mixture, giving GRID by GRID `coefficients`. */
INLINE void project(const float *residual, const float *basis, int side, float *coefficients)
{
    float columns[GRID][SUPERBLOCK];
    for (int x = 0; x < side; x += GRID) {
        GridRow sums[GRID] = {0};
        /* Basis vectors are symmetric and antisymmetric by turns, so two rows share each product. */
        for (int y = 0; y < side / 2; y++) {
            GridRow upper = *(const GridRow *)(residual + y * SUPERBLOCK + x);
            GridRow lower = *(const GridRow *)(residual + (side - 1 - y) * SUPERBLOCK + x);
            GridRow folded[2] = {upper + lower, upper - lower};
            UNROLLED for (int v = 0; v < GRID; v++) sums[v] += basis[y * GRID + v] * folded[v % 2];
        }
        UNROLLED for (int v = 0; v < GRID; v++) *(GridRow *)(columns[v] + x) = sums[v];
    }
    GridRow sums[GRID] = {0};
    for (int x = 0; x < side; x++)
        UNROLLED for (int v = 0; v < GRID; v++) sums[v] += columns[v][x] * *(const GridRow *)(basis + x * GRID);
    UNROLLED for (int v = 0; v < GRID; v++) *(GridRow *)(coefficients + v * GRID) = sums[v];
}

/* Return the index in the scan of the last of the `coefficients` whose magnitude exceeds `least`, or -1 for none.
 * The scan orders a grid mixture's coefficients from the lowest frequency up. The mixture's side is `1 << log_size`. */
INLINE int last_above(const float *coefficients, int log_size, float least)
{
    /* For each place, one more than its index in SCAN. */
    static const float ranks[PLACES] = {1,  2,  4,  7,  11, 16, 22, 29, 3,  5,  8,  12, 17, 23, 30, 37, 6,  9,  13, 18, 24, 31,
                                        38, 44, 10, 14, 19, 25, 32, 39, 45, 50, 15, 20, 26, 33, 40, 46, 51, 55, 21, 27, 34, 41,
                                        47, 52, 56, 59, 28, 35, 42, 48, 53, 57, 60, 62, 36, 43, 49, 54, 58, 61, 63, 64};
    floats highest = {0};
    for (int at = 0; at < PLACES; at += LANES) {
        ints is_large = abs_floats(load_floats(coefficients + at)) > least;
        highest = max_floats(highest, (floats)(is_large & (ints)load_floats(ranks + at)));
    }
    if (sum_floats(highest) == 0)
        return -1;
    int last = 0;
    for (int lane = 0; lane < LANES; lane++)
        last = max_int(last, (int)highest[lane] - 1);
    last = min_int(last, level_count(log_size) - 1);
    while (fabsf(coefficients[scan_of(log_size)[last]]) <= least)
        last--;
    return last;
}

/* Quantise `coefficients` to the levels of a grid `mixture`, whose square is set, weighing each level's error against
 * its bits. Return the change in cost from leaving the square as it is, and set `bits`. Return infinity if all are 0. */
static float quantise(SliceEncoder *encoder, const float *coefficients, Mixture *mixture, float *bits)
{
    Square square = mixture->square;
    float step = (float)encoder->frame->steps[square.plane] / (1 << STEP_BITS);
    int last = last_above(coefficients, square.log_size, LEAST_LAST_LEVEL * step);
    if (last < 0)
        return INFINITY;
    MixtureContexts *contexts = &encoder->contexts->mixtures[square.plane > 0];
    LevelContexts *by_size = level_contexts(contexts, square.log_size);
    const uint8_t *scan = scan_of(square.log_size);
    float lambda = encoder->lambda;

    /* By index in the scan: the change in squared error, all of the level's bits, and those that say it is not zero. */
    float changes[PLACES], level_bits[PLACES], nonzero_bits[PLACES];
    uint8_t magnitudes[MAGNITUDES] = {0};
    memset(mixture->levels, 0, sizeof mixture->levels);
    for (int index = last; index >= 0; index--) {
        int place = scan[index];
        float size = fabsf(coefficients[place]);
        LevelBins chosen = level_bins(by_size, magnitudes, place);
        changes[index] = 0;
        level_bits[index] = bin_cost(encoder->costs, chosen.nonzero, 0);
        if (size < 0.5f * step)
            continue;
        nonzero_bits[index] = bin_cost(encoder->costs, chosen.nonzero, 1);
        float best_cost = index == last ? INFINITY : lambda * level_bits[index];
        int nearest = (int)(size / step + 0.5f);
        int best = 0;
        for (int magnitude = nearest; magnitude >= max_int(nearest - 1, 1); magnitude--) {
            Bins bins = start_counting(encoder);
            code_magnitude(&bins, contexts, chosen, magnitude);
            float all_bits = nonzero_bits[index] + bins.bits + 1;
            float change = (float)magnitude * step * ((float)magnitude * step - 2 * size);
            if (change + lambda * all_bits < best_cost) {
                best_cost = change + lambda * all_bits;
                best = magnitude;
                changes[index] = change;
                level_bits[index] = all_bits;
            }
        }
        mixture->levels[place] = (int16_t)(coefficients[place] < 0 ? -best : best);
        magnitudes[magnitude_index(place)] = (uint8_t)min_int(best, SMALL_LEVEL);
    }

    float best_cost = INFINITY;
    int best_last = 0;
    float change = 0;
    float bits_so_far = 0;
    for (int index = 0; index <= last; index++) {
        change += changes[index];
        bits_so_far += level_bits[index];
        if (!mixture->levels[scan[index]])
            continue;
        Bins bins = start_counting(encoder);
        code_number(&bins, by_size->last, index);
        float all_bits = bits_so_far - nonzero_bits[index] + bins.bits;
        if (change + lambda * all_bits < best_cost) {
            best_cost = change + lambda * all_bits;
            best_last = index;
            *bits = all_bits;
        }
    }
    for (int index = best_last + 1; index <= last; index++)
        mixture->levels[scan[index]] = 0;
    return best_cost;
}

/* The plane of a block for which mixtures are sought, and the choice to which they are added. */
typedef struct {
    Square whole;
    Choice *choice;
    MixtureContexts *contexts;
    int mode;
} Canvas;

/* A cost, and how many bits it includes. */
typedef struct {
    float cost, bits;
} Price;

/* Return `price`, a cost and the bits that it includes, with `bits` more. Each costs the encoder's lambda. */
INLINE Price plus_bits(const SliceEncoder *encoder, Price price, float bits)
{
    return (Price){price.cost + encoder->lambda * bits, price.bits + bits};
}

/* Return where `square` starts in a buffer, with rows SUPERBLOCK apart, of the block's plane that `canvas`
 * describes. */
INLINE int canvas_offset(const Canvas *canvas, Square square)
{
    return (square.y - canvas->whole.y) * SUPERBLOCK + square.x - canvas->whole.x;
}

/* Find the best single `mixture` of either family for a `square` whose residual has this `energy`. Energy is the sum
 * of squares. `canvas` holds the plane of the block, and the trial coding of it, or choice. Return the cost, which
 * is squared error plus lambda times bits, and those bits. */
static Price find_mixture(SliceEncoder *encoder, const Canvas *canvas, Square square, float energy, Mixture *mixture)
{
    int size = square.log_size - LOG_MIN_MIXTURE;
    const float *residual = encoder->residual + canvas_offset(canvas, square);
    const Context *is_free = &canvas->contexts->is_free[size];
    Price price = {INFINITY, 0};
    if (encoder->effort->uses_grids || !size) {
        float coefficients[PLACES];
        const float *basis = encoder->search->bases + size * SUPERBLOCK * GRID;
        WITH_CONSTANT_SIDE(1 << square.log_size, project(residual, basis, SIDE, coefficients))
        encoder->work += 64 + (1 << 2 * square.log_size);
        mixture->square = square;
        mixture->kernels = 0;
        price.cost = energy + quantise(encoder, coefficients, mixture, &price.bits);
        price = plus_bits(encoder, price, size ? bin_cost(encoder->costs, is_free, 0) : 0);
    }
    if (size && price.bits >= encoder->effort->proposal_bits) {
        const uint8_t *prediction = canvas->choice->samples->planes[square.plane] + canvas_offset(canvas, square);
        /* The flag's cost is capped, or a family that starts out rare could never become common. */
        float flag_bits = fminf(bin_cost(encoder->costs, is_free, 1), 5);
        float to_beat = fminf(price.cost, energy) - encoder->lambda * flag_bits;
        Mixture free;
        float bits = 0;
        float cost = find_free_mixture(encoder, square, prediction, residual, energy, to_beat, &free, &bits);
        if (cost < to_beat) {
            *mixture = free;
            price = plus_bits(encoder, (Price){cost, bits}, flag_bits);
        }
    }
    return price;
}

/* Add to the canvas's choice the best quadtree of mixtures for a `square` whose residual has this `energy`, if any
 * is worth its bits. The tree has at most `depth` more levels. `painted` is the context of the flag that says so, or
 * NULL if there is no such flag. Energy is the sum of squares. `canvas` holds the plane of the block, and the trial
 * coding of it, or choice. Return the cost, which is squared error plus lambda times bits, and those bits. */
static Price search_mixture_tree(SliceEncoder *encoder, const Canvas *canvas, Square square, float energy, int depth, const Context *painted)
{
    Price bare = plus_bits(encoder, (Price){energy, 0}, painted ? bin_cost(encoder->costs, painted, 0) : 0);
    if (energy < encoder->effort->mixture_bits * encoder->lambda)
        return bare;
    Choice *choice = canvas->choice;
    int first = choice->mixture_count;
    int size = square.log_size - LOG_MIN_MIXTURE;
    float painted_bits = painted ? bin_cost(encoder->costs, painted, 1) : 0;
    const Context *split = mixture_split_context(canvas->contexts, canvas->mode, square.log_size, square.log_size == canvas->whole.log_size);

    Mixture single;
    Price best = find_mixture(encoder, canvas, square, energy, &single);
    best = plus_bits(encoder, best, painted_bits + (size ? bin_cost(encoder->costs, split, 0) : 0));
    int is_worthwhile = best.cost < bare.cost;
    if (!is_worthwhile)
        best = bare;

    /* Up to 8 samples a side, a grid can express any residual, so its quarters seldom find what it did not. */
    int may_split = depth && square.log_size > encoder->effort->smallest_mixture && (is_worthwhile || square.log_size > LOG_CELL);
    if (may_split && best.cost > encoder->effort->mixture_split_bits * encoder->lambda) {
        Price parts = plus_bits(encoder, (Price){0, 0}, painted_bits + bin_cost(encoder->costs, split, 1));
        for (int index = 0; index < 4 && parts.cost < best.cost; index++) {
            Square part = quarter(square, index);
            int any_painted = choice->mixture_count > first;
            const Context *flag = index == 3 && !any_painted ? NULL : &canvas->contexts->quarter_painted[size - 1][any_painted];
            float part_energy = error_of(encoder, part, choice->samples->planes[square.plane] + canvas_offset(canvas, part));
            Price price = search_mixture_tree(encoder, canvas, part, part_energy, depth - 1, flag);
            parts = (Price){parts.cost + price.cost, parts.bits + price.bits};
        }
        if (parts.cost < best.cost && choice->mixture_count > first)
            return parts;
        choice->mixture_count = first;
    }
    if (is_worthwhile)
        choice->mixtures[choice->mixture_count++] = single;
    return best;
}

/* Add to `choice` the mixtures for one plane of its block, `square`, whose prediction has the squared error
 * `energy`. `mode` is the block's, and `follows_painted` says whether the plane before has mixtures. `choice` is one
 * trial coding of the block. Return the cost, which is squared error plus lambda times bits, and those bits. */
static Price search_mixtures(SliceEncoder *encoder, Choice *choice, Square square, int mode, float energy, int follows_painted)
{
    Canvas canvas = {square, choice, &encoder->contexts->mixtures[square.plane > 0], mode};
    if (energy >= encoder->effort->mixture_bits * encoder->lambda) {
        const uint8_t *prediction = choice->samples->planes[square.plane];
        WITH_CONSTANT_SIDE(1 << square.log_size, subtract(source_of(encoder, square), prediction, SIDE, encoder->residual))
    }
    int depth = encoder->effort->mixture_depth;
    if (!encoder->effort->compares_all && (square.plane || mode == NEW))
        depth = min_int(depth, 1);
    const Context *painted = block_painted_context(canvas.contexts, mode, square.log_size, follows_painted);
    return search_mixture_tree(encoder, &canvas, square, energy, depth, painted);
}
