#include "fujifilm_golomb.h"

#include "bits.h"
#include "fujifilm_lines.h"

/* Rows take turns with this many sets of statistics. */
enum { STATISTICS_SETS = 3, CONTEXTS = 41 };
/* A context's statistics are halved when they count this many errors. */
enum { MAX_COUNT = 64 };
enum { MAX_SUFFIX_BITS = 15 };
/* The odd positions of a line are coded this many turns behind the even ones. */
enum { ODD_LAG = 4 };
/* Other readers take a block whose last code lacks up to this many zero bits. */
enum { MAX_MISSING_BITS = 7 };
/* The columns of the array of unusual codes. */
enum { UNUSUAL_INDEX, UNUSUAL_ZEROS, UNUSUAL_SUFFIX, UNUSUAL_FIELDS };

/* The magnitudes of a context's recent errors. */
typedef struct {
    int32_t sum;
    int32_t count;
} Statistics;

/* A code is `zeros` zero bits, a one, and then the `suffix`. */
typedef struct {
    int zeros;
    int suffix;
} Code;

/* Where reading or writing has got to in a block's bits. Each direction uses only its own fields. */
typedef struct {
    /* The number of codes so far, and how many of them were unusual. */
    int64_t index;
    int64_t unusual_count;
    /* The rows of the array of unusual codes. */
    int64_t unusual_rows;

    const uint8_t *data;
    int64_t size;
    int64_t position;
    int32_t *found_unusual;
    int is_damaged;

    BitWriter writer;
    const int32_t *given_unusual;
} Stream;

/* Set all the `statistics` of one `quantiser` to their initial values.
 * A context's statistics are the sum and the count of the magnitudes of its recent errors. `quantiser` is an index into
 * those of `predictor`, the state of the camera's prediction in a RAF's block. */
static void reset_statistics(Statistics statistics[STATISTICS_SETS][2][QUANTISERS][CONTEXTS], const Predictor *predictor,
                             int quantiser)
{
    Statistics initial = {(int32_t)max64(2, (predictor->quantisers[quantiser].range + 32) >> 6), 1};
    for (int set = 0; set < STATISTICS_SETS; set++)
        for (int parity = 0; parity < 2; parity++)
            for (int context = 0; context < CONTEXTS; context++)
                statistics[set][parity][quantiser][context] = initial;
}

/* Return the Golomb-Rice parameter: the least shift that takes the count of `statistics` to their sum, up to 15.
 * A context's statistics are the sum and the count of the magnitudes of its recent errors. */
INLINE int rice_bits(const Statistics *statistics)
{
    int bits = (int)max64(__builtin_clz((uint32_t)statistics->count) - __builtin_clz((uint32_t)statistics->sum | 1), 0);
    return (int)min64(bits + ((statistics->count << bits) < statistics->sum), MAX_SUFFIX_BITS);
}

/* Count an error whose zigzag number is `number` in its context's `statistics`.
 * A context's statistics are the sum and the count of the magnitudes of its recent errors. A zigzag number maps the
 * errors 0, -1, 1, -2 ... to 0, 1, 2, 3 ... */
INLINE void update_statistics(Statistics *statistics, int number)
{
    int halves = statistics->count == MAX_COUNT;
    statistics->sum = (statistics->sum + ((number + 1) >> 1)) >> halves;
    statistics->count = (statistics->count >> halves) + 1;
}

/* Return the zigzag number of the quantised error that leads from `prediction` to `sample`, wrapped into its range.
 * A zigzag number maps the errors 0, -1, 1, -2 ... to 0, 1, 2, 3 ... `quantiser` gives the step and the range.
 * `prediction` has the camera's value, and a context whose sign flips the error's. */
INLINE int usual_number(const Quantiser *quantiser, Prediction prediction, int sample)
{
    int sign = prediction.context >> 31;
    int error = (steps_to(sample, prediction.value, quantiser->step) ^ sign) - sign;
    if (error < -(quantiser->range / 2))
        error += quantiser->range;
    else if (error >= (quantiser->range + 1) / 2)
        error -= quantiser->range;
    return (2 * error) ^ (error >> 31);
}

/* Return the code that a camera is expected to write for `number`, with the Golomb-Rice parameter `rice`.
 * A zigzag number maps the errors 0, -1, 1, -2 ... to 0, 1, 2, 3 ... A RAF's code is some zeros, a one, and a binary
 * suffix. The suffix has `rice` bits, except in an escape, whose zeros and bits `quantiser` gives. */
INLINE Code usual_code(const Quantiser *quantiser, int rice, int number)
{
    if (number >> rice < quantiser->escape_zeros)
        return (Code){number >> rice, number & ((1 << rice) - 1)};
    return (Code){quantiser->escape_zeros, number - 1};
}

/* Return the length of the suffix that follows `zeros` leading zeros.
 * A RAF's code is some zeros, a one, and a binary suffix. The suffix has `rice` bits, except in an escape, whose zeros
 * and bits `quantiser` gives. */
INLINE int suffix_bits(const Quantiser *quantiser, int rice, int zeros)
{
    return zeros < quantiser->escape_zeros ? rice : quantiser->escape_bits;
}

/* Return the zigzag number that `code` stands for.
 * A zigzag number maps the errors 0, -1, 1, -2 ... to 0, 1, 2, 3 ... A RAF's code is some zeros, a one, and a binary
 * suffix. The suffix has `rice` bits, except in an escape, whose zeros and bits `quantiser` gives. */
INLINE int number_of(const Quantiser *quantiser, int rice, Code code)
{
    return code.zeros < quantiser->escape_zeros ? (code.zeros << rice) + code.suffix : code.suffix + 1;
}

/* Take the next code from `stream`. One with too many zeros marks the stream as damaged.
 * A RAF's code is some zeros, a one, and a binary suffix. The suffix has `rice` bits, except in an escape, whose zeros
 * and bits `quantiser` gives. `stream` is the state of reading or writing a RAF block's bits, with its list of the
 * codes that the camera wrote otherwise than expected. */
INLINE Code read_code(Stream *stream, const Quantiser *quantiser, int rice)
{
    int zeros = 0;
    uint64_t window = peek_bits(stream->data, stream->size, stream->position);
    while (__builtin_expect(window >> 32 == 0, 0)) {
        zeros += 32;
        if (zeros == RAF_ZEROS_LIMIT) {
            stream->is_damaged = 1;
            return (Code){0, 0};
        }
        window = peek_bits(stream->data, stream->size, stream->position + zeros);
    }
    int last_zeros = __builtin_clzll(window);
    zeros += last_zeros;
    int bits = suffix_bits(quantiser, rice, zeros);
    stream->position += zeros + 1 + bits;
    return (Code){zeros, (int)top_bits(window << (last_zeros + 1), bits)};
}

/* Note that the code just taken from `stream` is not the usual one for its sample.
 * A RAF's code is some zeros, a one, and a binary suffix. `stream` is the state of reading or writing a RAF block's
 * bits, with its list of the codes that the camera wrote otherwise than expected. */
INLINE void record_unusual(Stream *stream, Code code)
{
    if (stream->unusual_count < stream->unusual_rows) {
        int32_t *fields = stream->found_unusual + UNUSUAL_FIELDS * stream->unusual_count;
        fields[UNUSUAL_INDEX] = (int32_t)stream->index;
        fields[UNUSUAL_ZEROS] = code.zeros;
        fields[UNUSUAL_SUFFIX] = code.suffix;
    }
    stream->unusual_count++;
}

/* Read a code from `stream`, and return the sample that it makes of `prediction`.
 * A context's statistics are the sum and the count of the magnitudes of its recent errors. `prediction` has the value
 * that the camera expects, and chooses one of the quantisers of `predictor`. `stream` is the state of reading or
 * writing a RAF block's bits, with its list of the codes that the camera wrote otherwise than expected. */
INLINE int read_sample(Stream *stream, const Predictor *predictor, Prediction prediction, Statistics *statistics)
{
    const Quantiser *quantiser = &predictor->quantisers[prediction.quantiser];
    int rice = rice_bits(statistics);
    Code code = read_code(stream, quantiser, rice);
    int number = number_of(quantiser, rice, code);
    update_statistics(statistics, number);
    int sign = prediction.context >> 31;
    int error = (number >> 1) ^ -(number & 1);
    int sample = prediction.value + ((error ^ sign) - sign) * quantiser->step;
    int is_plainly_usual = (sample >= 0) & (sample <= predictor->highest) & (number < quantiser->range) &
                           (code.zeros < quantiser->escape_zeros);
    if (__builtin_expect(is_plainly_usual, 1))
        return sample;

    if (sample < -quantiser->tolerance)
        sample += quantiser->range * quantiser->step;
    else if (sample > predictor->highest + quantiser->tolerance)
        sample -= quantiser->range * quantiser->step;
    sample = (int)clamp(sample, 0, predictor->highest);
    Code usual = usual_code(quantiser, rice, usual_number(quantiser, prediction, sample));
    if (usual.zeros != code.zeros || usual.suffix != code.suffix)
        record_unusual(stream, code);
    return sample;
}

/* Write the code that makes `sample` of `prediction`, or the unusual one that `stream` has in its place.
 * A context's statistics are the sum and the count of the magnitudes of its recent errors. `prediction` has the value
 * that the camera expects, and chooses one of the quantisers of `predictor`. `stream` is the state of reading or
 * writing a RAF block's bits, with its list of the codes that the camera wrote otherwise than expected. */
INLINE void write_sample(Stream *stream, const Predictor *predictor, Prediction prediction, Statistics *statistics,
                         int sample)
{
    const Quantiser *quantiser = &predictor->quantisers[prediction.quantiser];
    int rice = rice_bits(statistics);
    Code code = usual_code(quantiser, rice, usual_number(quantiser, prediction, sample));
    if (__builtin_expect(stream->unusual_count < stream->unusual_rows, 0)) {
        const int32_t *fields = stream->given_unusual + UNUSUAL_FIELDS * stream->unusual_count;
        if (fields[UNUSUAL_INDEX] == stream->index) {
            code = (Code){fields[UNUSUAL_ZEROS], fields[UNUSUAL_SUFFIX]};
            stream->unusual_count++;
        }
    }
    int bits = suffix_bits(quantiser, rice, code.zeros);
    code.suffix &= (1 << bits) - 1;
    update_statistics(statistics, number_of(quantiser, rice, code));
    int zeros = code.zeros;
    for (; zeros >= 16; zeros -= 16)
        put_bits(&stream->writer, 0, 16);
    put_bits(&stream->writer, (1u << bits) | (uint32_t)code.suffix, zeros + 1 + bits);
}

/* Read or write the sample at `position` of the current one of `lines`. `statistics` are those of its parity.
 * A context's statistics are the sum and the count of the magnitudes of its recent errors. `stream` is the state of
 * reading or writing a RAF block's bits, with its list of the codes that the camera wrote otherwise than expected.
 * `lines` has the three newest lines of one colour, and `predictor` the block's sizes and quantisers. `is_odd` is the
 * position's parity, and `is_reading` chooses the direction. */
INLINE void code_position(Stream *stream, int is_reading, const Predictor *predictor, const Lines *lines, int position,
                          int is_odd, Statistics statistics[QUANTISERS][CONTEXTS])
{
    if (!is_odd && lines->sites[position] == GAP)
        return;
    Prediction prediction = predict_position(predictor, lines, position, is_odd);
    Statistics *of_context = &statistics[prediction.quantiser][abs(prediction.context)];
    if (is_reading)
        lines->current[position] = read_sample(stream, predictor, prediction, of_context);
    else
        write_sample(stream, predictor, prediction, of_context, lines->current[position]);
    stream->index++;
}

/* Copy the samples of the current one of `lines` from their `band` of the mosaic, clipped to their bits.
 * `lines` has the three newest lines of one colour, and `predictor` the block's sizes and quantisers. */
INLINE void load_line(const Predictor *predictor, const Lines *lines, const uint16_t *band)
{
    for (int position = 0; position < predictor->positions; position++)
        if (lines->sites[position] != GAP)
            lines->current[position] = (int32_t)min64(band[lines->sites[position]], predictor->highest);
}

/* Walk through `block` in the order of its codes, and read them into `decoded` or write them from `given`.
 * `stream` is the state of reading or writing a RAF block's bits, with its list of the codes that the camera wrote
 * otherwise than expected. */
INLINE void code_block(Stream *stream, int is_reading, const RafBlock *block, uint16_t *decoded, const uint16_t *given)
{
    Predictor predictor;
    Statistics statistics[STATISTICS_SETS][2][QUANTISERS][CONTEXTS];
    start_predictor(&predictor, block);
    for (int quantiser = 0; quantiser < MAIN_QUANTISER; quantiser++)
        reset_statistics(statistics, &predictor, quantiser);
    int turns = predictor.positions / 2;

    for (int64_t band = 0; band < block->bands && !stream->is_damaged; band++) {
        if (band == 0 || block->tolerances[band] != block->tolerances[band - 1]) {
            set_tolerance(&predictor, block->tolerances[band]);
            reset_statistics(statistics, &predictor, MAIN_QUANTISER);
        }
        for (int row = 0; row < BAND_ROWS; row++) {
            /* An even row has a red line and a green one, and an odd row a green line and a blue one. */
            Lines pair[2];
            for (int side = 0; side < 2; side++) {
                int colour = row % 2 + side;
                pair[side] = *start_line(&predictor, colour, colour == GREEN ? row : row / 2);
                if (!is_reading)
                    load_line(&predictor, &pair[side], given + band * BAND_SAMPLES);
            }
            int set = row % STATISTICS_SETS;
            for (int turn = 0; turn < turns + ODD_LAG; turn++) {
                for (int side = 0; side < 2 && turn < turns; side++)
                    code_position(stream, is_reading, &predictor, &pair[side], 2 * turn, 0, statistics[set][0]);
                int odd_position = 2 * (turn - ODD_LAG) + 1;
                for (int side = 0; side < 2 && turn >= ODD_LAG; side++)
                    code_position(stream, is_reading, &predictor, &pair[side], odd_position, 1, statistics[set][1]);
            }
            for (int side = 0; side < 2 && is_reading; side++)
                store_line(&predictor, &pair[side], decoded + band * BAND_SAMPLES);
        }
    }
}

int64_t read_raf_block(const RafBlock *block, const uint8_t *data, int64_t size, uint16_t *samples, int32_t *unusual,
                       int64_t capacity, int64_t *unusual_count)
{
    Stream stream = {.data = data, .size = size, .found_unusual = unusual, .unusual_rows = capacity};
    code_block(&stream, 1, block, samples, NULL);
    *unusual_count = stream.unusual_count;
    return stream.is_damaged || stream.position > 8 * size + MAX_MISSING_BITS ? -1 : stream.position;
}

int64_t write_raf_block(const RafBlock *block, const uint16_t *samples, const int32_t *unusual, int64_t unusual_count,
                        int padding, uint8_t *buffer, int64_t capacity)
{
    Stream stream = {.writer = start_bits(buffer, capacity), .given_unusual = unusual, .unusual_rows = unusual_count};
    code_block(&stream, 0, block, NULL, samples);
    return finish_bits_with(&stream.writer, padding);
}
