#include "latent.h"

#include "scales.h"
#include "../common/simd.h"

#define PASSES 4
/* The positions of a 3 x 3 window. */
#define WINDOW 9
/* The index of a width of one step, in the middle of `bin_widths`. */
#define UNIT_BIN 16
/* The network gives four times the mean. */
#define MEAN_SHIFT 2
/* The largest symbol that the encoder chooses. */
#define SYMBOL_LIMIT (1 << 11)
/* With any mean and width, a symbol this large already gives a value past ACTIVATION_LIMIT. */
#define SATURATING_SYMBOL (1 << 16)
/* Adding and subtracting this rounds a double to the nearest integer, with halves to even. */
#define ROUNDING_CONSTANT 0x1.8p52
/* This many positions go through the layers together. */
#define BATCH 48

/* The state of coding one level of one tile. A position is `row * columns + column`. */
typedef struct {
    const LatentLevel *level;
    const LatentTile *tile;
    int64_t channels;
    int64_t summary_width;
    /* By position, for those that are coded: the decoded channels, and the summary of their symbols. */
    int32_t *values;
    double *summaries;
    /* The positions of the current pass. */
    int32_t *positions;
    /* (positions of the pass, channels). `zeros` are the symbols' means, for the entropy coder. */
    int32_t *means;
    int32_t *bin_widths;
    uint8_t *scale_indices;
    int32_t *symbols;
    int32_t *zeros;
    /* Buffers for the layers. Each has a row for every position of a batch, `stride` apart. */
    double *inputs;
    double *outputs;
    double *linear_means;
    int64_t stride;
} LevelState;

/* Fill `neighbours` with the 3 x 3 positions around `position`, but with -1 for those that lie outside the tile or are
 * not coded before `pass`. Return how many others there are.
 *
 * `tile` gives the level's size in this tile, and the pass that codes each position. A position is
 * `row * columns + column`. */
static int find_coded_neighbours(const LatentTile *tile, int64_t position, int pass, int64_t neighbours[WINDOW])
{
    int count = 0;
    for (int tap = 0; tap < WINDOW; tap++) {
        int64_t row = position / tile->columns + tap / 3 - 1;
        int64_t column = position % tile->columns + tap % 3 - 1;
        int64_t neighbour = row * tile->columns + column;
        int is_inside = row >= 0 && row < tile->rows && column >= 0 && column < tile->columns;
        int is_coded = is_inside && tile->order[neighbour] < pass;
        neighbours[tap] = is_coded ? neighbour : -1;
        count += is_coded;
    }
    return count;
}

/* Turn the network's outputs for a batch into each element's mean, bin width and scale index.
 * The batch is `count` positions of the current pass, from its index `first` on.
 *
 * `state` holds the weights and working arrays for coding one level of one tile of the latent. */
static void store_distributions(const LevelState *state, int64_t first, int64_t count)
{
    const LatentLevel *level = state->level;
    const int64_t channels = state->channels;
    const int64_t smooth_channels = level->linear.outputs;
    const int64_t adaptive_bins = level->adaptive_bins;
    for (int64_t row = 0; row < count; row++) {
        const double *restrict outputs = state->outputs + row * state->stride;
        const double *restrict linear_means = state->linear_means + row * state->stride;
        int32_t *restrict means = state->means + (first + row) * channels;
        int32_t *restrict bins = state->bin_widths + (first + row) * channels;
        uint8_t *restrict scale_indices = state->scale_indices + (first + row) * channels;
        for (int64_t channel = 0; channel < channels; channel++) {
            int32_t log_scale = (int32_t)outputs[channels + channel];
            int32_t log_bin = adaptive_bins ? (int32_t)outputs[2 * channels + channel] : 0;
            means[channel] = (int32_t)outputs[channel] >> MEAN_SHIFT;
            scale_indices[channel] = (uint8_t)clip_int32(UNIT_SCALE_INDEX + ROUND_TO_QUARTERS(log_scale), 0, SCALE_COUNT - 1);
            bins[channel] = clip_int32(UNIT_BIN + ROUND_TO_QUARTERS(log_bin), 0, 2 * UNIT_BIN);
        }
        /* The look-up has a loop of its own, so that the one above vectorises. */
        for (int64_t channel = 0; channel < channels; channel++)
            bins[channel] = level->bin_widths[bins[channel]];
        for (int64_t channel = 0; channel < smooth_channels; channel++)
            means[channel] += (int32_t)linear_means[channel];
    }
}

/* Predict the distribution of every element of a batch, from the side information and the coded neighbours.
 * The batch is `count` positions of pass number `pass`, from its index `first` on.
 *
 * `state` holds the weights and working arrays for coding one level of one tile of the latent. The side information
 * is the features that each position was given before this level is coded. */
static void predict_batch(const LevelState *state, int pass, int64_t first, int64_t count)
{
    const LatentLevel *level = state->level;
    const int64_t stride = state->stride;
    const int64_t channels = state->channels;
    const int64_t smooth_channels = level->linear.outputs;
    const int64_t summary_width = state->summary_width;
    const int64_t width = level->hidden.inputs;
    const int32_t *positions = state->positions + first;
    int64_t neighbours[BATCH][WINDOW];
    double divisors[BATCH];

    /* The linear prediction of the first channels. */
    for (int64_t row = 0; row < count; row++) {
        divisors[row] = (double)max64(find_coded_neighbours(state->tile, positions[row], pass, neighbours[row]), 1);
        for (int64_t input = 0; input < WINDOW * smooth_channels; input++) {
            int64_t neighbour = neighbours[row][input / smooth_channels];
            int64_t channel = input % smooth_channels;
            state->inputs[row * stride + input] = neighbour < 0 ? 0 : state->values[neighbour * channels + channel];
        }
    }
    integer_linear(&level->linear, state->inputs, count, stride, 0, state->linear_means, stride);

    /* The context, from the neighbours' summaries. */
    const size_t summary_bytes = (size_t)summary_width * sizeof(double);
    for (int64_t row = 0; row < count; row++)
        for (int tap = 0; tap < WINDOW; tap++) {
            double *destination = state->inputs + row * stride + tap * summary_width;
            if (neighbours[row][tap] < 0)
                memset(destination, 0, summary_bytes);
            else
                memcpy(destination, state->summaries + neighbours[row][tap] * summary_width, summary_bytes);
        }
    integer_linear(&level->spread, state->inputs, count, stride, 0, state->outputs, stride);

    /* Divide both by the number of coded neighbours. A quotient of such small whole numbers is never rounded up to a
     * whole one, so its floor is exact.
     */
    for (int64_t row = 0; row < count; row++) {
        double *restrict context = state->outputs + row * stride;
        double *restrict linear_means = state->linear_means + row * stride;
        const double *side = state->tile->side + positions[row] * width;
        for (int64_t unit = 0; unit < width; unit += DOUBLE_LANES)
            store_doubles(context + unit, floor_doubles(load_doubles(context + unit) / divisors[row]));
        for (int64_t channel = 0; channel < smooth_channels; channel += DOUBLE_LANES)
            store_doubles(linear_means + channel, floor_doubles(load_doubles(linear_means + channel) / divisors[row]));
        for (int64_t unit = 0; unit < width; unit++) {
            double sum = side[unit] + context[unit] + level->pass_bias[pass * width + unit];
            context[unit] = sum > 0 ? sum : 0;
        }
    }
    integer_linear(&level->hidden, state->outputs, count, stride, 1, state->inputs, stride);
    integer_linear(&level->output, state->inputs, count, stride, 0, state->outputs, stride);
    store_distributions(state, first, count);
}

/* Choose the encoder's symbols for the `count` positions of the current pass: the nearest whole number of bins from
 * the mean, but zero within the dead zone. The reference is `quantise` in `codec/rawmeta/encoder/latent_coding.py`.
 *
 * `state` holds the weights and working arrays for coding one level of one tile of the latent. The dead zone is the
 * distance from the mean, in bins, up to which an element gets the symbol zero. */
static void quantise_pass(const LevelState *state, int64_t count)
{
    const int64_t channels = state->channels;
    const double dead_zone = state->tile->dead_zone;
    for (int64_t row = 0; row < count; row++) {
        const float *restrict latent = state->tile->latent + state->positions[row] * channels;
        const int32_t *restrict means = state->means + row * channels;
        const int32_t *restrict bin_widths = state->bin_widths + row * channels;
        int32_t *restrict symbols = state->symbols + row * channels;
        for (int64_t channel = 0; channel < channels; channel++) {
            double in_bins = ((double)latent[channel] * ONE - means[channel]) / bin_widths[channel];
            in_bins = in_bins > -SYMBOL_LIMIT ? in_bins : -SYMBOL_LIMIT;
            in_bins = in_bins < SYMBOL_LIMIT ? in_bins : SYMBOL_LIMIT;
            double nearest = (in_bins + ROUNDING_CONSTANT) - ROUNDING_CONSTANT;
            symbols[channel] = (int32_t)(__builtin_fabs(in_bins) > dead_zone ? nearest : 0);
        }
    }
}

/* Store the decoded values of the `count` positions of the current pass: mean + symbol * bin width.
 *
 * `state` holds the weights and working arrays for coding one level of one tile of the latent. */
static void dequantise_pass(const LevelState *state, int64_t count)
{
    const int64_t channels = state->channels;
    for (int64_t row = 0; row < count; row++) {
        int32_t *restrict values = state->values + state->positions[row] * channels;
        const int32_t *means = state->means + row * channels;
        const int32_t *bin_widths = state->bin_widths + row * channels;
        const int32_t *symbols = state->symbols + row * channels;
        for (int64_t channel = 0; channel < channels; channel++) {
            int32_t symbol = clip_int32(symbols[channel], -SATURATING_SYMBOL, SATURATING_SYMBOL);
            int32_t value = means[channel] + symbol * bin_widths[channel];
            values[channel] = clip_int32(value, -ACTIVATION_LIMIT, ACTIVATION_LIMIT);
        }
    }
}

/* Summarise each position of a batch from the logs of its symbols, as context for later passes.
 * The batch is `count` positions of the current pass, from its index `first` on.
 *
 * `state` holds the weights and working arrays for coding one level of one tile of the latent. The summary is a
 * short vector that a linear layer makes of those logs. */
static void summarise_batch(const LevelState *state, int64_t first, int64_t count)
{
    const LatentLevel *level = state->level;
    const int64_t channels = state->channels;
    const int64_t stride = state->stride;
    const int64_t summary_width = state->summary_width;
    for (int64_t row = 0; row < count; row++) {
        const int32_t *symbols = state->symbols + (first + row) * channels;
        double *signed_logs = state->inputs + row * stride;
        double *magnitudes = signed_logs + channels;
        memset(signed_logs, 0, (size_t)(2 * channels) * sizeof(double));
        for (int64_t channel = 0; channel < channels; channel++)
            if (symbols[channel]) {
                magnitudes[channel] = level->logs[min64(abs(symbols[channel]), level->last_log)];
                signed_logs[channel] = symbols[channel] < 0 ? -magnitudes[channel] : magnitudes[channel];
            }
    }
    integer_linear(&level->summarise, state->inputs, count, stride, 0, state->outputs, stride);
    for (int64_t row = 0; row < count; row++)
        memcpy(state->summaries + state->positions[first + row] * summary_width, state->outputs + row * stride,
               (size_t)summary_width * sizeof(double));
}

/* Return the most positions that any one pass of `tile` has.
 *
 * `tile` gives the size of one level of the latent in one tile, and the pass that codes each position. */
static int64_t largest_pass(const LatentTile *tile)
{
    int64_t counts[PASSES] = {0};
    int64_t largest = 0;
    for (int64_t position = 0; position < tile->rows * tile->columns; position++)
        largest = max64(largest, ++counts[tile->order[position] % PASSES]);
    return largest;
}

/* Set up the state for coding `level` of `tile` into `values`. Its buffers come from `scratch`, which may fail.
 *
 * `level` holds the context model's weights, and `tile` the size and the pass of each position. `values` will
 * receive the decoded (rows, columns, channels). */
static LevelState start_level(const LatentLevel *level, const LatentTile *tile, int32_t *values, Scratch *scratch)
{
    LevelState state = {.level = level, .tile = tile, .values = values};
    state.channels = level->output.outputs / 3;
    state.summary_width = level->summarise.outputs;
    const int64_t widest_input = max64(level->hidden.inputs, max64(level->spread.inputs, level->linear.inputs));
    state.stride = round_up(max64(level->output.outputs, widest_input), 16) + 8;

    const int64_t pass_positions = largest_pass(tile);
    const int64_t pass_elements = pass_positions * state.channels;
    state.positions = scratch_alloc(scratch, pass_positions, sizeof(int32_t));
    state.summaries = scratch_alloc(scratch, tile->rows * tile->columns * state.summary_width, sizeof(double));
    state.scale_indices = scratch_alloc(scratch, pass_elements, sizeof(uint8_t));
    state.means = scratch_alloc(scratch, pass_elements, sizeof(int32_t));
    state.bin_widths = scratch_alloc(scratch, pass_elements, sizeof(int32_t));
    state.symbols = scratch_alloc(scratch, pass_elements, sizeof(int32_t));
    state.zeros = scratch_alloc(scratch, pass_elements, sizeof(int32_t));
    state.inputs = scratch_alloc(scratch, BATCH * state.stride, sizeof(double));
    state.outputs = scratch_alloc(scratch, BATCH * state.stride, sizeof(double));
    state.linear_means = scratch_alloc(scratch, BATCH * state.stride, sizeof(double));
    return state;
}

/* Encode or decode one level of a tile through `coder`, and store the decoded (rows, columns, channels) in `values`.
 * It encodes if `tile->latent` is set. It fails only if memory runs out.
 *
 * `level` holds the context model's weights. `tile` gives the size, each position's features and pass, and for an
 * encoder the floats to be quantised. */
Status code_latent_level(const LatentLevel *level, const LatentTile *tile, Coder *coder, int32_t *values)
{
    Scratch scratch = {0};
    const LevelState state = start_level(level, tile, values, &scratch);
    const int64_t tile_positions = tile->rows * tile->columns;

    for (int pass = 0; pass < PASSES && !scratch.failed; pass++) {
        int64_t count = 0;
        for (int64_t position = 0; position < tile_positions; position++)
            if (tile->order[position] == pass)
                state.positions[count++] = (int32_t)position;
        for (int64_t first = 0; first < count; first += BATCH)
            predict_batch(&state, pass, first, min64(BATCH, count - first));

        if (pass >= tile->coded_passes) {
            memset(state.symbols, 0, (size_t)(count * state.channels) * sizeof(int32_t));
        } else if (count) {
            if (tile->latent)
                quantise_pass(&state, count);
            code_logistic(coder, count * state.channels, state.zeros, state.scale_indices, state.symbols);
        }
        dequantise_pass(&state, count);

        if (pass < PASSES - 1)
            for (int64_t first = 0; first < count; first += BATCH)
                summarise_batch(&state, first, min64(BATCH, count - first));
    }
    return scratch_free(&scratch);
}
