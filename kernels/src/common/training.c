#include "training.h"

#include "matrix.h"

/* Lavin and Gray's F(4 x 4, 3 x 3): each of a tile's 36 points gives one matrix product, summed over the tiles. */
#define TILE 4
#define SPAN 6
#define BATCH 24
#define BLOCK_ROWS 4

typedef struct {
    const float *values;
    int64_t rows, columns, channels;
} Maps;

/* In place on values `s` apart: the paper's B' for six inputs, or its A for the gradient by four outputs. */
INLINE void to_points(floats *v, int s, int side)
{
    if (side == SPAN) {
        floats a = v[4 * s] - 4 * v[2 * s], b = v[3 * s] - 4 * v[s], c = v[4 * s] - v[2 * s], d = 2 * (v[3 * s] - v[s]);
        v[0] = 4 * v[0] - 5 * v[2 * s] + v[4 * s];
        v[5 * s] = 4 * v[s] - 5 * v[3 * s] + v[5 * s];
        v[s] = a + b, v[2 * s] = a - b, v[3 * s] = c + d, v[4 * s] = c - d;
    } else {
        floats a = v[0] + v[2 * s], b = v[s] + v[3 * s], c = v[0] + 4 * v[2 * s], d = 2 * v[s] + 8 * v[3 * s];
        v[5 * s] = v[3 * s];
        v[s] = a + b, v[2 * s] = a - b, v[3 * s] = c + d, v[4 * s] = c - d;
    }
}

/* The `side` x `side` pixels around a tile, which is numbered through all the maps. Its points go `stride` apart. */
INLINE void spread(Maps maps, int64_t tile, int side, const float *zeros, float *to, int64_t stride)
{
    int64_t across = (maps.columns + TILE - 1) / TILE, down = (maps.rows + TILE - 1) / TILE, margin = (side - TILE) / 2;
    int64_t map = tile / (down * across), top = tile / across % down * TILE - margin, left = tile % across * TILE - margin;
    const float *pixels[SPAN * SPAN], **next = pixels;
    for (int64_t y = top; y < top + side; y++)
        for (int64_t x = left; x < left + side; x++) {
            int inside = y >= 0 && y < maps.rows && x >= 0 && x < maps.columns;
            *next++ = inside ? maps.values + ((map * maps.rows + y) * maps.columns + x) * maps.channels : zeros;
        }
    for (int64_t at = 0; at < maps.channels; at += LANES) {
        floats v[SPAN * SPAN];
        for (int y = 0; y < side; y++) {
            UNROLLED for (int x = 0; x < side; x++) v[y * SPAN + x] = load_some(pixels[y * side + x] + at, maps.channels - at);
            to_points(v + y * SPAN, 1, side);
        }
        UNROLLED for (int x = 0; x < SPAN; x++) {
            to_points(v + x, SPAN, side);
            UNROLLED for (int y = 0; y < SPAN; y++) store_floats(to + (y * SPAN + x) * stride + at, v[y * SPAN + x]);
        }
    }
}

/* One panel of gradient (deep, wide) += the transpose of seen (count, deep), times slopes (count, wide). */
INLINE void accumulate(int vectors, const float *seen, const float *slopes, int64_t count, int64_t deep, int64_t wide,
                       float *gradient)
{
    for (int64_t first = 0; first < deep; first += BLOCK_ROWS, gradient += BLOCK_ROWS * wide) {
        floats sums[ACCUMULATORS] = {0};
        for (int64_t tile = 0; tile < count; tile++)
            multiply_floats(BLOCK_ROWS, vectors, 1, seen + tile * deep + first, 1, slopes + tile * wide, 0, sums);
        UNROLLED for (int row = 0; row < BLOCK_ROWS; row++)
            UNROLLED for (int v = 0; v < vectors; v++) {
                float *place = gradient + row * wide + v * LANES;
                store_floats(place, load_floats(place) + sums[row * vectors + v]);
            }
    }
}

Status winograd_gradient(const float *features, const float *slopes, int64_t count, int64_t rows, int64_t columns,
                         int64_t inputs, int64_t outputs, float *gradient)
{
    Scratch scratch = {0};
    int64_t deep = round_up(inputs, LANES), wide = round_up(outputs, LANES);
    int64_t tiles = count * ((rows + TILE - 1) / TILE) * ((columns + TILE - 1) / TILE);
    /* The odd cache line keeps a tile's 36 points from competing for one set of the cache. */
    int64_t stride = round_up(BATCH * (deep + wide), 32) + CACHE_LINE / sizeof(float);
    float *points = take(&scratch, SPAN * SPAN * stride, sizeof(float));
    const float *zeros = take(&scratch, most(deep, wide), sizeof(float));
    for (int64_t first = 0; first < tiles && !scratch.failed; first += BATCH) {
        int64_t batch = least(BATCH, tiles - first);
        for (int64_t tile = 0; tile < batch; tile++) {
            spread((Maps){features, rows, columns, inputs}, first + tile, SPAN, zeros, points + tile * deep, stride);
            spread((Maps){slopes, rows, columns, outputs}, first + tile, TILE, zeros, points + BATCH * deep + tile * wide, stride);
        }
        for (int64_t point = 0; point < SPAN * SPAN; point++)
            for (int64_t at = 0, vectors; at < wide; at += vectors * LANES) {
                const float *seen = points + point * stride, *own = seen + BATCH * deep + at;
                float *sums = gradient + point * deep * wide + at;
                vectors = (wide - at) / LANES % 3 ? panel_vectors((wide - at) / LANES) : 3;
                if (vectors == 3)
                    accumulate(3, seen, own, batch, deep, wide, sums);
                else if (vectors == 2)
                    accumulate(2, seen, own, batch, deep, wide, sums);
                else
                    accumulate(1, seen, own, batch, deep, wide, sums);
            }
    }
    return release(&scratch);
}
