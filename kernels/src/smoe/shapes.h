/* The constants of smoe's format, and the Gaussian kernels of each block shape.
 * The reference is `codec/smoe/bitstream/shapes.py`.
 */
#pragma once

#include <math.h>

#include "../common/simd.h"
#include "model.h"

/* A block's family, as in `shapes.Family`. */
enum { FLAT, FREE, EDGE, RIDGE, SPOT, SKIP, FAMILIES };
/* A block's side is one of SIZE_COUNT powers of two. */
enum { MIN_SIZE = 4, MAX_SIZE = 64, SIZE_COUNT = 5 };
/* A shape has up to PARAMETERS integers. Those of an EDGE, RIDGE or SPOT have up to PARAMETER_VALUES values each. */
enum { PARAMETERS = 4, PARAMETER_VALUES = 32 };
/* A block has up to KERNELS kernels. It has one logit, one basis vector and one coefficient fewer than kernels:
 * `vectors` is that number throughout these files. */
enum { KERNELS = 4, MAX_VECTORS = KERNELS - 1 };
/* The most points along a side of the lattice of a block's basis. See `basis.lattice_side`. */
enum { COARSE_LATTICE = 8, FINE_LATTICE = 16, CODEBOOK_LATTICE = 32 };

/* A radial kernel is exp(-BANDWIDTH * distance^2), where a block's side has length 1. */
#define BANDWIDTH 32.f
/* How far each of an EDGE's two kernels lies from the edge. */
#define EDGE_GAP (1. / 8)
/* A RIDGE's bandwidth across its line is this over its squared width. */
#define RIDGE_SHARPNESS 2.5
/* A SPOT that is not round has its bandwidth multiplied by this along one axis, and divided along the other. */
#define SPOT_STRETCH 3
#define PI 3.14159265358979323846

/* Return how many basis vectors, and so coefficients, a block of `family` has: one fewer than its kernels. */
INLINE int vector_count(int family)
{
    if (family == FREE)
        return 3;
    if (family == RIDGE)
        return 2;
    return family == EDGE || family == SPOT ? 1 : 0;
}

/* Return the index of a block's side `size` among the five that there are: 0 for 4 pixels, up to 4 for 64. */
INLINE int size_index(int64_t size) { return __builtin_ctzll((uint64_t)clamp(size, MIN_SIZE, MAX_SIZE) / MIN_SIZE); }

/* Divide two positive integers, rounding up. */
INLINE int64_t divide_up(int64_t length, int64_t size) { return (length + size - 1) / size; }

/* Return where the part for `family`, and the block size of index `level`, begins in `shapes.parameter_tables`. */
INLINE int parameter_table_offset(int family, int level)
{
    return (family * SIZE_COUNT + level) * PARAMETERS * PARAMETER_VALUES;
}

/* Store one kernel: (y, x) in `centre` (2), and the symmetric matrix [[yy, yx], [yx, xx]] in `steering` (2, 2). */
INLINE void set_kernel(float *centre, float *steering, double y, double x, double yy, double yx, double xx)
{
    centre[0] = (float)y;
    centre[1] = (float)x;
    steering[0] = (float)yy;
    steering[1] = steering[2] = (float)yx;
    steering[3] = (float)xx;
}

/* Fill the `centres` (kernels, 2) and `steering` (kernels, 2, 2) of one EDGE, RIDGE or SPOT block.
 * `parameters` (4) are its indices into `parameter_values`, the table from `shapes.parameter_tables`.
 * `level` is the index of its size. */
INLINE void codebook_kernels(const double *parameter_values, int family, int level, const int32_t *parameters,
                             float *centres, float *steering)
{
    const double *table = parameter_values + parameter_table_offset(family, level);
    double value[PARAMETERS];
    for (int place = 0; place < PARAMETERS; place++)
        value[place] = table[place * PARAMETER_VALUES + clamp(parameters[place], 0, PARAMETER_VALUES - 1)];
    const double angle = value[0];
    double sine = sin(PI * angle), cosine = cos(PI * angle);
    /* For an EDGE or RIDGE: the signed distance of its line from the block's middle. */
    double distance = (value[1] - 0.5) * (fabs(sine) + fabs(cosine));
    for (int kernel = 0; kernel <= vector_count(family); kernel++) {
        double offset = 0;    /* The kernel's distance from the line. */
        double across, along; /* Its bandwidths. */
        if (family == EDGE) {
            const double side = kernel ? 1 : -1;
            const double softness = value[2];
            const double bend = value[3];
            offset = EDGE_GAP * side;
            across = 1 / (4 * EDGE_GAP * softness);
            along = across * (1 + bend * side) / 4;
        } else if (family == RIDGE) {
            const double width = value[2];
            offset = kernel == 0 ? 0 : kernel == 1 ? -width : width;
            across = RIDGE_SHARPNESS / (width * width);
            along = 1;
        } else {
            const double radius = value[3];
            const double sharpness = kernel ? 0 : 1 / (radius * radius);
            const double stretch = angle < 0 ? 1 : SPOT_STRETCH; /* A negative angle marks a round spot. */
            across = 1 + sharpness * stretch;
            along = 1 + sharpness / stretch;
        }
        double y = family == SPOT ? value[1] : 0.5 + (distance + offset) * sine;
        double x = family == SPOT ? value[2] : 0.5 + (distance + offset) * cosine;
        set_kernel(centres + 2 * kernel, steering + 4 * kernel, y, x, across * sine * sine + along * cosine * cosine,
                   (across - along) * sine * cosine, across * cosine * cosine + along * sine * sine);
    }
}

/* Fill the `centres` (4, 2) and `steering` (4, 2, 2) of one FREE block, whose radial kernels lie in the middles of
 * `cells` (4). Those are numbered row by row on a grid of `centre_grid` cells a side. */
INLINE void free_kernels(const int32_t *cells, int centre_grid, float *centres, float *steering)
{
    for (int kernel = 0; kernel < KERNELS; kernel++) {
        float y = ((float)(cells[kernel] / centre_grid) + 0.5f) / (float)centre_grid;
        float x = ((float)(cells[kernel] % centre_grid) + 0.5f) / (float)centre_grid;
        set_kernel(centres + 2 * kernel, steering + 4 * kernel, y, x, BANDWIDTH, 0, BANDWIDTH);
    }
}
