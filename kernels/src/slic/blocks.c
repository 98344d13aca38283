#include "blocks.h"

#include <math.h>

#include "../common/simd.h"

#define CELL_AREA 16
#define MAX_PLANES 3
/* Added to a local variance before dividing by its root. */
#define VARIANCE_FLOOR 0.01f

/* Return the mean of the 16 values of one plane's cell of 4 x 4 pixels. */
INLINE float cell_mean(const float *cell)
{
    floats sum = {0};
    UNROLLED for (int at = 0; at < CELL_AREA; at += LANES) sum += load_floats(cell + at);
    return sum_floats(sum) / CELL_AREA;
}

/* Scale `features` (count, width) in place by exp(offset + the cells' means . by_mean), and add `add` unless NULL.
 *
 * `cells` (count, plane_count, 16) holds 4 x 4 pixels of each of at most three planes, and each has its own mean.
 * `by_mean` is (plane_count, width), `offset` is (width), and `add` has the shape of `features`. */
void slic_brightness_gain(float *features, int64_t count, int64_t width, const float *cells, int64_t plane_count,
                          const float *by_mean, const float *offset, const float *add)
{
    for (int64_t position = 0; position < count; position++) {
        float means[MAX_PLANES];
        for (int64_t plane = 0; plane < plane_count; plane++)
            means[plane] = cell_mean(cells + (position * plane_count + plane) * CELL_AREA);
        for (int64_t at = 0; at < width; at += LANES) {
            int64_t remaining = width - at;
            floats exponent = load_partial(offset + at, remaining);
            for (int64_t plane = 0; plane < plane_count; plane++)
                exponent += means[plane] * load_partial(by_mean + plane * width + at, remaining);
            floats values = load_partial(features + position * width + at, remaining) * exp_floats(exponent);
            if (add)
                values += load_partial(add + position * width + at, remaining);
            store_partial(features + position * width + at, values, remaining);
        }
    }
}

/* Return 2 * sigmoid(statistic * weight + bias) for a vector of channels, of which only `remaining` may exist.
 *
 * `statistic` is each channel's local mean or locally normalised value, and `weight` and `bias` point at the same
 * channels' learned numbers. */
INLINE floats attention_factor(floats statistic, const float *weight, const float *bias, int64_t remaining)
{
    return 2 / (1 + exp_floats(-(statistic * load_partial(weight, remaining) + load_partial(bias, remaining))));
}

/* Return a vector of channels' means over a 3 x 3 window. `column_sums` points at their sums down the window's left
 * column, the next columns follow `width` apart, and `inverse_count` is 1 over the window's positions in the picture. */
INLINE floats window_mean(const float *column_sums, int64_t width, float inverse_count)
{
    return inverse_count * (load_floats(column_sums) + load_floats(column_sums + width) + load_floats(column_sums + 2 * width));
}

/* Scale each of `features` (rows, columns, width) by an attention factor, and write the two halves of the channels to
 * `out`, interleaved. The first half's factors follow the 3 x 3 mean, and the second's the locally normalised value.
 *
 * A factor is 2 * sigmoid(that statistic * weight + bias), where `weight` and `bias` are (width). `out` has the
 * shape of `features`. */
Status slic_shuffle_attention(const float *features, int64_t rows, int64_t columns, int64_t width, const float *weight,
                              const float *bias, float *out)
{
    Scratch scratch = {0};
    int64_t half = width / 2;
    int64_t row_length = columns * width;
    /* Sums down three rows, of the values and of their squares, with a column of zeros on either side.
     * The last column is read in whole vectors. */
    float *sums = scratch_alloc(&scratch, row_length + 2 * width + LANES, sizeof(float));
    float *squares = scratch_alloc(&scratch, row_length + 2 * width + LANES, sizeof(float));
    /* One position's results, before they are interleaved. */
    float *first_half = scratch_alloc(&scratch, 2 * round_up(half, LANES), sizeof(float));
    if (scratch.failed)
        return scratch_free(&scratch);
    float *second_half = first_half + round_up(half, LANES);

    for (int64_t y = 0; y < rows; y++) {
        const float *row = features + y * row_length;
        /* A row outside the picture is read as this row, with a weight of zero. */
        const float *above = y > 0 ? row - row_length : row;
        const float *below = y + 1 < rows ? row + row_length : row;
        float above_weight = y > 0;
        float below_weight = y + 1 < rows;
        for (int64_t at = 0; at < row_length; at++) {
            float upper = above_weight * above[at];
            float lower = below_weight * below[at];
            sums[width + at] = upper + row[at] + lower;
            squares[width + at] = upper * upper + row[at] * row[at] + lower * lower;
        }
        for (int64_t x = 0; x < columns; x++) {
            int64_t window_columns = min64(x + 1, columns - 1) - max64(x - 1, 0) + 1;
            float inverse_count = 1 / ((1 + above_weight + below_weight) * (float)window_columns);
            /* The form of this loop decides which multiply-adds the compiler fuses, and so the results' last bits. */
            for (int64_t at = 0, remaining = half; remaining > 0; at += LANES, remaining -= LANES) {
                floats first = load_partial(row + x * width + at, remaining);
                floats second = load_partial(row + x * width + half + at, remaining);
                floats first_mean = window_mean(sums + x * width + at, width, inverse_count);
                store_floats(first_half + at, first * attention_factor(first_mean, weight + at, bias + at, remaining));

                floats mean = window_mean(sums + x * width + half + at, width, inverse_count);
                floats mean_square = window_mean(squares + x * width + half + at, width, inverse_count);
                floats variance = max_floats(mean_square - mean * mean, splat_floats(0));
                floats normalised = (second - mean) / sqrt_floats(variance + VARIANCE_FLOOR);
                store_floats(second_half + at, second * attention_factor(normalised, weight + half + at, bias + half + at, remaining));
            }
            float *restrict shuffled = out + y * row_length + x * width;
            for (int64_t at = 0; at < half; at++) {
                shuffled[2 * at] = first_half[at];
                shuffled[2 * at + 1] = second_half[at];
            }
        }
    }
    return scratch_free(&scratch);
}

/* Replace `correction` (count, plane_count, 16) with correction * gain + cells, plus any `luma_share` of luma's detail.
 *
 * `correction` is a network's output for `count` cells of 4 x 4 pixels, and `cells` has the pixels that it
 * corrects. If `luma_share` (count, plane_count) is not NULL, `cells` has luma as one more plane. Luma's detail is
 * its pixels less their cell's mean. */
void slic_add_correction(float *correction, int64_t count, int64_t plane_count, float gain, const float *cells,
                         const float *luma_share)
{
    int64_t cell_planes = luma_share ? plane_count + 1 : plane_count;
    for (int64_t position = 0; position < count; position++, cells += cell_planes * CELL_AREA) {
        const float *luma = cells + plane_count * CELL_AREA;
        float luma_mean = luma_share ? cell_mean(luma) : 0;
        for (int64_t plane = 0; plane < plane_count; plane++, correction += CELL_AREA)
            UNROLLED for (int at = 0; at < CELL_AREA; at += LANES) {
                floats values = load_floats(correction + at) * gain;
                if (luma_share)
                    values += luma_share[position * plane_count + plane] * (load_floats(luma + at) - luma_mean);
                store_floats(correction + at, values + load_floats(cells + plane * CELL_AREA + at));
            }
    }
}

/* A colour matrix. It is passed by value, so that the compiler knows that no store changes it. */
typedef struct {
    float at[3][3];
} Matrix;

/* Copy nine `values`, row by row, into a 3 x 3 matrix. */
INLINE Matrix matrix_of(const float *values)
{
    Matrix matrix;
    memcpy(matrix.at, values, sizeof matrix.at);
    return matrix;
}

/* Return the dot product of two vectors of three floats. */
INLINE float dot3(const float *row, const float *values) { return row[0] * values[0] + row[1] * values[1] + row[2] * values[2]; }

/* Convert one `row` of `columns` pixels, each of 1 or 3 `channels` of 1 or 2 bytes, to `y`, `u` and `v` around zero.
 *
 * `sample_bytes` is the size of one channel's sample, and `matrix` takes RGB from 0 to 1 to YUV. */
INLINE void row_to_yuv(const void *row, int sample_bytes, int channels, int64_t columns, Matrix matrix, float *restrict y,
                       float *restrict u, float *restrict v)
{
    for (int64_t x = 0; x < columns; x++) {
        float rgb[3];
        UNROLLED for (int colour = 0; colour < 3; colour++) {
            int64_t at = x * channels + colour % channels;
            rgb[colour] = sample_bytes == 1 ? ((const uint8_t *)row)[at] * (1.f / 255) : ((const uint16_t *)row)[at] * (1.f / 65535);
        }
        y[x] = dot3(matrix.at[0], rgb) - 0.5f;
        u[x] = dot3(matrix.at[1], rgb);
        v[x] = dot3(matrix.at[2], rgb);
    }
}

/* Call function(row, sample_bytes, channels, ...) with those two as constants, so that its loop is vectorised. */
#define WITH_CONSTANT_LAYOUT(function, row, sample_bytes, channels, ...)                                              \
    (sample_bytes == 1 ? (channels == 1 ? function(row, 1, 1, __VA_ARGS__) : function(row, 1, 3, __VA_ARGS__))        \
                       : (channels == 1 ? function(row, 2, 1, __VA_ARGS__) : function(row, 2, 3, __VA_ARGS__)))

/* Convert `pixels` (rows, columns, channels) by `matrix` to `yuv` (3, height, width), repeating the edges to fill it.
 *
 * The pixels are grey or RGB, with samples of `sample_bytes` bytes, 1 or 2, and rows `stride` bytes apart. `matrix`
 * (3, 3) takes RGB to YUV. */
void slic_to_yuv(const void *pixels, int sample_bytes, int64_t rows, int64_t columns, int64_t channels, int64_t stride,
                 const float *matrix, float *yuv, int64_t height, int64_t width)
{
    int64_t area = height * width;
    for (int64_t y = 0; y < height; y++, yuv += width) {
        const char *source = (const char *)pixels + min64(y, rows - 1) * stride;
        WITH_CONSTANT_LAYOUT(row_to_yuv, source, sample_bytes, channels, columns, matrix_of(matrix), yuv, yuv + area, yuv + 2 * area);
        for (int plane = 0; plane < 3; plane++) {
            float *row = yuv + plane * area;
            for (int64_t x = columns; x < width; x++)
                row[x] = row[columns - 1];
        }
    }
}

/* Convert `y`, `u` and `v` to one `row` of `columns` pixels, each of 1 or 3 `channels` of 1 or 2 bytes. `matrix` takes
 * YUV to RGB. `chroma_weight` is 1, or 0 to ignore `u` and `v`. */
INLINE void row_to_pixels(void *restrict row, int sample_bytes, int channels, int64_t columns, Matrix matrix, const float *y,
                          const float *u, const float *v, float chroma_weight)
{
    float peak = sample_bytes == 1 ? 255 : 65535;
    for (int64_t x = 0; x < columns; x++) {
        float chroma[2] = {chroma_weight * u[x], chroma_weight * v[x]};
        UNROLLED for (int colour = 0; colour < channels; colour++) {
            /* Luma is the same in every colour, whatever the matrix. */
            float intensity = y[x] + 0.5f + matrix.at[colour][1] * chroma[0] + matrix.at[colour][2] * chroma[1];
            intensity = intensity > 0 ? intensity : 0;
            int32_t level = (int32_t)((intensity < 1 ? intensity : 1) * peak + 0.5f);
            if (sample_bytes == 1)
                ((uint8_t *)row)[x * channels + colour] = (uint8_t)level;
            else
                ((uint16_t *)row)[x * channels + colour] = (uint16_t)level;
        }
    }
}

/* Fill `pixels` (rows, columns, channels) from `luma` (height, width) and any `chroma`, by the matrix `inverse`.
 *
 * `chroma` is (2, height, width) or NULL, and `inverse` (3, 3) takes YUV to RGB. The pixels are grey or RGB, with
 * samples of `sample_bytes` bytes, 1 or 2, and rows `stride` bytes apart. */
void slic_to_pixels(const float *luma, const float *chroma, int64_t height, int64_t width, const float *inverse,
                    void *pixels, int sample_bytes, int64_t rows, int64_t columns, int64_t channels, int64_t stride)
{
    /* Without chroma, luma is read in its place with a weight of zero. */
    const float *u = chroma ? chroma : luma;
    const float *v = chroma ? chroma + height * width : luma;
    for (int64_t y = 0; y < rows; y++) {
        int64_t at = y * width;
        WITH_CONSTANT_LAYOUT(row_to_pixels, (char *)pixels + y * stride, sample_bytes, channels, columns, matrix_of(inverse),
                             luma + at, u + at, v + at, chroma != NULL);
    }
}

/* Multiply `latent` (count, channels) by each channel's `gain`, move it `bias` towards zero, and round it to `symbols`. */
void slic_quantise(const float *latent, int64_t count, int64_t channels, const float *gain, const float *bias, int16_t *symbols)
{
    for (; count--; latent += channels, symbols += channels)
        for (int64_t at = 0; at < channels; at += LANES) {
            int64_t remaining = channels - at;
            floats steps = load_partial(latent + at, remaining) * load_partial(gain + at, remaining);
            floats shift = load_partial(bias + at, remaining);
            ints is_number = steps == steps;
            steps = select_floats(is_number, steps - select_floats(steps < 0, -shift, shift), splat_floats(0));
            shorts rounded = CONVERT(CONVERT(round_floats(clamp_floats(steps, INT16_MIN, INT16_MAX)), ints), shorts);
            if (remaining >= LANES)
                store_shorts(symbols + at, rounded);
            else
                memcpy(symbols + at, &rounded, (size_t)remaining * sizeof(int16_t));
        }
}

/* Sum into `out` (count, width), over the non-zero `symbols` (count, channels), log(1 + |symbol|) times the row of
 * `weights` (channels, 2, width) for the symbol's channel and sign. */
void slic_project_symbols(const int16_t *symbols, int64_t count, int64_t channels, const float *weights, int64_t width, float *out)
{
    enum { LOG_TABLE_SIZE = 64, CHANNELS_PER_MASK = 8 };
    float logs[LOG_TABLE_SIZE];
    for (int magnitude = 0; magnitude < LOG_TABLE_SIZE; magnitude++)
        logs[magnitude] = log1pf((float)magnitude);
    memset(out, 0, (size_t)(count * width) * sizeof(float));
    for (; count--; symbols += channels, out += width)
        for (int64_t first = 0; first < channels; first += CHANNELS_PER_MASK) {
            /* Most symbols are zero. A bit mask finds the others with few branches. */
            unsigned non_zero = 0;
            for (int64_t at = 0; at < min64(CHANNELS_PER_MASK, channels - first); at++)
                non_zero |= (unsigned)(symbols[first + at] != 0) << at;
            for (; non_zero; non_zero &= non_zero - 1) {
                int64_t channel = first + __builtin_ctz(non_zero);
                int64_t magnitude = abs(symbols[channel]);
                const float *row = weights + (2 * channel + (symbols[channel] < 0 ? 1 : 0)) * width;
                float factor = magnitude < LOG_TABLE_SIZE ? logs[magnitude] : log1pf((float)magnitude);
                for (int64_t at = 0; at < width; at += LANES) {
                    int64_t remaining = width - at;
                    store_partial(out + at, load_partial(out + at, remaining) + factor * load_partial(row + at, remaining), remaining);
                }
            }
        }
}

/* Dequantise `symbols` (count, channels) into `coefficients` of the same shape.
 *
 * Each non-zero symbol is moved away from zero by its channel's entry in `shifts`. Each position's are then
 * multiplied by the row of quantiser `steps` (any, channels) that `table_rows` (count) selects. */
void slic_dequantise(const int16_t *symbols, const uint8_t *table_rows, int64_t count, int64_t channels,
                     const float *shifts, const float *steps, float *restrict coefficients)
{
    for (int64_t at = 0; at < count; at++, symbols += channels, coefficients += channels) {
        const float *row = steps + table_rows[at] * channels;
        for (int64_t channel = 0; channel < channels; channel++) {
            int32_t symbol = symbols[channel];
            float sign = (float)((symbol > 0) - (symbol < 0));
            coefficients[channel] = (sign * shifts[channel] + (float)symbol) * row[channel];
        }
    }
}
