/* How a compressed RAF arranges its samples in lines of one colour, and predicts and quantises them.
 * The reference is `codec/cameras/fujifilm_lines.py`, whose docstrings explain the terms. */
#pragma once

#include "fujifilm_golomb.h"

enum { BLOCK_COLUMNS = 768, BAND_ROWS = 6, BAND_SAMPLES = BAND_ROWS * BLOCK_COLUMNS };
enum { RED, GREEN, BLUE, COLOURS };
enum { BAYER_POSITIONS = 384, X_TRANS_POSITIONS = 512 };
/* In place of a sample's index, this marks a position that has no sample. */
enum { GAP = -1 };
/* The first three quantisers are for flat areas, and the last is the band's own. */
enum { MAIN_QUANTISER = 3, QUANTISERS = 4 };

typedef struct {
    int tolerance;
    int step;
    /* The number of quantised errors. They wrap around at it. */
    int range;
    /* An escape is this many zeros and a one, and then a suffix of this many bits. */
    int escape_zeros;
    int escape_bits;
    /* A gradient's class is the number of these that its magnitude reaches. */
    int thresholds[4];
    /* What the first gradient's class is multiplied by. */
    int class_weight;
} Quantiser;

/* The three newest lines of one colour. Each pointer is to position 0, and a border lies on either side. */
typedef struct {
    int32_t *current;
    int32_t *above;
    int32_t *two_above;
    /* For each position of the current line, its sample's index in the band, or GAP. */
    const int16_t *sites;
} Lines;

/* All that is needed to predict the samples of a block. It points into itself, so it must not be copied. */
typedef struct {
    int bits;
    int highest;
    int positions;
    Quantiser quantisers[QUANTISERS];
    Lines lines[COLOURS];
    int32_t line_memory[COLOURS][3][X_TRANS_POSITIONS + 2];
    int16_t sites[COLOURS][BAND_ROWS][X_TRANS_POSITIONS];
} Predictor;

typedef struct {
    int value;
    /* An index into `Predictor.quantisers`. */
    int quantiser;
    /* From -40 to 40. A negative one stands for its opposite, with the error's sign changed. */
    int context;
} Prediction;

/* Return quantiser number `index` for samples of `bits` bits, with this `tolerance`.
 * A RAF has three quantisers, 0 to 2, for flat areas, and a main one, 3, with its band's tolerance. */
INLINE Quantiser make_quantiser(int bits, int index, int tolerance)
{
    int step = 2 * tolerance + 1;
    int range = ((1 << bits) - 1 + 2 * tolerance) / step + 1;
    int escape_bits = 32 - __builtin_clz((uint32_t)range - 1);
    return (Quantiser){
        .tolerance = tolerance,
        .step = step,
        .range = range,
        .escape_zeros = 4 * bits - escape_bits - 1,
        .escape_bits = escape_bits,
        .thresholds = {tolerance + 1, 3 * tolerance + 18, 5 * tolerance + 67, 7 * tolerance + 276},
        .class_weight = index == MAIN_QUANTISER ? 9 : 3,
    };
}

/* Give the predictor's main quantiser the `tolerance` of a new band.
 * A RAF has three quantisers, 0 to 2, for flat areas, and a main one, 3, with its band's tolerance. */
INLINE void set_tolerance(Predictor *predictor, int tolerance)
{
    predictor->quantisers[MAIN_QUANTISER] = make_quantiser(predictor->bits, MAIN_QUANTISER, tolerance);
}

/* Return the number of lines that `colour` has in each band. */
INLINE int lines_per_band(int colour) { return colour == GREEN ? BAND_ROWS : BAND_ROWS / 2; }

/* Prepare `predictor` for the top of `block`.
 * `predictor` is the state of the camera's prediction in a RAF's block: its sizes, quantisers and newest lines. */
INLINE void start_predictor(Predictor *predictor, const RafBlock *block)
{
    static const char x_trans[BAND_ROWS][7] = {"110112", "112110", "201021", "112110", "110112", "021201"};
    memset(predictor, 0, sizeof *predictor);
    predictor->bits = block->bits;
    predictor->highest = (1 << block->bits) - 1;
    predictor->positions = block->is_x_trans ? X_TRANS_POSITIONS : BAYER_POSITIONS;
    for (int index = 0; index < MAIN_QUANTISER; index++)
        predictor->quantisers[index] = make_quantiser(block->bits, index, index);
    for (int colour = 0; colour < COLOURS; colour++) {
        int32_t(*memory)[X_TRANS_POSITIONS + 2] = predictor->line_memory[colour];
        predictor->lines[colour] = (Lines){memory[0] + 1, memory[1] + 1, memory[2] + 1, NULL};
    }
    memset(predictor->sites, GAP, sizeof predictor->sites);
    for (int row = 0; row < BAND_ROWS; row++)
        for (int column = 0; column < BLOCK_COLUMNS; column++) {
            int colour = block->is_x_trans ? x_trans[row][column % 6] - '0' : row % 2 + column % 2;
            int position = block->is_x_trans ? column / 3 * 2 + (column % 3 > 0) : column / 2;
            predictor->sites[colour][colour == GREEN ? row : row / 2][position] = (int16_t)(row * BLOCK_COLUMNS + column);
        }
}

/* Predict the even `position` of the current line from the two lines above it.
 * `lines` has the three newest lines of one colour of the block. */
INLINE int predict_from_above(const Lines *lines, int position)
{
    int above = lines->above[position];
    int left = lines->above[position - 1];
    int right = lines->above[position + 1];
    int two_above = lines->two_above[position];
    int left_distance = abs(left - above);
    int right_distance = abs(right - above);
    int upper_distance = abs(two_above - above);
    int drops_left = (left_distance > upper_distance) & (left_distance > right_distance);
    int drops_right = (right_distance > upper_distance) & (right_distance > left_distance);
    /* Masks, since a branch on noise would be mispredicted half of the time. */
    int replacement = (-drops_left & (two_above - left)) + (-drops_right & (two_above - right));
    return (2 * above + left + right + replacement) >> 2;
}

/* Predict the odd `position` of the current line from the even ones on either side, and the line above.
 * `lines` has the three newest lines of one colour of the block. */
INLINE int predict_from_sides(const Lines *lines, int position)
{
    int above = lines->above[position];
    int left = lines->above[position - 1];
    int right = lines->above[position + 1];
    int sides = lines->current[position - 1] + lines->current[position + 1];
    int is_extreme = ((above > left) & (above > right)) | ((above < left) & (above < right));
    return (2 * sides + (-is_extreme & (2 * above - sides))) >> 2;
}

/* Return the class, from -4 to 4, that `quantiser` gives to `gradient`.
 * A gradient is the difference of two neighbouring samples. Its class is its sign, times the number of the quantiser's
 * thresholds that its magnitude reaches. */
INLINE int gradient_class(const Quantiser *quantiser, int gradient)
{
    int magnitude = abs(gradient);
    int size = 0;
    UNROLLED for (int index = 0; index < 4; index++)
        size += magnitude >= quantiser->thresholds[index];
    int sign = gradient >> 31;
    return (size ^ sign) - sign;
}

/* Return the value, quantiser and context that the camera expects at `position` of the current one of `lines`.
 * `predictor` is the state of the camera's prediction in a RAF's block: its sizes, quantisers and newest lines. `lines`
 * has the three newest lines of one colour of the block. `is_odd` is the position's parity. */
INLINE Prediction predict_position(const Predictor *predictor, const Lines *lines, int position, int is_odd)
{
    int above = lines->above[position];
    int above_left = lines->above[position - 1];
    int first = above - (is_odd ? above_left : lines->two_above[position]);
    int second = above_left - (is_odd ? lines->current[position - 1] : above);
    /* Flat quantiser `n` takes sums up to `n + 5`, if it is finer than the main one. */
    int flat = (int)max64(abs(first) + abs(second) - 5, 0);
    int index = flat < min64(predictor->quantisers[MAIN_QUANTISER].tolerance, MAIN_QUANTISER) ? flat : MAIN_QUANTISER;
    const Quantiser *quantiser = &predictor->quantisers[index];
    return (Prediction){
        .value = is_odd ? predict_from_sides(lines, position) : predict_from_above(lines, position),
        .quantiser = index,
        .context = quantiser->class_weight * gradient_class(quantiser, first) + gradient_class(quantiser, second),
    };
}

/* Begin the next line of `colour`, which is number `line` in its band: set its borders, and fill its gaps.
 * `predictor` is the state of the camera's prediction in a RAF's block: its sizes, quantisers and newest lines. Gaps
 * are positions without a sample, and the borders are one extra position at either end. Return that colour's lines. */
INLINE Lines *start_line(Predictor *predictor, int colour, int line)
{
    Lines *lines = &predictor->lines[colour];
    *lines = (Lines){lines->two_above, lines->current, lines->above, predictor->sites[colour][line]};
    int positions = predictor->positions;
    lines->current[-1] = lines->above[0];
    lines->current[positions] = lines->above[positions - 1];
    for (int position = 0; position < positions; position += 2)
        if (lines->sites[position] == GAP)
            lines->current[position] = predict_from_above(lines, position);
    return lines;
}

/* Copy the samples of the current one of `lines` to their `band` of the mosaic.
 * `predictor` is the state of the camera's prediction in a RAF's block: its sizes, quantisers and newest lines. `lines`
 * has the three newest lines of one colour of the block. */
INLINE void store_line(const Predictor *predictor, const Lines *lines, uint16_t *band)
{
    for (int position = 0; position < predictor->positions; position++)
        if (lines->sites[position] != GAP)
            band[lines->sites[position]] = (uint16_t)lines->current[position];
}

/* Return how many steps of `step` lead from `predicted` to `sample`. Where clipping has put the sample between two
 * steps, it is the one that lies outside the samples' range. */
INLINE int steps_to(int sample, int predicted, int step)
{
    int difference = sample - predicted;
    if (step == 1)
        return difference;
    int steps = difference / step;
    int rest = difference % step;
    return sample == 0 ? steps - (rest < 0) : steps + (rest > 0);
}
