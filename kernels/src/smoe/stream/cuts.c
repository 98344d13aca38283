#include "cuts.h"

#include "pixels.h"

/* Blocks of this side are sought this many samples away. */
enum { BLOCK = 8, REACH = 6 };
/* Every block counts as having this much more detail, so that noise on a flat picture is no cut. */
enum { DETAIL_FLOOR = BLOCK * BLOCK };
enum { COLUMNS_AT_ONCE = 512 };

/* Write the means of `count` squares of `factor` samples a side, which lie side by side at `from`. `from` is a
 * pointer and a row stride, and `to` gets one byte for each square. */
INLINE void average_squares(View from, int count, int factor, uint8_t *restrict to)
{
    uint16_t sums[COLUMNS_AT_ONCE];
    for (int x = 0; x < count * factor; x++) {
        uint16_t sum = 0;
        for (int y = 0; y < factor; y++)
            sum += from.at[y * from.stride + x];
        sums[x] = sum;
    }
    for (int square = 0; square < count; square++) {
        uint16_t sum = 0;
        for (int x = 0; x < factor; x++)
            sum += sums[square * factor + x];
        to[square] = (uint8_t)(sum / (factor * factor));
    }
}

/* Shrink `luma`, of `height` by `width`, into `thumbnail`, by the mean of each square of `factor` samples a side. */
void smoe_thumbnail(const uint8_t *luma, int height, int width, int factor, uint8_t *thumbnail)
{
    for (int y = 0; y < height; y += factor)
        for (int x = 0; x < width; x += COLUMNS_AT_ONCE) {
            View from = {luma + (ptrdiff_t)y * width + x, width};
            int count = min_int(width - x, COLUMNS_AT_ONCE) / factor;
            if (factor == 8)
                average_squares(from, count, 8, thumbnail);
            else if (factor == 4)
                average_squares(from, count, 4, thumbnail);
            else
                average_squares(from, count, factor, thumbnail);
            thumbnail += count;
        }
}

/* Return the sum of a block's absolute differences from its mean. */
static int detail_of(View block)
{
    uint8_t level[BLOCK] = {0};
    View flat = {level, 0};
    memset(level, sum_of_differences(block, flat, BLOCK, 0) / (BLOCK * BLOCK), BLOCK);
    return sum_of_differences(block, flat, BLOCK, 0);
}

/* Return the share of the detail in `thumbnail`, a frame's shrunk luma, that motion from the `previous` one fails to
 * explain. Both are `height` by `width`. */
float smoe_novelty(const uint8_t *thumbnail, const uint8_t *previous, int height, int width)
{
    int64_t all_detail = 1;
    int64_t unexplained = 0;
    for (int y = 0; y + BLOCK <= height; y += BLOCK)
        for (int x = 0; x + BLOCK <= width; x += BLOCK) {
            View block = {thumbnail + (ptrdiff_t)y * width + x, width};
            int detail = detail_of(block) + DETAIL_FLOOR;
            int least = min_int(detail, sum_of_differences(block, (View){previous + (ptrdiff_t)y * width + x, width}, BLOCK, 0));
            for (int top = max_int(y - REACH, 0); top <= min_int(y + REACH, height - BLOCK) && 2 * least > detail; top++)
                for (int left = max_int(x - REACH, 0); left <= min_int(x + REACH, width - BLOCK); left++)
                    least = min_int(least, sum_of_differences(block, (View){previous + (ptrdiff_t)top * width + left, width}, BLOCK, 0));
            all_detail += detail;
            unexplained += least;
        }
    return (float)unexplained / (float)all_detail;
}
