#include "render.h"

#include "gates.h"

/* A block is blended in patches of at most this many samples each way. */
enum { MAX_PATCH = 128 };

/* Fill `samples` (count, side * side) with `count` of `blocks` from the index `first` on, each at side by side
 * points. */
Status smoe_sample_lattices(const SmoeBlocks *blocks, int64_t first, int64_t count, int side, float *samples)
{
    Scratch scratch = {0};
    Points lattice = make_lattice(&scratch, side);
    /* Sampling writes whole SIMD vectors, so a block that ends inside one goes through a buffer. */
    const int needs_buffer = lattice.count % LANES != 0;
    float *buffer = scratch_alloc(&scratch, round_up(lattice.count, LANES), sizeof(float));
    for (int64_t index = 0; index < count && !scratch.failed; index++) {
        float *target = samples + index * lattice.count;
        sample_mixture(prepare_mixture(blocks, first + index), lattice, needs_buffer ? buffer : target);
        if (needs_buffer)
            memcpy(target, buffer, (size_t)lattice.count * sizeof(float));
    }
    return scratch_free(&scratch);
}

/* Draw `blocks` side by side, at their coded size, into `samples` (rows, columns): a plane's rows from `top` on. */
Status smoe_render_abutting(const SmoeBlocks *blocks, int64_t top, int64_t rows, int64_t columns, float *samples)
{
    Scratch scratch = {0};
    Points lattices[SIZE_COUNT];
    make_lattices(&scratch, MAX_SIZE, lattices);
    float *block = scratch_alloc(&scratch, MAX_SIZE * MAX_SIZE, sizeof(float));
    for (int64_t index = 0; index < blocks->count && !scratch.failed; index++) {
        int level = size_index(blocks->sizes[index]);
        int size = MIN_SIZE << level;
        int64_t y = blocks->corners[2 * index] - top;
        int64_t x = blocks->corners[2 * index + 1];
        int64_t width = min64(size, columns - x);
        int misses_rows = y + size <= 0 || y >= rows;
        int misses_columns = x < 0 || width <= 0;
        if (misses_rows || misses_columns)
            continue;
        sample_mixture(prepare_mixture(blocks, index), lattices[level], block);
        for (int64_t row = max64(y, 0); row < min64(y + size, rows); row++) {
            float *target = samples + row * columns + x;
            const float *source = block + (row - y) * size;
            if (width % MIN_SIZE)
                memcpy(target, source, (size_t)width * sizeof(float));
            else /* Copies of a constant length need no call. */
                for (int64_t at = 0; at < width; at += MIN_SIZE)
                    memcpy(target + at, source + at, MIN_SIZE * sizeof(float));
        }
    }
    return scratch_free(&scratch);
}

/* Where a block lies along one axis of the output, in samples. */
typedef struct {
    /* The samples that it touches, with its margin. `end` is not included. */
    int64_t first, end;
    /* Where the block itself begins, and its side. */
    double corner, extent;
} Footprint;

/* Return the samples that a block touches along one axis of `length` samples. It begins at `corner`, is `extent`
 * samples long, and extends past both ends by `margin` times that. */
INLINE Footprint find_footprint(double corner, double extent, double margin, int64_t length)
{
    int64_t first = (int64_t)ceil(corner - margin * extent - 0.5);
    int64_t end = (int64_t)ceil(corner + (1 + margin) * extent - 0.5);
    return (Footprint){max64(first, 0), min64(end, length), corner, extent};
}

/* For `count` samples from `first` on along one axis, fill their `positions` in the block at `footprint`, from 0 to 1,
 * and their blending `weights`: a smoothstep from `margin` outside each edge to `margin` inside it.
 * Whole SIMD vectors are written, with weights of zero past `count`. */
INLINE void window_weights(Footprint footprint, int64_t first, int64_t count, float margin, float *positions,
                           float *weights)
{
    floats lane;
    for (int at = 0; at < LANES; at++)
        lane[at] = (float)at;
    double pitch = 1 / footprint.extent;
    for (int64_t at = 0; at < count; at += LANES) {
        floats position = (float)(((double)(first + at) + 0.5 - footprint.corner) * pitch) + lane * (float)pitch;
        floats ramp = clamp_floats(0.5f + min_floats(position, 1 - position) * (0.5f / margin), 0, 1);
        floats weight = ramp * ramp * (3 - 2 * ramp);
        store_floats(positions + at, position);
        store_floats(weights + at, select_floats(lane < (float)(count - at), weight, splat_floats(0)));
    }
}

/* A rectangle of the output's samples that one block touches. */
typedef struct {
    int64_t rows, columns;
    /* Each row's and each column's position in the block, and its blending weight. */
    float y[MAX_PATCH], x[MAX_PATCH];
    float weights_y[MAX_PATCH], weights_x[MAX_PATCH];
    /* The block's samples are clipped to this range. */
    float lowest, highest;
} Patch;

/* Sample the block `mixture` over `patch`. Add the samples times their blending weights to `weighted_sum`, and the
 * weights to `weight_sum`; both point at the patch's top left, in rows `stride` floats apart.
 * `vectors` is `mixture->vectors`, as a constant. */
INLINE void accumulate_patch(const Mixture *mixture, int vectors, const Patch *patch, int64_t stride,
                             float *restrict weighted_sum, float *restrict weight_sum)
{
    for (int64_t column = 0; column < patch->columns; column += LANES) {
        Logits logits = logits_at_x(vectors, mixture->quadratics, load_floats(patch->x + column));
        for (int64_t row = 0, at = column; row < patch->rows; row++, at += stride) {
            floats window = patch->weights_y[row] * load_floats(patch->weights_x + column);
            floats ratios[MAX_VECTORS];
            UNROLLED for (int later = 0; later < vectors; later++)
                ratios[later] = ratio_from_logit(logit_at_y(&logits, later, splat_floats(patch->y[row])));
            floats values = mix_experts(mixture, vectors, ratios);
            if (vectors)
                values = clamp_floats(values, patch->lowest, patch->highest);
            store_floats(weighted_sum + at, load_floats(weighted_sum + at) + values * window);
            store_floats(weight_sum + at, load_floats(weight_sum + at) + window);
        }
    }
}

/* Set the clipping range of `patch` to the range of the block `mixture` at its pixel centres, `lattice`.
 * Experts were fitted at those, and between them a sharp gate can overshoot far. `buffer` is working memory. */
static void set_clipping_range(Mixture mixture, Points lattice, float *buffer, Patch *patch)
{
    sample_mixture(mixture, lattice, buffer);
    floats lowest = load_floats(buffer), highest = lowest;
    for (int64_t at = LANES; at < lattice.count; at += LANES) {
        lowest = min_floats(lowest, load_floats(buffer + at));
        highest = max_floats(highest, load_floats(buffer + at));
    }
    patch->lowest = patch->highest = buffer[0];
    for (int lane = 0; lane < LANES; lane++) {
        patch->lowest = lowest[lane] < patch->lowest ? lowest[lane] : patch->lowest;
        patch->highest = highest[lane] > patch->highest ? highest[lane] : patch->highest;
    }
}

/* Fill `samples` (rows, columns), the output's rows from `top` on, with the weighted mean of overlapping `blocks`.
 * The output is `zoom` (2) times the coded height and width. A block extends `margin` times its side past its edges. */
Status smoe_render_blended(const SmoeBlocks *blocks, const double *zoom, double margin, int64_t top, int64_t rows,
                           int64_t columns, float *samples)
{
    Scratch scratch = {0};
    Points lattices[SIZE_COUNT];
    make_lattices(&scratch, MAX_SIZE, lattices);
    /* A row's last vector may pass its end. An odd number of cache lines also keeps rows from evicting one another. */
    const int64_t line_floats = CACHE_LINE / sizeof(float);
    const int64_t stride = line_floats * ((divide_up(columns, line_floats) + 1) | 1);
    float *weighted_sum = scratch_alloc(&scratch, rows * stride, sizeof(float));
    float *weight_sum = scratch_alloc(&scratch, rows * stride, sizeof(float));
    float *buffer = scratch_alloc(&scratch, MAX_SIZE * MAX_SIZE, sizeof(float));
    if (scratch.failed)
        return scratch_free(&scratch);

    const int is_zoomed = zoom[0] != 1 || zoom[1] != 1;
    Patch patch = {.lowest = -INFINITY, .highest = INFINITY};
    for (int64_t index = 0; index < blocks->count; index++) {
        const int64_t *corner = blocks->corners + 2 * index;
        double size = (double)blocks->sizes[index];
        Footprint vertical = find_footprint((double)corner[0] * zoom[0] - (double)top, size * zoom[0], margin, rows);
        if (vertical.first >= vertical.end)
            continue;
        Footprint horizontal = find_footprint((double)corner[1] * zoom[1], size * zoom[1], margin, columns);
        Mixture mixture = prepare_mixture(blocks, index);
        int vectors = mixture.vectors;
        if (vectors && is_zoomed)
            set_clipping_range(mixture, lattices[size_index(blocks->sizes[index])], buffer, &patch);
        for (int64_t row = vertical.first; row < vertical.end; row += MAX_PATCH) {
            patch.rows = min64(MAX_PATCH, vertical.end - row);
            window_weights(vertical, row, patch.rows, (float)margin, patch.y, patch.weights_y);
            for (int64_t column = horizontal.first; column < horizontal.end; column += MAX_PATCH) {
                patch.columns = min64(MAX_PATCH, horizontal.end - column);
                window_weights(horizontal, column, patch.columns, (float)margin, patch.x, patch.weights_x);
                int64_t at = row * stride + column;
                if (!vectors)
                    accumulate_patch(&mixture, 0, &patch, stride, weighted_sum + at, weight_sum + at);
                else
                    WITH_CONSTANT(vectors, accumulate_patch(&mixture, vectors, &patch, stride, weighted_sum + at,
                                                            weight_sum + at))
            }
        }
    }
    for (int64_t row = 0; row < rows; row++)
        for (int64_t at = 0; at < columns; at++)
            samples[row * columns + at] = weighted_sum[row * stride + at] / weight_sum[row * stride + at];
    return scratch_free(&scratch);
}

/* Fill `correction` (rows, columns) with what the post-filter adds to the samples inside the border of `bordered`.
 * Each tap's entry in `weights` multiplies the two opposite neighbours at its (y, x) in `offsets`, minus the sample. */
void smoe_filter_correction(const float *bordered, int64_t rows, int64_t columns, const int64_t *offsets,
                            const float *weights, float *restrict correction)
{
    const int64_t stride = columns + 2 * SMOE_FILTER_RADIUS;
    int64_t distances[SMOE_TAPS];
    for (int tap = 0; tap < SMOE_TAPS; tap++)
        distances[tap] = offsets[2 * tap] * stride + offsets[2 * tap + 1];
    for (int64_t row = 0; row < rows; row++) {
        const float *samples = bordered + (row + SMOE_FILTER_RADIUS) * stride + SMOE_FILTER_RADIUS;
        for (int64_t at = 0; at < columns; at++) {
            float sum = 0;
            float twice = 2 * samples[at];
            UNROLLED for (int tap = 0; tap < SMOE_TAPS; tap++)
                sum += weights[tap] * (samples[at + distances[tap]] + samples[at - distances[tap]] - twice);
            correction[row * columns + at] = sum;
        }
    }
}

/* Clip `values` to the range from 0 to `peak`, and round them to integers. */
INLINE ints round_and_clip(floats values, float peak)
{
    return CONVERT(round_floats(clamp_floats(values, 0, peak)), ints);
}

/* Convert `count` samples of the planes `luma`, `cb` and `cr` to interleaved `pixels`: `matrix @ (planes - black)`.
 * `channels`, 1 or 3, and `sample_bytes`, 1 or 2, must be constants. With one channel, only `luma` is read. */
INLINE void convert_to_pixels(const float *luma, const float *cb, const float *cr, int64_t count, const float *matrix,
                              const float *black, int channels, int sample_bytes, void *restrict pixels)
{
    enum { RUN = 256 };
    int32_t rounded[3][RUN];
    float peak = sample_bytes == 1 ? UINT8_MAX : UINT16_MAX;
    for (int64_t start = 0; start < count; start += RUN) {
        int64_t run = min64(RUN, count - start);
        for (int64_t at = 0; at < run; at += LANES) {
            floats y = load_partial(luma + start + at, run - at);
            if (channels == 1) {
                store_ints(rounded[0] + at, round_and_clip(y * matrix[0], peak));
                continue;
            }
            floats blue = load_partial(cb + start + at, run - at) - black[1];
            floats red = load_partial(cr + start + at, run - at) - black[2];
            UNROLLED for (int channel = 0; channel < channels; channel++) {
                const float *row = matrix + 3 * channel;
                store_ints(rounded[channel] + at, round_and_clip(y * row[0] + blue * row[1] + red * row[2], peak));
            }
        }
        for (int64_t at = 0; at < run; at++)
            UNROLLED for (int channel = 0; channel < channels; channel++)
                if (sample_bytes == 1)
                    ((uint8_t *)pixels)[(start + at) * channels + channel] = (uint8_t)rounded[channel][at];
                else
                    ((uint16_t *)pixels)[(start + at) * channels + channel] = (uint16_t)rounded[channel][at];
    }
}

/* Convert `count` samples of Y, Cb and Cr to RGB `pixels`, or of `luma` alone to grey if `cb` is NULL, as
 * `matrix @ (planes - black)`. Each case gets a loop of its own, with constant channels and `sample_bytes`. */
void smoe_write_pixels(const float *luma, const float *cb, const float *cr, int64_t count, const float *matrix,
                       const float *black, int sample_bytes, void *pixels)
{
    if (cb && sample_bytes == 1)
        convert_to_pixels(luma, cb, cr, count, matrix, black, 3, 1, pixels);
    else if (cb)
        convert_to_pixels(luma, cb, cr, count, matrix, black, 3, 2, pixels);
    else if (sample_bytes == 1)
        convert_to_pixels(luma, NULL, NULL, count, matrix, black, 1, 1, pixels);
    else
        convert_to_pixels(luma, NULL, NULL, count, matrix, black, 1, 2, pixels);
}
