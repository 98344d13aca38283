/* What the residual network sees of a sample's surroundings. `codec/rawmeta/bitstream/context.py` explains it. */
#pragma once

#include "../common/integer.h"
#include "maps.h"
#include "perceptron.h"

#define FEATURE_BITS 6
#define FEATURE_ONE (1 << FEATURE_BITS)
#define FEATURE_SHIFT (FRACTION_BITS - FEATURE_BITS)
#define FEATURE_LIMIT (8 * FEATURE_ONE)
#define LOG_LIMIT (4 * FEATURE_ONE)
#define MOST_FEATURES 52
#define COARSEST_NAMED_LEVEL 3
#define MEMORY_BITS 4
#define MEMORY_SHIFT (FRACTION_BITS - MEMORY_BITS)
#define MEMORY_LIMIT (1 << 19)
#define MIN_SPREAD ((1 << MEMORY_BITS) / 4)
#define BASE_SHIFT (MEMORY_SHIFT + 2)
#define LEVEL_FLOOR (4 << MEMORY_BITS)
#define QUARTER_BITS (FEATURE_BITS - 2)
#define QUARTERS 88
#define NEAR 4
#define NEIGHBOURS 12
#define MIRRORED_KIND 2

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

/* A plane's maps. Later planes read its first three; those from TOUCHING_RESIDUAL on are `_Earlier`. */
enum { RESIDUAL, SURPRISE, BASE, LASTING_MAPS };
enum { NOISE = LASTING_MAPS, CLIPPING, OWN_MAPS };
enum { TOUCHING_RESIDUAL = OWN_MAPS, TOUCHING_BASE, NEAR_SURPRISE, WIDE_SURPRISE, SIGNED_SURPRISE, ADJACENT };
enum { KNIGHT = ADJACENT + NEAR, DIAGONAL, MAPS };
static const int MAP_COUNTS[4] = {OWN_MAPS, KNIGHT, DIAGONAL, MAPS};

typedef struct {
    Shape shape;
    Map maps[MAPS];
} Plane;

/* Views of one kind of map, from the sites at these offsets in the tile. */
INLINE void around_in_tile(const Plane planes[4], int plane, int map, const Offset *offsets, int count, Map *views)
{
    static const int PLANE_AT[2][2] = {{0, 2}, {3, 1}};
    for (int at = 0; at < count; at++) {
        int row = PLANE_SITES[plane].row + offsets[at].row, column = PLANE_SITES[plane].column + offsets[at].column;
        views[at] = shifted(planes[PLANE_AT[row & 1][column & 1]].maps[map], planes->shape, row >> 1, column >> 1);
    }
}

INLINE void mean_in_tile(Plane planes[4], int plane, int out, int map, const Offset *offsets)
{
    Map views[NEAR];
    around_in_tile(planes, plane, map, offsets, NEAR, views);
    mean_of_maps(planes[plane].maps[out], planes->shape, views, NEAR, map == BASE ? BASE_SHIFT : 0,
                 map == SURPRISE && out != SIGNED_SURPRISE);
}

static void smooth(const Plane *plane, int out, int map, Offset along)
{
    Map views[4];
    mirror(plane->maps[map], plane->shape);
    for (int at = 0; at < 4; at++) {
        int far = at < 2 ? at - 2 : at - 1;
        views[at] = shifted(plane->maps[map], plane->shape, far * along.row, far * along.column);
    }
    mean_of_maps(plane->maps[out], plane->shape, views, 4, 0, 0);
}

/* Fills a plane's maps with what the planes before it show. Theirs must be mirrored as parts of the tile. */
static void view_earlier(Plane planes[4], int plane, int wide)
{
    const Offset *touching = plane == 1 ? DIAGONALS : AXES;
    Plane *own = &planes[plane];
    mean_in_tile(planes, plane, NEAR_SURPRISE, SURPRISE, touching);
    if (wide)
        mean_in_tile(planes, plane, SIGNED_SURPRISE, SURPRISE, touching);
    if (plane == 3) {
        mean_in_tile(planes, plane, WIDE_SURPRISE, SURPRISE, DIAGONALS);
        mean_of_maps(own->maps[NEAR_SURPRISE], own->shape, own->maps + NEAR_SURPRISE, 2, 0, 0);
        mean_in_tile(planes, plane, DIAGONAL, RESIDUAL, DIAGONALS);
    }
    /* NOISE is filled later, and can hold the half-way result until then. */
    smooth(own, NOISE, NEAR_SURPRISE, (Offset){1, 0});
    smooth(own, WIDE_SURPRISE, NOISE, (Offset){0, 1});
    around_in_tile(planes, plane, RESIDUAL, touching, NEAR, own->maps + ADJACENT);
    mean_in_tile(planes, plane, TOUCHING_RESIDUAL, RESIDUAL, touching);
    mean_in_tile(planes, plane, TOUCHING_BASE, BASE, touching);
    if (plane > 1) {
        Map views[NEIGHBOURS - NEAR];
        around_in_tile(planes, plane, RESIDUAL, KNIGHTS, NEIGHBOURS - NEAR, views);
        mean_of_maps(own->maps[KNIGHT], own->shape, views, NEIGHBOURS - NEAR, 0, 0);
    }
}

/* `_View`: what the first sample of a pass sees in each map, at its own place and around it. */
typedef struct {
    const int32_t *centre[MAPS], *residuals[NEIGHBOURS], *surprises[NEIGHBOURS], *between[NEAR];
    const int32_t *bases[NEAR], *touching_residuals[NEAR], *touching_bases[NEAR], *diagonals[NEAR];
} View;

/* It also mirrors the maps that it looks around in. */
static View view_of(const Plane *level, int plane, int kind)
{
    static const int ADJACENT_ORDERS[3][NEAR] = {{0, 1, 2, 3}, {0, 1, 3, 2}, {2, 3, 0, 1}};
    const int *order = ADJACENT_ORDERS[kind != MIRRORED_KIND ? 0 : plane == 1 ? 1 : 2];
    const Offset start = STARTS[kind];
    View view = {0};
    for (int map = 0; map < MAP_COUNTS[plane]; map++) {
        int from = map >= ADJACENT && map < KNIGHT ? ADJACENT + order[map - ADJACENT] : map;
        view.centre[map] = place_in(level->maps[from], level->shape, start.row, start.column);
    }
    const struct {
        int map, count;
        const int32_t **places;
    } groups[] = {
        {RESIDUAL, NEIGHBOURS, view.residuals},     {SURPRISE, NEIGHBOURS, view.surprises},
        {BASE, NEAR, view.bases},                   {TOUCHING_RESIDUAL, NEAR, view.touching_residuals},
        {TOUCHING_BASE, NEAR, view.touching_bases}, {DIAGONAL, NEAR, view.diagonals},
    };
    for (size_t group = 0; group < sizeof(groups) / sizeof(*groups) && groups[group].map < MAP_COUNTS[plane]; group++) {
        Map map = level->maps[groups[group].map];
        /* Only the first two change from pass to pass, and a level of one row or column has no first pass. */
        if (kind == 0 || groups[group].map <= SURPRISE || least(level->shape.rows, level->shape.columns) == 1)
            mirror(map, level->shape);
        for (int at = 0; at < groups[group].count; at++)
            groups[group].places[at] =
                place_in(map, level->shape, start.row + AROUND[kind][at].row, start.column + AROUND[kind][at].column);
    }
    for (int at = 0; at < NEAR; at++) {
        Offset offset = kind ? DIAGONALS[at] : AXES[at];
        view.between[at] =
            place_in(level->maps[SURPRISE], level->shape, start.row + offset.row, start.column + offset.column);
    }
    return view;
}

/* A row of a map is too short for the processor to see it coming. This asks for the rows that are new at `place`. */
INLINE void prefetch_view(const View *view, int plane, int64_t place)
{
    static const int LOWEST_NEIGHBOURS[] = {1, 7, 9, 11};
    const int count = MAP_COUNTS[plane];
    UNROLLED for (int map = 0; map < count; map++) __builtin_prefetch(view->centre[map] + place);
    UNROLLED for (int at = 0; at < NEAR; at++) {
        __builtin_prefetch(view->residuals[LOWEST_NEIGHBOURS[at]] + place);
        __builtin_prefetch(view->surprises[LOWEST_NEIGHBOURS[at]] + place);
    }
    UNROLLED for (int at = 1; at < NEAR; at += 2) {
        __builtin_prefetch(view->bases[at] + place);
        if (plane) {
            __builtin_prefetch(view->touching_residuals[at] + place);
            __builtin_prefetch(view->touching_bases[at] + place);
        }
        if (plane == 3)
            __builtin_prefetch(view->diagonals[at] + place);
    }
}

/* Of 4 or 8. */
INLINE ints mean_at(const int32_t *const *maps, int count, int64_t place)
{
    ints sum = {0};
    UNROLLED for (int at = 0; at < count; at++) sum += load_ints(maps[at] + place);
    return sum >> __builtin_ctz((unsigned)count);
}

INLINE ints mean_magnitude_at(const int32_t *const *maps, int count, int64_t place)
{
    ints sum = {0};
    UNROLLED for (int at = 0; at < count; at++) sum += abs_ints(load_ints(maps[at] + place));
    return sum >> __builtin_ctz((unsigned)count);
}

INLINE ints remembered(ints values)
{
    return clamp_ints((values + (1 << (MEMORY_SHIFT - 1))) >> MEMORY_SHIFT, -MEMORY_LIMIT, MEMORY_LIMIT);
}

/* `fixed_point.log2` with FEATURE_BITS: a float's bits, read as an integer, are just that. */
INLINE ints feature_log2(ints values)
{
    return ((ints)CONVERT(values, floats) >> (23 - FEATURE_BITS)) - 127 * FEATURE_ONE;
}

/* A block of `context.Batch`. Spreads are given by their number of quarter octaves. */
typedef struct {
    Row features[MOST_FEATURES / 2], reference, quarters;
} Inputs;

INLINE ints log_spread_of(ints quarters) { return (quarters << QUARTER_BITS) - MEMORY_BITS * FEATURE_ONE; }

INLINE ints log_level(ints level, int32_t black)
{
    ints above = level - (black >> MEMORY_SHIFT);
    return feature_log2((above & (above > 0)) + LEVEL_FLOOR);
}

/* What is the same for all samples of a pass. */
typedef struct {
    int32_t top, black, place_feature, mirrored_feature;
    const int32_t *noise;
} Setting;

/* Vector `v` of a block, which lies `place` after the first sample of its pass. Gives the count of features. */
INLINE int gather_features(int plane, int wide, const View *view, int64_t place, Setting setting, int v, Inputs *inputs)
{
#define AT(map) load_ints((map) + place)
    ints features[MOST_FEATURES + 1], sizes[4], roughness = {0};
    ints expected = mean_at(view->residuals, NEAR, place), base = AT(view->centre[BASE]);
    int count = 0, size_count = 0;

    UNROLLED for (int at = 0; at < NEIGHBOURS; at++) {
        features[count++] = AT(view->residuals[at]) - expected;
        roughness += abs_ints(features[at]);
    }
    features[count++] = expected;
    UNROLLED for (int at = 0; at < NEAR; at++)
        features[count++] = (AT(view->bases[at]) >> BASE_SHIFT) - (base >> BASE_SHIFT);
    sizes[size_count++] = mean_magnitude_at(view->surprises, NEAR, place);
    sizes[size_count++] = mean_magnitude_at(view->surprises + NEAR, NEIGHBOURS - NEAR, place);
    if (plane) {
        ints touching = AT(view->centre[TOUCHING_RESIDUAL]);
        UNROLLED for (int at = 0; at < NEAR; at++) features[count++] = AT(view->touching_residuals[at]) - touching;
        UNROLLED for (int at = 0; at < NEAR; at++) features[count++] = AT(view->centre[ADJACENT + at]) - touching;
        if (plane > 1)
            features[count++] = AT(view->centre[KNIGHT]) - touching;
        features[count++] = expected - touching;
        features[count++] = mean_at(view->touching_bases, NEAR, place) - AT(view->centre[TOUCHING_BASE]);
        features[count++] = touching;
        sizes[size_count++] = AT(view->centre[NEAR_SURPRISE]);
        sizes[size_count++] = AT(view->centre[WIDE_SURPRISE]);
    }
    if (plane == 3)
        UNROLLED for (int at = 0; at < NEAR; at++)
            features[count++] = AT(view->diagonals[at]) - AT(view->centre[DIAGONAL]);
    if (wide) {
        UNROLLED for (int at = 0; at < NEAR; at++) features[count++] = AT(view->surprises[at]);
        features[count++] = mean_at(view->surprises + NEAR, NEIGHBOURS - NEAR, place);
        features[count++] = mean_at(view->between, NEAR, place);
        if (plane)
            features[count++] = AT(view->centre[SIGNED_SURPRISE]);
    }
    ints reference = base + expected * (1 << MEMORY_SHIFT);
    features[count++] = (setting.top - reference) >> MEMORY_SHIFT;

    ints spread = (roughness >> 5) + ((sizes[0] + sizes[size_count - 1]) >> 2) + MIN_SPREAD;
    ints quarters = feature_log2(spread) >> QUARTER_BITS, log_spread = log_spread_of(quarters);
    /* `_GAINS`: a power of two, which is built as a float's exponent, times 8, 7, 6 or 5. */
    floats gain = CONVERT(8 - (quarters & 3), floats) * (floats)((127 + FEATURE_BITS - 3 - (quarters >> 2)) << 23);
    _Pragma("GCC unroll 64") for (int at = 0; at < count; at++)
        features[at] = rounded_product(features[at], gain, -FEATURE_LIMIT, FEATURE_LIMIT);
    UNROLLED for (int at = 0; at < size_count; at++) {
        ints log_size = feature_log2(sizes[at] + MIN_SPREAD / 2) - (quarters << QUARTER_BITS);
        features[count++] = clamp_ints(log_size, -LOG_LIMIT, LOG_LIMIT);
    }
    ints noise[2] = {AT(view->centre[NOISE])};
    if (wide) {
        ints whole = clamp_ints(reference, 0, setting.top) >> FRACTION_BITS, both;
        for (int lane = 0; lane < LANES; lane++)
            both[lane] = setting.noise[whole[lane]];
        noise[0] = (ints)((uints)both << 16) >> 16;
        noise[1] = both >> 16;
    }
    UNROLLED for (int at = 0; at <= wide; at++)
        features[count++] = clamp_ints((noise[at] >> FEATURE_SHIFT) - log_spread, -LOG_LIMIT, LOG_LIMIT);
    features[count++] = log_spread >> 1;
    features[count++] = AT(view->centre[CLIPPING]);
    features[count++] = all_ints(setting.place_feature);
    if (wide)
        features[count++] = all_ints(setting.mirrored_feature);
    if (wide && plane) {
        ints touching =
            AT(view->centre[TOUCHING_BASE]) * (1 << (BASE_SHIFT - MEMORY_SHIFT)) + AT(view->centre[TOUCHING_RESIDUAL]);
        ints ratio = log_level(reference >> MEMORY_SHIFT, setting.black) - log_level(touching, setting.black);
        features[count++] = clamp_ints(ratio, -LOG_LIMIT, LOG_LIMIT);
    }
    features[count] = all_ints(0);

    UNROLLED for (int at = 0; at < count; at += 2)
        inputs->features[at / 2][v] = pair_of(features[at], features[at + 1]);
    inputs->reference[v] = reference;
    inputs->quarters[v] = quarters;
    return count;
#undef AT
}
