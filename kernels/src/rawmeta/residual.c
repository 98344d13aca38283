#include "residual.h"

#include "context.h"
#include "scales.h"
#include "trellis.h"

#define NEAREST (ONE / 2)
#define FIRST_SCALE (SCALE_COUNT - 24)
#define SCALES_AN_OCTAVE 4
#define MAX_STEPS (1 << 17)
#define TRELLIS_SCALE 19
#define TRELLIS_SAMPLES 256
#define CLIPPED_FROM 239

/* Samples that are coded together: every second one each way of their level's grid, from `start`. */
typedef struct {
    int plane, level, kind;
    const Plane *grid;
    Offset start;
    int64_t rows, columns;
} Pass;

typedef struct {
    const ResidualModel *model;
    /* Of the plane that is being coded. */
    const CompandingTables *companding;
    const ResidualTile *tile;
    Coder *coder;
    const ResidualTrace *trace;
    int64_t traced;
    int32_t spreads[QUARTERS];
    Plane planes[4];
    /* For the maps of one level above the finest, `level_size` apart. */
    int32_t *level_memory;
    int64_t level_size;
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
    int32_t top = walk->companding->top;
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
        ints scale_index = clamp_ints(UNIT_SCALE + IN_QUARTERS(log_scale), 0, SCALE_COUNT - 1);
        store_ints(walk->mean + first + v * LANES, mean);
        store_bytes(walk->scale_index + first + v * LANES, CONVERT(scale_index, bytes));
    }
}

INLINE void predict_plane(int plane, int wide, Walk *walk, const Pass *pass)
{
    const ResidualPredictor *network = &walk->model->heads[2 * plane + (pass->level > 0)];
    const View view = view_of(pass->grid, plane, pass->kind);
    const int64_t row_stride = 2 * pass->grid->shape.stride;
    const Setting setting = {
        .top = walk->companding->top,
        .black = walk->companding->black,
        .place_feature = (2 * (int32_t)least(pass->level, COARSEST_NAMED_LEVEL) + (pass->kind == 0)) * FEATURE_ONE / 2,
        .mirrored_feature = (pass->kind == MIRRORED_KIND) * FEATURE_ONE,
        .noise = walk->companding->noise,
    };
    for (int64_t row = 0; row < pass->rows; row++)
        for (int64_t column = 0; column < pass->columns; column += BLOCK) {
            int64_t place = row * row_stride + column;
            Inputs inputs;
            Row outputs[2];
            int count = 0;
            _Pragma("GCC unroll 1") for (int v = 0; v < BLOCK_VECTORS; v++)
                count = gather_features(plane, wide, &view, place + v * LANES, setting, v, &inputs);
            if (row + 1 < pass->rows)
                prefetch_view(&view, plane, place + row_stride);
            if (walk->trace)
                trace_block(walk, &inputs, count, least(BLOCK, pass->columns - column));
            run_perceptron(network, (const Row *)inputs.features, walk->hidden, outputs);
            keep_predictions(walk, &inputs, outputs, row * pass->columns + column);
        }
}

INLINE void predict_with(int wide, Walk *walk, const Pass *pass)
{
    switch (pass->plane) {
    case 0: predict_plane(0, wide, walk, pass); break;
    case 1: predict_plane(1, wide, walk, pass); break;
    case 2: predict_plane(2, wide, walk, pass); break;
    default: predict_plane(3, wide, walk, pass);
    }
}

static void predict(Walk *walk, const Pass *pass)
{
    if (walk->model->wide)
        predict_with(1, walk, pass);
    else
        predict_with(0, walk, pass);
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
    const CompandingTables tables = *walk->companding;
    int32_t *wanted = walk->wanted;
    for (int64_t row = 0, apart = 4 << pass->level; row < pass->rows; row++) {
        const uint16_t *samples = walk->tile->samples + row_in_tile(walk, pass, row);
        for (int64_t column = 0, count = pass->columns; column < count; column++)
            *wanted++ = tables.values[least(samples[column * apart], tables.highest)];
    }
}

static void code_lossless(Walk *walk, int64_t count)
{
    int32_t *symbols = walk->symbols, *values = walk->values, highest = walk->companding->top >> FRACTION_BITS;
    for (int64_t at = 0; walk->tile->samples && at < count; at += LANES)
        store_ints(symbols + at, load_ints(walk->wanted + at) >> FRACTION_BITS);
    if (walk->coder)
        code_logistic(walk->coder, count, walk->mean, walk->scale_index, symbols);
    for (int64_t at = 0; at < count; at += LANES)
        store_ints(values + at, clamp_ints(load_ints(symbols + at), 0, highest) << FRACTION_BITS);
}

INLINE int32_t shift_of(int32_t entry) { return 31 - __builtin_clz((uint32_t)entry); }

/* The reference is `Prediction.on_lattice`. */
static void code_on_lattice(Walk *walk, const Pass *pass)
{
    int32_t *symbols = walk->symbols, *entries = walk->steered, highest = walk->companding->top >> FRACTION_BITS;
    int64_t count = 0;
    for (int64_t row = 0, apart = 4 << pass->level; row < pass->rows; row++) {
        const uint8_t *lattice = walk->tile->lattice + row_in_tile(walk, pass, row);
        for (int64_t column = 0; column < pass->columns; column++, count++) {
            int32_t entry = entries[count] = (int32_t)most(lattice[column * apart], 1), shift = shift_of(entry);
            walk->centre[count] = (walk->mean[count] - (entry - (1 << shift)) * ONE) >> shift;
            walk->scale_index[count] = (uint8_t)most(walk->scale_index[count] - SCALES_AN_OCTAVE * shift, 0);
            symbols[count] = (walk->wanted[count] >> FRACTION_BITS) >> shift;
        }
    }
    if (walk->coder)
        code_logistic(walk->coder, count, walk->centre, walk->scale_index, symbols);
    for (int64_t at = 0; at < count; at++) {
        int64_t step = 1 << shift_of(entries[at]);
        walk->values[at] = (int32_t)least(clamp(symbols[at], 0, highest) * step + entries[at] - step, highest) * ONE;
    }
}

/* The reference is `encoder/residual_coding.py`. */
static void quantise(Walk *walk, int64_t count, int64_t steered)
{
    int32_t top = walk->companding->top, rounding = walk->tile->rounding;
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
    const int32_t *mean = walk->mean, top = walk->companding->top;
    const uint8_t *scale_index = walk->scale_index, *coarse = walk->companding->coarse;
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
    const CompandingTables tables = *walk->companding;
    const Plane *grid = pass->grid;
    const int64_t count = pass->columns, apart = 4 << pass->level;
    for (int64_t row = 0; row < pass->rows; row++) {
        const int32_t *values = walk->values + row * count, *mean = walk->mean + row * count;
        int32_t *maps[LASTING_MAPS];
        for (int map = 0; map < LASTING_MAPS; map++)
            maps[map] = place_in(grid->maps[map], grid->shape, 2 * row + pass->start.row, pass->start.column);
        /* What follows in a map may be samples that are not coded yet, and those must stay zero. */
        for (int64_t at = 0; at < count; at += LANES) {
            ints value = load_ints(values + at);
            store_some_ints(maps[RESIDUAL] + at, remembered(value - load_ints(maps[BASE] + at)), count - at);
            ints surprise = value - load_ints(mean + at), size = remembered(abs_ints(surprise));
            store_some_ints(maps[SURPRISE] + at, select_ints(surprise < 0, -size, size), count - at);
        }
        uint16_t *decoded = walk->tile->decoded + row_in_tile(walk, pass, row);
        for (int64_t at = 0; at < count; at++)
            decoded[at * apart] = tables.samples[clamp(values[at] >> tables.sample_shift, 0, tables.last_sample)];
    }
}

/* With three colours a pixel, the second plane is the first again. Its base must be there already. */
static void repeat(Walk *walk, const Pass *pass)
{
    const Plane *second = &walk->planes[1];
    for (int64_t row = 0; row < pass->rows; row++)
        for (int64_t column = 0; column < pass->columns; column++) {
            int64_t y = 2 * row + pass->start.row, x = 2 * column + pass->start.column;
            int32_t *maps[LASTING_MAPS];
            for (int map = 0; map < LASTING_MAPS; map++)
                maps[map] = place_in(second->maps[map], second->shape, y << pass->level, x << pass->level);
            *maps[RESIDUAL] = remembered(all_ints(walk->values[row * pass->columns + column] - *maps[BASE]))[0];
            *maps[SURPRISE] = *place_in(pass->grid->maps[SURPRISE], pass->grid->shape, y, x);
            uint16_t *decoded = walk->tile->decoded + row_in_tile(walk, pass, row) + column * (4 << pass->level);
            decoded[walk->tile->stride + 1] = *decoded;
        }
}

static void code_pass(Walk *walk, const Pass *pass)
{
    if (walk->tile->samples)
        find_wanted(walk, pass);
    if (walk->tile->lattice)
        code_on_lattice(walk, pass);
    else
        (walk->companding->lossless ? code_lossless : code_lossy)(walk, pass->rows * pass->columns);
    record(walk, pass);
    if (pass->plane == 0 && walk->model->repeats_green)
        repeat(walk, pass);
}

/* Planes and levels */

/* What layer 1 says of one plane. */
static void guide_plane(const Walk *walk, int plane)
{
    const CompandingTables tables = walk->model->compandings[plane];
    const Plane own = walk->planes[plane];
    for (int64_t row = 0; row < own.shape.rows; row++)
        for (int half = 0; half < 2; half++) {
            int64_t first =
                (2 * row + PLANE_SITES[plane].row) * walk->tile->stride + PLANE_SITES[plane].column + 2 * half;
            const int32_t *base = walk->tile->base + first;
            const uint8_t *rgb = walk->tile->guide + 3 * first;
            int32_t *values = place_in(own.maps[BASE], own.shape, row, half);
            int32_t *noise = place_in(own.maps[NOISE], own.shape, row, half);
            int32_t *clipping = place_in(own.maps[CLIPPING], own.shape, row, half);
            for (int64_t at = 0, count = (own.shape.columns + 1 - half) / 2; at < count; at++) {
                int64_t index = clamp((int64_t)base[4 * at] - tables.lowest_base, 0, tables.last_base);
                int64_t peak = most(most(rgb[12 * at], rgb[12 * at + 1]), most(rgb[12 * at + 2], CLIPPED_FROM));
                values[at] = tables.base_values[index];
                noise[at] = tables.base_noise[index];
                clipping[at] = (int32_t)(peak - CLIPPED_FROM) * (FEATURE_ONE / (255 - CLIPPED_FROM));
            }
        }
}

static void code_level(Walk *walk, int plane, int level)
{
    const Plane *finest = &walk->planes[plane];
    Plane grid = *finest;
    grid.shape = shape_of(((finest->shape.rows - 1) >> level) + 1, ((finest->shape.columns - 1) >> level) + 1);
    for (int map = 0; level && map < MAP_COUNTS[plane]; map++) {
        grid.maps[map] = map_in(walk->level_memory + map * walk->level_size, grid.shape);
        /* Most of the work is at level 1, where a stride that the compiler knows pays. */
        if (level == 1)
            copy_level(grid.maps[map], grid.shape, finest->maps[map], finest->shape, 1, 0);
        else
            copy_level(grid.maps[map], grid.shape, finest->maps[map], finest->shape, level, 0);
    }
    for (int kind = 0; kind < 3; kind++) {
        Offset start = STARTS[kind];
        int64_t rows = (grid.shape.rows + 1 - start.row) / 2, columns = (grid.shape.columns + 1 - start.column) / 2;
        if (rows && columns) {
            Pass pass = {plane, level, kind, &grid, start, rows, columns};
            predict(walk, &pass);
            code_pass(walk, &pass);
        }
    }
    for (int map = RESIDUAL; level && map <= SURPRISE; map++)
        copy_level(grid.maps[map], grid.shape, finest->maps[map], finest->shape, level, 1);
}

static void code_plane(Walk *walk, int plane)
{
    const Plane *own = &walk->planes[plane];
    walk->companding = &walk->model->compandings[plane];
    if (plane)
        view_earlier(walk->planes, plane, walk->model->wide);
    guide_plane(walk, plane);
    walk->mean[0] = *place_in(own->maps[BASE], own->shape, 0, 0);
    walk->scale_index[0] = FIRST_SCALE;
    code_pass(walk, &(Pass){.plane = plane, .grid = own, .rows = 1, .columns = 1});
    int levels = 0;
    while ((most(own->shape.rows, own->shape.columns) - 1) >> levels)
        levels++;
    while (levels--)
        code_level(walk, plane, levels);
}

Status walk_residual(const ResidualModel *model, const ResidualTile *tile, Coder *coder, const ResidualTrace *trace)
{
    Walk walk = {.model = model, .tile = tile, .coder = coder, .trace = trace};
    int64_t widest = 0;
    for (int head = 0; head < RESIDUAL_HEADS; head++)
        for (int64_t layer = 0; layer < model->heads[head].depth; layer++)
            widest = most(widest, model->heads[head].hidden[layer].outputs);
    for (int quarters = 0; quarters < QUARTERS; quarters++)
        walk.spreads[quarters] = (8 << (quarters / 4 + MEMORY_SHIFT)) / (8 - quarters % 4);

    const Shape shape = shape_of(tile->rows / 2, tile->columns / 2);
    const Shape coarser = shape_of((shape.rows + 1) / 2, (shape.columns + 1) / 2);
    int32_t **lists[] = {&walk.mean,   &walk.wanted,  &walk.centre,    &walk.symbols,
                         &walk.values, &walk.steered, &walk.distances, &walk.steered_symbols};
    const int64_t list_count = sizeof(lists) / sizeof(*lists);
    const int64_t length = coarser.rows * coarser.columns + BLOCK + TRELLIS_SPARE;
    /* Each plane has its own lasting maps, and all share the others; but ADJACENT are only views. */
    const int64_t map_count = 4 * LASTING_MAPS + (MAPS - LASTING_MAPS - NEAR);
    walk.level_size = map_size(coarser);

    /* In one piece, which the allocator can hand to the next tile as it is. */
    Scratch scratch = {0};
    int64_t size = map_count * map_size(shape) + MAPS * walk.level_size + list_count * length;
    int32_t *memory = take(&scratch, size, sizeof(int32_t));
    walk.scale_index = take(&scratch, length, 1);
    for (int side = 0; side < 2; side++)
        walk.hidden[side] = take(&scratch, widest / 2, sizeof(Row));
    if (scratch.failed)
        return release(&scratch);
    for (int plane = 0; plane < 4; plane++) {
        walk.planes[plane] = plane ? walk.planes[0] : (Plane){.shape = shape};
        for (int map = 0; map < (plane ? LASTING_MAPS : MAPS); map++)
            if (map < ADJACENT || map >= KNIGHT) {
                walk.planes[plane].maps[map] = map_in(memory, shape);
                memory += map_size(shape);
            }
    }
    for (int64_t list = 0; list < list_count; list++, memory += length)
        *lists[list] = memory;
    walk.level_memory = memory;

    if (model->repeats_green)
        guide_plane(&walk, 1);
    for (int plane = 0; plane < 4; plane++) {
        if (plane != 1 || !model->repeats_green)
            code_plane(&walk, plane);
        for (int map = 0; map < LASTING_MAPS; map++)
            mirror_within(walk.planes[plane].maps[map], shape, 2, PLANE_SITES[plane]);
    }
    return release(&scratch);
}
