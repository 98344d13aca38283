/* Loops here that list symbols have no branch: they fill the next place, and add a condition to the count. */
#include "syntax.h"

#include "adaptive.h"

/* The quadtree */

/* A cell of a map is a family, or one of these: split into four, not yet decided, covered by a larger block, or of a
 * family with several kernels that is not yet known. */
enum { SPLIT = FAMILIES, UNDECIDED, ABSENT, SHAPED };
/* What a cell's flag counts for in its neighbours' contexts. */
enum { STATE_CLEAR, STATE_PENDING, STATE_SET };

/* The cells of one size in a tile. */
typedef struct {
    int64_t rows, columns;
    /* What has been coded of each cell so far. */
    uint8_t *cells;
    /* For an encoder: each cell's family, or SPLIT. */
    uint8_t *source;
    /* (rows + 2, columns + 2): each cell's state in the flag map that is being coded, with a border of zeros. */
    uint8_t *states;
} CellMap;

/* Write or read a flag for every UNDECIDED cell of `map` that says whether it is `kind`: SPLIT, SKIP or SHAPED. Mark
 * it so if it is. Cells are coded in two checkerboard passes, with their four neighbours as context. `batch` holds
 * the encoder or decoder, and working arrays for the symbols. */
static void code_flag_map(Batch *batch, CellMap map, int kind)
{
    static const uint8_t context_of_sum[] = {0, 0, 1, 1, 2, 3, 3, 4, 4};
    const int64_t stride = map.columns + 2;
    uint8_t *states = map.states + stride + 1;
    memset(map.states, STATE_CLEAR, (size_t)((map.rows + 2) * stride));
    for (int64_t row = 0; row < map.rows; row++)
        for (int64_t column = 0; column < map.columns; column++) {
            uint8_t cell = map.cells[row * map.columns + column];
            int counts_as_set = kind == SHAPED && cell == SPLIT;
            states[row * stride + column] = cell == UNDECIDED ? STATE_PENDING : counts_as_set ? STATE_SET : STATE_CLEAR;
        }
    for (int parity = 0; parity < 2; parity++) {
        int64_t count = 0;
        for (int64_t row = 0; row < map.rows; row++)
            for (int64_t column = (row + parity) % 2; column < map.columns; column += 2) {
                const int64_t cell = row * map.columns + column;
                const int64_t state_index = row * stride + column;
                const uint8_t *state = states + state_index;
                batch->places[count] = (int32_t)cell;
                batch->pending[count] = (int32_t)state_index;
                batch->tables[count] = context_of_sum[state[-stride] + state[stride] + state[-1] + state[1]];
                batch->flags[count] = kind == SHAPED ? map.source[cell] != FLAT : map.source[cell] == kind;
                count += *state == STATE_PENDING;
            }
        code_adaptive_flags(batch, count);
        for (int64_t at = 0; at < count; at++) {
            states[batch->pending[at]] = batch->flags[at] ? STATE_SET : STATE_CLEAR;
            map.cells[batch->places[at]] = (uint8_t)(batch->flags[at] ? kind : UNDECIDED);
        }
    }
}

/* Write or read the family of each SHAPED cell of `map`: FREE, EDGE, RIDGE or SPOT. Cells still UNDECIDED become
 * FLAT. `batch` holds the encoder or decoder, and working arrays for the symbols. */
static void code_families(Batch *batch, CellMap map)
{
    static const int32_t one_class_each[] = {1, 1, 1, 1, 0};
    int64_t count = 0;
    for (int64_t cell = 0; cell < map.rows * map.columns; cell++) {
        batch->places[count] = (int32_t)cell;
        batch->values[count] = map.source[cell] - FREE;
        count += map.cells[cell] == SHAPED;
        map.cells[cell] = map.cells[cell] == UNDECIDED ? FLAT : map.cells[cell];
    }
    code_classes(batch, count, one_class_each);
    for (int64_t at = 0; at < count; at++)
        map.cells[batch->places[at]] = (uint8_t)(FREE + batch->values[at]);
}

/* For an encoder, fill `map.source` with the families of the blocks of side `size` in `symbols`, which begin at
 * `index`, and with SPLIT elsewhere. Return the index after the last of those blocks. */
static int64_t blocks_to_map(const SmoeSymbols *symbols, int64_t index, int size, CellMap map)
{
    const int shift = __builtin_ctz((unsigned)size);
    memset(map.source, SPLIT, (size_t)(map.rows * map.columns));
    for (; index < symbols->count && symbols->sizes[index] == size; index++) {
        int64_t row = clamp(symbols->corners[2 * index] >> shift, 0, map.rows - 1);
        int64_t column = clamp(symbols->corners[2 * index + 1] >> shift, 0, map.columns - 1);
        map.source[row * map.columns + column] = (uint8_t)symbols->families[index];
    }
    return index;
}

/* For a decoder, append a block of side `size` to `symbols`, from `index` on, for each cell of `map` that has a family.
 * Return the index after the last of them. */
static int64_t map_to_blocks(SmoeSymbols *symbols, int64_t index, int size, CellMap map)
{
    for (int64_t row = 0; row < map.rows; row++)
        for (int64_t column = 0; column < map.columns; column++) {
            uint8_t cell = map.cells[row * map.columns + column];
            if (cell >= FAMILIES || index >= symbols->count)
                continue;
            symbols->corners[2 * index] = row * size;
            symbols->corners[2 * index + 1] = column * size;
            symbols->sizes[index] = size;
            symbols->families[index] = (int8_t)cell;
            index++;
        }
    return index;
}

/* Write or read the quadtree of `tile` and each leaf's family in `symbols`, from the largest size down. `may_skip`
 * allows SKIP. `map` and `parents`, a second array of cells, are working memory. The zeroed `ends` (SIZE_COUNT + 1)
 * is filled, so that the blocks of size index `level` are those from `ends[level + 1]` up to `ends[level]`. `batch`
 * holds the encoder or decoder, and working arrays for the symbols. */
static void code_tree(Batch *batch, const SmoeTile *tile, int may_skip, CellMap map, uint8_t *parents,
                      SmoeSymbols *symbols, int64_t *ends)
{
    for (int level = SIZE_COUNT - 1; level >= 0; level--) {
        int size = MIN_SIZE << level;
        ends[level] = ends[level + 1];
        if (size > tile->largest || size < tile->smallest)
            continue;
        int64_t parent_columns = map.columns;
        memcpy(parents, map.cells, (size_t)(map.rows * map.columns));
        map.rows = divide_up(tile->height, size);
        map.columns = divide_up(tile->width, size);
        for (int64_t row = 0; row < map.rows; row++)
            for (int64_t column = 0; column < map.columns; column++) {
                int is_present = size == tile->largest || parents[row / 2 * parent_columns + column / 2] == SPLIT;
                map.cells[row * map.columns + column] = is_present ? UNDECIDED : ABSENT;
            }
        if (batch->coder->encoding)
            ends[level] = blocks_to_map(symbols, ends[level], size, map);
        if (size > tile->smallest)
            code_flag_map(batch, map, SPLIT);
        if (may_skip)
            code_flag_map(batch, map, SKIP);
        code_flag_map(batch, map, SHAPED);
        code_families(batch, map);
        if (!batch->coder->encoding)
            ends[level] = map_to_blocks(symbols, ends[level], size, map);
    }
}

/* Shapes */

enum { MAX_CENTRE_GRID = 16, MAX_GRID_CELLS = MAX_CENTRE_GRID * MAX_CENTRE_GRID };
/* A FREE shape's rank is coded in two parts. The low one has at most this many values. */
enum { MAX_LOW_VALUES = 1 << 12 };

/* Write or read the shapes of `count` FREE blocks: four sorted cells each, on a grid of `centre_grid` cells a side,
 * found in `parameters` at `batch->places`. They are coded as their rank among all such choices, in two uniform
 * symbols. Return 0 if a decoded rank is too large, and else 1. `batch` holds the encoder or decoder, and working
 * arrays for the symbols. */
static int code_free_shapes(Batch *batch, int64_t count, int centre_grid, int32_t *parameters)
{
    /* What a cell adds to the rank if it is the k-th lowest: Pascal's triangle. */
    int32_t rank_table[KERNELS][MAX_GRID_CELLS + 1] = {0};
    for (int k = 0; k < KERNELS; k++)
        for (int cell = 1; cell <= MAX_GRID_CELLS; cell++)
            rank_table[k][cell] = rank_table[k][cell - 1] + (k ? rank_table[k - 1][cell] : 1);
    const int32_t shape_count = rank_table[KERNELS - 1][centre_grid * centre_grid];
    const int32_t high_values = (int32_t)divide_up(shape_count, MAX_LOW_VALUES);
    const int32_t low_values = (int32_t)divide_up(shape_count, high_values);

    int32_t *parts = batch->values; /* All the high parts, and then all the low ones. */
    for (int64_t at = 0; at < count; at++) {
        int32_t rank = 0;
        for (int k = 0; k < KERNELS; k++)
            rank += rank_table[k][parameters[batch->places[at] + k] & (MAX_GRID_CELLS - 1)];
        parts[at] = rank / low_values;
        parts[count + at] = rank % low_values;
        batch->sizes[at] = high_values;
        batch->sizes[count + at] = low_values;
    }
    code_uniform(batch->coder, 2 * count, batch->sizes, parts);
    for (int64_t at = 0; at < count && !batch->coder->encoding; at++) {
        int32_t rank = parts[at] * low_values + parts[count + at];
        if (rank >= shape_count)
            return 0;
        for (int k = KERNELS - 1; k >= 0; k--) {
            /* A binary search, without branches, for the last cell whose entry is at most the rank. */
            int cell = 0;
            UNROLLED for (int stride = MAX_GRID_CELLS / 2; stride; stride /= 2)
                cell += stride & -(rank_table[k][cell + stride] <= rank);
            parameters[batch->places[at] + k] = cell;
            rank -= rank_table[k][cell];
        }
    }
    return 1;
}

/* Write or read the shape parameters in `symbols`, family by family and then from the smallest size up. The blocks
 * of size index `level` are those from `ends[level + 1]` up to `ends[level]`. Return 0 if a shape is invalid, and
 * else 1. `batch` holds the encoder or decoder, and working arrays for the symbols. */
static int code_shapes(Batch *batch, const SmoeTile *tile, SmoeSymbols *symbols, const int64_t *ends)
{
    for (int family = FREE; family <= SPOT; family++)
        for (int level = 0; level < SIZE_COUNT; level++) {
            int64_t count = 0;
            for (int64_t index = ends[level + 1]; index < ends[level]; index++) {
                batch->places[count] = (int32_t)(index * PARAMETERS);
                count += symbols->families[index] == family;
            }
            if (!count)
                continue;
            if (family == FREE && !code_free_shapes(batch, count, tile->centre_grid, symbols->parameters))
                return 0;
            /* A parameter that the family lacks has no classes. FREE has none at all. */
            const int32_t *class_sizes = tile->class_sizes + parameter_table_offset(family, level);
            for (int place = 0; place < PARAMETERS && class_sizes[place * PARAMETER_VALUES]; place++) {
                gather_values(batch, count, symbols->parameters + place);
                code_classes(batch, count, class_sizes + place * PARAMETER_VALUES);
                scatter_values(batch, count, symbols->parameters + place);
            }
        }
    return 1;
}

/* Coefficients and means */

/* Write or read every block's coefficients in `symbols`, with the block's family and their place as context. `batch`
 * holds the encoder or decoder, and working arrays for the symbols. */
static void code_coefficients(Batch *batch, SmoeSymbols *symbols)
{
    int64_t count = 0;
    for (int64_t index = 0; index < symbols->count; index++) {
        int family = symbols->families[index];
        UNROLLED for (int place = 0; place < MAX_VECTORS; place++) {
            batch->places[count + place] = (int32_t)(index * MAX_VECTORS + place);
            batch->contexts[count + place] = (uint8_t)(family * MAX_VECTORS + place);
        }
        count += vector_count(family);
    }
    gather_values(batch, count, symbols->coefficients);
    code_signed(batch, count);
    scatter_values(batch, count, symbols->coefficients);
}

/* Write or read the residual of the mean of each block in `symbols` that is not skipped. The context is the block's
 * size, and whether it is flat. `batch` holds the encoder or decoder, and working arrays for the symbols. */
static void code_mean_residuals(Batch *batch, SmoeSymbols *symbols)
{
    enum { MIN_SIZE_BIT_LENGTH = 3 };
    int64_t count = 0;
    for (int64_t index = 0; index < symbols->count; index++) {
        int size_bit_length = size_index(symbols->sizes[index]) + MIN_SIZE_BIT_LENGTH;
        batch->places[count] = (int32_t)index;
        batch->contexts[count] = (uint8_t)(2 * size_bit_length + (symbols->families[index] == FLAT ? 0 : 1));
        count += symbols->families[index] != SKIP;
    }
    gather_values(batch, count, symbols->mean_residuals);
    code_signed(batch, count);
    scatter_values(batch, count, symbols->mean_residuals);
}

/* Write or read all the `symbols` of `tile` with `coder`: quadtree, shapes, coefficients and means. `may_skip`
 * allows blocks to be copied from the frame before. `symbols->count` becomes the number of blocks, or -1 for an
 * invalid shape. */
Status smoe_code_tile(Coder *coder, const SmoeTile *tile, int may_skip, SmoeSymbols *symbols)
{
    const int64_t rows = divide_up(tile->height, tile->smallest);
    const int64_t columns = divide_up(tile->width, tile->smallest);
    const int64_t cell_count = rows * columns;
    Scratch scratch = {0};
    CellMap map = {0};
    map.cells = scratch_alloc(&scratch, cell_count, 1);
    map.source = scratch_alloc(&scratch, cell_count, 1);
    map.states = scratch_alloc(&scratch, (rows + 2) * (columns + 2), 1);
    uint8_t *parents = scratch_alloc(&scratch, cell_count, 1);
    Batch batch = allocate_batch(&scratch, coder, cell_count);
    if (scratch.failed)
        return scratch_free(&scratch);
    int64_t ends[SIZE_COUNT + 1] = {0};
    code_tree(&batch, tile, may_skip, map, parents, symbols, ends);
    symbols->count = ends[0];

    batch = allocate_batch(&scratch, coder, MAX_VECTORS * symbols->count);
    if (scratch.failed)
        return scratch_free(&scratch);
    if (code_shapes(&batch, tile, symbols, ends)) {
        code_coefficients(&batch, symbols);
        code_mean_residuals(&batch, symbols);
    } else {
        symbols->count = -1;
    }
    return scratch_free(&scratch);
}
