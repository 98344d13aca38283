/* The filter that smooths the edges of blocks and mixtures, before a frame is shown or predicted from.
 *
 * It filters all vertical edges, and then all horizontal ones. The reference is `deblocking.py`.
 */
#pragma once

#include "blocks.h"

/* Vectors that differ by this many quarter samples leave an edge. */
enum { VECTOR_JUMP = 4 };
/* Detail is judged against this many 128ths of the quantiser step. */
enum { DETAIL_THRESHOLD = 72 };
/* A jump that asks for this many times the largest change is a real edge. */
enum { REAL_EDGE = 8 };

/* Return how strongly to filter, from 0 to 3, in one `plane`, the edge between two cells at the luma `position`. */
INLINE int edge_strength(const Cell *before, const Cell *after, int plane, int position)
{
    int alignment = __builtin_ctz((unsigned)position);
    int is_block_edge = alignment >= after->log_size;
    int ends_mixture = before->painted[plane] && alignment >= before->painted[plane];
    int starts_mixture = after->painted[plane] && alignment >= after->painted[plane];
    if (before->mode == NEW || after->mode == NEW)
        return is_block_edge || ends_mixture || starts_mixture ? 3 : 0;
    if (ends_mixture || starts_mixture)
        return 2;
    int jump = max_int(abs(before->vector.y - after->vector.y), abs(before->vector.x - after->vector.x));
    return jump >= VECTOR_JUMP && !after->overlaps;
}

/* Return the most by which an edge of this `strength` may change a sample, for a quantiser `step` in sixteenths. */
INLINE int change_limit(int step, int strength) { return min_int((step * (strength + 1) + 256) >> 9, 255); }

/* Return the change that takes most of the jump out of an edge between samples `p0` and `q0`, which lie after `p1`
 * and before `q1`. A jump that is far too large for the quantiser to have made stays. No change is larger than
 * `limit`. */
INLINE Eight edge_change(Eight p1, Eight p0, Eight q0, Eight q1, int limit)
{
    Eight change = (9 * (q0 - p0) - 3 * (q1 - p1) + 8) >> 4;
    Eight is_artefact = abs_eight(change) < splat_eight(REAL_EDGE * limit);
    return min_eight(max_eight(change, splat_eight(-limit)), splat_eight(limit)) & is_artefact;
}

/* Filter eight columns of luma across the horizontal edge above `edge`. It reads four rows on each side, and changes
 * three where they are flat, two where they are smooth, and none where they have detail. Rows are `stride` apart.
 * The quantiser `step`, in sixteenths, and the edge's `strength`, 1 to 3, limit the change. */
INLINE void filter_luma_edge(uint8_t *edge, ptrdiff_t stride, int step, int strength)
{
    Eight p[4], q[4];
    for (int at = 0; at < 4; at++) {
        p[at] = load_eight(edge - (at + 1) * stride);
        q[at] = load_eight(edge + at * stride);
    }
    int threshold = step * DETAIL_THRESHOLD >> 11;
    Eight curvature = abs_eight(p[2] - 2 * p[1] + p[0]) + abs_eight(q[2] - 2 * q[1] + q[0]);
    Eight spread = abs_eight(p[3] - p[0]) + abs_eight(q[3] - q[0]);
    Eight is_flat = curvature + spread < splat_eight(threshold / 2);
    Eight change = edge_change(p[1], p[0], q[0], q[1], change_limit(step, strength)) & (curvature < splat_eight(threshold));
    Eight second = select_eight(is_flat, splat_eight(12), splat_eight(5));
    Eight changes[3] = {change, (change * second + 8) >> 4, ((change * 6 + 8) >> 4) & is_flat};
    for (int at = 0; at < 3; at++) {
        store_eight(edge - (at + 1) * stride, p[at] + changes[at]);
        store_eight(edge + at * stride, q[at] - changes[at]);
    }
}

/* Filter `length` lines of chroma, 4 or 8, that lie `along` apart and whose samples lie `across` apart. It changes
 * one sample on each side of `edge`. No change is larger than `limit`. */
INLINE void filter_chroma_edge(uint8_t *edge, ptrdiff_t across, ptrdiff_t along, int length, int limit)
{
    Eight lines[4] = {0};
    for (int line = 0; line < length; line++)
        for (int at = 0; at < 4; at++)
            lines[at][line] = edge[line * along + (at - 2) * across];
    Eight change = edge_change(lines[0], lines[1], lines[2], lines[3], limit);
    uint8_t results[2][8];
    store_eight(results[0], lines[1] + change);
    store_eight(results[1], lines[2] - change);
    for (int line = 0; line < length; line++) {
        edge[line * along - across] = results[0][line];
        edge[line * along] = results[1][line];
    }
}

/* Filter, in every plane, the left edge of the cell at luma `y` and `x` if `is_vertical`, and otherwise its top
 * edge. `after` is that cell's record, and `before` is that of its neighbour across the edge. */
INLINE void filter_cell_edge(const StreamFrame *frame, const Cell *before, const Cell *after, int y, int x, int is_vertical)
{
    for (int plane = 0; plane < frame->planes; plane++) {
        int strength = edge_strength(before, after, plane, is_vertical ? x : y);
        if (!strength)
            continue;
        int step = frame->steps[plane];
        ptrdiff_t stride = plane_width(frame, plane);
        uint8_t *edge = frame->picture[plane] + square_offset(frame, in_plane(frame, (Square){0, y, x, LOG_CELL}, plane));
        if (plane && frame->chroma_shift) {
            filter_chroma_edge(edge, is_vertical ? 1 : stride, is_vertical ? stride : 1, CELL / 2, change_limit(step, strength));
        } else if (is_vertical) {
            uint8_t turned[CELL * CELL];
            transpose_8_by_8(turned, CELL, (View){edge - CELL / 2, stride});
            filter_luma_edge(turned + CELL * CELL / 2, CELL, step, strength);
            transpose_8_by_8(edge - CELL / 2, stride, (View){turned, CELL});
        } else {
            filter_luma_edge(edge, stride, step, strength);
        }
    }
}

/* Return 0 if two cells have no edge between them in any plane, by a test that is quick and holds for most. */
INLINE int may_have_edge(const Cell *before, const Cell *after)
{
    int is_painted = 0;
    for (int plane = 0; plane < 3; plane++)
        is_painted |= before->painted[plane] | after->painted[plane];
    return is_painted || before->mode == NEW || after->mode == NEW || !same_vector(before->vector, after->vector);
}

/* Filter the left edges, if `is_vertical`, or else the top edges, of the row of cells at luma row `y`. */
INLINE void filter_row_of_edges(const StreamFrame *frame, int y, int is_vertical)
{
    const Cell *cells = cell_at(frame, y, 0);
    ptrdiff_t back = is_vertical ? 1 : frame->width >> LOG_CELL;
    for (int x = is_vertical ? CELL : 0; x < frame->width; x += CELL) {
        const Cell *cell = cells + (x >> LOG_CELL);
        int side = 1 << cell->log_size;
        int is_inside_skipped = cell->mode == SKIPPED && (is_vertical ? x : y) & (side - 1);
        if (is_inside_skipped)
            x = (x | (side - 1)) + 1 - CELL;
        else if (may_have_edge(cell - back, cell))
            filter_cell_edge(frame, cell - back, cell, y, x, is_vertical);
    }
}

/* Filter every edge of a slice but its top one. */
SHARED void deblock_slice(const Slice *slice)
{
    for (int y = slice->top; y < slice->bottom; y += CELL) {
        filter_row_of_edges(slice->frame, y, 1);
        if (y > slice->top)
            filter_row_of_edges(slice->frame, y, 0);
    }
}
