/* Coding batches of symbols whose probability tables the stream itself names, for `syntax.c`.
 * The reference is `codec/entropy/adaptive.py`. Each function serves both directions: an encoder's values are read from
 * the batch, and a decoder's are written to it.
 */
#pragma once

#include "../common/coder.h"
#include "../common/integer.h"
#include "shapes.h"

enum { MAX_CONTEXTS = 16 };
/* A signed value has a flag for reaching each magnitude up to this one. From there on it is in the logistic tail. */
enum { TAIL_MAGNITUDE = 2 };
/* A tail may choose every SCALE_STRIDE-th logistic scale from MIN_SCALE_INDEX on. */
enum { SCALE_STRIDE = 2, MIN_SCALE_INDEX = 16 };
/* The logistic of scale index `i` has the scale 2 ** (MIN_LOG_SCALE + i / SCALES_IN_OCTAVE). */
enum { MIN_LOG_SCALE = -7, SCALES_IN_OCTAVE = 4 };

/* A coder, and arrays that each have room for the largest batch of symbols. */
typedef struct {
    Coder *coder;
    /* Each symbol's context and value, and the index in the caller's own array at which it belongs. */
    uint8_t *contexts;
    int32_t *values;
    int32_t *places;
    /* Working memory: flags and each one's context or table. */
    uint8_t *flags;
    uint8_t *tables;
    /* Working memory: the indices of the symbols whose unary code has not yet ended. */
    int32_t *pending;
    /* Working memory: the alphabet sizes and the values of uniform symbols. */
    int32_t *sizes;
    int32_t *numbers;
} Batch;

/* Allocate from `scratch` a batch for `coder` of up to `capacity` symbols. */
static Batch allocate_batch(Scratch *scratch, Coder *coder, int64_t capacity)
{
    /* Loops that list symbols have no branch: they write the next places first, and count them only if they are
     * used. */
    const int64_t length = capacity + MAX_VECTORS;
    Batch batch = {.coder = coder};
    batch.contexts = scratch_alloc(scratch, length, 1);
    batch.flags = scratch_alloc(scratch, length, 1);
    batch.tables = scratch_alloc(scratch, length, 1);
    batch.values = scratch_alloc(scratch, length, sizeof(int32_t));
    batch.places = scratch_alloc(scratch, length, sizeof(int32_t));
    batch.pending = scratch_alloc(scratch, length, sizeof(int32_t));
    batch.sizes = scratch_alloc(scratch, length, sizeof(int32_t));
    batch.numbers = scratch_alloc(scratch, length, sizeof(int32_t));
    return batch;
}

/* Add to `histogram` (MAX_CONTEXTS) how often each context occurs among `count` `contexts`.
 * Return the highest context that occurs, plus one. */
static int64_t count_contexts(int64_t count, const uint8_t *contexts, int64_t *histogram)
{
    for (int64_t at = 0; at < count; at++)
        histogram[contexts[at]]++;
    int64_t used = MAX_CONTEXTS;
    while (used && !histogram[used - 1])
        used--;
    return used;
}

/* Choose a probability table for `count` flags of which `ones` are set, from `options` evenly spread ones. Option
 * `k` begins at the probability smoothstep(k / options); return the last that begins at or below ones / count. */
static int32_t choose_flag_table(int64_t ones, int64_t count, int64_t options)
{
    const int64_t scaled_ones = ones * options * options * options;
    int64_t choice = 0;
    for (int64_t next = 1; next < options && next * next * (3 * options - 2 * next) * count <= scaled_ones; next++)
        choice = next;
    return (int32_t)choice;
}

/* Write or read the first `count` of `batch->flags`, after the choice of a probability table for each context.
 * `batch->tables` holds the flags' contexts on entry, and is overwritten. `batch` holds the encoder or decoder, and
 * arrays with an entry for each symbol. */
static void code_adaptive_flags(Batch *batch, int64_t count)
{
    if (!count)
        return;
    uint8_t *tables = batch->tables;
    int64_t histogram[MAX_CONTEXTS] = {0};
    const int64_t used = count_contexts(count, tables, histogram);
    int64_t ones[MAX_CONTEXTS] = {0};
    for (int64_t at = 0; at < count && batch->coder->encoding; at++)
        ones[tables[at]] += batch->flags[at];

    int32_t options[MAX_CONTEXTS] = {0};
    int32_t choices[MAX_CONTEXTS];
    for (int64_t context = 0; context < used; context++) {
        options[context] = (int32_t)clamp((int64_t)sqrt((double)histogram[context]), 1, FLAG_TABLES);
        choices[context] = choose_flag_table(ones[context], histogram[context], options[context]);
    }
    code_uniform(batch->coder, used, options, choices);

    uint8_t table_of_context[MAX_CONTEXTS];
    for (int64_t context = 0; context < used; context++)
        table_of_context[context] = (uint8_t)((2 * choices[context] + 1) * (FLAG_TABLES / 2) / options[context]);
    for (int64_t at = 0; at < count; at++)
        tables[at] = table_of_context[tables[at]];
    code_flags(batch->coder, count, tables, batch->flags);
}

/* Begin a unary code of the batch's first `count` values: mark them all as pending, and zero a decoder's. `batch`
 * holds the encoder or decoder, and arrays with an entry for each symbol. */
static void begin_unary(Batch *batch, int64_t count)
{
    for (int64_t at = 0; at < count; at++)
        batch->pending[at] = (int32_t)at;
    if (!batch->coder->encoding)
        memset(batch->values, 0, (size_t)count * sizeof(int32_t));
}

/* Write or read one step of a unary code: for each of the `count` values listed in `batch->pending`, a flag that
 * says whether its magnitude reaches `bound`. Only those that do stay pending, and a decoder sets them to `bound`.
 * Return how many they are. `batch` holds the encoder or decoder, and arrays with an entry for each symbol. */
static int64_t code_unary_step(Batch *batch, int64_t count, int32_t bound)
{
    int32_t *pending = batch->pending;
    int32_t *values = batch->values;
    uint8_t *flags = batch->flags;
    for (int64_t at = 0; at < count; at++) {
        batch->tables[at] = batch->contexts[pending[at]];
        flags[at] = abs(values[pending[at]]) >= bound;
    }
    code_adaptive_flags(batch, count);
    int64_t remaining = 0;
    for (int64_t at = 0; at < count; at++) {
        pending[remaining] = pending[at];
        remaining += flags[at];
    }
    for (int64_t at = 0; at < remaining && !batch->coder->encoding; at++)
        values[pending[at]] = bound;
    return remaining;
}

/* Write or read the first `count` of `batch->values`, which lie in consecutive classes of `class_sizes` values: each
 * one's class in unary, and then its place in the class. `class_sizes` ends with a zero, and sums to at most 32.
 * `batch` holds the encoder or decoder, and arrays with an entry for each symbol. */
static void code_classes(Batch *batch, int64_t count, const int32_t *class_sizes)
{
    int32_t *values = batch->values;
    /* By value: the first value of its class, and the size of its class. */
    int32_t class_start[PARAMETER_VALUES] = {0}, class_size[PARAMETER_VALUES] = {0};
    memset(batch->contexts, 0, (size_t)count);
    begin_unary(batch, count);
    int64_t pending = count;
    for (int32_t start = 0; *class_sizes; start += *class_sizes++) {
        if (start)
            pending = code_unary_step(batch, pending, start);
        for (int32_t value = start; value < start + *class_sizes; value++) {
            class_start[value] = start;
            class_size[value] = *class_sizes;
        }
    }
    for (int64_t at = 0; at < count; at++) {
        int32_t value = values[at] & (PARAMETER_VALUES - 1);
        batch->sizes[at] = class_size[value];
        batch->numbers[at] = value - class_start[value];
        values[at] = class_start[value];
    }
    code_uniform(batch->coder, count, batch->sizes, batch->numbers);
    for (int64_t at = 0; at < count; at++)
        values[at] += batch->numbers[at];
}

/* Return what is subtracted from a `value` of magnitude 2 or more to close the hole around zero: 2, 3, ... become
 * 0, 1, ..., and -2, -3, ... become -1, -2, ... Only the sign of `value` matters. */
INLINE int32_t tail_shift(int32_t value) { return value < 0 ? 1 - TAIL_MAGNITUDE : TAIL_MAGNITUDE; }

/* Write or read the `count` large values listed in `batch->pending`, with a logistic distribution about -1/2 once
 * they are shifted towards zero. The distribution's scale for each context is coded first. `batch` holds the encoder
 * or decoder, and arrays with an entry for each symbol. */
static void code_tail(Batch *batch, int64_t count)
{
    int32_t *shifted = batch->numbers;
    int32_t *means = batch->sizes;
    uint8_t *tables = batch->tables;
    double deviation_sums[MAX_CONTEXTS] = {0};
    for (int64_t at = 0; at < count; at++) {
        int32_t value = batch->values[batch->pending[at]];
        tables[at] = batch->contexts[batch->pending[at]];
        shifted[at] = value - tail_shift(value);
        means[at] = -ONE / 2;
        deviation_sums[tables[at]] += fabs(shifted[at] + 0.5);
    }
    int64_t histogram[MAX_CONTEXTS] = {0};
    const int64_t used = count_contexts(count, tables, histogram);
    int32_t options[MAX_CONTEXTS] = {0};
    int32_t choices[MAX_CONTEXTS];
    for (int64_t context = 0; context < used; context++) {
        double mean_deviation = deviation_sums[context] / (double)max64(histogram[context], 1);
        /* About the scale of a discretised logistic that has this mean absolute deviation. */
        double scale = fmax(mean_deviation - 0.35, 0.01) / 1.3;
        double scale_index = (log2(scale) - MIN_LOG_SCALE) * SCALES_IN_OCTAVE;
        int64_t nearest = (int64_t)rint((scale_index - MIN_SCALE_INDEX) / SCALE_STRIDE);
        options[context] = histogram[context] ? (SCALE_COUNT - MIN_SCALE_INDEX) / SCALE_STRIDE : 1;
        choices[context] = (int32_t)clamp(nearest, 0, options[context] - 1);
    }
    code_uniform(batch->coder, used, options, choices);
    for (int64_t at = 0; at < count; at++)
        tables[at] = (uint8_t)(choices[tables[at]] * SCALE_STRIDE + MIN_SCALE_INDEX);
    code_logistic(batch->coder, count, means, tables, shifted);
    for (int64_t at = 0; at < count; at++)
        batch->values[batch->pending[at]] = shifted[at] + tail_shift(shifted[at]);
}

/* Write or read the first `count` of `batch->values`, signed integers with `batch->contexts`: flags for a magnitude
 * of at least 1 and at least 2, then the signs of the ones, and then the larger values. `batch` holds the encoder or
 * decoder, and arrays with an entry for each symbol. */
static void code_signed(Batch *batch, int64_t count)
{
    int32_t *values = batch->values;
    int32_t *is_negative = batch->numbers;
    begin_unary(batch, count);
    int64_t large = count;
    for (int32_t bound = 1; bound <= TAIL_MAGNITUDE; bound++)
        large = code_unary_step(batch, large, bound);

    int64_t ones = 0;
    for (int64_t at = 0; at < count; at++) {
        batch->sizes[ones] = 2;
        is_negative[ones] = values[at] < 0;
        ones += abs(values[at]) == 1;
    }
    code_uniform(batch->coder, ones, batch->sizes, is_negative);
    /* Turn a decoder's 1 into -1 where its sign says so, without a branch that would often be mispredicted. */
    for (int64_t at = 0; at < count && !batch->coder->encoding; at++) {
        int is_one = values[at] == 1;
        values[at] -= 2 * (is_one & *is_negative);
        is_negative += is_one;
    }
    if (large)
        code_tail(batch, large);
}

/* For an encoder, fill the batch's first `count` values from `array` at `batch->places`. A decoder does nothing.
 * `batch` holds the encoder or decoder, and arrays with an entry for each symbol. */
static void gather_values(Batch *batch, int64_t count, const int32_t *array)
{
    for (int64_t at = 0; at < count && batch->coder->encoding; at++)
        batch->values[at] = array[batch->places[at]];
}

/* For a decoder, store the batch's first `count` values in `array` at `batch->places`. An encoder does nothing.
 * `batch` holds the encoder or decoder, and arrays with an entry for each symbol. */
static void scatter_values(const Batch *batch, int64_t count, int32_t *array)
{
    for (int64_t at = 0; at < count && !batch->coder->encoding; at++)
        array[batch->places[at]] = batch->values[at];
}
