/* The bed under a cell, and the relation that it gives between water volume and surface.

   The relation is integrated exactly over the leaves of the bed, whatever the cell's level. A
   parent therefore holds, at every surface height, just what its children hold. That is what lets
   adaptation keep the volume, non-negative depths and a lake at rest, all at once. It takes no
   account of a leaf's bends, which end there.

   On the sphere, all means count area by a `weight`, the mean cosine of the latitude. That too is
   held in the tree, and is even within a leaf. */

typedef struct {
    Plane plane;
    double weight, low, high;
    int32_t children;
} Ground;

INLINE Ground planar_ground(Plane p, double weight)
{
    double low = smaller(smaller(p.tilt[0], p.tilt[1]), tilt_at(p, 2));
    return (Ground){p, weight, p.mean + low, p.mean + rim(p), -1};
}

INLINE Ground read_ground(const double *g, int64_t n, int32_t children)
{
    return (Ground){load_plane(g, n), SPHERE ? g[WEIGHT * n] : 1, g[LOW * n], g[HIGH * n],
                    children};
}

INLINE void write_ground(double *g, int64_t n, Ground ground)
{
    store_plane(g, n, ground.plane);
    if (SPHERE) g[WEIGHT * n] = ground.weight;
    g[LOW * n] = ground.low, g[HIGH * n] = ground.high;
}

INLINE Ground node_ground(const Bed *bed, int64_t node)
{
    return read_ground(bed->nodes + (HIGH + 1) * node, 1, bed->children[node]);
}

/* The first child's share of its parent's area. */
INLINE double share_of(Ground a, Ground b) { return a.weight / (a.weight + b.weight); }

INLINE Ground child_ground(const Bed *bed, Ground parent, int second)
{
    if (parent.children >= 0) return node_ground(bed, parent.children + second);
    return planar_ground(on_child(unbent(parent.plane), second), parent.weight);
}

static Ground find_ground(const Work *w, int64_t cell)
{
    Ground ground = node_ground(w->bed, w->root[cell]);
    for (int level = 0; level < w->level[cell]; level++)
        ground = child_ground(w->bed, ground, w->path[cell] >> (63 - level) & 1);
    return ground;
}

INLINE Ground load_ground(const Work *w, int64_t cell)
{
    return read_ground(w->ground + cell, w->stride, w->subtree[cell]);
}

INLINE void store_ground(const Work *w, int64_t cell, Ground ground)
{
    write_ground(w->ground + cell, w->stride, ground);
    w->subtree[cell] = ground.children;
}

/* 1 if a cell's water may have tilts: it covers the bed, and the bed's plane too. */
INLINE double is_sloped(const Work *w, int64_t cell, double depth)
{
    Plane bed = load_plane(w->ground + cell, w->stride);
    double covered = depth + bed.mean >= w->ground[HIGH * w->stride + cell] ? depth : 0;
    return covered > larger(rim(bed), THIN);
}

/* Level water over some ground: its mean depth, and the fraction of the area that it covers. */
typedef struct {
    double surface, depth, fraction;
} Pool;

/* How far a plane's middle corner lies above its lowest. */
INLINE double first_rise(Ground g)
{
    double a = g.plane.tilt[0], b = g.plane.tilt[1];
    double middle = larger(smaller(a, b), smaller(larger(a, b), tilt_at(g.plane, 2)));
    return larger(0, g.plane.mean + middle - g.low);
}

static Pool pool_at(const Bed *bed, Ground g, double surface)
{
    if (surface <= g.low) return (Pool){surface, 0, 0};
    if (surface >= g.high) return (Pool){surface, larger(0, surface - g.plane.mean), 1};
    if (g.children >= 0) {
        Ground first = node_ground(bed, g.children), second = node_ground(bed, g.children + 1);
        Pool a = pool_at(bed, first, surface), b = pool_at(bed, second, surface);
        double share = share_of(first, second);
        return (Pool){surface, blend(a.depth, b.depth, share),
                      blend(a.fraction, b.fraction, share)};
    }
    /* A tilted triangle (Begnudelli and Sanders 2006), arranged so that nothing cancels. */
    double relief = g.high - g.low, rise = first_rise(g), height = surface - g.low;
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
static Pool lower_pool(const Bed *bed, Ground g, double depth, double surface, double negligible)
{
    double fraction = 1;
    for (int iteration = 0; iteration < 200; iteration++) {
        Pool pool = pool_at(bed, g, surface);
        if (pool.fraction == 0) break;
        double fall = (pool.depth - depth) / pool.fraction, before = surface;
        fraction = pool.fraction, surface -= fall;
        if (surface == before || fall < negligible + 1e-15 * (before - g.low)) break;
    }
    return (Pool){surface, depth, fraction};
}

/* The level water that has a given mean depth, above 0. */
static Pool pool_holding(const Bed *bed, Ground g, double depth)
{
    double surface = g.plane.mean + depth;
    if (surface >= g.high) return (Pool){surface, depth, 1};
    if (g.children < 0) {
        double relief = g.high - g.low, rise = first_rise(g), cube = 3 * depth * rise * relief;
        if (cube < rise * rise * rise) {
            double height = cbrt(cube);
            return (Pool){g.low + height, depth, 3 * depth / height};
        }
        surface = smaller(surface, g.low + rise + sqrt(1.5 * depth * relief));
    }
    return lower_pool(bed, g, depth, surface, 0);
}

/* The same for a cell of the grid, from its last pool. A coarse cell may have thousands of leaves
   on its shoreline; this visits them about once, and not at all while the water is at rest. */
static Pool follow_pool(const Work *w, int64_t cell, double depth)
{
    Ground g = load_ground(w, cell);
    double *last = w->pools + cell;
    const int64_t n = w->stride;
    Pool pool = {last[n], depth, last[2 * n]};
    if (!w->has_pool[cell]) {
        pool = pool_holding(w->bed, g, depth);
    } else {
        double rise = (depth - last[0]) / pool.fraction;
        pool.surface += rise;
        if (rise == 0 || fabs(rise) < 1e-13 * (pool.surface - g.low)) return pool;
        /* By convexity, a tangent's estimate is too high. */
        pool = lower_pool(w->bed, g, depth, smaller(pool.surface, g.high), 1e-3 * fabs(rise));
    }
    w->has_pool[cell] = 1;
    last[0] = depth, last[n] = pool.surface, last[2 * n] = pool.fraction;
    return pool;
}

/* Fills in some nodes from their planes or their children, which come later in the list. */
void summarise_bed(Bed *bed, const int64_t *nodes, int64_t count)
{
    while (count--) {
        const int64_t node = nodes[count];
        Ground g = node_ground(bed, node);
        if (g.children < 0) {
            g = planar_ground(g.plane, g.weight);
        } else {
            Ground a = node_ground(bed, g.children), b = node_ground(bed, g.children + 1);
            g = (Ground){on_parent(a.plane, b.plane, share_of(a, b)), 0.5 * (a.weight + b.weight),
                         smaller(a.low, b.low), larger(a.high, b.high)};
        }
        write_ground(bed->nodes + (HIGH + 1) * node, 1, g);
    }
}

void lay_ground(const Work *w, const Bed *bed)
{
    Ground above[64]; /* by level; a cell shares most of them with the one before */
    for (int64_t cell = 0; cell < w->cells; cell++) {
        int level = 0;
        if (cell && w->root[cell] == w->root[cell - 1])
            level = __builtin_clzll(w->path[cell] ^ w->path[cell - 1]);
        else
            above[0] = node_ground(bed, w->root[cell]);
        for (; level < w->level[cell]; level++)
            above[level + 1] = child_ground(bed, above[level], w->path[cell] >> (63 - level) & 1);
        store_ground(w, cell, above[level]);
    }
}

/* Fills the cells whose `surface` is not NaN with level water, on the bed that was laid last. If
   the state gives a cell a depth above 0, that is the share of this water that it gets. */
void flood(const Work *w, const Bed *bed, const double *surface, double *state)
{
    for (int64_t cell = 0; cell < w->cells; cell++) {
        if (isnan(surface[cell])) continue;
        const double share = state[cell] > 0 ? state[cell] : 1;
        const Plane water = {share * pool_at(bed, load_ground(w, cell), surface[cell]).depth};
        store_plane(state + cell, w->stride, water);
    }
}
