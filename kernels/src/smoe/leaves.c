#include "leaves.h"

#include "gates.h"

/* Larger coefficients, in quantiser steps, are clipped before they become integers. */
#define MAX_MAGNITUDE 0x1p20f

/* Return the coefficient `exact`, in quantiser steps, rounded up or down, whichever has the lower cost.
 * Add to `cost` that of its bits, from `magnitude_costs`, minus the squared error that it removes. */
INLINE int32_t quantise(float exact, const float *magnitude_costs, float *cost)
{
    float magnitude = fabsf(exact) < MAX_MAGNITUDE ? fabsf(exact) : MAX_MAGNITUDE;
    float below = (float)(int32_t)magnitude;
    float above = below + 1;
    float below_cost = below * (below - 2 * magnitude) + magnitude_costs[min64((int64_t)below, SMOE_MAGNITUDES - 1)];
    float above_cost = above * (above - 2 * magnitude) + magnitude_costs[min64((int64_t)above, SMOE_MAGNITUDES - 1)];
    int rounds_up = above_cost < below_cost;
    *cost += rounds_up ? above_cost : below_cost;
    return (int32_t)copysignf(rounds_up ? above : below, exact);
}

/* Return the cost of a block's mean whose unquantised `residual` is so many steps, by interpolating in `mean_costs`. */
INLINE float mean_cost(float residual, const float *mean_costs)
{
    float position = fabsf(residual) * SMOE_MEAN_COSTS_PER_STEP;
    if (!(position < SMOE_MEAN_COSTS - 1)) /* Also if it is not a number. */
        return mean_costs[SMOE_MEAN_COSTS - 1];
    int below = (int)position;
    return mean_costs[below] + (position - (float)below) * (mean_costs[below + 1] - mean_costs[below]);
}

/* Quantise the `fits` of `family` to the `count` cells at `indices`, and store them in `leaves` where they cost less
 * than the best leaf so far. The last three arguments price the family, a coefficient's magnitude and the mean's
 * residual. A fit is a cell's best shape of that family, with its unquantised coefficients. */
void smoe_try_family(SmoeLeaves *leaves, int family, int64_t count, const int64_t *indices, const SmoeFits *fits,
                     float family_cost, const float *coefficient_costs, const float *mean_costs)
{
    const int vectors = vector_count(family);
    const float per_step = 1 / leaves->step;
    for (int64_t index = 0; index < count; index++) {
        int64_t cell = indices[index];
        int32_t quantised[MAX_VECTORS] = {0};
        float cost = leaves->flat_errors[cell] + family_cost;
        float mean_residual = leaves->mean_residuals[cell];
        for (int vector = 0; vector < vectors; vector++) {
            float exact = fits->coefficients[index * vectors + vector] * per_step;
            quantised[vector] = quantise(exact, coefficient_costs + vector * SMOE_MAGNITUDES, &cost);
            mean_residual += (float)quantised[vector] * fits->top_left_means[index * vectors + vector];
        }
        cost += mean_cost(mean_residual, mean_costs) + (vectors ? fits->shape_costs[index] : 0);
        if (!(cost < leaves->costs[cell]))
            continue;
        leaves->costs[cell] = cost;
        leaves->families[cell] = (int8_t)family;
        if (vectors) {
            memcpy(leaves->parameters + cell * PARAMETERS, fits->parameters + index * PARAMETERS,
                   PARAMETERS * sizeof(int32_t));
            memcpy(leaves->coefficients + cell * MAX_VECTORS, quantised, sizeof quantised);
        }
    }
}

/* Mark as SKIP in `leaves` each of `count` cells where the last frame's block leaves a lower cost than the best
 * leaf. Those blocks, without their means, are in `previous` from the index `first` on. `zero_mean` (count, side *
 * side) has the cells' samples, and `mean_errors` each block's mean minus its cell's. */
Status smoe_try_skip(SmoeLeaves *leaves, const SmoeBlocks *previous, int64_t first, int64_t count, int side,
                     const float *zero_mean, const float *mean_errors)
{
    Scratch scratch = {0};
    Points lattice = make_lattice(&scratch, side);
    float *block = scratch_alloc(&scratch, lattice.count, sizeof(float));
    const float per_squared_step = 1 / (leaves->step * leaves->step);
    for (int64_t cell = 0; cell < count && !scratch.failed; cell++, zero_mean += lattice.count) {
        float cost = mean_errors[cell] * mean_errors[cell] * per_squared_step;
        if (cost >= leaves->costs[cell])
            continue;
        sample_mixture(prepare_mixture(previous, first + cell), lattice, block);
        floats squares = {0};
        for (int64_t at = 0; at < lattice.count; at += LANES) {
            floats error = load_floats(block + at) - load_floats(zero_mean + at);
            squares += error * error;
        }
        cost += sum_floats(squares) * (per_squared_step / (float)lattice.count);
        if (cost < leaves->costs[cell]) {
            leaves->costs[cell] = cost;
            leaves->families[cell] = SKIP;
        }
    }
    return scratch_free(&scratch);
}
