#include "search.h"

#include "../common/matrix.h"
#include "gates.h"

enum { MAX_FREQUENCIES = 64 };
/* The DCT's register tile: DCT_ROWS cells by DCT_STEP frequencies, which are DCT_VECTORS SIMD vectors. */
enum { DCT_STEP = 16, DCT_VECTORS = DCT_STEP / LANES, DCT_ROWS = DCT_VECTORS > 2 ? 3 : 6 };
/* The search's register tile: TILE_ROWS of the codebook's spectra by TILE_CELLS cells, in TILE_VECTORS SIMD vectors. */
enum { TILE_ROWS = 6, TILE_VECTORS = ACCUMULATORS / TILE_ROWS, TILE_CELLS = TILE_VECTORS * LANES };

/* Transform `samples` (DCT_ROWS, points) to their lowest frequencies, in as many rows of `spectra`, with the DCT matrix
 * of `codebook`. */
static void low_frequency_dct(const SmoeCodebook *codebook, const float *samples, float (*spectra)[MAX_FREQUENCIES])
{
    const int points = codebook->side * codebook->side;
    const int frequencies = codebook->frequencies;
    for (int first = 0; first < frequencies; first += DCT_STEP) {
        floats sums[DCT_ROWS * DCT_VECTORS] = {0};
        multiply_floats(DCT_ROWS, DCT_VECTORS, points, samples, points, codebook->dct + first, frequencies, sums);
        UNROLLED for (int at = 0; at < DCT_ROWS * DCT_VECTORS; at++)
            store_floats(spectra[at / DCT_VECTORS] + first + at % DCT_VECTORS * LANES, sums[at]);
    }
}

/* Fill `top_left_means` (vectors) with the mean of each vector of `basis` on a block's top and left edges, which are
 * the first half of the points `border`. `quadratics` (vectors, TERMS) describes the block's kernels. `vectors` is
 * the number of basis vectors, one fewer than the kernels. */
INLINE void average_top_left(int vectors, const float *quadratics, const Basis *basis, Points border,
                             float *top_left_means)
{
    float gate_values[MAX_VECTORS][BORDER_POINTS];
    floats gates[MAX_VECTORS];
    border.count = border.period = TOP_LEFT_POINTS;
    FOR_RATIOS(vectors, quadratics, border, {
        gates_from_ratios(vectors, ratios, gates);
        for (int gate = 0; gate < vectors; gate++)
            store_floats(gate_values[gate] + at, gates[gate]);
    })
    float edge_means[MAX_VECTORS] = {0};
    UNROLLED for (int vector = 0; vector < vectors; vector++) {
        for (int at = 0; at < TOP_LEFT_POINTS; at++)
            edge_means[vector] += gate_values[vector][at] / TOP_LEFT_POINTS;
        top_left_means[vector] = 0;
        UNROLLED for (int gate = 0; gate <= vector; gate++)
            top_left_means[vector] += basis->mixing[vector][gate] * (edge_means[gate] - basis->gate_means[gate]);
    }
}

/* Compute the quadratics, mixing and top-left means of the `entry` of `codebook`, whose shapes have `vectors` basis
 * vectors, from its indices into `parameter_values`. Also fill `centred_gates` (vectors, points) at the points
 * `lattice`. `border` is the points on a block's edges. `parameter_values` is the format's table of the real values
 * that each parameter of a shape can take. */
INLINE void fill_entry(int vectors, SmoeCodebook *codebook, const double *parameter_values, int entry, Points lattice,
                       Points border, float *centred_gates)
{
    float centres[KERNELS * 2];
    float steering[KERNELS * 4];
    float *quadratics = codebook->quadratics + entry * vectors * TERMS;
    codebook_kernels(parameter_values, codebook->family, size_index(codebook->side),
                     codebook->parameters + entry * PARAMETERS, centres, steering);
    logit_quadratics(vectors, centres, steering, quadratics);
    Basis basis = build_basis(vectors, quadratics, lattice, centred_gates);
    average_top_left(vectors, quadratics, &basis, border, codebook->top_left_means + entry * vectors);
    for (int at = 0; at < vectors * vectors; at++)
        codebook->mixing[entry * vectors * vectors + at] = basis.mixing[at / vectors][at % vectors];
}

/* Compute the basis of every entry of `codebook`, and the low-frequency spectrum of each basis vector, from the
 * entries' indices into `parameter_values`. Its shapes have one or two basis vectors. `parameter_values` is the
 * format's table of the real values that each parameter of a shape can take. */
Status smoe_fill_codebook(SmoeCodebook *codebook, const double *parameter_values)
{
    const int vectors = vector_count(codebook->family);
    const int entries_at_once = DCT_ROWS / vectors;
    const int frequencies = codebook->frequencies;
    Scratch scratch = {0};
    Points lattice = make_lattice(&scratch, codebook->side);
    Points border = make_border(&scratch);
    float *gates = scratch_alloc(&scratch, DCT_ROWS * lattice.count, sizeof(float));
    float gate_spectra[DCT_ROWS][MAX_FREQUENCIES];
    for (int first = 0; first < codebook->entries && !scratch.failed; first += entries_at_once) {
        int count = (int)min64(entries_at_once, codebook->entries - first);
        for (int at = 0; at < count; at++)
            if (vectors == 1)
                fill_entry(1, codebook, parameter_values, first + at, lattice, border, gates + at * lattice.count);
            else
                fill_entry(2, codebook, parameter_values, first + at, lattice, border, gates + 2 * at * lattice.count);
        low_frequency_dct(codebook, gates, gate_spectra);
        for (int row = 0; row < count * vectors; row++) {
            const int vector = row % vectors;
            const float *mixing = codebook->mixing + (first * vectors + row) * vectors;
            float *spectrum = codebook->spectra + (first * vectors + row) * frequencies;
            for (int at = 0; at < frequencies; at++)
                spectrum[at] =
                    mixing[0] * gate_spectra[row - vector][at] + (vector ? mixing[1] * gate_spectra[row][at] : 0);
        }
    }
    return scratch_free(&scratch);
}

/* For each cell in the lanes of a SIMD vector: a codebook entry, and by how much it lowers the cell's cost. */
typedef struct {
    floats gains;
    ints entries;
} Candidates;

/* Compare two candidates lane by lane. Leave the one with the higher gain in `best`, and return the other. */
INLINE Candidates keep_better(Candidates *best, Candidates other)
{
    ints other_wins = other.gains > best->gains;
    Candidates worse = {min_floats(other.gains, best->gains), select_ints(other_wins, best->entries, other.entries)};
    *best = (Candidates){max_floats(other.gains, best->gains), select_ints(other_wins, other.entries, best->entries)};
    return worse;
}

/* Try every entry of `codebook` on the cells whose spectra are `cell_spectra` (frequencies, TILE_CELLS), and insert the
 * best entry of each variant into their sorted `shortlists`. An entry gains the energy that its `vectors` basis vectors
 * capture, minus its value in `penalties`. */
INLINE void rank_entries(int vectors, const SmoeCodebook *codebook, const float *penalties, const float *cell_spectra,
                         Candidates (*shortlists)[SMOE_SHORTLIST_LENGTH])
{
    const int entries_at_once = TILE_ROWS / vectors;
    const int frequencies = codebook->frequencies;
    const int variant_length = codebook->entries / codebook->variants;
    for (int start = 0; start < codebook->entries; start += variant_length) {
        Candidates best[TILE_VECTORS];
        for (int v = 0; v < TILE_VECTORS; v++)
            best[v] = (Candidates){splat_floats(-INFINITY), splat_ints(start)};
        for (int done = 0; done < variant_length; done += entries_at_once) {
            /* The last step goes back over some entries rather than past the variant's end. */
            int first = start + (int)min64(done, variant_length - entries_at_once);
            floats coefficients[TILE_ROWS * TILE_VECTORS] = {0};
            multiply_floats(TILE_ROWS, TILE_VECTORS, frequencies, codebook->spectra + first * vectors * frequencies,
                            frequencies, cell_spectra, TILE_CELLS, coefficients);
            UNROLLED for (int v = 0; v < TILE_VECTORS; v++)
                UNROLLED for (int at = 0; at < entries_at_once; at++) {
                    floats gain = splat_floats(-penalties[first + at]);
                    UNROLLED for (int row = at * vectors; row < (at + 1) * vectors; row++)
                        gain += coefficients[row * TILE_VECTORS + v] * coefficients[row * TILE_VECTORS + v];
                    keep_better(best + v, (Candidates){gain, splat_ints(first + at)});
                }
        }
        for (int v = 0; v < TILE_VECTORS; v++)
            for (int place = 0; place < SMOE_SHORTLIST_LENGTH; place++)
                best[v] = keep_better(&shortlists[v][place], best[v]);
    }
}

/* Fill `shortlists` (count, 4) with the entries of `codebook` that best match the low frequencies of each cell at
 * `indices` in `zero_mean`, after subtracting their `penalties`. Unused places get -1. `zero_mean` has a row for
 * each cell: its samples less their mean. */
Status smoe_shortlist(const SmoeCodebook *codebook, const float *penalties, const float *zero_mean, int64_t count,
                      const int64_t *indices, int16_t *shortlists)
{
    const int points = codebook->side * codebook->side;
    Scratch scratch = {0};
    float *samples = scratch_alloc(&scratch, DCT_ROWS * points, sizeof(float));
    float *cell_spectra = scratch_alloc(&scratch, MAX_FREQUENCIES * TILE_CELLS, sizeof(float));
    float spectra[DCT_ROWS][MAX_FREQUENCIES];
    for (int64_t start = 0; start < count && !scratch.failed; start += TILE_CELLS) {
        int cells = (int)min64(TILE_CELLS, count - start);
        for (int first = 0; first < cells; first += DCT_ROWS) {
            int rows = (int)min64(DCT_ROWS, cells - first);
            for (int row = 0; row < rows; row++)
                for (int at = 0; at < points; at += LANES)
                    store_floats(samples + row * points + at,
                                 load_floats(zero_mean + indices[start + first + row] * points + at));
            low_frequency_dct(codebook, samples, spectra);
            for (int row = 0; row < rows; row++)
                for (int at = 0; at < codebook->frequencies; at++)
                    cell_spectra[at * TILE_CELLS + first + row] = spectra[row][at];
        }
        Candidates ranked[TILE_VECTORS][SMOE_SHORTLIST_LENGTH];
        for (int v = 0; v < TILE_VECTORS; v++)
            for (int place = 0; place < SMOE_SHORTLIST_LENGTH; place++)
                ranked[v][place] = (Candidates){splat_floats(-INFINITY), splat_ints(-1)};
        if (vector_count(codebook->family) == 1)
            rank_entries(1, codebook, penalties, cell_spectra, ranked);
        else
            rank_entries(2, codebook, penalties, cell_spectra, ranked);
        for (int cell = 0; cell < cells; cell++)
            for (int place = 0; place < SMOE_SHORTLIST_LENGTH; place++)
                *shortlists++ = (int16_t)ranked[cell / LANES][place].entries[cell % LANES];
    }
    return scratch_free(&scratch);
}

/* Fill `coefficients` (vectors) with the projection of `cell`, its samples at the points `lattice`, on the basis of
 * the `entry` of `codebook`. The cell's mean is zero, so the gates need not be centred. That basis has `vectors`
 * vectors. */
INLINE void project_on_entry(int vectors, const SmoeCodebook *codebook, int entry, Points lattice, const float *cell,
                             float *coefficients)
{
    const float *quadratics = codebook->quadratics + entry * vectors * TERMS;
    const float *mixing = codebook->mixing + entry * vectors * vectors;
    floats gates[MAX_VECTORS];
    floats products[MAX_VECTORS] = {0};
    FOR_RATIOS(vectors, quadratics, lattice, {
        gates_from_ratios(vectors, ratios, gates);
        for (int gate = 0; gate < vectors; gate++)
            products[gate] += gates[gate] * load_floats(cell + at);
    })
    UNROLLED for (int vector = 0; vector < vectors; vector++) {
        floats mixed = {0};
        UNROLLED for (int gate = 0; gate <= vector; gate++)
            mixed += mixing[vector * vectors + gate] * products[gate];
        coefficients[vector] = sum_floats(mixed) * (1 / (float)lattice.count);
    }
}

/* Try the entries of `codebook` in `shortlist` on `cell`, its zero-mean samples at the points `lattice`, and store the
 * best in row `index` of `fits`. An entry gains the energy that its `vectors` basis vectors capture, minus its value in
 * `entry_costs`, which counts squared quantiser steps of `step`. */
INLINE void fit_shortlist(int vectors, const SmoeCodebook *codebook, const float *entry_costs, float step,
                          Points lattice, const float *cell, const int16_t *shortlist, SmoeFits *fits, int64_t index)
{
    float coefficients[SMOE_SHORTLIST_LENGTH][MAX_VECTORS];
    float best_gain = -INFINITY;
    int best = 0;
    for (int place = 0; place < min64(SMOE_SHORTLIST_LENGTH, codebook->variants); place++) {
        int entry = (int)clamp(shortlist[place], 0, codebook->entries - 1);
        project_on_entry(vectors, codebook, entry, lattice, cell, coefficients[place]);
        float gain = -entry_costs[entry] * step * step;
        UNROLLED for (int vector = 0; vector < vectors; vector++)
            gain += coefficients[place][vector] * coefficients[place][vector];
        best = gain > best_gain ? place : best;
        best_gain = gain > best_gain ? gain : best_gain;
    }
    const int entry = (int)clamp(shortlist[best], 0, codebook->entries - 1);
    const size_t row_bytes = (size_t)vectors * sizeof(float);
    memcpy(fits->parameters + index * PARAMETERS, codebook->parameters + entry * PARAMETERS,
           PARAMETERS * sizeof(int32_t));
    memcpy(fits->coefficients + index * vectors, coefficients[best], row_bytes);
    memcpy(fits->top_left_means + index * vectors, codebook->top_left_means + entry * vectors, row_bytes);
    fits->shape_costs[index] = entry_costs[entry];
}

/* For each of the `count` cells at `indices` in `zero_mean`, store in `fits` the best entry of `codebook` from its
 * row of `shortlists` (count, 4). `entry_costs` is the cost of coding each entry, in squared quantiser steps of
 * `step`. `zero_mean` has a row for each cell: its samples less their mean. */
Status smoe_fit_shortlists(const SmoeCodebook *codebook, const float *entry_costs, float step, const float *zero_mean,
                           int64_t count, const int64_t *indices, const int16_t *shortlists, SmoeFits *fits)
{
    Scratch scratch = {0};
    Points lattice = make_lattice(&scratch, codebook->side);
    for (int64_t index = 0; index < count && !scratch.failed; index++, shortlists += SMOE_SHORTLIST_LENGTH) {
        const float *cell = zero_mean + indices[index] * lattice.count;
        if (vector_count(codebook->family) == 1)
            fit_shortlist(1, codebook, entry_costs, step, lattice, cell, shortlists, fits, index);
        else
            fit_shortlist(2, codebook, entry_costs, step, lattice, cell, shortlists, fits, index);
    }
    return scratch_free(&scratch);
}

/* Fill `cells` (4), in rising order, with the numbers of the cells in which `centres` (4, 2) lie, on a grid of
 * `centre_grid` cells a side that is numbered row by row. */
INLINE void quantise_centres(const float *centres, int centre_grid, int32_t *cells)
{
    enum { COMPARISONS = 5 };
    static const int sorting_network[COMPARISONS][2] = {{0, 1}, {2, 3}, {0, 2}, {1, 3}, {1, 2}};
    int32_t on_grid[2 * KERNELS];
    for (int at = 0; at < 2 * KERNELS; at++)
        on_grid[at] = (int32_t)clamp_floats(splat_floats(centres[at] * (float)centre_grid), 0, (float)centre_grid - 1)[0];
    for (int kernel = 0; kernel < KERNELS; kernel++)
        cells[kernel] = on_grid[2 * kernel] * centre_grid + on_grid[2 * kernel + 1];
    UNROLLED for (int at = 0; at < COMPARISONS; at++) {
        int32_t *low = cells + sorting_network[at][0];
        int32_t *high = cells + sorting_network[at][1];
        int32_t sum = *low + *high;
        *low = (int32_t)min64(*low, *high);
        *high = sum - *low;
    }
}

/* Fit each of the `count` cells at `indices` in `zero_mean` (cells, side * side) with four radial kernels, at its
 * row of `proposed` centres (count, 4, 2) quantised to a grid of `centre_grid` cells a side. The results go to
 * `fits`. `zero_mean` has a row for each cell: its samples less their mean. */
Status smoe_fit_free(const float *zero_mean, int side, int64_t count, const int64_t *indices, const float *proposed,
                     int centre_grid, SmoeFits *fits)
{
    Scratch scratch = {0};
    Points lattice = make_lattice(&scratch, side);
    Points border = make_border(&scratch);
    float *gates = scratch_alloc(&scratch, MAX_VECTORS * lattice.count, sizeof(float));
    for (int64_t index = 0; index < count && !scratch.failed; index++) {
        int32_t *parameters = fits->parameters + index * PARAMETERS;
        float centres[KERNELS * 2];
        float steering[KERNELS * 4];
        float quadratics[MAX_VECTORS * TERMS];
        quantise_centres(proposed + index * KERNELS * 2, centre_grid, parameters);
        free_kernels(parameters, centre_grid, centres, steering);
        logit_quadratics(MAX_VECTORS, centres, steering, quadratics);
        Basis basis = build_basis(MAX_VECTORS, quadratics, lattice, gates);
        average_top_left(MAX_VECTORS, quadratics, &basis, border, fits->top_left_means + index * MAX_VECTORS);

        const float *cell = zero_mean + indices[index] * lattice.count;
        floats products[MAX_VECTORS] = {0};
        for (int64_t at = 0; at < lattice.count; at += LANES)
            UNROLLED for (int gate = 0; gate < MAX_VECTORS; gate++)
                products[gate] += load_floats(gates + gate * lattice.count + at) * load_floats(cell + at);
        UNROLLED for (int vector = 0; vector < MAX_VECTORS; vector++) {
            floats mixed = {0};
            UNROLLED for (int gate = 0; gate <= vector; gate++)
                mixed += basis.mixing[vector][gate] * products[gate];
            fits->coefficients[index * MAX_VECTORS + vector] = sum_floats(mixed) * (1 / (float)lattice.count);
        }
    }
    return scratch_free(&scratch);
}
