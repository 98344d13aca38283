/* Each of a Winograd tile's 36 points gives one matrix product of inputs and output gradients, summed over all tiles. */
#include "training.h"

#include "matrix.h"
#include "winograd.h"

/* The rows of the weights' gradient that are summed together in registers. */
#define ROWS_AT_ONCE 4

/* A batch of feature maps, with the shape (count, rows, columns, channels). */
typedef struct {
    const float *values;
    int64_t rows, columns, channels;
} FeatureMaps;

/* Transform one row or column of a tile into Winograd's six points, in place. The line's values are `step` apart.
 * If `length` is SPAN, they are six inputs, and the transform is Lavin and Gray's B, transposed.
 * If `length` is TILE, they are the gradients of four outputs, and the transform is their A. */
INLINE void transform_line(floats *line, int step, int length)
{
    floats inner_even, inner_odd, outer_even, outer_odd;
    if (length == SPAN) {
        inner_even = line[4 * step] - 4 * line[2 * step];
        inner_odd = line[3 * step] - 4 * line[step];
        outer_even = line[4 * step] - line[2 * step];
        outer_odd = 2 * (line[3 * step] - line[step]);
        line[0] = 4 * line[0] - 5 * line[2 * step] + line[4 * step];
        line[5 * step] = 4 * line[step] - 5 * line[3 * step] + line[5 * step];
    } else {
        inner_even = line[0] + line[2 * step];
        inner_odd = line[step] + line[3 * step];
        outer_even = line[0] + 4 * line[2 * step];
        outer_odd = 2 * line[step] + 8 * line[3 * step];
        line[5 * step] = line[3 * step];
    }
    line[step] = inner_even + inner_odd;
    line[2 * step] = inner_even - inner_odd;
    line[3 * step] = outer_even + outer_odd;
    line[4 * step] = outer_even - outer_odd;
}

/* Transform the `side` x `side` pixels that are centred on one tile into its 36 points, for every channel.
 * `tile` counts row by row through all the maps. `side` is SPAN for inputs, and TILE for output gradients.
 * `zeros` stands for any pixel outside the map. The points go into `points`, `stride` apart. */
INLINE void transform_tile(FeatureMaps maps, int64_t tile, int side, const float *zeros, float *points, int64_t stride)
{
    int64_t tiles_across = (maps.columns + TILE - 1) / TILE;
    int64_t tiles_down = (maps.rows + TILE - 1) / TILE;
    int64_t margin = (side - TILE) / 2;
    int64_t map = tile / (tiles_down * tiles_across);
    int64_t top = tile / tiles_across % tiles_down * TILE - margin;
    int64_t left = tile % tiles_across * TILE - margin;

    const float *pixels[POINTS];
    int index = 0;
    for (int64_t y = top; y < top + side; y++)
        for (int64_t x = left; x < left + side; x++) {
            int is_inside = y >= 0 && y < maps.rows && x >= 0 && x < maps.columns;
            pixels[index++] = is_inside ? maps.values + ((map * maps.rows + y) * maps.columns + x) * maps.channels : zeros;
        }

    for (int64_t channel = 0; channel < maps.channels; channel += LANES) {
        floats grid[POINTS];
        for (int y = 0; y < side; y++) {
            UNROLLED for (int x = 0; x < side; x++)
                grid[y * SPAN + x] = load_partial(pixels[y * side + x] + channel, maps.channels - channel);
            transform_line(grid + y * SPAN, 1, side);
        }
        UNROLLED for (int x = 0; x < SPAN; x++) {
            transform_line(grid + x, SPAN, side);
            UNROLLED for (int y = 0; y < SPAN; y++) store_floats(points + (y * SPAN + x) * stride + channel, grid[y * SPAN + x]);
        }
    }
}

/* Add the transpose of `inputs` (tiles, input_channels), times `output_gradient` (tiles, output_channels), to
 * `gradient` (input_channels, output_channels). Only the first `vectors` vectors of output channels are done. */
INLINE void add_panel_product(int vectors, const float *inputs, const float *output_gradient, int64_t tiles,
                              int64_t input_channels, int64_t output_channels, float *gradient)
{
    for (int64_t first = 0; first < input_channels; first += ROWS_AT_ONCE) {
        floats sums[ACCUMULATORS] = {0};
        for (int64_t tile = 0; tile < tiles; tile++)
            multiply_floats(ROWS_AT_ONCE, vectors, 1, inputs + tile * input_channels + first, 1,
                            output_gradient + tile * output_channels, 0, sums);
        UNROLLED for (int row = 0; row < ROWS_AT_ONCE; row++)
            UNROLLED for (int v = 0; v < vectors; v++) {
                float *total = gradient + (first + row) * output_channels + v * LANES;
                store_floats(total, load_floats(total) + sums[row * vectors + v]);
            }
    }
}

/* Add the transpose of `inputs` (tiles, input_channels), times `output_gradient` (tiles, output_channels), to
 * `gradient` (input_channels, output_channels). Both channel counts are whole vectors. */
static void add_product(const float *inputs, const float *output_gradient, int64_t tiles, int64_t input_channels,
                        int64_t output_channels, float *gradient)
{
    for (int64_t at = 0; at < output_channels;) {
        int64_t vectors_left = (output_channels - at) / LANES;
        int vectors = vectors_left % 3 == 0 ? 3 : panel_vectors(vectors_left);
        if (vectors == 3)
            add_panel_product(3, inputs, output_gradient + at, tiles, input_channels, output_channels, gradient + at);
        else if (vectors == 2)
            add_panel_product(2, inputs, output_gradient + at, tiles, input_channels, output_channels, gradient + at);
        else
            add_panel_product(1, inputs, output_gradient + at, tiles, input_channels, output_channels, gradient + at);
        at += vectors * LANES;
    }
}

Status winograd_gradient(const float *features, const float *output_gradient, int64_t count, int64_t rows,
                         int64_t columns, int64_t inputs, int64_t outputs, float *gradient)
{
    Scratch scratch = {0};
    int64_t padded_inputs = round_up(inputs, LANES);
    int64_t padded_outputs = round_up(outputs, LANES);
    int64_t tiles = count * ((rows + TILE - 1) / TILE) * ((columns + TILE - 1) / TILE);
    int64_t stride = point_stride(BATCH * (padded_inputs + padded_outputs));
    float *input_points = scratch_alloc(&scratch, POINTS * stride, sizeof(float));
    const float *zeros = scratch_alloc(&scratch, max64(padded_inputs, padded_outputs), sizeof(float));
    if (scratch.failed)
        return scratch_free(&scratch);

    /* For each point, a batch's output gradients follow its inputs. */
    float *output_points = input_points + BATCH * padded_inputs;
    FeatureMaps input_maps = {features, rows, columns, inputs};
    FeatureMaps output_maps = {output_gradient, rows, columns, outputs};
    for (int64_t first = 0; first < tiles; first += BATCH) {
        int64_t batch = min64(BATCH, tiles - first);
        for (int64_t tile = 0; tile < batch; tile++) {
            transform_tile(input_maps, first + tile, SPAN, zeros, input_points + tile * padded_inputs, stride);
            transform_tile(output_maps, first + tile, TILE, zeros, output_points + tile * padded_outputs, stride);
        }
        for (int64_t point = 0; point < POINTS; point++)
            add_product(input_points + point * stride, output_points + point * stride, batch, padded_inputs,
                        padded_outputs, gradient + point * padded_inputs * padded_outputs);
    }
    return scratch_free(&scratch);
}
