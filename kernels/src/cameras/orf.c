#include "orf.h"

#include "bits.h"

enum { MAX_SAMPLE = 0xffff };
/* An escape's quotient and the remainder have this many bits together. */
enum { MAGNITUDE_BITS = 15 };
/* A `bias_shift` of this turns the bias off. */
enum { NO_BIAS = 15 };
enum { ESCAPED = 1, CLOSED_BY_ONE = 2, NEEDLESS = 4 };

/* What the code has learned from one colour's samples so far in a row. */
typedef struct {
    int64_t small_in_a_row;
    /* The bits of the next remainder. */
    int width;
    int64_t bias;
} ColourState;

/* Return the state of one colour's adaptive Golomb-Rice code at the start of a row. `code` has the parameters of the
 * ORF's compression. */
INLINE ColourState start_colour(const OrfParameters *code)
{
    return (ColourState){.width = (int)min64(code->busy_width, code->max_width)};
}

/* Learn from a sample's `magnitude`, and from its `coarse_error`: its error without the low bits.
 * The magnitude is the number that the sample's Golomb-Rice code held. `state` is that of its colour, and gets the
 * width of the next remainder and the bias of the next error. `code` has the parameters of the ORF's compression. */
INLINE void update_colour(const OrfParameters *code, ColourState *state, int64_t magnitude, int64_t coarse_error)
{
    /* Products in place of branches, which the processor could not predict. */
    state->small_in_a_row = (state->small_in_a_row + 1) * (magnitude <= 1 << code->small_bits);
    int is_quiet = state->small_in_a_row >= code->quiet_run;
    int least_width = code->busy_width + is_quiet * (code->quiet_width - code->busy_width);
    int knee = code->busy_knee + is_quiet * (code->quiet_knee - code->busy_knee);
    int bit_length = 31 - __builtin_clz(2 * (uint32_t)(magnitude & MAX_SAMPLE) + 1);
    state->width = (int)min64(least_width + max64(bit_length + 1 - knee, 0), code->max_width);
    if (code->bias_shift != NO_BIAS)
        state->bias = (((1 << code->error_low_bits) - 1) * coarse_error + state->bias) >> code->bias_shift;
}

/* Predict the sample at `column` without its low bits, from its `row` so far and the row two `above`, or NULL.
 * `code` has the parameters of the ORF's compression. They say how many low bits of each sample are stored as they
 * are. */
INLINE int32_t predict(const OrfParameters *code, const uint16_t *row, const uint16_t *above, int64_t column)
{
    int32_t west = column >= 2 ? row[column - 2] >> code->sample_low_bits : code->edge_value;
    int32_t north = above ? above[column] >> code->sample_low_bits : code->edge_value;
    int32_t north_west = above && column >= 2 ? above[column - 2] >> code->sample_low_bits : code->edge_value;
    int64_t lower = min64(west, north);
    int64_t higher = max64(west, north);
    int32_t gradient = (int32_t)clamp(west + north - north_west, lower, higher);
    int is_between = (lower < north_west) & (north_west < higher);
    int is_smooth = max64(higher - north_west, north_west - lower) <= 1 << code->smooth_bits;
    return gradient + (is_between & is_smooth) * (((west + north) >> 1) - gradient);
}

/* Return the lowest `count` bits of `value`, for a `count` under 32. */
INLINE uint32_t low_bits(int64_t value, int count) { return (uint32_t)value & ((1u << count) - 1); }

/* Remove the highest `count` bits of `window` and return them, and advance the bit `position` past them. */
INLINE uint32_t take_bits(uint64_t *window, int64_t *position, int count)
{
    uint32_t value = top_bits(*window, count);
    *window <<= count;
    *position += count;
    return value;
}

int read_orf(const OrfParameters *parameters, const uint8_t *data, int64_t size, int64_t rows, int64_t columns,
             uint16_t *samples, uint8_t *marks)
{
    const OrfParameters code = *parameters;
    const int plain_bits = code.error_low_bits + code.sample_low_bits;
    int64_t position = 0;
    for (int64_t row = 0; row < rows; row++, samples += columns, marks += columns) {
        const uint16_t *above = row >= 2 ? samples - 2 * columns : NULL;
        ColourState state = start_colour(&code);
        ColourState other_state = state;
        for (int64_t column = 0; column < columns; column++) {
            /* No code is longer than 47 bits, so one window holds it. */
            uint64_t window = peek_bits(data, size, position);
            int64_t sign = take_bits(&window, &position, 1);
            uint32_t plain = take_bits(&window, &position, plain_bits);
            int64_t quotient = __builtin_clzll(window | 1);
            if (quotient < code.escape_zeros) {
                take_bits(&window, &position, (int)quotient + 1);
            } else {
                take_bits(&window, &position, code.escape_zeros);
                quotient = take_bits(&window, &position, MAGNITUDE_BITS - state.width);
                uint32_t closing_bit = take_bits(&window, &position, 1);
                int is_needless = quotient < code.escape_zeros;
                marks[column] = (uint8_t)(ESCAPED + CLOSED_BY_ONE * closing_bit + NEEDLESS * is_needless);
            }
            int64_t magnitude = quotient << state.width | take_bits(&window, &position, state.width);
            int64_t coarse_error = (magnitude ^ -sign) + state.bias;
            int64_t prediction = predict(&code, samples, above, column) << code.sample_low_bits;
            int64_t sample = prediction + coarse_error * (1 << plain_bits) + plain;
            if (sample < 0 || sample > MAX_SAMPLE || position > 8 * size)
                return 0;
            samples[column] = (uint16_t)sample;

            ColourState updated = state;
            update_colour(&code, &updated, magnitude, coarse_error);
            state = other_state;
            other_state = updated;
        }
    }
    return 1;
}

int64_t write_orf(const OrfParameters *parameters, const uint16_t *samples, int64_t rows, int64_t columns,
                  const OrfEscapes *listed, uint8_t *data, int64_t capacity)
{
    const OrfParameters code = *parameters;
    const OrfEscapes escapes = *listed;
    const int plain_bits = code.error_low_bits + code.sample_low_bits;
    BitWriter writer = start_bits(data, capacity);
    int64_t needless_seen = 0;
    int64_t escapes_seen = 0;
    for (int64_t row = 0; row < rows; row++, samples += columns) {
        const uint16_t *above = row >= 2 ? samples - 2 * columns : NULL;
        ColourState state = start_colour(&code);
        ColourState other_state = state;
        for (int64_t column = 0; column < columns; column++) {
            /* With the sample's low bits still below it, this error holds both fields that are stored as they are. */
            int64_t error = samples[column] - (predict(&code, samples, above, column) << code.sample_low_bits);
            int64_t coarse_error = error >> plain_bits;
            int64_t unbiased = coarse_error - state.bias;
            int64_t sign = unbiased < 0;
            int64_t magnitude = unbiased ^ -sign;
            int64_t quotient = magnitude >> state.width;
            int is_needless =
                needless_seen < escapes.needless_count && escapes.needless[needless_seen] == row * columns + column;
            uint32_t head = (uint32_t)sign << plain_bits | low_bits(error, plain_bits);
            if (quotient >= code.escape_zeros || is_needless) {
                int closing_bit = escapes_seen < escapes.closing_count ? escapes.closing_bits[escapes_seen] & 1 : 1;
                needless_seen += is_needless;
                escapes_seen++;
                put_bits(&writer, head << code.escape_zeros, 1 + plain_bits + code.escape_zeros);
                put_bits(&writer, low_bits(quotient, MAGNITUDE_BITS - state.width), MAGNITUDE_BITS - state.width);
                put_bits(&writer, (uint32_t)closing_bit, 1);
            } else {
                put_bits(&writer, head << (quotient + 1) | 1, 1 + plain_bits + (int)quotient + 1);
            }
            put_bits(&writer, low_bits(magnitude, state.width), state.width);

            ColourState updated = state;
            update_colour(&code, &updated, magnitude, coarse_error);
            state = other_state;
            other_state = updated;
        }
    }
    return finish_bits(&writer, PAD_WITH_ONES);
}
