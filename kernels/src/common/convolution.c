/* The convolutions that `layers.h` declares: as a matrix product of patches, or by Winograd's method. */
#include "activation.h"
#include "winograd.h"

/* The pixels whose patches are multiplied together in a direct convolution. */
#define PIXELS_PER_BATCH (2 * BATCH)
/* How many tiles ahead Winograd's method asks the cache for its inputs and outputs. */
#define TILES_AHEAD 2

/* The arguments of one call of `convolve`. */
typedef struct {
    const Convolution *layer;
    const float *features;
    const float *add;
    /* Zeros for one row of a patch, which stand for padding. */
    const float *zeros;
    /* The input's size. */
    int64_t rows, columns;
    /* The output's size, before `sub_pixel` doubles it. */
    int64_t height, width;
    int activation;
    int sub_pixel;
    float *out;
} Job;

/* Return the channels of the input pixel at row `y` and column `x`. Outside the input, return the layer's padding. */
INLINE const float *input_pixel(const Job *job, int64_t y, int64_t x)
{
    if (job->layer->replicate) {
        y = clamp(y, 0, job->rows - 1);
        x = clamp(x, 0, job->columns - 1);
    } else if (y < 0 || y >= job->rows || x < 0 || x >= job->columns) {
        return job->zeros;
    }
    return job->features + (y * job->columns + x) * job->layer->inputs;
}

/* Write `count` outputs from index `offset` of the job's output on: activation(sums + bias + the job's `add`).
 * `sums` is read in whole vectors. With `sub_pixel` it does not start on one, so its memory has a spare vector. */
INLINE void store_outputs(const Job *job, const float *sums, const float *bias, int64_t count, int64_t offset)
{
    const float *add = job->add ? job->add + offset : NULL;
    float *out = job->out + offset;
    int activation = job->activation;
    for (int64_t at = 0; at < count; at += LANES) {
        floats values = load_floats(sums + at) + load_partial(bias + at, count - at);
        if (add)
            values += load_partial(add + at, count - at);
        store_partial(out + at, apply_activation(values, activation), count - at);
    }
}

/* Write the output pixel at row `y` and column `x`, given the convolution's `sums` for all of its channels.
 * With `sub_pixel`, the two halves of the channels go to two rows of the doubled output. */
INLINE void store_pixel(const Job *job, const float *sums, int64_t y, int64_t x)
{
    int64_t outputs = job->layer->outputs;
    const float *bias = job->layer->bias;
    if (!job->sub_pixel) {
        store_outputs(job, sums, bias, outputs, (y * job->width + x) * outputs);
        return;
    }
    int64_t half = outputs / 2;
    for (int64_t row = 0; row < 2; row++)
        store_outputs(job, sums + row * half, bias + row * half, half, ((2 * y + row) * job->width + x) * half);
}

/* Copy the inputs under the filter into `patch` (size, size, inputs), for the output whose index is `pixel`,
 * counted row by row. */
INLINE void copy_patch(const Job *job, int64_t pixel, float *patch)
{
    const Convolution *layer = job->layer;
    int64_t top = pixel / job->width * layer->stride - layer->padding;
    int64_t left = pixel % job->width * layer->stride - layer->padding;
    int rows_are_inside = left >= 0 && left + layer->size <= job->columns;
    int64_t pixels_per_copy = rows_are_inside ? layer->size : 1;
    int64_t floats_per_copy = pixels_per_copy * layer->inputs;
    for (int64_t y = top; y < top + layer->size; y++)
        for (int64_t x = left; x < left + layer->size; x += pixels_per_copy, patch += floats_per_copy)
            memcpy(patch, input_pixel(job, y, x), (size_t)floats_per_copy * sizeof(float));
}

/* Do the job's convolution as a matrix product of patches and weights (im2col), with working memory from `scratch`. */
static void convolve_directly(const Job *job, Scratch *scratch)
{
    const Convolution *layer = job->layer;
    int64_t depth = layer->size * layer->size * layer->inputs;
    int64_t padded_outputs = round_up(layer->outputs, LANES);
    int64_t pixels = job->height * job->width;
    int is_pointwise = layer->size == 1 && layer->stride == 1 && !layer->padding;
    float *patches = scratch_alloc(scratch, PIXELS_PER_BATCH * depth, sizeof(float));
    float *sums = scratch_alloc(scratch, PIXELS_PER_BATCH * padded_outputs + (job->sub_pixel ? LANES : 0), sizeof(float));
    if (scratch->failed)
        return;

    for (int64_t first = 0; first < pixels; first += PIXELS_PER_BATCH) {
        int64_t count = min64(PIXELS_PER_BATCH, pixels - first);
        if (!is_pointwise)
            for (int64_t index = 0; index < count; index++)
                copy_patch(job, first + index, patches + index * depth);
        const float *inputs = is_pointwise ? job->features + first * depth : patches;
        dense(inputs, count, depth, depth, layer->weights, layer->outputs, sums, padded_outputs);

        int64_t y = first / job->width;
        int64_t x = first % job->width;
        for (int64_t index = 0; index < count; index++) {
            store_pixel(job, sums + index * padded_outputs, y, x);
            if (++x == job->width) {
                x = 0;
                y++;
            }
        }
    }
}

/* Transform `size` filters of 3 x 3 `weights` (9, size) into their 36 Winograd points, `transformed` (36, size). */
void winograd_weights(const float *weights, int64_t size, float *transformed)
{
    /* Lavin and Gray's matrix G. */
    static const float transform[SPAN][3] = {
        {1.f / 4, 0, 0},
        {-1.f / 6, -1.f / 6, -1.f / 6},
        {-1.f / 6, 1.f / 6, -1.f / 6},
        {1.f / 24, 1.f / 12, 1.f / 6},
        {1.f / 24, -1.f / 12, 1.f / 6},
        {0, 0, 1},
    };
    for (int point = 0; point < POINTS; point++)
        for (int64_t at = 0; at < size; at += LANES) {
            floats sum = {0};
            UNROLLED for (int tap = 0; tap < 9; tap++)
                sum += transform[point / SPAN][tap / 3] * transform[point % SPAN][tap % 3] *
                       load_partial(weights + tap * size + at, size - at);
            store_partial(transformed + point * size + at, sum, size - at);
        }
}

/* Ask the cache for `count` floats at `start`. The processor does not foresee accesses that jump among a tile's rows. */
INLINE void prefetch_floats(const float *start, int64_t count)
{
    for (int64_t at = 0; at < count; at += CACHE_LINE / sizeof(float))
        __builtin_prefetch(start + at);
}

/* Apply Winograd's input transform (the matrix B, transposed) along one row or column: six inputs `d` to six points. */
INLINE void transform_input_line(const floats d[SPAN], floats out[SPAN])
{
    floats even = d[4] - 4 * d[2];
    floats odd = d[3] - 4 * d[1];
    floats near_even = d[4] - d[2];
    floats near_odd = d[3] - d[1];
    out[0] = 4 * d[0] + (d[4] - 5 * d[2]);
    out[1] = even + odd;
    out[2] = even - odd;
    out[3] = near_even + 2 * near_odd;
    out[4] = near_even - 2 * near_odd;
    out[5] = 4 * d[1] + (d[5] - 5 * d[3]);
}

/* Apply Winograd's output transform (the matrix A, transposed) along one row or column: six products `m` to four
 * outputs. */
INLINE void transform_output_line(const floats m[SPAN], floats out[TILE])
{
    floats sum = m[1] + m[2];
    floats difference = m[1] - m[2];
    floats far_sum = m[3] + m[4];
    floats far_difference = m[3] - m[4];
    out[0] = m[0] + sum + far_sum;
    out[1] = difference + 2 * far_difference;
    out[2] = sum + 4 * far_sum;
    out[3] = difference + 8 * far_difference + m[5];
}

/* Apply Winograd's input transform to one vector of channels of a tile: `count` channels from `channel` on.
 * `pixels` points to each of the tile's 6 x 6 input pixels. The 36 results go into `points`, `stride` apart. */
INLINE void transform_input_channels(const float *const *pixels, int64_t channel, int64_t count, float *points,
                                     int64_t stride)
{
    floats by_rows[SPAN][SPAN];
    floats line[SPAN];
    floats column[SPAN];
    UNROLLED for (int y = 0; y < SPAN; y++) {
        UNROLLED for (int x = 0; x < SPAN; x++) line[x] = load_partial(pixels[y * SPAN + x] + channel, count);
        transform_input_line(line, by_rows[y]);
    }
    UNROLLED for (int x = 0; x < SPAN; x++) {
        UNROLLED for (int y = 0; y < SPAN; y++) line[y] = by_rows[y][x];
        transform_input_line(line, column);
        UNROLLED for (int y = 0; y < SPAN; y++) store_floats(points + (y * SPAN + x) * stride + channel, column[y]);
    }
}

/* Apply Winograd's input transform to all channels of the tile whose first output is at row `top` and column `left`.
 * Its 36 points, each with all channels, go into `points`, `stride` apart. */
static void transform_input_tile(const Job *job, int64_t top, int64_t left, float *points, int64_t stride)
{
    const float *pixels[POINTS];
    int64_t inputs = job->layer->inputs;
    int is_inside = top > 0 && left > 0 && top + TILE < job->rows && left + TILE < job->columns;
    int64_t index = 0;
    for (int64_t y = top - 1; y <= top + TILE; y++)
        for (int64_t x = left - 1; x <= left + TILE; x++)
            pixels[index++] = is_inside ? job->features + (y * job->columns + x) * inputs : input_pixel(job, y, x);

    if (is_inside && left + (TILES_AHEAD + 1) * TILE < job->columns)
        for (int y = 0; y < SPAN; y++)
            prefetch_floats(pixels[y * SPAN + SPAN - TILE] + TILES_AHEAD * TILE * inputs, TILE * inputs);

    int64_t channel = 0;
    for (; channel + LANES <= inputs; channel += LANES)
        transform_input_channels(pixels, channel, LANES, points, stride);
    if (channel < inputs)
        transform_input_channels(pixels, channel, inputs - channel, points, stride);
}

/* Apply Winograd's output transform to one tile's 36 `products`, which are `stride` apart, and write the output pixels
 * from row `top` and column `left` on. `sums` is working memory for 4 x 4 pixels with their channels padded. */
static void transform_output_tile(const Job *job, int64_t top, int64_t left, const float *products, int64_t stride,
                                  float *sums)
{
    int64_t outputs = job->layer->outputs;
    int64_t padded_outputs = round_up(outputs, LANES);
    int64_t ahead = left + TILES_AHEAD * TILE;
    if (!job->sub_pixel && ahead + TILE <= job->width && top + TILE <= job->height)
        for (int64_t y = top; y < top + TILE; y++)
            prefetch_floats(job->out + (y * job->width + ahead) * outputs, TILE * outputs);

    for (int64_t channel = 0; channel < padded_outputs; channel += LANES) {
        floats by_rows[SPAN][TILE];
        floats line[SPAN];
        floats column[TILE];
        UNROLLED for (int y = 0; y < SPAN; y++) {
            UNROLLED for (int x = 0; x < SPAN; x++) line[x] = load_floats(products + (y * SPAN + x) * stride + channel);
            transform_output_line(line, by_rows[y]);
        }
        UNROLLED for (int x = 0; x < TILE; x++) {
            UNROLLED for (int y = 0; y < SPAN; y++) line[y] = by_rows[y][x];
            transform_output_line(line, column);
            UNROLLED for (int y = 0; y < TILE; y++) store_floats(sums + (y * TILE + x) * padded_outputs + channel, column[y]);
        }
    }
    for (int64_t y = 0; y < min64(TILE, job->height - top); y++)
        for (int64_t x = 0; x < min64(TILE, job->width - left); x++)
            store_pixel(job, sums + (y * TILE + x) * padded_outputs, top + y, left + x);
}

/* Do the job's 3 x 3 convolution by Winograd's method, a batch of tiles at a time, with working memory from `scratch`. */
static void convolve_by_winograd(const Job *job, Scratch *scratch)
{
    const Convolution *layer = job->layer;
    int64_t padded_inputs = round_up(layer->inputs, LANES);
    int64_t padded_outputs = round_up(layer->outputs, LANES);
    int64_t tiles_across = (job->width + TILE - 1) / TILE;
    int64_t tiles = tiles_across * ((job->height + TILE - 1) / TILE);
    int64_t stride = point_stride(BATCH * max64(padded_inputs, padded_outputs));
    float *products = scratch_alloc(scratch, (POINTS + 1) * stride, sizeof(float));
    float *sums = scratch_alloc(scratch, TILE * TILE * padded_outputs + (job->sub_pixel ? LANES : 0), sizeof(float));
    if (scratch->failed)
        return;

    /* Each point's products overwrite the previous point's inputs, which halves what the cache must hold. */
    float *points = products + stride;
    for (int64_t first = 0; first < tiles; first += BATCH) {
        int64_t count = min64(BATCH, tiles - first);
        for (int64_t index = 0; index < count; index++) {
            int64_t top = (first + index) / tiles_across * TILE;
            int64_t left = (first + index) % tiles_across * TILE;
            transform_input_tile(job, top, left, points + index * padded_inputs, stride);
        }
        for (int point = 0; point < POINTS; point++) {
            const float *weights = layer->weights + point * layer->inputs * padded_outputs;
            dense(points + point * stride, count, layer->inputs, padded_inputs, weights, layer->outputs,
                  products + point * stride, padded_outputs);
        }
        for (int64_t index = 0; index < count; index++) {
            int64_t top = (first + index) / tiles_across * TILE;
            int64_t left = (first + index) % tiles_across * TILE;
            transform_output_tile(job, top, left, products + index * padded_outputs, stride, sums);
        }
    }
}

Status convolve(const Convolution *layer, const float *features, int64_t rows, int64_t columns, int activation,
                const float *add, int sub_pixel, float *out)
{
    Scratch scratch = {0};
    int64_t unpadded_size = layer->size - 2 * layer->padding;
    Job job = {
        .layer = layer,
        .features = features,
        .add = add,
        .zeros = scratch_alloc(&scratch, layer->size * layer->inputs, sizeof(float)),
        .rows = rows,
        .columns = columns,
        .height = (rows - unpadded_size) / layer->stride + 1,
        .width = (columns - unpadded_size) / layer->stride + 1,
        .activation = activation,
        .sub_pixel = sub_pixel,
        .out = out,
    };
    if (layer->winograd)
        convolve_by_winograd(&job, &scratch);
    else
        convolve_directly(&job, &scratch);
    return scratch_free(&scratch);
}
