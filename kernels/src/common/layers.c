/* Dense layers, activations, the lapped transform's filter, and conversions between planes and cells. */
#include "layers.h"

#include "activation.h"
#include "matrix.h"

/* In a layer with no more inputs than this, looking for trailing zeros would cost more than it saves. */
#define MAX_SHALLOW_DEPTH 128

void pack_panels(const void *weights, int64_t count, int64_t inputs, int64_t outputs, void *packed)
{
    /* The items are only moved, so they may be treated as floats whatever they are. */
    float *to = packed;
    for (int64_t index = 0; index < count; index++) {
        const float *matrix = (const float *)weights + index * inputs * outputs;
        for (int64_t first = 0; first < outputs;) {
            int64_t panel_width = LANES * panel_vectors((outputs - first + LANES - 1) / LANES);
            for (int64_t input = 0; input < inputs; input++)
                for (int64_t column = first; column < first + panel_width; column += LANES, to += LANES)
                    store_floats(to, load_partial(matrix + input * outputs + column, outputs - column));
            first += panel_width;
        }
    }
}

/* Multiply `rows` rows of `depth` inputs, `stride` apart, by one `panel` of weights that is `vectors` vectors wide.
 * Store the products in rows of `out` that are `out_stride` apart. */
INLINE void dense_rows(int rows, int vectors, const float *inputs, int64_t depth, int64_t stride, const float *panel,
                       float *out, int64_t out_stride)
{
    floats sums[ACCUMULATORS] = {0};
    multiply_floats(rows, vectors, depth, inputs, stride, panel, vectors * LANES, sums);
    UNROLLED for (int row = 0; row < rows; row++)
        UNROLLED for (int v = 0; v < vectors; v++) store_floats(out + row * out_stride + v * LANES, sums[row * vectors + v]);
}

/* Multiply `count` rows of `depth` inputs, `stride` apart, by one `panel` of weights that is `vectors` vectors wide.
 * They go `rows` at a time, and any that are left over one by one. The rows of `out` are `out_stride` apart. */
INLINE void dense_panel(int rows, int vectors, const float *inputs, int64_t count, int64_t depth, int64_t stride,
                        const float *panel, float *out, int64_t out_stride)
{
    int64_t row = 0;
    for (; row + rows <= count; row += rows)
        dense_rows(rows, vectors, inputs + row * stride, depth, stride, panel, out + row * out_stride, out_stride);
    for (; row < count; row++)
        dense_rows(1, vectors, inputs + row * stride, depth, stride, panel, out + row * out_stride, out_stride);
}

/* Return `depth` less the trailing vectors of inputs that are zero in all `count` rows, which are `stride` apart.
 * A latent's finest channels are mostly zero, and their products can be skipped. */
static int64_t depth_without_trailing_zeros(const float *inputs, int64_t count, int64_t depth, int64_t stride)
{
    for (; depth > LANES; depth -= LANES) {
        floats magnitudes = {0};
        for (int64_t row = 0; row < count; row++)
            magnitudes += abs_floats(load_floats(inputs + row * stride + depth - LANES));
        if (sum_floats(magnitudes) != 0)
            break;
    }
    return depth;
}

void dense(const float *inputs, int64_t count, int64_t depth, int64_t stride, const float *weights, int64_t outputs,
           float *out, int64_t out_stride)
{
    int64_t used_depth = depth > MAX_SHALLOW_DEPTH ? depth_without_trailing_zeros(inputs, count, depth, stride) : depth;
    int64_t vectors_left = (outputs + LANES - 1) / LANES;
    while (vectors_left) {
        int64_t vectors = panel_vectors(vectors_left);
        if (vectors == 3)
            dense_panel(ACCUMULATORS / 3, 3, inputs, count, used_depth, stride, weights, out, out_stride);
        else if (vectors == 2)
            dense_panel(ACCUMULATORS / 2, 2, inputs, count, used_depth, stride, weights, out, out_stride);
        else
            dense_panel(12, 1, inputs, count, used_depth, stride, weights, out, out_stride);
        weights += depth * vectors * LANES;
        out += vectors * LANES;
        vectors_left -= vectors;
    }
}

void activate(const float *values, int64_t count, int activation, float *out)
{
    for (int64_t at = 0; at < count; at += LANES)
        store_partial(out + at, apply_activation(load_partial(values + at, count - at), activation), count - at);
}

/* Filter across the vertical edges between the blocks of `size` pixels in one plane (height, width), in place.
 * `panels` holds the transposed filter matrix. `filtered` is working memory for one padded row of it for each edge. */
static void filter_vertical_edges(float *plane, int64_t height, int64_t width, const float *panels, int64_t size,
                                  float *filtered)
{
    int64_t padded_size = round_up(size, LANES);
    int64_t edges = width / size - 1;
    for (int64_t y = 0; y < height; y++) {
        float *row = plane + y * width + size / 2;
        dense(row, edges, size, size, panels, size, filtered, padded_size);
        for (int64_t edge = 0; edge < edges; edge++)
            for (int64_t at = 0; at < size; at += LANES)
                store_partial(row + edge * size + at, load_floats(filtered + edge * padded_size + at), size - at);
    }
}

/* Filter across the horizontal edges between the blocks of `size` pixels in one plane (height, width), in place.
 * `matrix` is (size, size), and `size` is a multiple of 8. `strip` is working memory for `size` vectors. */
static void filter_horizontal_edges(float *plane, int64_t height, int64_t width, const float *matrix, int64_t size,
                                    float *strip)
{
    for (int64_t top = size / 2; top + size < height; top += size)
        for (int64_t x = 0; x < width; x += LANES) {
            float *corner = plane + top * width + x;
            for (int64_t y = 0; y < size; y++)
                store_floats(strip + y * LANES, load_partial(corner + y * width, width - x));
            for (int64_t y = 0; y < size; y += 8) {
                floats sums[8] = {0};
                multiply_floats(8, 1, size, matrix + y * size, size, strip, LANES, sums);
                UNROLLED for (int row = 0; row < 8; row++) store_partial(corner + (y + row) * width, sums[row], width - x);
            }
        }
}

Status filter_block_edges(float *planes, int64_t count, int64_t height, int64_t width, const float *matrix, int64_t size)
{
    Scratch scratch = {0};
    int64_t padded_size = round_up(size, LANES);
    float *transposed = scratch_alloc(&scratch, size * size, sizeof(float));
    float *panels = scratch_alloc(&scratch, size * padded_size, sizeof(float));
    float *filtered = scratch_alloc(&scratch, max64(width / size - 1, 0) * padded_size, sizeof(float));
    float *strip = scratch_alloc(&scratch, size * LANES, sizeof(float));
    if (scratch.failed)
        return scratch_free(&scratch);

    for (int64_t at = 0; at < size * size; at++)
        transposed[at] = matrix[at % size * size + at / size];
    pack_panels(transposed, 1, size, size, panels);
    for (int64_t index = 0; index < count; index++) {
        float *plane = planes + index * height * width;
        filter_vertical_edges(plane, height, width, panels, size, filtered);
        filter_horizontal_edges(plane, height, width, matrix, size, strip);
    }
    return scratch_free(&scratch);
}

typedef enum { PLANES_TO_CELLS, CELLS_TO_PLANES } Direction;

/* Copy samples between planes (count, height, width) and cells (height / size, width / size, count * size * size). */
INLINE void copy_cells(float *planes, int64_t count, int64_t height, int64_t width, int64_t size, float *cells,
                       Direction direction)
{
    for (int64_t top = 0; top < height; top += size)
        for (int64_t left = 0; left < width; left += size)
            for (int64_t plane = 0; plane < count; plane++)
                for (int64_t y = top; y < top + size; y++, cells += size) {
                    float *row = planes + (plane * height + y) * width + left;
                    if (direction == PLANES_TO_CELLS)
                        memcpy(cells, row, (size_t)size * sizeof(float));
                    else
                        memcpy(row, cells, (size_t)size * sizeof(float));
                }
}

/* Copy samples between planes (count, height, width) and cells of `size` pixels square, as `copy_cells` does.
 * The usual sizes become constants here, so that the compiler turns each row of a cell into one or two moves. */
INLINE void copy_cells_by_size(float *planes, int64_t count, int64_t height, int64_t width, int64_t size, float *cells,
                               Direction direction)
{
    switch (size) {
    case 2: copy_cells(planes, count, height, width, 2, cells, direction); break;
    case 4: copy_cells(planes, count, height, width, 4, cells, direction); break;
    case 8: copy_cells(planes, count, height, width, 8, cells, direction); break;
    case 16: copy_cells(planes, count, height, width, 16, cells, direction); break;
    default: copy_cells(planes, count, height, width, size, cells, direction);
    }
}

void to_cells(const float *planes, int64_t count, int64_t height, int64_t width, int64_t size, float *cells)
{
    copy_cells_by_size((float *)planes, count, height, width, size, cells, PLANES_TO_CELLS);
}

void to_planes(const float *cells, int64_t count, int64_t height, int64_t width, int64_t size, float *planes)
{
    copy_cells_by_size(planes, count, height, width, size, (float *)cells, CELLS_TO_PLANES);
}
