#include "samples.h"

#include "gates.h"

#define TO_PLANE(type)                                                                                                \
    for (const type *pixel = pixels; count--; pixel += 3)                                                             \
    *plane++ = red * pixel[0] + green * pixel[1] + blue * pixel[2] + black

void smoe_to_plane(const void *pixels, int depth, int64_t count, const float *weights, float black,
                   float *restrict plane)
{
    const float red = weights[0], green = weights[1], blue = weights[2];
    if (depth == 1)
        TO_PLANE(uint8_t);
    else
        TO_PLANE(uint16_t);
}

/* GCC would unroll a short loop before it could vectorise it. */
#define ROLLED _Pragma("GCC unroll 1")

/* A square of samples: `size` rows that lie `stride` apart. */
typedef struct {
    const void *samples;
    int narrow;
    int64_t stride;
} Square;

INLINE float sample_at(const void *samples, int narrow, int64_t at)
{
    return narrow ? ((const uint8_t *)samples)[at] : ((const float *)samples)[at];
}

/* The means of 2x2 cells, as `side` rows of `side` floats. */
INLINE void halve(Square square, int side, float *restrict halved)
{
    for (int row = 0; row < side; row++, halved += side) {
        int64_t upper = 2 * row * square.stride, lower = upper + square.stride;
        if (square.narrow && side % LANES == 0) {
            /* Two neighbours are one short, whichever byte comes first. */
            const uint8_t *narrow = square.samples;
            for (int at = 0; at < side; at += LANES) {
                ushorts first, second;
                memcpy(&first, narrow + upper + 2 * at, sizeof first);
                memcpy(&second, narrow + lower + 2 * at, sizeof second);
                ushorts sums = (first & 255) + (first >> 8) + (second & 255) + (second >> 8);
                store_floats(halved + at, 0.25f * CONVERT(CONVERT(sums, ints), floats));
            }
            continue;
        }
        ROLLED for (int at = 0; at < side; at++) {
            float left = sample_at(square.samples, square.narrow, upper + 2 * at) +
                         sample_at(square.samples, square.narrow, lower + 2 * at);
            float right = sample_at(square.samples, square.narrow, upper + 2 * at + 1) +
                          sample_at(square.samples, square.narrow, lower + 2 * at + 1);
            halved[at] = 0.25f * (left + right);
        }
    }
}

/* `size` is a constant. `spare` has room for a half and a quarter of the largest square. */
INLINE void shrink(Square square, int size, int side, float *restrict spare, float *restrict block)
{
    UNROLLED for (int half = size / 2; half >= COARSE_LATTICE; half /= 2) {
        if (half < side)
            break;
        float *halved = half == side ? block : spare;
        if (square.narrow)
            halve((Square){square.samples, 1, square.stride}, half, halved);
        else
            halve((Square){square.samples, 0, square.stride}, half, halved);
        square = (Square){halved, 0, half};
        spare += half * half;
    }
    for (int row = 0; row < size && side == size; row++)
        if (square.narrow)
            ROLLED for (int at = 0; at < size; at++)
                block[row * size + at] = sample_at(square.samples, 1, row * square.stride + at);
        else
            memcpy(block + row * size, (const float *)square.samples + row * square.stride,
                   (size_t)size * sizeof(float));
}

/* A square that passes the edge, with that repeated. */
static void pad_square(const void *samples, int narrow, int64_t height, int64_t width, int64_t top, int64_t left,
                       int size, float *restrict padded)
{
    int64_t inside = least(size, width - left);
    for (int row = 0; row < size; row++, padded += size) {
        int64_t start = least(top + row, height - 1) * width + left;
        for (int64_t at = 0; at < inside; at++)
            padded[at] = sample_at(samples, narrow, start + at);
        for (int64_t at = inside; at < size; at++)
            padded[at] = padded[inside - 1];
    }
}

INLINE void split_mean(float *block, int points, float *mean, float *variance)
{
    floats sum = {0}, squares = {0};
    for (int at = 0; at < points; at += LANES)
        sum += load_floats(block + at);
    float own = *mean = sum_floats(sum) * (1 / (float)points);
    for (int at = 0; at < points; at += LANES) {
        floats detail = load_floats(block + at) - own;
        store_floats(block + at, detail);
        squares += detail * detail;
    }
    *variance = sum_floats(squares) * (1 / (float)points);
}

void smoe_cut_blocks(const void *samples, int narrow, int64_t height, int64_t width, int size, int side, int64_t count,
                     const int64_t *which, float *details, float *means, float *variances)
{
    float padded[MAX_SIZE * MAX_SIZE], spare[MAX_SIZE * MAX_SIZE / 2];
    const int points = side * side;
    const uint32_t columns = (uint32_t)cells_in(width, size);
    /* A block's short stores should have landed before it is loaded as whole vectors, so that comes a little later. */
    const int64_t lag = 4;
    for (int64_t index = 0; index < count + lag; index++) {
        int64_t earlier = index - lag;
        if (earlier >= 0 && points == MIN_SIZE * MIN_SIZE)
            split_mean(details + earlier * points, MIN_SIZE * MIN_SIZE, means + earlier, variances + earlier);
        else if (earlier >= 0)
            split_mean(details + earlier * points, points, means + earlier, variances + earlier);
        if (index >= count)
            continue;
        uint32_t cell = (uint32_t)(which ? which[index] : index);
        int64_t top = (int64_t)(cell / columns) * size, left = (int64_t)(cell % columns) * size;
        Square square = {padded, 0, size};
        if (top + size <= height && left + size <= width)
            square = (Square){(const char *)samples + (top * width + left) * (narrow ? 1 : 4), narrow, width};
        else
            pad_square(samples, narrow, height, width, top, left, size, padded);
        UNROLLED for (int level = 0; level < SIZES; level++)
            if (size == MIN_SIZE << level)
                shrink(square, MIN_SIZE << level, side, spare, details + index * points);
    }
}

void smoe_surroundings(const float *around, const float *above, int64_t height, int64_t width, int size, float level,
                       float *means)
{
    for (int64_t top = 0; top < height; top += size) {
        const float *row = top ? around + (top - 1) * width : above;
        for (int64_t left = 0; left < width; left += size) {
            float over = 0, beside = 0;
            for (int at = 0; row && at < size; at++)
                over += row[least(left + at, width - 1)];
            for (int at = 0; left && at < size; at++)
                beside += around[least(top + at, height - 1) * width + left - 1];
            int edges = (row != NULL) + (left > 0);
            *means++ = edges ? (over + beside) / (float)(edges * size) : level;
        }
    }
}

void smoe_filter_products(const float *bordered, const float *residuals, int64_t rows, int64_t columns,
                          const int64_t *offsets, double *products)
{
    enum { RUN = 512, AT_ONCE = 4 };
    float terms[SMOE_TAPS + 1][RUN];
    int64_t stride = columns + 2 * SMOE_FILTER_REACH;
    for (int64_t row = 0; row < rows; row++)
        for (int64_t start = 0; start < columns; start += RUN) {
            const float *middle = bordered + (row + SMOE_FILTER_REACH) * stride + SMOE_FILTER_REACH + start;
            int64_t run = least(RUN, columns - start);
            for (int tap = 0; tap <= SMOE_TAPS; tap++) {
                int64_t step = tap < SMOE_TAPS ? offsets[2 * tap] * stride + offsets[2 * tap + 1] : 0;
                store_floats(terms[tap] + round_up(run, LANES) - LANES, all_floats(0));
                for (int64_t at = 0; at < run; at++)
                    terms[tap][at] = tap < SMOE_TAPS ? middle[at + step] + middle[at - step] - 2 * middle[at]
                                                     : residuals[row * columns + start + at];
            }
            for (int first = 0; first < SMOE_TAPS; first += AT_ONCE)
                for (int other = first; other <= SMOE_TAPS; other++) {
                    floats sums[AT_ONCE] = {0};
                    for (int64_t at = 0; at < run; at += LANES)
                        UNROLLED for (int tap = 0; tap < AT_ONCE; tap++)
                            sums[tap] += load_floats(terms[first + tap] + at) * load_floats(terms[other] + at);
                    UNROLLED for (int tap = 0; tap < AT_ONCE; tap++)
                        products[(first + tap) * (SMOE_TAPS + 1) + other] += sum_floats(sums[tap]);
                }
        }
    for (int tap = 0; tap < SMOE_TAPS; tap++)
        for (int other = 0; other < tap; other++)
            products[tap * (SMOE_TAPS + 1) + other] = products[other * (SMOE_TAPS + 1) + tap];
}
