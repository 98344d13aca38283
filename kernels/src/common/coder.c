#include "coder.h"

#include "integer.h"
#include "simd.h"

#define PROBABILITY_BITS 24
/* The frequencies of a table add up to this. */
#define TOTAL (1u << PROBABILITY_BITS)
#define BUCKET_SIZE (TOTAL / BUCKETS)
/* An entry with at least this frequency is worth guessing. */
#define LIKELY_FREQUENCY (TOTAL / 4 * 3)
/* The number of bit lengths that an escaped offset can have. */
#define ESCAPE_LENGTHS 23
/* From this many symbols on, a call of constriction for their table is quicker than giving each symbol its own. */
#define LONG_RUN 192
/* `next_pushes` prepares about this many symbols at a time, which bounds its memory. */
#define SYMBOLS_PER_PUSH (1 << 16)
/* Among a batch's offsets from their means, this marks one that lies beyond its table. */
#define ESCAPED INT32_MIN
#define CRC_POLYNOMIAL 0xEDB88320

/* Record, for each bucket of each logistic table, the entry in which the bucket begins. */
static void fill_buckets(TableSet *table_set)
{
    for (int table = 0; table < LOGISTIC_TABLES; table++) {
        const uint32_t *starts = table_set->starts + table_set->firsts[table];
        uint32_t entry = 0;
        for (uint32_t bucket = 0; bucket <= BUCKETS; bucket++) {
            while (starts[entry + 1] <= min64(bucket * BUCKET_SIZE, TOTAL - 1))
                entry++;
            table_set->buckets[table][bucket] = (uint16_t)entry;
        }
    }
}

/* Fill the "slicing by 16" CRC tables: `crc[n][byte]` is the remainder of `byte` followed by n zero bytes. */
static void fill_crc_tables(TableSet *table_set)
{
    for (uint32_t byte = 0; byte < 256; byte++) {
        uint32_t crc = byte;
        for (int zeros = 0; zeros < 16; zeros++) {
            for (int bit = 0; bit < 8; bit++)
                crc = (crc >> 1) ^ (crc & 1 ? CRC_POLYNOMIAL : 0);
            table_set->crc[zeros][byte] = crc;
        }
    }
}

void prepare_table_set(TableSet *table_set)
{
    fill_buckets(table_set);
    fill_crc_tables(table_set);
}

/* Return what the four bytes of `word` add to a CRC-32, given four consecutive slicing tables. */
INLINE uint32_t crc_of_word(const uint32_t (*tables)[256], uint32_t word)
{
    return tables[3][word & 255] ^ tables[2][(word >> 8) & 255] ^ tables[1][(word >> 16) & 255] ^ tables[0][word >> 24];
}

/* Add `count` symbols to the stream's checksum, which is zlib's CRC-32 of them as little-endian int32. */
static void update_checksum(Coder *coder, int64_t count, const int32_t *symbols)
{
    const uint32_t(*tables)[256] = coder->table_set->crc;
    const uint32_t *words = (const uint32_t *)symbols;
    uint32_t crc = ~coder->checksum;
    for (; count >= 4; count -= 4, words += 4)
        crc = crc_of_word(tables, words[3]) ^ crc_of_word(tables + 4, words[2]) ^ crc_of_word(tables + 8, words[1]) ^
              crc_of_word(tables + 12, words[0] ^ crc);
    for (; count; count--)
        crc = crc_of_word(tables, *words++ ^ crc);
    coder->checksum = ~crc;
}

/* Append `count` items of `size` bytes to one of the coder's lists, and return the first for the caller to fill.
 * Once memory has run out, set `coder->failed` and return NULL. */
static void *extend(Coder *coder, List *list, int64_t count, size_t size)
{
    if (coder->failed)
        return NULL;
    if (list->count + count >= list->capacity) {
        int64_t capacity = max64(2 * list->capacity, list->count + count + 1024);
        void *items = realloc(list->items, (size_t)capacity * size);
        if (!items) {
            coder->failed = 1;
            return NULL;
        }
        list->items = items;
        list->capacity = capacity;
    }
    char *first = (char *)list->items + (size_t)list->count * size;
    list->count += count;
    UNPOISON(first, (size_t)count * size);
    POISON(first + (size_t)count * size, size);
    return first;
}

/* Return working memory for `count` int32, or NULL if memory has run out. It lasts until the next call. */
static int32_t *batch_memory(Coder *coder, int64_t count)
{
    coder->scratch.count = 0;
    return extend(coder, &coder->scratch, count, sizeof(int32_t));
}

Coder *new_coder(const TableSet *table_set, int encoding, const uint32_t *words, int64_t count)
{
    Coder *coder = malloc(sizeof(Coder));
    if (!coder)
        return NULL;
    *coder = (Coder){.table_set = table_set, .encoding = encoding, .words = words, .left = count};
    while (coder->state >> 32 == 0 && coder->left)
        coder->state = (coder->state << 32) | words[--coder->left];
    return coder;
}

void free_coder(Coder *coder)
{
    free(coder->runs.items);
    free(coder->run_entries.items);
    free(coder->pushes.items);
    free(coder->entries.items);
    free(coder->weights.items);
    free(coder->scratch.items);
    free(coder);
}

/* Encoding */

/* Consecutive symbols that share a table. In `Coder.runs`, a negative `table` marks one uniform symbol instead:
 * `table` is then minus its size, and `count` is its value. */
typedef struct {
    int32_t table;
    int32_t count;
} Run;

INLINE int is_uniform(Run run) { return run.table < 0; }

/* Append a run to `list`, which is the coder's `runs` or its `pushes`. */
static void append_run(Coder *coder, List *list, int32_t table, int32_t count)
{
    Run *run = extend(coder, list, 1, sizeof(Run));
    if (run)
        *run = (Run){table, count};
}

/* Give an encoder `count` symbols of one table: `offsets[order[0]]`, `offsets[order[1]]` and so on.
 * Those are flags, or offsets from their means. An offset that lies beyond the table is replaced by ESCAPED. */
static void write_run(Coder *coder, int table, int64_t count, const int32_t *order, int32_t *offsets)
{
    append_run(coder, &coder->runs, table, (int32_t)count);
    uint16_t *stored = extend(coder, &coder->run_entries, count, sizeof(uint16_t));
    if (!stored)
        return;
    const int is_flag_table = table >= LOGISTIC_TABLES;
    const uint32_t radius = is_flag_table ? 0 : (uint32_t)coder->table_set->radii[table];
    const uint32_t escape = is_flag_table ? 2 : 2 * radius + 1;
    for (int64_t at = 0; at < count; at++) {
        /* As an unsigned number, an offset that is too far on either side is too large. */
        uint32_t entry = (uint32_t)offsets[order[at]] + radius;
        if (__builtin_expect(entry >= escape, 0)) {
            entry = escape;
            offsets[order[at]] = ESCAPED;
        }
        stored[at] = (uint16_t)entry;
    }
}

/* Return the cumulative frequency at which `value` starts, in a uniform distribution over `size` values.
 * The last value takes what is left over, so `value == size` gives TOTAL. */
INLINE uint32_t uniform_start(int32_t size, int32_t value)
{
    return value < size ? (uint32_t)value * (TOTAL / (uint32_t)size) : TOTAL;
}

/* Make a table of three entries, one of which covers the cumulative frequencies from `start` up to `end`.
 * Write it to `weights` as constriction takes it, which is each frequency less one, and return that entry.
 * No entry may be empty, so a range at either end of the table becomes the first or the last entry. */
INLINE int32_t make_three_entry_table(uint32_t start, uint32_t end, float *weights)
{
    int is_first = start == 0;
    int is_last = end == TOTAL;
    int32_t second_start = (int32_t)(is_first ? end : is_last ? 1 : start);
    int32_t third_start = (int32_t)(is_first ? TOTAL - 1 : is_last ? start : end);
    weights[0] = (float)(second_start - 1);
    weights[1] = (float)(third_start - second_start - 1);
    weights[2] = (float)((int32_t)TOTAL - third_start - 1);
    return 1 - is_first + is_last;
}

/* Append `count` symbols of `table` to the coder's pushes, joining them to the last push if that has the same table. */
static void append_push(Coder *coder, int32_t table, int32_t count)
{
    Run *pushes = coder->pushes.items;
    int64_t last = coder->pushes.count - 1;
    if (last >= 0 && pushes[last].table == table)
        pushes[last].count += count;
    else
        append_run(coder, &coder->pushes, table, count);
}

/* Turn one of an encoder's runs into work for constriction: a push, its entries and, for a short run, its weights.
 * `first_entry` is the index in `coder->run_entries` at which the run's entries begin. */
static void prepare_push(Coder *coder, Run run, int64_t first_entry)
{
    int32_t count = is_uniform(run) ? 1 : run.count;
    int is_short = count < LONG_RUN;
    append_push(coder, is_short ? MIXED_TABLES : run.table, count);
    int32_t *entries = extend(coder, &coder->entries, count, sizeof(int32_t));
    float *weights = extend(coder, &coder->weights, is_short ? 3 * count : 0, sizeof(float));
    if (coder->failed)
        return;

    if (is_uniform(run)) {
        int32_t size = -run.table;
        int32_t value = run.count;
        *entries = make_three_entry_table(uniform_start(size, value), uniform_start(size, value + 1), weights);
        return;
    }
    const uint32_t *starts = coder->table_set->starts + coder->table_set->firsts[run.table];
    const uint16_t *stored = (const uint16_t *)coder->run_entries.items + first_entry;
    for (int64_t at = 0; at < count; at++) {
        int32_t entry = stored[at];
        entries[at] = is_short ? make_three_entry_table(starts[entry], starts[entry + 1], weights + 3 * at) : entry;
    }
}

int next_pushes(Coder *coder)
{
    const Run *runs = coder->runs.items;
    int64_t end = coder->runs.count;

    /* Take runs off the end of the lists. Their memory stays as it is, and is read below. */
    int64_t symbols = 0;
    while (coder->runs.count && symbols < SYMBOLS_PER_PUSH) {
        Run run = runs[--coder->runs.count];
        symbols += is_uniform(run) ? 1 : run.count;
        if (!is_uniform(run))
            coder->run_entries.count -= run.count;
    }

    coder->pushes.count = 0;
    coder->entries.count = 0;
    coder->weights.count = 0;
    int64_t first_entry = coder->run_entries.count;
    for (int64_t index = coder->runs.count; index < end; index++) {
        prepare_push(coder, runs[index], first_entry);
        if (coder->failed)
            return 0;
        if (!is_uniform(runs[index]))
            first_entry += runs[index].count;
    }
    return end > 0;
}

/* Decoding */

/* Remove from a decoder's ANS state the symbol whose cumulative frequencies run from `start` up to `end`.
 * Read another word if the state has become too small. */
INLINE void pop_symbol(Coder *coder, uint32_t start, uint32_t end)
{
    uint64_t state = (coder->state >> PROBABILITY_BITS) * (end - start) + ((coder->state & (TOTAL - 1)) - start);
    if (__builtin_expect(coder->left > 0, 1)) {
        /* A branch would be mispredicted about once for each word. */
        uint64_t refilled = (state << 32) | coder->words[coder->left - 1];
        int is_small = state >> 32 == 0;
        coder->left -= is_small;
        uint64_t mask = -(uint64_t)is_small;
        state ^= (state ^ refilled) & mask;
    }
    coder->state = state;
}

/* Return the entry of a logistic table whose range holds the cumulative frequency `quantile`.
 * `starts` and `buckets` are that table's. The entry at the bucket's start is nearly always the one; else bisect. */
INLINE uint32_t find_entry(const uint32_t *starts, const uint16_t *buckets, uint32_t quantile)
{
    uint32_t entry = buckets[quantile / BUCKET_SIZE];
    if (__builtin_expect(quantile >= starts[entry + 1], 0)) {
        uint32_t last = buckets[quantile / BUCKET_SIZE + 1];
        while (entry < last) {
            uint32_t middle = (entry + last + 1) / 2;
            entry = starts[middle] <= quantile ? middle : entry;
            last = starts[middle] <= quantile ? last : middle - 1;
        }
    }
    return entry;
}

/* Decode `count` symbols of one table to `offsets[order[0]]`, `offsets[order[1]]` and so on.
 * They are flags, or offsets from their means, with ESCAPED for one that lies beyond the table. */
static void read_run(Coder *coder, int table, int64_t count, const int32_t *order, int32_t *offsets)
{
    const uint32_t *starts = coder->table_set->starts + coder->table_set->firsts[table];
    /* A local copy of the ANS state can stay in registers. */
    Coder local = {.state = coder->state, .words = coder->words, .left = coder->left};
    int is_flag_table = table >= LOGISTIC_TABLES;
    if (is_flag_table) {
        for (int64_t at = 0; at < count; at++) {
            int entry = (local.state & (TOTAL - 1)) >= starts[1];
            offsets[order[at]] = entry;
            pop_symbol(&local, starts[entry], starts[entry + 1]);
        }
    } else {
        const uint16_t *buckets = coder->table_set->buckets[table];
        const int32_t radius = coder->table_set->radii[table];
        /* In a narrow table, nearly every symbol is the middle one. Trying that first takes the look-ups off the chain
         * from one state to the next. In a wide table the guess would too often be wrong, so its range is left empty. */
        uint32_t middle_start = starts[radius];
        uint32_t middle_size = starts[radius + 1] - middle_start;
        middle_size = middle_size >= LIKELY_FREQUENCY ? middle_size : 0;
        for (int64_t at = 0; at < count; at++) {
            if ((uint32_t)(local.state & (TOTAL - 1)) - middle_start < middle_size) {
                offsets[order[at]] = 0;
                pop_symbol(&local, middle_start, middle_start + middle_size);
                continue;
            }
            uint32_t entry = find_entry(starts, buckets, local.state & (TOTAL - 1));
            int32_t offset = (int32_t)entry - radius;
            offsets[order[at]] = offset > radius ? ESCAPED : offset;
            pop_symbol(&local, starts[entry], starts[entry + 1]);
        }
    }
    coder->state = local.state;
    coder->left = local.left;
}

/* Either direction */

/* Encode or decode one integer that is uniform from 0 to `size - 1`, and return it. A decoder ignores `value`. */
static int32_t code_one_uniform(Coder *coder, int32_t size, int32_t value)
{
    if (coder->encoding) {
        append_run(coder, &coder->runs, -size, (int32_t)clamp(value, 0, size - 1));
        return value;
    }
    uint32_t quantile = (uint32_t)(coder->state & (TOTAL - 1));
    value = (int32_t)min64(quantile / uniform_start(size, 1), size - 1);
    pop_symbol(coder, uniform_start(size, value), uniform_start(size, value + 1));
    return value;
}

/* Encode or decode the `offsets` of a batch of `count` symbols. The stream holds them sorted by table, stably.
 * Symbol `i` has the table `first_table + tables[i]`. `order` is working memory for `count` indices. */
static void code_by_table(Coder *coder, int64_t count, int first_table, const int32_t *tables, int32_t *order,
                          int32_t *offsets)
{
    /* This is a counting sort. Neighbours often share a table, and would wait for each other's update of its counter,
     * so each half of the batch has counters of its own. */
    int32_t cursors[2][LOGISTIC_TABLES] = {0};
    int64_t half = count / 2;
    for (int64_t at = 0; at < half; at++) {
        cursors[0][tables[at]]++;
        cursors[1][tables[half + at]]++;
    }
    if (count % 2)
        cursors[1][tables[count - 1]]++;

    /* Turn the counts into the places in `order` at which they start. */
    for (int32_t table = 0, start = 0; start < count; table++)
        for (int side = 0; side < 2; side++) {
            int32_t symbols = cursors[side][table];
            cursors[side][table] = start;
            start += symbols;
        }
    for (int64_t at = 0; at < half; at++) {
        order[cursors[0][tables[at]]++] = (int32_t)at;
        order[cursors[1][tables[half + at]]++] = (int32_t)(half + at);
    }
    if (count % 2)
        order[cursors[1][tables[count - 1]]++] = (int32_t)(count - 1);

    /* Each table's second cursor now stands at the end of that table's run. */
    for (int32_t table = 0, start = 0; start < count; table++) {
        int32_t end = cursors[1][table];
        if (end > start && coder->encoding)
            write_run(coder, first_table + table, end - start, order + start, offsets);
        else if (end > start)
            read_run(coder, first_table + table, end - start, order + start, offsets);
        start = end;
    }
}

/* Round a mean with FRACTION_BITS to the nearest integer. */
INLINE int32_t rounded_mean(int32_t mean) { return (mean + ONE / 2) >> FRACTION_BITS; }

/* Return -1 if a mean with FRACTION_BITS lies below its nearest integer, and otherwise 1.
 * Tables exist only for means above that integer; the others use the mirror image. */
INLINE int32_t mirror_sign(int32_t mean) { return mean & (ONE / 2) ? -1 : 1; }

/* Return a symbol's distance from its rounded fixed-point mean, mirrored as its table is. */
INLINE int32_t offset_from_mean(int32_t symbol, int32_t mean) { return (symbol - rounded_mean(mean)) * mirror_sign(mean); }

/* Return the number that stands for an `offset` beyond a table's `radius`: twice the excess, plus 1 if it is negative. */
INLINE int32_t escape_number(int32_t offset, int32_t radius) { return 2 * (abs(offset) - radius) + (offset < 0); }

/* Encode or decode the `count` symbols of a batch that lie beyond their tables. `escaped` holds their indices in
 * `mean`, `tables` and `symbols`. The stream has the bit lengths of all their escape numbers, and then the bits below
 * each number's top bit. `lengths` is working memory for `count` integers. */
static void code_escapes(Coder *coder, int64_t count, const int32_t *escaped, const int32_t *mean, const int32_t *tables,
                         int32_t *lengths, int32_t *symbols)
{
    const int32_t *radii = coder->table_set->radii;
    for (int64_t index = 0; index < count; index++) {
        int32_t at = escaped[index];
        int32_t length = 0;
        if (coder->encoding) {
            int32_t number = escape_number(offset_from_mean(symbols[at], mean[at]), radii[tables[at]]);
            length = 30 - __builtin_clz((uint32_t)number); /* The smallest numbers, 2 and 3, have length 0. */
        }
        lengths[index] = code_one_uniform(coder, ESCAPE_LENGTHS, length);
    }
    for (int64_t index = 0; index < count; index++) {
        int32_t at = escaped[index];
        int32_t radius = radii[tables[at]];
        int32_t top_bit = 2 << lengths[index];
        if (coder->encoding) {
            code_one_uniform(coder, top_bit, escape_number(offset_from_mean(symbols[at], mean[at]), radius) - top_bit);
        } else {
            int32_t number = top_bit + code_one_uniform(coder, top_bit, 0);
            int32_t offset = ((number >> 1) + radius) * (number & 1 ? -1 : 1);
            symbols[at] = rounded_mean(mean[at]) + offset * mirror_sign(mean[at]);
        }
    }
}

/* Return the logistic table for each `scale_index` and fixed-point `mean`: the reference's `TABLE_OF`, as a formula.
 * Scales under 22 have nine tables each, for means in sixteenths. Then come four with five, three, two, and the rest one. */
INLINE ints choose_tables(ints scale_index, ints mean)
{
    ints scale = min_ints(scale_index, splat_ints(SCALE_COUNT - 1));
    ints first = scale + min_ints(scale, splat_ints(34)) + min_ints(scale, splat_ints(30)) +
                 2 * min_ints(scale, splat_ints(26)) + 4 * min_ints(scale, splat_ints(22));
    ints mean_bits = clamp_ints((37 - scale) >> 2, 0, 4);
    ints distance = abs_ints(((mean + ONE / 2) & (ONE - 1)) - ONE / 2);
    return first + (((distance << mean_bits) + ONE / 2 - 1) >> FRACTION_BITS);
}

void code_logistic(Coder *coder, int64_t count, const int32_t *restrict mean, const uint8_t *scale_index,
                   int32_t *restrict symbols)
{
    int decoding = !coder->encoding;
    int32_t *order = batch_memory(coder, 3 * count);
    if (!order) {
        if (decoding)
            memset(symbols, 0, (size_t)count * sizeof(int32_t));
        return;
    }
    int32_t *restrict offsets = order + count;
    int32_t *restrict tables = offsets + count;

    int64_t done = 0;
    for (; done + LANES <= count; done += LANES)
        store_ints(tables + done, choose_tables(widen_bytes(scale_index + done), load_ints(mean + done)));
    for (; done < count; done++)
        tables[done] = choose_tables(splat_ints(scale_index[done]), splat_ints(mean[done]))[0];
    if (!decoding)
        for (int64_t at = 0; at < count; at++)
            offsets[at] = offset_from_mean(symbols[at], mean[at]);
    code_by_table(coder, count, 0, tables, order, offsets);

    int any_escape = 0;
    for (int64_t at = 0; at < count; at++)
        any_escape |= offsets[at] == ESCAPED;
    if (decoding)
        for (int64_t at = 0; at < count; at++)
            symbols[at] = rounded_mean(mean[at]) + (offsets[at] == ESCAPED ? 0 : offsets[at]) * mirror_sign(mean[at]);
    if (any_escape) {
        int32_t *escaped = order;
        int32_t escape_count = 0;
        for (int64_t at = 0; at < count; at++)
            if (offsets[at] == ESCAPED)
                escaped[escape_count++] = (int32_t)at;
        code_escapes(coder, escape_count, escaped, mean, tables, offsets, symbols);
    }
    update_checksum(coder, count, symbols);
}

void code_flags(Coder *coder, int64_t count, const uint8_t *table, uint8_t *flags)
{
    int32_t *order = batch_memory(coder, 3 * count);
    if (!coder->encoding)
        memset(flags, 0, (size_t)count);
    if (!order)
        return;
    int32_t *entries = order + count;
    int32_t *tables = entries + count;
    for (int64_t at = 0; at < count; at++) {
        tables[at] = table[at];
        entries[at] = flags[at] != 0;
    }
    code_by_table(coder, count, LOGISTIC_TABLES, tables, order, entries);
    if (!coder->encoding)
        for (int64_t at = 0; at < count; at++)
            flags[at] = (uint8_t)entries[at];
    update_checksum(coder, count, entries);
}

/* Return which of `choices` equal ranges of the flag tables suits `count` flags, of which `ones` are set. */
static int32_t choose_flag_range(int64_t ones, int64_t count, int64_t choices)
{
    int64_t next = 1;
    while (next < choices && next * next * (3 * choices - 2 * next) * count <= ones * choices * choices * choices)
        next++;
    return (int32_t)next - 1;
}

Status code_named_flags(Coder *coder, int64_t count, const int32_t *contexts, int64_t context_count, uint8_t *flags)
{
    Scratch scratch = {0};
    /* Neighbours often share a context, so each of four flags in a row has counters of its own. */
    int64_t(*counts)[4][2] = scratch_alloc(&scratch, context_count, sizeof(*counts));
    int32_t *choices = scratch_alloc(&scratch, 2 * context_count, sizeof(int32_t));
    uint8_t *tables = scratch_alloc(&scratch, count, 1);
    if (scratch.failed)
        return scratch_free(&scratch);
    int32_t *choice = choices + context_count;
    for (int64_t at = 0; at < count; at++)
        counts[contexts[at]][at & 3][flags[at] != 0]++;
    for (int64_t context = 0; context < context_count; context++) {
        int64_t ones = 0;
        int64_t total = 0;
        for (int i = 0; i < 4; i++) {
            ones += counts[context][i][1];
            total += counts[context][i][0] + counts[context][i][1];
        }
        choices[context] = (int32_t)clamp((int64_t)__builtin_sqrt((double)total), 1, FLAG_TABLES);
        choice[context] = coder->encoding ? choose_flag_range(ones, total, choices[context]) : 0;
    }
    code_uniform(coder, context_count, choices, choice);
    for (int64_t context = 0; context < context_count; context++)
        choice[context] = (2 * choice[context] + 1) * (FLAG_TABLES / 2) / choices[context];
    for (int64_t at = 0; at < count; at++)
        tables[at] = (uint8_t)choice[contexts[at]];
    code_flags(coder, count, tables, flags);
    return scratch_free(&scratch);
}

void code_uniform(Coder *coder, int64_t count, const int32_t *sizes, int32_t *values)
{
    for (int64_t at = 0; at < count; at++) {
        int32_t known = coder->encoding ? values[at] : 0;
        values[at] = sizes[at] > 1 ? code_one_uniform(coder, sizes[at], known) : 0;
    }
    update_checksum(coder, count, values);
}
