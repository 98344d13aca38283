#include "model.h"

#include "gates.h"

#define MAX_COEFFICIENT 4096.f

INLINE void find_experts(int vectors, const float *centres, const float *steering, Points lattice,
                         const int32_t *coefficients, float unit, float *details, float *experts)
{
    float quadratics[VECTORS * TERMS], weights[KERNELS] = {0}, mean = 0;
    logit_quadratics(vectors, centres, steering, quadratics);
    Basis basis = basis_of(vectors, quadratics, lattice, details);
    for (int vector = 0; vector < vectors; vector++) {
        float value =
            clamp_floats(all_floats((float)coefficients[vector] * unit), -MAX_COEFFICIENT, MAX_COEFFICIENT)[0];
        for (int gate = 0; gate <= vector; gate++)
            weights[gate] += basis.mixing[vector][gate] * value;
    }
    for (int gate = 0; gate < vectors; gate++)
        mean += weights[gate] * basis.means[gate];
    for (int kernel = 0; kernel <= vectors; kernel++)
        experts[kernel] = weights[kernel] - mean;
}

INLINE void copy_block(const SmoeBlocks *from, int64_t source, SmoeBlocks *to, int64_t target)
{
    to->counts[target] = from->counts[source];
    memcpy(to->centres + target * KERNELS * 2, from->centres + source * KERNELS * 2, sizeof(float[KERNELS][2]));
    memcpy(to->steering + target * KERNELS * 4, from->steering + source * KERNELS * 4, sizeof(float[KERNELS][4]));
    memcpy(to->experts + target * KERNELS, from->experts + source * KERNELS, sizeof(float[KERNELS]));
}

Status smoe_dequantise(const SmoeTile *tile, const SmoeSymbols *symbols, const SmoeBlocks *previous,
                       SmoeBlocks *details)
{
    float middles[KERNELS * 2] = {0.5f, 0.5f, 0.5f, 0.5f, 0.5f, 0.5f, 0.5f, 0.5f}, zeros[KERNELS * 4] = {0};
    const SmoeBlocks flat = {.counts = (int8_t[]){1}, .centres = middles, .steering = zeros, .experts = zeros};
    Scratch scratch = {0};
    Points lattices[SIZES];
    take_lattices(&scratch, LISTED_LATTICE, lattices);
    float *gates = take(&scratch, VECTORS * LISTED_LATTICE * LISTED_LATTICE, sizeof(float));
    for (int64_t index = 0; index < symbols->count && !scratch.failed; index++) {
        int family = symbols->families[index], vectors = vectors_of(family), side = LISTED_LATTICE;
        if (family == KEPT && previous)
            copy_block(previous, index, details, index);
        else
            copy_block(&flat, 0, details, index);
        if (!vectors)
            continue;
        int64_t size = symbols->sizes[index];
        float *centres = details->centres + index * KERNELS * 2, *steering = details->steering + index * KERNELS * 4;
        if (family == FREE) {
            free_kernels(symbols->fields + index * FIELDS, tile->grid, centres, steering);
            side = tile->fine ? FINE_LATTICE : COARSE_LATTICE;
        } else {
            listed_kernels(tile->values, family, level_of(size), symbols->fields + index * FIELDS, centres, steering);
        }
        details->counts[index] = (int8_t)(vectors + 1);
        WITH_CONSTANT(vectors, find_experts(vectors, centres, steering, lattices[level_of(least(size, side))],
                                            symbols->coefficients + index * VECTORS, (float)(tile->step / (double)size),
                                            gates, details->experts + index * KERNELS))
    }
    return release(&scratch);
}

/* Which block lies over each cell of the smallest size. */
typedef struct {
    int32_t *blocks;
    int64_t rows, columns;
    int shift;
} Owners;

static void find_owners(const SmoeBlocks *blocks, Owners owners)
{
    for (int64_t index = 0; index < blocks->count; index++) {
        int64_t top = most(blocks->corners[2 * index], 0) >> owners.shift, side = blocks->sizes[index] >> owners.shift;
        int64_t left = most(blocks->corners[2 * index + 1], 0) >> owners.shift;
        for (int64_t row = top; row < least(top + side, owners.rows); row++)
            for (int64_t column = left; column < least(left + side, owners.columns); column++)
                owners.blocks[row * owners.columns + column] = (int32_t)index;
    }
}

INLINE int64_t front_of(const SmoeBlocks *blocks, int64_t index, int64_t fronts)
{
    return clamp((blocks->corners[2 * index] + blocks->corners[2 * index + 1] + blocks->sizes[index]) / MIN_SIZE, 0,
                 fronts - 1);
}

static void sort_by_front(const SmoeBlocks *blocks, int64_t fronts, int32_t *starts, int32_t *order)
{
    for (int64_t index = 0; index < blocks->count; index++)
        starts[front_of(blocks, index, fronts) + 1]++;
    for (int64_t front = 0; front < fronts; front++)
        starts[front + 1] += starts[front];
    for (int64_t index = 0; index < blocks->count; index++)
        order[starts[front_of(blocks, index, fronts)]++] = (int32_t)index;
}

/* `rims` has each block's samples at its RIM_POINTS, without its mean. */
static double predict(const SmoeTile *tile, const SmoeBlocks *blocks, Owners owners, const float *rims,
                      const double *means, int64_t index)
{
    const int64_t *corner = blocks->corners + 2 * index, size = blocks->sizes[index],
                  sides[] = {tile->height, tile->width};
    double sum = 0;
    int points = 0;
    UNROLLED for (int edge = 0; edge < 2; edge++) {
        if (corner[edge] <= 0)
            continue;
        int64_t beyond = (least(corner[edge], sides[edge]) - 1) >> owners.shift;
        for (int point = 0; point < EDGE_POINTS; point++, points++) {
            int64_t along =
                clamp(corner[1 - edge] + (2 * point + 1) * size / (2 * EDGE_POINTS), 0, sides[1 - edge] - 1);
            int64_t cell = along >> owners.shift;
            int64_t other = owners.blocks[edge ? cell * owners.columns + beyond : beyond * owners.columns + cell];
            int64_t nearest =
                ((along - blocks->corners[2 * other + 1 - edge]) >> level_of(blocks->sizes[other])) & (EDGE_POINTS - 1);
            sum += means[other] + (rims[other * RIM_POINTS + LEADING_POINTS + edge * EDGE_POINTS + nearest] -
                                   rims[index * RIM_POINTS + edge * EDGE_POINTS + point]);
        }
    }
    return points ? sum / points : tile->level;
}

Status smoe_predict_means(const SmoeTile *tile, const SmoeBlocks *details, const int8_t *families, const float *wanted,
                          double rounding, int32_t *residuals, double *means)
{
    Scratch scratch = {0};
    Owners owners = {NULL, cells_in(tile->height, tile->smallest), cells_in(tile->width, tile->smallest),
                     __builtin_ctz((unsigned)tile->smallest)};
    int64_t count = details->count, fronts = (tile->height + tile->width + MAX_SIZE) / MIN_SIZE + 1;
    owners.blocks = take(&scratch, owners.rows * owners.columns, sizeof(int32_t));
    int32_t *starts = take(&scratch, fronts + 1, sizeof(int32_t)), *order = take(&scratch, count, sizeof(int32_t));
    float *rims = take(&scratch, count * RIM_POINTS, sizeof(float));
    Points rim = take_rim(&scratch);
    if (scratch.failed)
        return release(&scratch);

    find_owners(details, owners);
    sort_by_front(details, fronts, starts, order);
    for (int64_t index = 0; index < count; index++)
        sample_mixture(mixture_of(details, index), rim, rims + index * RIM_POINTS);
    for (int64_t at = 0; at < count; at++) {
        int64_t index = order[at];
        if (families[index] == KEPT)
            continue;
        double predicted = predict(tile, details, owners, rims, means, index),
               step = tile->step / (double)details->sizes[index];
        if (wanted) {
            double residual = (wanted[index] - predicted) / step;
            residuals[index] =
                (int32_t)clamp_doubles(all_doubles(residual + copysign(rounding, residual)), -INT32_MAX, INT32_MAX)[0];
        }
        means[index] = predicted + residuals[index] * step;
    }
    return release(&scratch);
}
