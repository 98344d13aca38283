/* One band of Canon's CRX: adaptive Golomb-Rice codes with runs. The reference is `codec/cameras/crx_golomb.py`. */
#pragma once

#include "../common/kernel.h"

/* Every value of a band is nearer to zero than this. */
#define CRX_VALUE_LIMIT 524288
/* The number of kinds of deviation. */
#define CRX_DEVIATION_KINDS 5

/* The places where a band's encoder did other than expected, for one kind of deviation. */
typedef struct {
    /* Pairs of a position and a value, by rising position. There is room for `capacity` pairs. */
    int64_t *pairs;
    int64_t capacity;
    /* How many a writer has used, or a reader has found. A reader also counts those for which it has no room. */
    int64_t count;
} CrxDeviations;

typedef struct {
    /* As in Python's `Band`. `tolerance` is 1, 2 or 4 in the rounded mode. */
    int mode, tolerance, has_row_qp;
    int64_t rows, columns;
    /* The values, as (rows, columns). A reader fills them. */
    int32_t *values;
    /* The coded bytes, or room for them. A writer needs them to be zeros. */
    uint8_t *data;
    int64_t size;
    CrxDeviations deviations[5];
    /* The result: the number of bits read or written, or -1 if they exceed `size` or break the coding's rules. */
    int64_t bits;
} CrxBand;

/* Decode the band's `data` to its `values` and `deviations`.
 * Deviations are the places where the camera did not write the usual code. The band's `bits` gets the number of bits
 * used, or -1 on failure. */
KERNEL Status read_crx_band(CrxBand *band);

/* Encode the band's `values` and `deviations` as its `data`.
 * Deviations are the places where the camera did not write the usual code. The band's `bits` gets the number of bits
 * used, or -1 on failure. */
KERNEL Status write_crx_band(CrxBand *band);
