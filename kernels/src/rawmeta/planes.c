#include "planes.h"

#include "../common/simd.h"

#define PLANES 4
#define FILTER_REACH 2
#define MANTISSA_BITS 23
#define SQRT_HALF 0.70710678f
#define LN_2 0.69314718f

/* A channel of the guide counts as clipped from this share of white on, and fully so this much higher. */
#define CLIPPING_START 0.94f
#define CLIPPING_RANGE 0.06f
/* The first 8-bit level above CLIPPING_START. */
#define FIRST_CLIPPED_LEVEL 240

/* Where each group of the guide network's inputs starts, among those of one position. */
enum {
    GREEN_DETAIL_FEATURES = 0,
    MEAN_RGB_FEATURES = 4,
    BASE_ROOT_FEATURES = 7,
    DETAIL_LOG_FEATURES = 11,
    CLIPPING_FEATURES = 15,
    MEAN_LOG_FEATURES = 18,
    STEP_FEATURES = 20,
    GUIDE_FEATURES = 22
};
/* This many of those inputs are signed logs: each plane's detail, the mean detail and the mean base. */
#define GUIDE_LOGS 6

/* The four planes at one position. */
typedef float Quad __attribute__((vector_size(4 * PLANES), aligned(4), may_alias));
/* Two sets of planes at one position. */
typedef float QuadPair __attribute__((vector_size(8 * PLANES), aligned(4), may_alias));

/* Return the mean of the four planes' values at one position. */
INLINE float mean_of_planes(Quad values) { return ((values[0] + values[1]) + (values[2] + values[3])) / PLANES; }

/* Return the natural log of each lane of `x`, which must be at least 1. Whole octaves come from the exponent, and the
 * rest, between the roots of 1/2 and 2, from the series of the inverse hyperbolic tangent.
 */
INLINE floats log_floats(floats x)
{
    ints octaves = ((ints)x - (ints)splat_floats(SQRT_HALF)) >> MANTISSA_BITS;
    floats rest = (floats)((uints)x - ((uints)octaves << MANTISSA_BITS));
    floats ratio = (rest - 1) / (rest + 1);
    floats square = ratio * ratio;
    floats series = 2 + square * (2.f / 3 + square * (2.f / 5 + square * (2.f / 7)));
    return CONVERT(octaves, floats) * LN_2 + ratio * series;
}

/* Store `sign(x) * log(1 + abs(x))` in `out`, for `x` as `factor` times each of `count` values. */
void signed_log(const float *values, int64_t count, float factor, float *out)
{
    for (int64_t index = 0; index < count; index += LANES) {
        floats scaled = load_partial(values + index, count - index) * factor;
        ints sign_bits = (ints)scaled & INT32_MIN;
        store_partial(out + index, (floats)((ints)log_floats(1 + abs_floats(scaled)) | sign_bits), count - index);
    }
}

/* Store in `detail` each sample of `planes` (rows, columns, 4) less the mean of its 3 x 3 window.
 * The window ends at the edges.
 */
void plane_detail(const float *planes, int64_t rows, int64_t columns, float *detail)
{
    for (int64_t row = 0; row < rows; row++) {
        /* A missing row is replaced by this one, with a weight of zero. */
        const Quad *current = (const Quad *)planes + row * columns;
        const Quad *above = row > 0 ? current - columns : current;
        const Quad *below = row < rows - 1 ? current + columns : current;
        float above_weight = row > 0;
        float below_weight = row < rows - 1;
        float window_height = 1 + above_weight + below_weight;
        /* These are the sums of the window's three columns. */
        Quad left = {0};
        Quad middle = above_weight * above[0] + current[0] + below_weight * below[0];
        for (int64_t column = 0; column < columns; column++) {
            int64_t next = column + 1;
            int has_left = column > 0;
            int has_right = next < columns;
            Quad right = {0};
            if (has_right)
                right = above_weight * above[next] + current[next] + below_weight * below[next];
            float window_size = window_height * (float)(1 + has_left + has_right);
            ((Quad *)detail)[row * columns + column] = current[column] - (left + middle + right) / window_size;
            left = middle;
            middle = right;
        }
    }
}

/* Fill the guide network's inputs `features` (rows, columns, 22), and `clipped` (rows, columns), which says from 0 to 1
 * how far the guide's most clipped channel is clipped.
 *
 * `planes` (rows, columns, 4) are the base, from 0 to 1, and `detail` their high-pass. `rgb` is the warped guide, with
 * twice the rows and columns. `step` is the quantiser step, and the two `step_features` are copied to every position.
 */
Status guide_features(const float *planes, const float *detail, const uint8_t *rgb, int64_t rows, int64_t columns,
                      float step, const float *step_features, float *features, float *clipped)
{
    Scratch scratch = {0};
    /* The logs and roots of a whole row are taken at once, in vectors. */
    float *logs = scratch_alloc(&scratch, GUIDE_LOGS * columns, sizeof(float));
    float *roots = scratch_alloc(&scratch, round_up(PLANES * columns, LANES), sizeof(float));
    /* What one pixel of each level adds to the mean clipping of its 2 x 2 cell. */
    float clipping[256];
    for (int level = 0; level < 256; level++)
        clipping[level] = level < FIRST_CLIPPED_LEVEL ? 0 : (level / 255.f - CLIPPING_START) / CLIPPING_RANGE / PLANES;

    const int64_t row_length = PLANES * columns;
    for (int64_t row = 0; row < rows && !scratch.failed; row++, planes += row_length, detail += row_length) {
        for (int64_t column = 0; column < columns; column++) {
            Quad cell_detail = ((const Quad *)detail)[column];
            float *cell_logs = logs + GUIDE_LOGS * column;
            *(Quad *)cell_logs = cell_detail / step;
            cell_logs[PLANES] = 30 * mean_of_planes(cell_detail);
            cell_logs[PLANES + 1] = 0.1f / step * mean_of_planes(((const Quad *)planes)[column]);
        }
        signed_log(logs, GUIDE_LOGS * columns, 1, logs);
        for (int64_t index = 0; index < row_length; index += LANES) {
            floats base = max_floats(load_partial(planes + index, row_length - index), splat_floats(0));
            store_floats(roots + index, 2 * sqrt_floats(base) - 1);
        }

        for (int64_t column = 0; column < columns; column++, features += GUIDE_FEATURES) {
            /* Each of the cell's two rows has two RGB pixels. */
            const uint8_t *upper = rgb + 6 * (2 * row * columns + column);
            const uint8_t *lower = upper + 6 * columns;
            Quad green = {upper[1], upper[4], lower[1], lower[4]};
            *(Quad *)(features + GREEN_DETAIL_FEATURES) = (green - mean_of_planes(green)) * (8.f / 255);
            float most_clipped = 0;
            UNROLLED for (int channel = 0; channel < 3; channel++) {
                uint8_t cell[PLANES] = {upper[channel], upper[3 + channel], lower[channel], lower[3 + channel]};
                float share = (clipping[cell[0]] + clipping[cell[1]]) + (clipping[cell[2]] + clipping[cell[3]]);
                float sum = (float)(cell[0] + cell[1] + cell[2] + cell[3]);
                features[MEAN_RGB_FEATURES + channel] = sum * (2.f / PLANES / 255) - 1;
                features[CLIPPING_FEATURES + channel] = share;
                most_clipped = share > most_clipped ? share : most_clipped;
            }
            memcpy(features + BASE_ROOT_FEATURES, roots + PLANES * column, sizeof(Quad));
            memcpy(features + DETAIL_LOG_FEATURES, logs + GUIDE_LOGS * column, sizeof(Quad));
            memcpy(features + MEAN_LOG_FEATURES, logs + GUIDE_LOGS * column + PLANES, 2 * sizeof(float));
            memcpy(features + STEP_FEATURES, step_features, 2 * sizeof(float));
            *clipped++ = most_clipped;
        }
    }
    return scratch_free(&scratch);
}

/* Correct the base's `planes` (count, 4) by `head` (count, 12), the guide network's last outputs, into `out`.
 * Those shift the planes in units of the base's `typical_residual`, add some of their high-pass `detail`, and lift
 * them as far as the guide is `clipped` (count), from 0 to 1.
 */
void improve_planes(const float *planes, const float *detail, const float *clipped, const float *head, int64_t count,
                    float typical_residual, float *out)
{
    for (int64_t position = 0; position < count; position++) {
        const Quad *controls = (const Quad *)head + 3 * position;
        Quad shift = controls[0];
        Quad sharpen = controls[1];
        Quad lift = controls[2];
        Quad base = ((const Quad *)planes)[position];
        Quad base_detail = ((const Quad *)detail)[position];
        ((Quad *)out)[position] =
            base + 0.5f * (typical_residual * shift + sharpen * base_detail) + 0.3f * clipped[position] * lift * base;
    }
}

/* Combine the improved base `planes` (count, 4) with `linear`, the latent's inverse lapped transform, into `out`.
 *
 * `head` (count, 20) holds the synthesis network's last outputs, which steer the blend. `detail` and `linear_detail`
 * are the high-passes of the base and of `linear`. `clipped` (count) is how far the guide is clipped, and `step` the
 * quantiser step, in which `linear` counts.
 */
void blend_planes(const float *planes, const float *detail, const float *clipped, const float *linear,
                  const float *linear_detail, const float *head, int64_t count, float step, float *out)
{
    for (int64_t position = 0; position < count; position++) {
        const Quad *controls = (const Quad *)head + 5 * position;
        Quad shift = controls[0];
        Quad sharpen = controls[1];
        Quad lift = controls[2];
        Quad gain = controls[3];
        Quad smooth = controls[4];
        Quad in_steps =
            ((const Quad *)linear)[position] * (1 + gain) + shift - smooth * ((const Quad *)linear_detail)[position];
        ((Quad *)out)[position] = ((const Quad *)planes)[position] * (1 + lift * clipped[position]) + step * in_steps +
                                  sharpen * ((const Quad *)detail)[position];
    }
}

/* Write the output filter's inputs to `inputs`, for each position of `strip` from row `top` and column `left` up to,
 * but without, `bottom` and `right`.
 *
 * A position has its eight planes; their differences at twelve neighbours, with the strip's edges repeated; the hidden
 * layer as it is, times the clipping and times the brightness; and a one.
 */
void output_filter_inputs(const FilterSources *strip, int64_t top, int64_t bottom, int64_t left, int64_t right,
                          float *inputs)
{
    /* A local copy cannot be changed by the stores, so the compiler need not load its fields again. */
    const FilterSources sources = *strip;
    const QuadPair *planes = (const QuadPair *)sources.planes;
    const int64_t width = sources.hidden_width;
    for (int64_t row = top; row < bottom; row++)
        for (int64_t column = left; column < right; column++) {
            int64_t position = row * sources.columns + column;
            QuadPair centre = planes[position];
            QuadPair *out = (QuadPair *)inputs;
            *out++ = centre;
            UNROLLED for (int down = -FILTER_REACH; down <= FILTER_REACH; down++)
                UNROLLED for (int across = -FILTER_REACH; across <= FILTER_REACH; across++)
                    if ((down || across) && abs(down) + abs(across) <= FILTER_REACH) {
                        int64_t neighbour_row = clamp(row + down, 0, sources.rows - 1);
                        int64_t neighbour_column = clamp(column + across, 0, sources.columns - 1);
                        *out++ = planes[neighbour_row * sources.columns + neighbour_column] - centre;
                    }
            inputs = (float *)out;

            float clipped = sources.clipped[position];
            float brightness = sources.brightness[position];
            for (int64_t unit = 0; unit < width; unit += LANES) {
                floats hidden = load_partial(sources.hidden + position * width + unit, width - unit);
                store_partial(inputs + unit, hidden, width - unit);
                store_partial(inputs + width + unit, hidden * clipped, width - unit);
                store_partial(inputs + 2 * width + unit, hidden * brightness, width - unit);
            }
            inputs += 3 * width;
            *inputs++ = 1;
        }
}
