#include "frame.h"

#include "deblocking.h"
#include "mixtures.h"
#include "prediction.h"
#include "syntax.h"

typedef struct {
    Slice slice;
    Bins bins;
    Contexts *contexts;
    /* Working memory for one block. */
    Samples *samples;
    Mixture *mixtures;
} SliceDecoder;

/* Decode the quadtree of blocks in the luma square `block`. */
static void decode_tree(SliceDecoder *decoder, Square block)
{
    const Slice *slice = &decoder->slice;
    const StreamFrame *frame = slice->frame;
    Bins *bins = &decoder->bins;
    if (is_outside(frame, block))
        return;
    if (block.log_size > LOG_CELL && (overhangs(frame, block) || code_split(bins, decoder->contexts, slice, block, 0))) {
        for (int index = 0; index < 4; index++)
            decode_tree(decoder, quarter(block, index));
        return;
    }
    Candidates candidates = frame->is_key ? (Candidates){0} : find_candidates(slice, block);
    Cell cell = code_prediction(bins, decoder->contexts, slice, block, &candidates, (Cell){0});
    MixtureQueue queue = {decoder->mixtures, NULL};
    code_mixtures(bins, decoder->contexts, frame, &queue, block, cell.mode);
    for (int plane = 0; plane < frame->planes; plane++)
        predict_plane(slice, block, plane, &cell, decoder->samples->planes[plane]);
    finish_block(frame, block, cell, decoder->samples, decoder->mixtures, (int)(queue.next - decoder->mixtures));
}

/* Decode and deblock the slice of `frame` in the luma rows from `top` up to `bottom`, updating its `contexts`. Set
 * `is_intact` to whether its `count` ANS `words` matched their checksum. */
Status smoe_decode_slice(const StreamFrame *frame, int top, int bottom, uint16_t *contexts, const uint32_t *words,
                         int64_t count, uint8_t *is_intact)
{
    Scratch scratch = {0};
    SliceDecoder decoder = {
        .slice = {frame, top, bottom},
        .bins = start_reading(words, count),
        .contexts = (Contexts *)contexts,
        .samples = scratch_alloc(&scratch, 1, sizeof(Samples)),
        .mixtures = scratch_alloc(&scratch, MAX_MIXTURES, sizeof(Mixture)),
    };
    if (scratch.failed)
        return scratch_free(&scratch);
    *is_intact = 0;
    for (int y = top; y < bottom; y += SUPERBLOCK)
        for (int x = 0; x < frame->width; x += SUPERBLOCK) {
            /* The state of an intact stream never falls below the checksum plus one, with which its writer began. */
            if (!decoder.bins.state)
                return scratch_free(&scratch);
            decode_tree(&decoder, (Square){0, y, x, LOG_SUPERBLOCK});
        }
    end_interval(&decoder.bins);
    *is_intact = decoder.bins.state == decoder.bins.checksum + 1 && !decoder.bins.left;
    deblock_slice(&decoder.slice);
    return scratch_free(&scratch);
}

/* Deblock the edge between two finished slices of `frame`, which lies above luma row `top`. */
void smoe_join_slices(const StreamFrame *frame, int top) { filter_row_of_edges(frame, top, 0); }
