#include "search.h"

#include "../common/matrix.h"
#include "gates.h"

enum { MAX_FREQUENCIES = 64, FREQUENCY_STEP = 16 };
/* The register tile of the search: rows of the codebook's spectra, by vectors of blocks. */
enum { TILE_ROWS = 6, TILE_VECTORS = ACCUMULATORS / TILE_ROWS, TILE_BLOCKS = TILE_VECTORS * LANES };
/* A spectrum's register tile is FREQUENCY_STEP floats wide. */
enum { STEP_VECTORS = FREQUENCY_STEP / LANES, SPECTRA_AT_ONCE = STEP_VECTORS > 2 ? 3 : 6 };

/* SPECTRA_AT_ONCE rows of samples -> as many rows of `spectra` (rows, MAX_FREQUENCIES). */
static void transform(const SmoeCodebook *codebook, const float *samples, float (*spectra)[MAX_FREQUENCIES])
{
    int points = codebook->side * codebook->side, frequencies = codebook->frequencies;
    for (int first = 0; first < frequencies; first += FREQUENCY_STEP) {
        floats sums[SPECTRA_AT_ONCE * STEP_VECTORS] = {0};
        multiply_floats(SPECTRA_AT_ONCE, STEP_VECTORS, points, samples, points, codebook->transform + first,
                        frequencies, sums);
        UNROLLED for (int at = 0; at < SPECTRA_AT_ONCE * STEP_VECTORS; at++)
            store_floats(spectra[at / STEP_VECTORS] + first + at % STEP_VECTORS * LANES, sums[at]);
    }
}

/* Each basis vector's mean over the leading edges. */
INLINE void leading_edges(int vectors, const float *quadratics, const Basis *basis, Points rim, float *edges)
{
    float shares[VECTORS][RIM_POINTS], means[VECTORS] = {0};
    floats gates[VECTORS];
    rim.count = rim.period = LEADING_POINTS;
    FOR_ODDS(vectors, quadratics, rim, {
        gates_of(vectors, odds, gates);
        for (int gate = 0; gate < vectors; gate++)
            store_floats(shares[gate] + at, gates[gate]);
    })
    UNROLLED for (int vector = 0; vector < vectors; vector++) {
        for (int at = 0; at < LEADING_POINTS; at++)
            means[vector] += shares[vector][at] / LEADING_POINTS;
        edges[vector] = 0;
        UNROLLED for (int gate = 0; gate <= vector; gate++)
            edges[vector] += basis->mixing[vector][gate] * (means[gate] - basis->means[gate]);
    }
}

/* Fills all of an entry but its spectra, and `details` (vectors, points). */
INLINE void fill_entry(int vectors, SmoeCodebook *codebook, const double *values, int entry, Points lattice, Points rim,
                       float *details)
{
    float centres[KERNELS * 2], steering[KERNELS * 4], *quadratics = codebook->quadratics + entry * vectors * TERMS;
    listed_kernels(values, codebook->family, level_of(codebook->side), codebook->fields + entry * FIELDS, centres,
                   steering);
    logit_quadratics(vectors, centres, steering, quadratics);
    Basis basis = basis_of(vectors, quadratics, lattice, details);
    leading_edges(vectors, quadratics, &basis, rim, codebook->edges + entry * vectors);
    for (int at = 0; at < vectors * vectors; at++)
        codebook->mixing[entry * vectors * vectors + at] = basis.mixing[at / vectors][at % vectors];
}

Status smoe_fill_codebook(SmoeCodebook *codebook, const double *values)
{
    Scratch scratch = {0};
    Points lattice = take_lattice(&scratch, codebook->side), rim = take_rim(&scratch);
    float *details = take(&scratch, SPECTRA_AT_ONCE * lattice.count, sizeof(float)),
          spectra[SPECTRA_AT_ONCE][MAX_FREQUENCIES];
    int vectors = vectors_of(codebook->family), at_once = SPECTRA_AT_ONCE / vectors,
        frequencies = codebook->frequencies;
    for (int first = 0; first < codebook->entries && !scratch.failed; first += at_once) {
        int count = (int)least(at_once, codebook->entries - first);
        for (int at = 0; at < count; at++)
            if (vectors == 1)
                fill_entry(1, codebook, values, first + at, lattice, rim, details + at * lattice.count);
            else
                fill_entry(2, codebook, values, first + at, lattice, rim, details + 2 * at * lattice.count);
        transform(codebook, details, spectra);
        for (int row = 0; row < count * vectors; row++) {
            const float *mixing = codebook->mixing + (first * vectors + row) * vectors;
            float *spectrum = codebook->spectra + (first * vectors + row) * frequencies;
            for (int at = 0; at < frequencies; at++)
                spectrum[at] =
                    mixing[0] * spectra[row - row % vectors][at] + (row % vectors ? mixing[1] * spectra[row][at] : 0);
        }
    }
    return release(&scratch);
}

/* For a vector of blocks: entries, and what each gains. */
typedef struct {
    floats gains;
    ints entries;
} Ranked;

/* Leaves the better in `kept`, and returns the worse. */
INLINE Ranked keep_better(Ranked *kept, Ranked other)
{
    ints better = other.gains > kept->gains;
    Ranked worse = {min_floats(other.gains, kept->gains), select_ints(better, kept->entries, other.entries)};
    *kept = (Ranked){max_floats(other.gains, kept->gains), select_ints(better, other.entries, kept->entries)};
    return worse;
}

/* `columns` (frequencies, TILE_BLOCKS) are the blocks' spectra. */
INLINE void rank_entries(int vectors, const SmoeCodebook *codebook, const float *prices, const float *columns,
                         Ranked (*shortlist)[SMOE_SHORTLIST])
{
    const int at_once = TILE_ROWS / vectors, frequencies = codebook->frequencies,
              each = codebook->entries / codebook->variants;
    for (int start = 0; start < codebook->entries; start += each) {
        Ranked best[TILE_VECTORS];
        for (int v = 0; v < TILE_VECTORS; v++)
            best[v] = (Ranked){all_floats(-INFINITY), all_ints(start)};
        for (int done = 0; done < each; done += at_once) {
            /* The last step goes back over some entries rather than past the variant's end. */
            int first = start + (int)least(done, each - at_once);
            floats sums[TILE_ROWS * TILE_VECTORS] = {0};
            multiply_floats(TILE_ROWS, TILE_VECTORS, frequencies, codebook->spectra + first * vectors * frequencies,
                            frequencies, columns, TILE_BLOCKS, sums);
            UNROLLED for (int v = 0; v < TILE_VECTORS; v++)
                UNROLLED for (int at = 0; at < at_once; at++) {
                    floats gain = all_floats(-prices[first + at]);
                    UNROLLED for (int row = at * vectors; row < (at + 1) * vectors; row++)
                        gain += sums[row * TILE_VECTORS + v] * sums[row * TILE_VECTORS + v];
                    keep_better(best + v, (Ranked){gain, all_ints(first + at)});
                }
        }
        for (int v = 0; v < TILE_VECTORS; v++)
            for (int place = 0; place < SMOE_SHORTLIST; place++)
                best[v] = keep_better(&shortlist[v][place], best[v]);
    }
}

Status smoe_shortlist(const SmoeCodebook *codebook, const float *prices, const float *details, int64_t count,
                      const int64_t *which, int16_t *shortlists)
{
    Scratch scratch = {0};
    int points = codebook->side * codebook->side;
    float *samples = take(&scratch, SPECTRA_AT_ONCE * points, sizeof(float)), spectra[SPECTRA_AT_ONCE][MAX_FREQUENCIES];
    float *columns = take(&scratch, MAX_FREQUENCIES * TILE_BLOCKS, sizeof(float));
    for (int64_t start = 0; start < count && !scratch.failed; start += TILE_BLOCKS) {
        int blocks = (int)least(TILE_BLOCKS, count - start);
        for (int first = 0; first < blocks; first += SPECTRA_AT_ONCE) {
            int rows = (int)least(SPECTRA_AT_ONCE, blocks - first);
            for (int row = 0; row < rows; row++)
                for (int at = 0; at < points; at += LANES)
                    store_floats(samples + row * points + at,
                                 load_floats(details + which[start + first + row] * points + at));
            transform(codebook, samples, spectra);
            for (int row = 0; row < rows; row++)
                for (int at = 0; at < codebook->frequencies; at++)
                    columns[at * TILE_BLOCKS + first + row] = spectra[row][at];
        }
        Ranked shortlist[TILE_VECTORS][SMOE_SHORTLIST];
        for (int at = 0; at < TILE_VECTORS * SMOE_SHORTLIST; at++)
            shortlist[at / SMOE_SHORTLIST][at % SMOE_SHORTLIST] = (Ranked){all_floats(-INFINITY), all_ints(-1)};
        if (vectors_of(codebook->family) == 1)
            rank_entries(1, codebook, prices, columns, shortlist);
        else
            rank_entries(2, codebook, prices, columns, shortlist);
        for (int block = 0; block < blocks; block++)
            for (int place = 0; place < SMOE_SHORTLIST; place++)
                *shortlists++ = (int16_t)shortlist[block / LANES][place].entries[block % LANES];
    }
    return release(&scratch);
}

/* The block's mean is zero, so the gates' means make no difference. */
INLINE void project_on_entry(int vectors, const SmoeCodebook *codebook, int entry, Points lattice, const float *details,
                             float *coefficients)
{
    const float *quadratics = codebook->quadratics + entry * vectors * TERMS,
                *mixing = codebook->mixing + entry * vectors * vectors;
    floats gates[VECTORS], sums[VECTORS] = {0};
    FOR_ODDS(vectors, quadratics, lattice, {
        gates_of(vectors, odds, gates);
        for (int gate = 0; gate < vectors; gate++)
            sums[gate] += gates[gate] * load_floats(details + at);
    })
    UNROLLED for (int vector = 0; vector < vectors; vector++) {
        floats mixed = {0};
        UNROLLED for (int gate = 0; gate <= vector; gate++)
            mixed += mixing[vector * vectors + gate] * sums[gate];
        coefficients[vector] = sum_floats(mixed) * (1 / (float)lattice.count);
    }
}

INLINE void fit_listed(int vectors, const SmoeCodebook *codebook, const float *losses, float unit, Points lattice,
                       const float *details, const int16_t *shortlist, SmoeFits *fits, int64_t index)
{
    float coefficients[SMOE_SHORTLIST][VECTORS], best_gain = -INFINITY;
    int best = 0;
    for (int place = 0; place < least(SMOE_SHORTLIST, codebook->variants); place++) {
        int entry = (int)clamp(shortlist[place], 0, codebook->entries - 1);
        project_on_entry(vectors, codebook, entry, lattice, details, coefficients[place]);
        float gain = -losses[entry] * unit * unit;
        UNROLLED for (int vector = 0; vector < vectors; vector++)
            gain += coefficients[place][vector] * coefficients[place][vector];
        best = gain > best_gain ? place : best;
        best_gain = gain > best_gain ? gain : best_gain;
    }
    int entry = (int)clamp(shortlist[best], 0, codebook->entries - 1);
    memcpy(fits->fields + index * FIELDS, codebook->fields + entry * FIELDS, FIELDS * sizeof(int32_t));
    memcpy(fits->coefficients + index * vectors, coefficients[best], (size_t)vectors * sizeof(float));
    memcpy(fits->edges + index * vectors, codebook->edges + entry * vectors, (size_t)vectors * sizeof(float));
    fits->shape_losses[index] = losses[entry];
}

Status smoe_fit_listed(const SmoeCodebook *codebook, const float *losses, float unit, const float *details,
                       int64_t count, const int64_t *which, const int16_t *shortlists, SmoeFits *fits)
{
    Scratch scratch = {0};
    Points lattice = take_lattice(&scratch, codebook->side);
    for (int64_t index = 0; index < count && !scratch.failed; index++, shortlists += SMOE_SHORTLIST) {
        const float *own = details + which[index] * lattice.count;
        if (vectors_of(codebook->family) == 1)
            fit_listed(1, codebook, losses, unit, lattice, own, shortlists, fits, index);
        else
            fit_listed(2, codebook, losses, unit, lattice, own, shortlists, fits, index);
    }
    return release(&scratch);
}

/* The cells nearest to four centres, in rising order. */
INLINE void free_fields(const float *centres, int grid, int32_t *cells)
{
    static const int sorting_network[][2] = {{0, 1}, {2, 3}, {0, 2}, {1, 3}, {1, 2}};
    int32_t places[2 * KERNELS];
    for (int at = 0; at < 2 * KERNELS; at++)
        places[at] = (int32_t)clamp_floats(all_floats(centres[at] * (float)grid), 0, (float)grid - 1)[0];
    for (int kernel = 0; kernel < KERNELS; kernel++)
        cells[kernel] = places[2 * kernel] * grid + places[2 * kernel + 1];
    UNROLLED for (int step = 0; step < 5; step++) {
        int32_t *low = cells + sorting_network[step][0], *high = cells + sorting_network[step][1], sum = *low + *high;
        *low = (int32_t)least(*low, *high);
        *high = sum - *low;
    }
}

Status smoe_fit_free(const float *details, int side, int64_t count, const int64_t *which, const float *proposed,
                     int grid, SmoeFits *fits)
{
    Scratch scratch = {0};
    Points lattice = take_lattice(&scratch, side), rim = take_rim(&scratch);
    float *gates = take(&scratch, VECTORS * lattice.count, sizeof(float));
    for (int64_t index = 0; index < count && !scratch.failed; index++) {
        float centres[KERNELS * 2], steering[KERNELS * 4], quadratics[VECTORS * TERMS];
        free_fields(proposed + index * KERNELS * 2, grid, fits->fields + index * FIELDS);
        free_kernels(fits->fields + index * FIELDS, grid, centres, steering);
        logit_quadratics(VECTORS, centres, steering, quadratics);
        Basis basis = basis_of(VECTORS, quadratics, lattice, gates);
        leading_edges(VECTORS, quadratics, &basis, rim, fits->edges + index * VECTORS);

        const float *own = details + which[index] * lattice.count;
        floats sums[VECTORS] = {0};
        for (int64_t at = 0; at < lattice.count; at += LANES)
            UNROLLED for (int gate = 0; gate < VECTORS; gate++)
                sums[gate] += load_floats(gates + gate * lattice.count + at) * load_floats(own + at);
        UNROLLED for (int vector = 0; vector < VECTORS; vector++) {
            floats mixed = {0};
            UNROLLED for (int gate = 0; gate <= vector; gate++)
                mixed += basis.mixing[vector][gate] * sums[gate];
            fits->coefficients[index * VECTORS + vector] = sum_floats(mixed) * (1 / (float)lattice.count);
        }
    }
    return release(&scratch);
}

/* The better of the two nearest whole numbers, and how much it changes the loss. */
INLINE int32_t quantise(float exact, const float *losses, float *change)
{
    float size = fabsf(exact) < 0x1p20f ? fabsf(exact) : 0x1p20f, below = (float)(int32_t)size, above = below + 1;
    float low = below * (below - 2 * size) + losses[least((int64_t)below, SMOE_MAGNITUDES - 1)];
    float high = above * (above - 2 * size) + losses[least((int64_t)above, SMOE_MAGNITUDES - 1)];
    *change += high < low ? high : low;
    return (int32_t)copysignf(below + (high < low), exact);
}

INLINE float mean_loss(float residual, const float *losses)
{
    float place = fabsf(residual) * SMOE_MEAN_LOSSES_PER_STEP;
    if (!(place < SMOE_MEAN_LOSSES - 1))
        return losses[SMOE_MEAN_LOSSES - 1];
    int below = (int)place;
    return losses[below] + (place - (float)below) * (losses[below + 1] - losses[below]);
}

void smoe_offer(SmoeLeaves *leaves, int family, int64_t count, const int64_t *which, const SmoeFits *fits,
                float family_loss, const float *coefficient_losses, const float *mean_losses)
{
    const int vectors = vectors_of(family);
    const float scale = 1 / leaves->unit;
    for (int64_t index = 0; index < count; index++) {
        int64_t cell = which[index];
        int32_t whole[VECTORS] = {0};
        float loss = leaves->energies[cell] + family_loss, residual = leaves->mean_residuals[cell];
        for (int vector = 0; vector < vectors; vector++) {
            float exact = fits->coefficients[index * vectors + vector] * scale;
            whole[vector] = quantise(exact, coefficient_losses + vector * SMOE_MAGNITUDES, &loss);
            residual += (float)whole[vector] * fits->edges[index * vectors + vector];
        }
        loss += mean_loss(residual, mean_losses) + (vectors ? fits->shape_losses[index] : 0);
        if (!(loss < leaves->losses[cell]))
            continue;
        leaves->losses[cell] = loss;
        leaves->families[cell] = (int8_t)family;
        if (vectors) {
            memcpy(leaves->fields + cell * FIELDS, fits->fields + index * FIELDS, FIELDS * sizeof(int32_t));
            memcpy(leaves->coefficients + cell * VECTORS, whole, sizeof whole);
        }
    }
}

Status smoe_offer_kept(SmoeLeaves *leaves, const SmoeBlocks *previous, int64_t first, int64_t count, int side,
                       const float *details, const float *mean_errors)
{
    Scratch scratch = {0};
    Points lattice = take_lattice(&scratch, side);
    float *shown = take(&scratch, lattice.count, sizeof(float));
    const float scale = 1 / (leaves->unit * leaves->unit);
    for (int64_t cell = 0; cell < count && !scratch.failed; cell++, details += lattice.count) {
        float loss = mean_errors[cell] * mean_errors[cell] * scale;
        if (loss >= leaves->losses[cell])
            continue;
        sample_mixture(mixture_of(previous, first + cell), lattice, shown);
        floats squares = {0};
        for (int64_t at = 0; at < lattice.count; at += LANES) {
            floats error = load_floats(shown + at) - load_floats(details + at);
            squares += error * error;
        }
        loss += sum_floats(squares) * (scale / (float)lattice.count);
        if (loss < leaves->losses[cell]) {
            leaves->losses[cell] = loss;
            leaves->families[cell] = KEPT;
        }
    }
    return release(&scratch);
}
