/* Lossless JPEG's predictors 1 to 7, modulo 65536. The reference is `codec/cameras/prediction.py`.
 *
 * Arrays are (rows, columns). A sample's left neighbour lies `step` columns away. The first row is predicted from the
 * left, whatever the predictor. The first `step` columns are not written.
 */
#pragma once

#include "../common/kernel.h"

/* Write each sample less its prediction to `differences`.
 * Arrays are (rows, columns), and `predictor` is lossless JPEG's, from 1 to 7. A sample's left neighbour lies `step`
 * columns away, and the first `step` columns are not written. */
KERNEL void subtract_predictions(const uint16_t *samples, int64_t rows, int64_t columns, int64_t step, int predictor,
                                 uint16_t *differences);

/* Turn the differences in `values` back into samples, in place. The first `step` columns must be samples already.
 * Arrays are (rows, columns), and `predictor` is lossless JPEG's, from 1 to 7. A sample's left neighbour lies `step`
 * columns away, and the first `step` columns are not written. */
KERNEL void add_predictions(uint16_t *values, int64_t rows, int64_t columns, int64_t step, int predictor);
