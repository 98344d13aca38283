/* smoe's encoder: the rate-distortion mode decision for cells of one size. The reference is
 * `codec/smoe/encoder/leaves.py`. A cost is a squared error in quantiser steps, plus lambda for each bit.
 */
#pragma once

#include "search.h"

/* Costs are listed for this many magnitudes of a coefficient. */
#define SMOE_MAGNITUDES 64
/* Costs are listed for this many residuals of a mean, at so many for each quantiser step. */
#define SMOE_MEAN_COSTS 512
#define SMOE_MEAN_COSTS_PER_STEP 8

/* The fields of `BestLeaves`: for each cell, the best way so far to code it as one block. */
typedef struct {
    float step;
    const float *flat_errors;
    const float *mean_residuals;
    float *costs;
    int8_t *families;
    int32_t *parameters;   /* (cells, 4) */
    int32_t *coefficients; /* (cells, 3) */
} SmoeLeaves;

/* Quantise the `fits` of `family` to the `count` cells at `indices`, and adopt them where they are best so far.
 * `fits` is NULL for FLAT. `coefficient_costs` is (3, SMOE_MAGNITUDES), and `mean_costs` (SMOE_MEAN_COSTS). */
KERNEL void smoe_try_family(SmoeLeaves *leaves, int family, int64_t count, const int64_t *indices, const SmoeFits *fits,
                            float family_cost, const float *coefficient_costs, const float *mean_costs);

/* Mark as SKIP those of `count` cells that are served best by the zero-mean blocks of `previous` from `first` on.
 * `zero_mean` is (count, side * side), and `mean_errors` has each block's mean minus its cell's. */
KERNEL Status smoe_try_skip(SmoeLeaves *leaves, const SmoeBlocks *previous, int64_t first, int64_t count, int side,
                            const float *zero_mean, const float *mean_errors);
