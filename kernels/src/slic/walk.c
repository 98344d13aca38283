#include "walk.h"

#include "../common/simd.h"
#include "states.h"

#define ROW_LAG 3
/* Each row keeps this many columns: the furthest that the row two below still needs lies eight back. */
#define KEPT_COLUMNS 9
#define TAPS 12
#define NEAREST 4
#define SCALES_PER_OCTAVE 4
#define MIN_LOG_SCALE (-7)
#define SCALE_BITS 12
#define MEAN_LIMIT (ONE << 17)
#define FLAG_CONTEXTS 16
#define LOG_SCALE_LIMIT ((1 << 15) - 1)

static const int causal_offsets[TAPS][2] = {{-2, -2}, {-2, -1}, {-2, 0}, {-2, 1}, {-2, 2}, {-1, -2},
                                            {-1, -1}, {-1, 0},  {-1, 1}, {-1, 2}, {0, -2}, {0, -1}};
static const int nearest_taps[NEAREST] = {6, 7, 8, 11};
enum { ABOVE = 7, LEFT = 11 };

/* A position of the front. Its record, and its neighbours', are places in the history; record 0 stays all zero. */
typedef struct {
    int16_t *symbols;
    const int16_t *luma;
    /* Its row's states in the trellis. */
    uint8_t *states;
    int64_t index, record, around[TAPS];
    int32_t busy;
} Position;

typedef struct {
    const SlicEntropy *model;
    Coder *coder;
    int64_t summary, width, wide, count;
    Position *front;
    /* The history, by record. */
    double *summaries;
    int32_t *first_groups;
    int16_t *magnitudes;
    /* By a position's `index`: (width), (first group) and (channels). */
    double *shared;
    int32_t *expected;
    int16_t *luma_magnitudes;
    /* By channel, the model's numbers in the types that its loops work in. Luma's echo follows the neighbours'. */
    double *echo, *by_setting;
    int32_t *odd_offset, *odd_slope;
    /* Working rows. `inputs` are as long as a layer needs, and the others `wide`. */
    double *inputs, *middle, *outputs;
    int32_t *mean, *coded;
    uint8_t *scale, *flags;
    int64_t flags_seen[FLAG_CONTEXTS], flag_ones[FLAG_CONTEXTS];
} Walk;

static void apply(Walk *walk, const IntegerLinear *layer, const double *inputs, int relu, double *out)
{
    integer_linear(layer, inputs, walk->count, inputs == walk->inputs ? layer->inputs : walk->wide, relu, out, walk->wide);
}

/* The masked context's share of the first layer, and the first group's linear prediction. */
static void look(Walk *walk)
{
    const SlicEntropy *model = walk->model;
    int64_t summary = walk->summary, first = model->groups[0];
    for (int64_t at = 0; at < walk->count; at++)
        for (int tap = 0; tap < TAPS; tap++)
            memcpy(walk->inputs + (at * TAPS + tap) * summary, walk->summaries + walk->front[at].around[tap] * summary,
                   (size_t)summary * sizeof(double));
    apply(walk, model->masked, walk->inputs, 1, walk->middle);
    apply(walk, model->from_masked, walk->middle, 0, walk->outputs);
    for (int64_t at = 0; at < walk->count; at++) {
        const int64_t *around = walk->front[at].around;
        const int32_t *anchor = walk->first_groups + (around[LEFT] ? around[LEFT] : around[ABOVE]) * first;
        int32_t *reference = walk->expected + at * first;
        for (int64_t unit = 0; unit < walk->width; unit++)
            walk->shared[at * walk->width + unit] += walk->outputs[at * walk->wide + unit];
        for (int64_t channel = 0; channel < first; channel++)
            reference[channel] = channel < model->planes ? anchor[channel] : 0;
        for (int tap = 0; tap < TAPS; tap++) {
            const int32_t *seen = walk->first_groups + around[tap] * first;
            double *relative = walk->inputs + (at * TAPS + tap) * first;
            for (int64_t channel = 0; channel < first; channel++)
                relative[channel] = around[tap] ? (double)clamp((seen[channel] - reference[channel]) * ONE,
                                                                -ACTIVATION_LIMIT, ACTIVATION_LIMIT) : 0;
        }
    }
    apply(walk, model->predictor, walk->inputs, 0, walk->outputs);
    for (int64_t at = 0; at < walk->count; at++)
        for (int64_t channel = 0; channel < first; channel++) {
            int32_t *expected = walk->expected + at * first + channel;
            *expected = *expected * ONE + (int32_t)walk->outputs[at * walk->wide + channel];
        }
}

/* Luma's share of the first layer, and its magnitude at each channel's frequency. */
static void look_at_luma(Walk *walk)
{
    const SlicEntropy *model = walk->model;
    int64_t inputs = model->from_luma->inputs, last = model->log_count - 1;
    for (int64_t at = 0; at < walk->count; at++) {
        const int16_t *luma = walk->front[at].luma;
        double *logs = walk->inputs + at * inputs, *sizes = logs + SCALAR_CHANNELS;
        for (int64_t channel = 0; channel < inputs - SCALAR_CHANNELS; channel++)
            sizes[channel] = (double)(model->log_table[least(abs(luma[channel]), last)] * (luma[channel] != 0));
        for (int64_t channel = 0; channel < SCALAR_CHANNELS; channel++)
            logs[channel] = luma[channel] < 0 ? -sizes[channel] : sizes[channel];
        /* Luma's step map lies between its level and its first frequency. */
        int16_t *magnitudes = walk->luma_magnitudes + at * model->channels;
        for (int64_t frequency = 0; frequency < model->channels / 2; frequency++)
            magnitudes[2 * frequency] = magnitudes[2 * frequency + 1] = (int16_t)sizes[frequency + 1];
        magnitudes[0] = magnitudes[1] = (int16_t)sizes[0];
    }
    apply(walk, model->from_luma, walk->inputs, 0, walk->outputs);
    for (int64_t at = 0; at < walk->count; at++)
        for (int64_t unit = 0; unit < walk->width; unit++)
            walk->shared[at * walk->width + unit] += walk->outputs[at * walk->wide + unit];
}

INLINE int bit_length(int32_t count) { return count ? 32 - __builtin_clz((uint32_t)count) : 0; }

/* Code which positions have a symbol in the last group, and keep only those in the front. */
static void skip_empty(Walk *walk, int64_t group, int64_t start, int64_t size)
{
    const SlicEntropy *model = walk->model;
    uint8_t tables[FLAG_CONTEXTS];
    for (int context = 0; context <= bit_length((int32_t)model->groups[group - 1]); context++) {
        int64_t share = (1 << 24) * (2 * walk->flag_ones[context] + 1) / (2 * walk->flags_seen[context] + 2), table = 0;
        for (int step = FLAG_TABLES / 2; step; step /= 2)
            table += model->flag_ones[table + step - 1] < share ? step : 0;
        tables[context] = (uint8_t)table;
    }
    for (int64_t at = 0; at < walk->count; at++) {
        int16_t any = 0;
        for (int64_t channel = start; channel < start + size && walk->coder->encoding; channel++)
            any |= walk->front[at].symbols[channel];
        walk->flags[at] = any != 0;
        walk->scale[at] = tables[bit_length(walk->front[at].busy)];
    }
    code_flags(walk->coder, walk->count, walk->scale, walk->flags);
    int64_t kept = 0;
    for (int64_t at = 0; at < walk->count; at++) {
        const Position *position = &walk->front[at];
        walk->flags_seen[bit_length(position->busy)]++;
        walk->flag_ones[bit_length(position->busy)] += walk->flags[at];
        if (walk->flags[at]) {
            walk->front[kept++] = *position;
            continue;
        }
        uint8_t *states = position->states + start;
        for (int64_t channel = 0; channel < size && model->odd_offset; channel++)
            states[channel] = next_state(states[channel], 0);
        if (model->masked) {
            memset(walk->magnitudes + position->record * model->channels + start, 0, (size_t)size * sizeof(int16_t));
            for (int64_t unit = 0; unit < walk->summary; unit++)
                walk->summaries[position->record * walk->summary + unit] += model->summarise[group]->bias[unit];
        }
    }
    walk->count = kept;
}

/* The three layers that give a group's offsets and log scales, in `outputs`. */
static void predict(Walk *walk, int64_t group)
{
    const SlicEntropy *model = walk->model;
    int recalls = model->masked && group;
    if (recalls) {
        for (int64_t at = 0; at < walk->count; at++)
            memcpy(walk->inputs + at * walk->summary, walk->summaries + walk->front[at].record * walk->summary,
                   (size_t)walk->summary * sizeof(double));
        apply(walk, model->from_groups[group - 1], walk->inputs, 0, walk->outputs);
    }
    for (int64_t at = 0; at < walk->count; at++)
        for (int64_t unit = 0; unit < walk->width; unit += DOUBLE_LANES) {
            doubles sum = load_doubles(walk->shared + walk->front[at].index * walk->width + unit);
            if (recalls)
                sum += load_doubles(walk->outputs + at * walk->wide + unit);
            store_doubles(walk->outputs + at * walk->wide + unit, clamp_doubles(sum, 0, ACTIVATION_LIMIT));
        }
    apply(walk, model->hidden[group], walk->outputs, 1, walk->middle);
    apply(walk, model->output[group], walk->middle, 0, walk->outputs);
}

static void distributions(Walk *walk, int64_t at, int64_t start, int64_t size)
{
    const SlicEntropy *model = walk->model;
    const Position *position = &walk->front[at];
    const double *offset = walk->outputs + at * walk->wide, *log_scale = offset + size, *echo = walk->echo + start;
    const int16_t *near[NEAREST];
    int32_t *restrict mean = walk->mean + at * size;
    uint8_t *restrict scale = walk->scale + at * size;
    int64_t channels = model->channels;
    const int16_t *luma = walk->luma_magnitudes + position->index * channels + start;
    const double *by_setting = walk->by_setting + start;
    const int32_t *odd_offset = walk->odd_offset + start, *odd_slope = walk->odd_slope + start;
    const uint8_t *states = position->states + start;
    for (int each = 0; each < NEAREST; each++)
        near[each] = walk->magnitudes + position->around[nearest_taps[each]] * channels + start;
    for (int64_t channel = 0; channel < size; channel++) {
        /* All of this is exact. The sum is made positive, so that the cast rounds it down. */
        double sum = log_scale[channel] + by_setting[channel] + luma[channel] * echo[NEAREST * channels + channel];
        UNROLLED for (int each = 0; each < NEAREST; each++) sum += near[each][channel] * echo[each * channels + channel];
        sum = sum < -LOG_SCALE_LIMIT ? -LOG_SCALE_LIMIT : sum;
        mean[channel] = (int32_t)((sum > LOG_SCALE_LIMIT ? LOG_SCALE_LIMIT : sum) + LOG_SCALE_LIMIT) - LOG_SCALE_LIMIT;
    }
    for (int64_t channel = 0; channel < size; channel++) {
        int32_t wider = odd_offset[channel] + ((odd_slope[channel] * mean[channel]) >> FRACTION_BITS);
        int32_t widened = mean[channel] + (states[channel] & 1) * (wider > 0 ? wider : 0);
        int32_t index = ((widened * SCALES_PER_OCTAVE + ONE / 2) >> FRACTION_BITS) - MIN_LOG_SCALE * SCALES_PER_OCTAVE;
        mean[channel] = index < 0 ? 0 : index > SCALE_COUNT - 1 ? SCALE_COUNT - 1 : index;
    }
    const int32_t *expected = model->masked && !start ? walk->expected + position->index * size : NULL;
    const int64_t *factors = model->scale_factors;
    for (int64_t channel = 0; channel < size; channel++) {
        scale[channel] = (uint8_t)mean[channel];
        int64_t own = ((int64_t)offset[channel] * factors[mean[channel]] + (1 << (SCALE_BITS - 1))) >> SCALE_BITS;
        if (expected && model->odd_offset && channel >= SCALAR_CHANNELS)
            own += (expected[channel] + (states[channel] & 1) * clamp(expected[channel], -ONE, ONE)) >> 1;
        else if (expected)
            own += expected[channel];
        mean[channel] = (int32_t)clamp(own, -MEAN_LIMIT, MEAN_LIMIT);
    }
}

/* Put a group's symbols into the history. */
static void note(Walk *walk, int64_t group, int64_t start, int64_t size)
{
    const SlicEntropy *model = walk->model;
    const int64_t *log_table = model->log_table, last = model->log_count - 1;
    for (int64_t at = 0; at < walk->count; at++) {
        const Position *position = &walk->front[at];
        int32_t *symbols = walk->coded + at * size;
        int16_t *magnitudes = walk->magnitudes + position->record * model->channels + start;
        double *logs = walk->inputs + at * 2 * size;
        for (int64_t channel = 0; channel < size && !group; channel++) {
            walk->first_groups[position->record * size + channel] = symbols[channel];
            symbols[channel] -= (walk->expected[position->index * size + channel] + ONE / 2) >> FRACTION_BITS;
        }
        for (int64_t channel = 0; channel < size; channel++)
            magnitudes[channel] = (int16_t)log_table[least(abs(symbols[channel]), last)];
        for (int64_t channel = 0; channel < size; channel++) {
            magnitudes[channel] = symbols[channel] ? magnitudes[channel] : 0;
            logs[channel] = symbols[channel] < 0 ? -magnitudes[channel] : magnitudes[channel];
            logs[size + channel] = magnitudes[channel];
        }
    }
    apply(walk, model->summarise[group], walk->inputs, 0, walk->outputs);
    for (int64_t at = 0; at < walk->count; at++) {
        double *summary = walk->summaries + walk->front[at].record * walk->summary;
        for (int64_t unit = 0; unit < walk->summary; unit++)
            summary[unit] = (group ? summary[unit] : 0) + walk->outputs[at * walk->wide + unit];
    }
}

/* In place, moving the states on. */
static void indices_to_symbols(int32_t *restrict coded, uint8_t *restrict states, int64_t count)
{
    for (int64_t at = 0; at < count; at++)
        coded[at] = coded[at] < -MAX_INDEX ? -MAX_INDEX : coded[at] > MAX_INDEX ? MAX_INDEX : coded[at];
    for (int64_t at = 0; at < count; at++) {
        uint8_t state = states[at];
        states[at] = next_state(state, coded[at]);
        coded[at] = symbol_of(coded[at], state);
    }
}

static void code_group(Walk *walk, int64_t group, int64_t start, int64_t size)
{
    /* The group's channels from this one on are the trellis's. */
    int64_t scalar = !walk->model->odd_offset ? size : group ? 0 : SCALAR_CHANNELS;
    predict(walk, group);
    for (int64_t at = 0; at < walk->count; at++) {
        distributions(walk, at, start, size);
        const int16_t *symbols = walk->front[at].symbols + start;
        const uint8_t *states = walk->front[at].states + start;
        int32_t *restrict coded = walk->coded + at * size;
        for (int64_t channel = 0; channel < size && walk->coder->encoding; channel++)
            coded[channel] = channel < scalar ? symbols[channel] : index_of(symbols[channel], states[channel]);
    }
    code_logistic(walk->coder, walk->count * size, walk->mean, walk->scale, walk->coded);
    for (int64_t at = 0; at < walk->count; at++) {
        int32_t *coded = walk->coded + at * size, busy = 0;
        indices_to_symbols(coded + scalar, walk->front[at].states + start + scalar, size - scalar);
        for (int64_t channel = 0; channel < size; channel++) {
            coded[channel] = coded[channel] < INT16_MIN ? INT16_MIN : coded[channel] > INT16_MAX ? INT16_MAX : coded[channel];
            busy += coded[channel] != 0;
        }
        for (int64_t channel = 0; channel < size && !walk->coder->encoding; channel++)
            walk->front[at].symbols[start + channel] = (int16_t)coded[channel];
        walk->front[at].busy = busy;
    }
    if (walk->model->masked)
        note(walk, group, start, size);
}

INLINE int64_t record_of(int64_t row, int64_t column, int64_t columns)
{
    return row < 0 || column < 0 || column >= columns ? 0 : 1 + row * KEPT_COLUMNS + column % KEPT_COLUMNS;
}

Status slic_walk(const SlicEntropy *model, Coder *coder, int64_t rows, int64_t columns, const int32_t *hyper,
                 const int64_t *from_setting, const int64_t *by_setting, const int16_t *luma, int16_t *symbols,
                 int64_t stride)
{
    Scratch scratch = {0};
    Walk walk = {.model = model, .coder = coder, .summary = model->from_hyper->inputs, .width = model->from_hyper->outputs};
    int64_t channels = model->channels, first = model->groups[0], records = 1 + rows * KEPT_COLUMNS, largest = 0;
    for (int64_t group = 0; group < model->group_count; group++)
        largest = most(largest, model->groups[group]);
    int64_t luma_inputs = luma ? model->from_luma->inputs : 0;
    walk.wide = round_up(most(most(walk.width, walk.summary), 2 * largest), LANES);
    walk.front = take(&scratch, rows, sizeof(Position));
    walk.summaries = take(&scratch, records * walk.summary, sizeof(double));
    walk.first_groups = take(&scratch, records * first, sizeof(int32_t));
    walk.magnitudes = take(&scratch, records * channels, sizeof(int16_t));
    walk.shared = take(&scratch, rows * walk.width, sizeof(double));
    walk.expected = take(&scratch, rows * first, sizeof(int32_t));
    walk.luma_magnitudes = take(&scratch, rows * channels, sizeof(int16_t));
    walk.inputs = take(&scratch, rows * most(TAPS * most(walk.summary, first), most(2 * largest, luma_inputs)), sizeof(double));
    walk.middle = take(&scratch, rows * walk.wide, sizeof(double));
    walk.outputs = take(&scratch, rows * walk.wide, sizeof(double));
    walk.echo = take(&scratch, (NEAREST + 1) * channels, sizeof(double));
    walk.by_setting = take(&scratch, channels, sizeof(double));
    walk.odd_offset = take(&scratch, channels, sizeof(int32_t));
    walk.odd_slope = take(&scratch, channels, sizeof(int32_t));
    uint8_t *states = take(&scratch, rows * channels, 1);
    walk.mean = take(&scratch, rows * largest, sizeof(int32_t));
    walk.coded = take(&scratch, rows * largest, sizeof(int32_t));
    walk.scale = take(&scratch, rows * largest, 1);
    walk.flags = take(&scratch, rows, 1);
    if (scratch.failed)
        return release(&scratch);
    for (int64_t at = 0; at < NEAREST * channels && model->echo; at++)
        walk.echo[at] = (double)model->echo[at] / ONE;
    for (int64_t channel = 0; channel < channels; channel++) {
        walk.by_setting[channel] = (double)by_setting[channel];
        if (luma)
            walk.echo[NEAREST * channels + channel] = (double)model->luma_echo[channel] / ONE;
        if (model->odd_offset) {
            walk.odd_offset[channel] = (int32_t)model->odd_offset[channel];
            walk.odd_slope[channel] = (int32_t)model->odd_slope[channel];
        }
    }

    int64_t lag = model->masked ? ROW_LAG : 0;
    for (int64_t front = 0; front < columns + lag * (rows - 1); front++) {
        walk.count = 0;
        for (int64_t row = 0, column = front; row < rows && column >= 0; row++, column -= lag) {
            if (column >= columns)
                continue;
            Position *position = &walk.front[walk.count];
            *position = (Position){.symbols = symbols + row * stride + column * channels, .index = walk.count,
                                   .states = states + row * channels, .record = record_of(row, column, columns)};
            if (luma)
                position->luma = luma + (row * columns + column) * (luma_inputs - SCALAR_CHANNELS);
            for (int tap = 0; tap < TAPS && lag; tap++)
                position->around[tap] = record_of(row + causal_offsets[tap][0], column + causal_offsets[tap][1], columns);
            for (int64_t unit = 0; unit < walk.summary; unit++)
                walk.inputs[walk.count * walk.summary + unit] = hyper[(row * columns + column) * walk.summary + unit];
            walk.count++;
        }
        apply(&walk, model->from_hyper, walk.inputs, 0, walk.outputs);
        for (int64_t at = 0; at < walk.count; at++)
            for (int64_t unit = 0; unit < walk.width; unit++)
                walk.shared[at * walk.width + unit] = walk.outputs[at * walk.wide + unit] + (double)from_setting[unit];
        if (luma)
            look_at_luma(&walk);
        if (model->masked)
            look(&walk);
        for (int64_t group = 0, start = 0; group < model->group_count; start += model->groups[group++]) {
            if (group && group == model->group_count - 1)
                skip_empty(&walk, group, start, model->groups[group]);
            code_group(&walk, group, start, model->groups[group]);
        }
    }
    return release(&scratch);
}
