/* What the residual network sees of a sample's surroundings. `codec/rawmeta/bitstream/context.py` explains it. */
#pragma once

#include "../integer.h"
#include "raw_perceptron.h"

#define FEATURE_BITS 6
#define FEATURE_ONE (1 << FEATURE_BITS)
#define FEATURE_SHIFT (FRACTION_BITS - FEATURE_BITS)
#define FEATURE_LIMIT (8 * FEATURE_ONE)
#define LOG_LIMIT (4 * FEATURE_ONE)
#define MOST_FEATURES 42
#define COARSEST_NAMED_LEVEL 3
#define MEMORY_BITS 4
#define MEMORY_SHIFT (FRACTION_BITS - MEMORY_BITS)
#define MEMORY_LIMIT (1 << 19)
#define MIN_SPREAD ((1 << MEMORY_BITS) / 4)
#define BASE_SHIFT (MEMORY_SHIFT + 2)
#define QUARTER_BITS (FEATURE_BITS - 2)
#define QUARTERS 88
#define MARGIN 3
#define NEAR 4
#define NEIGHBOURS 12
#define MIRRORED_KIND 2

typedef struct {
    int row, column;
} Offset;

static const Offset PLANE_SITES[4] = {{0, 0}, {1, 1}, {0, 1}, {1, 0}};
static const Offset STARTS[3] = {{1, 1}, {0, 1}, {1, 0}};
/* For each kind of pass, the near neighbours and then the far ones. */
static const Offset AROUND[3][NEIGHBOURS] = {
    {{-1, -1}, {1, 1}, {-1, 1}, {1, -1}, {-1, -3}, {1, 3}, {-1, 3}, {1, -3}, {-3, -1}, {3, 1}, {-3, 1}, {3, -1}},
    {{-1, 0}, {1, 0}, {0, -1}, {0, 1}, {-1, -2}, {1, 2}, {-1, 2}, {1, -2}, {-2, -1}, {2, 1}, {-2, 1}, {2, -1}},
    {{0, -1}, {0, 1}, {-1, 0}, {1, 0}, {-2, -1}, {2, 1}, {2, -1}, {-2, 1}, {-1, -2}, {1, 2}, {1, -2}, {-1, 2}},
};
#define DIAGONALS AROUND[0]
#define AXES AROUND[1]
#define KNIGHTS (AROUND[1] + NEAR)

/* Maps of one shape, each with a margin all round. The first three also exist for the whole tile. */
enum { RESIDUAL, SURPRISE, BASE, TILE_MAPS };
enum { NOISE = TILE_MAPS, CLIPPING, OWN_MAPS };
enum { TOUCHING_RESIDUAL = OWN_MAPS, TOUCHING_BASE, NEAR_SURPRISE, WIDE_SURPRISE, ADJACENT, DIAGONAL = ADJACENT + 5, MAPS };
static const int MAP_COUNTS[4] = {OWN_MAPS, ADJACENT + 4, ADJACENT + 5, MAPS};

typedef struct {
    int32_t *first;
    int64_t rows, columns, stride, map_stride;
} Maps;

/* Lanes past the end of a row work on whatever follows it, which is always in range, and their results are dropped. */
INLINE Maps shaped_maps(int32_t *memory, int64_t rows, int64_t columns)
{
    int64_t stride = round_up(columns + 2 * MARGIN, 32) + 16; /* Odd cache lines keep rows from sharing their sets. */
    int64_t size = round_up((rows + 2 * MARGIN) * stride + 2 * BLOCK + MARGIN, 1024) + 80;
    return (Maps){memory ? memory + MARGIN * stride + MARGIN : NULL, rows, columns, stride, size};
}

INLINE int32_t *place_in(const Maps *maps, int map, int64_t row, int64_t column)
{
    return maps->first + map * maps->map_stride + row * maps->stride + column;
}

INLINE int64_t reflected(int64_t index, int64_t length)
{
    while (length > 1 && (index < 0 || index >= length))
        index = index < 0 ? -index : 2 * (length - 1) - index;
    return length > 1 ? index : 0;
}

static void mirror(const Maps *maps, int map)
{
    for (int64_t out = 1; out <= MARGIN; out++) {
        int64_t last = maps->columns - 1 + out, left = reflected(-out, maps->columns), right = reflected(last, maps->columns);
        for (int64_t row = 0; row < maps->rows; row++) {
            int32_t *values = place_in(maps, map, row, 0);
            values[-out] = values[left];
            values[last] = values[right];
        }
    }
    for (int64_t out = 0; out < 2 * MARGIN; out++) {
        int64_t row = out < MARGIN ? -1 - out : maps->rows + out - MARGIN;
        memcpy(place_in(maps, map, row, -MARGIN), place_in(maps, map, reflected(row, maps->rows), -MARGIN),
               (size_t)(maps->columns + 2 * MARGIN) * sizeof(int32_t));
    }
}

INLINE int32_t remembered(int32_t value)
{
    return (int32_t)clamp((value + (1 << (MEMORY_SHIFT - 1))) >> MEMORY_SHIFT, -MEMORY_LIMIT, MEMORY_LIMIT);
}

INLINE ints seen_from(const int32_t *centre, int64_t stride, Offset offset)
{
    return load_evens(centre + offset.row * stride + offset.column);
}

/* Of 4 or 8 neighbours, each shifted first. */
INLINE ints mean_around(const int32_t *centre, int64_t stride, const Offset *offsets, int count, int shift)
{
    ints sum = {0};
    UNROLLED for (int at = 0; at < count; at++)
        sum += seen_from(centre, stride, offsets[at]) >> shift;
    return sum >> (count == 8 ? 3 : 2);
}

static void smooth(const Maps *maps, int from, int to, int64_t apart)
{
    mirror(maps, from);
    for (int64_t row = 0; row < maps->rows; row++) {
        const int32_t *restrict values = place_in(maps, from, row, 0);
        int32_t *restrict out = place_in(maps, to, row, 0);
        for (int64_t at = 0, count = maps->columns; at < count; at++)
            out[at] = (values[at - 2 * apart] + values[at - apart] + values[at + apart] + values[at + 2 * apart]) >> 2;
    }
}

/* `_Earlier`: fills a plane's maps with what the planes before it show. The tile's maps must be mirrored. */
INLINE void view_earlier(int plane, Maps tile, Maps maps)
{
    const Offset *touching = plane == 1 ? DIAGONALS : AXES;
    for (int64_t row = 0; row < maps.rows; row++)
        for (int64_t column = 0; column < maps.columns; column += LANES) {
            const int32_t *residual = place_in(&tile, RESIDUAL, 2 * row + PLANE_SITES[plane].row, 2 * column + PLANE_SITES[plane].column);
            const int32_t *surprise = residual + SURPRISE * tile.map_stride, *base = residual + BASE * tile.map_stride;
            ints sum = {0}, near = mean_around(surprise, tile.stride, touching, NEAR, 0);
            UNROLLED for (int at = 0; at < NEAR; at++) {
                ints adjacent = seen_from(residual, tile.stride, touching[at]);
                store_ints(place_in(&maps, ADJACENT + at, row, column), adjacent);
                sum += adjacent;
            }
            store_ints(place_in(&maps, TOUCHING_RESIDUAL, row, column), sum >> 2);
            store_ints(place_in(&maps, TOUCHING_BASE, row, column), mean_around(base, tile.stride, touching, NEAR, BASE_SHIFT));
            if (plane > 1)
                store_ints(place_in(&maps, ADJACENT + NEAR, row, column), mean_around(residual, tile.stride, KNIGHTS, 8, 0));
            if (plane == 3) {
                store_ints(place_in(&maps, DIAGONAL, row, column), mean_around(residual, tile.stride, DIAGONALS, NEAR, 0));
                near = (near + mean_around(surprise, tile.stride, DIAGONALS, NEAR, 0)) >> 1;
            }
            store_ints(place_in(&maps, NEAR_SURPRISE, row, column), near);
        }
    /* The plane's own surprises are not there yet, so their map can hold the half-way result. */
    smooth(&maps, NEAR_SURPRISE, SURPRISE, maps.stride);
    smooth(&maps, SURPRISE, WIDE_SURPRISE, 1);
}

/* `fixed_point.log2` with FEATURE_BITS: a float's bits, read as an integer, are just that. */
INLINE ints feature_log2(ints values) { return ((ints)CONVERT(values, floats) >> (23 - FEATURE_BITS)) - 127 * FEATURE_ONE; }

/* A block of `context.Batch`. Spreads are given by their number of quarter octaves. */
typedef struct {
    Row features[MOST_FEATURES / 2], reference, quarters;
} Inputs;

INLINE ints log_spread_of(ints quarters) { return (quarters << QUARTER_BITS) - MEMORY_BITS * FEATURE_ONE; }

/* Vector `v` of a block, whose first sample is at `centre` in the first of its level's maps. Gives the count. */
INLINE int gather_features(int plane, int kind, int level, int32_t top, const Maps *maps, const int32_t *centre, int v,
                           Inputs *inputs)
{
    static const int ADJACENT_ORDERS[3][NEAR] = {{0, 1, 2, 3}, {0, 1, 3, 2}, {2, 3, 0, 1}};
    const int64_t stride = maps->stride, apart = maps->map_stride;
    const Offset *around = AROUND[kind];
    ints features[MOST_FEATURES + 1], sizes[4], roughness = {0};
    int count = 0, size_count = 0;

    UNROLLED for (int at = 0; at < NEIGHBOURS; at++) features[count++] = seen_from(centre, stride, around[at]);
    ints expected = (features[0] + features[1] + features[2] + features[3]) >> 2, base = load_evens(centre + BASE * apart);
    UNROLLED for (int at = 0; at < NEIGHBOURS; at++) roughness += abs_ints(features[at] -= expected);
    features[count++] = expected;
    UNROLLED for (int at = 0; at < NEAR; at++)
        features[count++] = (seen_from(centre + BASE * apart, stride, around[at]) >> BASE_SHIFT) - (base >> BASE_SHIFT);
    sizes[size_count++] = mean_around(centre + SURPRISE * apart, stride, around, NEAR, 0);
    sizes[size_count++] = mean_around(centre + SURPRISE * apart, stride, around + NEAR, NEIGHBOURS - NEAR, 0);

    if (plane) {
        const int *order = ADJACENT_ORDERS[kind != MIRRORED_KIND ? 0 : plane == 1 ? 1 : 2];
        const int32_t *residual = centre + TOUCHING_RESIDUAL * apart, *bases = centre + TOUCHING_BASE * apart;
        ints touching = load_evens(residual);
        UNROLLED for (int at = 0; at < NEAR; at++) features[count++] = seen_from(residual, stride, around[at]) - touching;
        UNROLLED for (int at = 0; at < NEAR; at++) features[count++] = load_evens(centre + (ADJACENT + order[at]) * apart) - touching;
        if (plane > 1)
            features[count++] = load_evens(centre + (ADJACENT + NEAR) * apart) - touching;
        features[count++] = expected - touching;
        features[count++] = mean_around(bases, stride, around, NEAR, 0) - load_evens(bases);
        features[count++] = touching;
        sizes[size_count++] = load_evens(centre + NEAR_SURPRISE * apart);
        sizes[size_count++] = load_evens(centre + WIDE_SURPRISE * apart);
    }
    if (plane == 3) {
        const int32_t *diagonal = centre + DIAGONAL * apart;
        UNROLLED for (int at = 0; at < NEAR; at++) features[count++] = seen_from(diagonal, stride, around[at]) - load_evens(diagonal);
    }
    ints reference = base + expected * (1 << MEMORY_SHIFT);
    features[count++] = (top - reference) >> MEMORY_SHIFT;

    ints quarters = feature_log2((roughness >> 5) + ((sizes[0] + sizes[size_count - 1]) >> 2) + MIN_SPREAD) >> QUARTER_BITS;
    ints log_spread = log_spread_of(quarters);
    floats gain = CONVERT(8 - (quarters & 3), floats) * (floats)((127 + FEATURE_BITS - 3 - (quarters >> 2)) << 23);
    _Pragma("GCC unroll 64") for (int at = 0; at < count; at++)
        features[at] = rounded_product(features[at], gain, -FEATURE_LIMIT, FEATURE_LIMIT);
    UNROLLED for (int at = 0; at < size_count; at++)
        features[count++] = clamp_ints(feature_log2(sizes[at] + MIN_SPREAD / 2) - (quarters << QUARTER_BITS), -LOG_LIMIT, LOG_LIMIT);
    features[count++] = clamp_ints((load_evens(centre + NOISE * apart) >> FEATURE_SHIFT) - log_spread, -LOG_LIMIT, LOG_LIMIT);
    features[count++] = log_spread >> 1;
    features[count++] = load_evens(centre + CLIPPING * apart);
    features[count++] = all_ints((2 * (int32_t)least(level, COARSEST_NAMED_LEVEL) + (kind == 0)) * FEATURE_ONE / 2);
    features[count] = all_ints(0);

    UNROLLED for (int at = 0; at < count; at += 2) inputs->features[at / 2][v] = pair_of(features[at], features[at + 1]);
    inputs->reference[v] = reference;
    inputs->quarters[v] = quarters;
    return count;
}
