#include "syntax.h"

#include "gates.h"
#include "../common/integer.h"

enum { SPLIT = FAMILIES, CONTEXTS = 16, MAX_GRID = 16, LOW_PART = 1 << 12 };
/* As in `adaptive.py` and `formats/distribution.py`. */
enum { FLAGGED = 2, SCALE_STRIDE = 2, LEAST_SCALE = 16, LOWEST_OCTAVE = -7, SCALES_IN_OCTAVE = 4 };

/* A coder, and arrays that each have room for the largest batch. */
typedef struct {
    Coder *coder;
    /* What the functions of the first part below are given: each symbol's context and value, and where it belongs. */
    uint8_t *contexts;
    int32_t *values, *places;
    /* Their working memory. */
    uint8_t *flags, *tables;
    int32_t *passed, *sizes, *numbers;
} Batch;

/* Symbols whose tables the stream names */

static int64_t count_contexts(int64_t count, const uint8_t *contexts, int64_t *counts)
{
    int64_t used = CONTEXTS;
    for (int64_t at = 0; at < count; at++)
        counts[contexts[at]]++;
    while (used && !counts[used - 1])
        used--;
    return used;
}

/* The last of `choices` equal parts of the bank that begins at or below this share of ones. */
static int32_t flag_choice(int64_t ones, int64_t count, int64_t choices)
{
    int64_t choice = 0, scaled = ones * choices * choices * choices;
    for (int64_t next = 1; next < choices && next * next * (3 * choices - 2 * next) * count <= scaled; next++)
        choice = next;
    return (int32_t)choice;
}

/* Codes `batch->flags`. `batch->tables` holds their contexts, and is used up. */
static void code_adaptive_flags(Batch *batch, int64_t count)
{
    uint8_t *tables = batch->tables, table_of[CONTEXTS];
    int64_t counts[CONTEXTS] = {0}, ones[CONTEXTS] = {0}, used = count_contexts(count, tables, counts);
    int32_t choices[CONTEXTS] = {0}, choice[CONTEXTS];
    if (!count)
        return;
    for (int64_t at = 0; at < count && batch->coder->encoding; at++)
        ones[tables[at]] += batch->flags[at];
    for (int64_t context = 0; context < used; context++) {
        choices[context] = (int32_t)clamp((int64_t)sqrt((double)counts[context]), 1, FLAG_TABLES);
        choice[context] = flag_choice(ones[context], counts[context], choices[context]);
    }
    code_uniform(batch->coder, used, choices, choice);
    for (int64_t context = 0; context < used; context++)
        table_of[context] = (uint8_t)((2 * choice[context] + 1) * (FLAG_TABLES / 2) / choices[context]);
    for (int64_t at = 0; at < count; at++)
        tables[at] = table_of[tables[at]];
    code_flags(batch->coder, count, tables, batch->flags);
}

/* One step of a unary code: of the `left` symbols in `batch->passed`, keeps those whose size reaches `bound`.
 * A decoder's values become `bound` there. Returns how many remain. */
static int64_t code_reaching(Batch *batch, int64_t left, int32_t bound)
{
    int32_t *passed = batch->passed, *values = batch->values;
    uint8_t *flags = batch->flags;
    for (int64_t at = 0; at < left; at++) {
        batch->tables[at] = batch->contexts[passed[at]];
        flags[at] = abs(values[passed[at]]) >= bound;
    }
    code_adaptive_flags(batch, left);
    int64_t kept = 0;
    for (int64_t at = 0; at < left; at++) {
        passed[kept] = passed[at];
        kept += flags[at];
    }
    for (int64_t at = 0; at < kept && !batch->coder->encoding; at++)
        values[passed[at]] = bound;
    return kept;
}

static void begin_unary(Batch *batch, int64_t count)
{
    for (int64_t at = 0; at < count; at++)
        batch->passed[at] = (int32_t)at;
    if (!batch->coder->encoding)
        memset(batch->values, 0, (size_t)count * sizeof(int32_t));
}

/* `class_sizes` ends with a zero, and sums to at most FIELD_VALUES. */
static void code_classes(Batch *batch, int64_t count, const int32_t *class_sizes)
{
    int32_t start_of[FIELD_VALUES] = {0}, size_of[FIELD_VALUES] = {0}, *values = batch->values;
    memset(batch->contexts, 0, (size_t)count);
    begin_unary(batch, count);
    int64_t left = count;
    for (int32_t start = 0; *class_sizes; start += *class_sizes++) {
        left = start ? code_reaching(batch, left, start) : left;
        for (int32_t value = start; value < start + *class_sizes; value++) {
            start_of[value] = start;
            size_of[value] = *class_sizes;
        }
    }
    for (int64_t at = 0; at < count; at++) {
        int32_t value = values[at] & (FIELD_VALUES - 1);
        batch->sizes[at] = size_of[value];
        batch->numbers[at] = value - start_of[value];
        values[at] = start_of[value];
    }
    code_uniform(batch->coder, count, batch->sizes, batch->numbers);
    for (int64_t at = 0; at < count; at++)
        values[at] += batch->numbers[at];
}

INLINE int32_t gap_of(int32_t value) { return value < 0 ? 1 - FLAGGED : FLAGGED; }

/* The values in `batch->passed`, with one logistic scale for each context. */
static void code_tail(Batch *batch, int64_t count)
{
    int32_t *tail = batch->numbers, *means = batch->sizes, choices[CONTEXTS] = {0}, choice[CONTEXTS];
    uint8_t *tables = batch->tables;
    double sums[CONTEXTS] = {0};
    for (int64_t at = 0; at < count; at++) {
        int32_t value = batch->values[batch->passed[at]];
        tables[at] = batch->contexts[batch->passed[at]];
        tail[at] = value - gap_of(value);
        means[at] = -ONE / 2;
        sums[tables[at]] += fabs(tail[at] + 0.5);
    }
    int64_t counts[CONTEXTS] = {0}, used = count_contexts(count, tables, counts);
    for (int64_t context = 0; context < used; context++) {
        double spread = sums[context] / (double)most(counts[context], 1);
        double index = (log2(fmax(spread - 0.35, 0.01) / 1.3) - LOWEST_OCTAVE) * SCALES_IN_OCTAVE;
        choices[context] = counts[context] ? (SCALE_COUNT - LEAST_SCALE) / SCALE_STRIDE : 1;
        choice[context] = (int32_t)clamp((int64_t)rint((index - LEAST_SCALE) / SCALE_STRIDE), 0, choices[context] - 1);
    }
    code_uniform(batch->coder, used, choices, choice);
    for (int64_t at = 0; at < count; at++)
        tables[at] = (uint8_t)(choice[tables[at]] * SCALE_STRIDE + LEAST_SCALE);
    code_logistic(batch->coder, count, means, tables, tail);
    for (int64_t at = 0; at < count; at++)
        batch->values[batch->passed[at]] = tail[at] + gap_of(tail[at]);
}

static void code_signed(Batch *batch, int64_t count)
{
    int32_t *values = batch->values, *negative = batch->numbers;
    begin_unary(batch, count);
    int64_t large = count, small = 0;
    for (int32_t bound = 1; bound <= FLAGGED; bound++)
        large = code_reaching(batch, large, bound);
    for (int64_t at = 0; at < count; at++) {
        batch->sizes[small] = 2;
        negative[small] = values[at] < 0;
        small += abs(values[at]) == 1;
    }
    code_uniform(batch->coder, small, batch->sizes, negative);
    for (int64_t at = 0; at < count && !batch->coder->encoding; at++) {
        int is_small = values[at] == 1;
        values[at] -= 2 * (is_small & *negative);
        negative += is_small;
    }
    if (large)
        code_tail(batch, large);
}

/* Between the batch's values and `array` at the batch's places. */
static void gather(Batch *batch, int64_t count, const int32_t *array)
{
    for (int64_t at = 0; at < count && batch->coder->encoding; at++)
        batch->values[at] = array[batch->places[at]];
}

static void scatter(const Batch *batch, int64_t count, int32_t *array)
{
    for (int64_t at = 0; at < count && !batch->coder->encoding; at++)
        array[batch->places[at]] = batch->values[at];
}

/* The quadtree */

/* The cells of one size. Each is ABSENT, still OPEN, SPLIT, or a family; `states` has a border of zeros. */
enum { OPEN = SPLIT + 1, ABSENT, SHAPED };
enum { STATE_NO, STATE_ASKED, STATE_YES };
typedef struct {
    int64_t rows, columns;
    uint8_t *cells, *truth, *states;
} Map;

/* Asks of every OPEN cell whether it is `kind`, in two passes as on a chessboard. */
static void code_map(Batch *batch, Map map, int kind)
{
    static const uint8_t context_of[] = {0, 0, 1, 1, 2, 3, 3, 4, 4};
    int64_t stride = map.columns + 2;
    uint8_t *states = map.states + stride + 1;
    memset(map.states, STATE_NO, (size_t)((map.rows + 2) * stride));
    for (int64_t row = 0; row < map.rows; row++)
        for (int64_t column = 0; column < map.columns; column++) {
            uint8_t cell = map.cells[row * map.columns + column];
            states[row * stride + column] = cell == OPEN                      ? STATE_ASKED
                                            : kind == SHAPED && cell == SPLIT ? STATE_YES
                                                                              : STATE_NO;
        }
    for (int odd = 0; odd < 2; odd++) {
        int64_t count = 0;
        for (int64_t row = 0; row < map.rows; row++)
            for (int64_t column = (row + odd) % 2; column < map.columns; column += 2) {
                const int64_t cell = row * map.columns + column, place = row * stride + column;
                const uint8_t *state = states + place;
                batch->places[count] = (int32_t)cell;
                batch->passed[count] = (int32_t)place;
                batch->tables[count] = context_of[state[-stride] + state[stride] + state[-1] + state[1]];
                batch->flags[count] = kind == SHAPED ? map.truth[cell] != FLAT : map.truth[cell] == kind;
                count += *state == STATE_ASKED;
            }
        code_adaptive_flags(batch, count);
        for (int64_t at = 0; at < count; at++) {
            states[batch->passed[at]] = (uint8_t)(STATE_YES * batch->flags[at]);
            map.cells[batch->places[at]] = (uint8_t)(batch->flags[at] ? kind : OPEN);
        }
    }
}

static void code_families(Batch *batch, Map map)
{
    static const int32_t equal[] = {1, 1, 1, 1, 0};
    int64_t count = 0;
    for (int64_t cell = 0; cell < map.rows * map.columns; cell++) {
        batch->places[count] = (int32_t)cell;
        batch->values[count] = map.truth[cell] - FREE;
        count += map.cells[cell] == SHAPED;
        map.cells[cell] = map.cells[cell] == OPEN ? FLAT : map.cells[cell];
    }
    code_classes(batch, count, equal);
    for (int64_t at = 0; at < count; at++)
        map.cells[batch->places[at]] = (uint8_t)(FREE + batch->values[at]);
}

/* An encoder's blocks of `size`, which begin at `index`, as a map. Returns where they end. */
static int64_t draw_truth(const SmoeSymbols *symbols, int64_t index, int size, Map map)
{
    int shift = __builtin_ctz((unsigned)size);
    memset(map.truth, SPLIT, (size_t)(map.rows * map.columns));
    for (; index < symbols->count && symbols->sizes[index] == size; index++) {
        int64_t row = clamp(symbols->corners[2 * index] >> shift, 0, map.rows - 1);
        map.truth[row * map.columns + clamp(symbols->corners[2 * index + 1] >> shift, 0, map.columns - 1)] =
            (uint8_t)symbols->families[index];
    }
    return index;
}

/* The inverse: a decoder's blocks from the map's leaves. */
static int64_t list_leaves(SmoeSymbols *symbols, int64_t index, int size, Map map)
{
    for (int64_t row = 0; row < map.rows; row++)
        for (int64_t column = 0; column < map.columns; column++) {
            uint8_t cell = map.cells[row * map.columns + column];
            if (cell >= FAMILIES || index >= symbols->count)
                continue;
            symbols->corners[2 * index] = row * size;
            symbols->corners[2 * index + 1] = column * size;
            symbols->sizes[index] = size;
            symbols->families[index++] = (int8_t)cell;
        }
    return index;
}

/* The blocks of level `l` lie from `ends[l + 1]` to `ends[l]`. `parents` is a second array of cells. */
static void code_tree(Batch *batch, const SmoeTile *tile, int may_keep, Map map, uint8_t *parents, SmoeSymbols *symbols,
                      int64_t *ends)
{
    for (int level = SIZES - 1; level >= 0; level--) {
        int size = MIN_SIZE << level;
        ends[level] = ends[level + 1];
        if (size > tile->largest || size < tile->smallest)
            continue;
        int64_t parent_columns = map.columns;
        memcpy(parents, map.cells, (size_t)(map.rows * map.columns));
        map.rows = cells_in(tile->height, size);
        map.columns = cells_in(tile->width, size);
        for (int64_t row = 0; row < map.rows; row++)
            for (int64_t column = 0; column < map.columns; column++) {
                int present = size == tile->largest || parents[row / 2 * parent_columns + column / 2] == SPLIT;
                map.cells[row * map.columns + column] = present ? OPEN : ABSENT;
            }
        if (batch->coder->encoding)
            ends[level] = draw_truth(symbols, ends[level], size, map);
        if (size > tile->smallest)
            code_map(batch, map, SPLIT);
        if (may_keep)
            code_map(batch, map, KEPT);
        code_map(batch, map, SHAPED);
        code_families(batch, map);
        if (!batch->coder->encoding)
            ends[level] = list_leaves(symbols, ends[level], size, map);
    }
}

/* Shapes */

/* The rank of each block's set of cells among all sets. Returns whether every rank is one. */
static int code_free(Batch *batch, int64_t count, int grid, int32_t *fields)
{
    enum { MAX_CELLS = MAX_GRID * MAX_GRID };
    /* What the k-th lowest cell adds to a set's rank: Pascal's triangle. */
    int32_t ranks[KERNELS][MAX_CELLS + 1] = {0}, *parts = batch->values;
    for (int place = 0; place < KERNELS; place++)
        for (int cell = 1; cell <= MAX_CELLS; cell++)
            ranks[place][cell] = ranks[place][cell - 1] + (place ? ranks[place - 1][cell] : 1);
    int32_t total = ranks[KERNELS - 1][grid * grid], highs = (int32_t)cells_in(total, LOW_PART),
            lows = (int32_t)cells_in(total, highs);
    for (int64_t at = 0; at < count; at++) {
        int32_t rank = 0;
        for (int place = 0; place < KERNELS; place++)
            rank += ranks[place][fields[batch->places[at] + place] & (MAX_CELLS - 1)];
        parts[at] = rank / lows;
        parts[count + at] = rank % lows;
        batch->sizes[at] = highs;
        batch->sizes[count + at] = lows;
    }
    code_uniform(batch->coder, 2 * count, batch->sizes, parts);
    for (int64_t at = 0; at < count && !batch->coder->encoding; at++) {
        int32_t rank = parts[at] * lows + parts[count + at];
        if (rank >= total)
            return 0;
        for (int place = KERNELS - 1; place >= 0; place--) {
            int cell = 0;
            UNROLLED for (int stride = MAX_CELLS / 2; stride; stride /= 2)
                cell += stride & -(ranks[place][cell + stride] <= rank);
            fields[batch->places[at] + place] = cell;
            rank -= ranks[place][cell];
        }
    }
    return 1;
}

static int code_shapes(Batch *batch, const SmoeTile *tile, SmoeSymbols *symbols, const int64_t *ends)
{
    for (int family = FREE; family <= SPOT; family++)
        for (int level = 0; level < SIZES; level++) {
            int64_t count = 0;
            for (int64_t index = ends[level + 1]; index < ends[level]; index++) {
                batch->places[count] = (int32_t)(index * FIELDS);
                count += symbols->families[index] == family;
            }
            if (count && family == FREE && !code_free(batch, count, tile->grid, symbols->fields))
                return 0;
            const int32_t *class_sizes = tile->class_sizes + field_table(family, level);
            for (int field = 0; count && field < FIELDS && class_sizes[field * FIELD_VALUES]; field++) {
                gather(batch, count, symbols->fields + field);
                code_classes(batch, count, class_sizes + field * FIELD_VALUES);
                scatter(batch, count, symbols->fields + field);
            }
        }
    return 1;
}

/* Coefficients and means */

static void code_values(Batch *batch, SmoeSymbols *symbols)
{
    int64_t count = 0;
    for (int64_t index = 0; index < symbols->count; index++) {
        int family = symbols->families[index];
        UNROLLED for (int place = 0; place < VECTORS; place++) {
            batch->places[count + place] = (int32_t)(index * VECTORS + place);
            batch->contexts[count + place] = (uint8_t)(family * VECTORS + place);
        }
        count += vectors_of(family);
    }
    gather(batch, count, symbols->coefficients);
    code_signed(batch, count);
    scatter(batch, count, symbols->coefficients);

    count = 0;
    for (int64_t index = 0; index < symbols->count; index++) {
        int bit_length = level_of(symbols->sizes[index]) + 3;
        batch->places[count] = (int32_t)index;
        batch->contexts[count] = (uint8_t)(2 * bit_length + (symbols->families[index] != FLAT));
        count += symbols->families[index] != KEPT;
    }
    gather(batch, count, symbols->means);
    code_signed(batch, count);
    scatter(batch, count, symbols->means);
}

/* For batches of up to `room` symbols. Loops that list symbols write one place ahead, into `take`'s spare line. */
static Batch take_batch(Scratch *scratch, Coder *coder, int64_t room)
{
    Batch batch = {.coder = coder};
    uint8_t **narrow[] = {&batch.contexts, &batch.flags, &batch.tables};
    int32_t **wide[] = {&batch.values, &batch.places, &batch.passed, &batch.sizes, &batch.numbers};
    for (size_t at = 0; at < sizeof narrow / sizeof *narrow; at++)
        *narrow[at] = take(scratch, room, 1);
    for (size_t at = 0; at < sizeof wide / sizeof *wide; at++)
        *wide[at] = take(scratch, room, sizeof(int32_t));
    return batch;
}

Status smoe_code_tile(Coder *coder, const SmoeTile *tile, int may_keep, SmoeSymbols *symbols)
{
    Scratch scratch = {0};
    int64_t rows = cells_in(tile->height, tile->smallest), columns = cells_in(tile->width, tile->smallest);
    int64_t cells = rows * columns, ends[SIZES + 1] = {0};
    Map map = {0, 0, take(&scratch, cells, 1), take(&scratch, cells, 1), take(&scratch, (rows + 2) * (columns + 2), 1)};
    uint8_t *parents = take(&scratch, cells, 1);
    Batch batch = take_batch(&scratch, coder, cells);
    if (scratch.failed)
        return release(&scratch);
    code_tree(&batch, tile, may_keep, map, parents, symbols, ends);
    symbols->count = ends[0];

    batch = take_batch(&scratch, coder, VECTORS * symbols->count);
    if (scratch.failed)
        return release(&scratch);
    if (code_shapes(&batch, tile, symbols, ends))
        code_values(&batch, symbols);
    else
        symbols->count = -1;
    return release(&scratch);
}
