/* The data that the sweeps share. The functions that _codegen.py generates from the user's UFL
   follow this file. Python defines the tables of _tables.py, and these macros:

   DEGREE, COMPONENTS  the polynomials' degree, and the number of components of u
   POSITIVES           the number of quantities that must stay positive
   SCALAR              1 for a ConservationLaw, and 0 for a ConservationSystem
   AUTONOMOUS          whether the flux depends on u alone, and not on x or t
   USES_X              whether any function but the initial data depends on x
   HAS_SOURCE          whether there is a source term */

#include <math.h>
#include <stdint.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 64")
/* An unrolled loop, for a short and fixed count. */
#define EACH(i, count)                                                                             \
    UNROLLED                                                                                       \
    for (int i = 0; i < (count); i++)

enum {
    MODES = (DEGREE + 1) * (DEGREE + 2) / 2,
    GAUSS = DEGREE + 1,                        /* quadrature points on a side */
    POINTS = sizeof WEIGHTS / sizeof *WEIGHTS, /* quadrature points in a cell */
    BUCKETS = 4096,                            /* as in _knots.py */
};
enum { CENTRAL, RUSANOV, UPWIND, GODUNOV };      /* as FLUXES in _workspace.py */
enum { OPEN, WALL, PRESCRIBED, FIRST_FUNCTION }; /* kinds of boundary */
/* Indices into `bounds`: the least and the greatest value that a scalar may take, the value at
   which the first bucket starts, 1 / a bucket's width, and the greatest component of |f'|.
   _knots.py explains knots and buckets. */
enum { LOW, HIGH, BUCKETS_START, INVERSE_WIDTH, MAX_SPEED };

/* A state is an array (cells + ghosts, COMPONENTS, MODES) of coefficients. The ghost cell across
   shared edge j has the number `cells + j`. Side k of a cell has the number 3 * cell + k, and runs
   from corner k + 1 to corner k + 2. */
typedef struct {
    int64_t cells, ghosts, edges, vertices, boundary_count, numerical_flux;
    const int32_t *cell_vertices, *boundary_edges;
    const uint8_t *level;
    const double *corners, *areas, *constants;
    double *normals; /* (sides, 2): outward, and as long as the side */
    /* (edges, 3): the side of the cell that is earlier on the curve; the other cell's side, or
       -1 - b for boundary edge b; and whether the two sides run in opposite directions. */
    int32_t *faces;
    const int32_t *kinds;          /* of the boundary edges */
    const double *exterior_states; /* (boundary edges, GAUSS, COMPONENTS), where PRESCRIBED */
    double *fluxes; /* (sides, GAUSS, COMPONENTS): outward, times the side's length */
    double *speeds; /* (sides, GAUSS): the greatest wave speed, times the length */
    double *ranges; /* (vertices, COMPONENTS, 4): see `Range` */
    /* (boundary edges, and then cells if HAS_SOURCE; COMPONENTS): the amount that has entered
       through each in the stages of this step so far. */
    double *inflows;
    const double *bounds;
    const int32_t *knots_before; /* (BUCKETS): the number of knots below each bucket's upper end */
    const double *knots;         /* (knots, 3): u and f'(u) */
} Work; /* Sweeps take a local copy, so the compiler knows that their stores do not change it. */

/* The arguments of a user's function: state, normal, position, values of Constants, and time. */
typedef struct {
    const double *u, *n, *x, *constants;
    double t;
} Point;

/* Over the cells around a vertex: the greatest mean, minus the least mean, the greatest value at
   the vertex, and minus the least. All four are maxima, so one exchange between ranks completes
   them. `value + minus_value` is the solution's jump at the vertex. */
typedef struct {
    double mean, minus_mean, value, minus_value;
} Range;

INLINE double larger(double a, double b) { return a > b ? a : b; }
INLINE double smaller(double a, double b) { return a < b ? a : b; }

/* A polynomial's value at a point, from the values of the modes there. */
INLINE double polynomial_at(const double *modes, const double *coefficients)
{
    double sum = 0;
    UNROLLED
    for (int m = 1; m < MODES; m++) sum += modes[m] * coefficients[m];
    return coefficients[0] + sum;
}

/* A cell's state at a point. A scalar is clipped, since rounding must not take it out of its
   bounds, where its flux may be undefined. */
INLINE void state_at(const Work *w, const double *modes, const double *cell, double *u)
{
    EACH (c, COMPONENTS) u[c] = polynomial_at(modes, cell + c * MODES);
    if (SCALAR) u[0] = larger(w->bounds[LOW], smaller(w->bounds[HIGH], u[0]));
}

/* The point with barycentric `weights` in the triangle with the corners `p`. */
INLINE void point_in_triangle(const double *p, const double *weights, double *x)
{
    EACH (d, 2) x[d] = weights[0] * p[d] + weights[1] * p[2 + d] + weights[2] * p[4 + d];
}

INLINE void point_in_cell(const Work *w, int64_t cell, const double *weights, double *x)
{
    point_in_triangle(w->corners + 6 * cell, weights, x);
}

/* The number of knots up to the bucket that holds u. */
INLINE int32_t knots_below(const Work *w, double u)
{
    const double bucket = (u - w->bounds[BUCKETS_START]) * w->bounds[INVERSE_WIDTH];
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
