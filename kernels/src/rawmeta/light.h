/* rawmeta's light layer, a tile at a time. The reference is `codec/rawmeta/bitstream/light.py`. */
#pragma once

#include "residual.h"

/* One pass of `light_passes.CodingOrder`, with its `PassFilter`.
 *
 * A neighbour is three numbers: its pass, and how many cells down and to the right it lies, from -2 to 2. */
typedef struct {
    /* Whether the pass is coded a row at a time. */
    int by_rows;
    /* The highest value, under 65536. */
    int32_t top;
    /* At most 32 neighbours, and their weights with 10 fraction bits. */
    int64_t tap_count;
    const int32_t *taps;
    const int32_t *weights;
    /* The 16 nearest neighbours, and then the 4 nearest of the pass's colour. */
    const int32_t *context;
    /* By a bin of brightness. */
    uint8_t expected_errors[32];
} LightPass;

/* What is the same for all tiles of a photograph. */
typedef struct {
    ResidualPredictor network;
    /* The value of the black level. */
    int32_t black;
    int64_t pass_count;
    LightPass passes[64];
} LightModel;

/* Encodes the values in `planes` (passes, rows, columns) on `coder`, or decodes into them.
 *
 * `lattice` is NULL, or has each sample's known step plus its offset, in the same shape. */
KERNEL Status walk_light(const LightModel *model, Coder *coder, int64_t rows, int64_t columns, uint16_t *planes,
                         const uint8_t *lattice);
