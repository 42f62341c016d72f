/* The arrays that all sweeps share; _workspace.py allocates them. DEGREE is 0 or 1.

   Each quantity is a row of `stride` numbers, one for each cell (or edge), so that loops over
   cells vectorise. A linear function in a cell takes MODES rows: its mean, then its tilts, which
   are its departures from the mean at corners 0 and 1. A state holds three such functions: water,
   and the discharge along x and y. Water's mean is the depth, but its tilts are the surface's. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#ifdef __clang__
#define INDEPENDENT _Pragma("clang loop vectorize(assume_safety)")
#define UNROLLED _Pragma("unroll")
#else
#define INDEPENDENT _Pragma("GCC ivdep")
#define UNROLLED _Pragma("GCC unroll 16")
#endif
#define INLINE static inline __attribute__((always_inline))

#define THIN 1e-9  /* m: a cell with less water keeps it, but it does not flow */
#define TINY 1e-150 /* keeps 0 / 0 from arising */

enum { MODES = DEGREE ? 3 : 1, ENDS = DEGREE + 1 };
enum { LOW = MODES, HIGH };                            /* rows of `ground`, after its plane */
enum { DEPTH, BED, U, V };                             /* groups of MODES rows of `corners` */
enum { SURFACE, FRACTION, BANK, SLOPED, MEAN_U, MEAN_V }; /* rows of `wetness` */
enum { PER_AREA, STIFFNESS, SLACK, NORMALS };          /* rows of `shape`; NORMALS has 3 * 2 */
enum { NORMAL_X, NORMAL_Y, LENGTH, EDGE_STIFFNESS };   /* rows of `edge_shape` */
enum { WALL, OPEN, INCOMING };
enum { KIND, STILL, STARTS_DRY, STILL_U, STILL_V, WAVE, OUTSIDE_COLUMNS };
enum { VERTEX_COLUMNS = 8 };

/* The bed: a bisection tree below each root, whose leaves are planes. */
typedef struct {
    double *nodes;     /* for each node: mean, two tilts, lowest and highest point */
    int32_t *children; /* the first of two, or -1 */
} Bed;

typedef struct {
    int64_t cells, edges, vertices, boundary_count, stride, edge_stride;
    double gravity;
    Bed *bed;
    /* The forest. */
    int32_t *root, *cell_vertices, *cell_edges, *edge_sides, *boundary_edges;
    uint64_t *path;
    uint8_t *level;
    double *points;
    /* Fixed while the grid is. */
    double *ground, *shape, *edge_shape;
    int32_t *subtree;      /* the children of each cell's node in the bed, or -1 */
    int32_t *edge_corners; /* rows (side, end): where in a group of `corners` an edge reads */
    int32_t *side_fluxes;  /* rows (side, end): where in a group of `fluxes` a cell reads */
    /* Written at every stage. */
    double *corners, *wetness, *fluxes, *at_vertices;
    double *outside;       /* OUTSIDE_COLUMNS for each boundary edge */
    int32_t *shore;        /* how many cells the shoreline crosses, then those cells */
} Work;

INLINE double larger(double a, double b) { return a > b ? a : b; }
INLINE double smaller(double a, double b) { return a < b ? a : b; }
INLINE double clamp(double a, double bound) { return larger(-bound, smaller(a, bound)); }

typedef struct {
    double mean, tilt[2];
} Plane;

INLINE double tilt_at(Plane p, int corner)
{
    return corner < 2 ? p.tilt[corner] : -(p.tilt[0] + p.tilt[1]);
}

INLINE Plane load_plane(const double *rows, int64_t stride)
{
    return (Plane){rows[0], {DEGREE ? rows[stride] : 0, DEGREE ? rows[2 * stride] : 0}};
}

INLINE void store_plane(double *rows, int64_t stride, Plane p)
{
    rows[0] = p.mean;
    if (DEGREE) rows[stride] = p.tilt[0], rows[2 * stride] = p.tilt[1];
}

/* By how much a plane's mean over the first child exceeds its mean over the parent. */
INLINE double lean(Plane p) { return (p.tilt[0] - tilt_at(p, 2)) / 6; }

INLINE Plane on_child(Plane p, int second)
{
    double shift = second ? -lean(p) : lean(p);
    return (Plane){p.mean + shift, {p.tilt[second] - shift, -0.5 * p.tilt[1] - shift}};
}

/* The L2 projection of two children's planes onto their parent. */
INLINE Plane on_parent(Plane a, Plane b)
{
    double step = a.mean - b.mean, middle = a.tilt[1] + b.tilt[1];
    return (Plane){0.5 * (a.mean + b.mean),
                   {0.5 * a.tilt[0] + 0.25 * middle + step, 0.5 * (tilt_at(a, 2) + b.tilt[0])}};
}
