/* rawmeta's residual layer, a tile at a time. The reference is `codec/rawmeta/bitstream/residual.py`.
 *
 * A companded value counts quantiser steps from the lowest sample, with 10 fraction bits.
 */
#pragma once

#include "../common/coder.h"

#define RESIDUAL_HEADS 8
/* The elements that a trace's rows need beyond the tile's samples, because it is written in whole blocks. */
#define RESIDUAL_TRACE_SPARE 32

/* `residual_network.QuantisedLayer`, with zeros added to make the counts of its inputs and outputs even. */
typedef struct {
    /* Half the number of inputs. */
    int64_t pairs;
    int64_t outputs;
    /* (outputs, pairs). Each element holds two int16. */
    const int32_t *weights;
    const int32_t *bias;
    /* For each output, the power of two by which its sum is multiplied. */
    const float *scale;
} PairLayer;

/* `residual_network.Predictor`: one plane's perceptron, with one of its heads. */
typedef struct {
    /* The number of hidden layers. */
    int64_t depth;
    PairLayer hidden[16];
    PairLayer output, direct;
} ResidualPredictor;

/* The tables of `companding.Companding`, for one plane. */
typedef struct {
    int32_t lossless;
    /* The companded values of the highest sample, and of the black level. */
    int32_t top, black;
    /* By a base minus `lowest_base`, up to `last_base`: its companded value, and the log2 of the noise there. */
    int32_t lowest_base, last_base;
    const int32_t *base_values;
    const int16_t *base_noise;
    /* By a sample up to `highest`: its companded value. */
    int32_t highest;
    const int32_t *values;
    /* By a companded value shifted right by `sample_shift`, up to `last_sample`: the nearest sample. */
    int32_t sample_shift, last_sample;
    const uint16_t *samples;
    /* By whole steps up to `top`, and only in version 2: two int16, the log2 of the noise by law and by profile. */
    const int32_t *noise;
    /* By whole steps up to `top`: whether a step there spans more than one sample value. */
    const uint8_t *coarse;
} CompandingTables;

/* What is the same for all tiles of a photograph. */
typedef struct {
    ResidualPredictor heads[8];
    CompandingTables compandings[4];
    int is_v2;
    /* Whether plane 1 is a copy of plane 0, and is not coded. */
    int repeats_green;
} ResidualModel;

typedef struct {
    /* Both are even. */
    int64_t rows, columns;
    /* The distance in pixels between the rows of every array. */
    int64_t stride;
    const int32_t *base;
    /* The warped guide's RGB pixels. */
    const uint8_t *guide;
    /* NULL, or for a lossless layer each sample's known step, a power of two, plus its offset. */
    const uint8_t *lattice;
    /* The samples to encode. A decoder passes NULL. */
    const uint16_t *samples;
    /* What a lossy encoder adds to a magnitude, in 1/1024 of a step, before it rounds down. */
    int32_t rounding;
    uint16_t *decoded;
} ResidualTile;

/* The fields of every `context.Batch` of a tile, one batch after another. */
typedef struct {
    /* The length of each array, and of each feature's row: the tile's samples and RESIDUAL_TRACE_SPARE. */
    int64_t stride;
    float *features;
    int32_t *reference, *spread, *log_spread;
} ResidualTrace;

/* Encodes or decodes one tile with `coder`, and fills `tile->decoded`.
 *
 * An encoder may pass NULL for `coder`, to write no stream. `trace` receives the network's inputs, or is NULL. */
KERNEL Status walk_residual(const ResidualModel *model, const ResidualTile *tile, Coder *coder,
                            const ResidualTrace *trace);
