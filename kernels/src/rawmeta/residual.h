/* rawmeta's residual layer, a tile at a time. The reference is `codec/rawmeta/bitstream/residual.py`. */
#pragma once

#include "../common/coder.h"

#define RESIDUAL_HEADS 8

/* `residual_network.Layer`, with zeros added to make its inputs and outputs even. */
typedef struct {
    int64_t pairs, outputs;
    /* Weights are (outputs, pairs), each two int16. */
    const int32_t *weights, *bias;
    /* 2 ** -shift */
    const float *scale;
} PairLayer;

typedef struct {
    int64_t depth;
    PairLayer hidden[16], output, direct;
} ResidualPredictor;

/* The tables of `companding.Companding`, and their last indices. */
typedef struct {
    int32_t lossless, top, black, lowest_base, last_base, highest, sample_shift, last_sample;
    const int32_t *base_values, *values;
    const int16_t *base_noise;
    /* Only for a wide network: two int16 for each whole value up to the top. */
    const int32_t *noise;
    const uint16_t *samples;
    const uint8_t *coarse;
} CompandingTables;

typedef struct {
    ResidualPredictor heads[8];
    CompandingTables compandings[4];
    int wide, repeats_green;
} ResidualModel;

/* Both sides are even. Rows of all arrays are `stride` pixels apart. */
typedef struct {
    int64_t rows, columns, stride;
    const int32_t *base;
    const uint8_t *guide;
    /* Only for a lossless layer, and it may be NULL: each value's step plus its offset. */
    const uint8_t *lattice;
    /* Only for an encoder. */
    const uint16_t *samples;
    int32_t rounding;
    uint16_t *decoded;
} ResidualTile;

/* Every `context.Batch`, one after another. Rows are `stride` long: the tile's samples, and 32 to spare. */
typedef struct {
    int64_t stride;
    float *features;
    int32_t *reference, *spread, *log_spread;
} ResidualTrace;

/* An encoder may pass NULL for `coder`. So may anyone for `trace`. */
KERNEL Status walk_residual(const ResidualModel *model, const ResidualTile *tile, Coder *coder,
                            const ResidualTrace *trace);
