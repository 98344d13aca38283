/* Binary decisions, or bins, with adaptive probabilities, carried by ANS. The reference is `bins.py`.
 *
 * Each bin narrows an interval of ANS's 2**24 quantiles. Once that is small, it is one ANS symbol, and a new one begins.
 * A reader takes the symbols from the ANS words in place. A writer only lists them, and constriction writes the words.
 */
#pragma once

#include "frame.h"
#include "pixels.h"

enum { QUANTILE_BITS = 24, QUANTILES = 1 << QUANTILE_BITS, MIN_INTERVAL = 1 << 12 };
/* A probability is a number of 2**-15, and is kept this far from both 0 and 1. */
enum { CHANCE_BITS = 15, CERTAIN = 1 << CHANCE_BITS, MIN_CHANCE = 64 };
/* A context averages a quick and a slow estimate. Both move further until it has seen MAX_SEEN bins. */
enum { QUICK_SHIFT = 4, MAX_SEEN = 62 };
/* A number's code has a context for each bit of its length, and one for the first digit of each length. */
enum { MAX_DIGITS = 14, NUMBER_CONTEXTS = 2 * MAX_DIGITS };
enum { COST_STEPS = 256 };
enum { CHECKSUM_FACTOR = 31421, CHECKSUM_MODULUS = 65521 };

typedef struct {
    /* Two estimates of the probability of a 0. */
    uint16_t quick, slow;
    uint16_t seen;
} Context;

/* COUNT only adds up what the bins would cost, and changes no context. */
typedef enum { READ, WRITE, COUNT } Direction;

typedef struct {
    Direction direction;
    /* The interval so far: its first quantile and its length. */
    uint32_t start, length;
    uint32_t checksum;

    /* To read: the ANS state, the words, and how many of them are left. They are read from the end. */
    uint64_t state;
    const uint32_t *words;
    int64_t left;

    /* To write: the start and the end of each interval. `count` goes on past `capacity`, but nothing is stored there. */
    int32_t *intervals;
    int64_t count, capacity;

    /* To count: the bits so far, and the bits that a bin costs at each of COST_STEPS probabilities. */
    float bits;
    const float *costs;
} Bins;

/* Return a reader of the bins in a slice's `count` ANS `words`, which it takes from the last to the first. */
INLINE Bins start_reading(const uint32_t *words, int64_t count)
{
    Bins bins = {.direction = READ, .length = QUANTILES, .words = words, .left = count};
    while (bins.state >> 32 == 0 && bins.left)
        bins.state = (bins.state << 32) | words[--bins.left];
    return bins;
}

/* Read or write the interval so far as one ANS symbol, unless it holds no bin, and begin a new one. The interval is
 * the range of ANS's quantiles to which the latest bins have narrowed them. `bins` is the slice's reader or writer. */
SHARED void end_interval(Bins *bins)
{
    if (bins->length == QUANTILES)
        return;
    if (bins->direction == READ) {
        bins->state = (bins->state >> QUANTILE_BITS) * bins->length + ((bins->state & (QUANTILES - 1)) - bins->start);
        if (bins->state >> 32 == 0 && bins->left)
            bins->state = (bins->state << 32) | bins->words[--bins->left];
    } else if (bins->count++ < bins->capacity) {
        bins->intervals[2 * bins->count - 2] = (int32_t)bins->start;
        bins->intervals[2 * bins->count - 1] = (int32_t)(bins->start + bins->length);
    }
    bins->checksum = (bins->checksum * CHECKSUM_FACTOR + bins->start) % CHECKSUM_MODULUS;
    bins->start = 0;
    bins->length = QUANTILES;
}

/* Read or write one bin whose probability of being 0 is `chance`, and return it. A reader ignores `bin`. `chance` is
 * in units of 2**-15. `bins` is the slice's reader or writer. */
INLINE int narrow_interval(Bins *bins, int chance, int bin)
{
    uint32_t zeros = (uint32_t)((uint64_t)bins->length * (uint32_t)chance >> CHANCE_BITS);
    if (bins->direction == READ)
        bin = (bins->state & (QUANTILES - 1)) >= bins->start + zeros;
    bins->start += bin ? zeros : 0;
    bins->length = bin ? bins->length - zeros : zeros;
    if (bins->length < MIN_INTERVAL)
        end_interval(bins);
    return bin;
}

/* Return the bits that `bin` would cost in `context`, by the table `costs`. That table has the bits for each of
 * COST_STEPS evenly spaced probabilities. */
INLINE float bin_cost(const float *costs, const Context *context, int bin)
{
    int index = (context->quick + context->slow) / (2 * CERTAIN / COST_STEPS) % COST_STEPS;
    return costs[bin ? COST_STEPS - 1 - index : index];
}

/* Read or write one bin in `context`, and move the context's estimates towards it. `bins` is the slice's reader or
 * writer. */
SHARED int code_and_adapt(Bins *bins, Context *context, int bin)
{
    int chance = clamp_int((context->quick + context->slow) / 2, MIN_CHANCE, CERTAIN - MIN_CHANCE);
    bin = narrow_interval(bins, chance, bin);
    int slow_shift = 32 - __builtin_clz(context->seen + 2u);
    int goal = bin ? 0 : CERTAIN - 1;
    context->quick = (uint16_t)(context->quick + ((goal - context->quick) >> min_int(slow_shift, QUICK_SHIFT)));
    context->slow = (uint16_t)(context->slow + ((goal - context->slow) >> slow_shift));
    context->seen += context->seen < MAX_SEEN;
    return bin;
}

/* Each function below codes one value in the direction of `bins`, and returns it. A reader ignores the value given. */

/* Code one `bin` with the adaptive probability `context`. `bins` reads, writes or only counts bits. The coded value
 * is returned, and a reader ignores the one given. */
INLINE int code_bin(Bins *bins, Context *context, int bin)
{
    if (bins->direction != COUNT)
        return code_and_adapt(bins, context, bin);
    bins->bits += bin_cost(bins->costs, context, bin);
    return bin;
}

/* Code the lowest `count` bits of `value`, the highest first, each as likely to be 0 as 1. `bins` reads, writes or
 * only counts bits. The coded value is returned, and a reader ignores the one given. */
INLINE int code_raw_bits(Bins *bins, int count, int value)
{
    if (bins->direction == COUNT) {
        bins->bits += (float)count;
        return value & ((1 << count) - 1);
    }
    int result = 0;
    while (count--)
        result = 2 * result + narrow_interval(bins, CERTAIN / 2, value >> count & 1);
    return result;
}

/* Code a `value` from 0 to `most` in unary, with one of `contexts` for each place. `bins` reads, writes or only
 * counts bits. The coded value is returned, and a reader ignores the one given. */
INLINE int code_unary(Bins *bins, Context *contexts, int most, int value)
{
    int result = 0;
    while (result < most && code_bin(bins, contexts + result, value > result))
        result++;
    return result;
}

/* Code a `value` from 0 to 2**15 - 2 as the Elias gamma code of `value + 1`, with NUMBER_CONTEXTS `contexts`. `bins`
 * reads, writes or only counts bits. The coded value is returned, and a reader ignores the one given. */
INLINE int code_number(Bins *bins, Context *contexts, int value)
{
    int number = max_int(value, 0) + 1;
    int digits = code_unary(bins, contexts, MAX_DIGITS, 31 - __builtin_clz((unsigned)number));
    if (!digits)
        return 0;
    int first = code_bin(bins, contexts + MAX_DIGITS + digits - 1, number >> (digits - 1) & 1);
    return ((2 + first) << (digits - 1)) + code_raw_bits(bins, digits - 1, number) - 1;
}

/* Code a `value` as its magnitude by `code_number`, and then its sign unless it is zero. `bins` reads, writes or
 * only counts bits. The coded value is returned, and a reader ignores the one given. */
INLINE int code_signed_number(Bins *bins, Context *contexts, int value)
{
    int magnitude = code_number(bins, contexts, abs(value));
    return magnitude && code_raw_bits(bins, 1, value < 0) ? -magnitude : magnitude;
}
