#include "layers.h"

#include "matrix.h"

/* Pixels, or Winograd's tiles, that are multiplied together: a multiple of every panel's rows. */
#define BATCH 24
/* Layers with no more inputs than this are not searched for zeros. */
#define SHALLOW 128

void pack_panels(const void *weights, int64_t count, int64_t inputs, int64_t outputs, void *packed)
{
    const float *from = weights; /* They are only moved, so any bits will do. */
    for (float *to = packed; count--; from += inputs * outputs)
        for (int64_t first = 0, width; first < outputs; first += width) {
            width = LANES * panel_vectors((outputs - first + LANES - 1) / LANES);
            for (int64_t input = 0; input < inputs; input++)
                for (int64_t column = first; column < first + width; column += LANES, to += LANES)
                    store_floats(to, load_some(from + input * outputs + column, outputs - column));
        }
}

INLINE void dense_tile(int rows, int vectors, const float *inputs, int64_t depth, int64_t stride, const float *panel,
                       float *out, int64_t out_stride)
{
    floats sums[ACCUMULATORS] = {0};
    multiply_floats(rows, vectors, depth, inputs, stride, panel, vectors * LANES, sums);
    UNROLLED for (int row = 0; row < rows; row++)
        UNROLLED for (int v = 0; v < vectors; v++) store_floats(out + row * out_stride + v * LANES, sums[row * vectors + v]);
}

INLINE void dense_panel(int rows, int vectors, const float *inputs, int64_t count, int64_t depth, int64_t stride,
                        const float *panel, float *out, int64_t out_stride)
{
    int64_t row = 0;
    for (; row + rows <= count; row += rows)
        dense_tile(rows, vectors, inputs + row * stride, depth, stride, panel, out + row * out_stride, out_stride);
    for (; row < count; row++)
        dense_tile(1, vectors, inputs + row * stride, depth, stride, panel, out + row * out_stride, out_stride);
}

/* How many inputs of a row count, if the rest are zero in every row. The finest channels of a latent mostly are. */
static int64_t depth_in_use(const float *inputs, int64_t count, int64_t depth, int64_t stride)
{
    for (; depth > LANES; depth -= LANES) {
        floats sizes = {0};
        for (int64_t row = 0; row < count; row++)
            sizes += abs_floats(load_floats(inputs + row * stride + depth - LANES));
        if (sum_floats(sizes) != 0)
            break;
    }
    return depth;
}

void dense(const float *inputs, int64_t count, int64_t depth, int64_t stride, const float *weights, int64_t outputs,
           float *out, int64_t out_stride)
{
    int64_t used = depth > SHALLOW ? depth_in_use(inputs, count, depth, stride) : depth;
    for (int64_t left = (outputs + LANES - 1) / LANES, vectors; left; left -= vectors) {
        vectors = panel_vectors(left);
        if (vectors == 3)
            dense_panel(ACCUMULATORS / 3, 3, inputs, count, used, stride, weights, out, out_stride);
        else if (vectors == 2)
            dense_panel(ACCUMULATORS / 2, 2, inputs, count, used, stride, weights, out, out_stride);
        else
            dense_panel(12, 1, inputs, count, used, stride, weights, out, out_stride);
        weights += depth * vectors * LANES;
        out += vectors * LANES;
    }
}

INLINE floats activated(floats values, int activation)
{
    return activation == GELU ? gelu_floats(values) : activation == RELU ? max_floats(values, all_floats(0)) : values;
}

void activate(const float *values, int64_t count, int activation, float *out)
{
    for (int64_t at = 0; at < count; at += LANES)
        store_some(out + at, activated(load_some(values + at, count - at), activation), count - at);
}

/* One call of `convolve`. `rows` and `columns` are the input's, `height` and `width` the output's before `sub_pixel`. */
typedef struct {
    const Convolution *layer;
    const float *features, *add, *zeros;
    int64_t rows, columns, height, width;
    int activation, sub_pixel;
    float *out;
} Job;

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

INLINE void finish_run(const Job *job, const float *sums, const float *bias, int64_t count, int64_t place)
{
    const float *add = job->add ? job->add + place : NULL;
    float *out = job->out + place;
    int activation = job->activation;
    for (int64_t at = 0; at < count; at += LANES) {
        floats values = load_floats(sums + at) + load_some(bias + at, count - at);
        if (add)
            values += load_some(add + at, count - at);
        store_some(out + at, activated(values, activation), count - at);
    }
}

INLINE void finish_pixel(const Job *job, const float *sums, int64_t y, int64_t x)
{
    int64_t outputs = job->layer->outputs, half = outputs / 2;
    if (!job->sub_pixel) {
        finish_run(job, sums, job->layer->bias, outputs, (y * job->width + x) * outputs);
        return;
    }
    for (int64_t row = 0; row < 2; row++)
        finish_run(job, sums + row * half, job->layer->bias + row * half, half, ((2 * y + row) * job->width + x) * half);
}

static void convolve_directly(const Job *job, Scratch *scratch)
{
    const Convolution *layer = job->layer;
    int64_t inputs = layer->inputs, depth = layer->size * layer->size * inputs, wide = round_up(layer->outputs, LANES);
    int64_t pixels = job->height * job->width, batch = 2 * BATCH;
    int pointwise = layer->size == 1 && layer->stride == 1 && !layer->padding;
    float *patches = take(scratch, batch * depth, sizeof(float)), *sums = take(scratch, batch * wide, sizeof(float));
    for (int64_t first = 0; first < pixels && !scratch->failed; first += batch) {
        int64_t count = least(batch, pixels - first);
        float *patch = patches;
        for (int64_t pixel = first; pixel < first + count && !pointwise; pixel++) {
            int64_t top = pixel / job->width * layer->stride - layer->padding;
            int64_t left = pixel % job->width * layer->stride - layer->padding;
            int64_t together = left >= 0 && left + layer->size <= job->columns ? layer->size : 1;
            for (int64_t y = top; y < top + layer->size; y++)
                for (int64_t x = left; x < left + layer->size; x += together, patch += together * inputs)
                    memcpy(patch, input_pixel(job, y, x), (size_t)(together * inputs) * sizeof(float));
        }
        dense(pointwise ? job->features + first * depth : patches, count, depth, depth, layer->weights, layer->outputs,
              sums, wide);
        for (int64_t index = 0, y = first / job->width, x = first % job->width; index < count; index++) {
            finish_pixel(job, sums + index * wide, y, x);
            if (++x == job->width)
                x = 0, y++;
        }
    }
}

/* Lavin and Gray (2016): a 4 x 4 tile of outputs from 36 products for each pair of channels, in place of 144. */
#define TILE 4
#define SPAN 6

void winograd_weights(const float *weights, int64_t size, float *transformed)
{
    static const float spread[SPAN][3] = {
        {1.f / 4, 0, 0},
        {-1.f / 6, -1.f / 6, -1.f / 6},
        {-1.f / 6, 1.f / 6, -1.f / 6},
        {1.f / 24, 1.f / 12, 1.f / 6},
        {1.f / 24, -1.f / 12, 1.f / 6},
        {0, 0, 1},
    };
    for (int place = 0; place < SPAN * SPAN; place++)
        for (int64_t at = 0; at < size; at += LANES) {
            floats sum = {0};
            UNROLLED for (int tap = 0; tap < 9; tap++)
                sum += spread[place / SPAN][tap / 3] * spread[place % SPAN][tap % 3] *
                       load_some(weights + tap * size + at, size - at);
            store_some(transformed + place * size + at, sum, size - at);
        }
}

INLINE void transform_inputs(const floats d[SPAN], floats out[SPAN])
{
    floats even = d[4] - 4 * d[2], odd = d[3] - 4 * d[1], near_even = d[4] - d[2], near_odd = d[3] - d[1];
    out[0] = 4 * d[0] + (d[4] - 5 * d[2]);
    out[1] = even + odd;
    out[2] = even - odd;
    out[3] = near_even + 2 * near_odd;
    out[4] = near_even - 2 * near_odd;
    out[5] = 4 * d[1] + (d[5] - 5 * d[3]);
}

INLINE void transform_outputs(const floats m[SPAN], floats out[TILE])
{
    floats sum = m[1] + m[2], difference = m[1] - m[2], far_sum = m[3] + m[4], far_difference = m[3] - m[4];
    out[0] = m[0] + sum + far_sum;
    out[1] = difference + 2 * far_difference;
    out[2] = sum + 4 * far_sum;
    out[3] = difference + 8 * far_difference + m[5];
}

INLINE void spread_channels(const float *const *pixels, int64_t at, int64_t count, float *to, int64_t stride)
{
    floats halfway[SPAN][SPAN], line[SPAN], done[SPAN];
    UNROLLED for (int y = 0; y < SPAN; y++) {
        UNROLLED for (int x = 0; x < SPAN; x++) line[x] = load_some(pixels[y * SPAN + x] + at, count);
        transform_inputs(line, halfway[y]);
    }
    UNROLLED for (int x = 0; x < SPAN; x++) {
        UNROLLED for (int y = 0; y < SPAN; y++) line[y] = halfway[y][x];
        transform_inputs(line, done);
        UNROLLED for (int y = 0; y < SPAN; y++) store_floats(to + (y * SPAN + x) * stride + at, done[y]);
    }
}

/* The tile's 36 transformed pixels go `stride` apart. */
static void spread_tile(const Job *job, int64_t top, int64_t left, float *to, int64_t stride)
{
    const float *pixels[SPAN * SPAN];
    int64_t inputs = job->layer->inputs, at = 0;
    int inside = top > 0 && left > 0 && top + TILE < job->rows && left + TILE < job->columns;
    for (int64_t y = top - 1, place = 0; y <= top + TILE; y++)
        for (int64_t x = left - 1; x <= left + TILE; x++)
            pixels[place++] = inside ? job->features + (y * job->columns + x) * inputs : input_pixel(job, y, x);
    for (; at + LANES <= inputs; at += LANES)
        spread_channels(pixels, at, LANES, to, stride);
    if (at < inputs)
        spread_channels(pixels, at, inputs - at, to, stride);
}

static void gather_tile(const Job *job, int64_t top, int64_t left, const float *from, int64_t stride, float *sums)
{
    int64_t wide = round_up(job->layer->outputs, LANES);
    for (int64_t at = 0; at < wide; at += LANES) {
        floats halfway[SPAN][TILE], line[SPAN], done[TILE];
        UNROLLED for (int y = 0; y < SPAN; y++) {
            UNROLLED for (int x = 0; x < SPAN; x++) line[x] = load_floats(from + (y * SPAN + x) * stride + at);
            transform_outputs(line, halfway[y]);
        }
        UNROLLED for (int x = 0; x < TILE; x++) {
            UNROLLED for (int y = 0; y < SPAN; y++) line[y] = halfway[y][x];
            transform_outputs(line, done);
            UNROLLED for (int y = 0; y < TILE; y++) store_floats(sums + (y * TILE + x) * wide + at, done[y]);
        }
    }
    for (int64_t y = 0; y < least(TILE, job->height - top); y++)
        for (int64_t x = 0; x < least(TILE, job->width - left); x++)
            finish_pixel(job, sums + (y * TILE + x) * wide, top + y, left + x);
}

static void convolve_by_winograd(const Job *job, Scratch *scratch)
{
    const Convolution *layer = job->layer;
    int64_t deep = round_up(layer->inputs, LANES), wide = round_up(layer->outputs, LANES);
    int64_t across = (job->width + TILE - 1) / TILE, tiles = across * ((job->height + TILE - 1) / TILE);
    /* The products take the place of inputs that are used up, which halves what the cache must hold. The odd cache
     * line keeps a tile's 36 parts from competing for one set of it. */
    int64_t stride = round_up(BATCH * most(deep, wide), 32) + CACHE_LINE / sizeof(float);
    float *products = take(scratch, (SPAN * SPAN + 1) * stride, sizeof(float));
    float *sums = take(scratch, TILE * TILE * wide, sizeof(float));
    for (int64_t first = 0; first < tiles && !scratch->failed; first += BATCH) {
        int64_t count = least(BATCH, tiles - first);
        float *spread = products + stride;
        for (int64_t tile = first; tile < first + count; tile++)
            spread_tile(job, tile / across * TILE, tile % across * TILE, spread + (tile - first) * deep, stride);
        for (int place = 0; place < SPAN * SPAN; place++)
            dense(spread + place * stride, count, layer->inputs, deep, layer->weights + place * layer->inputs * wide,
                  layer->outputs, products + place * stride, wide);
        for (int64_t tile = first; tile < first + count; tile++)
            gather_tile(job, tile / across * TILE, tile % across * TILE, products + (tile - first) * wide, stride, sums);
    }
}

Status convolve(const Convolution *layer, const float *features, int64_t rows, int64_t columns, int activation,
                const float *add, int sub_pixel, float *out)
{
    Scratch scratch = {0};
    int64_t lost = layer->size - 2 * layer->padding;
    Job job = {layer, features, add, take(&scratch, layer->size * layer->inputs, sizeof(float)), rows, columns,
               (rows - lost) / layer->stride + 1, (columns - lost) / layer->stride + 1, activation, sub_pixel, out};
    (layer->winograd ? convolve_by_winograd : convolve_directly)(&job, &scratch);
    return release(&scratch);
}

Status filter_block_edges(float *planes, int64_t count, int64_t height, int64_t width, const float *matrix, int64_t size)
{
    Scratch scratch = {0};
    int64_t wide = round_up(size, LANES), edges = width / size - 1, half = size / 2;
    float *transposed = take(&scratch, size * size, sizeof(float)), *packed = take(&scratch, size * wide, sizeof(float));
    float *mixed = take(&scratch, most(edges, size) * wide + size * LANES, sizeof(float));
    if (scratch.failed)
        return release(&scratch);
    for (int64_t at = 0; at < size * size; at++)
        transposed[at] = matrix[at % size * size + at / size];
    pack_panels(transposed, 1, size, size, packed);
    for (float *plane = planes; plane < planes + count * height * width; plane += height * width) {
        for (float *row = plane + half; row < plane + height * width; row += width) {
            dense(row, edges, size, size, packed, size, mixed, wide);
            for (int64_t edge = 0; edge < edges; edge++)
                for (int64_t at = 0; at < size; at += LANES)
                    store_some(row + edge * size + at, load_floats(mixed + edge * wide + at), size - at);
        }
        for (int64_t top = half; top + size < height; top += size)
            for (int64_t x = 0; x < width; x += LANES) {
                float *column = plane + top * width + x;
                for (int64_t y = 0; y < size; y++)
                    store_floats(mixed + y * LANES, load_some(column + y * width, width - x));
                for (int64_t y = 0; y < size; y += 8) {
                    floats sums[8] = {0};
                    multiply_floats(8, 1, size, matrix + y * size, size, mixed, LANES, sums);
                    UNROLLED for (int row = 0; row < 8; row++) store_some(column + (y + row) * width, sums[row], width - x);
                }
            }
    }
    return release(&scratch);
}

INLINE void move_cells(float *planes, int64_t count, int64_t height, int64_t width, int64_t size, float *cells, int back)
{
    for (int64_t top = 0; top < height; top += size)
        for (int64_t left = 0; left < width; left += size)
            for (int64_t plane = 0; plane < count; plane++)
                for (int64_t y = top; y < top + size; y++, cells += size) {
                    float *row = planes + (plane * height + y) * width + left;
                    memcpy(back ? row : cells, back ? cells : row, (size_t)size * sizeof(float));
                }
}

/* With the usual sizes known to the compiler, each row of a cell is one or two moves. */
INLINE void move_any_cells(float *planes, int64_t count, int64_t height, int64_t width, int64_t size, float *cells, int back)
{
    switch (size) {
    case 2: move_cells(planes, count, height, width, 2, cells, back); break;
    case 4: move_cells(planes, count, height, width, 4, cells, back); break;
    case 8: move_cells(planes, count, height, width, 8, cells, back); break;
    case 16: move_cells(planes, count, height, width, 16, cells, back); break;
    default: move_cells(planes, count, height, width, size, cells, back);
    }
}

void to_cells(const float *planes, int64_t count, int64_t height, int64_t width, int64_t size, float *cells)
{
    move_any_cells((float *)planes, count, height, width, size, cells, 0);
}

void to_planes(const float *cells, int64_t count, int64_t height, int64_t width, int64_t size, float *planes)
{
    move_any_cells(planes, count, height, width, size, (float *)cells, 1);
}
