#include "base.h"

#include "../common/simd.h"

/* These are the format's constants of the same names in `warp.py` and `isp.py`. */
#define SUBPIXEL_BITS 6
#define SUBPIXELS (1 << SUBPIXEL_BITS)
#define REACH 2
#define PLANE_LIMIT (1 << 18)
#define FILTER_BITS 7
#define SHADING_BITS 11
#define MAX_GAIN (16 << SHADING_BITS)

/* The colour map gives four planes. Their mean, the brightness, is stored after them. */
#define COLOURS 4
#define BRIGHTNESS_PLANE COLOURS
/* The number of rows that the inverse ISP's filter reads. */
#define FILTER_ROWS (2 * REACH + 1)
/* More than the magnitude of any field. With it added, a sum is positive, and truncating that rounds it down. */
#define FIELD_BIAS (1 << 29)

/* Evaluates `field` along one `row` of the mosaic into `values`. `sums` is working space. Both are `columns` long. */
static void evaluate_field_row(const SeparableField *field, int64_t row, int64_t columns, double *restrict sums,
                               int32_t *restrict values)
{
    const double *factors = field->row_factors + row * field->terms;
    for (int64_t column = 0; column < columns; column++)
        sums[column] = FIELD_BIAS + factors[0] * field->column_basis[column];
    for (int64_t term = 1; term < field->terms; term++)
        for (int64_t column = 0; column < columns; column++)
            sums[column] += factors[term] * field->column_basis[term * columns + column];
    for (int64_t column = 0; column < columns; column++)
        values[column] = (int32_t)sums[column] - FIELD_BIAS;
}

/* The bits that each channel has in a packed pixel: its own eight, and room for the interpolation's weights. */
#define CHANNEL_BITS 21

/* Packs a pixel's three bytes into one word, CHANNEL_BITS apart, so that one multiplication weights them all. */
INLINE uint64_t pack_rgb(const uint8_t *rgb)
{
    return rgb[0] | ((uint64_t)rgb[1] << CHANNEL_BITS) | ((uint64_t)rgb[2] << (2 * CHANNEL_BITS));
}

/* Resamples the guide bilinearly into rows `first_row` to `end_row` - 1 of `warped`, the whole mosaic's RGB pixels.
 *
 * `shared_job` holds the guide, the mosaic's width, and the warp's displacements down and across. It fails only if
 * memory runs out. */
Status warp_rows(const WarpJob *shared_job, int64_t first_row, int64_t end_row, uint8_t *warped)
{
    /* With a local copy, the compiler knows that the stores to `warped` do not change it. */
    const WarpJob job = *shared_job;
    const uint64_t rounding = pack_rgb((uint8_t[]){1, 1, 1}) * (SUBPIXELS * SUBPIXELS / 2);
    Scratch scratch = {0};
    double *sums = scratch_alloc(&scratch, job.columns, sizeof(double));
    int32_t *down = scratch_alloc(&scratch, job.columns, sizeof(int32_t));
    int32_t *across = scratch_alloc(&scratch, job.columns, sizeof(int32_t));
    for (int64_t row = first_row; row < end_row && !scratch.failed; row++) {
        evaluate_field_row(&job.down, row, job.columns, sums, down);
        evaluate_field_row(&job.across, row, job.columns, sums, across);
        uint8_t *out = warped + 3 * row * job.columns;
        for (int64_t column = 0; column < job.columns; column++, out += 3) {
            int64_t y = clamp(down[column] + row * SUBPIXELS, 0, (job.guide_rows - 1) * SUBPIXELS);
            int64_t x = clamp(across[column] + column * SUBPIXELS, 0, (job.guide_columns - 1) * SUBPIXELS);
            uint64_t bottom_weight = y & (SUBPIXELS - 1);
            uint64_t right_weight = x & (SUBPIXELS - 1);
            /* A neighbour with no weight may lie outside the guide, so it is not read. */
            int64_t to_right = right_weight ? job.column_stride : 0;
            const uint8_t *above =
                job.guide + (y >> SUBPIXEL_BITS) * job.row_stride + (x >> SUBPIXEL_BITS) * job.column_stride;
            const uint8_t *below = above + (bottom_weight ? job.row_stride : 0);
            uint64_t top = pack_rgb(above) * (SUBPIXELS - right_weight) + pack_rgb(above + to_right) * right_weight;
            uint64_t bottom = pack_rgb(below) * (SUBPIXELS - right_weight) + pack_rgb(below + to_right) * right_weight;
            uint64_t mixed = top * (SUBPIXELS - bottom_weight) + bottom * bottom_weight + rounding;
            UNROLLED for (int channel = 0; channel < 3; channel++)
                out[channel] = (uint8_t)(mixed >> (2 * SUBPIXEL_BITS + channel * CHANNEL_BITS));
        }
    }
    return scratch_free(&scratch);
}

/* The colour map's four results for one pixel. */
typedef int32_t Colours __attribute__((vector_size(4 * COLOURS), aligned(4), may_alias));

/* Maps one RGB pixel to the sensor's four colours, unclipped: the sum of the `tables` of its three channel pairs.
 *
 * `tables` is (3, 256 * 256, 4), and is indexed by the bytes of red and green, green and blue, and blue and red. */
INLINE Colours look_up_colours(const int32_t *tables, const uint8_t *rgb)
{
    const Colours *entries = (const Colours *)tables;
    return entries[(rgb[0] << 8) | rgb[1]] + entries[(1 << 16) | (rgb[1] << 8) | rgb[2]] +
           entries[(2 << 16) | (rgb[2] << 8) | rgb[0]];
}

/* Applies the colour map's `tables` to `count` RGB pixels, and writes four clipped colours for each to `planes`.
 *
 * The colour map is the inverse ISP's first step, which turns the guide's RGB into the sensor's four colours by
 * look-up tables. `tables` is (3, 256 * 256, 4), with one table for each pair of channels, and `planes` is (count,
 * 4). */
void map_pixels(const int32_t *tables, const uint8_t *rgb, int64_t count, int32_t *planes)
{
    for (int64_t pixel = 0; pixel < count; pixel++)
        ((Colours *)planes)[pixel] = look_up_colours(tables, rgb + 3 * pixel);
    for (int64_t i = 0; i < COLOURS * count; i++)
        planes[i] = planes[i] < -PLANE_LIMIT ? -PLANE_LIMIT : planes[i] > PLANE_LIMIT ? PLANE_LIMIT : planes[i];
}

/* Applies the colour map to one `row` of the guide, or to the nearest row if that lies outside.
 *
 * `planes` receives a row of each colour and then one of brightness, `stride` apart. Each starts and ends with REACH
 * copies of its edge. `pixels` is working space for `stride` pixels.
 *
 * The colour map is the inverse ISP's first step, which turns the guide's RGB into the sensor's four colours by
 * look-up tables. `job` holds the warped guide, the mosaic's size and pattern, and the inverse ISP's tables, filter
 * weights and shading. */
static void map_row(const IspJob *job, int64_t row, Colours *restrict pixels, int32_t *restrict planes, int64_t stride)
{
    const int32_t *tables = job->tables;
    const uint8_t *rgb = job->guide + 3 * clamp(row, 0, job->rows - 1) * job->columns;
    const int64_t columns = job->columns;
    for (int64_t column = 0; column < columns; column++, rgb += 3)
        pixels[REACH + column] = look_up_colours(tables, rgb);
    for (int margin = 0; margin < REACH; margin++) {
        pixels[margin] = pixels[REACH];
        pixels[REACH + columns + margin] = pixels[REACH + columns - 1];
    }
    for (int64_t column = 0; column < columns + 2 * REACH; column += LANES) {
        /* The pixels are de-interleaved in two steps: even colours from odd ones, and then each from the other. */
        ints by_parity[2][2];
        UNROLLED for (int half = 0; half < 2; half++) {
            const int32_t *from = (const int32_t *)(pixels + column) + 2 * half * LANES;
            by_parity[0][half] = load_evens(from);
            by_parity[1][half] = load_evens(from + 1);
        }
        ints sum = {0};
        UNROLLED for (int colour = 0; colour < COLOURS; colour++) {
            ints values = every_other(by_parity[colour % 2][0], by_parity[colour % 2][1], colour / 2);
            values = clamp_ints(values, -PLANE_LIMIT, PLANE_LIMIT);
            store_ints(planes + colour * stride + column, values);
            sum += values;
        }
        store_ints(planes + BRIGHTNESS_PLANE * stride + column, sum >> 2);
    }
}

/* Returns the filter's weighted sum, which wraps at 32 bits, for a vector of adjacent sites in one plane.
 *
 * `rows` are the mapped rows around the sites, and `offset` is where the plane and the first site's column lie in each.
 * `weights` has a weight for each site and tap, with the taps ISP_SITES apart.
 *
 * The filter is the inverse ISP's, of 13 taps in a diamond. A mapped row is a row of the guide that has been turned
 * into the sensor's four colours and their mean, as five planes. */
INLINE uints filter_plane(const int32_t *const rows[FILTER_ROWS], int64_t offset, const int32_t *weights)
{
    static const int TAPS[ISP_TAPS][2] = {{0, 0}, {-2, 0}, {-1, -1}, {-1, 0}, {-1, 1}, {0, -2}, {0, -1},
                                          {0, 1}, {0, 2},  {1, -1},  {1, 0},  {1, 1},  {2, 0}};
    uints sum = {0};
    UNROLLED for (int tap = 0; tap < ISP_TAPS; tap++) {
        ints samples = load_ints(rows[REACH + TAPS[tap][0]] + offset + REACH + TAPS[tap][1]);
        sum += (uints)samples * (uints)load_ints(weights + tap * ISP_SITES);
    }
    return sum;
}

/* Computes one `row` of the base into `out`: filters the mapped `rows` around it, and applies the shading gain.
 *
 * The planes within each of `rows` lie `stride` apart. `sums` is working space for one row, and `gains` for a row of
 * each colour, also `stride` apart.
 *
 * A mapped row is a row of the guide that has been turned into the sensor's four colours and their mean, as five
 * planes. `job` holds the warped guide, the mosaic's size and pattern, and the inverse ISP's tables, filter weights
 * and shading. */
static void filter_and_shade_row(const IspJob *job, int64_t row, const int32_t *const rows[FILTER_ROWS], int64_t stride,
                                 double *sums, int32_t *gains, int32_t *out)
{
    const int32_t *colours = job->colours + row % job->pattern_rows * ISP_SITES;
    const int32_t *colour_weights = job->weights + row % job->pattern_rows * 2 * ISP_TAPS * ISP_SITES;
    const int32_t *brightness_weights = colour_weights + ISP_TAPS * ISP_SITES;
    const int64_t period = job->pattern_columns;
    const int64_t sites_per_vector = LANES % period;
    int colours_in_row = 0; /* A bit for each. */
    for (int64_t site = 0; site < period; site++)
        colours_in_row |= 1 << colours[site];
    for (int colour = 0; colour < COLOURS; colour++)
        if (colours_in_row & (1 << colour))
            evaluate_field_row(&job->shading[colour], row, job->columns, sums, gains + colour * stride);

    int64_t site = 0; /* The column in the pattern of the vector's first lane. */
    for (int64_t column = 0; column < job->columns; column += LANES) {
        uints total = filter_plane(rows, BRIGHTNESS_PLANE * stride + column, brightness_weights + site);
        ints gain = {0};
        for (int colour = 0; colour < COLOURS; colour++)
            if (colours_in_row & (1 << colour)) {
                ints has_colour = load_ints(colours + site) == colour;
                total += filter_plane(rows, colour * stride + column, colour_weights + site) & (uints)has_colour;
                gain |= load_ints(gains + colour * stride + column) & has_colour;
            }
        gain = clamp_ints(gain + (1 << SHADING_BITS), 0, MAX_GAIN);
        /* The product is taken in two parts, because the whole would need 40 bits. */
        ints filtered = (ints)total >> FILTER_BITS;
        ints low_bits = filtered & ((1 << SHADING_BITS) - 1);
        ints shaded = (filtered >> SHADING_BITS) * gain + ((low_bits * gain) >> SHADING_BITS);
        store_partial_ints(out + column, clamp_ints(shaded, job->lowest, job->highest), job->columns - column);
        site += sites_per_vector - (site + sites_per_vector >= period ? period : 0);
    }
}

/* Runs the inverse ISP for rows `first_row` to `end_row` - 1, and writes them into `base`, the whole mosaic's.
 *
 * `job` holds the warped guide, the mosaic's size and pattern, and the inverse ISP's tables, filter weights and
 * shading. It fails only if memory runs out. */
Status invert_isp_rows(const IspJob *job, int64_t first_row, int64_t end_row, int32_t *base)
{
    Scratch scratch = {0};
    /* An odd number of cache lines, so that the planes fall into different sets of the cache. */
    const int64_t stride = round_up(job->columns + 2 * REACH + LANES, 32) + 16;
    const int64_t row_size = (COLOURS + 1) * stride;
    /* The last FILTER_ROWS mapped rows, as a ring buffer. */
    int32_t *ring = scratch_alloc(&scratch, FILTER_ROWS * row_size, sizeof(int32_t));
    int32_t *gains = scratch_alloc(&scratch, COLOURS * stride, sizeof(int32_t));
    Colours *pixels = scratch_alloc(&scratch, stride, sizeof(Colours));
    double *sums = scratch_alloc(&scratch, job->columns, sizeof(double));
    for (int64_t mapped = 0; mapped < end_row - first_row + 2 * REACH && !scratch.failed; mapped++) {
        map_row(job, first_row - REACH + mapped, pixels, ring + mapped % FILTER_ROWS * row_size, stride);
        if (mapped >= 2 * REACH) {
            const int32_t *rows[FILTER_ROWS];
            for (int i = 0; i < FILTER_ROWS; i++)
                rows[i] = ring + (mapped + 1 + i) % FILTER_ROWS * row_size;
            int64_t row = first_row + mapped - 2 * REACH;
            filter_and_shade_row(job, row, rows, stride, sums, gains, base + row * job->columns);
        }
    }
    return scratch_free(&scratch);
}
