/* The arrays that all sweeps (loops over the grid) share; _workspace.py allocates them. __init__.py
   sets DEGREE, from 0 to 3, and the switches SPHERE, ROTATION and HLLC.

   Each quantity is a row of `stride` numbers, one for each cell, so that loops over cells
   vectorise. A polynomial in a cell takes MODES rows, as polynomials.c says. A state holds three
   polynomials: the water, and the discharge along x and y. The water's mean is the mean depth, but
   its other modes are those of the surface elevation. Elevations count from the bed's datum. A cell
   has as many nodes as modes. Side k of a cell lies opposite corner k, and has the number
   3 * cell + k.

   What neighbours read is held in Records of four numbers instead. A sweep transposes a BLOCK of
   them into Rows and then vectorises over those, which takes a fraction of the time of gather
   instructions. Long chains of roots and quotients are split into several loops over a block, since
   a processor overlaps only short iterations.

   Sweeps go through spans of at most a CHUNK of cells, so that fluxes never leave the cache. A
   span's faces are its cells' edges, which it finds in the forest as it goes: a new grid needs no
   lists. An edge between spans, or ranks, is a face of both; they get the same flux to the last
   bit. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#ifdef __clang__
#define INDEPENDENT _Pragma("clang loop vectorize(assume_safety)")
#define UNROLLED _Pragma("unroll")
#else
#define INDEPENDENT _Pragma("GCC ivdep")
#define UNROLLED _Pragma("GCC unroll 32")
#endif
#define NOT_VECTORISED __asm__("") /* keeps a loop of look-ups from being vectorised badly */
#define INLINE static inline __attribute__((always_inline))

#define DRY_TOLERANCE 1e-9 /* m: a cell with less water keeps it, but it does not flow */
#define TINY 1e-150        /* keeps 0 / 0 from arising */
/* A step in the bed is smoothed by up to this many times the head that friction takes along the
   face. At degree 0 it is above 1, so that a film at rest soon finds its full speed. At higher
   degrees, steps are small beside that head, and those below LEAST_STEP times the depth stay. */
#define FRICTION_ALLOWANCE (DEGREE ? 0.5 : 4)
#define LEAST_STEP (DEGREE ? 0.05 : 0)

enum {
    NODES_PER_SIDE = DEGREE + 1,
    MODES = NODES_PER_SIDE * (NODES_PER_SIDE + 1) / 2,
    BLOCK = 64,
    CHUNK = 256
};
enum { RANGES = DEGREE > 1 ? 2 : 1 }; /* at a vertex: of means, and of corner values */
enum { AREA_WEIGHT = MODES, BED_MIN = MODES + SPHERE, BED_MAX }; /* rows of `cell_bed` */
/* Rows of `derived`, which reconstruction.c fills: the mean surface elevation; the wet fraction of
   the area, times WET_FRACTION_FACTOR but at most 1; on the shore, the mean elevation of the dry
   part; 1 if the water covers the bed, and otherwise 0; with friction, the surface that the water
   would have as a level pool; and the mean velocity. Degree 0 is bound by memory, so it does without
   the rows from FULLY_WET on. */
enum { SURFACE, WET_FRACTION, BANK_HEIGHT, FULLY_WET, POOL_SURFACE, MEAN_U, MEAN_V };
/* With friction, the last places of a vertex's upper and lower bounds: the negative of the lowest
   level to which water can run off there, and the greatest mean depth. */
enum { MINUS_OUTLET = 3, DEEPEST = 3 };
/* Rows of `geometry`: 1 / area; perimeter / area, which times a wave speed limits the time step; x
   and y of the three sides' normals; the limiter's relative tolerance; and on the sphere the
   Coriolis parameter. Degree 0 in the plane does without the rows from NORMALS on. */
enum { INVERSE_AREA, INVERSE_LENGTH, NORMALS, LIMITER_TOLERANCE = NORMALS + 6, CORIOLIS };
enum {
    STORES_NORMALS = DEGREE || SPHERE,
    GEOMETRY_ROWS = STORES_NORMALS ? CORIOLIS + SPHERE : NORMALS
};
/* The kinds of boundary, which boundary.c explains. */
enum { WALL, OPEN, IMPOSED, INCIDENT, DISCHARGE, OUTFLOW };
/* Columns of `boundary_data`. PRESCRIBED is the incoming surface in m, or a river's discharge per
   length in m^2/s. INFLOW is the flow into the domain through the edge, in m^3/s. OUTLET is the
   level to which water can run off beyond an edge that is no wall, and BED_FALL how much lower the
   bed is there. STEEPNESS is the bed's slope along a river or an outflow, over the square of
   Manning's coefficient, or 0 if the flow has no normal depth. */
enum {
    KIND,
    INITIAL_SURFACE,
    STARTS_DRY,
    INITIAL_U,
    INITIAL_V,
    PRESCRIBED,
    INFLOW,
    OUTLET,
    BED_FALL,
    STEEPNESS,
    BOUNDARY_COLUMNS
};

/* The water at a node, in m and m/s. The depth is stored negated on the shore and beyond the
   boundary, to flag the faces that need more work. */
typedef struct {
    double depth, bed, u, v;
} Trace;

typedef struct {
    double of[4];
} Record;

typedef double Row[BLOCK] __attribute__((aligned(32)));

/* Consecutive cells whose time step is 2 to the power `step_level` times the shortest. */
typedef struct {
    int64_t start, end, step_level;
} Span;

/* The bed: a bisection tree below each root, with a polynomial on each leaf. */
typedef struct {
    double *nodes;     /* for each node, what `cell_bed` has for each cell */
    int32_t *children; /* the first of two, or -1 */
} BedTree;

typedef struct {
    int64_t cells, vertices, boundary_count, stride;
    double gravity, metres; /* m/s^2; metres in a unit of y */
    double coriolis;        /* 1/s; on the sphere, at the north pole */
    double diameter;        /* of the domain, in metres */
    double roughest;        /* about the greatest Manning's coefficient; 0 only without friction */
    BedTree *bed;
    /* The forest. */
    int32_t *root, *cell_vertices, *cell_edges, *edge_sides, *boundary_edges;
    uint64_t *path;
    uint8_t *level;
    double *points; /* with `cell_points`, the forest's `flat` */
    int32_t *cell_points;
    double *root_areas; /* signed */
    /* These do not change while a cell exists. */
    double *cell_bed, *geometry;
    int32_t *subtree;    /* the children of each cell's node in the bed, or -1 */
    int8_t *orientation; /* 1 if its corners run anticlockwise, and otherwise -1 */
    /* Written at every stage. */
    double *derived;
    double *pool_cache; /* rows (depth, surface, fraction): each shore cell's last Pool */
    uint8_t *has_cached_pool;
    double *node_values;   /* a row of Traces for each node */
    double *at_vertices;   /* RANGES pairs of Records for each vertex */
    double *boundary_data; /* BOUNDARY_COLUMNS for each boundary edge; a stage writes INFLOW */
} Work;

INLINE double larger(double a, double b) { return a > b ? a : b; }
INLINE double smaller(double a, double b) { return a < b ? a : b; }

/* Hides a constant from GCC, which would make a maximum with it into several selections. */
INLINE double opaque(double constant)
{
    volatile double hidden = constant;
    return hidden;
}

INLINE int64_t bits_of(double value)
{
    int64_t bits;
    memcpy(&bits, &value, 8);
    return bits;
}

INLINE double from_bits(int64_t bits)
{
    double value;
    memcpy(&value, &bits, 8);
    return value;
}

/* A running maximum, held as bits: non-negative doubles sort as their bits do, and reductions over
   integers vectorise. */
INLINE int64_t max_bits(int64_t bits, double value)
{
    return bits > bits_of(value) ? bits : bits_of(value);
}

INLINE Trace *traces(const Work *w) { return (Trace *)w->node_values; }
INLINE Record *at_vertex(const Work *w, int64_t vertex)
{
    return (Record *)w->at_vertices + 2 * RANGES * vertex;
}

/* Member by member, because a copy of a whole struct keeps a loop from vectorising. */
INLINE Trace load_trace(const Trace *t) { return (Trace){fabs(t->depth), t->bed, t->u, t->v}; }

/* In one move: compilers split a struct's assignment in two. */
INLINE void copy_record(void *to, const void *from)
{
    typedef double Whole __attribute__((vector_size(32), aligned(8), may_alias));
    *(Whole *)to = *(const Whole *)from;
}

INLINE void store_trace(Trace *to, Trace t)
{
    to->depth = t.depth, to->bed = t.bed, to->u = t.u, to->v = t.v;
}

/* A constant in an unused place would make the compiler store one number at a time. */
INLINE void store_record(Record *to, double a, double b, double c, double d)
{
    to->of[0] = a, to->of[1] = b, to->of[2] = c, to->of[3] = d;
}

/* The length of the block that begins at `start`: `size`, unless `end` comes first. */
INLINE int64_t block_length(int64_t start, int64_t end, int64_t size)
{
    return end - start < size ? end - start : size;
}

/* Processors fetch ahead by themselves only what is read in order. */
INLINE void prefetch(const void *start, int64_t bytes)
{
    for (int64_t i = 0; i < bytes; i += 64) __builtin_prefetch((const char *)start + i, 0, 2);
}

typedef struct {
    double x, y;
} Vector;

typedef double Pair
    __attribute__((vector_size(16), aligned(8), may_alias)); /* a Vector, in one move */

INLINE Vector mean_velocity(const Work *w, int64_t cell)
{
    if (!DEGREE) return (Vector){traces(w)[cell].u, traces(w)[cell].v};
    return (Vector){w->derived[MEAN_U * w->stride + cell], w->derived[MEAN_V * w->stride + cell]};
}

/* 3 * cell + side of the cell across a side: -1 beyond the boundary, and -2 - j for ghost j. */
INLINE int32_t side_across(const Work *w, int32_t side)
{
    const int32_t *sides = w->edge_sides + 2 * (int64_t)w->cell_edges[side];
    return sides[0] + sides[1] - side;
}

/* The place of node i along a side, counted from the other end if the side is `reversed`. */
INLINE int oriented_node(int i, int reversed)
{
    return DEGREE == 2 ? i + reversed * (2 - 2 * i) : i ^ reversed * DEGREE;
}

/* Node i of side k, counted from corner k + 1, in the numbering of toolkit.ModalBasis. */
#if DEGREE == 0
static const int32_t SIDE_NODES[3][NODES_PER_SIDE] = {{0}, {0}, {0}};
#elif DEGREE == 1
static const int32_t SIDE_NODES[3][NODES_PER_SIDE] = {{1, 2}, {2, 0}, {0, 1}};
#elif DEGREE == 2
static const int32_t SIDE_NODES[3][NODES_PER_SIDE] = {{1, 3, 2}, {2, 4, 0}, {0, 5, 1}};
#else
static const int32_t SIDE_NODES[3][NODES_PER_SIDE] = {{1, 3, 4, 2}, {2, 5, 6, 0}, {0, 7, 8, 1}};
#endif

/* The face integrals in the residuals of a span's cells, by side and node. Those of cells outside
   the span land past its end, and are not read. */
enum { RESIDUAL_ROW = CHUNK + 2 };
typedef Record Residuals[3 * NODES_PER_SIDE][RESIDUAL_ROW];
