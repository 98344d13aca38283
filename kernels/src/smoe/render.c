#include "render.h"

#include "gates.h"

/* An enlarged block is blended this many columns at a time. */
enum { STRIP = 128 };

Status smoe_sample(const SmoeBlocks *blocks, int64_t first, int64_t count, int side, float *samples)
{
    Scratch scratch = {0};
    Points lattice = take_lattice(&scratch, side);
    float *own = take(&scratch, lattice.count, sizeof(float));
    for (int64_t index = 0; index < count && !scratch.failed; index++) {
        float *target = samples + index * lattice.count;
        sample_mixture(mixture_of(blocks, first + index), lattice, lattice.count % LANES ? own : target);
        if (lattice.count % LANES)
            memcpy(target, own, (size_t)lattice.count * sizeof(float));
    }
    return release(&scratch);
}

Status smoe_paint(const SmoeBlocks *blocks, int64_t top, int64_t rows, int64_t columns, float *samples)
{
    Scratch scratch = {0};
    Points lattices[SIZES];
    take_lattices(&scratch, MAX_SIZE, lattices);
    float *own = take(&scratch, MAX_SIZE * MAX_SIZE, sizeof(float));
    for (int64_t index = 0; index < blocks->count && !scratch.failed; index++) {
        int level = level_of(blocks->sizes[index]), size = MIN_SIZE << level;
        int64_t y = blocks->corners[2 * index] - top, x = blocks->corners[2 * index + 1],
                width = least(size, columns - x);
        if (y + size <= 0 || y >= rows || x < 0 || width <= 0)
            continue;
        sample_mixture(mixture_of(blocks, index), lattices[level], own);
        for (int64_t row = most(y, 0); row < least(y + size, rows); row++) {
            float *target = samples + row * columns + x;
            const float *source = own + (row - y) * size;
            if (width % MIN_SIZE)
                memcpy(target, source, (size_t)width * sizeof(float));
            else
                for (int64_t at = 0; at < width; at += MIN_SIZE)
                    memcpy(target + at, source + at, MIN_SIZE * sizeof(float));
        }
    }
    return release(&scratch);
}

/* The samples of a band that a block reaches along one axis. */
typedef struct {
    int64_t first, end;
    /* In samples: where the block begins, and its side. */
    double corner, extent;
} Reach;

INLINE Reach reach_of(double corner, double extent, double margin, int64_t length)
{
    int64_t first = (int64_t)ceil(corner - margin * extent - 0.5),
            end = (int64_t)ceil(corner + (1 + margin) * extent - 0.5);
    return (Reach){most(first, 0), least(end, length), corner, extent};
}

/* The positions in the block, and its weights there, for `count` samples from `first` on. Later weights are zero. */
INLINE void find_fades(Reach reach, int64_t first, int64_t count, float margin, float *positions, float *fades)
{
    floats lane;
    for (int at = 0; at < LANES; at++)
        lane[at] = (float)at;
    double pitch = 1 / reach.extent;
    for (int64_t at = 0; at < count; at += LANES) {
        floats position = (float)(((double)(first + at) + 0.5 - reach.corner) * pitch) + lane * (float)pitch;
        floats rise = clamp_floats(0.5f + min_floats(position, 1 - position) * (0.5f / margin), 0, 1);
        store_floats(positions + at, position);
        store_floats(fades + at,
                     select_floats(lane < (float)(count - at), rise * rise * (3 - 2 * rise), all_floats(0)));
    }
}

/* A part of one block, of at most STRIP samples each way. */
typedef struct {
    int64_t rows, columns;
    float y[STRIP], x[STRIP], fades_down[STRIP], fades_across[STRIP];
    float lowest, highest;
} Patch;

INLINE void add_patch(const Mixture *mixture, int vectors, const Patch *patch, int64_t stride, float *restrict total,
                      float *restrict weight)
{
    for (int64_t at = 0; at < patch->columns; at += LANES) {
        Logits logits = logits_along(vectors, mixture->quadratics, load_floats(patch->x + at));
        for (int64_t row = 0, place = at; row < patch->rows; row++, place += stride) {
            floats odds[VECTORS], window = patch->fades_down[row] * load_floats(patch->fades_across + at);
            UNROLLED for (int later = 0; later < vectors; later++)
                odds[later] = odds_of(logit_at(&logits, later, all_floats(patch->y[row])));
            floats values = mix(mixture, vectors, odds);
            if (vectors)
                values = clamp_floats(values, patch->lowest, patch->highest);
            store_floats(total + place, load_floats(total + place) + values * window);
            store_floats(weight + place, load_floats(weight + place) + window);
        }
    }
}

/* Experts were fitted at the pixels' centres, and between those a sharp gate can overshoot far. */
static void limit_to_fitted(Mixture mixture, Points lattice, float *samples, Patch *patch)
{
    sample_mixture(mixture, lattice, samples);
    floats lowest = load_floats(samples), highest = lowest;
    for (int64_t at = LANES; at < lattice.count; at += LANES) {
        lowest = min_floats(lowest, load_floats(samples + at));
        highest = max_floats(highest, load_floats(samples + at));
    }
    patch->lowest = patch->highest = samples[0];
    for (int lane = 0; lane < LANES; lane++) {
        patch->lowest = lowest[lane] < patch->lowest ? lowest[lane] : patch->lowest;
        patch->highest = highest[lane] > patch->highest ? highest[lane] : patch->highest;
    }
}

Status smoe_blend(const SmoeBlocks *blocks, const double *zoom, double margin, int64_t top, int64_t rows,
                  int64_t columns, float *samples)
{
    Scratch scratch = {0};
    Points lattices[SIZES];
    take_lattices(&scratch, MAX_SIZE, lattices);
    /* A row's last vector may pass its end. An odd number of cache lines also keeps rows from evicting one another. */
    const int64_t line = CACHE_LINE / sizeof(float), stride = line * ((cells_in(columns, line) + 1) | 1);
    float *total = take(&scratch, rows * stride, sizeof(float)), *weight = take(&scratch, rows * stride, sizeof(float));
    float *fitted = take(&scratch, MAX_SIZE * MAX_SIZE, sizeof(float));
    if (scratch.failed)
        return release(&scratch);

    Patch patch = {.lowest = -INFINITY, .highest = INFINITY};
    for (int64_t index = 0; index < blocks->count; index++) {
        const int64_t *corner = blocks->corners + 2 * index;
        double size = (double)blocks->sizes[index];
        Reach down = reach_of((double)corner[0] * zoom[0] - (double)top, size * zoom[0], margin, rows);
        if (down.first >= down.end)
            continue;
        Reach across = reach_of((double)corner[1] * zoom[1], size * zoom[1], margin, columns);
        Mixture mixture = mixture_of(blocks, index);
        int vectors = mixture.vectors;
        if (vectors && (zoom[0] != 1 || zoom[1] != 1))
            limit_to_fitted(mixture, lattices[level_of(blocks->sizes[index])], fitted, &patch);
        for (int64_t row = down.first; row < down.end; row += STRIP) {
            patch.rows = least(STRIP, down.end - row);
            find_fades(down, row, patch.rows, (float)margin, patch.y, patch.fades_down);
            for (int64_t column = across.first; column < across.end; column += STRIP) {
                patch.columns = least(STRIP, across.end - column);
                find_fades(across, column, patch.columns, (float)margin, patch.x, patch.fades_across);
                int64_t place = row * stride + column;
                if (!vectors)
                    add_patch(&mixture, 0, &patch, stride, total + place, weight + place);
                else
                    WITH_CONSTANT(vectors, add_patch(&mixture, vectors, &patch, stride, total + place, weight + place))
            }
        }
    }
    for (int64_t row = 0; row < rows; row++)
        for (int64_t at = 0; at < columns; at++)
            samples[row * columns + at] = total[row * stride + at] / weight[row * stride + at];
    return release(&scratch);
}

void smoe_filter(const float *bordered, int64_t rows, int64_t columns, const int64_t *offsets, const float *weights,
                 float *restrict correction)
{
    int64_t stride = columns + 2 * SMOE_FILTER_REACH, steps[SMOE_TAPS];
    for (int tap = 0; tap < SMOE_TAPS; tap++)
        steps[tap] = offsets[2 * tap] * stride + offsets[2 * tap + 1];
    for (int64_t row = 0; row < rows; row++) {
        const float *middle = bordered + (row + SMOE_FILTER_REACH) * stride + SMOE_FILTER_REACH;
        for (int64_t at = 0; at < columns; at++) {
            float sum = 0, twice = 2 * middle[at];
            UNROLLED for (int tap = 0; tap < SMOE_TAPS; tap++)
                sum += weights[tap] * (middle[at + steps[tap]] + middle[at - steps[tap]] - twice);
            correction[row * columns + at] = sum;
        }
    }
}

INLINE ints to_levels(floats values, float peak) { return CONVERT(round_floats(clamp_floats(values, 0, peak)), ints); }

INLINE void write_pixels(const float *luma, const float *blue, const float *red, int64_t count, const float *matrix,
                         const float *black, int channels, int depth, void *restrict pixels)
{
    enum { RUN = 256 };
    int32_t levels[3][RUN];
    float peak = depth == 1 ? UINT8_MAX : UINT16_MAX;
    for (int64_t start = 0; start < count; start += RUN) {
        int64_t run = least(RUN, count - start);
        for (int64_t at = 0; at < run; at += LANES) {
            floats y = load_some(luma + start + at, run - at);
            if (channels == 1) {
                store_ints(levels[0] + at, to_levels(y * matrix[0], peak));
                continue;
            }
            floats cb = load_some(blue + start + at, run - at) - black[1],
                   cr = load_some(red + start + at, run - at) - black[2];
            UNROLLED for (int channel = 0; channel < channels; channel++) {
                const float *row = matrix + 3 * channel;
                store_ints(levels[channel] + at, to_levels(y * row[0] + cb * row[1] + cr * row[2], peak));
            }
        }
        for (int64_t at = 0; at < run; at++)
            UNROLLED for (int channel = 0; channel < channels; channel++)
                if (depth == 1)
                    ((uint8_t *)pixels)[(start + at) * channels + channel] = (uint8_t)levels[channel][at];
                else
                    ((uint16_t *)pixels)[(start + at) * channels + channel] = (uint16_t)levels[channel][at];
    }
}

void smoe_to_pixels(const float *luma, const float *blue, const float *red, int64_t count, const float *matrix,
                    const float *black, int depth, void *pixels)
{
    if (blue && depth == 1)
        write_pixels(luma, blue, red, count, matrix, black, 3, 1, pixels);
    else if (blue)
        write_pixels(luma, blue, red, count, matrix, black, 3, 2, pixels);
    else if (depth == 1)
        write_pixels(luma, NULL, NULL, count, matrix, black, 1, 1, pixels);
    else
        write_pixels(luma, NULL, NULL, count, matrix, black, 1, 2, pixels);
}
