/* The arrays that all sweeps share; _workspace.py allocates them. _layout.py sets DEGREE, from 0
   to 3, and the switches SPHERE, TURNS and CONTACT.

   Each quantity is a row of `stride` numbers, one for each cell, so that loops over cells
   vectorise. A polynomial in a cell takes MODES rows, as polynomials.c says. A state holds three:
   water, and the discharge along x and y. Water's mean is the depth, but its other modes are the
   surface's. A cell has as many nodes as modes, and ENDS of them on each side.

   What neighbours read is held in records of four numbers instead. A sweep turns a BLOCK of them
   into Rows and then vectorises over those, which takes a fraction of the time of gather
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
#define ONE_AT_A_TIME __asm__("") /* keeps a loop of look-ups from being vectorised badly */
#define INLINE static inline __attribute__((always_inline))

#define THIN 1e-9   /* m: a cell with less water keeps it, but it does not flow */
#define TINY 1e-150 /* keeps 0 / 0 from arising */

enum { ENDS = DEGREE + 1, MODES = ENDS * (ENDS + 1) / 2, BLOCK = 64, CHUNK = 256 };
enum { RANGES = DEGREE > 1 ? 2 : 1 }; /* at a vertex: of the cells' means, and of their corners */
enum { WEIGHT = MODES, LOW = MODES + SPHERE, HIGH }; /* rows of `ground`, after its plane */
/* Rows of `wetness` and `shape`. Degree 0 is bound by memory, so it does without those from SLOPED
   on, and in the plane without those from NORMALS on. */
enum { SURFACE, FRACTION, BANK, SLOPED, MEAN_U, MEAN_V };
enum { PER_AREA, STIFFNESS, NORMALS, SLACK = NORMALS + 6, CORIOLIS };
enum { KEEPS_NORMALS = DEGREE || SPHERE, SHAPES = KEEPS_NORMALS ? CORIOLIS + SPHERE : NORMALS };
enum { WALL, OPEN, LEVEL, INCIDENT, DISCHARGE };
enum { KIND, STILL, STARTS_DRY, STILL_U, STILL_V, WAVE, INFLOW, OUTSIDE_COLUMNS };

/* A depth is stored negated on the shore and beyond the boundary, where faces need more work. */
typedef struct {
    double depth, bed, u, v;
} Trace;

typedef struct {
    double of[4];
} Record;

typedef double Row[BLOCK] __attribute__((aligned(32)));

/* Cells whose step is 2 to the power `tier` times the shortest. */
typedef struct {
    int64_t start, end, tier;
} Span;

/* The bed: a bisection tree below each root, whose leaves are planes. */
typedef struct {
    double *nodes;     /* for each node, what `ground` has for each cell */
    int32_t *children; /* the first of two, or -1 */
} Bed;

typedef struct {
    int64_t cells, vertices, boundary_count, stride;
    double gravity, metres; /* in a unit of y */
    double coriolis;        /* 1/s; on the sphere, at the north pole */
    double diameter;        /* of the domain, in metres */
    Bed *bed;
    /* The forest. */
    int32_t *root, *cell_vertices, *cell_edges, *edge_sides, *boundary_edges;
    uint64_t *path;
    uint8_t *level;
    double *points; /* with `cell_points`, the forest's `flat` */
    int32_t *cell_points;
    double *root_areas; /* signed */
    /* Fixed while a cell is. */
    double *ground, *shape;
    int32_t *subtree; /* the children of each cell's node in the bed, or -1 */
    int8_t *turn;     /* 1 if its corners run anticlockwise, and otherwise -1 */
    /* Written at every stage. */
    double *wetness;
    double *pools; /* rows (depth, surface, fraction): a shore cell's last, on this grid */
    uint8_t *has_pool;
    double *corners;     /* rows (node) of Traces */
    double *at_vertices; /* RANGES pairs of Records for each vertex */
    double *outside;     /* OUTSIDE_COLUMNS for each boundary edge; a stage writes INFLOW */
} Work;

INLINE double larger(double a, double b) { return a > b ? a : b; }
INLINE double smaller(double a, double b) { return a < b ? a : b; }

/* Hides a constant from GCC, which would make a maximum with it into several selections. */
INLINE double unfolded(double constant)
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

/* Non-negative doubles sort as their bits do, and reductions over integers vectorise. */
INLINE int64_t most(int64_t bits, double value)
{
    return bits > bits_of(value) ? bits : bits_of(value);
}

INLINE Trace *traces(const Work *w) { return (Trace *)w->corners; }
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

/* The length of the piece that begins at `start`: `size`, unless `end` comes first. */
INLINE int64_t piece(int64_t start, int64_t end, int64_t size)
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
    return (Vector){w->wetness[MEAN_U * w->stride + cell], w->wetness[MEAN_V * w->stride + cell]};
}

/* 3 * cell + side of the cell across a side: -1 beyond the boundary, and -2 - j for ghost j. */
INLINE int32_t side_across(const Work *w, int32_t side)
{
    const int32_t *sides = w->edge_sides + 2 * (int64_t)w->cell_edges[side];
    return sides[0] + sides[1] - side;
}

INLINE int from_end(int i, int turned)
{
    return DEGREE == 2 ? i + turned * (2 - 2 * i) : i ^ turned * DEGREE;
}

/* Node i of side k, counted from corner k + 1. _basis.py has their order. */
#if DEGREE == 0
static const int32_t SIDE_NODES[3][ENDS] = {{0}, {0}, {0}};
#elif DEGREE == 1
static const int32_t SIDE_NODES[3][ENDS] = {{1, 2}, {2, 0}, {0, 1}};
#elif DEGREE == 2
static const int32_t SIDE_NODES[3][ENDS] = {{1, 3, 2}, {2, 4, 0}, {0, 5, 1}};
#else
static const int32_t SIDE_NODES[3][ENDS] = {{1, 3, 4, 2}, {2, 5, 6, 0}, {0, 7, 8, 1}};
#endif

/* What a span's cells gain through each (side, end). Other cells' gains land past the span's. */
enum { GAINS_ROW = CHUNK + 2 };
typedef Record Gains[3 * ENDS][GAINS_ROW];
