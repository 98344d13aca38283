#include "fujifilm_transcode.h"

#include "../common/integer.h"
#include "fujifilm_lines.h"

enum { STRIDE = BLOCK_COLUMNS + 2 * RAF_MARGIN };
enum { MAX_BATCH = X_TRANS_POSITIONS / 2 };
/* The fraction bits of a stored deviation, of its weight, and of a deviation that counts steps. */
enum { DEVIATION_BITS = 3, DEVIATION_WEIGHT_BITS = 7, STEP_DEVIATION_BITS = 8 };
/* A context starts as if it had seen this many samples, and is halved when it has more than that many. */
enum { INITIAL_COUNT = 8, MAX_COUNT = 2048 };

/* What is known of one place of the block: its sample in the low half, and its deviation in the high half.
 * It is zero until the sample is coded. */
typedef uint32_t Known;

enum { STALE = -1 };

/* The deviations, in steps, of the recent samples of one context. */
typedef struct {
    int64_t sum;
    int32_t count;
    /* The scale index for their mean, or STALE if they have changed since it was worked out. */
    int32_t scale_index;
} Calibration;

/* The samples at the even, or at the odd, positions of a line. */
typedef struct {
    int count;
    int positions[MAX_BATCH];
    Known *places[MAX_BATCH];
    int predicted[MAX_BATCH];
    int step[MAX_BATCH];
    /* With FRACTION_BITS: each sample's expected value, and the same in steps from the camera's prediction. */
    int32_t mean[MAX_BATCH];
    int32_t mean_steps[MAX_BATCH];
    Calibration *contexts[MAX_BATCH];
    uint8_t scale_index[MAX_BATCH];
    int32_t steps[MAX_BATCH];
} Batch;

/* Return the scale index for a mean `deviation` in steps: the last whose threshold it reaches, or 0.
 * A deviation is a RAF sample's distance from its predicted mean. A step is the distance between the values that a
 * sample can take. `model` has each site's neighbours and fitted weights, and the thresholds of the scale indices. */
INLINE int scale_index_of(const RafModel *model, int32_t deviation)
{
    int index = 0;
    UNROLLED for (int width = SCALE_COUNT; width > 1; width -= width / 2)
        index += -(deviation >= model->scale_thresholds[index + width / 2]) & (width / 2);
    return index;
}

/* Return a weighted sum of `deviations` as a number of steps of `step`, with STEP_DEVIATION_BITS.
 * A deviation is a RAF sample's distance from its predicted mean. A step is the distance between the values that a
 * sample can take. */
INLINE int32_t in_steps(int32_t deviations, int step)
{
    return (deviations >> (DEVIATION_BITS + DEVIATION_WEIGHT_BITS - STEP_DEVIATION_BITS)) / step;
}

/* Return the sum of the products of a sample's neighbours' `values` and their `weights`, modulo 2**32. */
INLINE int32_t weighted_sum(const uint32_t *values, const int32_t *weights)
{
    uint32_t sum = 0;
    for (int index = 0; index < RAF_NEIGHBOURS; index++)
        sum += values[index] * (uint32_t)weights[index];
    return (int32_t)sum;
}

/* What a sample's neighbours say of it. */
typedef struct {
    /* With FRACTION_BITS. */
    int32_t mean;
    /* With DEVIATION_BITS + DEVIATION_WEIGHT_BITS. */
    int32_t deviation;
} Estimate;

/* Estimate the sample at `place`, which is of this `site`, from its neighbours.
 * A deviation is a RAF sample's distance from its predicted mean. `model` has each site's neighbours and fitted
 * weights, and the thresholds of the scale indices. A place holds a coded sample and its distance from its mean, in an
 * array of the block with margins. `site` numbers its position in the repeating cell. Return its mean and its expected
 * deviation. */
INLINE Estimate estimate_sample(const RafModel *model, const Known *place, int site)
{
    uint32_t samples[RAF_NEIGHBOURS];
    uint32_t deviations[RAF_NEIGHBOURS];
    for (int index = 0; index < RAF_NEIGHBOURS; index++) {
        Known neighbour = place[model->offsets[site * RAF_NEIGHBOURS + index]];
        samples[index] = neighbour & UINT16_MAX;
        deviations[index] = neighbour >> 16;
    }
    int32_t deviation = weighted_sum(deviations, model->deviation_weights + site * RAF_NEIGHBOURS);
    int set = 0;
    for (int index = 0; index < min64(model->set_counts[site], RAF_WEIGHT_SETS) - 1; index++)
        set += deviation >> DEVIATION_WEIGHT_BITS >= model->set_thresholds[site * (RAF_WEIGHT_SETS - 1) + index];
    return (Estimate){weighted_sum(samples, model->weights + (site * RAF_WEIGHT_SETS + set) * RAF_NEIGHBOURS), deviation};
}

/* Fill `batch` with the distributions of the samples of one parity of the current one of `lines`.
 * `known` points to the first place of band number `band`, of `bands`. `calibrations` is (2, SCALE_COUNT).
 * `model` has each site's neighbours and fitted weights, and the thresholds of the scale indices. A place holds a coded
 * sample and its distance from its mean, in an array of the block with margins. A batch is the samples at the even, or
 * at the odd, positions of one line. `lines` has the newest lines of one colour. A calibration records how far samples
 * really lay from their means after one estimate of that distance. `predictor` is the state of the camera's own
 * prediction in the block. */
INLINE void predict_batch(Batch *batch, const RafModel *model, const Predictor *predictor, const Lines *lines, int is_odd,
                          Known *known, int64_t band, int64_t bands, Calibration (*calibrations)[SCALE_COUNT])
{
    int32_t highest_mean = predictor->highest * ONE;
    int count = 0;
    for (int position = is_odd; position < predictor->positions; position += 2) {
        if (lines->sites[position] == GAP)
            continue;
        int row = lines->sites[position] / BLOCK_COLUMNS;
        int column = lines->sites[position] % BLOCK_COLUMNS;
        int site = row % model->cell_rows * model->cell_columns + column % model->cell_columns;
        Known *place = known + row * STRIDE + column;
        Estimate estimate = estimate_sample(model, place, site);
        Prediction prediction = predict_position(predictor, lines, position, is_odd);
        int step = predictor->quantisers[prediction.quantiser].step;
        int64_t block_row = band * BAND_ROWS + row;
        int is_inside = block_row >= RAF_MARGIN && block_row < bands * BAND_ROWS - RAF_MARGIN && column >= RAF_MARGIN &&
                        column < BLOCK_COLUMNS - RAF_MARGIN;
        int uses_weights = is_inside && model->set_counts[site] > 0;
        batch->positions[count] = position;
        batch->places[count] = place;
        batch->predicted[count] = prediction.value;
        batch->step[count] = step;
        batch->mean[count] = uses_weights ? (int32_t)clamp(estimate.mean, 0, highest_mean) : prediction.value * ONE;
        batch->mean_steps[count] = (batch->mean[count] - prediction.value * ONE) / step;

        Calibration *context = &calibrations[uses_weights][scale_index_of(model, in_steps(estimate.deviation, step))];
        if (context->scale_index == STALE)
            context->scale_index = scale_index_of(model, (int32_t)(context->sum / context->count));
        batch->contexts[count] = context;
        batch->scale_index[count] = (uint8_t)context->scale_index;
        count++;
    }
    batch->count = count;
}

/* Code the steps of a colour's first `batch`. The camera predicts zeros for it, in steps of one, so each sample is coded
 * as its difference from the one before, which also becomes its mean.
 * A step is the distance between the values that a sample can take. A batch is the samples at the even, or at the odd,
 * positions of one line. `predictor` is the state of the camera's own prediction in the block. */
static void code_first_batch(Coder *coder, Batch *batch, const Predictor *predictor)
{
    int32_t differences[MAX_BATCH];
    for (int index = 0; index < batch->count; index++) {
        batch->mean_steps[index] = 0;
        batch->scale_index[index] = (uint8_t)(4 * predictor->bits - 4);
        differences[index] = coder->encoding ? batch->steps[index] - (index ? batch->steps[index - 1] : 0) : 0;
    }
    code_logistic(coder, batch->count, batch->mean_steps, batch->scale_index, differences);
    for (int index = 0, previous = 0; index < batch->count; previous = batch->steps[index++]) {
        batch->mean[index] = previous * ONE;
        batch->steps[index] = (int32_t)((uint32_t)(previous + differences[index]) & (uint32_t)predictor->highest);
    }
}

/* Turn the coded steps of `batch` into samples of the current one of `lines`, and learn from their deviations.
 * A deviation is a RAF sample's distance from its predicted mean. A step is the distance between the values that a
 * sample can take. A batch is the samples at the even, or at the odd, positions of one line. `lines` has the newest
 * lines of one colour. A calibration records how far samples really lay from their means after one estimate of that
 * distance. `predictor` is the state of the camera's own prediction in the block. */
INLINE void store_batch(const Batch *batch, const Predictor *predictor, const Lines *lines,
                        Calibration (*calibrations)[SCALE_COUNT])
{
    for (int index = 0; index < batch->count; index++) {
        int64_t unclipped = batch->predicted[index] + (int64_t)batch->steps[index] * batch->step[index];
        int32_t sample = (int32_t)clamp(unclipped, 0, predictor->highest);
        int32_t deviation = (int32_t)min64(abs(sample * ONE - batch->mean[index]) >> (FRACTION_BITS - DEVIATION_BITS),
                                           UINT16_MAX);
        lines->current[batch->positions[index]] = sample;
        *batch->places[index] = (Known)sample | (Known)deviation << 16;
        batch->contexts[index]->sum += in_steps(deviation << DEVIATION_WEIGHT_BITS, batch->step[index]);
        batch->contexts[index]->count++;
        batch->contexts[index]->scale_index = STALE;
    }
    for (int uses_weights = 0; uses_weights < 2; uses_weights++)
        for (int index = 0; index < SCALE_COUNT; index++) {
            Calibration *context = &calibrations[uses_weights][index];
            if (context->count > MAX_COUNT)
                *context = (Calibration){context->sum >> 1, context->count >> 1, STALE};
        }
}

/* Encode or decode all `samples` of one `colour` of `block`. `known` points to the block's first place.
 * `model` has each site's neighbours and fitted weights, and the thresholds of the scale indices. A place holds a coded
 * sample and its distance from its mean, in an array of the block with margins. `predictor` is the state of the
 * camera's own prediction in the block. */
static void code_colour(Coder *coder, const RafBlock *block, const RafModel *model, Predictor *predictor, int colour,
                        Known *known, uint16_t *samples)
{
    Calibration calibrations[2][2][SCALE_COUNT];
    for (int kind = 0; kind < 4; kind++)
        for (int index = 0; index < SCALE_COUNT; index++)
            calibrations[kind / 2][kind % 2][index] =
                (Calibration){INITIAL_COUNT * model->scale_thresholds[index], INITIAL_COUNT, STALE};
    Batch batch;
    int64_t coded_count = 0;
    for (int64_t band = 0; band < block->bands; band++, known += BAND_ROWS * STRIDE, samples += BAND_SAMPLES) {
        set_tolerance(predictor, block->tolerances[band]);
        for (int line = 0; line < lines_per_band(colour); line++) {
            const Lines *lines = start_line(predictor, colour, line);
            for (int is_odd = 0; is_odd < 2; is_odd++) {
                predict_batch(&batch, model, predictor, lines, is_odd, known, band, block->bands, calibrations[is_odd]);
                for (int index = 0; index < batch.count && coder->encoding; index++) {
                    int sample = samples[lines->sites[batch.positions[index]]];
                    batch.steps[index] = steps_to(sample, batch.predicted[index], batch.step[index]);
                }
                if (coded_count == 0)
                    code_first_batch(coder, &batch, predictor);
                else
                    code_logistic(coder, batch.count, batch.mean_steps, batch.scale_index, batch.steps);
                store_batch(&batch, predictor, lines, calibrations[is_odd]);
                coded_count += batch.count;
            }
            if (!coder->encoding)
                store_line(predictor, lines, samples);
        }
    }
}

Status code_raf_samples(Coder *coder, const RafBlock *block, const RafModel *model, uint16_t *samples)
{
    static const int colour_order[COLOURS] = {GREEN, RED, BLUE};
    Scratch scratch = {0};
    Predictor *predictor = scratch_alloc(&scratch, 1, sizeof(Predictor));
    Known *known = scratch_alloc(&scratch, ((int64_t)block->bands * BAND_ROWS + 2 * RAF_MARGIN) * STRIDE, sizeof(Known));
    if (!scratch.failed) {
        start_predictor(predictor, block);
        for (int index = 0; index < COLOURS; index++)
            code_colour(coder, block, model, predictor, colour_order[index], known + RAF_MARGIN * (STRIDE + 1), samples);
    }
    return scratch_free(&scratch);
}
