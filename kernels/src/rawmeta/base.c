#include "base.h"

#include "../common/simd.h"

#define SUBPIXEL_BITS 6
#define SUBPIXELS (1 << SUBPIXEL_BITS)
#define COLOURS 4
#define BRIGHTNESS COLOURS
#define REACH 2
#define SPAN (2 * REACH + 1)
#define PLANE_LIMIT (1 << 18)
#define FILTER_BITS 7
#define SHADING_BITS 11
#define MAX_GAIN (16 << SHADING_BITS)
/* More than any field's value, so that truncating the sum rounds it down. */
#define FIELD_LIFT (1 << 29)

static void evaluate_row(const SeparatedField *field, int64_t row, int64_t columns, double *restrict sums,
                         int32_t *restrict values)
{
    const double *factors = field->by_row + row * field->terms;
    for (int64_t column = 0; column < columns; column++)
        sums[column] = FIELD_LIFT + factors[0] * field->across[column];
    for (int64_t term = 1; term < field->terms; term++)
        for (int64_t column = 0; column < columns; column++)
            sums[column] += factors[term] * field->across[term * columns + column];
    for (int64_t column = 0; column < columns; column++)
        values[column] = (int32_t)sums[column] - FIELD_LIFT;
}

/* Red, green and blue ride in one word, with room for the interpolation's weights. */
#define CHANNEL_BITS 21

INLINE uint64_t spread_out(const uint8_t *rgb)
{
    return rgb[0] | ((uint64_t)rgb[1] << CHANNEL_BITS) | ((uint64_t)rgb[2] << (2 * CHANNEL_BITS));
}

Status warp_rows(const WarpJob *shared, int64_t first, int64_t end, uint8_t *warped)
{
    const WarpJob job = *shared;
    const uint64_t half = spread_out((uint8_t[]){1, 1, 1}) * (SUBPIXELS * SUBPIXELS / 2);
    Scratch scratch = {0};
    double *sums = take(&scratch, job.columns, sizeof(double));
    int32_t *down = take(&scratch, job.columns, sizeof(int32_t));
    int32_t *across = take(&scratch, job.columns, sizeof(int32_t));
    for (int64_t row = first; row < end && !scratch.failed; row++) {
        evaluate_row(&job.down, row, job.columns, sums, down);
        evaluate_row(&job.across, row, job.columns, sums, across);
        uint8_t *out = warped + 3 * row * job.columns;
        for (int64_t column = 0; column < job.columns; column++, out += 3) {
            int64_t y = clamp(down[column] + row * SUBPIXELS, 0, (job.guide_rows - 1) * SUBPIXELS);
            int64_t x = clamp(across[column] + column * SUBPIXELS, 0, (job.guide_columns - 1) * SUBPIXELS);
            uint64_t lower = y & (SUBPIXELS - 1), right = x & (SUBPIXELS - 1);
            /* A neighbour with no weight may lie outside the guide. */
            int64_t to_right = right ? job.column_stride : 0;
            const uint8_t *above =
                job.guide + (y >> SUBPIXEL_BITS) * job.row_stride + (x >> SUBPIXEL_BITS) * job.column_stride;
            const uint8_t *below = above + (lower ? job.row_stride : 0);
            uint64_t top = spread_out(above) * (SUBPIXELS - right) + spread_out(above + to_right) * right;
            uint64_t bottom = spread_out(below) * (SUBPIXELS - right) + spread_out(below + to_right) * right;
            uint64_t mixed = top * (SUBPIXELS - lower) + bottom * lower + half;
            UNROLLED for (int channel = 0; channel < 3; channel++)
                out[channel] = (uint8_t)(mixed >> (2 * SUBPIXEL_BITS + channel * CHANNEL_BITS));
        }
    }
    return release(&scratch);
}

typedef int32_t Colours __attribute__((vector_size(4 * COLOURS), aligned(4), may_alias));

INLINE Colours sum_of_tables(const int32_t *tables, const uint8_t *rgb)
{
    const Colours *entries = (const Colours *)tables;
    return entries[(rgb[0] << 8) | rgb[1]] + entries[(1 << 16) | (rgb[1] << 8) | rgb[2]] +
           entries[(2 << 16) | (rgb[2] << 8) | rgb[0]];
}

void map_pixels(const int32_t *tables, const uint8_t *rgb, int64_t count, int32_t *planes)
{
    for (int64_t at = 0; at < count; at++)
        ((Colours *)planes)[at] = sum_of_tables(tables, rgb + 3 * at);
    for (int64_t at = 0; at < COLOURS * count; at++)
        planes[at] = planes[at] < -PLANE_LIMIT ? -PLANE_LIMIT : planes[at] > PLANE_LIMIT ? PLANE_LIMIT : planes[at];
}

/* One row of the guide -> a row of each colour and of brightness, `stride` apart, with the edges repeated. */
static void map_colours(const IspJob *job, int64_t row, Colours *restrict pixels, int32_t *restrict planes,
                        int64_t stride)
{
    const int32_t *tables = job->tables;
    const uint8_t *rgb = job->guide + 3 * clamp(row, 0, job->rows - 1) * job->columns;
    const int64_t columns = job->columns;
    for (int64_t column = 0; column < columns; column++, rgb += 3)
        pixels[REACH + column] = sum_of_tables(tables, rgb);
    for (int out = 0; out < REACH; out++) {
        pixels[out] = pixels[REACH];
        pixels[REACH + columns + out] = pixels[REACH + columns - 1];
    }
    for (int64_t column = 0; column < columns + 2 * REACH; column += LANES) {
        ints sum = {0}, halves[2][2];
        UNROLLED for (int half = 0; half < 2; half++) {
            const int32_t *from = (const int32_t *)(pixels + column) + 2 * half * LANES;
            halves[0][half] = load_evens(from);
            halves[1][half] = load_evens(from + 1);
        }
        UNROLLED for (int colour = 0; colour < COLOURS; colour++) {
            ints values = every_other(halves[colour % 2][0], halves[colour % 2][1], colour / 2);
            values = clamp_ints(values, -PLANE_LIMIT, PLANE_LIMIT);
            store_ints(planes + colour * stride + column, values);
            sum += values;
        }
        store_ints(planes + BRIGHTNESS * stride + column, sum >> 2);
    }
}

/* The sum wraps at 32 bits. */
INLINE uints filter(const int32_t *const rows[SPAN], int64_t place, const int32_t *weights)
{
    static const int TAPS[ISP_TAPS][2] = {{0, 0}, {-2, 0}, {-1, -1}, {-1, 0}, {-1, 1}, {0, -2}, {0, -1},
                                          {0, 1}, {0, 2},  {1, -1},  {1, 0},  {1, 1},  {2, 0}};
    uints sum = {0};
    UNROLLED for (int tap = 0; tap < ISP_TAPS; tap++) {
        ints samples = load_ints(rows[REACH + TAPS[tap][0]] + place + REACH + TAPS[tap][1]);
        sum += (uints)samples * (uints)load_ints(weights + tap * ISP_SITES);
    }
    return sum;
}

/* `gains` has room for a row of each colour, `stride` apart, as have the planes in `rows`. */
static void finish_row(const IspJob *job, int64_t row, const int32_t *const rows[SPAN], int64_t stride, double *sums,
                       int32_t *gains, int32_t *out)
{
    const int32_t *colours = job->colours + row % job->pattern_rows * ISP_SITES;
    const int32_t *weights = job->weights + row % job->pattern_rows * 2 * ISP_TAPS * ISP_SITES;
    const int64_t period = job->pattern_columns, advance = LANES % period;
    int present = 0;
    for (int64_t site = 0; site < period; site++)
        present |= 1 << colours[site];
    for (int colour = 0; colour < COLOURS; colour++)
        if (present & (1 << colour))
            evaluate_row(&job->shading[colour], row, job->columns, sums, gains + colour * stride);

    for (int64_t column = 0, site = 0; column < job->columns; column += LANES) {
        uints total = filter(rows, BRIGHTNESS * stride + column, weights + ISP_TAPS * ISP_SITES + site);
        ints gain = {0};
        for (int colour = 0; colour < COLOURS; colour++)
            if (present & (1 << colour)) {
                ints own = load_ints(colours + site) == colour;
                total += filter(rows, colour * stride + column, weights + site) & (uints)own;
                gain |= load_ints(gains + colour * stride + column) & own;
            }
        gain = clamp_ints(gain + (1 << SHADING_BITS), 0, MAX_GAIN);
        /* In two parts, as the whole product would need 40 bits. */
        ints filtered = (ints)total >> FILTER_BITS, fraction = filtered & ((1 << SHADING_BITS) - 1);
        ints shaded = (filtered >> SHADING_BITS) * gain + ((fraction * gain) >> SHADING_BITS);
        store_some_ints(out + column, clamp_ints(shaded, job->lowest, job->highest), job->columns - column);
        site += advance - (site + advance >= period ? period : 0);
    }
}

Status invert_isp_rows(const IspJob *job, int64_t first, int64_t end, int32_t *base)
{
    Scratch scratch = {0};
    int64_t stride = round_up(job->columns + 2 * REACH + LANES, 32) + 16, row_size = (COLOURS + 1) * stride;
    int32_t *planes = take(&scratch, SPAN * row_size, sizeof(int32_t));
    int32_t *gains = take(&scratch, COLOURS * stride, sizeof(int32_t));
    Colours *pixels = take(&scratch, stride, sizeof(Colours));
    double *sums = take(&scratch, job->columns, sizeof(double));
    /* The planes of the last SPAN rows are kept in a ring. */
    for (int64_t mapped = 0; mapped < end - first + 2 * REACH && !scratch.failed; mapped++) {
        map_colours(job, first - REACH + mapped, pixels, planes + mapped % SPAN * row_size, stride);
        if (mapped >= 2 * REACH) {
            const int32_t *rows[SPAN];
            for (int at = 0; at < SPAN; at++)
                rows[at] = planes + (mapped + 1 + at) % SPAN * row_size;
            int64_t row = first + mapped - 2 * REACH;
            finish_row(job, row, rows, stride, sums, gains, base + row * job->columns);
        }
    }
    return release(&scratch);
}
