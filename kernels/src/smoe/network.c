#include "network.h"

#include "gates.h"

enum { SIDE = 8, POINTS = SIDE * SIDE, COORDINATES = 2 * KERNELS, OUTPUTS = 3 * KERNELS };
enum { MIRROR_ROWS = 1, MIRROR_COLUMNS = 2, TRANSPOSE = 4 };

#define PEAK 255.f
#define LEAST_VARIANCE (1e-6f * PEAK * PEAK)
#define EXPERT_RIDGE 1e-5f
/* How much of Adam's two running means is new at each step. */
#define MOMENTUM_SHARE 0.3f
#define VARIANCE_SHARE 0.1f

void smoe_normalise(const float *details, const float *variances, int64_t count, const int64_t *which,
                    const int32_t *sources, float *restrict inputs, uint8_t *poses)
{
    float ramp_down[POINTS], ramp_across[POINTS];
    for (int at = 0; at < POINTS; at++) {
        ramp_down[at] = (float)(at / SIDE) - (SIDE - 1) / 2.f;
        ramp_across[at] = (float)(at % SIDE) - (SIDE - 1) / 2.f;
    }
    for (int64_t index = 0; index < count; index++, inputs += POINTS) {
        const float *own = details + which[index] * POINTS;
        floats cubes = {0}, downs = {0}, acrosses = {0};
        for (int at = 0; at < POINTS; at += LANES) {
            floats detail = load_floats(own + at);
            cubes += detail * detail * detail;
            downs += detail * load_floats(ramp_down + at);
            acrosses += detail * load_floats(ramp_across + at);
        }
        float scale = copysignf(1 / sqrtf(variances[which[index]] + LEAST_VARIANCE), sum_floats(cubes));
        float down = sum_floats(downs) * scale, across = sum_floats(acrosses) * scale;
        int pose = (down < 0) * MIRROR_ROWS + (across < 0) * MIRROR_COLUMNS + (fabsf(down) > fabsf(across)) * TRANSPOSE;
        poses[index] = (uint8_t)pose;
        for (int at = 0; at < POINTS; at++)
            inputs[at] = own[sources[pose * POINTS + at]] * scale;
    }
}

void smoe_to_centres(const float *outputs, const uint8_t *poses, int64_t count, float *centres)
{
    for (int64_t index = 0; index < count; index++)
        for (int at = 0, pose = poses[index]; at < COORDINATES; at++) {
            float sign = 1 - 2 * (float)((pose >> (at % 2)) & 1);
            centres[index * COORDINATES + at] = sign * outputs[index * OUTPUTS + (at ^ ((pose / TRANSPOSE) & 1))];
        }
    for (int64_t at = 0, end = count * COORDINATES; at < end; at += LANES)
        store_some(centres + at, 1 / (1 + exp_floats(-load_some(centres + at, end - at))), end - at);
}

/* The normal equations' solution, by elimination. `system` has their right side as its last column. */
INLINE void solve(float system[KERNELS][KERNELS + 1], float *experts)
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

/* Of the squared error with the best experts, by the centres. `gates` (kernels, points) is working memory. */
static void find_gradient(const float *details, Points lattice, const float *centres, float *restrict gates,
                          float *gradient)
{
    static const float radial[KERNELS * 4] = {BANDWIDTH, 0, 0, BANDWIDTH, BANDWIDTH, 0, 0, BANDWIDTH,
                                              BANDWIDTH, 0, 0, BANDWIDTH, BANDWIDTH, 0, 0, BANDWIDTH};
    const int64_t count = lattice.count;
    float quadratics[VECTORS * TERMS], system[KERNELS][KERNELS + 1], experts[KERNELS];
    logit_quadratics(VECTORS, centres, radial, quadratics);
    floats terms[KERNELS + 1], products[KERNELS][KERNELS + 1] = {0};
    FOR_ODDS(VECTORS, quadratics, lattice, {
        gates_of(VECTORS, odds, terms);
        terms[VECTORS] = 1 - terms[0] - terms[1] - terms[2];
        terms[KERNELS] = load_floats(details + at);
        for (int row = 0; row < KERNELS; row++) {
            store_floats(gates + row * count + at, terms[row]);
            for (int other = row; other <= KERNELS; other++)
                products[row][other] += terms[row] * terms[other];
        }
    })
    UNROLLED for (int row = 0; row < KERNELS; row++)
        UNROLLED for (int column = row; column <= KERNELS; column++)
            system[row][column] = sum_floats(products[row][column]) + (row == column) * EXPERT_RIDGE * (float)count;
    solve(system, experts);

    floats sums[COORDINATES] = {0};
    for (int64_t at = 0; at < count; at += LANES) {
        floats fitted = {0};
        UNROLLED for (int kernel = 0; kernel < KERNELS; kernel++)
            fitted += experts[kernel] * load_floats(gates + kernel * count + at);
        floats error = fitted - load_floats(details + at);
        UNROLLED for (int kernel = 0; kernel < KERNELS; kernel++) {
            floats pull = error * load_floats(gates + kernel * count + at) * (experts[kernel] - fitted);
            sums[2 * kernel] += pull * (load_floats(lattice.y + at) - centres[2 * kernel]);
            sums[2 * kernel + 1] += pull * (load_floats(lattice.x + at) - centres[2 * kernel + 1]);
        }
    }
    for (int at = 0; at < COORDINATES; at++)
        gradient[at] = 4 * BANDWIDTH / (PEAK * PEAK) * sum_floats(sums[at]);
}

static void descend(const float *details, Points lattice, int steps, float rate, float *gates, float *centres)
{
    float momentum[COORDINATES] = {0}, variance = 0, momentum_lack = 1, variance_lack = 1;
    for (int step = 0; step < steps; step++) {
        float gradient[COORDINATES], squares = 0;
        find_gradient(details, lattice, centres, gates, gradient);
        for (int at = 0; at < COORDINATES; at++) {
            momentum[at] += MOMENTUM_SHARE * (gradient[at] - momentum[at]);
            squares += gradient[at] * gradient[at] / COORDINATES;
        }
        variance += VARIANCE_SHARE * (squares - variance);
        momentum_lack *= 1 - MOMENTUM_SHARE;
        variance_lack *= 1 - VARIANCE_SHARE;
        float pace = rate * (1 - (float)step / (float)steps) / (1 - momentum_lack) /
                     sqrtf(variance / (1 - variance_lack) + 1e-20f);
        for (int at = 0; at < COORDINATES; at++)
            centres[at] = clamp_floats(all_floats(centres[at] - pace * momentum[at]), 0, 1)[0];
    }
}

Status smoe_descend(const float *details, int side, int64_t count, const int64_t *which, int steps, float rate,
                    float *centres)
{
    Scratch scratch = {0};
    Points lattice = take_lattice(&scratch, side);
    float *gates = take(&scratch, KERNELS * lattice.count, sizeof(float));
    for (int64_t index = 0; index < count && !scratch.failed; index++)
        descend(details + which[index] * lattice.count, lattice, steps, rate, gates, centres + index * COORDINATES);
    return release(&scratch);
}
