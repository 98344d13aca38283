#include "prediction.h"

enum { PREDICT_FROM_LEFT = 1 };

/* Predict the value at `sample` from its neighbours, with lossless JPEG's `predictor` (1 to 7).
 * The neighbour above lies `columns` values earlier, and the one to the left `step` values earlier. */
INLINE int32_t predict_sample(const uint16_t *sample, int64_t columns, int64_t step, int predictor)
{
    int32_t left = sample[-step];
    if (predictor == PREDICT_FROM_LEFT)
        return left;
    int32_t above = sample[-columns];
    int32_t above_left = sample[-columns - step];
    switch (predictor) {
    case 2: return above;
    case 3: return above_left;
    case 4: return left + above - above_left;
    case 5: return left + ((above - above_left) >> 1);
    case 6: return above + ((left - above_left) >> 1);
    default: return (left + above) >> 1;
    }
}

void subtract_predictions(const uint16_t *samples, int64_t rows, int64_t columns, int64_t step, int predictor,
                          uint16_t *differences)
{
    for (int64_t row = 0; row < rows; row++) {
        int row_predictor = row == 0 ? PREDICT_FROM_LEFT : predictor;
        for (int64_t index = row * columns + step; index < (row + 1) * columns; index++)
            differences[index] =
                (uint16_t)(samples[index] - predict_sample(samples + index, columns, step, row_predictor));
    }
}

void add_predictions(uint16_t *values, int64_t rows, int64_t columns, int64_t step, int predictor)
{
    for (int64_t row = 0; row < rows; row++) {
        int row_predictor = row == 0 ? PREDICT_FROM_LEFT : predictor;
        for (int64_t index = row * columns + step; index < (row + 1) * columns; index++)
            values[index] = (uint16_t)(values[index] + predict_sample(values + index, columns, step, row_predictor));
    }
}
