/* Maps: grids of integers with a mirrored margin. The reference is `codec/rawmeta/bitstream/padded.py`.
 *
 * A pass takes every second column, so the even and the odd columns are stored apart, and its loads are plain ones.
 * Lanes past the end of a row work on whatever follows it, which is always in range, and their results are dropped.
 */
#pragma once

#include "../common/simd.h"

/* The rows and columns that are mirrored on each side. */
#define MARGIN 3
/* The elements around each half of a row: the margin before it, and the margin and a block of lanes after it. */
#define PADDING_BEFORE 2
#define PADDING_AFTER (2 + 2 * LANES)

typedef struct {
    int row, column;
} Offset;

typedef struct {
    int64_t rows, columns;
    /* The distance between rows, in elements. */
    int64_t stride;
} Shape;

typedef struct {
    /* The first row's even columns, and its odd columns. */
    int32_t *half[2];
} Map;

/* Returns the shape of a map with this many rows and columns, with a stride that has room for the padding.
 *
 * A map is a grid of integers with a margin, whose even and odd columns are stored apart. */
INLINE Shape map_shape(int64_t rows, int64_t columns)
{
    return (Shape){rows, columns, 2 * (PADDING_BEFORE + (columns + 1) / 2 + PADDING_AFTER)};
}

/* Returns the number of elements that a map of `shape` takes, with its margin and padding.
 *
 * A map is a grid of integers with a margin, whose even and odd columns are stored apart. A `Shape` gives its rows,
 * columns and row stride. */
INLINE int64_t map_size(Shape shape) { return (shape.rows + 2 * MARGIN) * shape.stride; }

/* Lays a map of `shape` out in `memory`, which has `map_size(shape)` elements.
 *
 * A map is a grid of integers with a margin, whose even and odd columns are stored apart. A `Shape` gives its rows,
 * columns and row stride. */
INLINE Map map_in_memory(int32_t *memory, Shape shape)
{
    int32_t *first = memory + MARGIN * shape.stride + PADDING_BEFORE;
    return (Map){{first, first + shape.stride / 2}};
}

/* Returns the address of a map's element at `row` and `column`, which may lie in the margin.
 *
 * A map is a grid of integers with a margin, whose even and odd columns are stored apart. A `Shape` gives its rows,
 * columns and row stride. */
INLINE int32_t *map_element(Map map, Shape shape, int64_t row, int64_t column)
{
    return map.half[column & 1] + row * shape.stride + (column >> 1);
}

/* Returns a view of `map` in which each element is its neighbour `rows` down and `columns` to the right.
 *
 * A map is a grid of integers with a margin, whose even and odd columns are stored apart. A `Shape` gives its rows,
 * columns and row stride. The view shares its memory. */
INLINE Map shifted_map(Map map, Shape shape, int rows, int columns)
{
    return (Map){{map_element(map, shape, rows, columns), map_element(map, shape, rows, columns + 1)}};
}

/* Returns the index inside an axis of `length` elements that `index`, in its margin, is a mirror image of.
 *
 * The axis holds every `period`-th sample, from sample `phase`, of a longer axis. The mirrors are that one's ends. */
INLINE int64_t reflect_index(int64_t index, int64_t length, int period, int phase)
{
    int64_t last = period * length - 1;
    index = period * index + phase;
    while (last && (index < 0 || index > last))
        index = index < 0 ? -index : 2 * last - index;
    return last ? index / period : 0;
}

/* Fills the margin of a map that holds every `period`-th row and column of a larger grid, starting at `site`.
 *
 * The margin gets what mirroring the larger grid about its edge samples would put there.
 *
 * A map is a grid of integers with a margin, whose even and odd columns are stored apart. A `Shape` gives its rows,
 * columns and row stride. `site` is a row and a column of the larger grid. */
static void mirror_subsampled(Map map, Shape shape, int period, Offset site)
{
    for (int64_t i = 0; i < 2 * MARGIN; i++) {
        int64_t column = i < MARGIN ? -1 - i : shape.columns + i - MARGIN;
        int32_t *to = map_element(map, shape, 0, column);
        const int32_t *from = map_element(map, shape, 0, reflect_index(column, shape.columns, period, site.column));
        for (int64_t offset = 0; offset < shape.rows * shape.stride; offset += shape.stride)
            to[offset] = from[offset];
    }
    for (int64_t i = 0; i < 2 * MARGIN; i++) {
        int64_t row = i < MARGIN ? -1 - i : shape.rows + i - MARGIN;
        int32_t *to = map_element(map, shape, row, 0);
        const int32_t *from = map_element(map, shape, reflect_index(row, shape.rows, period, site.row), 0);
        memcpy(to - PADDING_BEFORE, from - PADDING_BEFORE, (size_t)shape.stride * sizeof(int32_t));
    }
}

/* Fills the margin of a map by mirroring it about its own edge samples.
 *
 * A map is a grid of integers with a margin, whose even and odd columns are stored apart. A `Shape` gives its rows,
 * columns and row stride. */
INLINE void mirror_map(Map map, Shape shape) { mirror_subsampled(map, shape, 1, (Offset){0, 0}); }

/* Writes to `out` the element-wise mean, rounded down, of `count` `maps` of one shape. `count` is 2, 4 or 8.
 *
 * Each element is first made positive if `use_magnitudes` is set, and then shifted right by `shift`.
 *
 * A map is a grid of integers with a margin, whose even and odd columns are stored apart. A `Shape` gives its rows,
 * columns and row stride. */
INLINE void mean_of_maps(Map out, Shape shape, const Map *maps, int count, int shift, int use_magnitudes)
{
    for (int64_t row = 0; row < shape.rows; row++)
        for (int half = 0; half < 2; half++)
            for (int64_t column = 0; 2 * column < shape.columns; column += LANES) {
                int64_t offset = row * shape.stride + column;
                ints sum = {0};
                UNROLLED for (int i = 0; i < count; i++) {
                    ints values = load_ints(maps[i].half[half] + offset);
                    sum += (use_magnitudes ? abs_ints(values) : values) >> shift;
                }
                store_ints(out.half[half] + offset, sum >> __builtin_ctz((unsigned)count));
            }
}

typedef enum { FINE_TO_COARSE, COARSE_TO_FINE } CopyDirection;

/* Copies between the map `coarse` and every `2 ** level`-th row and column of the map `fine`. `level` is at least 1.
 *
 * A map is a grid of integers with a margin, whose even and odd columns are stored apart. Each shape gives its
 * map's rows, columns and row stride, and `direction` says which of the two is written. */
INLINE void copy_level(Map coarse, Shape coarse_shape, Map fine, Shape fine_shape, int level, CopyDirection direction)
{
    for (int64_t row = 0; row < coarse_shape.rows; row++)
        for (int half = 0; half < 2; half++) {
            int32_t *restrict coarse_row = map_element(coarse, coarse_shape, row, half);
            int32_t *restrict fine_row = map_element(fine, fine_shape, row << level, 0) + (half << (level - 1));
            const int64_t count = (coarse_shape.columns + 1 - half) / 2;
            for (int64_t i = 0; i < count; i++) {
                if (direction == COARSE_TO_FINE)
                    fine_row[i << level] = coarse_row[i];
                else
                    coarse_row[i] = fine_row[i << level];
            }
        }
}
