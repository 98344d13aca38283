/* Painting mixtures of experts onto a block's prediction, in integers. The reference is `mixtures.py`. */
#pragma once

#include "blocks.h"

/* Steps, coefficients and experts are in sixteenths of a level. The bases are in units of 2**-12. */
enum { STEP_BITS = 4, BASIS_BITS = 12, FIRST_PASS_SHIFT = 13, SECOND_PASS_SHIFT = STEP_BITS + 2 * BASIS_BITS - FIRST_PASS_SHIFT };
/* A coefficient is limited to this times its mixture's side, and an expert to twice this. Sums then fit 32 bits. */
enum { FULL_SCALE = 256 << STEP_BITS };
/* A free mixture's side is this many units long. A kernel is exp(-32 * distance**2) where that side is 1. */
enum { FREE_SIDE = 128, FALLOFF_SHIFT = 6, FALLOFF_STEPS = 64 };

/* 2048 * exp(-index / 8), which is a kernel's weight at a squared distance `index << FALLOFF_SHIFT` beyond the nearest. */
static const int16_t FALLOFF[FALLOFF_STEPS] = {
    2048, 1807, 1595, 1408, 1242, 1096, 967, 854, 753, 665, 587, 518, 457, 403, 356, 314, 277, 245, 216, 190, 168, 148,
    131,  116,  102,  90,   79,   70,   62,  55,  48,  43,  38,  33,  29,  26,  23,  20,  18,  16,  14,  12,  11,  9,
    8,    7,    7,    6,    5,    4,    4,   3,   3,   3,   2,   2,   2,   2,   1,   1,   1,   1,   1,   0,
};

/* Add a grid mixture of `side` to the samples at `to`. `basis` is (GRID, SUPERBLOCK). `levels` are its GRID by GRID
 * quantised coefficients. `step` is the quantiser step in sixteenths, and the rows of `to` are SUPERBLOCK apart. */
INLINE void paint_grid(const int16_t *levels, int step, const int32_t *restrict basis, int side, uint8_t *restrict to)
{
    int32_t rows[GRID][SUPERBLOCK];
    const int32_t *vertical[GRID];
    int count = 0;
    for (int v = 0; v < GRID; v++, levels += GRID) {
        uint64_t halves[2];
        memcpy(halves, levels, sizeof halves);
        if (!(halves[0] | halves[1]))
            continue;
        int32_t sums[SUPERBLOCK];
        for (int x = 0; x < side; x++)
            sums[x] = 1 << (FIRST_PASS_SHIFT - 1);
        for (int u = 0; u < GRID; u++) {
            int32_t coefficient = clamp_int(levels[u] * step, -FULL_SCALE * side, FULL_SCALE * side);
            if (coefficient)
                _Pragma("GCC unroll 1") for (int x = 0; x < side; x++) sums[x] += coefficient * basis[u * SUPERBLOCK + x];
        }
        for (int x = 0; x < side; x++)
            rows[count][x] = sums[x] >> FIRST_PASS_SHIFT;
        vertical[count++] = basis + v * SUPERBLOCK;
    }
    for (int y = 0; y < side; y++, to += SUPERBLOCK) {
        int32_t sums[SUPERBLOCK];
        for (int x = 0; x < side; x++)
            sums[x] = (to[x] << SECOND_PASS_SHIFT) + (1 << (SECOND_PASS_SHIFT - 1));
        for (int row = 0; row < count; row++)
            _Pragma("GCC unroll 1") for (int x = 0; x < side; x++) sums[x] += vertical[row][y] * rows[row][x];
        _Pragma("GCC unroll 1") for (int x = 0; x < side; x++) to[x] = (uint8_t)clamp_int(sums[x] >> SECOND_PASS_SHIFT, 0, 255);
    }
}

/* Return the quantiser step of the experts of a free mixture of `kernels`, in sixteenths of a level. It grows as the
 * square root of their number, since each then covers fewer samples. `step` is the plane's, and the mixture's side
 * is `1 << log_size`. */
INLINE int expert_step(int step, int kernels, int log_size)
{
    static const uint8_t quarters[MAX_FREE_KERNELS + 1] = {0, 4, 6, 7, 8};
    return max_int(step * quarters[kernels] >> (log_size + 2), 1);
}

/* Return the square of the distance, along one axis, from sample `at` of a free mixture to a kernel at `place`. The
 * mixture has `1 << log_size` samples, GRID places and FREE_SIDE units of distance a side. */
INLINE int squared_distance(int at, int log_size, int place)
{
    int distance = ((2 * at + 1) * (FREE_SIDE / 2) >> log_size) - (2 * place + 1) * (FREE_SIDE / 2 / GRID);
    return distance * distance;
}

/* Add a free mixture to the samples at `to`. `step` is the quantiser step in sixteenths, and the rows of `to` are
 * SUPERBLOCK apart. */
SHARED void paint_free(const Mixture *mixture, int step, uint8_t *to)
{
    int log_size = mixture->square.log_size;
    int side = 1 << log_size;
    int kernels = mixture->kernels;
    /* The experts are raised by the largest that there can be, so that the division below has no negative number. */
    int raised[MAX_FREE_KERNELS];
    int across[MAX_FREE_KERNELS][SUPERBLOCK];
    for (int kernel = 0; kernel < kernels; kernel++) {
        int expert = mixture->levels[kernel] * expert_step(step, kernels, log_size);
        raised[kernel] = clamp_int(expert, -2 * FULL_SCALE, 2 * FULL_SCALE) + 2 * FULL_SCALE + (1 << (STEP_BITS - 1));
        for (int x = 0; x < side; x++)
            across[kernel][x] = squared_distance(x, log_size, mixture->places[kernel] % GRID);
    }
    for (int y = 0; y < side; y++, to += SUPERBLOCK) {
        int down[MAX_FREE_KERNELS];
        for (int kernel = 0; kernel < kernels; kernel++)
            down[kernel] = squared_distance(y, log_size, mixture->places[kernel] / GRID);
        for (int x = 0; x < side; x++) {
            int nearest = INT32_MAX;
            for (int kernel = 0; kernel < kernels; kernel++)
                nearest = min_int(nearest, down[kernel] + across[kernel][x]);
            int sum = 0;
            int total_weight = 0;
            for (int kernel = 0; kernel < kernels; kernel++) {
                int weight = FALLOFF[min_int((down[kernel] + across[kernel][x] - nearest) >> FALLOFF_SHIFT, FALLOFF_STEPS - 1)];
                sum += weight * raised[kernel];
                total_weight += weight;
            }
            to[x] = (uint8_t)clamp_int(to[x] + ((sum / total_weight - 2 * FULL_SCALE) >> STEP_BITS), 0, 255);
        }
    }
}

/* Add a `mixture` to the samples at `to`, whose rows are SUPERBLOCK apart, and limit them to the range from 0 to 255. */
SHARED void paint_mixture(const StreamFrame *frame, const Mixture *mixture, uint8_t *to)
{
    int step = frame->steps[mixture->square.plane];
    int log_size = mixture->square.log_size;
    const int32_t *basis = frame->bases + (log_size - LOG_MIN_MIXTURE) * GRID * SUPERBLOCK;
    if (mixture->kernels)
        paint_free(mixture, step, to);
    else
        WITH_CONSTANT_SIDE(1 << log_size, paint_grid(mixture->levels, step, basis, SIDE, to))
}

/* Finish a `block`: paint its `count` `mixtures` onto its prediction `samples`, and put it in the picture and the
 * cells. `cell` is the record of how the block is predicted. */
SHARED void finish_block(const StreamFrame *frame, Square block, Cell cell, Samples *samples, const Mixture *mixtures, int count)
{
    for (const Mixture *mixture = mixtures; mixture < mixtures + count; mixture++) {
        Square part = mixture->square;
        Square whole = in_plane(frame, block, part.plane);
        paint_mixture(frame, mixture, samples->planes[part.plane] + (part.y - whole.y) * SUPERBLOCK + part.x - whole.x);
    }
    for (int plane = 0; plane < frame->planes; plane++) {
        Square square = in_plane(frame, block, plane);
        int side = 1 << square.log_size;
        uint8_t *to = frame->picture[plane] + square_offset(frame, square);
        copy_block(to, plane_width(frame, plane), (View){samples->planes[plane], SUPERBLOCK}, side, side);
    }
    record_block(frame, block, cell, mixtures, count);
}
