#include "integer.h"

#include "common/matrix.h"

/* Rows that meet every panel before the next ones do, so that they stay in the cache. */
#define BATCH 48

typedef struct {
    const double *panel, *bias;
    int64_t depth, stride, out_stride;
    double low;
} Pass;

INLINE void tile(int rows, int vectors, const Pass *pass, const double *inputs, double *out)
{
    doubles sums[ACCUMULATORS];
    UNROLLED for (int at = 0; at < rows * vectors; at++) sums[at] = load_doubles(pass->bias + at % vectors * DOUBLE_LANES) + 0.5;
    multiply_doubles(rows, vectors, pass->depth, inputs, pass->stride, pass->panel, vectors * DOUBLE_LANES, sums);
    UNROLLED for (int at = 0; at < rows * vectors; at++)
        store_doubles(out + at / vectors * pass->out_stride + at % vectors * DOUBLE_LANES,
                      floor_doubles(clamp_doubles(sums[at], pass->low, ACTIVATION_LIMIT)));
}

INLINE void panel(int rows, int vectors, Pass pass, const double *inputs, int64_t count, double *out)
{
    int64_t row = 0;
    for (; row + rows <= count; row += rows)
        tile(rows, vectors, &pass, inputs + row * pass.stride, out + row * pass.out_stride);
    for (; row + 3 <= count; row += 3)
        tile(3, vectors, &pass, inputs + row * pass.stride, out + row * pass.out_stride);
    if (count - row == 2)
        tile(2, vectors, &pass, inputs + row * pass.stride, out + row * pass.out_stride);
    if (count - row == 1)
        tile(1, vectors, &pass, inputs + row * pass.stride, out + row * pass.out_stride);
}

void integer_linear(const IntegerLinear *layer, const double *inputs, int64_t count, int64_t stride, int relu,
                    double *out, int64_t out_stride)
{
    for (int64_t first = 0; first < count; first += BATCH)
        for (int64_t column = 0, vectors; column < layer->outputs; column += vectors * DOUBLE_LANES) {
            Pass pass = {layer->weights + column * layer->inputs, layer->bias + column, layer->inputs, stride,
                         out_stride, relu ? 0 : -ACTIVATION_LIMIT};
            const double *from = inputs + first * stride;
            double *to = out + first * out_stride + column;
            int64_t rows = least(BATCH, count - first);
            vectors = panel_vectors((layer->outputs - column + DOUBLE_LANES - 1) / DOUBLE_LANES);
            if (vectors == 3)
                panel(ACCUMULATORS / 3, 3, pass, from, rows, to);
            else if (vectors == 2)
                panel(ACCUMULATORS / 2, 2, pass, from, rows, to);
            else
                panel(12, 1, pass, from, rows, to);
        }
}
