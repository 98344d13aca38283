/* Predicting a block from the frame before, or from its neighbours. The reference is `prediction.py`.
 *
 * A prediction is written with rows SUPERBLOCK apart. One that is under 8 samples wide may write 8.
 */
#pragma once

#include "blocks.h"

enum { PHASE_BITS = 3, PHASES = 1 << PHASE_BITS };
/* Room for a superblock and the margin that the filters read. */
enum { WINDOW_STRIDE = SUPERBLOCK + 16, WINDOW_BYTES = (SUPERBLOCK + TAPS - 1) * WINDOW_STRIDE };
/* A neighbour's vector fades out over half of a block's side, and at most this many luma samples. */
enum { MAX_OVERLAP = 16, OVERLAP_BITS = 6 };

/* Lanczos filters for each eighth of a sample. */
static const int8_t INTERPOLATION[PHASES][TAPS] = {
    {0, 0, 64, 0, 0, 0},    {1, -5, 62, 8, -2, 0},  {2, -9, 57, 17, -4, 1}, {2, -9, 49, 28, -7, 1},
    {2, -9, 39, 39, -9, 2}, {1, -7, 28, 49, -9, 2}, {1, -4, 17, 57, -9, 2}, {0, -2, 8, 62, -5, 1},
};

/* A rectangle of one plane, in that plane's samples. */
typedef struct {
    int plane, y, x, height, width;
} Area;

INLINE Area area_of(Square square) { return (Area){square.plane, square.y, square.x, 1 << square.log_size, 1 << square.log_size}; }

/* Return an `area` of the frame before. If it reaches outside, it is built in `window` by repeating the edges. */
SHARED View reference_area(const StreamFrame *frame, Area area, uint8_t *window)
{
    int height = frame->height >> plane_shift(frame, area.plane);
    int width = (int)plane_width(frame, area.plane);
    const uint8_t *samples = frame->reference[area.plane];
    if (area.y >= 0 && area.x >= 0 && area.y + area.height <= height && area.x + area.width <= width)
        return (View){samples + (ptrdiff_t)area.y * width + area.x, width};
    int before = clamp_int(-area.x, 0, area.width);
    int inside = clamp_int(width - area.x, before, area.width) - before;
    for (int y = 0; y < area.height; y++) {
        const uint8_t *row = samples + (ptrdiff_t)clamp_int(area.y + y, 0, height - 1) * width;
        uint8_t *to = window + y * WINDOW_STRIDE;
        if (before)
            memset(to, row[0], (size_t)before);
        memcpy(to + before, row + clamp_int(area.x, 0, width - 1), (size_t)inside);
        if (before + inside < area.width)
            memset(to + before + inside, row[width - 1], (size_t)(area.width - before - inside));
    }
    return (View){window, WINDOW_STRIDE};
}

/* Return the samples of the frame before that `vector` brings to `area`. They are in `to`, unless the frame has them
 * as they are. Rows are interpolated and rounded to 8 bits first, and then columns. */
SHARED View moved_area(const StreamFrame *frame, Area area, Vector vector, uint8_t *to)
{
    int eighths = 2 >> plane_shift(frame, area.plane);
    int phase_y = vector.y * eighths & (PHASES - 1);
    int phase_x = vector.x * eighths & (PHASES - 1);
    int above = phase_y ? TAPS_BEFORE : 0;
    int before = phase_x ? TAPS_BEFORE : 0;
    Area needed = {
        area.plane,
        area.y + (vector.y * eighths >> PHASE_BITS) - above,
        area.x + (vector.x * eighths >> PHASE_BITS) - before,
        area.height + (phase_y ? TAPS - 1 : 0),
        max_int(area.width, 8) + (phase_x ? TAPS - 1 : 0),
    };
    uint8_t window[WINDOW_BYTES];
    uint8_t across[(SUPERBLOCK + TAPS - 1) * SUPERBLOCK] __attribute__((aligned(32)));
    View from = reference_area(frame, needed, window);
    from.at += before;
    if (phase_x) {
        filter_block(phase_y ? across : to, SUPERBLOCK, from, 1, INTERPOLATION[phase_x], needed.height, area.width);
        from = (View){across, SUPERBLOCK};
    }
    from.at += above * from.stride;
    if (phase_y)
        filter_block(to, SUPERBLOCK, from, from.stride, INTERPOLATION[phase_y], area.height, area.width);
    else if (from.at == window)
        copy_block(to, SUPERBLOCK, from, area.height, max_int(area.width, 8));
    else if (!phase_x)
        return from;
    return (View){to, SUPERBLOCK};
}

/* Write to `to` the samples of the frame before that `vector` brings to `square`. */
INLINE void move_square(const StreamFrame *frame, Square square, Vector vector, uint8_t *to)
{
    View moved = moved_area(frame, area_of(square), vector, to);
    if (moved.at != to)
        copy_block(to, SUPERBLOCK, moved, 1 << square.log_size, 1 << square.log_size);
}

/* Blend into the prediction at `to` what a neighbour's `vector` brings to `strip`, which lies along the block's top
 * edge if `is_top`, and otherwise along its left. The neighbour's weight falls from a half as a parabola. */
SHARED void blend_strip(const StreamFrame *frame, Area strip, Vector vector, int is_top, uint8_t *to)
{
    uint8_t buffer[SUPERBLOCK * SUPERBLOCK];
    View other = moved_area(frame, strip, vector, buffer);
    int depth = is_top ? strip.height : strip.width;
    int log_depth = __builtin_ctz((unsigned)depth);
    for (int x = 0; x < strip.width; x += 8) {
        Eight columns = (Eight){0, 1, 2, 3, 4, 5, 6, 7} + splat_eight(x);
        Eight is_inside = columns < splat_eight(strip.width);
        for (int y = 0; y < strip.height; y++) {
            Eight remaining = splat_eight(2 * depth - 1) - 2 * (is_top ? splat_eight(y) : columns);
            Eight weights = (8 * remaining * remaining >> 2 * log_depth) & is_inside;
            Eight own = load_eight(to + y * SUPERBLOCK + x);
            Eight change = (load_eight(other.at + y * other.stride + x) - own) * weights;
            store_eight(to + y * SUPERBLOCK + x, own + ((change + (1 << (OVERLAP_BITS - 1))) >> OVERLAP_BITS));
        }
    }
}

/* Overlap the prediction `to`, of one `plane` of a `block` with this `vector`, with those of its neighbours' vectors:
 * first along the top edge, and then along the left. */
SHARED void overlap_edges(const Slice *slice, Square block, int plane, Vector vector, uint8_t *to)
{
    const StreamFrame *frame = slice->frame;
    int shift = plane_shift(frame, plane);
    int side = 1 << block.log_size;
    int depth = min_int(side / 2, MAX_OVERLAP) >> shift;
    Square square = in_plane(frame, block, plane);
    for (int is_top = 1; is_top >= 0; is_top--) {
        if (is_top ? block.y == slice->top : block.x == 0)
            continue;
        for (int at = 0, length; at < side; at += length) {
            const Cell *neighbour = is_top ? cell_at(frame, block.y - 1, block.x + at) : cell_at(frame, block.y + at, block.x - 1);
            length = min_int(1 << neighbour->log_size, side);
            if (!moves_otherwise(neighbour, vector))
                continue;
            int offset = at >> shift;
            Area top = {plane, square.y, square.x + offset, depth, length >> shift};
            Area left = {plane, square.y + offset, square.x, length >> shift, depth};
            blend_strip(frame, is_top ? top : left, neighbour->vector, is_top, to + offset * (is_top ? 1 : SUPERBLOCK));
        }
    }
}

/* Index 0 of both lines is the sample at a block's top left corner. Each goes on for twice the block's side, and then
 * has room for a vector to overhang. */
typedef struct {
    uint8_t top[2 * SUPERBLOCK + 16], left[2 * SUPERBLOCK + 16];
} Border;

/* The decoded samples around a NEW block, as they are and after smoothing. */
typedef struct {
    Border sharp, smooth;
} Borders;

/* Smooth the `length` samples that follow the corner of a border's `line`, whose last sample is repeated after them. */
INLINE void smooth_line(uint8_t *to, const uint8_t *line, int length)
{
    to[0] = line[0];
    for (int at = 1; at <= length; at += 8)
        store_eight(to + at, (load_eight(line + at - 1) + 2 * load_eight(line + at) + load_eight(line + at + 1) + 2) >> 2);
    memset(to + length + 1, 0, 8);
}

/* Gather the samples around one `plane` of a `block`. Where a line has no more decoded samples, its last is repeated.
 * A line with none repeats the other's first, or else is mid grey. */
SHARED void gather_borders(const Slice *slice, Square block, int plane, Borders *borders)
{
    const StreamFrame *frame = slice->frame;
    int shift = plane_shift(frame, plane);
    int side = 1 << block.log_size;
    int across = block.y > slice->top ? side : 0;
    int down = block.x ? side : 0;
    if (precedes(slice, block.y - 1, block.x + side, block))
        across = min_int(2 * side, frame->width - block.x);
    if (precedes(slice, block.y + side, block.x - 1, block))
        down = min_int(2 * side, frame->height - block.y);
    across >>= shift;
    down >>= shift;

    ptrdiff_t stride = plane_width(frame, plane);
    const uint8_t *first = frame->picture[plane] + square_offset(frame, in_plane(frame, block, plane));
    uint8_t *top = borders->sharp.top;
    uint8_t *left = borders->sharp.left;
    top[0] = left[0] = across && down ? first[-stride - 1] : across ? first[-stride] : down ? first[-1] : 128;
    if (across)
        memcpy(top + 1, first - stride, (size_t)across);
    for (int y = 0; y < down; y++)
        left[1 + y] = first[y * stride - 1];
    int length = 2 * side >> shift;
    memset(top + 1 + across, top[across], (size_t)(length + 8 - across));
    memset(left + 1 + down, left[down], (size_t)(length + 8 - down));
    smooth_line(borders->smooth.top, top, length);
    smooth_line(borders->smooth.left, left, length);
}

/* Continue the `main` line of a border into a square of `side`, moving `slope` 32nds of a sample along it in each
 * row. A negative slope runs off the line's start, which is extended with samples of the `other` line. A border's
 * lines are the decoded samples above a block and to its left. The result goes to `to`, with rows SUPERBLOCK apart. */
INLINE void continue_line(const uint8_t *main, const uint8_t *other, int slope, int side, uint8_t *to)
{
    uint8_t extended[2 * SUPERBLOCK + 16];
    if (slope < 0) {
        int inverse = 8192 / -slope;
        memcpy(extended + SUPERBLOCK, main, (size_t)side + 9);
        for (int at = 1; at < -(side * slope >> 5); at++)
            extended[SUPERBLOCK - at] = other[(at * inverse + 128) >> 8];
        main = extended + SUPERBLOCK;
    }
    for (int y = 0; y < side; y++) {
        const uint8_t *from = main + 1 + ((y + 1) * slope >> 5);
        Eight fraction = splat_eight((y + 1) * slope & 31);
        for (int x = 0; x < side; x += 8) {
            Eight near = load_eight(from + x);
            store_eight(to + y * SUPERBLOCK + x, near + (((load_eight(from + x + 1) - near) * fraction + 16) >> 5));
        }
    }
}

/* Fill a square with the mean of two linear ramps: from the top line down, and from the left line across. `border`
 * holds those lines: the decoded samples above the square and to its left. The square's side is `1 << log_size`. The
 * result goes to `to`, with rows SUPERBLOCK apart. */
INLINE void fill_smoothly(const Border *border, int log_size, uint8_t *to)
{
    int side = 1 << log_size;
    for (int x = 0; x < side; x += 8) {
        Eight columns = (Eight){1, 2, 3, 4, 5, 6, 7, 8} + splat_eight(x);
        Eight top = load_eight(border->top + 1 + x);
        Eight fall = splat_eight(border->left[1 + side]) - top;
        Eight sum = top * splat_eight(side) + columns * splat_eight(border->top[1 + side]) + splat_eight(side);
        for (int y = 0; y < side; y++) {
            sum += fall;
            Eight from_left = (splat_eight(side) - columns) * splat_eight(border->left[1 + y]);
            store_eight(to + y * SUPERBLOCK + x, (sum + from_left) >> (log_size + 1));
        }
    }
}

/* Predict a square of a NEW block from its `borders`, in one of the DIRECTIONS. The borders are the decoded samples
 * above the square and to its left. The square's side is `1 << log_size`. The result goes to `to`, with rows
 * SUPERBLOCK apart. */
SHARED void predict_from_borders(const Borders *borders, int log_size, int direction, uint8_t *to)
{
    static const int8_t slopes[] = {-32, -21, -13, -6, 0, 6, 13, 21, 32};
    int side = 1 << log_size;
    const Border *border = direction == HORIZONTAL || direction == VERTICAL ? &borders->sharp : &borders->smooth;
    if (direction == SMOOTH) {
        fill_smoothly(border, log_size, to);
    } else if (direction == LEVEL) {
        int sum = side;
        for (int at = 1; at <= side; at++)
            sum += border->top[at] + border->left[at];
        WITH_CONSTANT_SIDE(side, for (int y = 0; y < SIDE; y++) memset(to + y * SUPERBLOCK, sum >> (log_size + 1), SIDE))
    } else if (direction >= DIAGONAL) {
        continue_line(border->top, border->left, slopes[direction - DIAGONAL], side, to);
    } else {
        uint8_t transposed[SUPERBLOCK * SUPERBLOCK];
        if (side < 8)
            memset(transposed, 0, 8 * SUPERBLOCK);
        continue_line(border->left, border->top, slopes[DIAGONAL - direction], side, transposed);
        for (int y = 0; y < side; y += 8)
            for (int x = 0; x < side; x += 8)
                transpose_8_by_8(to + y * SUPERBLOCK + x, SUPERBLOCK, (View){transposed + x * SUPERBLOCK + y, SUPERBLOCK});
    }
}

/* Predict one `plane` of a `block` as its `cell` says. `cell` holds the block's mode, and its vector or direction.
 * The result goes to `to`, with rows SUPERBLOCK apart. */
SHARED void predict_plane(const Slice *slice, Square block, int plane, const Cell *cell, uint8_t *to)
{
    Square square = in_plane(slice->frame, block, plane);
    if (cell->mode == NEW) {
        Borders borders;
        gather_borders(slice, block, plane, &borders);
        predict_from_borders(&borders, square.log_size, cell->choice, to);
        return;
    }
    move_square(slice->frame, square, cell->vector, to);
    if (cell->overlaps)
        overlap_edges(slice, block, plane, cell->vector, to);
}
