#include "plain.h"

#include "bits.h"

/* Unpack one run of `layout`, which starts at `data` and has its highest bits first, to `samples`.
 * A run is a group of uncompressed samples, usually a row, that starts on a byte. `layout` gives its samples, its bytes
 * and the bits of each sample. */
INLINE void read_run_highest_first(PlainRuns layout, const uint8_t *data, uint16_t *samples)
{
    for (int64_t index = 0; index < layout.run_samples; index++)
        samples[index] = (uint16_t)top_bits(peek_bits(data, layout.run_bytes, index * layout.bits), layout.bits);
}

/* Unpack one run of `layout`, which starts at `data` and has its lowest bits first, to `samples`.
 * A run is a group of uncompressed samples, usually a row, that starts on a byte. `layout` gives its samples, its bytes
 * and the bits of each sample. */
INLINE void read_run_lowest_first(PlainRuns layout, const uint8_t *data, uint16_t *samples)
{
    uint32_t pending = 0;
    int pending_count = 0;
    for (int64_t index = 0; index < layout.run_samples; index++) {
        for (; pending_count < layout.bits; pending_count += 8)
            pending |= (uint32_t)*data++ << pending_count;
        samples[index] = (uint16_t)(pending & ((1u << layout.bits) - 1));
        pending >>= layout.bits;
        pending_count -= layout.bits;
    }
}

void read_plain(const PlainRuns *layout, const uint8_t *data, uint16_t *samples)
{
    for (int64_t run = 0; run < layout->runs; run++) {
        const uint8_t *run_data = data + run * layout->run_bytes;
        uint16_t *run_samples = samples + run * layout->run_samples;
        if (layout->highest_first)
            read_run_highest_first(*layout, run_data, run_samples);
        else
            read_run_lowest_first(*layout, run_data, run_samples);
    }
}

/* Pack one run of `layout` from `samples` into `data`. Return the bytes that it fills, or BUFFER_OVERFLOW.
 * A run is a group of uncompressed samples, usually a row, that starts on a byte. `layout` gives its samples, its bytes
 * and the bits of each sample. */
INLINE int64_t write_run(PlainRuns layout, const uint16_t *samples, uint8_t *data)
{
    const uint32_t mask = (1u << layout.bits) - 1;
    BitWriter writer = start_bits(data, layout.run_bytes);
    if (layout.highest_first) {
        for (int64_t index = 0; index < layout.run_samples; index++)
            put_bits(&writer, samples[index] & mask, layout.bits);
        return finish_bits(&writer, PAD_WITH_ZEROS);
    }
    for (int64_t index = 0; index < layout.run_samples; index++)
        put_bits_lowest_first(&writer, samples[index] & mask, layout.bits);
    return finish_bits_lowest_first(&writer);
}

int64_t write_plain(const PlainRuns *layout, const uint16_t *samples, uint8_t *data)
{
    for (int64_t run = 0; run < layout->runs; run++)
        if (write_run(*layout, samples + run * layout->run_samples, data + run * layout->run_bytes) == BUFFER_OVERFLOW)
            return BUFFER_OVERFLOW;
    return layout->runs * layout->run_bytes;
}
