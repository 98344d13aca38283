/* Means, log scales and the layers' values are fixed-point numbers. Doubles hold them where sums need more than 32 bits,
 * and every such sum is exact. */
#include "wavefront.h"

#include "../common/simd.h"
#include "states.h"

/* In a wavefront, each row is this many columns behind the row above. */
#define ROW_LAG 3
/* The history holds this many columns of each row: the furthest that the row two below still needs lies eight back. */
#define HISTORY_COLUMNS 9
/* The neighbours that the masked context reads, and those of them that touch the position. */
#define TAPS 12
#define NEAREST 4
#define SCALES_PER_OCTAVE 4
#define MIN_LOG_SCALE (-7)
#define SCALE_BITS 12
#define PROBABILITY_TOTAL (1 << 24)
#define MEAN_LIMIT (ONE << 17)
#define LOG_SCALE_LIMIT ((1 << 15) - 1)
#define FLAG_CONTEXTS 16

static const int causal_offsets[TAPS][2] = {{-2, -2}, {-2, -1}, {-2, 0}, {-2, 1}, {-2, 2}, {-1, -2},
                                            {-1, -1}, {-1, 0},  {-1, 1}, {-1, 2}, {0, -2}, {0, -1}};
/* Indices into `causal_offsets`. */
static const int nearest_taps[NEAREST] = {6, 7, 8, 11};
enum { ABOVE_TAP = 7, LEFT_TAP = 11 };

enum { WITHOUT_RELU, WITH_RELU };

/* One position of the current wavefront. */
typedef struct {
    /* Its channels in the tile, and luma's at the same position. */
    int16_t *symbols;
    const int16_t *luma;
    /* Where its scale indices are kept for the caller, or NULL. */
    uint8_t *scale_indices;
    /* Its row's trellis state in each channel. */
    uint8_t *states;
    /* Its index in the wavefront before any empty positions were dropped. */
    int64_t slot;
    /* Its record in the history, and its neighbours'. Record 0 stands for outside the tile, and stays all zero. */
    int64_t record;
    int64_t neighbours[TAPS];
    /* The number of non-zero symbols in the channel group that was coded last. */
    int32_t non_zero_count;
} Position;

/* The state of encoding or decoding one branch of one tile. */
typedef struct {
    const SlicEntropyModel *model;
    Coder *coder;
    int64_t summary_width;
    /* The width of the first layer. */
    int64_t width;

    /* The current wavefront's positions. */
    Position *front;
    int64_t count;

    /* The history, by record: (summary_width), (the first group's size) and (channels). */
    double *summaries;
    int32_t *first_groups;
    int16_t *log_magnitudes;

    /* By slot: the terms of the first layer that all groups share (width), the linear prediction (the first group's
     * size), and luma's log magnitude at each channel's frequency (channels). */
    double *first_layer;
    int32_t *linear;
    int16_t *luma_magnitudes;

    /* The model's numbers by channel, in the types that the loops work in. `magnitude_weights` has a row for each of the
     * nearest neighbours, and then one for luma. */
    double *magnitude_weights;
    double *log_scale_bias;
    int32_t *odd_offset;
    int32_t *odd_slope;

    /* The layers' working memory, with a row for each position. Rows of `inputs` are as long as the layer needs, and
     * those of the other two are `row_stride` apart. */
    double *inputs;
    double *hidden;
    double *outputs;
    int64_t row_stride;

    /* One batch for the ANS coder. `tables` holds scale indices, or the flags' tables. */
    int32_t *means;
    uint8_t *tables;
    int32_t *batch;
    uint8_t *flags;

    /* For each context of the flags: how many have been coded, and how many of them were 1. */
    int64_t flag_counts[FLAG_CONTEXTS];
    int64_t flag_ones[FLAG_CONTEXTS];
} TileCoder;

/* Return whether a model has a spatial context, and so needs the history.
 *
 * `model` is one branch's entropy model, and a spatial context reads a position's coded neighbours. The history is
 * what is kept of recently coded positions, as context for their neighbours. */
INLINE int has_context(const SlicEntropyModel *model) { return model->masked != NULL; }

/* Return whether a model's symbols are trellis-coded, as in version 2. */
INLINE int has_trellis(const SlicEntropyModel *model) { return model->odd_offset != NULL; }

/* Apply `layer`, with a ReLU if asked, to a row of `inputs` for each position of the wavefront, and write rows of `out`.
 * Both are among the tile's three working arrays.
 *
 * `tile` is the state of coding one branch of one tile, with its entropy model and current wavefront. The three
 * arrays are its `inputs`, `hidden` and `outputs`. */
static void run_layer(TileCoder *tile, const IntegerLinear *layer, const double *inputs, int relu, double *out)
{
    int64_t input_stride = inputs == tile->inputs ? layer->inputs : tile->row_stride;
    integer_linear(layer, inputs, tile->count, input_stride, relu, out, tile->row_stride);
}

/* Add the last layer's `outputs` to the first-layer sums of each position of a complete wavefront.
 *
 * `tile` is the state of coding one branch of one tile, with its entropy model and current wavefront. The first
 * layer is that of the network which predicts the symbols' means and scales. The last layer is whichever was run
 * last. A wavefront is complete until its empty positions are dropped. */
static void add_outputs_to_first_layer(TileCoder *tile)
{
    for (int64_t at = 0; at < tile->count; at++)
        for (int64_t unit = 0; unit < tile->width; unit++)
            tile->first_layer[at * tile->width + unit] += tile->outputs[at * tile->row_stride + unit];
}

/* Run the masked context on the summaries of each position's 12 coded neighbours, and add it to the first layer.
 *
 * `tile` is the state of coding one branch of one tile, with its entropy model and current wavefront. The masked
 * context is two layers that see only neighbours which are already coded. A summary is a short vector that a linear
 * layer makes of a position's coded symbols. The first layer is that of the network which predicts the symbols'
 * means and scales. */
static void add_masked_context(TileCoder *tile)
{
    int64_t length = tile->summary_width;
    for (int64_t at = 0; at < tile->count; at++)
        for (int tap = 0; tap < TAPS; tap++)
            memcpy(tile->inputs + (at * TAPS + tap) * length, tile->summaries + tile->front[at].neighbours[tap] * length,
                   (size_t)length * sizeof(double));
    run_layer(tile, tile->model->masked, tile->inputs, WITH_RELU, tile->hidden);
    run_layer(tile, tile->model->from_masked, tile->hidden, WITHOUT_RELU, tile->outputs);
    add_outputs_to_first_layer(tile);
}

/* Predict each position's first channel group from its neighbours', into `tile->linear`, in fixed point. DC is predicted
 * relative to the left neighbour's, or in the first column to the upper neighbour's.
 *
 * `tile` is the state of coding one branch of one tile, with its entropy model and current wavefront. DC is each
 * plane's first channel, the lowest frequency. */
static void predict_linearly(TileCoder *tile)
{
    const SlicEntropyModel *model = tile->model;
    int64_t size = model->group_sizes[0];
    for (int64_t at = 0; at < tile->count; at++) {
        const int64_t *neighbours = tile->front[at].neighbours;
        int64_t anchor_record = neighbours[LEFT_TAP] ? neighbours[LEFT_TAP] : neighbours[ABOVE_TAP];
        const int32_t *anchor_symbols = tile->first_groups + anchor_record * size;
        int32_t *anchor = tile->linear + at * size;
        for (int64_t channel = 0; channel < size; channel++)
            anchor[channel] = channel < model->plane_count ? anchor_symbols[channel] : 0;
        for (int tap = 0; tap < TAPS; tap++) {
            const int32_t *symbols = tile->first_groups + neighbours[tap] * size;
            double *relative = tile->inputs + (at * TAPS + tap) * size;
            for (int64_t channel = 0; channel < size; channel++)
                relative[channel] = neighbours[tap] ? (double)clamp((symbols[channel] - anchor[channel]) * ONE,
                                                                    -ACTIVATION_LIMIT, ACTIVATION_LIMIT) : 0;
        }
    }
    run_layer(tile, model->predictor, tile->inputs, WITHOUT_RELU, tile->outputs);
    for (int64_t at = 0; at < tile->count; at++)
        for (int64_t channel = 0; channel < size; channel++) {
            int32_t *linear = tile->linear + at * size + channel;
            *linear = *linear * ONE + (int32_t)tile->outputs[at * tile->row_stride + channel];
        }
}

/* For each position of chroma's wavefront, add a term for luma's symbols there to the first layer, and store luma's log
 * magnitude at each chroma channel's frequency.
 *
 * `tile` is the state of coding one branch of one tile, with its entropy model and current wavefront. The first
 * layer is that of the network which predicts the symbols' means and scales. */
static void add_luma_context(TileCoder *tile)
{
    const SlicEntropyModel *model = tile->model;
    int64_t input_count = model->from_luma->inputs;
    int64_t last_log = model->log_table_size - 1;
    for (int64_t at = 0; at < tile->count; at++) {
        const int16_t *luma = tile->front[at].luma;
        double *signed_logs = tile->inputs + at * input_count;
        double *logs = signed_logs + SCALAR_CHANNELS;
        /* The product with a comparison keeps this loop free of branches. */
        for (int64_t channel = 0; channel < input_count - SCALAR_CHANNELS; channel++)
            logs[channel] = (double)(model->log_table[min64(abs(luma[channel]), last_log)] * (luma[channel] != 0));
        for (int64_t channel = 0; channel < SCALAR_CHANNELS; channel++)
            signed_logs[channel] = luma[channel] < 0 ? -logs[channel] : logs[channel];
        /* Chroma's channels alternate between U and V. Luma's step map lies between its DC and its first AC channel. */
        int16_t *magnitudes = tile->luma_magnitudes + at * model->channels;
        for (int64_t frequency = 0; frequency < model->channels / 2; frequency++)
            magnitudes[2 * frequency] = magnitudes[2 * frequency + 1] = (int16_t)logs[frequency + 1];
        magnitudes[0] = magnitudes[1] = (int16_t)logs[0];
    }
    run_layer(tile, model->from_luma, tile->inputs, WITHOUT_RELU, tile->outputs);
    add_outputs_to_first_layer(tile);
}

/* Return the number of bits needed to write `count`, which is 0 for 0. */
INLINE int bit_length(int32_t count) { return count ? 32 - __builtin_clz((uint32_t)count) : 0; }

/* Return the flag table that best fits the share of ones that this `context` of the flags has had so far.
 *
 * `tile` is the state of coding one branch of one tile, which counts the flags. A flag says whether a position's
 * last channel group has any non-zero symbol. Its context is the bit length of the number of those in the group
 * before. */
static uint8_t choose_flag_table(const TileCoder *tile, int context)
{
    int64_t frequency = PROBABILITY_TOTAL * (2 * tile->flag_ones[context] + 1) / (2 * tile->flag_counts[context] + 2);
    int64_t table = 0;
    for (int step = FLAG_TABLES / 2; step; step /= 2)
        table += tile->model->flag_frequencies[table + step - 1] < frequency ? step : 0;
    return (uint8_t)table;
}

/* Update the trellis states and the history for a `position` whose `group`, `size` channels from `start`, is all zero.
 *
 * `tile` is the state of coding one branch of one tile, with its entropy model and current wavefront. The history
 * is what is kept of recently coded positions, as context for their neighbours. */
static void store_zeros(TileCoder *tile, const Position *position, int64_t group, int64_t start, int64_t size)
{
    const SlicEntropyModel *model = tile->model;
    if (has_trellis(model)) {
        uint8_t *states = position->states + start;
        for (int64_t channel = 0; channel < size; channel++)
            states[channel] = next_state(states[channel], 0);
    }
    if (has_context(model)) {
        memset(tile->log_magnitudes + position->record * model->channels + start, 0, (size_t)size * sizeof(int16_t));
        for (int64_t unit = 0; unit < tile->summary_width; unit++)
            tile->summaries[position->record * tile->summary_width + unit] += model->summarise[group]->bias[unit];
    }
}

/* Encode or decode a flag for each position of the wavefront: whether `group`, `size` channels from `start`, has any
 * non-zero symbol there. Keep only those positions in the wavefront.
 *
 * `tile` is the state of coding one branch of one tile, with its entropy model and current wavefront. */
static void drop_empty_positions(TileCoder *tile, int64_t group, int64_t start, int64_t size)
{
    uint8_t table_by_context[FLAG_CONTEXTS];
    for (int context = 0; context <= bit_length((int32_t)tile->model->group_sizes[group - 1]); context++)
        table_by_context[context] = choose_flag_table(tile, context);
    for (int64_t at = 0; at < tile->count; at++) {
        int16_t any_bits = 0;
        if (tile->coder->encoding)
            for (int64_t channel = start; channel < start + size; channel++)
                any_bits |= tile->front[at].symbols[channel];
        tile->flags[at] = any_bits != 0;
        tile->tables[at] = table_by_context[bit_length(tile->front[at].non_zero_count)];
    }
    code_flags(tile->coder, tile->count, tile->tables, tile->flags);

    int64_t occupied = 0;
    for (int64_t at = 0; at < tile->count; at++) {
        const Position *position = &tile->front[at];
        int context = bit_length(position->non_zero_count);
        tile->flag_counts[context]++;
        tile->flag_ones[context] += tile->flags[at];
        if (tile->flags[at])
            tile->front[occupied++] = *position;
        else
            store_zeros(tile, position, group, start, size);
    }
    tile->count = occupied;
}

/* Run the three parameter layers for the channel `group` with this index. Each position's row of `tile->outputs` then
 * holds the group's offsets of the means, followed by its log scales.
 *
 * `tile` is the state of coding one branch of one tile, with its entropy model and current wavefront. The parameter
 * layers are the network that predicts the symbols' distributions from their context. */
static void run_parameter_layers(TileCoder *tile, int64_t group)
{
    const SlicEntropyModel *model = tile->model;
    int reads_earlier_groups = has_context(model) && group > 0;
    if (reads_earlier_groups) {
        int64_t length = tile->summary_width;
        for (int64_t at = 0; at < tile->count; at++)
            memcpy(tile->inputs + at * length, tile->summaries + tile->front[at].record * length, (size_t)length * sizeof(double));
        run_layer(tile, model->from_groups[group - 1], tile->inputs, WITHOUT_RELU, tile->outputs);
    }
    for (int64_t at = 0; at < tile->count; at++)
        for (int64_t unit = 0; unit < tile->width; unit += DOUBLE_LANES) {
            doubles sum = load_doubles(tile->first_layer + tile->front[at].slot * tile->width + unit);
            if (reads_earlier_groups)
                sum += load_doubles(tile->outputs + at * tile->row_stride + unit);
            store_doubles(tile->outputs + at * tile->row_stride + unit, clamp_doubles(sum, 0, ACTIVATION_LIMIT));
        }
    run_layer(tile, model->hidden[group], tile->outputs, WITH_RELU, tile->hidden);
    run_layer(tile, model->output[group], tile->hidden, WITHOUT_RELU, tile->outputs);
}

/* Write to `indices` the scale index of `size` channels from `start`, for the wavefront's position number `at`. The
 * network's log scale gets terms for the quality, luma's and the neighbours' magnitudes, and an odd trellis state.
 *
 * `tile` is the state of coding one branch of one tile, with its entropy model and current wavefront. */
INLINE void find_scale_indices(const TileCoder *tile, int64_t at, int64_t start, int64_t size, int32_t *restrict indices)
{
    const Position *position = &tile->front[at];
    int64_t channels = tile->model->channels;
    const double *log_scale = tile->outputs + at * tile->row_stride + size;
    const double *bias = tile->log_scale_bias + start;
    const double *weights = tile->magnitude_weights + start;
    const int16_t *luma = tile->luma_magnitudes + position->slot * channels + start;
    const int32_t *odd_offset = tile->odd_offset + start;
    const int32_t *odd_slope = tile->odd_slope + start;
    const uint8_t *states = position->states + start;
    const int16_t *nearest[NEAREST];
    for (int tap = 0; tap < NEAREST; tap++)
        nearest[tap] = tile->log_magnitudes + position->neighbours[nearest_taps[tap]] * channels + start;

    /* This loop leaves log scales in `indices`. */
    for (int64_t channel = 0; channel < size; channel++) {
        double sum = log_scale[channel] + bias[channel] + luma[channel] * weights[NEAREST * channels + channel];
        UNROLLED for (int tap = 0; tap < NEAREST; tap++) sum += nearest[tap][channel] * weights[tap * channels + channel];
        sum = sum < -LOG_SCALE_LIMIT ? -LOG_SCALE_LIMIT : sum;
        sum = sum > LOG_SCALE_LIMIT ? LOG_SCALE_LIMIT : sum;
        /* The sum is made positive, so that the cast rounds it down. */
        indices[channel] = (int32_t)(sum + LOG_SCALE_LIMIT) - LOG_SCALE_LIMIT;
    }
    for (int64_t channel = 0; channel < size; channel++) {
        int32_t widening = odd_offset[channel] + ((odd_slope[channel] * indices[channel]) >> FRACTION_BITS);
        int32_t widened = indices[channel] + (states[channel] & 1) * (widening > 0 ? widening : 0);
        int32_t index = ((widened * SCALES_PER_OCTAVE + ONE / 2) >> FRACTION_BITS) - MIN_LOG_SCALE * SCALES_PER_OCTAVE;
        indices[channel] = index < 0 ? 0 : index > SCALE_COUNT - 1 ? SCALE_COUNT - 1 : index;
    }
}

/* Turn the parameter layers' outputs into the ANS coder's means and scale indices, for `size` channels from `start` of
 * the wavefront's position number `at`. They go into `tile->means` and `tile->tables`.
 *
 * `tile` is the state of coding one branch of one tile, with its entropy model and current wavefront. The parameter
 * layers are the network that predicts the symbols' distributions from their context. */
static void find_distributions(TileCoder *tile, int64_t at, int64_t start, int64_t size)
{
    const SlicEntropyModel *model = tile->model;
    const Position *position = &tile->front[at];
    const double *offset = tile->outputs + at * tile->row_stride;
    const uint8_t *states = position->states + start;
    const int64_t *scales = model->scales;
    /* Only the first group has a linear prediction. */
    const int32_t *linear = has_context(model) && start == 0 ? tile->linear + position->slot * size : NULL;
    int32_t *restrict means = tile->means + at * size;
    uint8_t *restrict tables = tile->tables + at * size;

    /* The scale indices pass through `means`, since their loops are vectorised only on 32-bit values. */
    find_scale_indices(tile, at, start, size, means);
    for (int64_t channel = 0; channel < size; channel++) {
        int32_t scale_index = means[channel];
        int64_t mean = ((int64_t)offset[channel] * scales[scale_index] + (1 << (SCALE_BITS - 1))) >> SCALE_BITS;
        if (linear && has_trellis(model) && channel >= SCALAR_CHANNELS)
            mean += (linear[channel] + (states[channel] & 1) * clamp(linear[channel], -ONE, ONE)) >> 1;
        else if (linear)
            mean += linear[channel];
        tables[channel] = (uint8_t)scale_index;
        means[channel] = (int32_t)clamp(mean, -MEAN_LIMIT, MEAN_LIMIT);
    }
}

/* Add the symbols in `tile->batch`, those of `group` with `size` channels from `start`, to each position's history.
 * The first group is summarised by its difference from the linear prediction.
 *
 * `tile` is the state of coding one branch of one tile, with its entropy model and current wavefront. The history
 * is what is kept of recently coded positions, as context for their neighbours. A summary is a short vector that a
 * linear layer makes of a position's coded symbols. */
static void store_symbols(TileCoder *tile, int64_t group, int64_t start, int64_t size)
{
    const SlicEntropyModel *model = tile->model;
    const int64_t *log_table = model->log_table;
    int64_t last_log = model->log_table_size - 1;
    for (int64_t at = 0; at < tile->count; at++) {
        const Position *position = &tile->front[at];
        int32_t *symbols = tile->batch + at * size;
        int16_t *magnitudes = tile->log_magnitudes + position->record * model->channels + start;
        double *logs = tile->inputs + at * 2 * size;
        if (group == 0)
            for (int64_t channel = 0; channel < size; channel++) {
                tile->first_groups[position->record * size + channel] = symbols[channel];
                symbols[channel] -= (tile->linear[position->slot * size + channel] + ONE / 2) >> FRACTION_BITS;
            }
        for (int64_t channel = 0; channel < size; channel++)
            magnitudes[channel] = (int16_t)log_table[min64(abs(symbols[channel]), last_log)];
        for (int64_t channel = 0; channel < size; channel++) {
            magnitudes[channel] = symbols[channel] ? magnitudes[channel] : 0;
            logs[channel] = symbols[channel] < 0 ? -magnitudes[channel] : magnitudes[channel];
            logs[size + channel] = magnitudes[channel];
        }
    }
    run_layer(tile, model->summarise[group], tile->inputs, WITHOUT_RELU, tile->outputs);
    for (int64_t at = 0; at < tile->count; at++) {
        double *summary = tile->summaries + tile->front[at].record * tile->summary_width;
        /* Records are reused, so the first group replaces what was there. */
        for (int64_t unit = 0; unit < tile->summary_width; unit++)
            summary[unit] = (group > 0 ? summary[unit] : 0) + tile->outputs[at * tile->row_stride + unit];
    }
}

/* Replace `count` trellis indices in `values` with the symbols that they stand for, and advance each one's state.
 *
 * `states` has the trellis's state for each of the values. */
static void indices_to_symbols(int32_t *restrict values, uint8_t *restrict states, int64_t count)
{
    for (int64_t at = 0; at < count; at++)
        values[at] = values[at] < -MAX_INDEX ? -MAX_INDEX : values[at] > MAX_INDEX ? MAX_INDEX : values[at];
    for (int64_t at = 0; at < count; at++) {
        uint8_t state = states[at];
        states[at] = next_state(state, values[at]);
        values[at] = symbol_of(values[at], state);
    }
}

/* Encode or decode one channel `group`, `size` channels from `start`, at every position of the wavefront as one batch.
 *
 * `tile` is the state of coding one branch of one tile, with its entropy model and current wavefront. */
static void code_group(TileCoder *tile, int64_t group, int64_t start, int64_t size)
{
    int encoding = tile->coder->encoding;
    /* This many of the group's leading channels are coded as they are, and the rest as trellis indices. */
    int64_t scalar_count = size;
    if (has_trellis(tile->model))
        scalar_count = group == 0 ? SCALAR_CHANNELS : 0;

    run_parameter_layers(tile, group);
    for (int64_t at = 0; at < tile->count; at++) {
        find_distributions(tile, at, start, size);
        if (tile->front[at].scale_indices && group < tile->model->group_count - 1)
            memcpy(tile->front[at].scale_indices + start, tile->tables + at * size, (size_t)size);
        const int16_t *symbols = tile->front[at].symbols + start;
        const uint8_t *states = tile->front[at].states + start;
        int32_t *restrict values = tile->batch + at * size;
        if (encoding)
            for (int64_t channel = 0; channel < size; channel++)
                values[channel] = channel < scalar_count ? symbols[channel] : index_of(symbols[channel], states[channel]);
    }
    code_logistic(tile->coder, tile->count * size, tile->means, tile->tables, tile->batch);
    for (int64_t at = 0; at < tile->count; at++) {
        Position *position = &tile->front[at];
        int32_t *values = tile->batch + at * size;
        int32_t non_zero_count = 0;
        indices_to_symbols(values + scalar_count, position->states + start + scalar_count, size - scalar_count);
        for (int64_t channel = 0; channel < size; channel++) {
            values[channel] = values[channel] < INT16_MIN ? INT16_MIN : values[channel] > INT16_MAX ? INT16_MAX : values[channel];
            non_zero_count += values[channel] != 0;
        }
        if (!encoding)
            for (int64_t channel = 0; channel < size; channel++)
                position->symbols[start + channel] = (int16_t)values[channel];
        position->non_zero_count = non_zero_count;
    }
    if (has_context(tile->model))
        store_symbols(tile, group, start, size);
}

/* Return the history's record for the position at `row` and `column` of a tile with `columns`, or 0 if it is outside.
 *
 * The history is what is kept of recently coded positions, as context for their neighbours. A record is the number
 * of one position's place in it, and each row reuses HISTORY_COLUMNS of them. */
INLINE int64_t record_of(int64_t row, int64_t column, int64_t columns)
{
    if (row < 0 || column < 0 || column >= columns)
        return 0;
    return 1 + row * HISTORY_COLUMNS + column % HISTORY_COLUMNS;
}

/* Take all of a tile coder's arrays from `scratch`, for a tile of `rows` rows. Its model and widths must be set.
 *
 * `tile` is the state of coding one branch of one tile, with its entropy model and current wavefront. Check
 * `scratch->failed` afterwards. */
static void allocate_arrays(TileCoder *tile, Scratch *scratch, int64_t rows)
{
    const SlicEntropyModel *model = tile->model;
    int64_t channels = model->channels;
    int64_t first_size = model->group_sizes[0];
    int64_t record_count = 1 + rows * HISTORY_COLUMNS;
    int64_t largest_size = 0;
    for (int64_t group = 0; group < model->group_count; group++)
        largest_size = max64(largest_size, model->group_sizes[group]);
    int64_t luma_inputs = model->from_luma ? model->from_luma->inputs : 0;
    int64_t most_inputs = max64(TAPS * max64(tile->summary_width, first_size), max64(2 * largest_size, luma_inputs));
    tile->row_stride = round_up(max64(max64(tile->width, tile->summary_width), 2 * largest_size), LANES);

    /* A wavefront has at most one position in each row. */
    tile->front = scratch_alloc(scratch, rows, sizeof(Position));
    tile->summaries = scratch_alloc(scratch, record_count * tile->summary_width, sizeof(double));
    tile->first_groups = scratch_alloc(scratch, record_count * first_size, sizeof(int32_t));
    tile->log_magnitudes = scratch_alloc(scratch, record_count * channels, sizeof(int16_t));
    /* The last position's sums are read in whole vectors. */
    tile->first_layer = scratch_alloc(scratch, rows * tile->width + DOUBLE_LANES, sizeof(double));
    tile->linear = scratch_alloc(scratch, rows * first_size, sizeof(int32_t));
    tile->luma_magnitudes = scratch_alloc(scratch, rows * channels, sizeof(int16_t));
    tile->magnitude_weights = scratch_alloc(scratch, (NEAREST + 1) * channels, sizeof(double));
    tile->log_scale_bias = scratch_alloc(scratch, channels, sizeof(double));
    tile->odd_offset = scratch_alloc(scratch, channels, sizeof(int32_t));
    tile->odd_slope = scratch_alloc(scratch, channels, sizeof(int32_t));
    tile->inputs = scratch_alloc(scratch, rows * most_inputs, sizeof(double));
    tile->hidden = scratch_alloc(scratch, rows * tile->row_stride, sizeof(double));
    tile->outputs = scratch_alloc(scratch, rows * tile->row_stride, sizeof(double));
    tile->means = scratch_alloc(scratch, rows * largest_size, sizeof(int32_t));
    tile->tables = scratch_alloc(scratch, rows * largest_size, 1);
    tile->batch = scratch_alloc(scratch, rows * largest_size, sizeof(int32_t));
    tile->flags = scratch_alloc(scratch, rows, 1);
}

/* Copy the model's numbers for each channel, and `log_scale_bias`, into the tile coder. What a model lacks stays zero.
 *
 * `tile` is the state of coding one branch of one tile, with its entropy model and current wavefront. The numbers
 * say how neighbours' and luma's magnitudes and an odd trellis state change a channel's log scale. `log_scale_bias`
 * (channels) is what the quality and the tune add to it. */
static void copy_channel_weights(TileCoder *tile, const int64_t *log_scale_bias)
{
    const SlicEntropyModel *model = tile->model;
    int64_t channels = model->channels;
    if (has_context(model))
        for (int64_t at = 0; at < NEAREST * channels; at++)
            tile->magnitude_weights[at] = (double)model->neighbour_weights[at] / ONE;
    for (int64_t channel = 0; channel < channels; channel++) {
        tile->log_scale_bias[channel] = (double)log_scale_bias[channel];
        if (model->luma_weights)
            tile->magnitude_weights[NEAREST * channels + channel] = (double)model->luma_weights[channel] / ONE;
        if (has_trellis(model)) {
            tile->odd_offset[channel] = (int32_t)model->odd_offset[channel];
            tile->odd_slope[channel] = (int32_t)model->odd_slope[channel];
        }
    }
}

/* Encode or decode every channel group of the current wavefront, whose hyper-synthesis features are in `tile->inputs`.
 * `first_layer_bias` (width) is what the quality and the tune add to the first layer.
 *
 * `tile` is the state of coding one branch of one tile, with its entropy model and current wavefront. The first
 * layer is that of the network which predicts the symbols' means and scales. */
static void code_wavefront(TileCoder *tile, const int64_t *first_layer_bias)
{
    const SlicEntropyModel *model = tile->model;
    run_layer(tile, model->from_hyper, tile->inputs, WITHOUT_RELU, tile->outputs);
    for (int64_t at = 0; at < tile->count; at++)
        for (int64_t unit = 0; unit < tile->width; unit++)
            tile->first_layer[at * tile->width + unit] = tile->outputs[at * tile->row_stride + unit] + (double)first_layer_bias[unit];
    if (model->from_luma)
        add_luma_context(tile);
    if (has_context(model)) {
        add_masked_context(tile);
        predict_linearly(tile);
    }
    int64_t start = 0;
    for (int64_t group = 0; group < model->group_count; group++) {
        int64_t size = model->group_sizes[group];
        if (group > 0 && group == model->group_count - 1)
            drop_empty_positions(tile, group, start, size);
        code_group(tile, group, start, size);
        start += size;
    }
}

/* Encode `symbols` (rows, columns, channels), whose rows lie `stride` apart, with `coder`, or decode into them, one
 * wavefront at a time. `model` predicts them from earlier symbols, the hyper-synthesis's features, the two biases for
 * quality and tune, and any `luma` symbols. Any `scale_indices` are filled for all channel groups but the last.
 *
 * `hyper_features` (rows, columns, features) is made from the hyper-latent. `first_layer_bias` is added to the
 * first layer of the model's network, and `log_scale_bias` (channels) to its log scales. `luma` and `scale_indices`
 * may be NULL. */
Status slic_code_wavefronts(const SlicEntropyModel *model, Coder *coder, int64_t rows, int64_t columns,
                            const int32_t *hyper_features, const int64_t *first_layer_bias, const int64_t *log_scale_bias,
                            const int16_t *luma, int16_t *symbols, int64_t stride, uint8_t *scale_indices)
{
    Scratch scratch = {0};
    TileCoder tile = {
        .model = model,
        .coder = coder,
        .summary_width = model->from_hyper->inputs,
        .width = model->from_hyper->outputs,
    };
    int64_t channels = model->channels;
    int64_t unflagged_channels = channels - model->group_sizes[model->group_count - 1];
    allocate_arrays(&tile, &scratch, rows);
    uint8_t *states = scratch_alloc(&scratch, rows * channels, 1);
    if (scratch.failed)
        return scratch_free(&scratch);
    copy_channel_weights(&tile, log_scale_bias);

    int64_t lag = has_context(model) ? ROW_LAG : 0;
    for (int64_t front = 0; front < columns + lag * (rows - 1); front++) {
        tile.count = 0;
        for (int64_t row = 0, column = front; row < rows && column >= 0; row++, column -= lag) {
            if (column >= columns)
                continue;
            Position *position = &tile.front[tile.count];
            *position = (Position){
                .symbols = symbols + row * stride + column * channels,
                .states = states + row * channels,
                .slot = tile.count,
                .record = record_of(row, column, columns),
            };
            if (scale_indices)
                position->scale_indices = scale_indices + (row * columns + column) * unflagged_channels;
            if (model->from_luma)
                position->luma = luma + (row * columns + column) * (model->from_luma->inputs - SCALAR_CHANNELS);
            if (has_context(model))
                for (int tap = 0; tap < TAPS; tap++)
                    position->neighbours[tap] = record_of(row + causal_offsets[tap][0], column + causal_offsets[tap][1], columns);
            const int32_t *features = hyper_features + (row * columns + column) * tile.summary_width;
            for (int64_t unit = 0; unit < tile.summary_width; unit++)
                tile.inputs[tile.count * tile.summary_width + unit] = features[unit];
            tile.count++;
        }
        code_wavefront(&tile, first_layer_bias);
    }
    return scratch_free(&scratch);
}
