/* Decoding a frame of a version 2 stream. The reference is `codec/smoe/bitstream/stream/`.
 *
 * A frame is cut into slices, which are runs of rows of superblocks. Threads may work on different slices at once.
 */
#pragma once

#include "../../common/kernel.h"

/* The number of adaptive contexts that a slice has, and the uint16 that each takes. */
#define STREAM_CONTEXTS 808
#define STREAM_CONTEXT_FIELDS 3
/* The size of one entry of `StreamFrame.cells`. */
#define STREAM_CELL_BYTES 12

typedef struct {
    /* The coded size of the luma plane. Both are multiples of 8. */
    int height, width;
    /* 1 or 3. */
    int planes;
    /* 1 if the chroma planes have half the height and width, and otherwise 0. */
    int chroma_shift;
    int is_key;
    /* The quantiser step of each plane, in sixteenths of a level. */
    int steps[3];
    /* The planes that are being made, and those of the frame before. Their rows have no gaps. */
    uint8_t *picture[3];
    const uint8_t *reference[3];
    /* What was coded for each 8 by 8 luma samples, in this frame and in the one before. */
    void *cells;
    const void *previous_cells;
    /* (5, 8, 64): for each side from 4 to 64, the basis vectors of a grid mixture, padded with zeros. */
    const int32_t *bases;
} StreamFrame;

/* Decode the slice that covers the luma rows from `top` up to `bottom`, and deblock all but its top edge.
 * `contexts` are updated in place. Set `is_intact` to whether the `count` ANS `words` matched their checksum. */
KERNEL Status smoe_decode_slice(const StreamFrame *frame, int top, int bottom, uint16_t *contexts, const uint32_t *words,
                                int64_t count, uint8_t *is_intact);

/* Deblock the edge above luma row `top`, once the slices on both sides of it are finished. */
KERNEL void smoe_join_slices(const StreamFrame *frame, int top);
