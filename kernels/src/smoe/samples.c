#include "samples.h"

#include "shapes.h"

/* Fill `plane` with the sum of the three channels of each of `count` RGB `pixels` by `weights` (3), plus `offset`.
 * A sample has `sample_bytes`, 1 or 2. */
void smoe_weigh_channels(const void *pixels, int sample_bytes, int64_t count, const float *weights, float offset,
                         float *restrict plane)
{
    const float red = weights[0], green = weights[1], blue = weights[2];
    if (sample_bytes == 1)
        for (const uint8_t *pixel = pixels; count--; pixel += 3)
            *plane++ = red * pixel[0] + green * pixel[1] + blue * pixel[2] + offset;
    else
        for (const uint16_t *pixel = pixels; count--; pixel += 3)
            *plane++ = red * pixel[0] + green * pixel[1] + blue * pixel[2] + offset;
}

/* GCC would unroll a short loop before it could vectorise it. */
#define ROLLED _Pragma("GCC unroll 1")

/* A square of samples within a larger array. */
typedef struct {
    /* The top left sample: a byte if `is_uint8`, and else a float. */
    const void *samples;
    int is_uint8;
    /* The distance between rows, in samples. */
    int64_t stride;
} Square;

/* Return the element `at` of `samples`, which are bytes if `is_uint8` and else floats. */
INLINE float sample_at(const void *samples, int is_uint8, int64_t at)
{
    return is_uint8 ? ((const uint8_t *)samples)[at] : ((const float *)samples)[at];
}

/* Fill `halved` (side, side) with the mean of each 2 by 2 samples of `square`, which has twice that side. */
INLINE void halve_square(Square square, int side, float *restrict halved)
{
    for (int row = 0; row < side; row++, halved += side) {
        int64_t upper = 2 * row * square.stride;
        int64_t lower = upper + square.stride;
        if (square.is_uint8 && side % LANES == 0) {
            /* Two neighbouring bytes are loaded as one short, whichever of them comes first. */
            const uint8_t *samples = square.samples;
            for (int at = 0; at < side; at += LANES) {
                ushorts upper_pairs, lower_pairs;
                memcpy(&upper_pairs, samples + upper + 2 * at, sizeof upper_pairs);
                memcpy(&lower_pairs, samples + lower + 2 * at, sizeof lower_pairs);
                ushorts sums = (upper_pairs & 255) + (upper_pairs >> 8) + (lower_pairs & 255) + (lower_pairs >> 8);
                store_floats(halved + at, 0.25f * CONVERT(CONVERT(sums, ints), floats));
            }
            continue;
        }
        ROLLED for (int at = 0; at < side; at++) {
            float left = sample_at(square.samples, square.is_uint8, upper + 2 * at) +
                         sample_at(square.samples, square.is_uint8, lower + 2 * at);
            float right = sample_at(square.samples, square.is_uint8, upper + 2 * at + 1) +
                          sample_at(square.samples, square.is_uint8, lower + 2 * at + 1);
            halved[at] = 0.25f * (left + right);
        }
    }
}

/* Fill `cell` (side, side) from `square`, of `size` samples a side: by halving it repeatedly, or by a copy if the sides
 * are equal. `size` must be a constant. `buffer` is working memory for the sizes in between. */
INLINE void shrink_square(Square square, int size, int side, float *restrict buffer, float *restrict cell)
{
    UNROLLED for (int half = size / 2; half >= COARSE_LATTICE; half /= 2) {
        if (half < side)
            break;
        float *halved = half == side ? cell : buffer;
        /* Each sample type gets a loop of its own. */
        if (square.is_uint8)
            halve_square((Square){square.samples, 1, square.stride}, half, halved);
        else
            halve_square((Square){square.samples, 0, square.stride}, half, halved);
        square = (Square){halved, 0, half};
        buffer += half * half;
    }
    for (int row = 0; row < size && side == size; row++)
        if (square.is_uint8)
            ROLLED for (int at = 0; at < size; at++)
                cell[row * size + at] = sample_at(square.samples, 1, row * square.stride + at);
        else
            memcpy(cell + row * size, (const float *)square.samples + row * square.stride,
                   (size_t)size * sizeof(float));
}

/* Fill `padded` (size, size) with the square at (top, left) of `samples` (height, width), repeating the last row and
 * column where it passes them. The samples are bytes if `is_uint8`, and else floats. */
static void pad_square(const void *samples, int is_uint8, int64_t height, int64_t width, int64_t top, int64_t left,
                       int size, float *restrict padded)
{
    int64_t columns = min64(size, width - left);
    for (int row = 0; row < size; row++, padded += size) {
        int64_t start = min64(top + row, height - 1) * width + left;
        for (int64_t at = 0; at < columns; at++)
            padded[at] = sample_at(samples, is_uint8, start + at);
        for (int64_t at = columns; at < size; at++)
            padded[at] = padded[columns - 1];
    }
}

/* Subtract their mean from the `points` samples of `cell`, in place, and store that `mean` and their `variance`. */
INLINE void subtract_mean(float *cell, int points, float *mean, float *variance)
{
    floats sum = {0};
    for (int at = 0; at < points; at += LANES)
        sum += load_floats(cell + at);
    const float cell_mean = sum_floats(sum) * (1 / (float)points);
    *mean = cell_mean;
    floats squares = {0};
    for (int at = 0; at < points; at += LANES) {
        floats centred = load_floats(cell + at) - cell_mean;
        store_floats(cell + at, centred);
        squares += centred * centred;
    }
    *variance = sum_floats(squares) * (1 / (float)points);
}

/* Cut `count` cells of `size` pixels out of `samples` (height, width): those at `indices`, or all if that is NULL.
 * Shrink each to `side`, and store it minus its mean in `zero_mean`, with its entries in `means` and `variances`.
 * The samples are bytes if `is_uint8`, and else floats. */
void smoe_cut_blocks(const void *samples, int is_uint8, int64_t height, int64_t width, int size, int side,
                     int64_t count, const int64_t *indices, float *zero_mean, float *means, float *variances)
{
    float padded[MAX_SIZE * MAX_SIZE];
    float buffer[MAX_SIZE * MAX_SIZE / 2];
    const int points = side * side;
    const int sample_bytes = is_uint8 ? 1 : (int)sizeof(float);
    const uint32_t columns = (uint32_t)divide_up(width, size);
    /* A cell's short stores should have landed before it is loaded as whole vectors, so its mean is taken a bit
     * later. */
    const int64_t lag = 4;
    for (int64_t index = 0; index < count + lag; index++) {
        int64_t earlier = index - lag;
        if (earlier >= 0 && points == MIN_SIZE * MIN_SIZE) /* The smallest cells get a loop of constant length. */
            subtract_mean(zero_mean + earlier * points, MIN_SIZE * MIN_SIZE, means + earlier, variances + earlier);
        else if (earlier >= 0)
            subtract_mean(zero_mean + earlier * points, points, means + earlier, variances + earlier);
        if (index >= count)
            continue;
        uint32_t cell = (uint32_t)(indices ? indices[index] : index);
        int64_t top = (int64_t)(cell / columns) * size;
        int64_t left = (int64_t)(cell % columns) * size;
        Square square = {padded, 0, size};
        if (top + size <= height && left + size <= width)
            square = (Square){(const char *)samples + (top * width + left) * sample_bytes, is_uint8, width};
        else
            pad_square(samples, is_uint8, height, width, top, left, size, padded);
        UNROLLED for (int level = 0; level < SIZE_COUNT; level++)
            if (size == MIN_SIZE << level)
                shrink_square(square, MIN_SIZE << level, side, buffer, zero_mean + index * points);
    }
}

/* Estimate each cell's predicted mean, in `means`, as the mean of the samples just above it and just to its left.
 * Cells of side `size` cover `reconstruction` (height, width), over which lies `row_above`, unless that is NULL.
 * A cell without either neighbour gets `first_mean`. */
void smoe_estimate_means(const float *reconstruction, const float *row_above, int64_t height, int64_t width, int size,
                         float first_mean, float *means)
{
    for (int64_t top = 0; top < height; top += size) {
        const float *above = top ? reconstruction + (top - 1) * width : row_above;
        for (int64_t left = 0; left < width; left += size) {
            float sum_above = 0, sum_left = 0;
            for (int at = 0; above && at < size; at++)
                sum_above += above[min64(left + at, width - 1)];
            for (int at = 0; left && at < size; at++)
                sum_left += reconstruction[min64(top + at, height - 1) * width + left - 1];
            int points = (above ? size : 0) + (left ? size : 0);
            *means++ = points ? (sum_above + sum_left) / (float)points : first_mean;
        }
    }
}

/* Fill the zeroed `equations` (taps, taps + 1) with the least-squares equations for the post-filter's taps: the
 * products of each tap's input with every other's and, in the last column, with `errors` (rows, columns). `bordered`
 * is the unfiltered samples with the filter's border, and `offsets` (taps, 2) has each tap's (y, x). */
void smoe_filter_equations(const float *bordered, const float *errors, int64_t rows, int64_t columns,
                           const int64_t *offsets, double *equations)
{
    enum { RUN = 512, TAPS_AT_ONCE = 4 };
    float inputs[SMOE_TAPS + 1][RUN]; /* For a run of samples: each tap's input, and then the errors. */
    const int64_t stride = columns + 2 * SMOE_FILTER_RADIUS;
    for (int64_t row = 0; row < rows; row++)
        for (int64_t start = 0; start < columns; start += RUN) {
            const float *samples = bordered + (row + SMOE_FILTER_RADIUS) * stride + SMOE_FILTER_RADIUS + start;
            int64_t run = min64(RUN, columns - start);
            for (int tap = 0; tap <= SMOE_TAPS; tap++) {
                int64_t distance = tap < SMOE_TAPS ? offsets[2 * tap] * stride + offsets[2 * tap + 1] : 0;
                store_floats(inputs[tap] + round_up(run, LANES) - LANES, splat_floats(0)); /* Pad the last vector. */
                for (int64_t at = 0; at < run; at++)
                    inputs[tap][at] = tap < SMOE_TAPS
                                          ? samples[at + distance] + samples[at - distance] - 2 * samples[at]
                                          : errors[row * columns + start + at];
            }
            for (int first = 0; first < SMOE_TAPS; first += TAPS_AT_ONCE)
                for (int other = first; other <= SMOE_TAPS; other++) {
                    floats sums[TAPS_AT_ONCE] = {0};
                    for (int64_t at = 0; at < run; at += LANES)
                        UNROLLED for (int tap = 0; tap < TAPS_AT_ONCE; tap++)
                            sums[tap] += load_floats(inputs[first + tap] + at) * load_floats(inputs[other] + at);
                    UNROLLED for (int tap = 0; tap < TAPS_AT_ONCE; tap++)
                        equations[(first + tap) * (SMOE_TAPS + 1) + other] += sum_floats(sums[tap]);
                }
        }
    /* The matrix is symmetric, and only its upper triangle was summed in full. */
    for (int tap = 0; tap < SMOE_TAPS; tap++)
        for (int other = 0; other < tap; other++)
            equations[tap * (SMOE_TAPS + 1) + other] = equations[other * (SMOE_TAPS + 1) + tap];
}
