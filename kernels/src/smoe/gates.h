/* What smoe's kernels share: the shapes of blocks, their gates at many points, and the basis made from those.
 * It follows `shapes.py`, `gates.py` and `basis.py` of `codec/smoe/bitstream/`.
 */
#pragma once

#include <math.h>

#include "model.h"
#include "../common/simd.h"

enum { FLAT, FREE, EDGE, RIDGE, SPOT, KEPT, FAMILIES };
enum { MIN_SIZE = 4, MAX_SIZE = 64, SIZES = 5, FIELDS = 4, FIELD_VALUES = 32 };
/* A block has one logit, one basis vector and one coefficient fewer than it has kernels. */
enum { KERNELS = 4, VECTORS = KERNELS - 1, TERMS = 6 };
enum { COARSE_LATTICE = 8, FINE_LATTICE = 16, LISTED_LATTICE = 32 };
/* Each of a block's edges has 4 points: the top and left ones lead, the bottom and right ones trail. */
enum { EDGE_POINTS = 4, LEADING_POINTS = 2 * EDGE_POINTS, RIM_POINTS = 4 * EDGE_POINTS };

#define BANDWIDTH 32.f
/* Logits are taken to base 2 here. */
#define OCTAVES 1.44269504f
#define MIN_LOGIT (-35 * OCTAVES)
#define MAX_LOGIT (70 * OCTAVES)
#define BASIS_RIDGE 2e-4f
#define PI 3.14159265358979323846

/* Runs `statement` with `vectors`, which is 1, 2 or 3, as a constant, so that loops over it unroll. */
#define WITH_CONSTANT(vectors, statement)                                                                             \
    if (vectors == 1) {                                                                                               \
        const int vectors = 1;                                                                                        \
        statement;                                                                                                    \
    } else if (vectors == 2) {                                                                                        \
        const int vectors = 2;                                                                                        \
        statement;                                                                                                    \
    } else {                                                                                                          \
        const int vectors = 3;                                                                                        \
        statement;                                                                                                    \
    }

INLINE int vectors_of(int family)
{
    return family == FREE ? 3 : family == RIDGE ? 2 : family == EDGE || family == SPOT;
}

/* A size's place among the five. */
INLINE int level_of(int64_t size) { return __builtin_ctzll((uint64_t)clamp(size, MIN_SIZE, MAX_SIZE) / MIN_SIZE); }

INLINE int64_t cells_in(int64_t length, int64_t size) { return (length + size - 1) / size; }

/* Where a family's and size's part of `shapes.field_tables` begins. */
INLINE int field_table(int family, int level) { return (family * SIZES + level) * FIELDS * FIELD_VALUES; }

/* Points */

/* Positions from 0 to 1 across a block, filled out to whole vectors. After `period` of them, a whole number of
 * vectors, `x` repeats and `y` has grown by `rise`. */
typedef struct {
    int64_t count, period;
    float rise, *y, *x;
} Points;

INLINE Points take_points(Scratch *scratch, int64_t count)
{
    return (Points){count, count, 0, take(scratch, count, sizeof(float)), take(scratch, count, sizeof(float))};
}

INLINE Points take_lattice(Scratch *scratch, int side)
{
    Points points = take_points(scratch, (int64_t)side * side);
    if (side % LANES == 0 || (LANES % side == 0 && points.count >= LANES)) {
        points.period = most(side, LANES);
        points.rise = (float)points.period / (float)points.count;
    }
    for (int64_t row = 0; row < side && !scratch->failed; row++)
        for (int column = 0; column < side; column++) {
            points.y[row * side + column] = ((float)row + 0.5f) / (float)side;
            points.x[row * side + column] = ((float)column + 0.5f) / (float)side;
        }
    return points;
}

INLINE void take_lattices(Scratch *scratch, int largest, Points *by_level)
{
    for (int level = 0; level <= level_of(largest); level++)
        by_level[level] = take_lattice(scratch, MIN_SIZE << level);
}

INLINE Points take_rim(Scratch *scratch)
{
    Points points = take_points(scratch, RIM_POINTS);
    for (int at = 0; at < RIM_POINTS && !scratch->failed; at++) {
        float along = ((float)(at % EDGE_POINTS) + 0.5f) / EDGE_POINTS, edge = at >= LEADING_POINTS;
        int upright = at / EDGE_POINTS % 2;
        points.y[at] = upright ? along : edge;
        points.x[at] = upright ? edge : along;
    }
    return points;
}

/* Shapes */

INLINE void set_kernel(float *centre, float *steering, double y, double x, double yy, double yx, double xx)
{
    centre[0] = (float)y;
    centre[1] = (float)x;
    steering[0] = (float)yy;
    steering[1] = steering[2] = (float)yx;
    steering[3] = (float)xx;
}

/* The centres (kernels, 2) and steering (kernels, 2, 2) of an EDGE, RIDGE or SPOT. */
INLINE void listed_kernels(const double *values, int family, int level, const int32_t *fields, float *centres,
                           float *steering)
{
    double value[FIELDS];
    for (int field = 0; field < FIELDS; field++)
        value[field] =
            values[field_table(family, level) + field * FIELD_VALUES + clamp(fields[field], 0, FIELD_VALUES - 1)];
    double sine = sin(PI * value[0]), cosine = cos(PI * value[0]);
    double middle = (value[1] - 0.5) * (fabs(sine) + fabs(cosine));
    for (int kernel = 0; kernel <= vectors_of(family); kernel++) {
        double offset = 0, across, along;
        if (family == EDGE) {
            const double gap = 1. / 8, side = kernel ? 1 : -1, softness = value[2], bend = value[3];
            offset = gap * side;
            across = 1 / (4 * gap * softness);
            along = across * (1 + bend * side) / 4;
        } else if (family == RIDGE) {
            const double width = value[2];
            offset = kernel == 0 ? 0 : kernel == 1 ? -width : width;
            across = 2.5 / (width * width);
            along = 1;
        } else {
            const double radius = value[3], narrow = kernel ? 0 : 1 / (radius * radius), stretch = value[0] < 0 ? 1 : 3;
            across = 1 + narrow * stretch;
            along = 1 + narrow / stretch;
        }
        double y = family == SPOT ? value[1] : 0.5 + (middle + offset) * sine;
        double x = family == SPOT ? value[2] : 0.5 + (middle + offset) * cosine;
        set_kernel(centres + 2 * kernel, steering + 4 * kernel, y, x, across * sine * sine + along * cosine * cosine,
                   (across - along) * sine * cosine, across * cosine * cosine + along * sine * sine);
    }
}

INLINE void free_kernels(const int32_t *cells, int grid, float *centres, float *steering)
{
    for (int kernel = 0; kernel < KERNELS; kernel++)
        set_kernel(centres + 2 * kernel, steering + 4 * kernel, ((float)(cells[kernel] / grid) + 0.5f) / (float)grid,
                   ((float)(cells[kernel] % grid) + 0.5f) / (float)grid, BANDWIDTH, 0, BANDWIDTH);
}

/* Gates */

/* `quadratics` is (vectors, TERMS). */
INLINE void logit_quadratics(int vectors, const float *centres, const float *steering, float *quadratics)
{
    double first[TERMS] = {0};
    for (int kernel = 0; kernel <= vectors; kernel++, centres += 2, steering += 4) {
        double y = centres[0], x = centres[1], yy = steering[0], yx = steering[1], xx = steering[3];
        double pull_y = yy * y + yx * x, pull_x = yx * y + xx * x;
        double exponent[TERMS] = {pull_y * y + pull_x * x, -2 * pull_y, -2 * pull_x, yy, 2 * yx, xx};
        for (int term = 0; term < TERMS; term++)
            if (kernel == 0)
                first[term] = exponent[term];
            else
                *quadratics++ = (float)(first[term] - exponent[term]);
    }
}

/* Within 3e-6 of the true value, relatively, for `x` from -125 to 125: enough for gates, and quick. */
INLINE floats power_of_two(floats x)
{
    static const float terms[] = {0.00958285287f, 0.0559064249f, 0.240240986f, 0.693124193f, 1};
    floats shifted = x + 0x1.8p23f; /* Its last bits are the nearest whole number. */
    floats rest = x - (shifted - 0x1.8p23f), series = all_floats(terms[0]);
    UNROLLED for (int order = 1; order < 5; order++)
        series = series * rest + terms[order];
    return (floats)((uints)series + ((uints)shifted << 23));
}

INLINE floats odds_of(floats logit) { return power_of_two(clamp_floats(logit, MIN_LOGIT, MAX_LOGIT)); }

/* A block's logits along one vector of `x`, as quadratics in `y`. */
typedef struct {
    floats constants[VECTORS], slopes[VECTORS];
    float bends[VECTORS];
} Logits;

INLINE Logits logits_along(int vectors, const float *quadratics, floats x)
{
    Logits logits = {0};
    UNROLLED for (int later = 0; later < vectors; later++, quadratics += TERMS) {
        logits.constants[later] = OCTAVES * (quadratics[0] + x * (quadratics[2] + quadratics[5] * x));
        logits.slopes[later] = OCTAVES * (quadratics[1] + quadratics[4] * x);
        logits.bends[later] = OCTAVES * quadratics[3];
    }
    return logits;
}

INLINE floats logit_at(const Logits *logits, int later, floats y)
{
    return logits->constants[later] + y * (logits->slopes[later] + logits->bends[later] * y);
}

/* Goes through points a period at a time, from the vector at `start`. The logits of four radial kernels are linear,
 * and within a block never reach the limits, so their odds only grow by a factor. */
typedef struct {
    Logits logits;
    floats odds[VECTORS], factors[VECTORS];
} Column;

INLINE Column begin_column(int vectors, const float *quadratics, Points points, int64_t start)
{
    Column column;
    column.logits = logits_along(vectors, quadratics, load_floats(points.x + start));
    UNROLLED for (int later = 0; later < vectors && vectors == VECTORS; later++) {
        floats logit = logit_at(&column.logits, later, load_floats(points.y + start));
        column.odds[later] = power_of_two(clamp_floats(logit, -MAX_LOGIT, MAX_LOGIT));
        column.factors[later] = all_floats(1);
        if (points.rise) /* An error here would grow with every row, so this takes the more exact function. */
            column.factors[later] = exp_floats(column.logits.slopes[later] * (points.rise / OCTAVES));
    }
    return column;
}

INLINE void next_odds(int vectors, Column *column, const float *y, floats *odds)
{
    UNROLLED for (int later = 0; later < vectors; later++)
        if (vectors == VECTORS) {
            odds[later] = column->odds[later];
            column->odds[later] *= column->factors[later];
        } else {
            odds[later] = odds_of(logit_at(&column->logits, later, load_floats(y)));
        }
}

/* Runs the statements for each vector of `points`, with its place in `at` and its `odds`. */
#define FOR_ODDS(vectors, quadratics, points, ...)                                                                    \
    for (int64_t start = 0; start < (points).period; start += LANES) {                                                \
        Column column = begin_column(vectors, quadratics, points, start);                                             \
        for (int64_t at = start; at < (points).count; at += (points).period) {                                        \
            floats odds[VECTORS];                                                                                     \
            next_odds(vectors, &column, (points).y + at, odds);                                                       \
            __VA_ARGS__                                                                                               \
        }                                                                                                             \
    }

/* The share of every kernel but the last. None is so small that it is subnormal, which some processors find slow. */
INLINE void gates_of(int vectors, const floats *odds, floats *gates)
{
    floats total = all_floats(1);
    UNROLLED for (int later = 0; later < vectors; later++)
        total += odds[later];
    gates[0] = 1 / total;
    UNROLLED for (int later = 1; later < vectors; later++)
        gates[later] = max_floats(odds[later - 1], total * 1e-18f) * gates[0];
}

/* One block, ready to be sampled. */
typedef struct {
    int vectors;
    float quadratics[VECTORS * TERMS];
    /* The first expert, and how far each later one lies above it. */
    float first, rises[VECTORS];
} Mixture;

INLINE Mixture mixture_of(const SmoeBlocks *blocks, int64_t index)
{
    const float *experts = blocks->experts + index * KERNELS;
    Mixture mixture = {.vectors = (int)clamp(blocks->counts[index] - 1, 0, VECTORS), .first = experts[0]};
    if (mixture.vectors)
        logit_quadratics(mixture.vectors, blocks->centres + index * KERNELS * 2, blocks->steering + index * KERNELS * 4,
                         mixture.quadratics);
    for (int later = 0; later < VECTORS; later++)
        mixture.rises[later] = experts[later + 1] - experts[0];
    return mixture;
}

INLINE floats mix(const Mixture *mixture, int vectors, const floats *odds)
{
    floats total = all_floats(1), sum = all_floats(0);
    UNROLLED for (int later = 0; later < vectors; later++) {
        total += odds[later];
        sum += odds[later] * mixture->rises[later];
    }
    return vectors ? mixture->first + sum / total : all_floats(mixture->first);
}

INLINE void sample_shaped(const Mixture *mixture, int vectors, Points points, float *restrict samples)
{
    FOR_ODDS(vectors, mixture->quadratics, points, store_floats(samples + at, mix(mixture, vectors, odds));)
}

/* Writes whole vectors. */
INLINE void sample_mixture(Mixture mixture, Points points, float *samples)
{
    int vectors = mixture.vectors;
    if (!vectors)
        sample_shaped(&mixture, 0, points, samples);
    else
        WITH_CONSTANT(vectors, sample_shaped(&mixture, vectors, points, samples))
}

/* The basis */

typedef struct {
    float means[VECTORS], mixing[VECTORS][VECTORS];
} Basis;

/* Also fills `details` (vectors, points). */
INLINE Basis basis_of(int vectors, const float *quadratics, Points lattice, float *restrict details)
{
    const int64_t count = lattice.count;
    floats gates[VECTORS], sums[VECTORS] = {0}, products[VECTORS][VECTORS] = {0};
    FOR_ODDS(vectors, quadratics, lattice, {
        gates_of(vectors, odds, gates);
        for (int gate = 0; gate < vectors; gate++) {
            store_floats(details + gate * count + at, gates[gate]);
            sums[gate] += gates[gate];
        }
    })
    Basis basis = {0};
    float share = 1 / (float)count;
    UNROLLED for (int gate = 0; gate < vectors; gate++)
        basis.means[gate] = sum_floats(sums[gate]) * share;
    for (int64_t at = 0; at < count; at += LANES)
        UNROLLED for (int gate = 0; gate < vectors; gate++) {
            gates[gate] = load_floats(details + gate * count + at) - basis.means[gate];
            store_floats(details + gate * count + at, gates[gate]);
            UNROLLED for (int other = 0; other <= gate; other++)
                products[gate][other] += gates[gate] * gates[other];
        }
    /* The inverse of the covariances' Cholesky factor, row by row. */
    UNROLLED for (int row = 0; row < vectors; row++) {
        float covariances[VECTORS];
        UNROLLED for (int gate = 0; gate <= row; gate++)
            covariances[gate] = sum_floats(products[row][gate]) * share;
        float left = covariances[row];
        UNROLLED for (int earlier = 0; earlier < row; earlier++) {
            float shared = 0;
            UNROLLED for (int gate = 0; gate <= earlier; gate++)
                shared += basis.mixing[earlier][gate] * covariances[gate];
            UNROLLED for (int gate = 0; gate <= earlier; gate++)
                basis.mixing[row][gate] -= shared * basis.mixing[earlier][gate];
            left -= shared * shared;
        }
        basis.mixing[row][row] = 1;
        float scale = 1 / sqrtf((left > 0 ? left : 0) + BASIS_RIDGE);
        UNROLLED for (int gate = 0; gate <= row; gate++)
            basis.mixing[row][gate] *= scale;
    }
    return basis;
}
