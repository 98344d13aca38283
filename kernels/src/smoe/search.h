/* smoe's encoder: finding each cell's shape. The references are `codebook.py` and `fitting.py` in
 * `codec/smoe/encoder/`. Floats differ from theirs by less than 1e-3 of the largest, so near ties may fall the other
 * way.
 *
 * `zero_mean` (cells, points) is the array of `Cells`, and `indices` lists the `count` cells to work on.
 */
#pragma once

#include "model.h"

#define SMOE_SHORTLIST_LENGTH 4

/* The fields of `Codebook`: every shape of one family, on a lattice of `side` by `side` points. */
typedef struct {
    int family;
    int side;
    /* The entries form `variants` equal runs. */
    int entries, variants;
    /* A multiple of 16, and at most 64. */
    int frequencies;
    const int32_t *parameters; /* (entries, 4) */
    const float *dct;          /* (points, frequencies) */
    float *quadratics;         /* (entries, vectors, 6) */
    float *mixing;             /* (entries, vectors, vectors) */
    float *top_left_means;     /* (entries, vectors) */
    float *spectra;            /* (entries, vectors, frequencies) */
} SmoeCodebook;

/* The arrays of `Fits`: one family's best shape for each of some cells. */
typedef struct {
    int32_t *parameters;   /* (count, 4) */
    float *coefficients;   /* (count, vectors) */
    float *top_left_means; /* (count, vectors) */
    float *shape_costs;    /* (count) */
} SmoeFits;

/* Compute the last four arrays of `codebook`. `parameter_values` is from `shapes.parameter_tables`. */
KERNEL Status smoe_fill_codebook(SmoeCodebook *codebook, const double *parameter_values);

/* Fill `shortlists` (count, 4) with each cell's most promising entries, judged on its low frequencies.
 * `penalties` (entries) is the cost of coding each entry, as a squared error of samples. */
KERNEL Status smoe_shortlist(const SmoeCodebook *codebook, const float *penalties, const float *zero_mean,
                             int64_t count, const int64_t *indices, int16_t *shortlists);

/* Fill `fits` with the best entry of each cell's shortlist. `entry_costs` count squared quantiser steps of `step`. */
KERNEL Status smoe_fit_shortlists(const SmoeCodebook *codebook, const float *entry_costs, float step,
                                  const float *zero_mean, int64_t count, const int64_t *indices,
                                  const int16_t *shortlists, SmoeFits *fits);

/* Fill all of `fits` but `shape_costs` with FREE shapes at `centres` (count, 4, 2), quantised to `centre_grid`. */
KERNEL Status smoe_fit_free(const float *zero_mean, int side, int64_t count, const int64_t *indices,
                            const float *centres, int centre_grid, SmoeFits *fits);
