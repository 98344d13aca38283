/* What training needs beside `layers.h`. The reference is torch's own gradient. */
#pragma once

#include "kernel.h"

/* The gradient of a 3 x 3 convolution with zeros outside, by the weights that `winograd_weights` gives.
 * `features` are (count, rows, columns, inputs), and `slopes` (count, rows, columns, outputs) the gradient by its output.
 * Adds to `gradient` (36, inputs, outputs), where both widths are rounded up to whole vectors. */
KERNEL Status winograd_gradient(const float *features, const float *slopes, int64_t count, int64_t rows, int64_t columns,
                                int64_t inputs, int64_t outputs, float *gradient);
