#include "crx_context.h"

/* Add `weight` times every `spacing`-th of `items` to `count` `sums`. */
INLINE void add_tap(const int16_t *restrict items, int spacing, int16_t weight, int64_t count, uint32_t *restrict sums)
{
    for (int64_t x = 0; x < count; x++)
        sums[x] += (uint32_t)(weight * items[spacing * x]);
}

void add_crx_taps(const int16_t *source, int64_t stride, int spacing, const int64_t *offsets, const int16_t *weights,
                  int64_t count, int64_t rows, int64_t columns, int32_t *sums)
{
    for (int64_t y = 0; y < rows; y++)
        for (int64_t tap = 0; tap < count; tap++) {
            const int16_t *items = source + offsets[tap] + spacing * y * stride;
            uint32_t *row = (uint32_t *)sums + y * columns;
            /* The loop is vectorised only where its spacing is a constant. */
            if (spacing == 1)
                add_tap(items, 1, weights[tap], columns, row);
            else
                add_tap(items, 2, weights[tap], columns, row);
        }
}
