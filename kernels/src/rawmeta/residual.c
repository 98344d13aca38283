#include "residual.h"

#include "context.h"
#include "lattice.h"
#include "trellis.h"

/* These are the format's constants of the same names in `residual.py` and `fixed_point.py`. */
#define FIRST_SCALE_INDEX (SCALE_COUNT - 24)
#define MAX_STEPS (1 << 17)
#define TRELLIS_MIN_SCALE_INDEX 19
#define TRELLIS_MIN_SAMPLES 256
#define CLIPPED_FROM 239
/* The quantiser's rounding that gives the least error. */
#define ROUND_TO_NEAREST (ONE / 2)

/* Samples that are coded together: every second row and column of their level's grid, from `start`. */
typedef struct {
    int plane, level, kind;
    const Plane *grid;
    Offset start;
    int64_t rows, columns;
} Pass;

/* The state of one tile while it is coded. */
typedef struct {
    const ResidualModel *model;
    /* The companding of the plane that is being coded. */
    const CompandingTables *companding;
    const ResidualTile *tile;
    Coder *coder;
    const ResidualTrace *trace;
    /* The number of samples in the trace so far. */
    int64_t traced;
    /* By a spread's index: the spread in steps, in fixed point. */
    int32_t spreads[SPREAD_COUNT];
    Plane planes[4];
    /* Room for the maps of one level above the finest, `level_size` elements apart. */
    int32_t *level_memory;
    int64_t level_size;
    /* The network's buffers for hidden units. */
    BlockValues *hidden[2];

    /* These have an element for each sample of the current pass. Means and values are companded. */
    int32_t *mean;
    uint8_t *scale_index;
    int32_t *true_values; /* Only an encoder knows them. */
    int32_t *symbol_mean;
    int32_t *symbols;
    int32_t *values;
    /* These have an element for each sample of the pass that goes through the trellis. */
    int32_t *trellis_indices, *trellis_distances, *trellis_symbols;
} TileWalk;

/* Prediction */

/* Appends the network's `inputs` for one block to the trace. The block has `count` samples, and may be partly empty.
 *
 * `walk` is the residual layer's state for the tile that is being coded. Its trace is the record of all that the
 * network is given. A block is the samples that go through the network together, one in each lane of BLOCK_VECTORS
 * vectors. Each has `feature_count` features. */
static void trace_block(TileWalk *walk, const BlockInputs *inputs, int feature_count, int64_t count)
{
    const ResidualTrace *trace = walk->trace;
    for (int v = 0; v < BLOCK_VECTORS; v++) {
        int64_t first = walk->traced + v * LANES;
        for (int feature = 0; feature < feature_count; feature++) {
            ints pair = inputs->feature_pairs[feature / 2][v];
            ints values = feature % 2 ? second_of_pair(pair) : first_of_pair(pair);
            store_floats(trace->features + feature * trace->stride + first, CONVERT(values, floats));
        }
        store_ints(trace->reference + first, inputs->reference[v]);
        store_ints(trace->log_spread + first, log_spread_of(inputs->spread_index[v]) * (1 << FEATURE_SHIFT));
        for (int lane = 0; lane < LANES; lane++)
            trace->spread[first + lane] = walk->spreads[inputs->spread_index[v][lane]];
    }
    walk->traced += count;
}

/* Turns the network's `outputs` for a block into means and scale indices, and stores them in `walk`.
 *
 * They are relative to the references and spreads in `inputs`. The block starts at its pass's sample `first`.
 *
 * `walk` is the residual layer's state for the tile that is being coded. A block is the samples that go through the
 * network together, one in each lane of BLOCK_VECTORS vectors. Its two outputs are the offset of the mean, and the
 * log scale. */
INLINE void store_predictions(TileWalk *walk, const BlockInputs *inputs, BlockValues outputs[2], int64_t first)
{
    int32_t top = walk->companding->top;
    UNROLLED for (int v = 0; v < BLOCK_VECTORS; v++) {
        ints spread;
        for (int lane = 0; lane < LANES; lane++)
            spread[lane] = walk->spreads[inputs->spread_index[v][lane]];
        /* The correction needs more than 32 bits only where the mean is far out of range anyway. */
        ints offset = outputs[0][v];
        ints overflows = abs_floats(CONVERT(offset, floats) * CONVERT(spread, floats)) > 0x1p39f;
        ints nearer_limit = (offset > 0) & top;
        offset &= ~overflows;
        ints correction = offset * (spread >> FRACTION_BITS) + ((offset * (spread & (ONE - 1))) >> FRACTION_BITS);
        ints mean = select_ints(overflows, nearer_limit, clamp_ints(inputs->reference[v] + correction, 0, top));
        ints log_scale = outputs[1][v] + log_spread_of(inputs->spread_index[v]) * (1 << FEATURE_SHIFT);
        ints scale_index = clamp_ints(UNIT_SCALE_INDEX + ROUND_TO_QUARTERS(log_scale), 0, SCALE_COUNT - 1);
        store_ints(walk->mean + first + v * LANES, mean);
        store_as_bytes(walk->scale_index + first + v * LANES, scale_index);
    }
}

/* Fills `walk->mean` and `walk->scale_index` for a pass, a block at a time.
 *
 * `plane` is the pass's plane and `is_v2` the format's version. Both are constants, so each case gets its own code.
 *
 * `walk` is the residual layer's state for the tile that is being coded. A block is the samples that go through the
 * network together, one in each lane of BLOCK_VECTORS vectors. */
INLINE void predict_specialised(int plane, int is_v2, TileWalk *walk, const Pass *pass)
{
    const ResidualPredictor *network = &walk->model->heads[2 * plane + (pass->level > 0 ? 1 : 0)];
    const PassView view = prepare_pass_view(pass->grid, plane, pass->kind);
    const int64_t row_stride = 2 * pass->grid->shape.stride;
    const int32_t pass_number = 2 * (int32_t)min64(pass->level, MAX_LEVEL_FEATURE) + (pass->kind == 0 ? 1 : 0);
    const PassConstants constants = {
        .top = walk->companding->top,
        .black = walk->companding->black,
        .pass_feature = pass_number * FEATURE_ONE / 2,
        .transposed_feature = pass->kind == TRANSPOSED_KIND ? FEATURE_ONE : 0,
        .noise = walk->companding->noise,
    };
    for (int64_t row = 0; row < pass->rows; row++)
        for (int64_t column = 0; column < pass->columns; column += BLOCK) {
            int64_t offset = row * row_stride + column;
            BlockInputs inputs;
            BlockValues outputs[2];
            int feature_count = 0;
            _Pragma("GCC unroll 1") for (int v = 0; v < BLOCK_VECTORS; v++)
                feature_count = gather_features(plane, is_v2, &view, offset + v * LANES, constants, v, &inputs);
            if (row + 1 < pass->rows)
                prefetch_pass_view(&view, plane, offset + row_stride);
            if (walk->trace)
                trace_block(walk, &inputs, feature_count, min64(BLOCK, pass->columns - column));
            run_perceptron(network, (const BlockValues *)inputs.feature_pairs, walk->hidden, outputs);
            store_predictions(walk, &inputs, outputs, row * pass->columns + column);
        }
}

/* Predicts a pass with the code that is specialised for its plane, and for the constant version `is_v2`.
 *
 * `walk` is the residual layer's state for the tile that is being coded. Its means and scale indices are filled.
 * `is_v2` is 1 for version 2 of the format, and 0 for version 1. */
INLINE void predict_in_version(int is_v2, TileWalk *walk, const Pass *pass)
{
    switch (pass->plane) {
    case 0: predict_specialised(0, is_v2, walk, pass); break;
    case 1: predict_specialised(1, is_v2, walk, pass); break;
    case 2: predict_specialised(2, is_v2, walk, pass); break;
    default: predict_specialised(3, is_v2, walk, pass);
    }
}

/* Runs the context model and the network for a pass, and fills `walk->mean` and `walk->scale_index`.
 *
 * `walk` is the residual layer's state for the tile that is being coded. */
static void predict_pass(TileWalk *walk, const Pass *pass)
{
    if (walk->model->is_v2)
        predict_in_version(1, walk, pass);
    else
        predict_in_version(0, walk, pass);
}

/* Quantisation and entropy coding */

/* Returns the distance in the tile's arrays between the samples in one row of a pass.
 *
 * A pass takes every second sample of its level, which is every `2 ** level`-th of a plane, which in turn is every
 * second of the mosaic. */
INLINE int64_t sample_spacing(const Pass *pass) { return 4 << pass->level; }

/* Returns the index in the tile's arrays of the first sample in row number `row` of a pass.
 *
 * `walk` is the residual layer's state for the tile that is being coded. The tile's arrays, such as its samples and
 * its base, are laid out as the mosaic is. */
INLINE int64_t row_start_in_tile(const TileWalk *walk, const Pass *pass, int64_t row)
{
    Offset site = PLANE_SITES[pass->plane];
    int64_t tile_row = site.row + ((2 * row + pass->start.row) << (pass->level + 1));
    int64_t tile_column = site.column + ((int64_t)pass->start.column << (pass->level + 1));
    return tile_row * walk->tile->stride + tile_column;
}

/* For an encoder: compands the true samples of a pass into `walk->true_values`.
 *
 * `walk` is the residual layer's state for the tile that is being coded. */
static void compand_pass(TileWalk *walk, const Pass *pass)
{
    const CompandingTables tables = *walk->companding;
    const int64_t spacing = sample_spacing(pass);
    const int64_t columns = pass->columns;
    int32_t *out = walk->true_values;
    for (int64_t row = 0; row < pass->rows; row++) {
        const uint16_t *samples = walk->tile->samples + row_start_in_tile(walk, pass, row);
        for (int64_t column = 0; column < columns; column++)
            *out++ = tables.values[min64(samples[column * spacing], tables.highest)];
    }
}

/* Encodes or decodes the `count` samples of the current pass losslessly, and fills `walk->values`.
 *
 * `walk` is the residual layer's state for the tile that is being coded. It holds the samples' means and scale
 * indices, and for an encoder their true values. */
static void code_lossless(TileWalk *walk, int64_t count)
{
    int32_t *symbols = walk->symbols;
    int32_t *values = walk->values;
    const int32_t top_steps = walk->companding->top >> FRACTION_BITS;
    if (walk->tile->samples)
        for (int64_t i = 0; i < count; i += LANES)
            store_ints(symbols + i, load_ints(walk->true_values + i) >> FRACTION_BITS);
    if (walk->coder)
        code_logistic(walk->coder, count, walk->mean, walk->scale_index, symbols);
    for (int64_t i = 0; i < count; i += LANES)
        store_ints(values + i, clamp_ints(load_ints(symbols + i), 0, top_steps) << FRACTION_BITS);
}

/* Encodes or decodes a pass losslessly, given each sample's step and offset in the tile's lattice.
 *
 * It fills `walk->values`. The reference is `Prediction.on_lattice`.
 *
 * `walk` is the residual layer's state for the tile that is being coded. It holds the samples' means and scale
 * indices, and for an encoder their true values. */
static void code_on_lattice(TileWalk *walk, const Pass *pass)
{
    int32_t *entries = walk->trellis_indices; /* A lossless pass has no other use for this array. */
    const int64_t spacing = sample_spacing(pass);
    const int64_t columns = pass->columns;
    const int64_t count = pass->rows * columns;
    for (int64_t row = 0; row < pass->rows; row++) {
        const uint8_t *lattice = walk->tile->lattice + row_start_in_tile(walk, pass, row);
        for (int64_t column = 0; column < columns; column++)
            entries[row * columns + column] = lattice[column * spacing];
    }
    for (int64_t i = 0; i < count; i += LANES)
        store_ints(walk->symbols + i, load_ints(walk->true_values + i) >> FRACTION_BITS);
    LatticeBatch batch = {count, entries, walk->mean, walk->scale_index, walk->symbol_mean, walk->symbols};
    code_lattice_batch(walk->coder, batch, walk->companding->top >> FRACTION_BITS);
    for (int64_t i = 0; i < count; i += LANES)
        store_ints(walk->values + i, load_ints(walk->symbols + i) << FRACTION_BITS);
}

/* For a lossy encoder: chooses `walk->symbols` for the `count` samples of the current pass.
 *
 * The first `trellis_count` of `walk->trellis_indices` name the samples that go through the trellis. The reference is
 * in `codec/rawmeta/encoder/residual_coding.py`.
 *
 * `walk` is the residual layer's state for the tile that is being coded. A symbol counts quantiser steps from a
 * sample's predicted mean to its true value. */
static void quantise_pass(TileWalk *walk, int64_t count, int64_t trellis_count)
{
    const int32_t top = walk->companding->top;
    const int32_t rounding = walk->tile->rounding;
    /* The distances from the means, drawn towards zero as far as the rounding draws the other symbols. */
    int32_t *shrunk = walk->values;
    for (int64_t i = 0; i < count; i += LANES) {
        ints value = load_ints(walk->true_values + i);
        ints distance = value - load_ints(walk->mean + i);
        /* Clipped samples must stay clipped, so they are always rounded to the nearest. */
        ints bias = select_ints(value >= top, splat_ints(ROUND_TO_NEAREST), splat_ints(rounding));
        ints steps = (abs_ints(distance) + bias) >> FRACTION_BITS;
        store_ints(walk->symbols + i, select_ints(distance < 0, -steps, steps));
        ints shrinkage = (clamp_ints(distance, -ONE, ONE) * (ROUND_TO_NEAREST - bias)) >> FRACTION_BITS;
        store_ints(shrunk + i, distance - shrinkage);
    }
    for (int64_t i = 0; i < trellis_count; i++)
        walk->trellis_distances[i] = shrunk[walk->trellis_indices[i]];
    trellis_quantise(walk->trellis_distances, trellis_count, walk->trellis_symbols);
    for (int64_t i = 0; i < trellis_count; i++)
        walk->symbols[walk->trellis_indices[i]] = walk->trellis_symbols[i];
}

/* Lists which of the current pass's `count` samples go through the trellis, and returns how many do.
 *
 * It fills `walk->trellis_indices`, and `walk->symbol_mean` for every sample.
 *
 * `walk` is the residual layer's state for the tile that is being coded. A sample qualifies if its scale is wide
 * enough, and a step at its mean spans more than one sample value. If too few qualify, none goes through. */
INLINE int64_t select_trellis_samples(TileWalk *walk, int64_t count)
{
    const int32_t *mean = walk->mean;
    const uint8_t *scale_index = walk->scale_index;
    const uint8_t *coarse = walk->companding->coarse;
    int32_t *indices = walk->trellis_indices;
    int32_t *symbol_mean = walk->symbol_mean;
    int64_t selected = 0;
    /* This has no branch, which would be hard to predict: each index is written, and stays only if it qualifies. */
    for (int64_t i = 0; i < count; i++) {
        int qualifies = (scale_index[i] >= TRELLIS_MIN_SCALE_INDEX) & coarse[mean[i] >> FRACTION_BITS];
        symbol_mean[i] = -TRELLIS_OFFSET * qualifies;
        indices[selected] = (int32_t)i;
        selected += qualifies;
    }
    if (selected >= TRELLIS_MIN_SAMPLES)
        return selected;
    memset(symbol_mean, 0, (size_t)count * sizeof(int32_t));
    return 0;
}

/* Encodes or decodes the `count` samples of the current pass as steps from their means, and fills `walk->values`.
 *
 * `walk` is the residual layer's state for the tile that is being coded. The values are the decoded samples,
 * companded. */
static void code_lossy(TileWalk *walk, int64_t count)
{
    const int32_t top = walk->companding->top;
    const int32_t *mean = walk->mean;
    const int32_t *indices = walk->trellis_indices;
    int32_t *symbols = walk->symbols;
    int32_t *values = walk->values;
    const int64_t trellis_count = select_trellis_samples(walk, count);
    if (walk->tile->samples)
        quantise_pass(walk, count, trellis_count);
    if (walk->coder)
        code_logistic(walk->coder, count, walk->symbol_mean, walk->scale_index, symbols);

    /* Until the last loop, `values` holds the distances from the means. */
    for (int64_t i = 0; i < count; i += LANES)
        store_ints(values + i, clamp_ints(load_ints(symbols + i), -MAX_STEPS, MAX_STEPS) * ONE);
    for (int64_t i = 0; i < trellis_count; i++)
        walk->trellis_symbols[i] = values[indices[i]] >> FRACTION_BITS;
    trellis_reconstruct(walk->trellis_symbols, trellis_count, walk->trellis_distances);
    for (int64_t i = 0; i < trellis_count; i++)
        values[indices[i]] = walk->trellis_distances[i];
    for (int64_t i = 0; i < count; i += LANES)
        store_ints(values + i, clamp_ints(load_ints(mean + i) + load_ints(values + i), -ONE, top + ONE));
}

/* Stores the decoded `walk->values` of a pass: as residuals and errors in its maps, and as samples in the tile.
 *
 * `walk` is the residual layer's state for the tile that is being coded. The maps are the grids, with a number for
 * each sample, from which later passes take their context. */
static void record_pass(TileWalk *walk, const Pass *pass)
{
    const CompandingTables tables = *walk->companding;
    const Plane *grid = pass->grid;
    const int64_t columns = pass->columns;
    const int64_t spacing = sample_spacing(pass);
    for (int64_t row = 0; row < pass->rows; row++) {
        const int32_t *values = walk->values + row * columns;
        const int32_t *mean = walk->mean + row * columns;
        int32_t *map_rows[LASTING_MAPS];
        for (int map = 0; map < LASTING_MAPS; map++)
            map_rows[map] = map_element(grid->maps[map], grid->shape, 2 * row + pass->start.row, pass->start.column);
        /* What follows in a map may be samples that are not coded yet, and those must stay zero. */
        for (int64_t i = 0; i < columns; i += LANES) {
            ints value = load_ints(values + i);
            ints residual = to_sixteenths(value - load_ints(map_rows[BASE_MAP] + i));
            store_partial_ints(map_rows[RESIDUAL_MAP] + i, residual, columns - i);
            ints error = value - load_ints(mean + i);
            ints magnitude = to_sixteenths(abs_ints(error));
            store_partial_ints(map_rows[ERROR_MAP] + i, select_ints(error < 0, -magnitude, magnitude), columns - i);
        }
        uint16_t *decoded = walk->tile->decoded + row_start_in_tile(walk, pass, row);
        for (int64_t i = 0; i < columns; i++)
            decoded[i * spacing] = tables.samples[clamp(values[i] >> tables.sample_shift, 0, tables.last_sample)];
    }
}

/* Copies a pass of plane 0 that has just been recorded to plane 1, for a mosaic whose two greens are one sample.
 *
 * Plane 1 gets the same samples and errors, and residuals from its own base, which must be in its map already.
 *
 * `walk` is the residual layer's state for the tile that is being coded. A plane's maps are grids with a number for
 * each of its samples, such as the residual, the error or the base. */
static void repeat_in_second_plane(TileWalk *walk, const Pass *pass)
{
    const Plane *second = &walk->planes[1];
    for (int64_t row = 0; row < pass->rows; row++)
        for (int64_t column = 0; column < pass->columns; column++) {
            int64_t y = 2 * row + pass->start.row;
            int64_t x = 2 * column + pass->start.column;
            int32_t *elements[LASTING_MAPS];
            for (int map = 0; map < LASTING_MAPS; map++)
                elements[map] = map_element(second->maps[map], second->shape, y << pass->level, x << pass->level);
            int32_t value = walk->values[row * pass->columns + column];
            *elements[RESIDUAL_MAP] = to_sixteenths(splat_ints(value - *elements[BASE_MAP]))[0];
            *elements[ERROR_MAP] = *map_element(pass->grid->maps[ERROR_MAP], pass->grid->shape, y, x);
            uint16_t *decoded =
                walk->tile->decoded + row_start_in_tile(walk, pass, row) + column * sample_spacing(pass);
            decoded[walk->tile->stride + 1] = *decoded;
        }
}

/* Encodes or decodes a pass whose means and scale indices are in `walk`, and records its decoded samples.
 *
 * `walk` is the residual layer's state for the tile that is being coded. */
static void code_pass(TileWalk *walk, const Pass *pass)
{
    if (walk->tile->samples)
        compand_pass(walk, pass);
    if (walk->tile->lattice)
        code_on_lattice(walk, pass);
    else if (walk->companding->lossless)
        code_lossless(walk, pass->rows * pass->columns);
    else
        code_lossy(walk, pass->rows * pass->columns);
    record_pass(walk, pass);
    if (pass->plane == 0 && walk->model->repeats_green)
        repeat_in_second_plane(walk, pass);
}

/* Planes and levels */

/* Fills the maps of plane number `plane` that come from the tile's base and guide: base, noise and clipping.
 *
 * `walk` is the residual layer's state for the tile that is being coded. A map is a grid with a number for each
 * sample of the plane. These hold the companded base, the log2 of the noise there, and how near the guide's
 * brightest channel is to white. */
static void fill_base_maps(const TileWalk *walk, int plane)
{
    const CompandingTables tables = walk->model->compandings[plane];
    const Plane target = walk->planes[plane];
    const Offset site = PLANE_SITES[plane];
    for (int64_t row = 0; row < target.shape.rows; row++)
        for (int half = 0; half < 2; half++) {
            /* Half a row of the plane is every fourth pixel of the tile. */
            int64_t first = (2 * row + site.row) * walk->tile->stride + site.column + 2 * half;
            const int32_t *base = walk->tile->base + first;
            const uint8_t *guide = walk->tile->guide + 3 * first;
            int32_t *values = map_element(target.maps[BASE_MAP], target.shape, row, half);
            int32_t *noise = map_element(target.maps[NOISE_MAP], target.shape, row, half);
            int32_t *clipping = map_element(target.maps[CLIPPING_MAP], target.shape, row, half);
            const int64_t count = (target.shape.columns + 1 - half) / 2;
            for (int64_t i = 0; i < count; i++) {
                const uint8_t *rgb = guide + 3 * 4 * i;
                int64_t index = clamp((int64_t)base[4 * i] - tables.lowest_base, 0, tables.last_base);
                int64_t peak = max64(max64(rgb[0], rgb[1]), max64(rgb[2], CLIPPED_FROM));
                values[i] = tables.base_values[index];
                noise[i] = tables.base_noise[index];
                clipping[i] = (int32_t)(peak - CLIPPED_FROM) * (FEATURE_ONE / (255 - CLIPPED_FROM));
            }
        }
}

/* Predicts and codes the three passes of one `level` of plane number `plane`.
 *
 * Above level 0 they work on compact copies of the plane's maps, and the new residuals and errors are copied back.
 *
 * `walk` is the residual layer's state for the tile that is being coded. A level is every `2 ** level`-th row and
 * column of the plane. A plane's maps are grids with a number for each of its samples, such as the residual, the
 * error or the base. */
static void code_level(TileWalk *walk, int plane, int level)
{
    const Plane *finest = &walk->planes[plane];
    Plane grid = *finest;
    grid.shape = map_shape(((finest->shape.rows - 1) >> level) + 1, ((finest->shape.columns - 1) >> level) + 1);
    if (level > 0)
        for (int map = 0; map < MAPS_OF_PLANE[plane]; map++) {
            grid.maps[map] = map_in_memory(walk->level_memory + map * walk->level_size, grid.shape);
            /* Most of the work is at level 1, where a stride that the compiler knows pays. */
            if (level == 1)
                copy_level(grid.maps[map], grid.shape, finest->maps[map], finest->shape, 1, FINE_TO_COARSE);
            else
                copy_level(grid.maps[map], grid.shape, finest->maps[map], finest->shape, level, FINE_TO_COARSE);
        }
    for (int kind = 0; kind < PASS_KINDS; kind++) {
        Offset start = PASS_STARTS[kind];
        int64_t rows = (grid.shape.rows + 1 - start.row) / 2;
        int64_t columns = (grid.shape.columns + 1 - start.column) / 2;
        if (rows && columns) {
            Pass pass = {plane, level, kind, &grid, start, rows, columns};
            predict_pass(walk, &pass);
            code_pass(walk, &pass);
        }
    }
    if (level > 0)
        for (int map = RESIDUAL_MAP; map <= ERROR_MAP; map++)
            copy_level(grid.maps[map], grid.shape, finest->maps[map], finest->shape, level, COARSE_TO_FINE);
}

/* Encodes or decodes plane number `plane` of the tile: its first sample, and then its levels from coarse to fine.
 *
 * `walk` is the residual layer's state for the tile that is being coded. Level `n` is every `2 ** n`-th row and
 * column of the plane. */
static void code_plane(TileWalk *walk, int plane)
{
    const Plane *grid = &walk->planes[plane];
    walk->companding = &walk->model->compandings[plane];
    if (plane)
        fill_cross_plane_maps(walk->planes, plane, walk->model->is_v2);
    fill_base_maps(walk, plane);

    walk->mean[0] = *map_element(grid->maps[BASE_MAP], grid->shape, 0, 0);
    walk->scale_index[0] = FIRST_SCALE_INDEX;
    code_pass(walk, &(Pass){.plane = plane, .grid = grid, .rows = 1, .columns = 1});

    int level_count = 0;
    while ((max64(grid->shape.rows, grid->shape.columns) - 1) >> level_count)
        level_count++;
    for (int level = level_count - 1; level >= 0; level--)
        code_level(walk, plane, level);
}

/* Allocates the maps and arrays of `walk`, whose model and tile are set, from `scratch`. Check `scratch->failed`.
 *
 * `walk` is the residual layer's state for the tile that is being coded. A plane's maps are grids with a number for
 * each of its samples, such as the residual, the error or the base. */
static void allocate_walk(TileWalk *walk, Scratch *scratch)
{
    const Shape shape = map_shape(walk->tile->rows / 2, walk->tile->columns / 2);
    const Shape level_1_shape = map_shape((shape.rows + 1) / 2, (shape.columns + 1) / 2);
    int32_t **arrays[] = {&walk->mean,   &walk->true_values,     &walk->symbol_mean,       &walk->symbols,
                          &walk->values, &walk->trellis_indices, &walk->trellis_distances, &walk->trellis_symbols};
    const int64_t array_count = sizeof(arrays) / sizeof(*arrays);
    /* No pass has more samples than the grid of level 1. */
    const int64_t array_length = level_1_shape.rows * level_1_shape.columns + BLOCK + TRELLIS_SPARE;
    /* Each plane has its own lasting maps, and all share the others. The adjacent maps are only views. */
    const int64_t map_count = 4 * LASTING_MAPS + (MAP_COUNT - LASTING_MAPS - NEAR_COUNT);
    walk->level_size = map_size(level_1_shape);

    /* Most is in one piece, which the allocator can hand to the next tile as it is. */
    int64_t size = map_count * map_size(shape) + MAP_COUNT * walk->level_size + array_count * array_length;
    int32_t *memory = scratch_alloc(scratch, size, sizeof(int32_t));
    walk->scale_index = scratch_alloc(scratch, array_length, 1);
    int64_t widest = 0;
    for (int head = 0; head < RESIDUAL_HEADS; head++)
        widest = max64(widest, widest_hidden_layer(&walk->model->heads[head]));
    for (int i = 0; i < 2; i++)
        walk->hidden[i] = scratch_alloc(scratch, widest / 2, sizeof(BlockValues));
    if (scratch->failed)
        return;

    for (int plane = 0; plane < 4; plane++) {
        walk->planes[plane] = plane ? walk->planes[0] : (Plane){.shape = shape};
        for (int map = 0; map < (plane ? LASTING_MAPS : MAP_COUNT); map++) {
            int is_view = map >= ADJACENT_MAPS && map < KNIGHT_MAP;
            if (!is_view) {
                walk->planes[plane].maps[map] = map_in_memory(memory, shape);
                memory += map_size(shape);
            }
        }
    }
    for (int64_t i = 0; i < array_count; i++) {
        *arrays[i] = memory;
        memory += array_length;
    }
    walk->level_memory = memory;
}

/* Encodes or decodes one tile with `coder`, plane by plane, and fills `tile->decoded`.
 *
 * An encoder may pass NULL for `coder`, to write no stream. `trace` receives the network's inputs, or is NULL.
 *
 * `model` holds the residual layer's networks and companding tables for the photograph. `tile` holds the size, base
 * and guide, and for an encoder the samples. */
Status walk_residual(const ResidualModel *model, const ResidualTile *tile, Coder *coder, const ResidualTrace *trace)
{
    TileWalk walk = {.model = model, .tile = tile, .coder = coder, .trace = trace};
    for (int index = 0; index < SPREAD_COUNT; index++)
        walk.spreads[index] = (8 << (index / 4 + STORED_SHIFT)) / (8 - index % 4);
    Scratch scratch = {0};
    allocate_walk(&walk, &scratch);
    if (scratch.failed)
        return scratch_free(&scratch);

    if (model->repeats_green)
        fill_base_maps(&walk, 1);
    for (int plane = 0; plane < 4; plane++) {
        int is_repeated = plane == 1 && model->repeats_green;
        if (!is_repeated)
            code_plane(&walk, plane);
        for (int map = 0; map < LASTING_MAPS; map++)
            mirror_subsampled(walk.planes[plane].maps[map], walk.planes[plane].shape, 2, PLANE_SITES[plane]);
    }
    return scratch_free(&scratch);
}
