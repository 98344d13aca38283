#include "planes.h"

#include "../common/simd.h"

#define PLANES 4
#define GUIDE_FEATURES 22
#define GUIDE_LOGS 6
#define FILTER_REACH 2

/* The four planes at one position. */
typedef float Quad __attribute__((vector_size(4 * PLANES), aligned(4), may_alias));

INLINE float mean_of(Quad values) { return ((values[0] + values[1]) + (values[2] + values[3])) / PLANES; }

/* For `x` from 1 up: its octaves, and the series of the inverse hyperbolic tangent for the rest. */
INLINE floats log_floats(floats x)
{
    ints octaves = ((ints)x - (ints)all_floats(0.70710678f)) >> 23;
    floats rest = (floats)((uints)x - ((uints)octaves << 23)), ratio = (rest - 1) / (rest + 1), square = ratio * ratio;
    floats series = 2 + square * (2.f / 3 + square * (2.f / 5 + square * (2.f / 7)));
    return CONVERT(octaves, floats) * 0.69314718f + ratio * series;
}

void signed_log(const float *values, int64_t count, float factor, float *out)
{
    for (int64_t at = 0; at < count; at += LANES) {
        floats own = load_some(values + at, count - at) * factor;
        store_some(out + at, (floats)((ints)log_floats(1 + abs_floats(own)) | ((ints)own & INT32_MIN)), count - at);
    }
}

void plane_detail(const float *planes, int64_t rows, int64_t columns, float *detail)
{
    for (int64_t row = 0; row < rows; row++) {
        const Quad *own = (const Quad *)planes + row * columns;
        float has_above = row > 0, has_below = row < rows - 1, height = 1 + has_above + has_below;
        const Quad *above = row > 0 ? own - columns : own, *below = row < rows - 1 ? own + columns : own;
        Quad left = {0}, middle = has_above * above[0] + own[0] + has_below * below[0];
        for (int64_t column = 0; column < columns; column++) {
            int64_t next = column + 1;
            Quad right = {0};
            if (next < columns)
                right = has_above * above[next] + own[next] + has_below * below[next];
            float count = height * (float)(1 + (column > 0) + (next < columns));
            ((Quad *)detail)[row * columns + column] = own[column] - (left + middle + right) / count;
            left = middle;
            middle = right;
        }
    }
}

Status guide_features(const float *planes, const float *detail, const uint8_t *rgb, int64_t rows, int64_t columns,
                      float step, const float *overall, float *features, float *clipped)
{
    Scratch scratch = {0};
    float *logs = take(&scratch, GUIDE_LOGS * columns, sizeof(float));
    float *roots = take(&scratch, PLANES * columns, sizeof(float));
    float clipping[256];
    for (int level = 0; level < 256; level++)
        clipping[level] = level < 240 ? 0 : (level / 255.f - 0.94f) / 0.06f / PLANES;
    for (int64_t row = 0; row < rows && !scratch.failed;
         row++, planes += PLANES * columns, detail += PLANES * columns) {
        for (int64_t column = 0; column < columns; column++) {
            Quad own = ((const Quad *)detail)[column];
            *(Quad *)(logs + GUIDE_LOGS * column) = own / step;
            logs[GUIDE_LOGS * column + PLANES] = 30 * mean_of(own);
            logs[GUIDE_LOGS * column + PLANES + 1] = 0.1f / step * mean_of(((const Quad *)planes)[column]);
        }
        signed_log(logs, GUIDE_LOGS * columns, 1, logs);
        for (int64_t at = 0; at < PLANES * columns; at += LANES)
            store_floats(roots + at,
                         2 * sqrt_floats(max_floats(load_some(planes + at, PLANES * columns - at), all_floats(0))) - 1);

        for (int64_t column = 0; column < columns; column++, features += GUIDE_FEATURES) {
            const uint8_t *above = rgb + 6 * (2 * row * columns + column), *below = above + 6 * columns;
            Quad green = {above[1], above[4], below[1], below[4]};
            float most_clipped = 0;
            *(Quad *)features = (green - mean_of(green)) * (8.f / 255);
            UNROLLED for (int channel = 0; channel < 3; channel++) {
                uint8_t own[PLANES] = {above[channel], above[3 + channel], below[channel], below[3 + channel]};
                float share = (clipping[own[0]] + clipping[own[1]]) + (clipping[own[2]] + clipping[own[3]]);
                features[4 + channel] = (float)(own[0] + own[1] + own[2] + own[3]) * (2.f / PLANES / 255) - 1;
                features[15 + channel] = share;
                most_clipped = share > most_clipped ? share : most_clipped;
            }
            memcpy(features + 7, roots + PLANES * column, sizeof(Quad));
            memcpy(features + 11, logs + GUIDE_LOGS * column, sizeof(Quad));
            memcpy(features + 18, logs + GUIDE_LOGS * column + PLANES, 2 * sizeof(float));
            memcpy(features + 20, overall, 2 * sizeof(float));
            *clipped++ = most_clipped;
        }
    }
    return release(&scratch);
}

void improve_planes(const float *planes, const float *detail, const float *clipped, const float *head, int64_t count,
                    float typical, float *out)
{
    for (int64_t at = 0; at < count; at++) {
        const Quad *own = (const Quad *)head + 3 * at, shift = own[0], sharpen = own[1], lift = own[2];
        Quad base = ((const Quad *)planes)[at];
        ((Quad *)out)[at] =
            base + 0.5f * (typical * shift + sharpen * ((const Quad *)detail)[at]) + 0.3f * clipped[at] * lift * base;
    }
}

void blend_planes(const float *planes, const float *detail, const float *clipped, const float *linear,
                  const float *linear_detail, const float *head, int64_t count, float step, float *out)
{
    for (int64_t at = 0; at < count; at++) {
        const Quad *own = (const Quad *)head + 5 * at;
        Quad shift = own[0], sharpen = own[1], lift = own[2], gain = own[3], smooth = own[4];
        Quad in_steps = ((const Quad *)linear)[at] * (1 + gain) + shift - smooth * ((const Quad *)linear_detail)[at];
        ((Quad *)out)[at] = ((const Quad *)planes)[at] * (1 + lift * clipped[at]) + step * in_steps +
                            sharpen * ((const Quad *)detail)[at];
    }
}

void output_filter_inputs(const FilterSources *shared, int64_t top, int64_t bottom, int64_t left, int64_t right,
                          float *inputs)
{
    typedef float Both __attribute__((vector_size(8 * PLANES), aligned(4), may_alias));
    const FilterSources sources = *shared;
    const int64_t width = sources.hidden_width;
    for (int64_t row = top; row < bottom; row++)
        for (int64_t column = left; column < right; column++) {
            int64_t place = row * sources.columns + column;
            const Both *both = (const Both *)sources.both;
            Both *out = (Both *)inputs, centre = both[place];
            *out++ = centre;
            UNROLLED for (int down = -FILTER_REACH; down <= FILTER_REACH; down++)
                UNROLLED for (int across = -FILTER_REACH; across <= FILTER_REACH; across++)
                    if ((down || across) && abs(down) + abs(across) <= FILTER_REACH)
                        *out++ = both[clamp(row + down, 0, sources.rows - 1) * sources.columns +
                                      clamp(column + across, 0, sources.columns - 1)] - centre;
            inputs = (float *)out;
            float clipped = sources.clipped[place], level = sources.level[place];
            for (int64_t at = 0; at < width; at += LANES) {
                floats hidden = load_some(sources.hidden + place * width + at, width - at);
                store_some(inputs + at, hidden, width - at);
                store_some(inputs + width + at, hidden * clipped, width - at);
                store_some(inputs + 2 * width + at, hidden * level, width - at);
            }
            inputs += 3 * width;
            *inputs++ = 1;
        }
}
