#include "light.h"

#include "lattice.h"
#include "perceptron.h"

/* These are the format's constants of the same names in `light.py`, `light_passes.py` and `light_context.py`. */
#define FIRST_SCALE_INDEX 16
#define REACH 2
#define MAX_TAPS 32
#define NEAREST_COUNT 16
#define SAME_COLOUR_COUNT 4
#define CONTEXT_COUNT (NEAREST_COUNT + SAME_COLOUR_COUNT)
#define EXPECTED_ERROR_BITS 3
#define BRIGHTNESS_FLOOR_BITS 4
#define ERROR_BITS 4
#define ERROR_SHIFT (FRACTION_BITS - ERROR_BITS)
#define MAX_LOG_RELATIVE_ERROR (12 * FEATURE_ONE - 1)
#define RELATIVE_ERROR_FLOOR 2
#define MAX_LOG_SPREAD (20 * FEATURE_ONE)
#define MAX_UNIT_BITS 14
#define FEATURE_COUNT 12
/* A record holds a coded sample: its value less this in the high half, and its relative error in the low half.
 * So one `multiply_pairs` weighs the value, and plain additions sum up to sixteen errors. */
#define VALUE_BIAS 32768

/* The state of one tile while it is coded. */
typedef struct {
    const LightModel *model;
    Coder *coder;
    int64_t rows, columns;
    /* Each plane's records, with a margin of REACH. Lanes past the end of a row are computed and then dropped. */
    int32_t *records;
    int64_t row_stride, plane_stride;
    BlockValues *hidden[2];
    /* These have an element for each sample of the rows that are being coded, and a block to spare. */
    int32_t *reference, *log_expected, *mean, *symbol_mean, *entries, *values;
    uint8_t *scale_index;
} LightWalk;

/* One pass, with the addresses of what its first sample reads. Any other sample adds one offset to each. */
typedef struct {
    const LightPass *pass;
    const int32_t *taps[MAX_TAPS], *context[CONTEXT_COUNT];
    /* Each weight in the high half of a pair, and what the filter's sum lacks because of VALUE_BIAS. */
    int32_t weight_pairs[MAX_TAPS];
    int32_t bias;
} PassView;

/* Returns the address of the record at `row` and `column` of plane number `plane`, which may lie in the margin.
 *
 * A record is one coded sample's value and relative error, packed into 32 bits. `walk` is the light layer's state
 * for the tile that is being coded. */
INLINE int32_t *record_at(const LightWalk *walk, int64_t plane, int64_t row, int64_t column)
{
    return walk->records + plane * walk->plane_stride + (row + REACH) * walk->row_stride + column + REACH;
}

/* Finds the addresses that `pass` reads, and prepares its weights.
 *
 * `walk` is the light layer's state for the tile that is being coded. `pass` lists the neighbours that its linear
 * filter and its context model read. The addresses are those for the plane's first sample, and any other sample
 * adds one offset to each. */
static PassView view_pass(const LightWalk *walk, const LightPass *pass)
{
    PassView view = {.pass = pass};
    for (int64_t i = 0; i < pass->tap_count; i++) {
        view.taps[i] = record_at(walk, pass->taps[3 * i], pass->taps[3 * i + 1], pass->taps[3 * i + 2]);
        view.weight_pairs[i] = pass->weights[i] * 65536;
        view.bias += pass->weights[i] * VALUE_BIAS;
    }
    for (int i = 0; i < CONTEXT_COUNT; i++)
        view.context[i] = record_at(walk, pass->context[3 * i], pass->context[3 * i + 1], pass->context[3 * i + 2]);
    return view;
}

/* Returns the sum of the relative errors in the records at `offset` from each of `count` `addresses`.
 *
 * A record is one coded sample's value and relative error, packed into 32 bits. A relative error is a sample's
 * distance from its linear prediction, over the distance that was expected. Each lane sums for one sample. */
INLINE ints sum_errors(const int32_t *const *addresses, int count, int64_t offset)
{
    uints sum = {0};
    UNROLLED for (int i = 0; i < count; i++) sum += (uints)load_ints(addresses[i] + offset);
    return (ints)(sum & 0xFFFF);
}

/* Returns the log2, with FEATURE_BITS, of the mean of `count` relative errors, 4, 8 or 16, that add up to `sum`.
 *
 * A relative error is a sample's distance from its linear prediction, over the distance that was expected. */
INLINE ints log_mean(ints sum, int count)
{
    return feature_log2(sum + RELATIVE_ERROR_FLOOR * count) - (FEATURE_BITS + __builtin_ctz((unsigned)count)) * FEATURE_ONE;
}

/* Fills `walk->reference` and `walk->log_expected` from element `first` on, for the row at `offset` in the planes.
 *
 * The reference is each sample's linear prediction, and the other is the log2 of that prediction's usual error at
 * its brightness. `walk` is the light layer's state for the tile that is being coded. `view` holds the pass's
 * filter and the addresses of its first sample's neighbours. */
static void filter_row(LightWalk *walk, const PassView *view, int64_t offset, int64_t first)
{
    const LightPass *pass = view->pass;
    const int32_t black = walk->model->black;
    int32_t *reference = walk->reference + first;
    int32_t *log_expected = walk->log_expected + first;
    for (int64_t column = 0; column < walk->columns; column += 2 * BLOCK) {
        ints sums[2 * BLOCK_VECTORS];
        UNROLLED for (int v = 0; v < 2 * BLOCK_VECTORS; v++) sums[v] = splat_ints(view->bias);
        for (int64_t tap = 0; tap < pass->tap_count; tap++) {
            const int32_t *records = view->taps[tap] + offset + column;
            ints weight = splat_ints(view->weight_pairs[tap]);
            UNROLLED for (int v = 0; v < 2 * BLOCK_VECTORS; v++)
                sums[v] += multiply_pairs(weight, load_ints(records + v * LANES));
        }
        UNROLLED for (int v = 0; v < 2 * BLOCK_VECTORS; v++) {
            ints clipped = clamp_ints(sums[v], 0, pass->top * ONE);
            ints raised = max_ints((clipped >> FRACTION_BITS) - black, splat_ints(0)) + (1 << BRIGHTNESS_FLOOR_BITS);
            ints bin = (feature_log2(raised) >> (FEATURE_BITS - 1)) - 2 * BRIGHTNESS_FLOOR_BITS;
            store_ints(reference + column + v * LANES, clipped);
            store_ints(log_expected + column + v * LANES,
                       look_up_bytes(pass->expected_errors, bin) << (FEATURE_BITS - EXPECTED_ERROR_BITS));
        }
    }
}

/* Computes the network's inputs for one vector of samples, as vector `v` of `feature_pairs`. Returns their log spread.
 *
 * The samples lie at `offset` in the planes, and from element `at` on in the arrays of `walk`.
 *
 * `walk` is the light layer's state for the tile that is being coded. `view` holds the pass's filter and the
 * addresses of its first sample's neighbours. `feature_pairs` holds two 16-bit features in each lane. The spread is
 * a sample's expected error, scaled by how its neighbours' errors compared with theirs. */
INLINE ints gather_features(const LightWalk *walk, const PassView *view, int64_t offset, int64_t at, int v,
                            BlockValues *feature_pairs)
{
    ints near = sum_errors(view->context, 4, offset);
    ints far = sum_errors(view->context + 8, 8, offset);
    ints log_activity = log_mean(near + sum_errors(view->context + 4, 4, offset) + far, NEAREST_COUNT);
    ints log_spread = clamp_ints(load_ints(walk->log_expected + at) + log_activity, 0, MAX_LOG_SPREAD);
    ints unit_bits = min_ints(log_spread >> FEATURE_BITS, splat_ints(MAX_UNIT_BITS));
    ints reference = load_ints(walk->reference + at);

    ints features[FEATURE_COUNT];
    ints texture = {0};
    UNROLLED for (int i = 0; i < SAME_COLOUR_COUNT; i++) {
        ints value = second_of_pair(load_ints(view->context[NEAREST_COUNT + i] + offset));
        ints difference = value * ONE + (VALUE_BIAS * ONE - reference);
        texture += abs_ints(difference);
        features[i] = difference >> unit_bits;
    }
    features[4] = (view->pass->top * ONE - reference) >> unit_bits;
    features[5] = reference >> unit_bits;
    features[6] = log_mean(near, 4) - log_activity;
    features[7] = log_mean(far, 8) - log_activity;
    features[8] = log_mean(sum_errors(view->context + NEAREST_COUNT, SAME_COLOUR_COUNT, offset), 4) - log_activity;
    features[9] = log_activity;
    features[10] = feature_log2((texture >> (ERROR_SHIFT + 2)) + 1) - log_spread;
    features[11] = (log_spread - ERROR_BITS * FEATURE_ONE) >> 1;
    UNROLLED for (int i = 0; i < FEATURE_COUNT; i += 2)
        feature_pairs[i / 2][v] = pack_pair(clamp_ints(features[i], -FEATURE_LIMIT, FEATURE_LIMIT),
                                            clamp_ints(features[i + 1], -FEATURE_LIMIT, FEATURE_LIMIT));
    return log_spread;
}

/* Predicts row number `row` of a pass, and fills the means and scale indices of `walk` from element `first` on.
 *
 * `walk` is the light layer's state for the tile that is being coded. `view` holds the pass's filter and the
 * addresses of its first sample's neighbours. */
static void predict_row(LightWalk *walk, const PassView *view, int64_t row, int64_t first)
{
    const int64_t offset = row * walk->row_stride;
    filter_row(walk, view, offset, first);
    for (int64_t column = 0; column < walk->columns; column += BLOCK) {
        BlockValues feature_pairs[FEATURE_COUNT / 2], outputs[2], log_spread;
        UNROLLED for (int v = 0; v < BLOCK_VECTORS; v++) {
            int64_t start = column + v * LANES;
            log_spread[v] = gather_features(walk, view, offset + start, first + start, v, feature_pairs);
        }
        run_perceptron(&walk->model->network, (const BlockValues *)feature_pairs, walk->hidden, outputs);
        UNROLLED for (int v = 0; v < BLOCK_VECTORS; v++) {
            int64_t at = first + column + v * LANES;
            ints unit = 1 << min_ints(log_spread[v] >> FEATURE_BITS, splat_ints(MAX_UNIT_BITS));
            ints mean = load_ints(walk->reference + at) + ((outputs[0][v] * unit) >> ERROR_BITS);
            ints log_scale = outputs[1][v] + (log_spread[v] - ERROR_BITS * FEATURE_ONE) * (1 << FEATURE_SHIFT);
            store_ints(walk->mean + at, clamp_ints(mean, 0, view->pass->top * ONE));
            store_as_bytes(walk->scale_index + at,
                           clamp_ints(UNIT_SCALE_INDEX + ROUND_TO_QUARTERS(log_scale), 0, SCALE_COUNT - 1));
        }
    }
}

/* Fills the means and scale indices of `walk` for a first row, of which nothing is known but its highest value `top`.
 *
 * This is the first row of a colour's first pass, so each mean is half of `top` and each scale is wide. `walk` is
 * the light layer's state for the tile that is being coded. */
static void predict_first_row(LightWalk *walk, int32_t top)
{
    int bit_length = top ? 32 - __builtin_clz((uint32_t)top) : 0;
    for (int64_t column = 0; column < walk->columns; column++) {
        walk->mean[column] = top * (ONE / 2);
        walk->scale_index[column] = (uint8_t)min64(FIRST_SCALE_INDEX + SCALE_INDICES_PER_OCTAVE * bit_length, SCALE_COUNT - 1);
    }
}

/* Encodes `count` predicted `values` up to `top`, or decodes into them. Both directions fill `walk->values` too.
 *
 * `lattice` is NULL, or has an entry for each value.
 *
 * A sample's value is its rank among the samples that may occur. An entry of `lattice` is the sample's known step
 * plus its offset. `walk` is the tile's state, which holds the coder and each value's mean and scale index. */
static void code_values(LightWalk *walk, int64_t count, int32_t top, uint16_t *restrict values,
                        const uint8_t *restrict lattice)
{
    int32_t *restrict coded = walk->values;
    if (walk->coder->encoding)
        for (int64_t i = 0; i < count; i++)
            coded[i] = values[i];
    if (lattice) {
        int32_t *restrict entries = walk->entries;
        for (int64_t i = 0; i < count; i++)
            entries[i] = lattice[i];
        LatticeBatch batch = {count, entries, walk->mean, walk->scale_index, walk->symbol_mean, coded};
        code_lattice_batch(walk->coder, batch, top);
    } else
        code_logistic(walk->coder, count, walk->mean, walk->scale_index, coded);
    for (int64_t i = 0; i < count; i++) {
        coded[i] = clip_int32(coded[i], 0, top);
        values[i] = (uint16_t)coded[i];
    }
}

/* Stores row number `row` of plane number `plane` from element `first` of the arrays of `walk`, and fills its margin.
 *
 * Unless the row `was_predicted`, its errors count as what was expected.
 *
 * It is stored as records, which later samples read as context. A record is one coded sample's value and relative
 * error, packed into 32 bits. A relative error is a sample's distance from its linear prediction, over the distance
 * that was expected. `walk` is the light layer's state for the tile that is being coded. */
static void record_row(LightWalk *walk, int64_t plane, int64_t row, int64_t first, int was_predicted)
{
    int32_t *records = record_at(walk, plane, row, 0);
    for (int64_t column = 0; column < walk->columns; column += LANES) {
        ints value = clamp_ints(load_ints(walk->values + first + column), 0, UINT16_MAX);
        ints error = abs_ints(value * ONE - load_ints(walk->reference + first + column)) >> ERROR_SHIFT;
        ints log_ratio = feature_log2(error + 1) - load_ints(walk->log_expected + first + column);
        log_ratio = clamp_ints(log_ratio + FEATURE_BITS * FEATURE_ONE, 0, MAX_LOG_RELATIVE_ERROR);
        ints relative_error = was_predicted ? feature_exp2(log_ratio) : splat_ints(FEATURE_ONE);
        store_ints(records + column, pack_pair(relative_error, value - VALUE_BIAS));
    }
    const size_t row_bytes = (size_t)walk->row_stride * sizeof(int32_t);
    for (int i = 1; i <= REACH; i++) {
        records[-i] = records[0];
        records[walk->columns - 1 + i] = records[walk->columns - 1];
    }
    for (int i = 1; i <= REACH; i++) {
        if (row == 0)
            memcpy(record_at(walk, plane, -i, -REACH), records - REACH, row_bytes);
        if (row == walk->rows - 1)
            memcpy(record_at(walk, plane, row + i, -REACH), records - REACH, row_bytes);
    }
}

/* Encodes or decodes pass number `index`, whose plane is `values`. `lattice` is NULL, or has the plane's entries.
 *
 * `walk` is the light layer's state for the tile that is being coded. A sample's value is its rank among the
 * samples that may occur. An entry is a sample's known step plus its offset. */
static void code_pass(LightWalk *walk, int64_t index, uint16_t *values, const uint8_t *lattice)
{
    const LightPass *pass = &walk->model->passes[index];
    const PassView view = view_pass(walk, pass);
    const int64_t batch_rows = pass->by_rows ? 1 : walk->rows;
    for (int64_t start = 0; start < walk->rows; start += batch_rows) {
        const int is_predicted = start > 0 || !pass->by_rows;
        if (is_predicted)
            for (int64_t row = 0; row < batch_rows; row++)
                predict_row(walk, &view, start + row, row * walk->columns);
        else
            predict_first_row(walk, pass->top);
        const int64_t skipped = start * walk->columns;
        code_values(walk, batch_rows * walk->columns, pass->top, values + skipped, lattice ? lattice + skipped : NULL);
        for (int64_t row = 0; row < batch_rows; row++)
            record_row(walk, index, start + row, row * walk->columns, is_predicted);
    }
}

/* Allocates the records and arrays of `walk`, whose model and size are set, from `scratch`. Check `scratch->failed`.
 *
 * `walk` is the light layer's state for the tile that is being coded. A record is one coded sample's value and
 * relative error, packed into 32 bits. */
static void allocate_walk(LightWalk *walk, Scratch *scratch)
{
    int32_t **arrays[] = {&walk->reference,   &walk->log_expected, &walk->mean,
                          &walk->symbol_mean, &walk->entries,      &walk->values};
    const int64_t array_count = sizeof(arrays) / sizeof(*arrays);
    const int64_t array_length = walk->rows * walk->columns + 2 * BLOCK;
    walk->row_stride = round_up(walk->columns, 2 * BLOCK) + 2 * REACH;
    walk->plane_stride = (walk->rows + 2 * REACH) * walk->row_stride;

    /* Most is in one piece, which the allocator can hand to the next tile as it is. */
    const int64_t record_count = walk->model->pass_count * walk->plane_stride;
    walk->records = scratch_alloc(scratch, record_count + array_count * array_length, sizeof(int32_t));
    walk->scale_index = scratch_alloc(scratch, array_length, 1);
    for (int i = 0; i < 2; i++)
        walk->hidden[i] = scratch_alloc(scratch, widest_hidden_layer(&walk->model->network) / 2, sizeof(BlockValues));
    for (int64_t i = 0; i < array_count && !scratch->failed; i++)
        *arrays[i] = walk->records + record_count + i * array_length;
}

/* Encodes one tile with the light layer on `coder`, or decodes it, pass by pass. It fails only if memory runs out.
 *
 * `planes` (passes, rows, columns) holds the tile's values, and a decoder fills it. A sample's value is its rank
 * among the samples that may occur. `model` has the network and each pass's filter. `lattice` is NULL, or has each
 * sample's known step plus its offset, in the same shape. */
Status walk_light(const LightModel *model, Coder *coder, int64_t rows, int64_t columns, uint16_t *planes,
                  const uint8_t *lattice)
{
    LightWalk walk = {.model = model, .coder = coder, .rows = rows, .columns = columns};
    Scratch scratch = {0};
    allocate_walk(&walk, &scratch);
    for (int64_t index = 0; index < model->pass_count && !scratch.failed; index++) {
        const int64_t skipped = index * rows * columns;
        code_pass(&walk, index, planes + skipped, lattice ? lattice + skipped : NULL);
    }
    return scratch_free(&scratch);
}
