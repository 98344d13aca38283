/* The bins that describe a block and its mixtures, in any direction. The reference is `syntax.py`. */
#pragma once

#include "blocks.h"

enum { DIRECTION_BITS = 5, LEVEL_SIZES = 3, BANDS = 4, CROWDS = 5 };
/* The magnitudes of a mixture's levels are kept in rows this far apart, so that every level has neighbours. */
enum { MAGNITUDE_STRIDE = GRID + 2, MAGNITUDES = MAGNITUDE_STRIDE * MAGNITUDE_STRIDE };
/* Levels up to this have a bin each, and count for no more than this in their neighbours' contexts. */
enum { SMALL_LEVEL = 3 };

/* The contexts of a grid mixture's levels. Bands group the frequencies, and crowds the size of a level's neighbours. */
typedef struct {
    Context last[NUMBER_CONTEXTS];
    Context nonzero[BANDS][CROWDS];
    Context above_one[2][CROWDS];
    Context above_two[CROWDS];
} LevelContexts;

/* The contexts of the mixtures of luma, or of both chroma planes. */
typedef struct {
    /* By the block's mode less one, the size, and whether the plane before has mixtures. */
    Context block_painted[3][MIXTURE_SIZES][2];
    /* By the size, and whether an earlier quarter has mixtures. */
    Context quarter_painted[MIXTURE_SIZES][2];
    /* By whether the block is NEW, the size, and whether the square is the whole block. */
    Context split[2][MIXTURE_SIZES][2];
    Context is_free[MIXTURE_SIZES];
    Context kernels[MAX_FREE_KERNELS - 1];
    Context expert[NUMBER_CONTEXTS];
    Context large_level[NUMBER_CONTEXTS];
    LevelContexts levels[LEVEL_SIZES];
} MixtureContexts;

typedef struct {
    /* The last index of these three is how many of the left and upper neighbours are smaller, skipped or new. */
    Context split[BLOCK_SIZES][3];
    Context skipped[BLOCK_SIZES][3];
    Context is_new[BLOCK_SIZES][3];
    Context merged[BLOCK_SIZES];
    Context candidate[3][MAX_CANDIDATES - 1];
    Context overlaps[3][BLOCK_SIZES];
    /* For x, for y after an x of zero, and for y after another x. */
    Context difference[3][NUMBER_CONTEXTS];
    Context same_direction[2];
    Context direction[1 << DIRECTION_BITS];
    MixtureContexts mixtures[2];
} Contexts;
_Static_assert(sizeof(Contexts) == STREAM_CONTEXTS * STREAM_CONTEXT_FIELDS * sizeof(uint16_t), "Python allocates the contexts");

/* The places of a mixture's levels from the lowest frequency up, diagonal by diagonal, for 8 by 8 and for 4 by 4. */
static const uint8_t SCAN[PLACES] = {0,  1,  8,  2,  9,  16, 3,  10, 17, 24, 4,  11, 18, 25, 32, 5,  12, 19, 26, 33, 40, 6,
                                     13, 20, 27, 34, 41, 48, 7,  14, 21, 28, 35, 42, 49, 56, 15, 22, 29, 36, 43, 50, 57, 23,
                                     30, 37, 44, 51, 58, 31, 38, 45, 52, 59, 39, 46, 53, 60, 47, 54, 61, 55, 62, 63};
static const uint8_t SMALL_SCAN[16] = {0, 1, 8, 2, 9, 16, 3, 10, 17, 24, 11, 18, 25, 19, 26, 27};

/* Return the places of the levels of a grid mixture of side `1 << log_size`, from the lowest frequency up. */
INLINE const uint8_t *scan_of(int log_size) { return log_size == LOG_MIN_MIXTURE ? SMALL_SCAN : SCAN; }

/* Return how many levels a grid mixture of side `1 << log_size` has. */
INLINE int level_count(int log_size) { return log_size == LOG_MIN_MIXTURE ? 16 : PLACES; }

/* Return those of a plane's `contexts` that code the levels of a grid mixture of side `1 << log_size`. */
INLINE LevelContexts *level_contexts(MixtureContexts *contexts, int log_size)
{
    return contexts->levels + min_int(log_size - LOG_MIN_MIXTURE, LEVEL_SIZES - 1);
}

/* Return where the level at `place` is kept among a mixture's magnitudes. `place` is `row * GRID + column`, and the
 * magnitudes are kept in rows MAGNITUDE_STRIDE apart. */
INLINE int magnitude_index(int place) { return place / GRID * MAGNITUDE_STRIDE + place % GRID; }

/* The three contexts in which one level is coded. */
typedef struct {
    Context *nonzero, *above_one, *above_two;
} LevelBins;

/* Choose the contexts of the level at `place`, from the `magnitudes` of its five neighbours of higher frequency.
 * `place` is `row * GRID + column`, and the magnitudes are kept in rows MAGNITUDE_STRIDE apart. */
INLINE LevelBins level_bins(LevelContexts *contexts, const uint8_t *magnitudes, int place)
{
    static const uint8_t bands[2 * GRID - 1] = {0, 1, 1, 2, 2, 2, 3, 3, 3, 3, 3, 3, 3, 3, 3};
    const uint8_t *at = magnitudes + magnitude_index(place);
    int crowd = at[1] + at[2] + at[MAGNITUDE_STRIDE] + at[MAGNITUDE_STRIDE + 1] + at[2 * MAGNITUDE_STRIDE];
    return (LevelBins){
        &contexts->nonzero[bands[place / GRID + place % GRID]][min_int(crowd, CROWDS - 1)],
        &contexts->above_one[place > 0][min_int((crowd + 1) / 2, CROWDS - 1)],
        &contexts->above_two[min_int(crowd / 3, CROWDS - 1)],
    };
}

/* Code the `magnitude` of a level that is known not to be zero. `level` holds the contexts that were chosen for it,
 * and `contexts` those of larger magnitudes. `bins` reads, writes or only counts bits. */
INLINE int code_magnitude(Bins *bins, MixtureContexts *contexts, LevelBins level, int magnitude)
{
    if (!code_bin(bins, level.above_one, magnitude > 1))
        return 1;
    if (!code_bin(bins, level.above_two, magnitude > 2))
        return 2;
    return min_int(SMALL_LEVEL + code_number(bins, contexts->large_level, magnitude - SMALL_LEVEL), INT16_MAX);
}

/* Code a grid mixture's levels, of which at least one is not zero: the last such, and then all from there down.
 * `bins` reads, writes or only counts bits. */
SHARED void code_levels(Bins *bins, MixtureContexts *contexts, Mixture *mixture)
{
    int log_size = mixture->square.log_size;
    const uint8_t *scan = scan_of(log_size);
    LevelContexts *by_size = level_contexts(contexts, log_size);
    int last = bins->direction == READ ? 0 : level_count(log_size) - 1;
    while (last && !mixture->levels[scan[last]])
        last--;
    last = min_int(code_number(bins, by_size->last, last), level_count(log_size) - 1);

    uint8_t magnitudes[MAGNITUDES] = {0};
    for (int index = last; index >= 0; index--) {
        int place = scan[index];
        int level = mixture->levels[place];
        LevelBins chosen = level_bins(by_size, magnitudes, place);
        if (index < last && !code_bin(bins, chosen.nonzero, level != 0))
            continue;
        int magnitude = code_magnitude(bins, contexts, chosen, abs(level));
        mixture->levels[place] = (int16_t)(code_raw_bits(bins, 1, level < 0) ? -magnitude : magnitude);
        magnitudes[magnitude_index(place)] = (uint8_t)min_int(magnitude, SMALL_LEVEL);
    }
}

/* Return the number of ways to choose `count` things, at most four, from `total`. */
INLINE int combinations(int total, int count)
{
    int ways = 1;
    for (int chosen = 0; chosen < count; chosen++)
        ways = ways * (total - chosen) / (chosen + 1);
    return ways;
}

/* Code a free mixture: the number of its kernels, their places as one rank among all such sets, and their experts.
 * `bins` reads, writes or only counts bits. */
SHARED void code_free_mixture(Bins *bins, MixtureContexts *contexts, Mixture *mixture)
{
    static const uint8_t rank_bits[MAX_FREE_KERNELS + 1] = {0, 0, 11, 16, 20};
    int kernels = 1 + code_unary(bins, contexts->kernels, MAX_FREE_KERNELS - 1, mixture->kernels - 1);
    int rank = 0;
    for (int kernel = 0; kernel < kernels && bins->direction == WRITE; kernel++)
        rank += combinations(mixture->places[kernel], kernel + 1);
    rank = code_raw_bits(bins, rank_bits[kernels], rank);
    for (int kernel = kernels - 1; kernel >= 0 && bins->direction == READ; kernel--) {
        int place = PLACES - 1;
        while (combinations(place, kernel + 1) > rank)
            place--;
        rank -= combinations(place, kernel + 1);
        mixture->places[kernel] = (uint8_t)place;
    }
    mixture->kernels = (uint8_t)kernels;
    for (int kernel = 0; kernel < kernels; kernel++)
        mixture->levels[kernel] = (int16_t)code_signed_number(bins, contexts->expert, mixture->levels[kernel]);
}

/* A list of mixtures in coding order. A reader appends at `next`, and a writer takes from there up to `end`. */
typedef struct {
    Mixture *next, *end;
} MixtureQueue;

/* Return whether a writer's next mixture lies in `square`. `queue` lists the mixtures in coding order: a writer
 * takes from it, and a reader appends to it. */
INLINE int is_painted(const Bins *bins, const MixtureQueue *queue, Square square)
{
    return bins->direction != READ && queue->next < queue->end && contains(square, queue->next->square);
}

/* Return the context of the bin that splits a mixture's square of side `1 << log_size`, in a block of this `mode`.
 * `is_whole` says that the square is the whole block. */
INLINE Context *mixture_split_context(MixtureContexts *contexts, int mode, int log_size, int is_whole)
{
    return &contexts->split[mode == NEW][log_size - LOG_MIN_MIXTURE][is_whole];
}

/* Return the context of the bin that says whether a plane, of side `1 << log_size`, of a block of this `mode` has
 * mixtures. `follows_painted` says whether the plane before has. */
INLINE Context *block_painted_context(MixtureContexts *contexts, int mode, int log_size, int follows_painted)
{
    return &contexts->block_painted[mode - MERGED][log_size - LOG_MIN_MIXTURE][follows_painted];
}

/* Code the quadtree of mixtures in a `square` that has at least one. `is_whole` says that it is its block's root.
 * `queue` lists the mixtures in coding order: a writer takes from it, and a reader appends to it. `bins` reads,
 * writes or only counts bits. */
SHARED void code_mixture_tree(Bins *bins, MixtureContexts *contexts, MixtureQueue *queue, Square square, int mode, int is_whole)
{
    int size = square.log_size - LOG_MIN_MIXTURE;
    int is_split = bins->direction != READ && queue->next->square.log_size < square.log_size;
    if (size && code_bin(bins, mixture_split_context(contexts, mode, square.log_size, is_whole), is_split)) {
        int any_painted = 0;
        for (int index = 0; index < 4; index++) {
            Square part = quarter(square, index);
            int must_be_painted = index == 3 && !any_painted;
            if (must_be_painted || code_bin(bins, &contexts->quarter_painted[size - 1][any_painted], is_painted(bins, queue, part))) {
                code_mixture_tree(bins, contexts, queue, part, mode, 0);
                any_painted = 1;
            }
        }
        return;
    }
    Mixture *mixture = queue->next++;
    if (bins->direction == READ)
        *mixture = (Mixture){.square = square};
    if (size && code_bin(bins, &contexts->is_free[size], mixture->kernels > 0))
        code_free_mixture(bins, contexts, mixture);
    else
        code_levels(bins, contexts, mixture);
}

/* Code the mixtures of every plane of a `block` of this `mode`. `queue` lists the mixtures in coding order: a writer
 * takes from it, and a reader appends to it. `bins` reads, writes or only counts bits. */
SHARED void code_mixtures(Bins *bins, Contexts *all, const StreamFrame *frame, MixtureQueue *queue, Square block, int mode)
{
    int painted = 0;
    for (int plane = 0; plane < frame->planes && mode != SKIPPED; plane++) {
        MixtureContexts *contexts = &all->mixtures[plane > 0];
        Square square = in_plane(frame, block, plane);
        painted = code_bin(bins, block_painted_context(contexts, mode, square.log_size, painted), is_painted(bins, queue, square));
        if (painted)
            code_mixture_tree(bins, contexts, queue, square, mode, 1);
    }
}

/* Code whether a `block` that is larger than a cell is split into quarters. `bins` reads, writes or only counts
 * bits. */
INLINE int code_split(Bins *bins, Contexts *contexts, const Slice *slice, Square block, int is_split)
{
    const Cell *left = left_cell(slice, block);
    const Cell *upper = upper_cell(slice, block);
    int smaller = (left && left->log_size < block.log_size) + (upper && upper->log_size < block.log_size);
    return code_bin(bins, &contexts->split[block.log_size - LOG_CELL][smaller], is_split);
}

INLINE int has_mode(const Cell *cell, int mode) { return cell && cell->mode == mode; }

/* Code a NEW block's `direction`: as its `left` neighbour's, as its `upper` neighbour's, or by a tree of bins.
 * `bins` reads, writes or only counts bits. */
INLINE int code_direction(Bins *bins, Contexts *contexts, const Cell *left, const Cell *upper, int direction)
{
    int first = has_mode(left, NEW) ? left->choice : SMOOTH;
    int second = has_mode(upper, NEW) ? upper->choice : SMOOTH;
    if (code_bin(bins, &contexts->same_direction[first == second], direction == first))
        return first;
    if (first != second && code_bin(bins, &contexts->direction[0], direction == second))
        return second;
    int node = 1;
    for (int bit = DIRECTION_BITS - 1; bit >= 0; bit--)
        node = 2 * node + code_bin(bins, &contexts->direction[node], direction >> bit & 1);
    return min_int(node - (1 << DIRECTION_BITS), DIRECTIONS - 1);
}

/* Code a `vector` as its difference from the candidate `from`. `bins` reads, writes or only counts bits. */
INLINE Vector code_vector(Bins *bins, Contexts *contexts, Vector from, Vector vector)
{
    int x = code_signed_number(bins, contexts->difference[0], vector.x - from.x);
    int y = code_signed_number(bins, contexts->difference[1 + (x != 0)], vector.y - from.y);
    return (Vector){(int16_t)clamp_int(from.y + y, -MAX_VECTOR, MAX_VECTOR), (int16_t)clamp_int(from.x + x, -MAX_VECTOR, MAX_VECTOR)};
}

/* Code how a `block` is predicted, and return that as a cell with no mixtures. A key frame has no `candidates`.
 * `given` is the prediction to write, which a reader ignores. `bins` reads, writes or only counts bits. */
SHARED Cell code_prediction(Bins *bins, Contexts *contexts, const Slice *slice, Square block, const Candidates *candidates, Cell given)
{
    const Cell *left = left_cell(slice, block);
    const Cell *upper = upper_cell(slice, block);
    int size = block.log_size - LOG_CELL;
    Cell cell = {.log_size = (uint8_t)block.log_size, .mode = NEW};
    if (!slice->frame->is_key) {
        if (code_bin(bins, &contexts->skipped[size][has_mode(left, SKIPPED) + has_mode(upper, SKIPPED)], given.mode == SKIPPED))
            cell.mode = SKIPPED;
        else if (!code_bin(bins, &contexts->is_new[size][has_mode(left, NEW) + has_mode(upper, NEW)], given.mode == NEW))
            cell.mode = code_bin(bins, &contexts->merged[size], given.mode == MERGED) ? MERGED : MOVED;
    }
    if (cell.mode == NEW) {
        cell.choice = (uint8_t)code_direction(bins, contexts, left, upper, given.choice);
        return cell;
    }
    cell.choice = (uint8_t)code_unary(bins, contexts->candidate[cell.mode], candidates->count - 1, given.choice);
    cell.vector = candidates->vectors[cell.choice];
    if (cell.mode == MOVED)
        cell.vector = code_vector(bins, contexts, cell.vector, given.vector);
    if (may_overlap(slice, block, cell.vector))
        cell.overlaps = (uint8_t)code_bin(bins, &contexts->overlaps[cell.mode][size], given.overlaps);
    return cell;
}
