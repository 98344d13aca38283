/* Evaluating a block's gates and mixture at many points, and the basis that is made from the gates.
 * The references are `gates.py`, `blocks.py` and `basis.py` in `codec/smoe/bitstream/`.
 *
 * A kernel's *ratio* at a point is its value over that of the block's first kernel. Its *logit* is the logarithm of
 * that ratio, which is a quadratic in y and x.
 */
#pragma once

#include "shapes.h"

/* A quadratic has coefficients for 1, y, x, y * y, y * x and x * x, in that order. */
enum { TERMS = 6 };
/* A block's border has EDGE_POINTS points on each of its top, left, bottom and right edges, in that order. */
enum { EDGE_POINTS = 4, TOP_LEFT_POINTS = 2 * EDGE_POINTS, BORDER_POINTS = 4 * EDGE_POINTS };

/* Logits are evaluated to base 2 here, and clipped to this range. */
#define LOG2_E 1.44269504f
#define MIN_LOGIT (-35 * LOG2_E)
#define MAX_LOGIT (70 * LOG2_E)
/* No gate is smaller than this, so none is subnormal, which some processors find slow. */
#define MIN_GATE 1e-18f
/* Added to each basis vector's variance, so that the basis is defined where kernels coincide. */
#define BASIS_RIDGE 2e-4f

/* Run `statement` with the variable `vectors`, which is 1, 2 or 3, as a constant, so that loops over it unroll. */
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

/* Points */

/* Positions from 0 to 1 across a block. */
typedef struct {
    int64_t count;
    /* After `period` points, a whole number of SIMD vectors, `x` repeats and `y` has grown by `y_step`.
     * For points without such a pattern, `period` is `count` and `y_step` is zero. */
    int64_t period;
    float y_step;
    /* Padded with zeros to whole SIMD vectors. */
    float *y, *x;
} Points;

/* Allocate `count` points from `scratch`, all at (0, 0). */
INLINE Points allocate_points(Scratch *scratch, int64_t count)
{
    Points points = {.count = count, .period = count};
    points.y = scratch_alloc(scratch, round_up(count, LANES), sizeof(float));
    points.x = scratch_alloc(scratch, round_up(count, LANES), sizeof(float));
    return points;
}

/* Return the pixel centres of a block of `side` by `side` pixels, row by row, allocated from `scratch`. */
INLINE Points make_lattice(Scratch *scratch, int side)
{
    Points points = allocate_points(scratch, (int64_t)side * side);
    int row_is_whole_vectors = side % LANES == 0;
    int vector_is_whole_rows = LANES % side == 0 && points.count >= LANES;
    if (row_is_whole_vectors || vector_is_whole_rows) {
        points.period = max64(side, LANES);
        points.y_step = (float)points.period / (float)points.count;
    }
    for (int64_t row = 0; row < side && !scratch->failed; row++)
        for (int column = 0; column < side; column++) {
            points.y[row * side + column] = ((float)row + 0.5f) / (float)side;
            points.x[row * side + column] = ((float)column + 0.5f) / (float)side;
        }
    return points;
}

/* Fill `lattices`, by size index, with the pixel centres of blocks of every side from 4 to `largest`. */
INLINE void make_lattices(Scratch *scratch, int largest, Points *lattices)
{
    for (int level = 0; level <= size_index(largest); level++)
        lattices[level] = make_lattice(scratch, MIN_SIZE << level);
}

/* Return four evenly spread points on each of a block's top, left, bottom and right edges, allocated from `scratch`. */
INLINE Points make_border(Scratch *scratch)
{
    Points points = allocate_points(scratch, BORDER_POINTS);
    for (int at = 0; at < BORDER_POINTS && !scratch->failed; at++) {
        float along = ((float)(at % EDGE_POINTS) + 0.5f) / EDGE_POINTS;
        float edge = at < TOP_LEFT_POINTS ? 0 : 1;
        int is_vertical = at / EDGE_POINTS % 2;
        points.y[at] = is_vertical ? along : edge;
        points.x[at] = is_vertical ? edge : along;
    }
    return points;
}

/* Gates */

/* Fill `quadratics` (vectors, TERMS) with the natural log of each later kernel over a block's first, as a quadratic in
 * y and x. The block has `vectors` + 1 kernels, with `centres` (kernels, 2) and `steering` (kernels, 2, 2). */
INLINE void logit_quadratics(int vectors, const float *centres, const float *steering, float *quadratics)
{
    double first[TERMS] = {0};
    for (int kernel = 0; kernel <= vectors; kernel++, centres += 2, steering += 4) {
        double y = centres[0], x = centres[1];
        double yy = steering[0], yx = steering[1], xx = steering[3];
        double steered_y = yy * y + yx * x;
        double steered_x = yx * y + xx * x;
        double exponent[TERMS] = {steered_y * y + steered_x * x, -2 * steered_y, -2 * steered_x, yy, 2 * yx, xx};
        for (int term = 0; term < TERMS; term++)
            if (kernel == 0)
                first[term] = exponent[term];
            else
                *quadratics++ = (float)(first[term] - exponent[term]);
    }
}

/* Return 2 to the power of each lane of `x`, from -125 to 125, with a relative error under 3e-6: enough for gates. */
INLINE floats fast_exp2(floats x)
{
    static const float polynomial[] = {0.00958285287f, 0.0559064249f, 0.240240986f, 0.693124193f, 1};
    floats shifted = x + 0x1.8p23f; /* Its last bits are the nearest integer. */
    floats fraction = x - (shifted - 0x1.8p23f);
    floats series = splat_floats(polynomial[0]);
    UNROLLED for (int order = 1; order < 5; order++)
        series = series * fraction + polynomial[order];
    return (floats)((uints)series + ((uints)shifted << 23)); /* Add the integer to the float's exponent. */
}

/* Return a kernel's value over that of its block's first kernel, from `logit`, the base-2 logarithm of that ratio. */
INLINE floats ratio_from_logit(floats logit) { return fast_exp2(clamp_floats(logit, MIN_LOGIT, MAX_LOGIT)); }

/* A block's base-2 logits at one SIMD vector of x positions, as quadratics in y alone. */
typedef struct {
    floats constant[MAX_VECTORS], linear[MAX_VECTORS];
    float quadratic[MAX_VECTORS];
} Logits;

/* Fix `x` in a block's `quadratics` (vectors, TERMS), and return them as base-2 quadratics in y alone. `vectors` is
 * the number of the block's kernels after the first. Each quadratic, in y and x, is the logit of one such kernel. */
INLINE Logits logits_at_x(int vectors, const float *quadratics, floats x)
{
    Logits logits = {0};
    UNROLLED for (int later = 0; later < vectors; later++, quadratics += TERMS) {
        logits.constant[later] = LOG2_E * (quadratics[0] + x * (quadratics[2] + quadratics[5] * x));
        logits.linear[later] = LOG2_E * (quadratics[1] + quadratics[4] * x);
        logits.quadratic[later] = LOG2_E * quadratics[3];
    }
    return logits;
}

/* Evaluate `logits` at the positions `y`, for the kernel with the index `later` among those after the first. */
INLINE floats logit_at_y(const Logits *logits, int later, floats y)
{
    return logits->constant[later] + y * (logits->linear[later] + logits->quadratic[later] * y);
}

/* The state of a walk down a block at one SIMD vector of x positions.
 * The logits of four radial kernels are linear, and within a block never reach the limits. Their `ratios` therefore
 * only need multiplying by constant `factors` at each step. */
typedef struct {
    Logits logits;
    floats ratios[MAX_VECTORS], factors[MAX_VECTORS];
} ColumnWalk;

/* Begin a walk down a block with `quadratics` (vectors, TERMS), from the SIMD vector of `points` at index `start`.
 * `vectors` is the number of the block's kernels after the first. Each quadratic, in y and x, is the logit of one
 * such kernel. A walk evaluates the kernels row after row, at one SIMD vector of x positions. */
INLINE ColumnWalk begin_column(int vectors, const float *quadratics, Points points, int64_t start)
{
    const int is_radial = vectors == MAX_VECTORS;
    ColumnWalk column;
    column.logits = logits_at_x(vectors, quadratics, load_floats(points.x + start));
    UNROLLED for (int later = 0; later < vectors && is_radial; later++) {
        floats logit = logit_at_y(&column.logits, later, load_floats(points.y + start));
        column.ratios[later] = fast_exp2(clamp_floats(logit, -MAX_LOGIT, MAX_LOGIT));
        column.factors[later] = splat_floats(1);
        if (points.y_step) /* An error here would grow with every row, so this takes the more exact function. */
            column.factors[later] = exp_floats(column.logits.linear[later] * (points.y_step / LOG2_E));
    }
    return column;
}

/* Take the next step of the walk `column`, to the SIMD vector of positions at `y`. Fill `ratios` (vectors) with each
 * later kernel's value there over the first kernel's. `vectors` is the number of the block's kernels after the
 * first. A walk evaluates the kernels row after row, at one SIMD vector of x positions. */
INLINE void next_ratios(int vectors, ColumnWalk *column, const float *y, floats *ratios)
{
    UNROLLED for (int later = 0; later < vectors; later++)
        if (vectors == MAX_VECTORS) {
            ratios[later] = column->ratios[later];
            column->ratios[later] *= column->factors[later];
        } else {
            ratios[later] = ratio_from_logit(logit_at_y(&column->logits, later, load_floats(y)));
        }
}

/* Run the statements for each SIMD vector of `points`, in a block with `quadratics` (vectors, TERMS).
 * They see the index of the vector's first point as `at`, and the later kernels' ratios there as `ratios`. */
#define FOR_RATIOS(vectors, quadratics, points, ...)                                                                  \
    for (int64_t start = 0; start < (points).period; start += LANES) {                                                \
        ColumnWalk column = begin_column(vectors, quadratics, points, start);                                         \
        for (int64_t at = start; at < (points).count; at += (points).period) {                                        \
            floats ratios[MAX_VECTORS];                                                                               \
            next_ratios(vectors, &column, (points).y + at, ratios);                                                   \
            __VA_ARGS__                                                                                               \
        }                                                                                                             \
    }

/* Fill `gates` (vectors) with the gate of every kernel but the last, from the later kernels' `ratios` to the first.
 * `vectors` is the number of the block's kernels after the first. */
INLINE void gates_from_ratios(int vectors, const floats *ratios, floats *gates)
{
    floats total = splat_floats(1);
    UNROLLED for (int later = 0; later < vectors; later++)
        total += ratios[later];
    gates[0] = 1 / total;
    UNROLLED for (int later = 1; later < vectors; later++)
        gates[later] = max_floats(ratios[later - 1], total * MIN_GATE) * gates[0];
}

/* Mixtures */

/* One block, ready to be sampled. */
typedef struct {
    int vectors;
    float quadratics[MAX_VECTORS * TERMS];
    float first_expert;
    /* Each later expert minus the first. */
    float differences[MAX_VECTORS];
} Mixture;

/* Prepare the block number `index` of `blocks` for sampling. */
INLINE Mixture prepare_mixture(const SmoeBlocks *blocks, int64_t index)
{
    const float *experts = blocks->experts + index * KERNELS;
    Mixture mixture = {.vectors = (int)clamp(blocks->counts[index] - 1, 0, MAX_VECTORS), .first_expert = experts[0]};
    if (mixture.vectors)
        logit_quadratics(mixture.vectors, blocks->centres + index * KERNELS * 2, blocks->steering + index * KERNELS * 4,
                         mixture.quadratics);
    for (int later = 0; later < MAX_VECTORS; later++)
        mixture.differences[later] = experts[later + 1] - experts[0];
    return mixture;
}

/* Return a block's samples, the gated mean of its experts, at points where its `vectors` later kernels have `ratios`
 * to the first. */
INLINE floats mix_experts(const Mixture *mixture, int vectors, const floats *ratios)
{
    floats total = splat_floats(1);
    floats weighted_sum = splat_floats(0);
    UNROLLED for (int later = 0; later < vectors; later++) {
        total += ratios[later];
        weighted_sum += ratios[later] * mixture->differences[later];
    }
    return vectors ? mixture->first_expert + weighted_sum / total : splat_floats(mixture->first_expert);
}

/* Fill `samples` with the values of one block at `points`. `vectors` is `mixture->vectors`, as a constant. `vectors`
 * is the number of the block's kernels after the first. `mixture` holds the block's kernels and experts, and
 * `points` run from 0 to 1 across it. */
INLINE void sample_unrolled(const Mixture *mixture, int vectors, Points points, float *restrict samples)
{
    FOR_RATIOS(vectors, mixture->quadratics, points, store_floats(samples + at, mix_experts(mixture, vectors, ratios));)
}

/* Fill `samples` with the values of one block at `points`. It needs room for whole SIMD vectors. `mixture` holds the
 * block's kernels and experts, and `points` run from 0 to 1 across it. */
INLINE void sample_mixture(Mixture mixture, Points points, float *samples)
{
    int vectors = mixture.vectors;
    if (!vectors)
        sample_unrolled(&mixture, 0, points, samples);
    else
        WITH_CONSTANT(vectors, sample_unrolled(&mixture, vectors, points, samples))
}

/* The basis */

/* One block's orthonormal basis: vector `v` is the sum over `g` of `mixing[v][g] * (gate g - gate_means[g])`. */
typedef struct {
    float gate_means[MAX_VECTORS];
    float mixing[MAX_VECTORS][MAX_VECTORS];
} Basis;

/* Return the orthonormal basis over the points `lattice` of a block with `quadratics` (vectors, TERMS). Also fill
 * `centred_gates` (vectors, points) with every gate but the last, minus its mean. `vectors` is the number of the
 * block's kernels after the first. Each quadratic, in y and x, is the logit of one such kernel. */
INLINE Basis build_basis(int vectors, const float *quadratics, Points lattice, float *restrict centred_gates)
{
    const int64_t count = lattice.count;
    floats gates[MAX_VECTORS];
    floats sums[MAX_VECTORS] = {0};
    floats products[MAX_VECTORS][MAX_VECTORS] = {0};
    FOR_RATIOS(vectors, quadratics, lattice, {
        gates_from_ratios(vectors, ratios, gates);
        for (int gate = 0; gate < vectors; gate++) {
            store_floats(centred_gates + gate * count + at, gates[gate]);
            sums[gate] += gates[gate];
        }
    })
    Basis basis = {0};
    float per_point = 1 / (float)count;
    UNROLLED for (int gate = 0; gate < vectors; gate++)
        basis.gate_means[gate] = sum_floats(sums[gate]) * per_point;
    for (int64_t at = 0; at < count; at += LANES)
        UNROLLED for (int gate = 0; gate < vectors; gate++) {
            gates[gate] = load_floats(centred_gates + gate * count + at) - basis.gate_means[gate];
            store_floats(centred_gates + gate * count + at, gates[gate]);
            UNROLLED for (int other = 0; other <= gate; other++)
                products[gate][other] += gates[gate] * gates[other];
        }
    /* Gram-Schmidt: the mixing is the inverse of the covariances' Cholesky factor, row by row. */
    UNROLLED for (int row = 0; row < vectors; row++) {
        float covariances[MAX_VECTORS];
        UNROLLED for (int gate = 0; gate <= row; gate++)
            covariances[gate] = sum_floats(products[row][gate]) * per_point;
        float variance = covariances[row];
        UNROLLED for (int earlier = 0; earlier < row; earlier++) {
            float projection = 0;
            UNROLLED for (int gate = 0; gate <= earlier; gate++)
                projection += basis.mixing[earlier][gate] * covariances[gate];
            UNROLLED for (int gate = 0; gate <= earlier; gate++)
                basis.mixing[row][gate] -= projection * basis.mixing[earlier][gate];
            variance -= projection * projection;
        }
        basis.mixing[row][row] = 1;
        float scale = 1 / sqrtf((variance > 0 ? variance : 0) + BASIS_RIDGE);
        UNROLLED for (int gate = 0; gate <= row; gate++)
            basis.mixing[row][gate] *= scale;
    }
    return basis;
}
