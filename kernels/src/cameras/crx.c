#include "crx.h"

#include "bits.h"

/* As `Mode` and `Deviation` in `codec/cameras/crx_band.py`. */
enum { EMPTY, PREDICTED, ROUNDED, DETAIL, QP_MAP };
enum { ESCAPE, CUT_RUN, COUNTED_END, ROW_QP, ROW_QP_ESCAPE };

/* The limits of one kind of Golomb-Rice code: the zeros that announce an escape, its bits, and the largest parameter. */
typedef struct {
    int escape_zeros, escape_bits, max_parameter;
} Rice;

#define VALUE_RICE ((Rice){41, 21, 15})
#define QP_RICE ((Rice){23, 8, 7})

enum { ABSENT = -1, LAST_RUN_STATE = 31, WORD_BITS = 32 };

/* For each state of the run coder, the base-2 logarithm of the samples that one bit stands for, as in JPEG-LS. */
static const uint8_t RUN_BITS[LAST_RUN_STATE + 1] = {0, 0, 0, 0, 1, 1, 1, 1, 2, 2, 2,  2,  3,  3,  3,  3,
                                                     4, 4, 5, 5, 6, 6, 7, 7, 8, 9, 10, 11, 12, 13, 14, 15};

/* The state of one walk through a band. Reading and writing share the walk, so that they cannot drift apart. */
typedef struct {
    int reading;
    CrxDeviations *deviations;
    const uint8_t *data;
    int64_t size;
    /* A reader's place in `data`, in bits. */
    int64_t position;
    BitWriter writer;
    int run_state;
    int failed;
} Walk;

/* Record that a reader has found a deviation of `kind` with this `value` at `position`.
 * A deviation is a place where the camera did not write the usual code. Its position is the index of a sample or of a
 * row, according to its kind. `walk` is the state of reading, or of writing, the bits of one band of a CR3. */
INLINE void note_deviation(Walk *walk, int kind, int64_t position, int64_t value)
{
    CrxDeviations *list = &walk->deviations[kind];
    if (list->count < list->capacity) {
        list->pairs[2 * list->count] = position;
        list->pairs[2 * list->count + 1] = value;
    }
    list->count++;
}

/* Return the value of a writer's next deviation of `kind` if it is at `position`, and otherwise ABSENT.
 * A deviation is a place where the camera did not write the usual code. Its position is the index of a sample or of a
 * row, according to its kind. `walk` is the state of reading, or of writing, the bits of one band of a CR3. */
INLINE int64_t take_deviation(Walk *walk, int kind, int64_t position)
{
    CrxDeviations *list = &walk->deviations[kind];
    if (__builtin_expect(list->count == list->capacity || list->pairs[2 * list->count] != position, 1))
        return ABSENT;
    return list->pairs[2 * list->count++ + 1];
}

/* Read `count` bits, or write the lowest `count` bits of `value`. Return them.
 * `walk` is the state of reading, or of writing, the bits of one band of a CR3. */
INLINE uint32_t code_bits(Walk *walk, uint32_t value, int count)
{
    if (walk->reading) {
        value = top_bits(peek_bits(walk->data, walk->size, walk->position), count);
        walk->position += count;
    } else {
        value &= (1u << count) - 1;
        put_bits(&walk->writer, value, count);
    }
    return value;
}

/* Read zero bits up to a one, or write `zeros` of them and a one. Return their number. Both stop at the band's end.
 * `walk` is the state of reading, or of writing, the bits of one band of a CR3. */
INLINE int64_t code_unary(Walk *walk, int64_t zeros)
{
    if (!walk->reading) {
        int64_t remaining = zeros;
        for (; remaining >= WORD_BITS && walk->writer.size <= walk->size; remaining -= WORD_BITS)
            put_bits(&walk->writer, 0, WORD_BITS);
        put_bits(&walk->writer, 1, (int)(remaining % WORD_BITS) + 1);
        return zeros;
    }
    for (zeros = 0; walk->position < 8 * walk->size; zeros += WORD_BITS, walk->position += WORD_BITS) {
        uint32_t word = top_bits(peek_bits(walk->data, walk->size, walk->position), WORD_BITS);
        if (word) {
            walk->position += __builtin_clz(word) + 1;
            return zeros + __builtin_clz(word);
        }
    }
    walk->failed = 1;
    return 0;
}

/* Read a Golomb-Rice code with `parameter` low bits, or write `number` as one. Return the number.
 * An unusual escape is a deviation of `kind` at `position`.
 * A deviation is a place where the camera did not write the usual code. Its position is the index of a sample or of a
 * row, according to its kind. `rice` gives the zeros that announce an escape, and the escape's bits. `walk` is the
 * state of reading, or of writing, the bits of one band of a CR3. */
INLINE int32_t code_number(Walk *walk, Rice rice, int parameter, int32_t number, int kind, int64_t position)
{
    if (walk->reading) {
        uint64_t window = peek_bits(walk->data, walk->size, walk->position);
        int64_t zeros = __builtin_clzll(window | 1);
        if (__builtin_expect(zeros < rice.escape_zeros, 1)) {
            walk->position += zeros + 1 + parameter;
            return (int32_t)((uint32_t)zeros << parameter | top_bits(window << (zeros + 1), parameter));
        }
        zeros = code_unary(walk, 0);
        number = (int32_t)code_bits(walk, 0, rice.escape_bits);
        if (zeros > rice.escape_zeros || number >> parameter < rice.escape_zeros)
            note_deviation(walk, kind, position, max64(zeros - rice.escape_zeros, 0));
        return number;
    }
    int64_t extra_zeros = take_deviation(walk, kind, position);
    int32_t quotient = number >> parameter;
    if (__builtin_expect(extra_zeros != ABSENT || quotient >= rice.escape_zeros, 0)) {
        code_unary(walk, rice.escape_zeros + max64(extra_zeros, 0));
        code_bits(walk, (uint32_t)number, rice.escape_bits);
    } else if (quotient + parameter < WORD_BITS) {
        uint32_t one = 1u << parameter;
        put_bits(&walk->writer, one | ((uint32_t)number & (one - 1)), quotient + 1 + parameter);
    } else {
        code_unary(walk, quotient);
        code_bits(walk, (uint32_t)number, parameter);
    }
    return number;
}

/* Read the length of a run, or write `length`, where `room` samples are left in `row`. Return the length.
 * A run is a stretch of equal samples, and `row` is the index of its row. `walk` is the state of reading, or of
 * writing, the bits of one band of a CR3. */
INLINE int64_t code_run(Walk *walk, int64_t length, int64_t room, int64_t row)
{
    if (!code_bits(walk, length > 0, 1))
        return 0;
    int ends_row = !walk->reading && length == room && take_deviation(walk, COUNTED_END, row) == ABSENT;
    int64_t done = 1;
    while (done < room) {
        int bits = RUN_BITS[walk->run_state];
        if (!code_bits(walk, ends_row || length - done >= 1 << bits, 1)) {
            done += code_bits(walk, (uint32_t)(length - done), bits);
            walk->run_state -= walk->run_state > 0;
            if (walk->reading && done == room)
                note_deviation(walk, COUNTED_END, row, 0);
            walk->failed |= done > room;
            break;
        }
        done += 1 << bits;
        walk->run_state += done <= room && walk->run_state < LAST_RUN_STATE;
    }
    return min64(done, room);
}

/* Return how many of the first `room` of `values` equal `value`, from the first on. */
INLINE int64_t count_equal(const int32_t *values, int64_t room, int32_t value)
{
    int64_t length = 0;
    while (length < room && values[length] == value)
        length++;
    return length;
}

/* Set the first `count` of `values` to `value`. */
INLINE void fill(int32_t *values, int64_t count, int32_t value)
{
    for (int64_t at = 0; at < count; at++)
        values[at] = value;
}

/* Map 0, -1, 1, -2 ... to 0, 1, 2, 3 ... */
INLINE int32_t to_number(int32_t value) { return (2 * value) ^ (value >> 31); }

/* Map the `number` 0, 1, 2, 3 ... to 0, -1, 1, -2 ... */
INLINE int32_t to_signed(int32_t number) { return (number >> 1) ^ -(number & 1); }

/* Return the Golomb-Rice parameter that follows `parameter`, after a code of about the size `number`. */
INLINE int adapt(int parameter, int32_t number)
{
    int32_t quotient = number >> parameter;
    return parameter - (number < (1 << parameter >> 1)) + (quotient > 2) + (quotient > 5);
}

/* Return the median edge detector's prediction from three neighbours. */
INLINE int32_t median(int32_t left, int32_t top, int32_t top_left)
{
    return (int32_t)clamp(left + top - top_left, min64(left, top), max64(left, top));
}

/* Return a value that a reader has decoded. If it is out of range, the walk fails.
 * `walk` is the state of reading, or of writing, the bits of one band of a CR3. */
INLINE int32_t checked(Walk *walk, int32_t value)
{
    if (__builtin_expect(abs(value) < CRX_VALUE_LIMIT, 1))
        return value;
    walk->failed = 1;
    return 0;
}

/* Code `values`, row `y` of a band in the predicted mode, or with `is_map` of a QP map. `above` is the row before it,
 * or zeros. Take the Golomb-Rice parameter, and return it for the next row.
 * `walk` is the state of reading, or of writing, the bits of one band of a CR3. */
INLINE int code_predicted_row(Walk *walk, int is_map, int64_t y, int64_t columns, const int32_t *above, int32_t *values,
                              int parameter)
{
    Rice rice = is_map ? QP_RICE : VALUE_RICE;
    int32_t left = above[0];
    for (int64_t x = 0; x < columns; x++) {
        int32_t prediction = median(left, above[x], above[x - (x > 0)]);
        int64_t start = x;
        int has_run = !is_map && x < columns - 1 && left == above[x] && left == above[x + 1];
        if (__builtin_expect(has_run, 0)) {
            int64_t length = 0;
            if (!walk->reading) {
                int64_t cut = take_deviation(walk, CUT_RUN, y * columns + x);
                length = count_equal(values + x, cut == ABSENT ? columns - x : min64(cut, columns - x), left);
            }
            length = code_run(walk, length, columns - x, y);
            if (walk->reading)
                fill(values + x, length, left);
            x += length;
            if (x == columns)
                break;
            prediction = above[x];
        }
        int32_t number = walk->reading ? 0 : to_number(values[x] - prediction);
        number = code_number(walk, rice, parameter, number, ESCAPE, y * columns + x);
        if (walk->reading) {
            values[x] = checked(walk, prediction + to_signed(number));
            if (has_run && values[x] == left)
                note_deviation(walk, CUT_RUN, y * columns + start, x - start);
        }
        left = values[x];
        if (y && x < columns - 1)
            number = (number + 2 * abs(above[x + 1] - above[x])) >> 1;
        parameter = (int)min64(adapt(parameter, number), rice.max_parameter);
    }
    return parameter;
}

/* Code the run of zeros that starts at column `x` of `values`, which is row `y`. Return its length.
 * `walk` is the state of reading, or of writing, the bits of one band of a CR3. */
INLINE int64_t code_zero_run(Walk *walk, int64_t y, int64_t x, int64_t columns, int32_t *values)
{
    int64_t length = code_run(walk, walk->reading ? 0 : count_equal(values + x, columns - x, 0), columns - x, y);
    if (walk->reading)
        fill(values + x, length, 0);
    return length;
}

/* Code the one `value` at `position`, which cannot be zero if it `ends_run`. Return the number that stands for it.
 * `parameter` is the Golomb-Rice parameter, `position` the value's index in the band, and `ends_run` says that a run of
 * zeros comes just before. `walk` is the state of reading, or of writing, the bits of one band of a CR3. */
INLINE int32_t code_unpredicted(Walk *walk, int parameter, int ends_run, int64_t position, int32_t *value)
{
    int32_t number = walk->reading ? 0 : to_number(*value) - ends_run;
    number = code_number(walk, VALUE_RICE, parameter, number, ESCAPE, position);
    if (walk->reading)
        *value = checked(walk, to_signed(number + ends_run));
    return number;
}

/* Code `values`, row `y` of a high-pass subband, without prediction and with runs of zeros. `above` is the row before,
 * or zeros. Take the Golomb-Rice `parameter`, and return it for the next row. `walk` is the state of reading, or of
 * writing, the bits of one band of a CR3.
 * `parameters` has the parameter that each column was last left with. */
INLINE int code_detail_row(Walk *walk, int64_t y, int64_t columns, const int32_t *above, int32_t *values,
                           int32_t *parameters, int parameter)
{
    int32_t left = 0;
    for (int64_t x = 0; x < columns; x++) {
        int has_run = x < columns - 1 && !(left | above[x] | above[x + 1]);
        if (has_run) {
            int64_t length = code_zero_run(walk, y, x, columns, values);
            fill(parameters + x, length, 0);
            x += length;
            if (x == columns)
                break;
        }
        parameter = adapt(parameter, code_unpredicted(walk, parameter, has_run, y * columns + x, values + x));
        parameter += x < columns - 1 && parameters[x + 1] > parameter + 1;
        parameter = (int)min64(parameter, VALUE_RICE.max_parameter);
        parameters[x] = parameter;
        left = values[x];
    }
    return parameter;
}

/* Code a row of a band in the rounded mode, whose `values` are quantised differences.
 * `above` has the samples that they gave in the row before, or zeros, and `samples` gets this row's.
 * The values are row `y`, in steps of twice the `tolerance`. Take the Golomb-Rice `parameter`, and return it for
 * the next row. `walk` is the state of reading, or of writing, the bits of one band of a CR3. */
INLINE int code_rounded_row(Walk *walk, int32_t tolerance, int64_t y, int64_t columns, const int32_t *above,
                            int32_t *samples, int32_t *values, int parameter)
{
    int32_t left = above[0];
    for (int64_t x = 0; x < columns; x++) {
        int32_t top_left = above[x - (x > 0)];
        int32_t prediction = y || x < columns - 1 ? median(left, above[x], top_left) : 0;
        int has_run = x < columns - 1 && abs(above[x + 1] - above[x]) <= tolerance &&
                      abs(above[x] - top_left) <= tolerance && abs(top_left - left) <= tolerance;
        if (has_run) {
            int64_t length = code_zero_run(walk, y, x, columns, values);
            fill(samples + x, length, left);
            x += length;
            if (x == columns)
                break;
            prediction = above[x];
        }
        int32_t number = code_unpredicted(walk, parameter, has_run, y * columns + x, values + x);
        int32_t steps = to_signed(number);
        left = (int32_t)clamp(prediction + 2 * tolerance * steps - (steps < 0), -CRX_VALUE_LIMIT, CRX_VALUE_LIMIT);
        samples[x] = left;
        if (y && x < columns - 1) {
            int32_t slope = above[x + 1] - above[x];
            int32_t slope_steps = (abs(slope) + tolerance - (slope > 0)) >> __builtin_ctz(2u * (uint32_t)tolerance);
            number = (number + 2 * slope_steps) >> 1;
        }
        parameter = (int)min64(adapt(parameter, number), VALUE_RICE.max_parameter);
    }
    return parameter;
}

/* Code the change of quantiser that precedes row `y`. Take the parameter of such codes, and return it.
 * `walk` is the state of reading, or of writing, the bits of one band of a CR3. */
INLINE int code_row_qp(Walk *walk, int64_t y, int parameter)
{
    int32_t number = walk->reading ? 0 : (int32_t)max64(take_deviation(walk, ROW_QP, y), 0);
    number = code_number(walk, QP_RICE, parameter, number, ROW_QP_ESCAPE, y);
    if (walk->reading && number)
        note_deviation(walk, ROW_QP, y, number);
    return (int)min64(adapt(parameter, number), QP_RICE.max_parameter);
}

/* Read or write a whole band.
 * `band` has a CR3 band's parameters, values and bytes. If `reading`, the values are decoded from the bytes, and
 * otherwise the reverse. Its `bits` gets the number of bits used, or -1 on failure. */
INLINE Status code_band(CrxBand *band, int reading)
{
    int64_t columns = band->columns;
    Scratch scratch = {0};
    const int32_t *above = scratch_alloc(&scratch, columns, sizeof(int32_t));
    int32_t *spare_rows = scratch_alloc(&scratch, 2 * columns, sizeof(int32_t));
    if (scratch.failed)
        return scratch_free(&scratch);

    Walk walk = {.reading = reading, .deviations = band->deviations, .data = band->data, .size = band->size};
    walk.writer = start_bits(band->data, band->size);
    int parameter = 0;
    int qp_parameter = 0;
    int64_t bits = 0;
    for (int64_t y = 0; y < band->rows && band->mode != EMPTY && !walk.failed; y++) {
        int32_t *values = band->values + y * columns;
        int32_t *samples = band->mode == ROUNDED ? spare_rows + y % 2 * columns : values;
        if (band->has_row_qp)
            qp_parameter = code_row_qp(&walk, y, qp_parameter);
        if (band->mode == PREDICTED)
            parameter = code_predicted_row(&walk, 0, y, columns, above, values, parameter);
        else if (band->mode == QP_MAP)
            parameter = code_predicted_row(&walk, 1, y, columns, above, values, parameter);
        else if (band->mode == DETAIL)
            parameter = code_detail_row(&walk, y, columns, above, values, spare_rows, parameter);
        else
            parameter = code_rounded_row(&walk, band->tolerance, y, columns, above, samples, values, parameter);
        above = samples;
        bits = reading ? walk.position : 8 * walk.writer.size + walk.writer.pending_count;
        walk.failed |= bits > 8 * band->size;
    }
    if (!reading)
        finish_bits(&walk.writer, PAD_WITH_ZEROS);
    band->bits = walk.failed ? -1 : bits;
    return scratch_free(&scratch);
}

Status read_crx_band(CrxBand *band) { return code_band(band, 1); }

Status write_crx_band(CrxBand *band) { return code_band(band, 0); }
