#include "model.h"

#include "gates.h"

/* Dequantised coefficients are clipped to this magnitude, so that a damaged file cannot overflow. */
#define MAX_COEFFICIENT 4096.f

/* Fill the `experts` of one block of mean zero from its `coefficients` (vectors), which count quantiser steps of
 * `step`. The block has `vectors` + 1 kernels, with `centres` and `steering`, and its basis is orthonormal over
 * `lattice`. `gate_buffer` (vectors, points) is working memory. */
INLINE void coefficients_to_experts(int vectors, const float *centres, const float *steering, Points lattice,
                                    const int32_t *coefficients, float step, float *gate_buffer, float *experts)
{
    float quadratics[MAX_VECTORS * TERMS];
    logit_quadratics(vectors, centres, steering, quadratics);
    Basis basis = build_basis(vectors, quadratics, lattice, gate_buffer);
    float gate_weights[KERNELS] = {0};
    for (int vector = 0; vector < vectors; vector++) {
        float value = (float)coefficients[vector] * step;
        value = clamp_floats(splat_floats(value), -MAX_COEFFICIENT, MAX_COEFFICIENT)[0];
        for (int gate = 0; gate <= vector; gate++)
            gate_weights[gate] += basis.mixing[vector][gate] * value;
    }
    float mean = 0;
    for (int gate = 0; gate < vectors; gate++)
        mean += gate_weights[gate] * basis.gate_means[gate];
    for (int kernel = 0; kernel <= vectors; kernel++)
        experts[kernel] = gate_weights[kernel] - mean;
}

/* Copy the kernels and experts of the block number `source` in `from` to the block number `target` in `to`. */
INLINE void copy_block(const SmoeBlocks *from, int64_t source, SmoeBlocks *to, int64_t target)
{
    to->counts[target] = from->counts[source];
    memcpy(to->centres + target * KERNELS * 2, from->centres + source * KERNELS * 2, sizeof(float[KERNELS][2]));
    memcpy(to->steering + target * KERNELS * 4, from->steering + source * KERNELS * 4, sizeof(float[KERNELS][4]));
    memcpy(to->experts + target * KERNELS, from->experts + source * KERNELS, sizeof(float[KERNELS]));
}

/* Turn a tile's `symbols` into the blocks `zero_mean`, without their means. Skipped ones come from `previous`.
 * `tile` holds the tile's size and its plane's settings, such as the quantiser step. */
Status smoe_dequantise(const SmoeTile *tile, const SmoeSymbols *symbols, const SmoeBlocks *previous,
                       SmoeBlocks *zero_mean)
{
    float middles[KERNELS * 2] = {0.5f, 0.5f, 0.5f, 0.5f, 0.5f, 0.5f, 0.5f, 0.5f};
    float zeros[KERNELS * 4] = {0};
    const SmoeBlocks flat = {.counts = (int8_t[]){1}, .centres = middles, .steering = zeros, .experts = zeros};
    Scratch scratch = {0};
    Points lattices[SIZE_COUNT];
    make_lattices(&scratch, CODEBOOK_LATTICE, lattices);
    float *gate_buffer = scratch_alloc(&scratch, MAX_VECTORS * CODEBOOK_LATTICE * CODEBOOK_LATTICE, sizeof(float));
    for (int64_t index = 0; index < symbols->count && !scratch.failed; index++) {
        int family = symbols->families[index];
        int vectors = vector_count(family);
        if (family == SKIP && previous)
            copy_block(previous, index, zero_mean, index);
        else
            copy_block(&flat, 0, zero_mean, index);
        if (!vectors)
            continue;

        int64_t size = symbols->sizes[index];
        const int32_t *parameters = symbols->parameters + index * PARAMETERS;
        float *centres = zero_mean->centres + index * KERNELS * 2;
        float *steering = zero_mean->steering + index * KERNELS * 4;
        int max_side = CODEBOOK_LATTICE;
        if (family == FREE) {
            free_kernels(parameters, tile->centre_grid, centres, steering);
            max_side = tile->fine_lattice ? FINE_LATTICE : COARSE_LATTICE;
        } else {
            codebook_kernels(tile->parameter_values, family, size_index(size), parameters, centres, steering);
        }
        zero_mean->counts[index] = (int8_t)(vectors + 1);
        Points lattice = lattices[size_index(min64(size, max_side))];
        float step = (float)(tile->step / (double)size);
        WITH_CONSTANT(vectors, coefficients_to_experts(vectors, centres, steering, lattice,
                                                       symbols->coefficients + index * MAX_VECTORS, step, gate_buffer,
                                                       zero_mean->experts + index * KERNELS))
    }
    return scratch_free(&scratch);
}

/* For each cell of the smallest block size in a tile, the index of the block that covers it. */
typedef struct {
    int32_t *indices;
    int64_t rows, columns;
    /* A cell's side is 1 << shift pixels. */
    int shift;
} BlockMap;

/* Write the index of each of `blocks` into all the cells of `map` that it covers. */
static void fill_block_map(const SmoeBlocks *blocks, BlockMap map)
{
    for (int64_t index = 0; index < blocks->count; index++) {
        int64_t top = max64(blocks->corners[2 * index], 0) >> map.shift;
        int64_t left = max64(blocks->corners[2 * index + 1], 0) >> map.shift;
        int64_t side = blocks->sizes[index] >> map.shift;
        for (int64_t row = top; row < min64(top + side, map.rows); row++)
            for (int64_t column = left; column < min64(left + side, map.columns); column++)
                map.indices[row * map.columns + column] = (int32_t)index;
    }
}

/* Return the wavefront, below `front_count`, of the block number `index`: the y + x of its centre, in units of 4
 * pixels. The neighbours above and to the left of a block are on earlier wavefronts. */
INLINE int64_t wavefront_of(const SmoeBlocks *blocks, int64_t index, int64_t front_count)
{
    int64_t centre_sum = blocks->corners[2 * index] + blocks->corners[2 * index + 1] + blocks->sizes[index];
    return clamp(centre_sum / MIN_SIZE, 0, front_count - 1);
}

/* Fill `order` with the indices of `blocks`, counting-sorted by their wavefront, of which there are `front_count`.
 * `starts` (front_count + 1) is zeroed working memory. */
static void sort_by_wavefront(const SmoeBlocks *blocks, int64_t front_count, int32_t *starts, int32_t *order)
{
    for (int64_t index = 0; index < blocks->count; index++)
        starts[wavefront_of(blocks, index, front_count) + 1]++;
    for (int64_t front = 0; front < front_count; front++)
        starts[front + 1] += starts[front];
    for (int64_t index = 0; index < blocks->count; index++)
        order[starts[wavefront_of(blocks, index, front_count)]++] = (int32_t)index;
}

/* Predict the mean of the block number `index`, so that on average its top and left edges continue its neighbours.
 * `map` tells which of `blocks` lies where. `borders` (blocks, BORDER_POINTS) has every block's samples on its
 * edges, without its mean, and `means` has the means of the earlier blocks. `tile` holds the tile's size and its
 * plane's settings, such as the quantiser step. */
static double predict_mean(const SmoeTile *tile, const SmoeBlocks *blocks, BlockMap map, const float *borders,
                           const double *means, int64_t index)
{
    const int64_t *corner = blocks->corners + 2 * index;
    const int64_t size = blocks->sizes[index];
    const int64_t tile_shape[] = {tile->height, tile->width};
    double sum = 0;
    int points = 0;
    /* Axis 0 leads across the top edge, and axis 1 across the left one. */
    UNROLLED for (int axis = 0; axis < 2; axis++) {
        if (corner[axis] <= 0)
            continue;
        int64_t cell_across = (min64(corner[axis], tile_shape[axis]) - 1) >> map.shift;
        for (int point = 0; point < EDGE_POINTS; point++, points++) {
            int64_t offset = (2 * point + 1) * size / (2 * EDGE_POINTS);
            int64_t along = clamp(corner[1 - axis] + offset, 0, tile_shape[1 - axis] - 1);
            int64_t cell_along = along >> map.shift;
            int64_t cell = axis ? cell_along * map.columns + cell_across : cell_across * map.columns + cell_along;
            int64_t neighbour = map.indices[cell];
            int64_t within_neighbour = along - blocks->corners[2 * neighbour + 1 - axis];
            int64_t nearest = (within_neighbour >> size_index(blocks->sizes[neighbour])) & (EDGE_POINTS - 1);
            float outside = borders[neighbour * BORDER_POINTS + TOP_LEFT_POINTS + axis * EDGE_POINTS + nearest];
            float inside = borders[index * BORDER_POINTS + axis * EDGE_POINTS + point];
            sum += means[neighbour] + (outside - inside);
        }
    }
    return points ? sum / points : tile->first_mean;
}

/* Fill the `means` of the blocks `zero_mean`, wavefront by wavefront: each one's prediction plus its quantised
 * residual. With `targets`, an encoder's wanted means, `residuals` are chosen with the offset `rounding`; else they
 * are read. `tile` holds the tile's size and its plane's settings, such as the quantiser step. A block whose entry
 * in `families` is SKIP keeps the mean that it has. */
Status smoe_predict_means(const SmoeTile *tile, const SmoeBlocks *zero_mean, const int8_t *families,
                          const float *targets, double rounding, int32_t *residuals, double *means)
{
    const int64_t count = zero_mean->count;
    const int64_t front_count = (tile->height + tile->width + MAX_SIZE) / MIN_SIZE + 1;
    Scratch scratch = {0};
    BlockMap map = {
        .rows = divide_up(tile->height, tile->smallest),
        .columns = divide_up(tile->width, tile->smallest),
        .shift = __builtin_ctz((unsigned)tile->smallest),
    };
    map.indices = scratch_alloc(&scratch, map.rows * map.columns, sizeof(int32_t));
    int32_t *starts = scratch_alloc(&scratch, front_count + 1, sizeof(int32_t));
    int32_t *order = scratch_alloc(&scratch, count, sizeof(int32_t));
    float *borders = scratch_alloc(&scratch, count * BORDER_POINTS, sizeof(float));
    Points border = make_border(&scratch);
    if (scratch.failed)
        return scratch_free(&scratch);

    fill_block_map(zero_mean, map);
    sort_by_wavefront(zero_mean, front_count, starts, order);
    for (int64_t index = 0; index < count; index++)
        sample_mixture(prepare_mixture(zero_mean, index), border, borders + index * BORDER_POINTS);
    for (int64_t at = 0; at < count; at++) {
        int64_t index = order[at];
        if (families[index] == SKIP)
            continue;
        double predicted = predict_mean(tile, zero_mean, map, borders, means, index);
        double step = tile->step / (double)zero_mean->sizes[index];
        if (targets) {
            double exact = (targets[index] - predicted) / step;
            double biased = exact + copysign(rounding, exact);
            residuals[index] = (int32_t)clamp_doubles(splat_doubles(biased), -INT32_MAX, INT32_MAX)[0];
        }
        means[index] = predicted + residuals[index] * step;
    }
    return scratch_free(&scratch);
}
