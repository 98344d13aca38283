#include "encoder.h"

#include "deblocking.h"
#include "mixture_search.h"
#include "motion_search.h"

/* Mixtures will remove much of a prediction's error, so in choosing a direction its bits count this much more. */
#define DIRECTION_BIT_WEIGHT 2.f
/* A vector that lowers the best candidate's cost by this share is taken without giving that candidate mixtures. */
#define CLEAR_GAIN 0.15f

/* The search for one block's mode. */
typedef struct {
    Square block;
    Candidates candidates;
    /* The best choice so far, and room for another. */
    Choice *best, *trial;
} BlockSearch;

/* Return the bits that it takes to say that the block is predicted as `cell` says. `search` holds the block, its
 * candidate vectors, and the best coding of it so far. */
static float prediction_bits(SliceEncoder *encoder, const BlockSearch *search, Cell cell)
{
    Bins bins = start_counting(encoder);
    code_prediction(&bins, encoder->contexts, &encoder->slice, search->block, &search->candidates, cell);
    return bins.bits;
}

/* Finish the trial choice, whose cell, luma prediction and its error are set, and keep it if it is the best so far.
 * It is given mixtures if `may_paint`. A MERGED block that is better without them becomes a SKIPPED one. `search`
 * holds the block, its best coding so far, and the trial: the coding that is being tried. */
static void finish_trial(SliceEncoder *encoder, BlockSearch *search, int may_paint)
{
    Choice *trial = search->trial;
    int mode = trial->cell.mode;
    trial->mixture_count = 0;
    Price painted = may_paint ? plus_bits(encoder, (Price){0, 0}, prediction_bits(encoder, search, trial->cell)) : (Price){INFINITY, 0};
    Price skipped = {INFINITY, 0};
    Cell skipped_cell = trial->cell;
    skipped_cell.mode = SKIPPED;
    if (mode == MERGED)
        skipped = plus_bits(encoder, (Price){0, 0}, prediction_bits(encoder, search, skipped_cell));

    int follows_painted = 0;
    for (int plane = 0; plane < encoder->frame->planes; plane++) {
        Square square = in_plane(encoder->frame, search->block, plane);
        float error = trial->prediction_error;
        if (plane) {
            predict_plane(&encoder->slice, search->block, plane, &trial->cell, trial->samples->planes[plane]);
            error = error_of(encoder, square, trial->samples->planes[plane]);
        }
        skipped.cost += error;
        if (may_paint) {
            int count = trial->mixture_count;
            Price price = search_mixtures(encoder, trial, square, mode, error, follows_painted);
            painted = (Price){painted.cost + price.cost, painted.bits + price.bits};
            follows_painted = trial->mixture_count > count;
        }
        if (fminf(painted.cost, skipped.cost) >= search->best->cost)
            return;
    }
    if (mode == MERGED && (skipped.cost <= painted.cost || !trial->mixture_count)) {
        trial->cell = skipped_cell;
        trial->mixture_count = 0;
        painted = skipped;
    }
    trial->cost = painted.cost;
    trial->rate_cost = encoder->lambda * painted.bits;
    if (trial->cost < search->best->cost) {
        search->trial = search->best;
        search->best = trial;
    }
}

/* Try the block with `vector`, in the mode MERGED or MOVED, from the candidate `index`. `error` is what the vector
 * leaves in luma. The edges overlap if that lowers it. `search` holds the block, its candidate vectors, and the best
 * coding of it so far. It is given mixtures if `may_paint`. */
static void try_moving(SliceEncoder *encoder, BlockSearch *search, int mode, int index, Vector vector, float error, int may_paint)
{
    Square block = search->block;
    Choice *trial = search->trial;
    uint8_t *luma = trial->samples->planes[0];
    trial->cell = (Cell){.vector = vector, .log_size = (uint8_t)block.log_size, .mode = (uint8_t)mode, .choice = (uint8_t)index};
    trial->prediction_error = error;
    move_square(encoder->frame, block, vector, luma);
    if (encoder->effort->overlaps && may_overlap(&encoder->slice, block, vector)) {
        int side = 1 << block.log_size;
        uint8_t overlapped[sizeof trial->samples->planes[0]];
        copy_block(overlapped, SUPERBLOCK, (View){luma, SUPERBLOCK}, side, side);
        overlap_edges(&encoder->slice, block, 0, vector, overlapped);
        float overlapped_error = error_of(encoder, block, overlapped);
        const Context *flag = &encoder->contexts->overlaps[mode == MERGED ? SKIPPED : mode][block.log_size - LOG_CELL];
        float flag_bits = bin_cost(encoder->costs, flag, 1) - bin_cost(encoder->costs, flag, 0);
        if (overlapped_error + encoder->lambda * flag_bits < error) {
            copy_block(luma, SUPERBLOCK, (View){overlapped, SUPERBLOCK}, side, side);
            trial->cell.overlaps = 1;
            trial->prediction_error = overlapped_error;
        }
    }
    finish_trial(encoder, search, may_paint);
}

/* The search for a NEW block's direction. */
typedef struct {
    Borders borders;
    /* The cost of each direction that has been tried, or 0. */
    float costs[DIRECTIONS];
    int best;
} DirectionSearch;

/* Measure the luma prediction in `direction`, unless that has been done or there is no such direction. `search`
 * holds the block, its candidate vectors, and the best coding of it so far. `directions` holds the samples around
 * the block, and is updated with this direction's cost and the best so far. */
static void try_direction(SliceEncoder *encoder, const BlockSearch *search, DirectionSearch *directions, int direction)
{
    if (direction < 0 || direction >= DIRECTIONS || directions->costs[direction] > 0)
        return;
    Square block = search->block;
    uint8_t *luma = search->trial->samples->planes[0];
    predict_from_borders(&directions->borders, block.log_size, direction, luma);
    encoder->work += 64 + (1 << 2 * block.log_size);
    float bits = prediction_bits(encoder, search, (Cell){.mode = NEW, .choice = (uint8_t)direction});
    directions->costs[direction] = error_of(encoder, block, luma) + DIRECTION_BIT_WEIGHT * encoder->lambda * bits;
    if (directions->costs[direction] < directions->costs[directions->best])
        directions->best = direction;
}

/* Try the block as a NEW one. In a frame with motion, it gives up once the prediction is clearly worse than that.
 * `search` holds the block, its candidate vectors, and the best coding of it so far. */
static void try_new(SliceEncoder *encoder, BlockSearch *search)
{
    const StreamEffort *effort = encoder->effort;
    Square block = search->block;
    float to_beat = encoder->frame->is_key ? INFINITY : search->best->prediction_error + search->best->rate_cost;
    DirectionSearch directions;
    memset(directions.costs, 0, sizeof directions.costs);
    directions.best = SMOOTH;
    gather_borders(&encoder->slice, block, 0, &directions.borders);
    try_direction(encoder, search, &directions, SMOOTH);
    if (directions.costs[SMOOTH] > 3 * effort->new_ratio * to_beat)
        return;
    if (effort->direction_stride) {
        try_direction(encoder, search, &directions, LEVEL);
        for (int direction = HORIZONTAL % effort->direction_stride; direction < DIRECTIONS; direction += effort->direction_stride)
            try_direction(encoder, search, &directions, direction);
        for (int stride = effort->direction_stride / 2; stride && directions.best >= FIRST_ANGLE; stride /= 2) {
            int centre = directions.best;
            try_direction(encoder, search, &directions, centre - stride);
            try_direction(encoder, search, &directions, centre + stride);
        }
    }
    for (int tries = effort->compares_all ? 3 : 1; tries; tries--) {
        int best = SMOOTH;
        for (int direction = 0; direction < DIRECTIONS; direction++)
            if (directions.costs[direction] > 0 && directions.costs[direction] < directions.costs[best])
                best = direction;
        if (directions.costs[best] >= effort->new_ratio * to_beat)
            return;
        directions.costs[best] = INFINITY;
        Choice *trial = search->trial;
        trial->cell = (Cell){.log_size = (uint8_t)block.log_size, .mode = NEW, .choice = (uint8_t)best};
        predict_from_borders(&directions.borders, block.log_size, best, trial->samples->planes[0]);
        trial->prediction_error = error_of(encoder, block, trial->samples->planes[0]);
        finish_trial(encoder, search, 1);
    }
}

/* Return the sum of `errors` over the cells of `block`. */
static float sum_over_cells(const StreamFrame *frame, const float *errors, Square block)
{
    float sum = 0;
    for (int y = 0; y < 1 << block.log_size; y += CELL) {
        const float *row = errors + cell_index(frame, block.y + y, block.x);
        for (int column = 0; column < 1 << (block.log_size - LOG_CELL); column++)
            sum += row[column];
    }
    return sum;
}

/* Record the squared error that a search has left in each cell of `block`. If the block `is_settled`, there was no
 * search and the earlier record stays, so that a slow change adds up until it is noticed. */
static void record_errors(SliceEncoder *encoder, Square block, int is_settled, float error)
{
    int cells = 1 << (block.log_size - LOG_CELL);
    for (int row = 0; row < cells; row++) {
        ptrdiff_t first = cell_index(encoder->frame, block.y + row * CELL, block.x);
        for (ptrdiff_t at = first; at < first + cells; at++)
            encoder->search->errors[at] = is_settled ? encoder->search->previous_errors[at] : error / (float)(cells * cells);
    }
}

/* Try the modes that predict from the frame before. `hint` is the vector of the block's parent, and is replaced by
 * the block's own. Return whether the block is settled: skipping it leaves about the error that the last search
 * accepted. A superblock that is far from that is left with no choice at all. `search` holds the block, its
 * candidate vectors, and the best coding of it so far. */
static int try_motion(SliceEncoder *encoder, BlockSearch *search, Vector *hint)
{
    const StreamEffort *effort = encoder->effort;
    Square block = search->block;
    float lambda = encoder->lambda;
    Match merged = {.cost = INFINITY};
    int merged_index = 0;
    for (int index = 0; index < search->candidates.count && merged.cost > lambda * (float)(index + 2); index++) {
        Vector vector = search->candidates.vectors[index];
        if (index >= effort->candidates && !same_vector(vector, (Vector){0, 0}))
            continue;
        float error = moved_error(encoder, block, vector);
        if (error + lambda * (float)index < merged.cost) {
            merged = (Match){vector, error, error + lambda * (float)index};
            merged_index = index;
        }
    }
    float ratio = same_vector(merged.vector, (Vector){0, 0}) ? effort->still_ratio : effort->moving_ratio;
    float accepted = ratio * sum_over_cells(encoder->frame, encoder->search->previous_errors, block);
    float settled_cost = accepted + effort->skip_bits * lambda;
    if (merged.error < settled_cost) {
        try_moving(encoder, search, MERGED, merged_index, merged.vector, merged.error, 0);
        if (search->best->cost - search->best->rate_cost < settled_cost)
            return 1;
    }

    if (block.log_size == LOG_SUPERBLOCK && merged.error > effort->superblock_bits * lambda)
        return 0;

    Match moved = merged;
    if (merged.error > effort->search_bits * lambda) {
        MotionSearch motion = {encoder, block, &search->candidates};
        int is_large = block.log_size >= LOG_SUPERBLOCK - (effort->compares_all ? 2 : 1);
        int looks_far = is_large && merged.error > effort->far_search_bits * lambda * (float)(1 << 2 * block.log_size);
        moved = search_motion(&motion, merged, *hint, looks_far);
    }
    *hint = moved.vector;
    int is_different = !same_vector(moved.vector, merged.vector);
    float gain = merged.cost - moved.cost;
    if (is_different && (effort->compares_all || gain > 0)) {
        int bits;
        try_moving(encoder, search, MOVED, nearest_candidate(&search->candidates, moved.vector, &bits), moved.vector, moved.error, 1);
    }
    if (!is_different || effort->compares_all || gain < CLEAR_GAIN * merged.cost)
        try_moving(encoder, search, MERGED, merged_index, merged.vector, merged.error, 1);
    return 0;
}

static float search_tree(SliceEncoder *encoder, Square block, Vector hint);

/* Choose and reconstruct the quarters of `block`, and return their cost plus `cost`. It stops once that reaches
 * `to_beat`. `hint` is a vector that suited `block`, which their searches try too. A cost is squared error plus
 * lambda times bits. */
static float search_quarters(SliceEncoder *encoder, Square block, Vector hint, float cost, float to_beat)
{
    for (int index = 0; index < 4 && cost < to_beat; index++)
        cost += search_tree(encoder, quarter(block, index), hint);
    return cost;
}

/* Return the cost, as squared error, of the bin that says whether `block` `is_split`. A single cell has no such bin. */
INLINE float split_cost(SliceEncoder *encoder, Square block, int is_split)
{
    Bins bins = start_counting(encoder);
    if (block.log_size > LOG_CELL)
        code_split(&bins, encoder->contexts, &encoder->slice, block, is_split);
    return encoder->lambda * bins.bits;
}

/* Choose the quadtree of blocks in the luma square `block`, reconstruct it, and return its cost. `hint` is a vector
 * that suited the square's parent. A cost is squared error plus lambda times bits. */
static float search_tree(SliceEncoder *encoder, Square block, Vector hint)
{
    const StreamFrame *frame = encoder->frame;
    const StreamEffort *effort = encoder->effort;
    if (is_outside(frame, block))
        return 0;
    if (overhangs(frame, block) || block.log_size > effort->largest_block)
        return search_quarters(encoder, block, hint, 0, INFINITY);

    Choice *choices = encoder->choices[block.log_size - LOG_CELL];
    BlockSearch search = {.block = block, .best = choices, .trial = choices + 1};
    search.best->cost = INFINITY;
    int is_settled = 0;
    if (!frame->is_key) {
        search.candidates = find_candidates(&encoder->slice, block);
        is_settled = try_motion(encoder, &search, &hint);
        if (search.best->cost == INFINITY)
            return search_quarters(encoder, block, hint, 0, INFINITY);
    }
    if (frame->is_key || (!is_settled && search.best->rate_cost > effort->new_bits * encoder->lambda))
        try_new(encoder, &search);

    Choice *best = search.best;
    float cost = best->cost + split_cost(encoder, block, 0);
    int first_mixture = encoder->mixture_count;
    int takes_few_bits = best->rate_cost < effort->split_bits * encoder->lambda;
    int leaves_little_error = best->cost < effort->split_error * encoder->lambda * (float)(1 << block.log_size);
    if (block.log_size > effort->smallest_block && !is_settled && !(takes_few_bits && leaves_little_error)) {
        float parts_cost = search_quarters(encoder, block, hint, split_cost(encoder, block, 1), cost);
        if (parts_cost < cost)
            return parts_cost;
    }
    memcpy(encoder->mixtures + first_mixture, best->mixtures, (size_t)best->mixture_count * sizeof(Mixture));
    encoder->mixture_count = first_mixture + best->mixture_count;
    finish_block(frame, block, best->cell, best->samples, best->mixtures, best->mixture_count);
    record_errors(encoder, block, is_settled, best->cost - best->rate_cost);
    return cost;
}

/* Write the quadtree of blocks in the luma square `block`, as the frame's cells and the `queue` of mixtures have it.
 * `bins` is the slice's writer. */
static void write_tree(SliceEncoder *encoder, Bins *bins, MixtureQueue *queue, Square block)
{
    const Slice *slice = &encoder->slice;
    const StreamFrame *frame = encoder->frame;
    if (is_outside(frame, block))
        return;
    Cell cell = *cell_at(frame, block.y, block.x);
    int is_split = cell.log_size < block.log_size;
    if (block.log_size > LOG_CELL && !overhangs(frame, block))
        code_split(bins, encoder->contexts, slice, block, is_split);
    if (is_split) {
        for (int index = 0; index < 4; index++)
            write_tree(encoder, bins, queue, quarter(block, index));
        return;
    }
    Candidates candidates = frame->is_key ? (Candidates){0} : find_candidates(slice, block);
    code_prediction(bins, encoder->contexts, slice, block, &candidates, cell);
    code_mixtures(bins, encoder->contexts, frame, queue, block, cell.mode);
}

/* Give `encoder` its working memory from `scratch`, and its table of costs. */
static void prepare_encoder(SliceEncoder *encoder, Scratch *scratch)
{
    for (int index = 0; index < COST_STEPS; index++)
        encoder->costs[index] = -log2f(((float)index + 0.5f) / COST_STEPS);
    for (int size = 0; size < BLOCK_SIZES; size++)
        for (Choice *choice = encoder->choices[size]; choice < encoder->choices[size] + 2; choice++) {
            choice->mixtures = scratch_alloc(scratch, MAX_MIXTURES >> 2 * (BLOCK_SIZES - 1 - size), sizeof(Mixture));
            choice->samples = scratch_alloc(scratch, 1, sizeof(Samples));
        }
    encoder->mixtures = scratch_alloc(scratch, MAX_MIXTURES, sizeof(Mixture));
    encoder->residual = scratch_alloc(scratch, SUPERBLOCK * SUPERBLOCK + GRID, sizeof(float));
}

/* Choose, reconstruct and deblock the blocks of `frame` in the luma rows from `top` up to `bottom`. `search` holds
 * the source and the search's settings, and `contexts` are updated in place. The start and end of each ANS symbol go
 * to `intervals`, which has room for `capacity`. `totals` gets their number and their checksum. */
Status smoe_encode_slice(const StreamFrame *frame, const StreamSearch *search, int top, int bottom, uint16_t *contexts,
                         int32_t *intervals, int64_t capacity, int64_t *totals)
{
    Scratch scratch = {0};
    SliceEncoder encoder = {
        .slice = {frame, top, bottom},
        .frame = frame,
        .search = search,
        .effort = &search->effort,
        .contexts = (Contexts *)contexts,
        .lambda = search->error_per_bit,
    };
    prepare_encoder(&encoder, &scratch);
    if (scratch.failed)
        return scratch_free(&scratch);
    Bins bins = {.direction = WRITE, .length = QUANTILES, .intervals = intervals, .capacity = capacity};
    for (int y = top; y < bottom; y += SUPERBLOCK) {
        encoder.work = 0;
        for (int x = 0; x < frame->width; x += SUPERBLOCK) {
            Square superblock = {0, y, x, LOG_SUPERBLOCK};
            encoder.mixture_count = 0;
            search_tree(&encoder, superblock, (Vector){0, 0});
            write_tree(&encoder, &bins, &(MixtureQueue){encoder.mixtures, encoder.mixtures + encoder.mixture_count}, superblock);
        }
        search->work[y >> LOG_SUPERBLOCK] = encoder.work;
    }
    end_interval(&bins);
    totals[0] = bins.count;
    totals[1] = bins.checksum;
    deblock_slice(&encoder.slice);
    return scratch_free(&scratch);
}
