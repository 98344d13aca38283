/* The residual layer's context model: the features that its network is given for each sample.
 *
 * The reference is `codec/rawmeta/bitstream/context.py`, which explains the words and the constants.
 */
#pragma once

#include "fixed_point.h"
#include "maps.h"
#include "perceptron.h"

#define LOG_LIMIT (4 * FEATURE_ONE)
#define MAX_FEATURES 52
#define MAX_LEVEL_FEATURE 3
#define STORED_BITS 4
#define STORED_SHIFT (FRACTION_BITS - STORED_BITS)
#define STORED_LIMIT (1 << 19)
#define MIN_SPREAD ((1 << STORED_BITS) / 4)
#define BASE_SHIFT (STORED_SHIFT + 2)
#define SIGNAL_FLOOR (4 << STORED_BITS)
#define QUARTER_BITS (FEATURE_BITS - 2)
/* A spread's index counts quarter octaves, and is less than this. */
#define SPREAD_COUNT 88
/* A sample has NEAR_COUNT near neighbours and FAR_COUNT far ones. */
#define NEAR_COUNT 4
#define FAR_COUNT 8
#define NEIGHBOURS (NEAR_COUNT + FAR_COUNT)
#define PASS_KINDS 3
#define TRANSPOSED_KIND 2

static const Offset PLANE_SITES[4] = {{0, 0}, {1, 1}, {0, 1}, {1, 0}};
static const Offset PASS_STARTS[PASS_KINDS] = {{1, 1}, {0, 1}, {1, 0}};
/* For each kind of pass, the near neighbours and then the far ones. */
static const Offset NEIGHBOUR_OFFSETS[PASS_KINDS][NEIGHBOURS] = {
    {{-1, -1}, {1, 1}, {-1, 1}, {1, -1}, {-1, -3}, {1, 3}, {-1, 3}, {1, -3}, {-3, -1}, {3, 1}, {-3, 1}, {3, -1}},
    {{-1, 0}, {1, 0}, {0, -1}, {0, 1}, {-1, -2}, {1, 2}, {-1, 2}, {1, -2}, {-2, -1}, {2, 1}, {-2, 1}, {2, -1}},
    {{0, -1}, {0, 1}, {-1, 0}, {1, 0}, {-2, -1}, {2, 1}, {2, -1}, {-2, 1}, {-1, -2}, {1, 2}, {1, -2}, {-1, 2}},
};
#define DIAGONALS NEIGHBOUR_OFFSETS[0]
#define AXES NEIGHBOUR_OFFSETS[1]
#define KNIGHT_MOVES (NEIGHBOUR_OFFSETS[1] + NEAR_COUNT)

/* The maps of a plane. */
enum {
    /* These three last until the tile is done, because later planes read them. The base is companded, not shifted. */
    RESIDUAL_MAP,
    ERROR_MAP,
    BASE_MAP,
    LASTING_MAPS,
    /* The log2 of the noise at the base, and how nearly the guide is clipped. */
    NOISE_MAP = LASTING_MAPS,
    CLIPPING_MAP,
    /* The rest are the reference's `_CrossPlaneMaps`, which plane 0 lacks. */
    CROSS_RESIDUAL_MAP,
    CROSS_BASE_MAP,
    CROSS_MAGNITUDE_MAP,
    CROSS_SMOOTH_MAGNITUDE_MAP,
    CROSS_ERROR_MAP,
    /* The first of four views of earlier planes' residuals, one for each adjacent site. They own no memory. */
    ADJACENT_MAPS,
    KNIGHT_MAP = ADJACENT_MAPS + NEAR_COUNT,
    DIAGONAL_MAP,
    MAP_COUNT
};
/* How many of those each plane uses. */
static const int MAPS_OF_PLANE[4] = {CROSS_RESIDUAL_MAP, KNIGHT_MAP, DIAGONAL_MAP, MAP_COUNT};

/* The maps of one plane, or of one level's grid within it. */
typedef struct {
    Shape shape;
    Map maps[MAP_COUNT];
} Plane;

/* Fills `views` with `count` views of the other planes' maps of the kind `map`, one for each of `offsets`.
 *
 * At each sample of plane number `plane`, a view shows the site that lies at its offset in the mosaic.
 *
 * `planes` are the tile's four planes. A plane's maps are grids with a number for each of its samples, such as the
 * residual, the error or the base. A view is a map that shares another's memory, shifted. */
INLINE void view_mosaic_neighbours(const Plane planes[4], int plane, int map, const Offset *offsets, int count,
                                   Map *views)
{
    static const int PLANE_AT_SITE[2][2] = {{0, 2}, {3, 1}};
    for (int i = 0; i < count; i++) {
        int row = PLANE_SITES[plane].row + offsets[i].row;
        int column = PLANE_SITES[plane].column + offsets[i].column;
        const Plane *source = &planes[PLANE_AT_SITE[row & 1][column & 1]];
        views[i] = shifted_map(source->maps[map], planes->shape, row >> 1, column >> 1);
    }
}

/* Fills map `target` of plane number `plane` with the mean of the maps `source` at four `offsets` in the mosaic.
 *
 * A base is shifted to quarter steps first. Errors count by their magnitudes, unless the target is CROSS_ERROR_MAP.
 *
 * `planes` are the tile's four planes. A plane's maps are grids with a number for each of its samples, such as the
 * residual, the error or the base. `target` and `source` are numbers of maps. */
INLINE void average_mosaic_neighbours(Plane planes[4], int plane, int target, int source, const Offset *offsets)
{
    const int shift = source == BASE_MAP ? BASE_SHIFT : 0;
    const int use_magnitudes = source == ERROR_MAP && target != CROSS_ERROR_MAP;
    Map views[NEAR_COUNT];
    view_mosaic_neighbours(planes, plane, source, offsets, NEAR_COUNT, views);
    mean_of_maps(planes[plane].maps[target], planes->shape, views, NEAR_COUNT, shift, use_magnitudes);
}

/* Blurs a plane's map `source` into its map `target`: the mean of the two samples on either side, along `axis`.
 *
 * A plane's maps are grids with a number for each of its samples, such as the residual, the error or the base.
 * `target` and `source` are numbers of maps in `plane`, and `axis` is one step down or one to the right. */
static void smooth_map(const Plane *plane, int target, int source, Offset axis)
{
    static const int DISTANCES[4] = {-2, -1, 1, 2};
    Map views[4];
    mirror_map(plane->maps[source], plane->shape);
    for (int i = 0; i < 4; i++)
        views[i] = shifted_map(plane->maps[source], plane->shape, DISTANCES[i] * axis.row, DISTANCES[i] * axis.column);
    mean_of_maps(plane->maps[target], plane->shape, views, 4, 0, 0);
}

/* Fills the cross-plane maps of plane number `plane`, 1 to 3, from the planes that are already coded.
 *
 * Their margins must have been mirrored as parts of the tile. Only version 2 needs the map of signed errors.
 *
 * `planes` are the tile's four planes. A cross-plane map gives, at each sample, the residuals, bases or errors of
 * earlier planes at the sites around it, mostly as a mean. `is_v2` says whether the format's version is 2. */
static void fill_cross_plane_maps(Plane planes[4], int plane, int is_v2)
{
    const Offset *adjacent = plane == 1 ? DIAGONALS : AXES;
    Plane *current = &planes[plane];
    average_mosaic_neighbours(planes, plane, CROSS_MAGNITUDE_MAP, ERROR_MAP, adjacent);
    if (is_v2)
        average_mosaic_neighbours(planes, plane, CROSS_ERROR_MAP, ERROR_MAP, adjacent);
    if (plane == 3) {
        /* The next map holds the diagonal sites' magnitudes for a moment, and the two are averaged. */
        average_mosaic_neighbours(planes, plane, CROSS_SMOOTH_MAGNITUDE_MAP, ERROR_MAP, DIAGONALS);
        mean_of_maps(current->maps[CROSS_MAGNITUDE_MAP], current->shape, current->maps + CROSS_MAGNITUDE_MAP, 2, 0, 0);
        average_mosaic_neighbours(planes, plane, DIAGONAL_MAP, RESIDUAL_MAP, DIAGONALS);
    }
    /* NOISE_MAP is filled later, and can hold the half-way result until then. */
    smooth_map(current, NOISE_MAP, CROSS_MAGNITUDE_MAP, (Offset){1, 0});
    smooth_map(current, CROSS_SMOOTH_MAGNITUDE_MAP, NOISE_MAP, (Offset){0, 1});
    view_mosaic_neighbours(planes, plane, RESIDUAL_MAP, adjacent, NEAR_COUNT, current->maps + ADJACENT_MAPS);
    average_mosaic_neighbours(planes, plane, CROSS_RESIDUAL_MAP, RESIDUAL_MAP, adjacent);
    average_mosaic_neighbours(planes, plane, CROSS_BASE_MAP, BASE_MAP, adjacent);
    if (plane > 1) {
        Map views[FAR_COUNT];
        view_mosaic_neighbours(planes, plane, RESIDUAL_MAP, KNIGHT_MOVES, FAR_COUNT, views);
        mean_of_maps(current->maps[KNIGHT_MAP], current->shape, views, FAR_COUNT, 0, 0);
    }
}

/* The addresses in the maps of all that the first sample of a pass reads. Any other sample adds one offset to each. */
typedef struct {
    /* Each map at the sample itself. */
    const int32_t *centre[MAP_COUNT];
    /* At the near neighbours, and then the far ones. */
    const int32_t *residuals[NEIGHBOURS], *errors[NEIGHBOURS];
    /* At the four closest samples that are neither near nor far neighbours. */
    const int32_t *errors_between[NEAR_COUNT];
    /* At the near neighbours. */
    const int32_t *bases[NEAR_COUNT], *cross_residuals[NEAR_COUNT], *cross_bases[NEAR_COUNT], *diagonals[NEAR_COUNT];
} PassView;

/* Finds the addresses that a pass of `kind` reads in `grid`, the maps of one level of plane number `plane`.
 *
 * It also brings the margins of the maps whose neighbours it reads up to date.
 *
 * A plane's maps are grids with a number for each of its samples, such as the residual, the error or the base. A
 * level is every `2 ** level`-th row and column of a plane. Kind 0 codes its odd columns of odd rows, kind 1 its
 * odd columns of even rows, and kind 2 its even columns of odd rows. The addresses are those for the pass's first
 * sample. */
static PassView prepare_pass_view(const Plane *grid, int plane, int kind)
{
    static const int PLAIN_ORDER[NEAR_COUNT] = {0, 1, 2, 3};
    static const int TRANSPOSED_DIAGONALS[NEAR_COUNT] = {0, 1, 3, 2};
    static const int TRANSPOSED_AXES[NEAR_COUNT] = {2, 3, 0, 1};
    const int *order = kind != TRANSPOSED_KIND ? PLAIN_ORDER : plane == 1 ? TRANSPOSED_DIAGONALS : TRANSPOSED_AXES;
    const Offset start = PASS_STARTS[kind];
    PassView view = {0};
    for (int map = 0; map < MAPS_OF_PLANE[plane]; map++) {
        int is_adjacent = map >= ADJACENT_MAPS && map < KNIGHT_MAP;
        int source = is_adjacent ? ADJACENT_MAPS + order[map - ADJACENT_MAPS] : map;
        view.centre[map] = map_element(grid->maps[source], grid->shape, start.row, start.column);
    }
    const struct {
        int map;
        int count;
        const int32_t **addresses;
    } groups[] = {
        {RESIDUAL_MAP, NEIGHBOURS, view.residuals},
        {ERROR_MAP, NEIGHBOURS, view.errors},
        {BASE_MAP, NEAR_COUNT, view.bases},
        {CROSS_RESIDUAL_MAP, NEAR_COUNT, view.cross_residuals},
        {CROSS_BASE_MAP, NEAR_COUNT, view.cross_bases},
        {DIAGONAL_MAP, NEAR_COUNT, view.diagonals},
    };
    const size_t group_count = sizeof(groups) / sizeof(*groups);
    /* A level of one row or one column has no pass of kind 0. */
    const int may_be_first_pass = kind == 0 || min64(grid->shape.rows, grid->shape.columns) == 1;
    for (size_t group = 0; group < group_count && groups[group].map < MAPS_OF_PLANE[plane]; group++) {
        Map map = grid->maps[groups[group].map];
        int changes_with_each_pass = groups[group].map <= ERROR_MAP;
        if (may_be_first_pass || changes_with_each_pass)
            mirror_map(map, grid->shape);
        for (int i = 0; i < groups[group].count; i++) {
            Offset offset = NEIGHBOUR_OFFSETS[kind][i];
            groups[group].addresses[i] =
                map_element(map, grid->shape, start.row + offset.row, start.column + offset.column);
        }
    }
    for (int i = 0; i < NEAR_COUNT; i++) {
        Offset offset = kind ? DIAGONALS[i] : AXES[i];
        view.errors_between[i] =
            map_element(grid->maps[ERROR_MAP], grid->shape, start.row + offset.row, start.column + offset.column);
    }
    return view;
}

/* Prefetches the rows of the maps that a pass of plane number `plane` first reads at `offset` from its first sample.
 *
 * A map's rows are too short for the processor's own prefetcher to follow.
 *
 * `view` holds the addresses that the first sample reads. A plane's maps are grids with a number for each of its
 * samples, such as the residual, the error or the base. */
INLINE void prefetch_pass_view(const PassView *view, int plane, int64_t offset)
{
    static const int LOWEST_NEIGHBOURS[] = {1, 7, 9, 11};
    const int map_count = MAPS_OF_PLANE[plane];
    UNROLLED for (int map = 0; map < map_count; map++) __builtin_prefetch(view->centre[map] + offset);
    UNROLLED for (int i = 0; i < NEAR_COUNT; i++) {
        __builtin_prefetch(view->residuals[LOWEST_NEIGHBOURS[i]] + offset);
        __builtin_prefetch(view->errors[LOWEST_NEIGHBOURS[i]] + offset);
    }
    UNROLLED for (int i = 1; i < NEAR_COUNT; i += 2) {
        __builtin_prefetch(view->bases[i] + offset);
        if (plane) {
            __builtin_prefetch(view->cross_residuals[i] + offset);
            __builtin_prefetch(view->cross_bases[i] + offset);
        }
        if (plane == 3)
            __builtin_prefetch(view->diagonals[i] + offset);
    }
}

/* Loads a vector at `offset` from each of `count` `addresses`, 4 or 8, and returns their mean, rounded down. */
INLINE ints load_mean(const int32_t *const *addresses, int count, int64_t offset)
{
    ints sum = {0};
    UNROLLED for (int i = 0; i < count; i++) sum += load_ints(addresses[i] + offset);
    return sum >> __builtin_ctz((unsigned)count);
}

/* Loads a vector at `offset` from each of `count` `addresses`, 4 or 8, and returns the mean of their magnitudes. */
INLINE ints load_mean_magnitude(const int32_t *const *addresses, int count, int64_t offset)
{
    ints sum = {0};
    UNROLLED for (int i = 0; i < count; i++) sum += abs_ints(load_ints(addresses[i] + offset));
    return sum >> __builtin_ctz((unsigned)count);
}

/* Rounds differences of companded values to the sixteenths of a step in which the maps store them, and clips them. */
INLINE ints to_sixteenths(ints values)
{
    return clamp_ints((values + (1 << (STORED_SHIFT - 1))) >> STORED_SHIFT, -STORED_LIMIT, STORED_LIMIT);
}

/* Converts a spread's index, in quarter octaves, to the log2 of the spread in steps, with FEATURE_BITS.
 *
 * The spread is the unit in which the network corrects its first guess of a sample. Its index is four times the
 * log2 of its size in sixteenths of a quantiser step. */
INLINE ints log_spread_of(ints spread_index) { return (spread_index << QUARTER_BITS) - STORED_BITS * FEATURE_ONE; }

/* Returns the factor that divides a difference by the spread with this index, and gives it FEATURE_BITS.
 *
 * It is 8, 7, 6 or 5 times a power of two, which is built as a float's exponent.
 *
 * The spread is the unit in which the network corrects its first guess of a sample. Its index is four times the
 * log2 of its size in sixteenths of a quantiser step. */
INLINE floats gain_of(ints spread_index)
{
    floats power_of_two = (floats)((EXPONENT_BIAS + FEATURE_BITS - 3 - (spread_index >> 2)) << MANTISSA_BITS);
    return CONVERT(8 - (spread_index & 3), floats) * power_of_two;
}

/* Returns about the log2 of how far `signal`, a companded brightness in sixteenths of a step, lies above black.
 * `black` is the companded black level, with STORED_SHIFT more fraction bits than `signal`. */
INLINE ints log_above_black(ints signal, int32_t black)
{
    ints above = signal - (black >> STORED_SHIFT);
    ints positive_part = above & (above > 0);
    return feature_log2(positive_part + SIGNAL_FLOOR);
}

/* The reference's `Batch`, for one block of samples. */
typedef struct {
    BlockValues feature_pairs[MAX_FEATURES / 2];
    BlockValues reference;
    BlockValues spread_index;
} BlockInputs;

/* What is the same for all samples of a pass. */
typedef struct {
    /* The companded values of the highest sample, and of the black level. */
    int32_t top, black;
    /* The features that tell the network the pass's level and kind. */
    int32_t pass_feature, transposed_feature;
    /* `CompandingTables.noise`. */
    const int32_t *noise;
} PassConstants;

/* Computes the features of one vector of samples, stores them as vector `v` of `inputs`, and returns their count.
 *
 * The samples lie `offset` elements after the first of their pass, whose addresses are in `view`. `plane` is the
 * plane's number and `is_v2` the format's version. Both must be constants, so that the loops unroll.
 *
 * `constants` has what all samples of the pass share: the companded highest and black values, the pass's own
 * features and the table of noise. `inputs` also receives each sample's reference value and the index of its
 * spread. */
INLINE int gather_features(int plane, int is_v2, const PassView *view, int64_t offset, PassConstants constants, int v,
                           BlockInputs *inputs)
{
#define LOAD(address) load_ints((address) + offset)
    ints features[MAX_FEATURES + 1];
    int count = 0;
    ints magnitudes[4];
    int magnitude_count = 0;

    /* The differences, which are divided by the spread below. */
    ints expected_residual = load_mean(view->residuals, NEAR_COUNT, offset);
    ints base = LOAD(view->centre[BASE_MAP]);
    ints texture = {0};
    UNROLLED for (int i = 0; i < NEIGHBOURS; i++) {
        features[count++] = LOAD(view->residuals[i]) - expected_residual;
        texture += abs_ints(features[i]);
    }
    features[count++] = expected_residual;
    UNROLLED for (int i = 0; i < NEAR_COUNT; i++)
        features[count++] = (LOAD(view->bases[i]) >> BASE_SHIFT) - (base >> BASE_SHIFT);
    magnitudes[magnitude_count++] = load_mean_magnitude(view->errors, NEAR_COUNT, offset);
    magnitudes[magnitude_count++] = load_mean_magnitude(view->errors + NEAR_COUNT, FAR_COUNT, offset);
    if (plane) {
        ints adjacent_mean = LOAD(view->centre[CROSS_RESIDUAL_MAP]);
        UNROLLED for (int i = 0; i < NEAR_COUNT; i++)
            features[count++] = LOAD(view->cross_residuals[i]) - adjacent_mean;
        UNROLLED for (int i = 0; i < NEAR_COUNT; i++)
            features[count++] = LOAD(view->centre[ADJACENT_MAPS + i]) - adjacent_mean;
        if (plane > 1)
            features[count++] = LOAD(view->centre[KNIGHT_MAP]) - adjacent_mean;
        features[count++] = expected_residual - adjacent_mean;
        features[count++] = load_mean(view->cross_bases, NEAR_COUNT, offset) - LOAD(view->centre[CROSS_BASE_MAP]);
        features[count++] = adjacent_mean;
        magnitudes[magnitude_count++] = LOAD(view->centre[CROSS_MAGNITUDE_MAP]);
        magnitudes[magnitude_count++] = LOAD(view->centre[CROSS_SMOOTH_MAGNITUDE_MAP]);
    }
    if (plane == 3)
        UNROLLED for (int i = 0; i < NEAR_COUNT; i++)
            features[count++] = LOAD(view->diagonals[i]) - LOAD(view->centre[DIAGONAL_MAP]);
    if (is_v2) {
        UNROLLED for (int i = 0; i < NEAR_COUNT; i++) features[count++] = LOAD(view->errors[i]);
        features[count++] = load_mean(view->errors + NEAR_COUNT, FAR_COUNT, offset);
        features[count++] = load_mean(view->errors_between, NEAR_COUNT, offset);
        if (plane)
            features[count++] = LOAD(view->centre[CROSS_ERROR_MAP]);
    }
    ints reference = base + expected_residual * (1 << STORED_SHIFT);
    features[count++] = (constants.top - reference) >> STORED_SHIFT;

    ints spread = (texture >> 5) + ((magnitudes[0] + magnitudes[magnitude_count - 1]) >> 2) + MIN_SPREAD;
    ints spread_index = feature_log2(spread) >> QUARTER_BITS;
    ints log_spread = log_spread_of(spread_index);
    floats gain = gain_of(spread_index);
    _Pragma("GCC unroll 64") for (int i = 0; i < count; i++)
        features[i] = rounded_product(features[i], gain, -FEATURE_LIMIT, FEATURE_LIMIT);

    /* The logarithms of the errors' magnitudes and of the noise, relative to the spread. */
    UNROLLED for (int i = 0; i < magnitude_count; i++) {
        ints log_ratio = feature_log2(magnitudes[i] + MIN_SPREAD / 2) - (spread_index << QUARTER_BITS);
        features[count++] = clamp_ints(log_ratio, -LOG_LIMIT, LOG_LIMIT);
    }
    ints log_noise[2] = {LOAD(view->centre[NOISE_MAP])};
    const int noise_count = is_v2 ? 2 : 1;
    if (is_v2) {
        ints whole_steps = clamp_ints(reference, 0, constants.top) >> FRACTION_BITS;
        ints pair;
        for (int lane = 0; lane < LANES; lane++)
            pair[lane] = constants.noise[whole_steps[lane]];
        log_noise[0] = first_of_pair(pair);
        log_noise[1] = second_of_pair(pair);
    }
    UNROLLED for (int i = 0; i < noise_count; i++)
        features[count++] = clamp_ints((log_noise[i] >> FEATURE_SHIFT) - log_spread, -LOG_LIMIT, LOG_LIMIT);

    features[count++] = log_spread >> 1;
    features[count++] = LOAD(view->centre[CLIPPING_MAP]);
    features[count++] = splat_ints(constants.pass_feature);
    if (is_v2)
        features[count++] = splat_ints(constants.transposed_feature);
    if (is_v2 && plane) {
        ints adjacent_base = LOAD(view->centre[CROSS_BASE_MAP]) * (1 << (BASE_SHIFT - STORED_SHIFT));
        ints adjacent_signal = adjacent_base + LOAD(view->centre[CROSS_RESIDUAL_MAP]);
        ints log_ratio = log_above_black(reference >> STORED_SHIFT, constants.black) -
                         log_above_black(adjacent_signal, constants.black);
        features[count++] = clamp_ints(log_ratio, -LOG_LIMIT, LOG_LIMIT);
    }

    features[count] = splat_ints(0); /* It completes the last pair if the count is odd. */
    UNROLLED for (int i = 0; i < count; i += 2)
        inputs->feature_pairs[i / 2][v] = pack_pair(features[i], features[i + 1]);
    inputs->reference[v] = reference;
    inputs->spread_index[v] = spread_index;
    return count;
#undef LOAD
}
