/* The arrays that all sweeps share; _workspace.py allocates them. _layout.py sets DEGREE, from 0
   to 3, and the switches SPHERE, TURNS and CONTACT.

   Each quantity is a row of `stride` numbers, one for each cell, so that loops over cells
   vectorise. A polynomial in a cell takes MODES rows, as polynomials.c says. A state holds three:
   water, and the discharge along x and y. Water's mean is the depth, but its other modes are the
   surface's. A cell has as many nodes as modes, and ENDS of them on each side.

   What neighbours read is held in records of four numbers instead. A sweep copies a BLOCK of them
   side by side and then vectorises over the copy, which takes a fraction of the time of gather
   instructions.

   Fluxes are worked out for a CHUNK of cells at a time, so that they never leave the cache. A
   chunk's faces are its cells' edges, each once, seen from a cell of the chunk on its left. An
   edge between chunks, or ranks, is a face of both; they get the same flux to the last bit. */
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
#define INLINE static inline __attribute__((always_inline))

#define THIN 1e-9   /* m: a cell with less water keeps it, but it does not flow */
#define TINY 1e-150 /* keeps 0 / 0 from arising */

enum { ENDS = DEGREE + 1, MODES = ENDS * (ENDS + 1) / 2, BLOCK = 64, CHUNK = 512 };
enum { RANGES = DEGREE > 1 ? 2 : 1 }; /* at a vertex: of the cells' means, and of their corners */
enum { FACES = 3 * CHUNK + 2 };       /* a row of `fluxes` */
enum { WEIGHT = MODES, LOW = MODES + SPHERE, HIGH };      /* rows of `ground`, after its plane */
enum { SURFACE, FRACTION, BANK, SLOPED, MEAN_U, MEAN_V }; /* rows of `wetness` */
enum { PER_AREA, STIFFNESS, SLACK, NORMALS, CORIOLIS = NORMALS + 6 }; /* rows of `shape` */
enum { NORMAL_X, NORMAL_Y, LENGTH };                                  /* rows of `face_shape` */
enum { WALL, OPEN, LEVEL, INCIDENT, DISCHARGE };
enum { KIND, STILL, STARTS_DRY, STILL_U, STILL_V, WAVE, INFLOW, OUTSIDE_COLUMNS };

/* A depth is stored negated on the shore and beyond the boundary, where faces need more work. */
typedef struct {
    double depth, bed, u, v;
} Trace;

typedef struct {
    double of[4];
} Record;

/* The bed: a bisection tree below each root, whose leaves are planes. */
typedef struct {
    double *nodes;     /* for each node, what `ground` has for each cell */
    int32_t *children; /* the first of two, or -1 */
} Bed;

typedef struct {
    int64_t cells, vertices, boundary_count, stride, face_stride;
    double gravity, metres; /* in a unit of y */
    double coriolis;        /* 1/s; on the sphere, at the north pole */
    Bed *bed;
    /* The forest. */
    int32_t *root, *cell_vertices, *cell_edges, *edge_sides, *boundary_edges;
    uint64_t *path;
    uint8_t *level;
    double *points; /* with `cell_points`, the forest's `flat` */
    int32_t *cell_points;
    /* Fixed while the grid is. */
    double *ground, *shape, *face_shape;
    int32_t *subtree;      /* the children of each cell's node in the bed, or -1 */
    int32_t *first_face;   /* of each chunk */
    int32_t *face_side;    /* 3 * cell + side, on the left */
    int32_t *face_corners; /* rows (left or right, end): which of the `corners` a face reads */
    uint16_t *side_fluxes; /* rows (side, end): which of the `fluxes` a cell reads */
    /* Written at every stage. */
    double *wetness;
    double *pools; /* rows (depth, surface, fraction): a shore cell's last, on this grid */
    uint8_t *has_pool;
    double *corners;     /* rows (node) of Traces */
    double *fluxes;      /* rows (left or right, end) of Records: gains of water and discharge */
    double *at_vertices; /* RANGES pairs of Records for each vertex */
    double *outside;     /* OUTSIDE_COLUMNS for each boundary edge; a stage writes INFLOW */
} Work;

INLINE double larger(double a, double b) { return a > b ? a : b; }
INLINE double smaller(double a, double b) { return a < b ? a : b; }
INLINE double clamp(double a, double bound) { return larger(-bound, smaller(a, bound)); }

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
INLINE Record *gains(const Work *w) { return (Record *)w->fluxes; }
INLINE Record *at_vertex(const Work *w, int64_t vertex)
{
    return (Record *)w->at_vertices + 2 * RANGES * vertex;
}

/* Member by member, because a copy of a whole struct keeps a loop from vectorising. */
INLINE Trace load_trace(const Trace *t) { return (Trace){fabs(t->depth), t->bed, t->u, t->v}; }
INLINE Record load_record(const Record *r) { return (Record){{r->of[0], r->of[1], r->of[2]}}; }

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

typedef struct {
    double x, y;
} Vector;

/* The outward unit normal of side 3 * cell + k. */
INLINE Vector unit_normal(const Work *w, int32_t side)
{
    const double *normal = w->shape + (NORMALS + 2 * (side % 3)) * w->stride + side / 3;
    double x = normal[0], y = normal[w->stride], length = sqrt(x * x + y * y);
    return (Vector){x / length, y / length};
}

/* Node i of side k, counted from corner k + 1. _basis.py has their order. */
INLINE int32_t side_node(int32_t k, int32_t i)
{
    int32_t first = k == 2 ? 0 : k + 1;
    if (!DEGREE) return 0;
    return i == 0 ? first : DEGREE == 1 || i == DEGREE ? 3 - k - first : 2 + k * (DEGREE - 1) + i;
}
