/* The arrays that the sweeps share. Python defines DEGREE, COMPONENTS, POSITIVES, SCALAR, STEADY
   (the flux has no x or t), PLACED (some function has x), SOURCE, and the tables of _tables.py. The
   user's functions follow. */

#include <math.h>
#include <stdint.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 64")
/* For short loops of a fixed length. */
#define EACH(i, count)                                                                             \
    UNROLLED                                                                                       \
    for (int i = 0; i < (count); i++)

enum {
    MODES = (DEGREE + 1) * (DEGREE + 2) / 2,
    GAUSS = DEGREE + 1, /* points on a side */
    POINTS = sizeof WEIGHTS / sizeof *WEIGHTS,
    BUCKETS = 4096, /* as in _knots.py */
};
enum { CENTRAL, RUSANOV, UPWIND, GODUNOV };
enum { OPEN, WALL, GIVEN, FIRST_FUNCTION }; /* kinds of boundary */
/* In `bounds`: a scalar's range, the start of the buckets, 1 / their width, and the top speed. */
enum { LOW, HIGH, FIRST, PER_BUCKET, SPEED };

/* A state is (cells + ghosts, COMPONENTS, MODES). The ghost across shared edge j is cell
   `cells + j`. A side is 3 * cell + k, and runs from corner k + 1 to corner k + 2. */
typedef struct {
    int64_t cells, ghosts, edges, vertices, boundary_count, numerical_flux;
    const int32_t *cell_vertices, *boundary_edges;
    const uint8_t *level;
    const double *corners, *areas, *constants;
    double *normals;      /* (sides, 2): outward, and as long as the side */
    int32_t *faces;       /* (edges, 3): the earlier side; the later one, or -1 - its place among
                             the boundary edges; and whether the two run against each other */
    const int32_t *kinds; /* of the boundary edges */
    const double *given;  /* (boundary edges, GAUSS, COMPONENTS): the states beyond them */
    double *fluxes;       /* (sides, GAUSS, COMPONENTS): outward, times the length */
    double *speeds;       /* (sides, GAUSS): the fastest wave, times the length */
    double *ranges;       /* (vertices, COMPONENTS, 4): see `Range` */
    double *gains;        /* (boundary edges + cells if SOURCE, COMPONENTS): in this step so far */
    const double *bounds;
    const int32_t *knots_before; /* each bucket's upper end */
    const double *knots;         /* (knots, 3): u and f'(u) */
} Work;

typedef struct {
    const double *u, *n, *x, *constants;
    double t;
} Point;

/* Around a vertex, the greatest of the cells' means and of their values there, and the greatest
   of the negatives of both. */
typedef struct {
    double mean, minus_mean, value, minus_value;
} Range;

INLINE double larger(double a, double b) { return a > b ? a : b; }
INLINE double smaller(double a, double b) { return a < b ? a : b; }

INLINE double combined(const double *modes, const double *coefficients)
{
    double sum = 0;
    UNROLLED
    for (int m = 1; m < MODES; m++) sum += modes[m] * coefficients[m];
    return coefficients[0] + sum;
}

/* Rounding must not take a scalar out of its bounds, where its flux may have no value. */
INLINE void state_at(const Work *w, const double *modes, const double *cell, double *u)
{
    EACH (c, COMPONENTS) u[c] = combined(modes, cell + c * MODES);
    if (SCALAR) u[0] = larger(w->bounds[LOW], smaller(w->bounds[HIGH], u[0]));
}

INLINE void place_in(const double *p, const double *weights, double *x)
{
    EACH (d, 2) x[d] = weights[0] * p[d] + weights[1] * p[2 + d] + weights[2] * p[4 + d];
}

INLINE void place_at(const Work *w, int64_t cell, const double *weights, double *x)
{
    place_in(w->corners + 6 * cell, weights, x);
}

INLINE int32_t knots_below(const Work *w, double u)
{
    const double bucket = (u - w->bounds[FIRST]) * w->bounds[PER_BUCKET];
    return w->knots_before[(int)larger(0, smaller(bucket, BUCKETS - 1))];
}

INLINE int has_knots_between(const Work *w, double a, double b)
{
    return w->knots_before[BUCKETS - 1] && knots_below(w, a) != knots_below(w, b);
}

INLINE Range *range_at(const Work *w, int64_t cell, int corner)
{
    return (Range *)w->ranges + (int64_t)w->cell_vertices[3 * cell + corner] * COMPONENTS;
}
