#include "raw_residual.h"

#include "common/raw_context.h"
#include "raw_trellis.h"

#define NEAREST (ONE / 2)
#define FIRST_SCALE (SCALE_COUNT - 24)
#define MAX_STEPS (1 << 17)
#define TRELLIS_SCALE 19
#define TRELLIS_SAMPLES 256
#define INVERSE_SHIFT 5
#define CLIPPED_FROM 239
/* `scale_index` of a log scale: quarter octaves from 2 ** -7, rounded. */
#define SCALE_SHIFT (FRACTION_BITS - 2)
#define SCALE_ORIGIN (7 * ONE + ONE / 8)

/* Samples that are coded together: every second one each way of their level's maps, from `start`. */
typedef struct {
    int plane, level, kind;
    const Maps *maps;
    Offset start;
    int64_t rows, columns;
} Pass;

typedef struct {
    const ResidualModel *model;
    const ResidualTile *tile;
    Coder *coder;
    const ResidualTrace *trace;
    int64_t traced;
    int32_t spreads[QUARTERS];
    Maps whole, plane;
    int32_t *level_memory;
    Row *hidden[2];
    /* For each sample of a pass. */
    int32_t *mean, *wanted, *centre, *symbols, *values;
    uint8_t *scale_index;
    /* For those that go through the trellis. */
    int32_t *steered, *distances, *steered_symbols;
} Walk;

/* Predicting */

static void trace_block(Walk *walk, const Inputs *inputs, int feature_count, int64_t count)
{
    const ResidualTrace *trace = walk->trace;
    for (int v = 0; v < BLOCK_VECTORS; v++) {
        int64_t place = walk->traced + v * LANES;
        for (int feature = 0; feature < feature_count; feature++) {
            ints pair = inputs->features[feature / 2][v], own = (feature % 2 ? pair : (ints)((uints)pair << 16)) >> 16;
            store_floats(trace->features + feature * trace->stride + place, CONVERT(own, floats));
        }
        store_ints(trace->reference + place, inputs->reference[v]);
        store_ints(trace->log_spread + place, log_spread_of(inputs->quarters[v]) * (1 << FEATURE_SHIFT));
        for (int lane = 0; lane < LANES; lane++)
            trace->spread[place + lane] = walk->spreads[inputs->quarters[v][lane]];
    }
    walk->traced += count;
}

INLINE void keep_predictions(Walk *walk, const Inputs *inputs, Row outputs[2], int64_t first)
{
    int32_t top = walk->model->companding.top;
    UNROLLED for (int v = 0; v < BLOCK_VECTORS; v++) {
        ints offset = outputs[0][v], spread;
        for (int lane = 0; lane < LANES; lane++)
            spread[lane] = walk->spreads[inputs->quarters[v][lane]];
        /* The product needs more than 32 bits only where the mean is far out of range anyway. */
        ints far = abs_floats(CONVERT(offset, floats) * CONVERT(spread, floats)) > 0x1p39f;
        offset &= ~far;
        ints shift = offset * (spread >> FRACTION_BITS) + ((offset * (spread & (ONE - 1))) >> FRACTION_BITS);
        ints mean = select_ints(far, (outputs[0][v] > 0) & top, clamp_ints(inputs->reference[v] + shift, 0, top));
        ints log_scale = outputs[1][v] + log_spread_of(inputs->quarters[v]) * (1 << FEATURE_SHIFT);
        ints scale_index = clamp_ints((log_scale + SCALE_ORIGIN) >> SCALE_SHIFT, 0, SCALE_COUNT - 1);
        store_ints(walk->mean + first + v * LANES, mean);
        store_bytes(walk->scale_index + first + v * LANES, CONVERT(scale_index, bytes));
    }
}

INLINE void predict_plane(int plane, Walk *walk, const Pass *pass)
{
    const ResidualPredictor *network = &walk->model->heads[2 * plane + (pass->level > 0)];
    const Maps maps = *pass->maps;
    for (int64_t row = 0; row < pass->rows; row++)
        for (int64_t column = 0; column < pass->columns; column += BLOCK) {
            const int32_t *centre = place_in(&maps, RESIDUAL, 2 * row + pass->start.row, 2 * column + pass->start.column);
            Inputs inputs;
            Row outputs[2];
            int count = 0;
            _Pragma("GCC unroll 1") for (int v = 0; v < BLOCK_VECTORS; v++)
                count = gather_features(plane, pass->kind, pass->level, walk->model->companding.top, &maps,
                                        centre + 2 * v * LANES, v, &inputs);
            if (walk->trace)
                trace_block(walk, &inputs, count, least(BLOCK, pass->columns - column));
            run_perceptron(network, (const Row *)inputs.features, walk->hidden, outputs);
            keep_predictions(walk, &inputs, outputs, row * pass->columns + column);
        }
}

static void predict(Walk *walk, const Pass *pass)
{
    switch (pass->plane) {
    case 0: predict_plane(0, walk, pass); break;
    case 1: predict_plane(1, walk, pass); break;
    case 2: predict_plane(2, walk, pass); break;
    default: predict_plane(3, walk, pass);
    }
}

/* Coding */

/* Where a row of the pass starts in the tile's arrays. Its samples lie `4 << level` apart. */
INLINE int64_t row_in_tile(const Walk *walk, const Pass *pass, int64_t row)
{
    Offset site = PLANE_SITES[pass->plane];
    int64_t down = site.row + ((2 * row + pass->start.row) << (pass->level + 1));
    return down * walk->tile->stride + site.column + ((int64_t)pass->start.column << (pass->level + 1));
}

static void find_wanted(Walk *walk, const Pass *pass)
{
    const CompandingTables tables = walk->model->companding;
    int32_t *wanted = walk->wanted;
    for (int64_t row = 0, apart = 4 << pass->level; row < pass->rows; row++) {
        const uint16_t *samples = walk->tile->samples + row_in_tile(walk, pass, row);
        for (int64_t column = 0, count = pass->columns; column < count; column++)
            *wanted++ = tables.values[least(samples[column * apart], tables.highest)];
    }
}

static void code_lossless(Walk *walk, int64_t count)
{
    int32_t *symbols = walk->symbols, *values = walk->values, highest = walk->model->companding.top >> FRACTION_BITS;
    for (int64_t at = 0; walk->tile->samples && at < count; at += LANES)
        store_ints(symbols + at, load_ints(walk->wanted + at) >> FRACTION_BITS);
    if (walk->coder)
        code_logistic(walk->coder, count, walk->mean, walk->scale_index, symbols);
    for (int64_t at = 0; at < count; at += LANES)
        store_ints(values + at, clamp_ints(load_ints(symbols + at), 0, highest) << FRACTION_BITS);
}

/* The reference is `encoder/residual_coding.py`. */
static void quantise(Walk *walk, int64_t count, int64_t steered)
{
    int32_t top = walk->model->companding.top, rounding = walk->tile->rounding;
    int32_t *leaning = walk->values;
    for (int64_t at = 0; at < count; at += LANES) {
        ints wanted = load_ints(walk->wanted + at), distance = wanted - load_ints(walk->mean + at);
        ints bias = select_ints(wanted >= top, all_ints(NEAREST), all_ints(rounding));
        ints steps = (abs_ints(distance) + bias) >> FRACTION_BITS;
        store_ints(walk->symbols + at, select_ints(distance < 0, -steps, steps));
        store_ints(leaning + at, distance - ((clamp_ints(distance, -ONE, ONE) * (NEAREST - bias)) >> FRACTION_BITS));
    }
    for (int64_t at = 0; at < steered; at++)
        walk->distances[at] = leaning[walk->steered[at]];
    trellis_quantise(walk->distances, steered, walk->steered_symbols);
    for (int64_t at = 0; at < steered; at++)
        walk->symbols[walk->steered[at]] = walk->steered_symbols[at];
}

static void code_lossy(Walk *walk, int64_t count)
{
    const int32_t *mean = walk->mean, top = walk->model->companding.top;
    const uint8_t *scale_index = walk->scale_index, *coarse = walk->model->companding.coarse;
    int32_t *symbols = walk->symbols, *values = walk->values, *places = walk->steered, *centre = walk->centre;
    int64_t steered = 0;
    for (int64_t at = 0; at < count; at++) {
        int uncertain = (scale_index[at] >= TRELLIS_SCALE) & coarse[mean[at] >> FRACTION_BITS];
        centre[at] = -TRELLIS_OFFSET * uncertain;
        places[steered] = (int32_t)at;
        steered += uncertain;
    }
    if (steered < TRELLIS_SAMPLES) {
        steered = 0;
        memset(centre, 0, (size_t)count * sizeof(int32_t));
    }
    if (walk->tile->samples)
        quantise(walk, count, steered);
    if (walk->coder)
        code_logistic(walk->coder, count, centre, scale_index, symbols);

    for (int64_t at = 0; at < count; at += LANES)
        store_ints(values + at, clamp_ints(load_ints(symbols + at), -MAX_STEPS, MAX_STEPS) * ONE);
    for (int64_t at = 0; at < steered; at++)
        walk->steered_symbols[at] = values[places[at]] >> FRACTION_BITS;
    trellis_reconstruct(walk->steered_symbols, steered, walk->distances);
    for (int64_t at = 0; at < steered; at++)
        values[places[at]] = walk->distances[at];
    for (int64_t at = 0; at < count; at += LANES)
        store_ints(values + at, clamp_ints(load_ints(mean + at) + load_ints(values + at), -ONE, top + ONE));
}

static void record(Walk *walk, const Pass *pass)
{
    const CompandingTables tables = walk->model->companding;
    const int64_t count = pass->columns, apart = 4 << pass->level, map_stride = pass->maps->map_stride;
    for (int64_t row = 0; row < pass->rows; row++) {
        const int32_t *values = walk->values + row * count, *mean = walk->mean + row * count;
        int32_t *residual = place_in(pass->maps, RESIDUAL, 2 * row + pass->start.row, pass->start.column);
        int32_t *surprise = residual + SURPRISE * map_stride, *base = residual + BASE * map_stride;
        uint16_t *decoded = walk->tile->decoded + row_in_tile(walk, pass, row);
        for (int64_t first = 0; first < count; first += LANES) {
            ints value = load_ints(values + first), half = all_ints(1 << (MEMORY_SHIFT - 1));
            ints own = clamp_ints((value - load_evens(base + 2 * first) + half) >> MEMORY_SHIFT, -MEMORY_LIMIT, MEMORY_LIMIT);
            ints off = min_ints((abs_ints(value - load_ints(mean + first)) + half) >> MEMORY_SHIFT, all_ints(MEMORY_LIMIT));
            ints index = clamp_ints(value >> INVERSE_SHIFT, 0, tables.last_sample);
            for (int64_t lane = 0, lanes = least(LANES, count - first); lane < lanes; lane++) {
                residual[2 * (first + lane)] = own[lane];
                surprise[2 * (first + lane)] = off[lane];
                decoded[(first + lane) * apart] = tables.samples[index[lane]];
            }
        }
    }
    mirror(pass->maps, RESIDUAL);
    mirror(pass->maps, SURPRISE);
}

/* With three colours a pixel, the second plane is the first again. */
static void repeat(Walk *walk, const Pass *pass)
{
    for (int64_t row = 0; row < pass->rows; row++)
        for (int64_t column = 0; column < pass->columns; column++) {
            int64_t y = 2 * row + pass->start.row, x = 2 * column + pass->start.column;
            int64_t down = y << (pass->level + 1), across = x << (pass->level + 1);
            int32_t *residual = place_in(&walk->whole, RESIDUAL, down + 1, across + 1);
            uint16_t *decoded = walk->tile->decoded + down * walk->tile->stride + across;
            *residual = remembered(walk->values[row * pass->columns + column] - residual[BASE * walk->whole.map_stride]);
            residual[SURPRISE * walk->whole.map_stride] = *place_in(pass->maps, SURPRISE, y, x);
            decoded[walk->tile->stride + 1] = *decoded;
        }
}

static void code_pass(Walk *walk, const Pass *pass)
{
    if (walk->tile->samples)
        find_wanted(walk, pass);
    (walk->model->companding.lossless ? code_lossless : code_lossy)(walk, pass->rows * pass->columns);
    record(walk, pass);
    if (pass->plane == 0 && walk->model->repeats_green)
        repeat(walk, pass);
}

/* Planes and levels */

INLINE int32_t base_index(const CompandingTables *tables, int32_t base)
{
    return (int32_t)clamp((int64_t)base - tables->lowest_base, 0, tables->last_base);
}

static void compand_base(Walk *walk)
{
    const CompandingTables tables = walk->model->companding;
    for (int64_t row = 0; row < walk->whole.rows; row++) {
        const int32_t *base = walk->tile->base + row * walk->tile->stride;
        int32_t *values = place_in(&walk->whole, BASE, row, 0);
        for (int64_t column = 0, count = walk->whole.columns; column < count; column++)
            values[column] = tables.base_values[base_index(&tables, base[column])];
    }
    mirror(&walk->whole, BASE);
}

static void begin_plane(Walk *walk, int plane)
{
    const CompandingTables tables = walk->model->companding;
    const Maps maps = walk->plane;
    if (plane) {
        mirror(&walk->whole, RESIDUAL);
        mirror(&walk->whole, SURPRISE);
    }
    switch (plane) {
    case 1: view_earlier(1, walk->whole, maps); break;
    case 2: view_earlier(2, walk->whole, maps); break;
    case 3: view_earlier(3, walk->whole, maps);
    }
    for (int64_t row = 0; row < maps.rows; row++) {
        int64_t down = 2 * row + PLANE_SITES[plane].row, first = down * walk->tile->stride + PLANE_SITES[plane].column;
        const int32_t *base = walk->tile->base + first, *values = place_in(&walk->whole, BASE, down, PLANE_SITES[plane].column);
        const uint8_t *rgb = walk->tile->guide + 3 * first;
        int32_t *out = place_in(&maps, RESIDUAL, row, 0);
        for (int64_t column = 0; column < maps.columns; column += LANES) {
            store_ints(out + RESIDUAL * maps.map_stride + column, all_ints(0));
            store_ints(out + SURPRISE * maps.map_stride + column, all_ints(0));
            store_ints(out + BASE * maps.map_stride + column, load_evens(values + 2 * column));
        }
        for (int64_t column = 0; column < maps.columns; column++, rgb += 6) {
            int64_t peak = most(most(rgb[0], rgb[1]), most(rgb[2], CLIPPED_FROM));
            out[NOISE * maps.map_stride + column] = tables.base_noise[base_index(&tables, base[2 * column])];
            out[CLIPPING * maps.map_stride + column] = (int32_t)(peak - CLIPPED_FROM) * (FEATURE_ONE / (255 - CLIPPED_FROM));
        }
    }
}

/* Between the first `count` maps of `coarse` and every `2 ** shift`-th sample of `fine`, from `origin`. */
INLINE void copy_maps(const Maps *coarse, const Maps *fine, int count, int shift, Offset origin, int back)
{
    for (int map = 0; map < count; map++)
        for (int64_t row = 0; row < coarse->rows; row++) {
            int32_t *few = place_in(coarse, map, row, 0), *many = place_in(fine, map, (row << shift) + origin.row, origin.column);
            for (int64_t column = 0, columns = coarse->columns; column < columns; column++)
                *(back ? many + (column << shift) : few + column) = back ? few[column] : many[column << shift];
        }
}

static void code_level(Walk *walk, int plane, int level)
{
    static const int SEEN_AROUND[] = {RESIDUAL, SURPRISE, BASE, TOUCHING_RESIDUAL, TOUCHING_BASE, DIAGONAL};
    Maps maps = walk->plane;
    if (level) {
        maps = shaped_maps(walk->level_memory, ((maps.rows - 1) >> level) + 1, ((maps.columns - 1) >> level) + 1);
        maps.map_stride = shaped_maps(NULL, (walk->plane.rows + 1) / 2, (walk->plane.columns + 1) / 2).map_stride;
        copy_maps(&maps, &walk->plane, MAP_COUNTS[plane], level, (Offset){0, 0}, 0);
    }
    for (size_t at = 0; at < sizeof(SEEN_AROUND) / sizeof(int) && SEEN_AROUND[at] < MAP_COUNTS[plane]; at++)
        mirror(&maps, SEEN_AROUND[at]);
    for (int kind = 0; kind < 3; kind++) {
        Offset start = STARTS[kind];
        Pass pass = {plane, level, kind, &maps, start, (maps.rows + 1 - start.row) / 2, (maps.columns + 1 - start.column) / 2};
        if (pass.rows && pass.columns) {
            predict(walk, &pass);
            code_pass(walk, &pass);
        }
    }
    if (level)
        copy_maps(&maps, &walk->plane, SURPRISE + 1, level, (Offset){0, 0}, 1);
}

static void code_plane(Walk *walk, int plane)
{
    begin_plane(walk, plane);
    walk->mean[0] = *place_in(&walk->plane, BASE, 0, 0);
    walk->scale_index[0] = FIRST_SCALE;
    code_pass(walk, &(Pass){.plane = plane, .maps = &walk->plane, .rows = 1, .columns = 1});
    int levels = 0;
    while ((most(walk->plane.rows, walk->plane.columns) - 1) >> levels)
        levels++;
    while (levels--)
        code_level(walk, plane, levels);
    if (plane < 3)
        copy_maps(&walk->plane, &walk->whole, SURPRISE + 1, 1, PLANE_SITES[plane], 1);
}

Status walk_residual(const ResidualModel *model, const ResidualTile *tile, Coder *coder, const ResidualTrace *trace)
{
    Walk walk = {.model = model, .tile = tile, .coder = coder, .trace = trace};
    int64_t rows = tile->rows / 2, columns = tile->columns / 2, widest = 0;
    for (int head = 0; head < RESIDUAL_HEADS; head++)
        for (int64_t layer = 0; layer < model->heads[head].depth; layer++)
            widest = most(widest, model->heads[head].hidden[layer].outputs);
    for (int quarters = 0; quarters < QUARTERS; quarters++)
        walk.spreads[quarters] = (8 << (quarters / 4 + MEMORY_SHIFT)) / (8 - quarters % 4);

    /* Few large pieces, which the allocator can hand to the next tile as they are. */
    Scratch scratch = {0};
    int32_t **lists[] = {&walk.mean,   &walk.wanted,  &walk.centre,    &walk.symbols,
                         &walk.values, &walk.steered, &walk.distances, &walk.steered_symbols};
    int64_t list_count = sizeof(lists) / sizeof(*lists), length = (rows + 1) / 2 * ((columns + 1) / 2) + BLOCK + TRELLIS_SPARE;
    int64_t plane_size = MAPS * shaped_maps(NULL, rows, columns).map_stride;
    int64_t level_size = MAPS * shaped_maps(NULL, (rows + 1) / 2, (columns + 1) / 2).map_stride;
    int32_t *whole = take(&scratch, TILE_MAPS * shaped_maps(NULL, tile->rows, tile->columns).map_stride, sizeof(int32_t));
    int32_t *memory = take(&scratch, plane_size + level_size + list_count * length, sizeof(int32_t));
    walk.scale_index = take(&scratch, length, 1);
    for (int side = 0; side < 2; side++)
        walk.hidden[side] = take(&scratch, widest / 2, sizeof(Row));
    if (scratch.failed)
        return release(&scratch);
    walk.whole = shaped_maps(whole, tile->rows, tile->columns);
    walk.plane = shaped_maps(memory, rows, columns);
    walk.level_memory = memory + plane_size;
    for (int64_t list = 0; list < list_count; list++)
        *lists[list] = walk.level_memory + level_size + list * length;

    compand_base(&walk);
    for (int plane = 0; plane < 4; plane++)
        if (plane != 1 || !model->repeats_green)
            code_plane(&walk, plane);
    return release(&scratch);
}
