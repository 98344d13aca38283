/* Grids of integers with a mirrored margin, as `codec/rawmeta/bitstream/padded.py` has them.
 *
 * A pass takes every second column, so the even and the odd columns are stored apart, and its loads are plain ones.
 * Lanes past the end of a row work on whatever follows it, which is always in range, and their results are dropped.
 */
#pragma once

#include "../common/simd.h"

#define MARGIN 3
/* In each half of a row: the margin before the samples, and the margin and room for a block of lanes after them. */
#define BEFORE 2
#define AFTER (2 + 2 * LANES)

typedef struct {
    int row, column;
} Offset;

typedef struct {
    int64_t rows, columns, stride;
} Shape;

typedef struct {
    int32_t *half[2];
} Map;

INLINE Shape shape_of(int64_t rows, int64_t columns)
{
    return (Shape){rows, columns, 2 * (BEFORE + (columns + 1) / 2 + AFTER)};
}

INLINE int64_t map_size(Shape shape) { return (shape.rows + 2 * MARGIN) * shape.stride; }

INLINE Map map_in(int32_t *memory, Shape shape)
{
    int32_t *first = memory + MARGIN * shape.stride + BEFORE;
    return (Map){{first, first + shape.stride / 2}};
}

INLINE int32_t *place_in(Map map, Shape shape, int64_t row, int64_t column)
{
    return map.half[column & 1] + row * shape.stride + (column >> 1);
}

/* What each sample has at this offset. */
INLINE Map shifted(Map map, Shape shape, int row, int column)
{
    return (Map){{place_in(map, shape, row, column), place_in(map, shape, row, column + 1)}};
}

/* Where a place in the margin is mirrored from. The map is every `zoom`-th sample, from `site`, of what is mirrored. */
INLINE int64_t reflected(int64_t index, int64_t length, int zoom, int site)
{
    int64_t last = zoom * length - 1;
    for (index = zoom * index + site; last && (index < 0 || index > last);)
        index = index < 0 ? -index : 2 * last - index;
    return last ? index / zoom : 0;
}

static void mirror_within(Map map, Shape shape, int zoom, Offset site)
{
    for (int64_t out = 0; out < 2 * MARGIN; out++) {
        int64_t column = out < MARGIN ? -1 - out : shape.columns + out - MARGIN;
        int32_t *to = place_in(map, shape, 0, column);
        const int32_t *from = place_in(map, shape, 0, reflected(column, shape.columns, zoom, site.column));
        for (int64_t place = 0; place < shape.rows * shape.stride; place += shape.stride)
            to[place] = from[place];
    }
    for (int64_t out = 0; out < 2 * MARGIN; out++) {
        int64_t row = out < MARGIN ? -1 - out : shape.rows + out - MARGIN;
        const int32_t *from = place_in(map, shape, reflected(row, shape.rows, zoom, site.row), 0);
        memcpy(place_in(map, shape, row, 0) - BEFORE, from - BEFORE, (size_t)shape.stride * sizeof(int32_t));
    }
}

INLINE void mirror(Map map, Shape shape) { mirror_within(map, shape, 1, (Offset){0, 0}); }

/* Of 2, 4 or 8 maps, or of their magnitudes, each shifted right first; rounded down. */
INLINE void mean_of_maps(Map out, Shape shape, const Map *maps, int count, int shift, int magnitudes)
{
    for (int64_t row = 0; row < shape.rows; row++)
        for (int half = 0; half < 2; half++)
            for (int64_t column = 0; 2 * column < shape.columns; column += LANES) {
                int64_t place = row * shape.stride + column;
                ints sum = {0};
                UNROLLED for (int at = 0; at < count; at++) {
                    ints values = load_ints(maps[at].half[half] + place);
                    sum += (magnitudes ? abs_ints(values) : values) >> shift;
                }
                store_ints(out.half[half] + place, sum >> __builtin_ctz((unsigned)count));
            }
}

/* Between `coarse` and every `2 ** level`-th sample of `fine`, from level 1 on. */
INLINE void copy_level(Map coarse, Shape coarse_shape, Map fine, Shape fine_shape, int level, int back)
{
    for (int64_t row = 0; row < coarse_shape.rows; row++)
        for (int half = 0; half < 2; half++) {
            int32_t *restrict few = place_in(coarse, coarse_shape, row, half);
            int32_t *restrict many = place_in(fine, fine_shape, row << level, 0) + (half << (level - 1));
            for (int64_t at = 0, count = (coarse_shape.columns + 1 - half) / 2; at < count; at++)
                *(back ? many + (at << level) : few + at) = back ? few[at] : many[at << level];
        }
}
