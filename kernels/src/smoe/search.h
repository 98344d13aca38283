/* smoe's encoder: finding each block's shape. The references are `codebook.py`, `fitting.py` and `leaves.py` of
 * `codec/smoe/encoder/`. Floats differ from theirs by less than 1e-3 of the largest, so near ties may fall otherwise.
 *
 * `details` is (cells, points), and `which` lists the `count` cells to work on.
 */
#pragma once

#include "model.h"

#define SMOE_SHORTLIST 4
#define SMOE_MAGNITUDES 64
#define SMOE_MEAN_LOSSES 512
#define SMOE_MEAN_LOSSES_PER_STEP 8

/* `Codebook`. `frequencies` is a multiple of 16, and at most 64. */
typedef struct {
    int family, side, entries, variants, frequencies;
    const int32_t *fields;
    const float *transform;
    float *quadratics, *mixing, *edges, *spectra;
} SmoeCodebook;

/* `Fits` */
typedef struct {
    int32_t *fields;
    float *coefficients, *edges, *shape_losses;
} SmoeFits;

/* `Leaves` */
typedef struct {
    float unit;
    const float *energies, *mean_residuals;
    float *losses;
    int8_t *families;
    int32_t *fields, *coefficients;
} SmoeLeaves;

/* Fills the last four arrays of a codebook. `values` is from `shapes.field_tables`. */
KERNEL Status smoe_fill_codebook(SmoeCodebook *codebook, const double *values);

/* `prices` are the entries' losses, in squared levels. `shortlists` is (count, SMOE_SHORTLIST). */
KERNEL Status smoe_shortlist(const SmoeCodebook *codebook, const float *prices, const float *details, int64_t count,
                             const int64_t *which, int16_t *shortlists);
KERNEL Status smoe_fit_listed(const SmoeCodebook *codebook, const float *losses, float unit, const float *details,
                              int64_t count, const int64_t *which, const int16_t *shortlists, SmoeFits *fits);

/* `centres` is (count, 4, 2). It leaves `shape_losses` alone. */
KERNEL Status smoe_fit_free(const float *details, int side, int64_t count, const int64_t *which, const float *centres,
                            int grid, SmoeFits *fits);

/* The cells lie under the `count` blocks of `previous` from `first` on, whose experts lack their means. */
KERNEL Status smoe_offer_kept(SmoeLeaves *leaves, const SmoeBlocks *previous, int64_t first, int64_t count, int side,
                              const float *details, const float *mean_errors);

/* `fits` is NULL for FLAT. `coefficient_losses` is (3, SMOE_MAGNITUDES). */
KERNEL void smoe_offer(SmoeLeaves *leaves, int family, int64_t count, const int64_t *which, const SmoeFits *fits,
                       float family_loss, const float *coefficient_losses, const float *mean_losses);
