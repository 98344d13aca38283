/* 16-bit products are several times quicker than doubles, but their sums have only 32 bits. So the inputs go in
 * chunks, whose sums are added up in doubles; and a row that could overflow even then is split into digits. */
#include "integer.h"

#include "matrix.h"

#define DIGIT 1024
/* Inputs within 2**25 have this many at most. A chunk of digits, times any weights, stays under 2**31. */
#define MOST_DIGITS 3
#define MOST_ROWS (24 + MOST_DIGITS - 1)
/* What the rows of one batch may fill: on the stack, and in the cache. */
#define ROOM (2 * MOST_DIGITS * INTEGER_MOST_INPUTS)

typedef struct {
    union {
        int16_t numbers[ROOM];
        int32_t pairs[ROOM / 2];
    };
    int64_t count, pair_count;
    /* For each row of digits: what it counts for, and the sums that it adds to. */
    double worth[MOST_ROWS];
    double *sums[MOST_ROWS];
} Batch;

/* By Cauchy and Schwarz, whether every chunk's sum fits; and whether the inputs themselves do. */
static int fits(const IntegerLinear *layer, const int32_t *row)
{
    floats peak = {0};
    float energy = 0;
    for (int64_t first = 0; first < layer->inputs; first += INTEGER_CHUNK) {
        floats squares = {0};
        for (int64_t at = first; at < least(first + INTEGER_CHUNK, layer->inputs); at += LANES) {
            floats values = CONVERT(load_ints(row + at), floats);
            squares += values * values;
            peak = max_floats(peak, abs_floats(values));
        }
        float sum = sum_floats(squares);
        energy = sum > energy ? sum : energy;
    }
    floats excess = max_floats(peak - INT16_MAX, all_floats(0));
    return energy * layer->energy < 0x0.fp62 && sum_floats(excess) == 0;
}

static void add_row(const IntegerLinear *layer, const double *inputs, double *sums, Batch *batch)
{
    int32_t row[INTEGER_MOST_INPUTS + LANES];
    int64_t length = 2 * batch->pair_count;
    for (int64_t at = 0; at < layer->inputs; at++)
        row[at] = (int32_t)inputs[at];
    store_ints(row + layer->inputs, all_ints(0));
    double worth = layer->unit;
    for (int digit = 1, last = 0; !last; digit++, worth *= DIGIT) {
        int16_t *numbers = batch->numbers + batch->count * length;
        batch->worth[batch->count] = worth;
        batch->sums[batch->count++] = sums;
        last = digit == MOST_DIGITS || fits(layer, row);
        for (int64_t at = 0; at < length && last; at++)
            numbers[at] = (int16_t)row[at];
        for (int64_t at = 0; at < length && !last; at++) {
            numbers[at] = (int16_t)(((row[at] + DIGIT / 2) & (DIGIT - 1)) - DIGIT / 2);
            row[at] = (row[at] - numbers[at]) / DIGIT;
        }
    }
}

/* `left` outputs remain from the panel's `column` on. */
INLINE void tile(int rows, int vectors, const Batch *batch, int64_t row, const int32_t *panel, int64_t column, int64_t left)
{
    for (int64_t first = 0; first < batch->pair_count; first += INTEGER_CHUNK / 2) {
        ints products[ACCUMULATORS] = {0};
        multiply_ints(rows, vectors, least(INTEGER_CHUNK / 2, batch->pair_count - first),
                      batch->pairs + row * batch->pair_count + first, batch->pair_count, panel + first * vectors * LANES,
                      vectors * LANES, products);
        int32_t held[ACCUMULATORS * LANES];
        UNROLLED for (int at = 0; at < rows * vectors; at++) store_ints(held + at * LANES, products[at]);
        __asm__("" : "+m"(held)); /* Keeps what follows from taking the loop's registers. */
        UNROLLED for (int own = 0; own < rows; own++) {
            double *sums = batch->sums[row + own] + column, worth = batch->worth[row + own];
            UNROLLED for (int half = 0; half < 2 * vectors; half++, sums += DOUBLE_LANES)
                if (half + 1 < 2 * vectors || half * DOUBLE_LANES < left)
                    store_doubles(sums, load_doubles(sums) + worth * widened(held + (2 * own * vectors + half) * DOUBLE_LANES));
        }
    }
}

INLINE void panel(int rows, int vectors, const Batch *batch, const int32_t *weights, int64_t column, int64_t left)
{
    int64_t row = 0;
    for (; row + rows <= batch->count; row += rows)
        tile(rows, vectors, batch, row, weights, column, left);
    for (; row < batch->count; row++)
        tile(1, vectors, batch, row, weights, column, left);
}

void integer_linear(const IntegerLinear *layer, const double *inputs, int64_t count, int64_t stride, int relu,
                    double *out, int64_t out_stride)
{
    Batch batch;
    batch.pair_count = (layer->inputs + 1) / 2;
    int64_t outputs = layer->outputs, room = least(MOST_ROWS, ROOM / 2 / batch.pair_count);
    for (int64_t first = 0, end = 0; first < count; first = end) {
        for (batch.count = 0; end < count && batch.count + MOST_DIGITS <= room; end++) {
            memset(out + end * out_stride, 0, (size_t)round_up(outputs, DOUBLE_LANES) * sizeof(double));
            add_row(layer, inputs + end * stride, out + end * out_stride, &batch);
        }
        for (int64_t column = 0, vectors; column < outputs; column += vectors * LANES) {
            const int32_t *weights = layer->weights + column * batch.pair_count;
            vectors = panel_vectors((outputs - column + LANES - 1) / LANES);
            if (vectors == 3)
                panel(ACCUMULATORS / 4, 3, &batch, weights, column, outputs - column);
            else if (vectors == 2)
                panel(ACCUMULATORS / 3, 2, &batch, weights, column, outputs - column);
            else
                panel(4, 1, &batch, weights, column, outputs - column);
        }
        for (double *sums = out + first * out_stride; sums < out + end * out_stride; sums += out_stride)
            for (int64_t at = 0; at < outputs; at += DOUBLE_LANES) {
                doubles exact = load_doubles(sums + at) + load_doubles(layer->bias + at) + 0.5;
                store_doubles(sums + at, floor_doubles(clamp_doubles(exact, relu ? 0 : -ACTIVATION_LIMIT, ACTIVATION_LIMIT)));
            }
    }
}
