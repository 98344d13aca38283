/* The one gradient that training needs beside `layers.h`. The reference is torch's own gradient. */
#pragma once

#include "kernel.h"

/* Compute the gradient of a loss by the weights of a zero-padded 3 x 3 convolution, in the form of `winograd_weights`.
 * `features` (count, rows, columns, inputs) is the convolution's input.
 * `output_gradient` (count, rows, columns, outputs) is the loss's gradient by the convolution's output.
 * The result is added to `gradient` (36, inputs, outputs), in which both channel counts are padded to whole vectors. */
KERNEL Status winograd_gradient(const float *features, const float *output_gradient, int64_t count, int64_t rows,
                                int64_t columns, int64_t inputs, int64_t outputs, float *gradient);
