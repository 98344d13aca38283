/* Lossless coding of values that each lie on a known lattice. The reference is `codec/rawmeta/bitstream/lattice.py`. */
#pragma once

#include "fixed_point.h"
#include "scales.h"

/* The arrays of one batch of samples. Each has room for a whole number of vectors. */
typedef struct {
    int64_t count;
    /* Each sample's step, a power of two, plus its offset; from 1 to 255. */
    const int32_t *entries;
    /* The values' fixed-point means, and their scale indices. The latter are changed to those of the symbols. */
    const int32_t *mean;
    uint8_t *scale_index;
    /* Working memory. */
    int32_t *symbol_mean;
    /* An encoder gives the values here, and both directions get them back. */
    int32_t *values;
} LatticeBatch;

/* Encodes or decodes `batch`, whose values run from 0 to `top`. With NULL for `coder`, no stream is written.
 *
 * `batch` has each sample's value, mean, scale index and lattice entry, which is its step, a power of two, plus its
 * offset. Only the number of whole steps is coded. Both directions get the values back in `batch.values`. */
INLINE void code_lattice_batch(Coder *coder, LatticeBatch batch, int32_t top)
{
    for (int64_t i = 0; i < batch.count; i += LANES) {
        ints entry = max_ints(load_ints(batch.entries + i), splat_ints(1));
        ints shift = feature_log2(entry) >> FEATURE_BITS;
        ints offset = entry - (1 << shift);
        ints scale_index = widen_bytes(batch.scale_index + i) - SCALE_INDICES_PER_OCTAVE * shift;
        store_ints(batch.symbol_mean + i, (load_ints(batch.mean + i) - offset * ONE) >> shift);
        store_as_bytes(batch.scale_index + i, max_ints(scale_index, splat_ints(0)));
        store_ints(batch.values + i, load_ints(batch.values + i) >> shift);
    }
    if (coder)
        code_logistic(coder, batch.count, batch.symbol_mean, batch.scale_index, batch.values);
    for (int64_t i = 0; i < batch.count; i += LANES) {
        ints entry = max_ints(load_ints(batch.entries + i), splat_ints(1));
        ints shift = feature_log2(entry) >> FEATURE_BITS;
        ints value = (clamp_ints(load_ints(batch.values + i), 0, top) << shift) + entry - (1 << shift);
        store_ints(batch.values + i, min_ints(value, splat_ints(top)));
    }
}
