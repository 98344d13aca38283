#include "network.h"

#include "gates.h"

/* The network's input is a cell of SIDE by SIDE samples. */
enum { SIDE = 8, POINTS = SIDE * SIDE };
/* Its outputs are the y and x of each kernel's centre, and then each kernel's expert. */
enum { COORDINATES = 2 * KERNELS, OUTPUTS = 3 * KERNELS };
/* The bits of an orientation. Mirroring is applied before transposition. */
enum { MIRROR_ROWS = 1, MIRROR_COLUMNS = 2, TRANSPOSE = 4 };

/* The value of white. */
#define PEAK 255.f
/* Added to a cell's variance, so that a flat cell's contrast is not zero. */
#define MIN_VARIANCE (1e-6f * PEAK * PEAK)
/* Regularises the least-squares experts, for each point. */
#define EXPERT_RIDGE 1e-5f
/* The share of each of Adam's two running means that is new at every step. */
#define MOMENTUM_UPDATE 0.3f
#define VARIANCE_UPDATE 0.1f
#define ADAM_EPSILON 1e-20f

/* Bring the `count` 8 by 8 cells at `indices` to the network's standard form, in `inputs`: unit variance, positive
 * skew, and rising down and, faster, to the right. `orientations` records which of `permutations` each cell took.
 * `zero_mean` (cells, 64) has each cell's samples less their mean, and `variances` their variance. */
void smoe_normalise(const float *zero_mean, const float *variances, int64_t count, const int64_t *indices,
                    const int32_t *permutations, float *restrict inputs, uint8_t *orientations)
{
    float ramp_y[POINTS], ramp_x[POINTS];
    for (int at = 0; at < POINTS; at++) {
        ramp_y[at] = (float)(at / SIDE) - (SIDE - 1) / 2.f;
        ramp_x[at] = (float)(at % SIDE) - (SIDE - 1) / 2.f;
    }
    for (int64_t index = 0; index < count; index++, inputs += POINTS) {
        const float *cell = zero_mean + indices[index] * POINTS;
        floats cubes = {0};
        floats moments_y = {0}, moments_x = {0};
        for (int at = 0; at < POINTS; at += LANES) {
            floats samples = load_floats(cell + at);
            cubes += samples * samples * samples;
            moments_y += samples * load_floats(ramp_y + at);
            moments_x += samples * load_floats(ramp_x + at);
        }
        float scale = copysignf(1 / sqrtf(variances[indices[index]] + MIN_VARIANCE), sum_floats(cubes));
        float slope_y = sum_floats(moments_y) * scale;
        float slope_x = sum_floats(moments_x) * scale;
        int orientation = (slope_y < 0 ? MIRROR_ROWS : 0) | (slope_x < 0 ? MIRROR_COLUMNS : 0) |
                          (fabsf(slope_y) > fabsf(slope_x) ? TRANSPOSE : 0);
        orientations[index] = (uint8_t)orientation;
        for (int at = 0; at < POINTS; at++)
            inputs[at] = cell[permutations[orientation * POINTS + at]] * scale;
    }
}

/* Turn the network's `outputs` (count, 12) into `centres` (count, 4, 2) from 0 to 1: undo the mirroring and
 * transposition in each cell's entry of `orientations`, and apply a sigmoid. */
void smoe_outputs_to_centres(const float *outputs, const uint8_t *orientations, int64_t count, float *centres)
{
    for (int64_t index = 0; index < count; index++) {
        const int orientation = orientations[index];
        const int axis_swap = orientation & TRANSPOSE ? 1 : 0;
        for (int at = 0; at < COORDINATES; at++) {
            float sign = orientation & (at % 2 ? MIRROR_COLUMNS : MIRROR_ROWS) ? -1 : 1;
            centres[index * COORDINATES + at] = sign * outputs[index * OUTPUTS + (at ^ axis_swap)];
        }
    }
    const int64_t end = count * COORDINATES;
    for (int64_t at = 0; at < end; at += LANES)
        store_partial(centres + at, 1 / (1 + exp_floats(-load_partial(centres + at, end - at))), end - at);
}

/* Solve four symmetric linear equations for `experts` (4) by Gaussian elimination, overwriting `system`.
 * Only its upper triangle is read. Its last column is the right side. */
INLINE void solve_for_experts(float system[KERNELS][KERNELS + 1], float *experts)
{
    UNROLLED for (int pivot = 0; pivot < KERNELS; pivot++)
        UNROLLED for (int row = pivot + 1; row < KERNELS; row++) {
            float factor = system[pivot][row] / system[pivot][pivot];
            UNROLLED for (int column = row; column <= KERNELS; column++)
                system[row][column] -= factor * system[pivot][column];
        }
    for (int row = KERNELS - 1; row >= 0; row--) {
        experts[row] = system[row][KERNELS];
        for (int column = row + 1; column < KERNELS; column++)
            experts[row] -= system[row][column] * experts[column];
        experts[row] /= system[row][row];
    }
}

/* Fill `gradient` (4, 2) with the derivative of a cell's squared error by the `centres` (4, 2) of its radial kernels,
 * with least-squares experts. `cell` has its zero-mean samples at the points `lattice`.
 * `gate_buffer` (4, points) is working memory. */
static void centre_gradient(const float *cell, Points lattice, const float *centres, float *restrict gate_buffer,
                            float *gradient)
{
    static const float radial[KERNELS * 4] = {BANDWIDTH, 0, 0, BANDWIDTH, BANDWIDTH, 0, 0, BANDWIDTH,
                                              BANDWIDTH, 0, 0, BANDWIDTH, BANDWIDTH, 0, 0, BANDWIDTH};
    const int64_t count = lattice.count;
    float quadratics[MAX_VECTORS * TERMS];
    logit_quadratics(MAX_VECTORS, centres, radial, quadratics);
    floats terms[KERNELS + 1]; /* The four gates, and then the samples. */
    floats products[KERNELS][KERNELS + 1] = {0};
    FOR_RATIOS(MAX_VECTORS, quadratics, lattice, {
        gates_from_ratios(MAX_VECTORS, ratios, terms);
        terms[KERNELS - 1] = 1 - terms[0] - terms[1] - terms[2];
        terms[KERNELS] = load_floats(cell + at);
        for (int row = 0; row < KERNELS; row++) {
            store_floats(gate_buffer + row * count + at, terms[row]);
            for (int other = row; other <= KERNELS; other++)
                products[row][other] += terms[row] * terms[other];
        }
    })
    float system[KERNELS][KERNELS + 1];
    UNROLLED for (int row = 0; row < KERNELS; row++)
        UNROLLED for (int column = row; column <= KERNELS; column++) {
            float ridge = row == column ? EXPERT_RIDGE : 0;
            system[row][column] = sum_floats(products[row][column]) + ridge * (float)count;
        }
    float experts[KERNELS];
    solve_for_experts(system, experts);

    floats sums[COORDINATES] = {0};
    for (int64_t at = 0; at < count; at += LANES) {
        floats fitted = {0};
        UNROLLED for (int kernel = 0; kernel < KERNELS; kernel++)
            fitted += experts[kernel] * load_floats(gate_buffer + kernel * count + at);
        floats error = fitted - load_floats(cell + at);
        UNROLLED for (int kernel = 0; kernel < KERNELS; kernel++) {
            floats by_logit = error * load_floats(gate_buffer + kernel * count + at) * (experts[kernel] - fitted);
            sums[2 * kernel] += by_logit * (load_floats(lattice.y + at) - centres[2 * kernel]);
            sums[2 * kernel + 1] += by_logit * (load_floats(lattice.x + at) - centres[2 * kernel + 1]);
        }
    }
    for (int at = 0; at < COORDINATES; at++)
        gradient[at] = 4 * BANDWIDTH / (PEAK * PEAK) * sum_floats(sums[at]);
}

/* Refine one cell's `centres` (4, 2) in place by `steps` of Adam, at a rate that falls from `learning_rate` to zero.
 * `cell` has its zero-mean samples at the points `lattice`. `gate_buffer` (4, points) is working memory. */
static void descend_cell(const float *cell, Points lattice, int steps, float learning_rate, float *gate_buffer,
                         float *centres)
{
    float momentum[COORDINATES] = {0};
    float variance = 0;
    /* The weight that each running mean's initial zero still has, for Adam's bias correction. */
    float momentum_bias = 1, variance_bias = 1;
    for (int step = 0; step < steps; step++) {
        float gradient[COORDINATES];
        centre_gradient(cell, lattice, centres, gate_buffer, gradient);
        float mean_square = 0;
        for (int at = 0; at < COORDINATES; at++) {
            momentum[at] += MOMENTUM_UPDATE * (gradient[at] - momentum[at]);
            mean_square += gradient[at] * gradient[at] / COORDINATES;
        }
        variance += VARIANCE_UPDATE * (mean_square - variance);
        momentum_bias *= 1 - MOMENTUM_UPDATE;
        variance_bias *= 1 - VARIANCE_UPDATE;
        float step_size = learning_rate * (1 - (float)step / (float)steps) / (1 - momentum_bias) /
                          sqrtf(variance / (1 - variance_bias) + ADAM_EPSILON);
        for (int at = 0; at < COORDINATES; at++)
            centres[at] = clamp_floats(splat_floats(centres[at] - step_size * momentum[at]), 0, 1)[0];
    }
}

/* Refine `centres` (count, 4, 2) in place by `steps` of Adam, to fit the cells at `indices` in `zero_mean`, which is
 * (cells, side * side). It holds each cell's samples less their mean. The rate falls from `learning_rate` towards
 * zero. */
Status smoe_descend(const float *zero_mean, int side, int64_t count, const int64_t *indices, int steps,
                    float learning_rate, float *centres)
{
    Scratch scratch = {0};
    Points lattice = make_lattice(&scratch, side);
    float *gate_buffer = scratch_alloc(&scratch, KERNELS * lattice.count, sizeof(float));
    for (int64_t index = 0; index < count && !scratch.failed; index++) {
        const float *cell = zero_mean + indices[index] * lattice.count;
        descend_cell(cell, lattice, steps, learning_rate, gate_buffer, centres + index * COORDINATES);
    }
    return scratch_free(&scratch);
}
