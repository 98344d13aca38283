/* Finding a free mixture for a square: the network proposes four kernels, and least squares gives their experts. */
#pragma once

#include "search.h"

#include "../../common/simd.h"
#include "../network.h"

/* The network's layers are worked through this many outputs at a time. */
enum { OUTPUT_GROUP = 32 };
/* About what one more kernel costs, in bits. */
#define KERNEL_BITS 9.f
/* Regularises the least-squares experts. */
#define RIDGE 0.02f

/* Run the dense layers of `network` on the inputs in `values[0]`, and return its outputs, which are in `values` too. */
static const float *run_network(const StreamNetwork *network, float values[2][STREAM_MAX_LAYER_WIDTH])
{
    const float *biases = network->weights;
    for (int layer = 0; layer < network->layers; layer++) {
        const float *from = values[layer % 2];
        int inputs = network->widths[layer];
        int outputs = network->widths[layer + 1];
        const float *weights = biases + outputs;
        for (int first = 0; first < outputs; first += OUTPUT_GROUP) {
            floats sums[OUTPUT_GROUP / LANES];
            UNROLLED for (int at = 0; at < OUTPUT_GROUP / LANES; at++) sums[at] = load_floats(biases + first + at * LANES);
            for (int input = 0; input < inputs; input++)
                UNROLLED for (int at = 0; at < OUTPUT_GROUP / LANES; at++)
                    sums[at] += from[input] * load_floats(weights + input * outputs + first + at * LANES);
            floats least = splat_floats(layer + 1 < network->layers ? 0 : -INFINITY);
            UNROLLED for (int at = 0; at < OUTPUT_GROUP / LANES; at++)
                store_floats(values[(layer + 1) % 2] + first + at * LANES, max_floats(sums[at], least));
        }
        biases = weights + inputs * outputs;
    }
    return values[network->layers % 2];
}

/* Ask the network for the `centres` (4, 2) of the kernels of 8 by 8 `samples`, as (y, x) from 0 to 1. */
static void propose_centres(const StreamNetwork *network, const float *samples, float *centres)
{
    if (network->propose) {
        network->propose(samples, centres);
        return;
    }
    float mean = 0;
    for (int at = 0; at < PLACES; at++)
        mean += samples[at] / PLACES;
    float zero_mean[PLACES];
    float variance = 0;
    for (int at = 0; at < PLACES; at++) {
        zero_mean[at] = samples[at] - mean;
        variance += zero_mean[at] * zero_mean[at] / PLACES;
    }
    float values[2][STREAM_MAX_LAYER_WIDTH];
    uint8_t orientation;
    smoe_normalise(zero_mean, &variance, 1, &(int64_t){0}, network->permutations, values[0], &orientation);
    smoe_outputs_to_centres(run_network(network, values), &orientation, 1, centres);
}

/* Some kernels, their best experts, and by how much those lower the squared error of 8 by 8 samples. */
typedef struct {
    int kernels;
    uint8_t places[MAX_FREE_KERNELS];
    float experts[MAX_FREE_KERNELS];
    float gain;
} Fit;

/* Fill `gates` with those of the kernels of `fit`, at 8 by 8 points. A Fit is a trial free mixture, whose kernels'
 * places are indices into an 8 by 8 grid. */
INLINE void lattice_gates(const Fit *fit, float gates[MAX_FREE_KERNELS][PLACES])
{
    /* exp(-32 * distance**2), at each whole number of places from -7 to 7. */
    static const float bell[2 * GRID - 1] = {2.290e-11f, 1.523e-8f, 3.727e-6f, 3.355e-4f, 1.111e-2f, 0.1353f,    0.6065f,   1,
                                             0.6065f,    0.1353f,   1.111e-2f, 3.355e-4f, 3.727e-6f, 1.523e-8f, 2.290e-11f};
    float totals[PLACES] = {0};
    for (int kernel = 0; kernel < fit->kernels; kernel++) {
        const float *down = bell + GRID - 1 - fit->places[kernel] / GRID;
        const float *across = bell + GRID - 1 - fit->places[kernel] % GRID;
        for (int y = 0; y < GRID; y++)
            for (int x = 0; x < GRID; x++)
                totals[y * GRID + x] += gates[kernel][y * GRID + x] = down[y] * across[x];
    }
    for (int at = 0; at < PLACES; at += LANES) {
        floats scale = 1 / load_floats(totals + at);
        /* The floor keeps the products of gates clear of denormal numbers, which are slow. */
        for (int kernel = 0; kernel < fit->kernels; kernel++)
            store_floats(gates[kernel] + at, max_floats(load_floats(gates[kernel] + at) * scale, splat_floats(1e-6f)));
    }
}

/* Return the dot product of two arrays of 8 by 8 floats. */
INLINE float dot_product(const float *a, const float *b)
{
    floats sum = {0};
    for (int at = 0; at < PLACES; at += LANES)
        sum += load_floats(a + at) * load_floats(b + at);
    return sum_floats(sum);
}

/* Set the experts and the gain of `fit`, whose kernels are given, by least squares on 8 by 8 `samples`. `fit` is a
 * trial free mixture, and its gain is by how much it lowers the squared error of the residual `samples`. */
static void fit_experts(Fit *fit, const float *samples)
{
    int count = fit->kernels;
    float gates[MAX_FREE_KERNELS][PLACES];
    lattice_gates(fit, gates);
    float gram[MAX_FREE_KERNELS][MAX_FREE_KERNELS];
    for (int row = 0; row < count; row++) {
        fit->experts[row] = dot_product(gates[row], samples);
        for (int column = row; column < count; column++)
            gram[row][column] = dot_product(gates[row], gates[column]) + (row == column ? RIDGE : 0);
    }
    fit->gain = 0;
    for (int pivot = 0; pivot < count; pivot++) {
        fit->gain += fit->experts[pivot] * fit->experts[pivot] / gram[pivot][pivot];
        for (int row = pivot + 1; row < count; row++) {
            float factor = gram[pivot][row] / gram[pivot][pivot];
            fit->experts[row] -= factor * fit->experts[pivot];
            for (int column = row; column < count; column++)
                gram[row][column] -= factor * gram[pivot][column];
        }
    }
    for (int row = count - 1; row >= 0; row--) {
        for (int column = row + 1; column < count; column++)
            fit->experts[row] -= gram[row][column] * fit->experts[column];
        fit->experts[row] /= gram[row][row];
    }
}

/* Add a kernel at `place` to `fit`, keeping the places in rising order, unless one is there already. A Fit is a
 * trial free mixture, whose kernels' places are indices into an 8 by 8 grid. */
INLINE void add_kernel(Fit *fit, int place)
{
    if (memchr(fit->places, place, (size_t)fit->kernels))
        return;
    int at = fit->kernels++;
    for (; at && fit->places[at - 1] > place; at--)
        fit->places[at] = fit->places[at - 1];
    fit->places[at] = (uint8_t)place;
}

/* Return the places of the kernels of `fit` but number `dropped`, with no experts fitted yet. A Fit is a trial free
 * mixture, whose kernels' places are indices into an 8 by 8 grid. */
INLINE Fit without_kernel(const Fit *fit, int dropped)
{
    Fit fewer = {0};
    for (int kernel = 0; kernel < fit->kernels; kernel++)
        if (kernel != dropped)
            fewer.places[fewer.kernels++] = fit->places[kernel];
    return fewer;
}

/* Drop kernels from `fit` for as long as one gains less than `least_gain` on the 8 by 8 `samples`. `fit` is a trial
 * free mixture, and its gain is by how much it lowers the squared error of the residual `samples`. */
static void drop_kernels(Fit *fit, const float *samples, float least_gain)
{
    while (fit->kernels > 1) {
        Fit best = {.gain = -1};
        for (int kernel = 0; kernel < fit->kernels; kernel++) {
            Fit fewer = without_kernel(fit, kernel);
            fit_experts(&fewer, samples);
            if (fewer.gain > best.gain)
                best = fewer;
        }
        if (!best.kernels || fit->gain - best.gain >= least_gain)
            return;
        *fit = best;
    }
}

/* Try to move each kernel of `fit` by one place, and return whether any move raised the gain. `fit` is a trial free
 * mixture, and its gain is by how much it lowers the squared error of the residual `samples`. */
static int move_kernels(Fit *fit, const float *samples)
{
    float first_gain = fit->gain;
    for (int kernel = 0; kernel < fit->kernels; kernel++) {
        Fit others = without_kernel(fit, kernel);
        int place = fit->places[kernel];
        for (int way = 0; way < 4; way++) {
            int y = place / GRID + (way == 0) - (way == 1);
            int x = place % GRID + (way == 2) - (way == 3);
            if (y < 0 || y >= GRID || x < 0 || x >= GRID)
                continue;
            Fit moved = others;
            add_kernel(&moved, y * GRID + x);
            fit_experts(&moved, samples);
            if (moved.gain > fit->gain)
                *fit = moved;
        }
    }
    return fit->gain > first_gain;
}

/* Shrink a `residual` of `side`, whose rows are SUPERBLOCK apart, to its 8 by 8 `means`. */
INLINE void shrink_residual(const float *residual, int side, float *means)
{
    int factor = max_int(side / GRID, 1);
    for (int y = 0; y < GRID; y++) {
        float sums[SUPERBLOCK] = {0};
        for (int row = 0; row < factor; row++)
            for (int x = 0; x < side; x++)
                sums[x] += residual[(y * factor + row) * SUPERBLOCK + x];
        for (int x = 0; x < GRID; x++) {
            float sum = 0;
            for (int column = 0; column < factor; column++)
                sum += sums[x * factor + column];
            means[y * GRID + x] = sum / (float)(factor * factor);
        }
    }
}

/* Find a free `mixture` for a `square` of at least 8 samples a side, given its `prediction`, its `residual`, and
 * that residual's `energy`. Return its cost and set its `bits`, or return infinity if it is unlikely to beat
 * `to_beat`. Energy is the sum of squares, and a cost is squared error plus lambda times bits. */
static float find_free_mixture(SliceEncoder *encoder, Square square, const uint8_t *prediction, const float *residual, float energy,
                               float to_beat, Mixture *mixture, float *bits)
{
    int side = 1 << square.log_size;
    float samples[PLACES];
    WITH_CONSTANT_SIDE(side, shrink_residual(residual, SIDE, samples))
    float samples_per_point = (float)(side * side / PLACES);
    float kernel_cost = KERNEL_BITS * encoder->lambda;
    /* Sharp edges gain a little more at full size than the shrunk samples show. */
    float hope = side > GRID ? 1.1f * samples_per_point : 1;
    if (energy - hope * dot_product(samples, samples) + kernel_cost >= to_beat)
        return INFINITY;

    float centres[2 * MAX_FREE_KERNELS];
    propose_centres(&encoder->search->network, samples, centres);
    encoder->work += 2048;
    Fit fit = {0};
    for (int kernel = 0; kernel < MAX_FREE_KERNELS; kernel++) {
        int y = (int)fminf(fmaxf(centres[2 * kernel] * GRID, 0), GRID - 1);
        int x = (int)fminf(fmaxf(centres[2 * kernel + 1] * GRID, 0), GRID - 1);
        add_kernel(&fit, y * GRID + x);
    }
    fit_experts(&fit, samples);
    float room = encoder->effort->kernel_moves ? 1.15f : 1;
    if (energy - room * hope * fit.gain + kernel_cost >= to_beat)
        return INFINITY;
    drop_kernels(&fit, samples, kernel_cost / samples_per_point);
    for (int round = 0; round < encoder->effort->kernel_moves && move_kernels(&fit, samples); round++)
        drop_kernels(&fit, samples, kernel_cost / samples_per_point);

    *mixture = (Mixture){.square = square, .kernels = (uint8_t)fit.kernels};
    int step = encoder->frame->steps[square.plane];
    float levels_per_unit = (1 << STEP_BITS) / (float)expert_step(step, fit.kernels, square.log_size);
    for (int kernel = 0; kernel < fit.kernels; kernel++) {
        float level = fit.experts[kernel] * levels_per_unit;
        mixture->places[kernel] = fit.places[kernel];
        mixture->levels[kernel] = (int16_t)fminf(fmaxf(level + copysignf(0.4f, level), -2 * FULL_SCALE), 2 * FULL_SCALE);
    }
    Bins bins = start_counting(encoder);
    code_free_mixture(&bins, &encoder->contexts->mixtures[square.plane > 0], mixture);
    *bits = bins.bits;
    if (energy - hope * fit.gain + encoder->lambda * bins.bits >= to_beat)
        return INFINITY;
    uint8_t painted[SUPERBLOCK * SUPERBLOCK];
    copy_block(painted, SUPERBLOCK, (View){prediction, SUPERBLOCK}, side, side);
    paint_free(mixture, step, painted);
    return error_of(encoder, square, painted) + encoder->lambda * bins.bits;
}
