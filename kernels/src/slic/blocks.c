#include "blocks.h"

#include <math.h>

#include "../common/simd.h"

#define CELL 16
#define VARIANCE_FLOOR 0.01f

INLINE float cell_mean(const float *cell)
{
    floats sum = {0};
    UNROLLED for (int at = 0; at < CELL; at += LANES) sum += load_floats(cell + at);
    return sum_floats(sum) / CELL;
}

void slic_level_gain(float *features, int64_t count, int64_t width, const float *cells, int64_t planes,
                     const float *by_level, const float *offset, const float *add)
{
    for (int64_t place = 0; place < count; place++) {
        float levels[3];
        for (int64_t plane = 0; plane < planes; plane++)
            levels[plane] = cell_mean(cells + (place * planes + plane) * CELL);
        for (int64_t at = 0, left = width; left > 0; at += LANES, left -= LANES) {
            floats exponent = load_some(offset + at, left);
            for (int64_t plane = 0; plane < planes; plane++)
                exponent += levels[plane] * load_some(by_level + plane * width + at, left);
            floats values = load_some(features + place * width + at, left) * exp_floats(exponent);
            if (add)
                values += load_some(add + place * width + at, left);
            store_some(features + place * width + at, values, left);
        }
    }
}

INLINE floats gate(floats statistic, const float *weight, const float *bias, int64_t left)
{
    return 2 / (1 + exp_floats(-(statistic * load_some(weight, left) + load_some(bias, left))));
}

Status slic_shuffle_attention(const float *features, int64_t rows, int64_t columns, int64_t width, const float *weight,
                              const float *bias, float *out)
{
    Scratch scratch = {0};
    int64_t half = width / 2, length = columns * width;
    /* Sums down three rows, of the values and of their squares, with a column of zeros on either side. */
    float *sums = take(&scratch, length + 2 * width, sizeof(float)), *squares = take(&scratch, length + 2 * width, sizeof(float));
    float *gated = take(&scratch, 2 * round_up(half, LANES), sizeof(float));
    for (int64_t y = 0; y < rows && !scratch.failed; y++) {
        const float *row = features + y * length, *above = y ? row - length : row, *below = y + 1 < rows ? row + length : row;
        float has_above = y > 0, has_below = y + 1 < rows, *second = gated + round_up(half, LANES);
        for (int64_t at = 0; at < length; at++) {
            float upper = has_above * above[at], lower = has_below * below[at];
            sums[width + at] = upper + row[at] + lower;
            squares[width + at] = upper * upper + row[at] * row[at] + lower * lower;
        }
        for (int64_t x = 0; x < columns; x++) {
            float share = 1 / ((1 + has_above + has_below) * (float)(1 + (x > 0) + (x + 1 < columns)));
#define LOCAL_MEAN(from, at)                                                                                          \
    (share * (load_floats(from + x * width + at) + load_floats(from + (x + 1) * width + at) + load_floats(from + (x + 2) * width + at)))
            for (int64_t at = 0, left = half; left > 0; at += LANES, left -= LANES) {
                floats own = load_some(row + x * width + at, left), spatial = load_some(row + x * width + half + at, left);
                store_floats(gated + at, own * gate(LOCAL_MEAN(sums, at), weight + at, bias + at, left));
                floats mean = LOCAL_MEAN(sums, half + at);
                floats variance = max_floats(LOCAL_MEAN(squares, half + at) - mean * mean, all_floats(0));
                floats normalised = (spatial - mean) / sqrt_floats(variance + VARIANCE_FLOOR);
                store_floats(second + at, spatial * gate(normalised, weight + half + at, bias + half + at, left));
            }
            float *restrict shuffled = out + y * length + x * width;
            for (int64_t at = 0; at < half; at++) {
                shuffled[2 * at] = gated[at];
                shuffled[2 * at + 1] = second[at];
            }
        }
    }
    return release(&scratch);
}

void slic_correct(float *correction, int64_t count, int64_t planes, float gain, const float *cells, const float *share)
{
    for (int64_t place = 0; place < count; place++, cells += (planes + (share != NULL)) * CELL) {
        const float *guide = cells + planes * CELL;
        float level = share ? cell_mean(guide) : 0;
        for (int64_t plane = 0; plane < planes; plane++, correction += CELL)
            UNROLLED for (int at = 0; at < CELL; at += LANES) {
                floats values = load_floats(correction + at) * gain;
                if (share)
                    values += share[place * planes + plane] * (load_floats(guide + at) - level);
                store_floats(correction + at, values + load_floats(cells + plane * CELL + at));
            }
    }
}

/* Passed by value, so that the compiler knows that no store changes it. */
typedef struct {
    float at[3][3];
} Matrix;

INLINE Matrix matrix_of(const float *values)
{
    Matrix matrix;
    memcpy(matrix.at, values, sizeof matrix.at);
    return matrix;
}

INLINE float mixed(const float *row, const float *values) { return row[0] * values[0] + row[1] * values[1] + row[2] * values[2]; }

INLINE void row_to_yuv(const void *row, int size, int channels, int64_t columns, Matrix matrix, float *restrict y,
                       float *restrict u, float *restrict v)
{
    for (int64_t x = 0; x < columns; x++) {
        float rgb[3];
        UNROLLED for (int colour = 0; colour < 3; colour++) {
            int64_t at = x * channels + colour % channels;
            rgb[colour] = size == 1 ? ((const uint8_t *)row)[at] * (1.f / 255) : ((const uint16_t *)row)[at] * (1.f / 65535);
        }
        y[x] = mixed(matrix.at[0], rgb) - 0.5f;
        u[x] = mixed(matrix.at[1], rgb);
        v[x] = mixed(matrix.at[2], rgb);
    }
}

/* With its layout known to the compiler, a row's loop is vectorised. */
#define FOR_LAYOUT(function, row, ...)                                                                                \
    (size == 1 ? (channels == 1 ? function(row, 1, 1, __VA_ARGS__) : function(row, 1, 3, __VA_ARGS__))                \
               : (channels == 1 ? function(row, 2, 1, __VA_ARGS__) : function(row, 2, 3, __VA_ARGS__)))

void slic_to_yuv(const void *pixels, int size, int64_t rows, int64_t columns, int64_t channels, int64_t stride,
                 const float *matrix, float *yuv, int64_t height, int64_t width)
{
    int64_t area = height * width;
    for (int64_t y = 0; y < height; y++, yuv += width) {
        FOR_LAYOUT(row_to_yuv, (const char *)pixels + least(y, rows - 1) * stride, columns, matrix_of(matrix), yuv,
                   yuv + area, yuv + 2 * area);
        for (float *row = yuv; row < yuv + 3 * area - y * width; row += area)
            for (int64_t x = columns; x < width; x++)
                row[x] = row[columns - 1];
    }
}

INLINE void row_to_pixels(void *restrict row, int size, int channels, int64_t columns, Matrix matrix, const float *y,
                          const float *u, const float *v, float colourful)
{
    float peak = size == 1 ? 255 : 65535;
    for (int64_t x = 0; x < columns; x++) {
        float chroma[2] = {colourful * u[x], colourful * v[x]};
        UNROLLED for (int colour = 0; colour < channels; colour++) {
            /* Luma is the same in every colour, whatever the matrix. */
            float share = y[x] + 0.5f + matrix.at[colour][1] * chroma[0] + matrix.at[colour][2] * chroma[1];
            share = share > 0 ? share : 0;
            int32_t level = (int32_t)((share < 1 ? share : 1) * peak + 0.5f);
            if (size == 1)
                ((uint8_t *)row)[x * channels + colour] = (uint8_t)level;
            else
                ((uint16_t *)row)[x * channels + colour] = (uint16_t)level;
        }
    }
}

void slic_to_pixels(const float *luma, const float *chroma, int64_t height, int64_t width, const float *inverse,
                    void *pixels, int size, int64_t rows, int64_t columns, int64_t channels, int64_t stride)
{
    const float *u = chroma ? chroma : luma, *v = chroma ? chroma + height * width : luma;
    for (int64_t y = 0, at = 0; y < rows; y++, at += width)
        FOR_LAYOUT(row_to_pixels, (char *)pixels + y * stride, columns, matrix_of(inverse), luma + at,
                   u + at, v + at, chroma != NULL);
}

void slic_quantise(const float *latent, int64_t count, int64_t channels, const float *gain, const float *lean, int16_t *symbols)
{
    for (; count--; latent += channels, symbols += channels)
        for (int64_t at = 0, left = channels; left > 0; at += LANES, left -= LANES) {
            floats steps = load_some(latent + at, left) * load_some(gain + at, left), by = load_some(lean + at, left);
            steps = select_floats(steps == steps, steps - select_floats(steps < 0, -by, by), all_floats(0));
            shorts whole = CONVERT(CONVERT(round_floats(clamp_floats(steps, INT16_MIN, INT16_MAX)), ints), shorts);
            if (left >= LANES)
                store_shorts(symbols + at, whole);
            else
                memcpy(symbols + at, &whole, (size_t)left * sizeof(int16_t));
        }
}

void slic_weigh_symbols(const int16_t *symbols, int64_t count, int64_t channels, const float *weights, int64_t width, float *out)
{
    enum { SMALL = 64, TOGETHER = 8 };
    float logs[SMALL];
    for (int size = 0; size < SMALL; size++)
        logs[size] = log1pf((float)size);
    memset(out, 0, (size_t)(count * width) * sizeof(float));
    for (; count--; symbols += channels, out += width)
        for (int64_t first = 0; first < channels; first += TOGETHER) {
            unsigned used = 0;
            for (int64_t at = 0; at < least(TOGETHER, channels - first); at++)
                used |= (unsigned)(symbols[first + at] != 0) << at;
            for (; used; used &= used - 1) {
                int64_t channel = first + __builtin_ctz(used), size = abs(symbols[channel]);
                const float *row = weights + (2 * channel + (symbols[channel] < 0)) * width;
                float factor = size < SMALL ? logs[size] : log1pf((float)size);
                for (int64_t at = 0, left = width; left > 0; at += LANES, left -= LANES)
                    store_some(out + at, load_some(out + at, left) + factor * load_some(row + at, left), left);
            }
        }
}
