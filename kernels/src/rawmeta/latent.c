#include "latent.h"

#include "scales.h"
#include "../common/simd.h"

#define MASK_STEPS 4
#define WINDOW 9
#define WIDEST_BIN 16
#define SYMBOL_LIMIT (1 << 11)
/* Positions that go through the layers together. */
#define BATCH 48

typedef struct {
    const LatentLevel *level;
    const LatentTile *tile;
    int64_t channels, summary_width;
    int32_t *values;
    double *summary;
    /* The positions of one step, and for each of their elements: */
    int32_t *positions, *mean, *width, *symbols, *zeros;
    uint8_t *scale_index;
    /* A batch's rows for any layer, `stride` apart. */
    double *inputs, *outputs, *linear;
    int64_t stride;
} Walk;

/* The 3 x 3 positions around one, with -1 for those that are outside or not yet coded. Gives the others' count. */
static int coded_around(const LatentTile *tile, int64_t position, int step, int64_t around[WINDOW])
{
    int count = 0;
    for (int at = 0; at < WINDOW; at++) {
        int64_t row = position / tile->columns + at / 3 - 1, column = position % tile->columns + at % 3 - 1;
        int inside = row >= 0 && row < tile->rows && column >= 0 && column < tile->columns;
        around[at] = inside && tile->order[row * tile->columns + column] < step ? row * tile->columns + column : -1;
        count += around[at] >= 0;
    }
    return count;
}

static void predict(const Walk *walk, int step, int64_t first, int64_t count)
{
    const LatentLevel *level = walk->level;
    const int64_t stride = walk->stride, channels = walk->channels, smooth = level->linear.outputs;
    const int64_t summary = walk->summary_width, width = level->hidden.inputs;
    const int32_t *positions = walk->positions + first;
    int64_t around[BATCH][WINDOW];
    double divisors[BATCH];

    for (int64_t row = 0; row < count; row++) {
        divisors[row] = (double)most(coded_around(walk->tile, positions[row], step, around[row]), 1);
        for (int64_t at = 0; at < WINDOW * smooth; at++) {
            int64_t position = around[row][at / smooth];
            walk->inputs[row * stride + at] = position < 0 ? 0 : walk->values[position * channels + at % smooth];
        }
    }
    integer_linear(&level->linear, walk->inputs, count, stride, 0, walk->linear, stride);

    for (int64_t row = 0; row < count; row++)
        for (int at = 0; at < WINDOW; at++) {
            double *to = walk->inputs + row * stride + at * summary;
            if (around[row][at] < 0)
                memset(to, 0, (size_t)summary * sizeof(double));
            else
                memcpy(to, walk->summary + around[row][at] * summary, (size_t)summary * sizeof(double));
        }
    integer_linear(&level->spread, walk->inputs, count, stride, 0, walk->outputs, stride);

    /* A quotient of such small whole numbers is never rounded up to a whole one, so its floor is exact. */
    for (int64_t row = 0; row < count; row++) {
        double *restrict spread = walk->outputs + row * stride, *restrict linear = walk->linear + row * stride;
        const double *side = walk->tile->side + positions[row] * width;
        for (int64_t at = 0; at < width; at += DOUBLE_LANES)
            store_doubles(spread + at, floor_doubles(load_doubles(spread + at) / divisors[row]));
        for (int64_t at = 0; at < smooth; at += DOUBLE_LANES)
            store_doubles(linear + at, floor_doubles(load_doubles(linear + at) / divisors[row]));
        for (int64_t at = 0; at < width; at++) {
            double sum = side[at] + spread[at] + level->by_step[step * width + at];
            spread[at] = sum > 0 ? sum : 0;
        }
    }
    integer_linear(&level->hidden, walk->outputs, count, stride, 1, walk->inputs, stride);
    integer_linear(&level->output, walk->inputs, count, stride, 0, walk->outputs, stride);

    for (int64_t row = 0; row < count; row++) {
        const double *restrict outputs = walk->outputs + row * stride;
        int32_t *restrict mean = walk->mean + (first + row) * channels;
        int32_t *restrict bin = walk->width + (first + row) * channels;
        uint8_t *restrict scale_index = walk->scale_index + (first + row) * channels;
        for (int64_t at = 0, adaptive = level->adaptive_bins; at < channels; at++) {
            int32_t log_scale = (int32_t)outputs[channels + at];
            int32_t log_bin = adaptive ? (int32_t)outputs[2 * channels + at] : 0;
            mean[at] = (int32_t)outputs[at] >> 2;
            scale_index[at] = (uint8_t)within(UNIT_SCALE + IN_QUARTERS(log_scale), 0, SCALE_COUNT - 1);
            bin[at] = within(WIDEST_BIN + IN_QUARTERS(log_bin), 0, 2 * WIDEST_BIN);
        }
        for (int64_t at = 0; at < channels; at++)
            bin[at] = level->bin_widths[bin[at]];
        for (int64_t at = 0; at < smooth; at++)
            mean[at] += (int32_t)walk->linear[row * stride + at];
    }
}

/* The reference is `encoder/latent_coding.py`. */
static void quantise(const Walk *walk, int64_t count)
{
    const int64_t channels = walk->channels;
    const double threshold = walk->tile->threshold;
    for (int64_t row = 0; row < count; row++) {
        const float *restrict latent = walk->tile->latent + walk->positions[row] * channels;
        const int32_t *restrict mean = walk->mean + row * channels, *restrict width = walk->width + row * channels;
        int32_t *restrict symbols = walk->symbols + row * channels;
        for (int64_t at = 0; at < channels; at++) {
            double exact = ((double)latent[at] * ONE - mean[at]) / width[at];
            exact = exact > -SYMBOL_LIMIT ? exact : -SYMBOL_LIMIT;
            exact = exact < SYMBOL_LIMIT ? exact : SYMBOL_LIMIT;
            double nearest = (exact + 0x1.8p52) - 0x1.8p52;
            symbols[at] = (int32_t)(__builtin_fabs(exact) > threshold ? nearest : 0);
        }
    }
}

static void reconstruct(const Walk *walk, int64_t count)
{
    const int64_t channels = walk->channels;
    for (int64_t row = 0; row < count; row++) {
        int32_t *restrict values = walk->values + walk->positions[row] * channels;
        const int32_t *mean = walk->mean + row * channels, *width = walk->width + row * channels;
        const int32_t *symbols = walk->symbols + row * channels;
        for (int64_t at = 0; at < channels; at++) {
            /* With any mean and width, a symbol this large already passes the activations' limit. */
            int32_t symbol = within(symbols[at], -(1 << 16), 1 << 16);
            values[at] = within(mean[at] + symbol * width[at], -ACTIVATION_LIMIT, ACTIVATION_LIMIT);
        }
    }
}

static void summarise(const Walk *walk, int64_t first, int64_t count)
{
    const int64_t channels = walk->channels, stride = walk->stride, summary = walk->summary_width;
    for (int64_t row = 0; row < count; row++) {
        const int32_t *symbols = walk->symbols + (first + row) * channels;
        double *inputs = walk->inputs + row * stride;
        memset(inputs, 0, (size_t)(2 * channels) * sizeof(double));
        for (int64_t at = 0; at < channels; at++)
            if (symbols[at]) {
                inputs[channels + at] = walk->level->logs[least(abs(symbols[at]), walk->level->last_log)];
                inputs[at] = symbols[at] < 0 ? -inputs[channels + at] : inputs[channels + at];
            }
    }
    integer_linear(&walk->level->summarise, walk->inputs, count, stride, 0, walk->outputs, stride);
    for (int64_t row = 0; row < count; row++)
        memcpy(walk->summary + walk->positions[first + row] * summary, walk->outputs + row * stride,
               (size_t)summary * sizeof(double));
}

Status walk_latent(const LatentLevel *level, const LatentTile *tile, Coder *coder, int32_t *values)
{
    Walk walk = {.level = level, .tile = tile, .values = values};
    int64_t size = tile->rows * tile->columns, counts[MASK_STEPS] = {0}, largest = 0;
    for (int64_t position = 0; position < size; position++)
        largest = most(largest, ++counts[tile->order[position] % MASK_STEPS]);
    walk.channels = level->output.outputs / 3;
    walk.summary_width = level->summarise.outputs;
    int64_t widest_input = most(level->hidden.inputs, most(level->spread.inputs, level->linear.inputs));
    walk.stride = round_up(most(level->output.outputs, widest_input), 16) + 8;

    Scratch scratch = {0};
    walk.positions = take(&scratch, largest, sizeof(int32_t));
    walk.summary = take(&scratch, size * walk.summary_width, sizeof(double));
    walk.scale_index = take(&scratch, largest * walk.channels, 1);
    int32_t **lists[] = {&walk.mean, &walk.width, &walk.symbols, &walk.zeros};
    for (int list = 0; list < 4; list++)
        *lists[list] = take(&scratch, largest * walk.channels, sizeof(int32_t));
    double **batches[] = {&walk.inputs, &walk.outputs, &walk.linear};
    for (int batch = 0; batch < 3; batch++)
        *batches[batch] = take(&scratch, BATCH * walk.stride, sizeof(double));

    for (int step = 0; step < MASK_STEPS && !scratch.failed; step++) {
        int64_t count = 0;
        for (int64_t position = 0; position < size; position++)
            if (tile->order[position] == step)
                walk.positions[count++] = (int32_t)position;
        for (int64_t first = 0; first < count; first += BATCH)
            predict(&walk, step, first, least(BATCH, count - first));
        if (step >= tile->coded_steps) {
            memset(walk.symbols, 0, (size_t)(count * walk.channels) * sizeof(int32_t));
        } else if (count) {
            if (tile->latent)
                quantise(&walk, count);
            code_logistic(coder, count * walk.channels, walk.zeros, walk.scale_index, walk.symbols);
        }
        reconstruct(&walk, count);
        for (int64_t first = 0; first < count && step < MASK_STEPS - 1; first += BATCH)
            summarise(&walk, first, least(BATCH, count - first));
    }
    return release(&scratch);
}
