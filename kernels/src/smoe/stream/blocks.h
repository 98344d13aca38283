/* The blocks of a frame, their mixtures, and what a block may know of its neighbours. The reference is `blocks.py`. */
#pragma once

#include "bins.h"

/* Sides are given as logarithms to base 2. Blocks run from a cell to a superblock, and mixtures go one size lower. */
enum { LOG_MIN_MIXTURE = 2, LOG_CELL = 3, LOG_SUPERBLOCK = 6, CELL = 1 << LOG_CELL, SUPERBLOCK = 1 << LOG_SUPERBLOCK };
enum { MIXTURE_SIZES = LOG_SUPERBLOCK - LOG_MIN_MIXTURE + 1, BLOCK_SIZES = LOG_SUPERBLOCK - LOG_CELL + 1 };
/* The most mixtures that a superblock can have. */
enum { MAX_MIXTURES = 3 << 2 * (LOG_SUPERBLOCK - LOG_MIN_MIXTURE) };
/* A grid mixture has up to GRID by GRID kernels. The kernels of a free one lie on the same places. */
enum { GRID = 8, PLACES = GRID * GRID, MAX_FREE_KERNELS = 4 };
enum { MAX_CANDIDATES = 5, MAX_VECTOR = 8191 };

/* SKIPPED and MERGED blocks take a candidate's vector, and only the latter has mixtures. MOVED adds a difference to it.
 * A NEW block is predicted from its neighbours in the same frame. */
enum { SKIPPED, MERGED, MOVED, NEW };
/* The directions of a NEW block. From FIRST_ANGLE on, they turn from the bottom left through the top to the top right. */
enum { SMOOTH, LEVEL, FIRST_ANGLE, HORIZONTAL = 6, DIAGONAL = 10, VERTICAL = 14, DIRECTIONS = 19 };

/* In quarters of a luma sample, from a block to its place in the frame before. */
typedef struct {
    int16_t y, x;
} Vector;

/* How a block is predicted. Every cell of the block has a copy. */
typedef struct {
    Vector vector;
    uint8_t log_size, mode;
    /* The direction of a NEW block, or else the index of the candidate vector. */
    uint8_t choice;
    uint8_t overlaps;
    /* For each plane, the side of the mixture that covers this cell, as a logarithm of luma samples, or 0 for none. */
    uint8_t painted[3];
    /* Whether the luma mixture is a free one. */
    uint8_t is_free;
} Cell;
_Static_assert(sizeof(Cell) == STREAM_CELL_BYTES, "Python allocates the cells");

/* A square of one plane, in that plane's samples. */
typedef struct {
    int plane, y, x, log_size;
} Square;

typedef struct {
    Square square;
    /* The number of kernels of a free mixture, or 0 for a grid mixture. */
    uint8_t kernels;
    /* A free mixture's kernels, as rising indices into the GRID by GRID places. */
    uint8_t places[MAX_FREE_KERNELS];
    /* A grid mixture's quantised coefficients, row by row, or a free one's quantised experts. */
    int16_t levels[PLACES];
} Mixture;

/* The samples of one block in each plane, with rows SUPERBLOCK apart. A vector may overhang the last row's end. */
typedef struct {
    uint8_t planes[3][SUPERBLOCK * SUPERBLOCK + 64];
} Samples;

typedef struct {
    const StreamFrame *frame;
    /* The luma rows that the slice covers, from `top` up to `bottom`. */
    int top, bottom;
} Slice;

INLINE int same_vector(Vector a, Vector b) { return a.y == b.y && a.x == b.x; }

/* Return by how many bits a luma position is shifted to give that in `plane`: 1 for half-size chroma, or else 0. */
INLINE int plane_shift(const StreamFrame *frame, int plane) { return plane ? frame->chroma_shift : 0; }
INLINE ptrdiff_t plane_width(const StreamFrame *frame, int plane) { return frame->width >> plane_shift(frame, plane); }

/* Return where a square starts, as an index into its plane. */
INLINE ptrdiff_t square_offset(const StreamFrame *frame, Square square)
{
    return square.y * plane_width(frame, square.plane) + square.x;
}

/* Return the square of `plane` that lies under a luma `block`. */
INLINE Square in_plane(const StreamFrame *frame, Square block, int plane)
{
    int shift = plane_shift(frame, plane);
    return (Square){plane, block.y >> shift, block.x >> shift, block.log_size - shift};
}

/* Return one of the four quarters of a square. They are numbered row by row. */
INLINE Square quarter(Square square, int index)
{
    int half = 1 << (square.log_size - 1);
    return (Square){square.plane, square.y + index / 2 * half, square.x + index % 2 * half, square.log_size - 1};
}

/* Return whether the quadtree's square `inner` starts within `outer`, in the same plane. */
INLINE int contains(Square outer, Square inner)
{
    int log_size = outer.log_size;
    return outer.plane == inner.plane && outer.y >> log_size == inner.y >> log_size && outer.x >> log_size == inner.x >> log_size;
}

INLINE int is_outside(const StreamFrame *frame, Square block) { return block.y >= frame->height || block.x >= frame->width; }

/* Return whether a luma `block` reaches past the frame's edge. It is then split without a flag. */
INLINE int overhangs(const StreamFrame *frame, Square block)
{
    int side = 1 << block.log_size;
    return block.y + side > frame->height || block.x + side > frame->width;
}

/* Return the index, row by row, of the cell that holds the luma sample at `y` and `x`. */
INLINE ptrdiff_t cell_index(const StreamFrame *frame, int y, int x)
{
    return (ptrdiff_t)(y >> LOG_CELL) * (frame->width >> LOG_CELL) + (x >> LOG_CELL);
}

/* Return the cell that holds the luma sample at `y` and `x`. */
INLINE Cell *cell_at(const StreamFrame *frame, int y, int x) { return (Cell *)frame->cells + cell_index(frame, y, x); }

/* Return the cell to the left of a block's first row, or above its first column, or NULL if the slice has none. */
INLINE const Cell *left_cell(const Slice *slice, Square block) { return block.x ? cell_at(slice->frame, block.y, block.x - 1) : NULL; }
INLINE const Cell *upper_cell(const Slice *slice, Square block)
{
    return block.y > slice->top ? cell_at(slice->frame, block.y - 1, block.x) : NULL;
}

/* Return the place of a luma sample's cell in the coding order of its row of superblocks. */
INLINE int coding_order(int y, int x)
{
    static const uint8_t spread_bits[8] = {0, 1, 4, 5, 16, 17, 20, 21};
    return (x >> LOG_SUPERBLOCK) * 64 + 2 * spread_bits[y >> LOG_CELL & 7] + spread_bits[x >> LOG_CELL & 7];
}

/* Return whether the luma sample at `y` and `x` lies in the slice, and is coded before `block`. */
INLINE int precedes(const Slice *slice, int y, int x, Square block)
{
    if (y < slice->top || y >= slice->bottom || x < 0 || x >= slice->frame->width)
        return 0;
    if (y >> LOG_SUPERBLOCK != block.y >> LOG_SUPERBLOCK)
        return y < block.y;
    return coding_order(y, x) < coding_order(block.y, block.x);
}

/* The different vectors from which a block's own is predicted. There is at least one. */
typedef struct {
    int count;
    Vector vectors[MAX_CANDIDATES];
} Candidates;

/* Append the vector of a neighbour's `cell` to `candidates`, unless the cell is NULL or NEW, or that vector is
 * listed. */
INLINE void add_candidate(Candidates *candidates, const Cell *cell)
{
    if (!cell || cell->mode == NEW)
        return;
    for (int index = 0; index < candidates->count; index++)
        if (same_vector(candidates->vectors[index], cell->vector))
            return;
    candidates->vectors[candidates->count++] = cell->vector;
}

/* List the vectors to a block's left, above it, at one of its upper corners, and at its middle in the frame before,
 * and then the zero vector. */
SHARED Candidates find_candidates(const Slice *slice, Square block)
{
    const StreamFrame *frame = slice->frame;
    int side = 1 << block.log_size;
    Candidates candidates = {0};
    if (block.x)
        add_candidate(&candidates, cell_at(frame, block.y + side - 1, block.x - 1));
    if (block.y > slice->top)
        add_candidate(&candidates, cell_at(frame, block.y - 1, block.x + side - 1));
    if (precedes(slice, block.y - 1, block.x + side, block))
        add_candidate(&candidates, cell_at(frame, block.y - 1, block.x + side));
    else if (block.x && block.y > slice->top)
        add_candidate(&candidates, cell_at(frame, block.y - 1, block.x - 1));
    add_candidate(&candidates, (const Cell *)frame->previous_cells + cell_index(frame, block.y + side / 2, block.x + side / 2));
    add_candidate(&candidates, &(Cell){.mode = SKIPPED});
    return candidates;
}

/* Return whether a neighbour's cell has a vector, and one other than `vector`. */
INLINE int moves_otherwise(const Cell *neighbour, Vector vector)
{
    return neighbour->mode != NEW && !same_vector(neighbour->vector, vector);
}

/* Return whether any cell along a block's top or left edge has a vector other than `vector`. */
SHARED int may_overlap(const Slice *slice, Square block, Vector vector)
{
    const Cell *upper = upper_cell(slice, block);
    const Cell *left = left_cell(slice, block);
    ptrdiff_t columns = slice->frame->width >> LOG_CELL;
    for (int at = 0; at < 1 << (block.log_size - LOG_CELL); at++)
        if ((upper && moves_otherwise(upper + at, vector)) || (left && moves_otherwise(left + at * columns, vector)))
            return 1;
    return 0;
}

/* Write a block's `cell` to every cell that it covers, and mark those that its `count` `mixtures` paint. `cell` is
 * the record of how the luma square `block` is predicted. */
SHARED void record_block(const StreamFrame *frame, Square block, Cell cell, const Mixture *mixtures, int count)
{
    int cells = 1 << (block.log_size - LOG_CELL);
    for (int row = 0; row < cells; row++) {
        Cell *first = cell_at(frame, block.y + row * CELL, block.x);
        for (int column = 0; column < cells; column++)
            first[column] = cell;
    }
    for (const Mixture *mixture = mixtures; mixture < mixtures + count; mixture++) {
        Square square = mixture->square;
        int shift = plane_shift(frame, square.plane);
        int log_size = max_int(square.log_size + shift, LOG_CELL);
        for (int y = 0; y < 1 << log_size; y += CELL)
            for (int x = 0; x < 1 << log_size; x += CELL) {
                Cell *covered = cell_at(frame, (square.y << shift) + y, (square.x << shift) + x);
                covered->painted[square.plane] = (uint8_t)log_size;
                covered->is_free |= square.plane == 0 && mixture->kernels;
            }
    }
}
