/* Products of 16-bit integers are several times quicker than those of doubles, but their sums have only 32 bits.
 * So the inputs are taken in chunks, whose sums are added up in doubles. A row of inputs that could overflow even then
 * is split into digits, and each row of digits is multiplied on its own. */
#include "integer.h"

#include "matrix.h"

/* The base of the digits. A chunk of digits, times any weights, stays under 2**31. */
#define DIGIT_BASE 1024
/* Inputs within 2**25 of zero have at most this many digits. */
#define MAX_DIGITS 3
#define MAX_BATCH_ROWS (24 + MAX_DIGITS - 1)
/* The int16 numbers that the rows of one batch may fill. They lie on the stack, and should stay in the cache. */
#define BATCH_NUMBERS (2 * MAX_DIGITS * INTEGER_MAX_INPUTS)

/* Rows of 16-bit digits that are multiplied by the weights together. */
typedef struct {
    union {
        int16_t numbers[BATCH_NUMBERS];
        int32_t pairs[BATCH_NUMBERS / 2];
    };
    int64_t row_count;
    int64_t pairs_per_row;
    /* For each row, the factor of its products: the digit's place value times the layer's unit. */
    double scale[MAX_BATCH_ROWS];
    /* For each row, the output row to which its products are added. */
    double *sums[MAX_BATCH_ROWS];
} Batch;

/* Return whether a `row` of the layer's inputs can be multiplied in 16 bits as it is: every input must fit int16,
 * and by the Cauchy-Schwarz inequality no chunk's sum of products may overflow int32. */
static int fits_in_16_bits(const IntegerLinear *layer, const int32_t *row)
{
    floats peak = {0};
    float largest_energy = 0;
    for (int64_t first = 0; first < layer->inputs; first += INTEGER_CHUNK) {
        floats squares = {0};
        for (int64_t at = first; at < min64(first + INTEGER_CHUNK, layer->inputs); at += LANES) {
            floats values = CONVERT(load_ints(row + at), floats);
            squares += values * values;
            peak = max_floats(peak, abs_floats(values));
        }
        float energy = sum_floats(squares);
        largest_energy = energy > largest_energy ? energy : largest_energy;
    }
    int sums_fit = largest_energy * layer->energy < 0x0.fp62;
    floats excess = max_floats(peak - INT16_MAX, splat_floats(0));
    return sums_fit && sum_floats(excess) == 0;
}

/* Append one row of the layer's `inputs` to `batch`, as up to MAX_DIGITS rows of 16-bit digits, lowest first.
 * `sums` is the output row to which their products will be added. */
static void append_digit_rows(const IntegerLinear *layer, const double *inputs, double *sums, Batch *batch)
{
    int32_t remainder[INTEGER_MAX_INPUTS + LANES];
    for (int64_t at = 0; at < layer->inputs; at++)
        remainder[at] = (int32_t)inputs[at];
    store_ints(remainder + layer->inputs, splat_ints(0));

    int64_t length = 2 * batch->pairs_per_row;
    double scale = layer->unit;
    for (int digit = 1;; digit++) {
        int16_t *digits = batch->numbers + batch->row_count * length;
        batch->scale[batch->row_count] = scale;
        batch->sums[batch->row_count] = sums;
        batch->row_count++;
        if (digit == MAX_DIGITS || fits_in_16_bits(layer, remainder)) {
            for (int64_t at = 0; at < length; at++)
                digits[at] = (int16_t)remainder[at];
            return;
        }
        for (int64_t at = 0; at < length; at++) {
            digits[at] = (int16_t)(((remainder[at] + DIGIT_BASE / 2) & (DIGIT_BASE - 1)) - DIGIT_BASE / 2);
            remainder[at] = (remainder[at] - digits[at]) / DIGIT_BASE;
        }
        scale *= DIGIT_BASE;
    }
}

/* Multiply `rows` rows of the batch, from `first_row` on, by one `panel` of weights that is `vectors` vectors wide.
 * Add the products to those rows' sums, from output `column` on. `outputs_left` outputs remain from that column. */
INLINE void multiply_rows(int rows, int vectors, const Batch *batch, int64_t first_row, const int32_t *panel,
                          int64_t column, int64_t outputs_left)
{
    int64_t pair_count = batch->pairs_per_row;
    for (int64_t first_pair = 0; first_pair < pair_count; first_pair += INTEGER_CHUNK / 2) {
        ints products[ACCUMULATORS] = {0};
        multiply_ints(rows, vectors, min64(INTEGER_CHUNK / 2, pair_count - first_pair),
                      batch->pairs + first_row * pair_count + first_pair, pair_count,
                      panel + first_pair * vectors * LANES, vectors * LANES, products);

        int32_t spilled[ACCUMULATORS * LANES];
        UNROLLED for (int at = 0; at < rows * vectors; at++) store_ints(spilled + at * LANES, products[at]);
        __asm__("" : "+m"(spilled)); /* This keeps the code below from taking the registers of the loop above. */

        /* A vector of int32 becomes two of doubles. The very last of those may lie wholly past the outputs. */
        UNROLLED for (int row = 0; row < rows; row++) {
            double *sums = batch->sums[first_row + row] + column;
            double scale = batch->scale[first_row + row];
            UNROLLED for (int half = 0; half < 2 * vectors; half++, sums += DOUBLE_LANES)
                if (half + 1 < 2 * vectors || half * DOUBLE_LANES < outputs_left) {
                    doubles addend = load_ints_as_doubles(spilled + (2 * row * vectors + half) * DOUBLE_LANES);
                    store_doubles(sums, load_doubles(sums) + scale * addend);
                }
        }
    }
}

/* Multiply every row of the batch, `rows` at a time, by one `panel` of weights that is `vectors` vectors wide.
 * The panel starts at output `column`, and `outputs_left` outputs remain from there. */
INLINE void multiply_panel(int rows, int vectors, const Batch *batch, const int32_t *panel, int64_t column,
                           int64_t outputs_left)
{
    int64_t row = 0;
    for (; row + rows <= batch->row_count; row += rows)
        multiply_rows(rows, vectors, batch, row, panel, column, outputs_left);
    for (; row < batch->row_count; row++)
        multiply_rows(1, vectors, batch, row, panel, column, outputs_left);
}

/* Multiply every row of the batch by all of the layer's weights, and add the products to the rows' sums. */
INLINE void multiply_batch(const IntegerLinear *layer, const Batch *batch)
{
    for (int64_t column = 0; column < layer->outputs;) {
        const int32_t *panel = layer->weights + column * batch->pairs_per_row;
        int64_t outputs_left = layer->outputs - column;
        int vectors = panel_vectors((outputs_left + LANES - 1) / LANES);
        if (vectors == 3)
            multiply_panel(ACCUMULATORS / 4, 3, batch, panel, column, outputs_left);
        else if (vectors == 2)
            multiply_panel(ACCUMULATORS / 3, 2, batch, panel, column, outputs_left);
        else
            multiply_panel(4, 1, batch, panel, column, outputs_left);
        column += vectors * LANES;
    }
}

/* Finish one row of `sums` in place: add the layer's bias, round halves up, and clamp, from 0 if `relu` is set. */
INLINE void finish_row(const IntegerLinear *layer, int relu, double *sums)
{
    int64_t outputs = layer->outputs;
    double lowest = relu ? 0 : -ACTIVATION_LIMIT;
    for (int64_t at = 0; at < outputs; at += DOUBLE_LANES) {
        doubles exact = load_doubles(sums + at) + load_doubles(layer->bias + at) + 0.5;
        store_doubles(sums + at, floor_doubles(clamp_doubles(exact, lowest, ACTIVATION_LIMIT)));
    }
}

void integer_linear(const IntegerLinear *layer, const double *inputs, int64_t count, int64_t stride, int relu,
                    double *out, int64_t out_stride)
{
    Batch batch;
    batch.pairs_per_row = (layer->inputs + 1) / 2;
    int64_t max_rows = min64(MAX_BATCH_ROWS, BATCH_NUMBERS / 2 / batch.pairs_per_row);
    size_t output_bytes = (size_t)round_up(layer->outputs, DOUBLE_LANES) * sizeof(double);

    for (int64_t first = 0; first < count;) {
        int64_t end = first;
        batch.row_count = 0;
        for (; end < count && batch.row_count + MAX_DIGITS <= max_rows; end++) {
            memset(out + end * out_stride, 0, output_bytes);
            append_digit_rows(layer, inputs + end * stride, out + end * out_stride, &batch);
        }
        multiply_batch(layer, &batch);
        for (; first < end; first++)
            finish_row(layer, relu, out + first * out_stride);
    }
}
