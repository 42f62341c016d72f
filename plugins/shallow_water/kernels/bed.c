/* The bed under a cell, and the relation that it gives between water volume and surface.

   The relation is integrated exactly over the leaves of the bed, whatever the cell's level. A
   parent therefore holds, at every surface height, just what its children hold. That is what lets
   adaptation keep the volume, non-negative depths and a lake at rest, all at once. The relation,
   and any cell that is finer than a leaf, use only the linear part of the leaf.

   On the sphere, all means count area by a `weight`, the mean cosine of the latitude. That too is
   held in the tree, and is constant within a leaf. */

/* The bed's projection onto a cell, the range of the leaves under it, and the first child of its
   node in the tree, or -1. */
typedef struct {
    Polynomial elevation;
    double weight, low, high;
    int32_t children;
} CellBed;

INLINE CellBed leaf_bed(Polynomial p, double weight)
{
    double low = smaller(smaller(p.coefficient[0], p.coefficient[1]), corner_offset(p, 2));
    return (CellBed){p, weight, p.mean + low, p.mean + max_corner_offset(p), -1};
}

INLINE CellBed read_bed(const double *g, int64_t n, int32_t children)
{
    return (CellBed){load_polynomial(g, n), SPHERE ? g[AREA_WEIGHT * n] : 1, g[BED_MIN * n],
                     g[BED_MAX * n], children};
}

INLINE void write_bed(double *g, int64_t n, CellBed cell_bed)
{
    store_polynomial(g, n, cell_bed.elevation);
    if (SPHERE) g[AREA_WEIGHT * n] = cell_bed.weight;
    g[BED_MIN * n] = cell_bed.low, g[BED_MAX * n] = cell_bed.high;
}

INLINE CellBed node_bed(const BedTree *bed, int64_t node)
{
    return read_bed(bed->nodes + (BED_MAX + 1) * node, 1, bed->children[node]);
}

/* The first child's share of its parent's area. */
INLINE double area_share(CellBed a, CellBed b) { return a.weight / (a.weight + b.weight); }

INLINE CellBed child_bed(const BedTree *bed, CellBed parent, int second)
{
    if (parent.children >= 0) return node_bed(bed, parent.children + second);
    return leaf_bed(project_to_child(linear_part(parent.elevation), second), parent.weight);
}

/* The bed of the triangle of a level in which a cell lies. */
static CellBed ancestor_bed(const Work *w, int64_t cell, int its_level)
{
    CellBed cell_bed = node_bed(w->bed, w->root[cell]);
    for (int level = 0; level < its_level; level++)
        cell_bed = child_bed(w->bed, cell_bed, w->path[cell] >> (63 - level) & 1);
    return cell_bed;
}

INLINE CellBed load_cell_bed(const Work *w, int64_t cell)
{
    return read_bed(w->cell_bed + cell, w->stride, w->subtree[cell]);
}

INLINE void store_cell_bed(const Work *w, int64_t cell, CellBed cell_bed)
{
    write_bed(w->cell_bed + cell, w->stride, cell_bed);
    w->subtree[cell] = cell_bed.children;
}

/* 1 if a cell's water may have more than a mean, and otherwise 0. For that it must cover both the
   bed's leaves and the cell's own linear bed. */
INLINE double is_fully_wet(const Work *w, int64_t cell, double depth)
{
    Polynomial bed = load_polynomial(w->cell_bed + cell, w->stride);
    double covered = depth + bed.mean >= w->cell_bed[BED_MAX * w->stride + cell] ? depth : 0;
    return covered > larger(max_corner_offset(bed), DRY_TOLERANCE);
}

/* A level pool: water with a horizontal surface over a cell's bed. `depth` is its volume over the
   cell's whole area, and `fraction` the share of that area that it covers. */
typedef struct {
    double surface, depth, fraction;
} Pool;

/* How far the second highest corner of a leaf lies above its lowest. */
INLINE double middle_corner_height(CellBed g)
{
    double a = g.elevation.coefficient[0], b = g.elevation.coefficient[1];
    double middle = larger(smaller(a, b), smaller(larger(a, b), corner_offset(g.elevation, 2)));
    return larger(0, g.elevation.mean + middle - g.low);
}

/* The pool whose surface is at a given elevation. */
static Pool pool_with_surface(const BedTree *bed, CellBed g, double surface)
{
    if (surface <= g.low) return (Pool){surface, 0, 0};
    if (surface >= g.high) return (Pool){surface, larger(0, surface - g.elevation.mean), 1};
    if (g.children >= 0) {
        CellBed first = node_bed(bed, g.children), second = node_bed(bed, g.children + 1);
        Pool a = pool_with_surface(bed, first, surface),
             b = pool_with_surface(bed, second, surface);
        double share = area_share(first, second);
        return (Pool){surface, parent_mean(a.depth, b.depth, share),
                      parent_mean(a.fraction, b.fraction, share)};
    }
    /* A partly wet, linear bed (Begnudelli and Sanders 2006), arranged so that nothing cancels. */
    double relief = g.high - g.low, rise = middle_corner_height(g), height = surface - g.low;
    if (height <= rise) {
        double fraction = height * height / (rise * relief);
        return (Pool){surface, fraction * height / 3, fraction};
    }
    double over = height - rise, part = over / (relief - rise);
    return (Pool){surface, (rise * (rise / 3 + over) + over * over * (1 - part / 3)) / relief,
                  (rise + over * (2 - part)) / relief};
}

/* Newton's method, from a surface that is too high. Depth is convex in the surface, so it never
   overshoots. It ends on a step that is `negligible`, or lost in rounding. */
static Pool pool_by_newton(const BedTree *bed, CellBed g, double depth, double surface,
                           double negligible)
{
    double fraction = 1;
    for (int iteration = 0; iteration < 200; iteration++) {
        Pool pool = pool_with_surface(bed, g, surface);
        if (pool.fraction == 0) break;
        double correction = (pool.depth - depth) / pool.fraction, before = surface;
        fraction = pool.fraction, surface -= correction;
        if (surface == before || correction < negligible + 1e-15 * (before - g.low)) break;
    }
    return (Pool){surface, depth, fraction};
}

/* The pool that has a given mean depth, which must be above 0. */
static Pool pool_with_depth(const BedTree *bed, CellBed g, double depth)
{
    double surface = g.elevation.mean + depth;
    if (surface >= g.high) return (Pool){surface, depth, 1};
    if (g.children < 0) {
        double relief = g.high - g.low, rise = middle_corner_height(g),
               cube = 3 * depth * rise * relief;
        if (cube < rise * rise * rise) {
            double height = cbrt(cube);
            return (Pool){g.low + height, depth, 3 * depth / height};
        }
        surface = smaller(surface, g.low + rise + sqrt(1.5 * depth * relief));
    }
    return pool_by_newton(bed, g, depth, surface, 0);
}

/* As `pool_with_depth` for a cell of the grid, but starting from its last pool. A coarse cell may
   have thousands of leaves on its shoreline; this visits them about once, and not at all while the
   water is at rest. */
static Pool update_cached_pool(const Work *w, int64_t cell, double depth)
{
    CellBed g = load_cell_bed(w, cell);
    double *last = w->pool_cache + cell;
    const int64_t n = w->stride;
    Pool pool = {last[n], depth, last[2 * n]};
    if (!w->has_cached_pool[cell]) {
        pool = pool_with_depth(w->bed, g, depth);
    } else {
        double rise = (depth - last[0]) / pool.fraction;
        pool.surface += rise;
        if (rise == 0 || fabs(rise) < 1e-13 * (pool.surface - g.low)) return pool;
        /* By convexity, a tangent's estimate is too high. */
        pool = pool_by_newton(w->bed, g, depth, smaller(pool.surface, g.high), 1e-3 * fabs(rise));
    }
    w->has_cached_pool[cell] = 1;
    last[0] = depth, last[n] = pool.surface, last[2 * n] = pool.fraction;
    return pool;
}

/* Completes some nodes of the tree: a leaf gets the range of its polynomial, and any other node the
   projection and range of its children, which must come later in the list. */
void update_bed_nodes(BedTree *bed, const int64_t *nodes, int64_t count)
{
    while (count--) {
        const int64_t node = nodes[count];
        CellBed g = node_bed(bed, node);
        if (g.children < 0) {
            g = leaf_bed(g.elevation, g.weight);
        } else {
            CellBed a = node_bed(bed, g.children), b = node_bed(bed, g.children + 1);
            g = (CellBed){project_to_parent(a.elevation, b.elevation, area_share(a, b)),
                          0.5 * (a.weight + b.weight), smaller(a.low, b.low),
                          larger(a.high, b.high)};
        }
        write_bed(bed->nodes + (BED_MAX + 1) * node, 1, g);
    }
}

/* Fills in `cell_bed` and `subtree` for all cells, from the tree. */
void project_bed(const Work *w, const BedTree *bed)
{
    CellBed above[64]; /* by level; a cell shares most of them with the one before */
    for (int64_t cell = 0; cell < w->cells; cell++) {
        int level = 0;
        if (cell && w->root[cell] == w->root[cell - 1])
            level = __builtin_clzll(w->path[cell] ^ w->path[cell - 1]);
        else
            above[0] = node_bed(bed, w->root[cell]);
        for (; level < w->level[cell]; level++)
            above[level + 1] = child_bed(bed, above[level], w->path[cell] >> (63 - level) & 1);
        store_cell_bed(w, cell, above[level]);
    }
}

/* Fills the cells whose `surface` is not NaN with a level pool, on the bed that was projected last.
   Where the state holds a depth above 0 on entry, that number is instead the share of the pool's
   volume that the cell gets. */
void fill_to_surface(const Work *w, const BedTree *bed, const double *surface, double *state)
{
    for (int64_t cell = 0; cell < w->cells; cell++) {
        if (isnan(surface[cell])) continue;
        const double share = state[cell] > 0 ? state[cell] : 1;
        const Polynomial water = {
            share * pool_with_surface(bed, load_cell_bed(w, cell), surface[cell]).depth};
        store_polynomial(state + cell, w->stride, water);
    }
}
