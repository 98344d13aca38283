#include "coder.h"

#include "integer.h"

#define PROBABILITY_BITS 24
#define TOTAL (1u << PROBABILITY_BITS)
#define BUCKET_SIZE (TOTAL / BUCKETS)
#define ESCAPE_LENGTHS 23
/* From this many symbols on, a call of constriction for their table is quicker than giving each its own. */
#define LONG_RUN 192
#define PUSHED_TOGETHER (1 << 16)

void prepare_bank(Bank *bank)
{
    for (int table = 0; table < LOGISTIC_TABLES; table++) {
        const uint32_t *starts = bank->starts + bank->firsts[table];
        for (uint32_t bucket = 0, entry = 0; bucket <= BUCKETS; bucket++) {
            while (starts[entry + 1] <= least(bucket * BUCKET_SIZE, TOTAL - 1))
                entry++;
            bank->buckets[table][bucket] = (uint16_t)entry;
        }
    }
    for (uint32_t byte = 0; byte < 256; byte++)
        for (uint32_t later = 0, crc = byte; later < 16; later++) {
            for (int bit = 0; bit < 8; bit++)
                crc = (crc >> 1) ^ (crc & 1 ? 0xEDB88320 : 0);
            bank->crc[later][byte] = crc;
        }
}

INLINE uint32_t crc_of_word(const uint32_t (*tables)[256], uint32_t word)
{
    return tables[3][word & 255] ^ tables[2][(word >> 8) & 255] ^ tables[1][(word >> 16) & 255] ^ tables[0][word >> 24];
}

/* zlib's CRC-32 of the symbols as little-endian int32, four at a time. */
static void note(Coder *coder, int64_t count, const int32_t *symbols)
{
    const uint32_t(*tables)[256] = coder->bank->crc;
    const uint32_t *words = (const uint32_t *)symbols;
    uint32_t crc = ~coder->checksum;
    for (; count >= 4; count -= 4, words += 4)
        crc = crc_of_word(tables, words[3]) ^ crc_of_word(tables + 4, words[2]) ^ crc_of_word(tables + 8, words[1]) ^
              crc_of_word(tables + 12, words[0] ^ crc);
    for (; count; count--)
        crc = crc_of_word(tables, *words++ ^ crc);
    coder->checksum = ~crc;
}

/* Room for `count` more items; NULL once memory has run out. */
static void *extend(Coder *coder, List *list, int64_t count, size_t size)
{
    if (!coder->failed && list->count + count >= list->room) {
        int64_t room = most(2 * list->room, list->count + count + 1024);
        void *items = realloc(list->items, (size_t)room * size);
        coder->failed = !items;
        if (items)
            *list = (List){items, list->count, room};
    }
    if (coder->failed)
        return NULL;
    list->count += count;
    return (char *)list->items + (size_t)(list->count - count) * size;
}

static int32_t *scratch(Coder *coder, int64_t count)
{
    coder->scratch.count = 0;
    return extend(coder, &coder->scratch, count, sizeof(int32_t));
}

Coder *new_coder(const Bank *bank, int encoding, const uint32_t *words, int64_t count)
{
    Coder *coder = malloc(sizeof(Coder));
    if (!coder)
        return NULL;
    *coder = (Coder){.bank = bank, .encoding = encoding, .words = words, .left = count};
    while (coder->state >> 32 == 0 && coder->left)
        coder->state = (coder->state << 32) | words[--coder->left];
    return coder;
}

void free_coder(Coder *coder)
{
    List lists[] = {coder->runs, coder->held, coder->pushes, coder->entries, coder->weights, coder->scratch};
    for (size_t at = 0; at < sizeof(lists) / sizeof(List); at++)
        free(lists[at].items);
    free(coder);
}

/* Writing */

typedef struct {
    int32_t table, count;
} Run;

static void add_run(Coder *coder, List *list, int32_t table, int32_t count)
{
    Run *run = extend(coder, list, 1, sizeof(Run));
    if (run)
        *run = (Run){table, count};
}

static void write_run(Coder *coder, int table, int64_t count, const int32_t *order, const int32_t *entries)
{
    add_run(coder, &coder->runs, table, (int32_t)count);
    uint16_t *held = extend(coder, &coder->held, count, sizeof(uint16_t));
    for (int64_t at = 0; at < count && held; at++)
        held[at] = (uint16_t)entries[order[at]];
}

INLINE uint32_t uniform_start(int32_t size, int32_t value) { return value < size ? (uint32_t)value * (TOTAL / (uint32_t)size) : TOTAL; }

/* A table of three entries, as constriction takes it, and which of them has this range. None may be empty. */
INLINE int32_t three_entries(uint32_t start, uint32_t end, float *weights)
{
    int first = start == 0, last = end == TOTAL;
    int32_t low = (int32_t)(first ? end : last ? 1 : start), high = (int32_t)(first ? TOTAL - 1 : last ? start : end);
    weights[0] = (float)(low - 1);
    weights[1] = (float)(high - low - 1);
    weights[2] = (float)((int32_t)TOTAL - high - 1);
    return 1 - first + last;
}

int next_pushes(Coder *coder)
{
    const Run *runs = coder->runs.items;
    int64_t end = coder->runs.count;
    for (int64_t symbols = 0; coder->runs.count && symbols < PUSHED_TOGETHER;) {
        Run run = runs[--coder->runs.count];
        symbols += run.table < 0 ? 1 : run.count;
        coder->held.count -= run.table < 0 ? 0 : run.count;
    }
    coder->pushes.count = coder->entries.count = coder->weights.count = 0;
    for (int64_t index = coder->runs.count, first = coder->held.count; index < end; index++) {
        Run run = runs[index], *last = coder->pushes.count ? (Run *)coder->pushes.items + coder->pushes.count - 1 : NULL;
        int32_t count = run.table < 0 ? 1 : run.count, table = count < LONG_RUN ? MIXED_TABLES : run.table;
        if (last && last->table == table)
            last->count += count;
        else
            add_run(coder, &coder->pushes, table, count);
        int32_t *entries = extend(coder, &coder->entries, count, sizeof(int32_t));
        float *weights = extend(coder, &coder->weights, table == MIXED_TABLES ? 3 * count : 0, sizeof(float));
        if (coder->failed)
            return 0;
        if (run.table < 0) {
            *entries = three_entries(uniform_start(-run.table, run.count), uniform_start(-run.table, run.count + 1), weights);
            continue;
        }
        const uint32_t *starts = coder->bank->starts + coder->bank->firsts[run.table];
        const uint16_t *held = (const uint16_t *)coder->held.items + first;
        for (int64_t at = 0; at < count; at++)
            entries[at] = table == MIXED_TABLES ? three_entries(starts[held[at]], starts[held[at] + 1], weights + 3 * at) : held[at];
        first += count;
    }
    return end > 0;
}

/* Reading */

INLINE void advance(Coder *coder, uint32_t start, uint32_t end)
{
    uint64_t state = (coder->state >> PROBABILITY_BITS) * (end - start) + ((coder->state & (TOTAL - 1)) - start);
    if (state >> 32 == 0 && coder->left)
        state = (state << 32) | coder->words[--coder->left];
    coder->state = state;
}

static void read_run(Coder *coder, int table, int64_t count, const int32_t *order, int32_t *entries)
{
    const uint32_t *starts = coder->bank->starts + coder->bank->firsts[table];
    Coder own = {.state = coder->state, .words = coder->words, .left = coder->left}; /* so that it stays in registers */
    if (table >= LOGISTIC_TABLES) {
        for (int64_t at = 0; at < count; at++) {
            int entry = entries[order[at]] = (own.state & (TOTAL - 1)) >= starts[1];
            advance(&own, starts[entry], starts[entry + 1]);
        }
    } else {
        const uint16_t *buckets = coder->bank->buckets[table];
        for (int64_t at = 0; at < count; at++) {
            uint32_t share = own.state & (TOTAL - 1), entry = buckets[share / BUCKET_SIZE];
            if (__builtin_expect(share >= starts[entry + 1], 0))
                for (uint32_t last = buckets[share / BUCKET_SIZE + 1]; entry < last;) {
                    uint32_t middle = (entry + last + 1) / 2;
                    entry = starts[middle] <= share ? middle : entry;
                    last = starts[middle] <= share ? last : middle - 1;
                }
            entries[order[at]] = (int32_t)entry;
            advance(&own, starts[entry], starts[entry + 1]);
        }
    }
    coder->state = own.state;
    coder->left = own.left;
}

/* Either direction */

static int32_t code_by_size(Coder *coder, int32_t size, int32_t value)
{
    if (coder->encoding) {
        add_run(coder, &coder->runs, -size, (int32_t)clamp(value, 0, size - 1));
        return value;
    }
    value = (int32_t)least((uint32_t)(coder->state & (TOTAL - 1)) / uniform_start(size, 1), size - 1);
    advance(coder, uniform_start(size, value), uniform_start(size, value + 1));
    return value;
}

/* A batch is stored sorted by table, stably. `tables` count from `first_table`, and `order` is working memory. */
static void code_by_table(Coder *coder, int64_t count, int first_table, const uint16_t *tables, int32_t *order,
                          int32_t *entries)
{
    /* Neighbours often share a table, so each half of the batch has counters of its own that need not wait. */
    int32_t places[2][LOGISTIC_TABLES] = {0};
    int64_t half = count / 2;
    for (int64_t at = 0; at < half; at++) {
        places[0][tables[at]]++;
        places[1][tables[half + at]]++;
    }
    if (count % 2)
        places[1][tables[count - 1]]++;
    for (int32_t table = 0, start = 0; start < count; table++)
        for (int side = 0; side < 2; side++) {
            start += places[side][table];
            places[side][table] = start - places[side][table];
        }
    for (int64_t at = 0; at < half; at++) {
        order[places[0][tables[at]]++] = (int32_t)at;
        order[places[1][tables[half + at]]++] = (int32_t)(half + at);
    }
    if (count % 2)
        order[places[1][tables[count - 1]]++] = (int32_t)(count - 1);
    for (int32_t table = 0, start = 0; start < count; start = places[1][table++]) {
        int64_t run = places[1][table] - start;
        if (run && coder->encoding)
            write_run(coder, first_table + table, run, order + start, entries);
        else if (run)
            read_run(coder, first_table + table, run, order + start, entries);
    }
}

INLINE int32_t centre_of(int32_t mean) { return (mean + ONE / 2) >> FRACTION_BITS; }
INLINE int32_t sign_of(int32_t mean) { return mean & (ONE / 2) ? -1 : 1; }

/* Offsets beyond their tables: twice the excess, plus 1 if negative, as a length and that many bits. */
static void code_escapes(Coder *coder, int64_t count, const int32_t *escaped, const int32_t *mean, const uint16_t *tables,
                         int32_t *lengths, int32_t *symbols)
{
    for (int pass = 0; pass < 2; pass++)
        for (int64_t index = 0; index < count; index++) {
            int32_t at = escaped[index], radius = coder->bank->radii[tables[at]], number = 2;
            if (coder->encoding) {
                int32_t offset = (symbols[at] - centre_of(mean[at])) * sign_of(mean[at]);
                number = 2 * (abs(offset) - radius) + (offset < 0);
            }
            if (pass == 0) {
                lengths[index] = code_by_size(coder, ESCAPE_LENGTHS, 30 - __builtin_clz((uint32_t)number));
                continue;
            }
            int32_t top = 2 << lengths[index];
            number = top + code_by_size(coder, top, number - top);
            if (!coder->encoding)
                symbols[at] = centre_of(mean[at]) + ((number >> 1) + radius) * (number & 1 ? -1 : 1) * sign_of(mean[at]);
        }
}

void code_logistic(Coder *coder, int64_t count, const int32_t *mean, const uint8_t *scale_index, int32_t *symbols)
{
    int32_t *order = scratch(coder, 3 * count);
    if (!order) {
        if (!coder->encoding)
            memset(symbols, 0, (size_t)count * sizeof(int32_t));
        return;
    }
    int32_t *entries = order + count, escapes = 0;
    uint16_t *tables = (uint16_t *)(entries + count);
    const uint16_t *table_of = coder->bank->table_of;
    const int32_t *radii = coder->bank->radii;
    for (int64_t at = 0; at < count; at++)
        tables[at] = table_of[least(scale_index[at], SCALE_COUNT - 1) * ONE + ((mean[at] + ONE / 2) & (ONE - 1))];
    if (coder->encoding)
        for (int64_t at = 0; at < count; at++) {
            int32_t radius = radii[tables[at]], offset = (symbols[at] - centre_of(mean[at])) * sign_of(mean[at]);
            entries[at] = (int32_t)least((uint32_t)(offset + radius), 2 * radius + 1);
        }
    code_by_table(coder, count, 0, tables, order, entries);
    int any = 0, decoding = !coder->encoding;
    for (int64_t at = 0; at < count; at++) {
        int32_t radius = radii[tables[at]];
        any |= entries[at] > 2 * radius;
        if (decoding)
            symbols[at] = centre_of(mean[at]) + (entries[at] - radius) * sign_of(mean[at]);
    }
    for (int64_t at = 0; any && at < count; at++)
        if (entries[at] > 2 * radii[tables[at]])
            order[escapes++] = (int32_t)at;
    code_escapes(coder, escapes, order, mean, tables, entries, symbols);
    note(coder, count, symbols);
}

void code_flags(Coder *coder, int64_t count, const uint8_t *table, uint8_t *flags)
{
    int32_t *order = scratch(coder, 3 * count);
    if (!coder->encoding)
        memset(flags, 0, (size_t)count);
    if (!order)
        return;
    int32_t *entries = order + count;
    uint16_t *tables = (uint16_t *)(entries + count);
    for (int64_t at = 0; at < count; at++) {
        tables[at] = table[at];
        entries[at] = flags[at] != 0;
    }
    code_by_table(coder, count, LOGISTIC_TABLES, tables, order, entries);
    if (!coder->encoding)
        for (int64_t at = 0; at < count; at++)
            flags[at] = (uint8_t)entries[at];
    note(coder, count, entries);
}

void code_uniform(Coder *coder, int64_t count, const int32_t *sizes, int32_t *values)
{
    for (int64_t at = 0; at < count; at++)
        values[at] = sizes[at] > 1 ? code_by_size(coder, sizes[at], coder->encoding ? values[at] : 0) : 0;
    note(coder, count, values);
}
