/* Degree 1 and up: limits the tilts, and writes the depth, bed and velocity at the corners. */

/* The range of the means of surface, u and v around each vertex. */
static void bound_vertices(const Work *work, int64_t first, int64_t end)
{
    const Work w = *work;
    const int64_t n = w.stride;
    const double *s = w.wetness + SURFACE * n;
    const double *u = w.wetness + MEAN_U * n, *v = w.wetness + MEAN_V * n;
    for (int64_t start = first; start < end; start += BLOCK) {
        Record up[BLOCK], down[BLOCK];
        const int64_t count = piece(start, end, BLOCK);
        write_rows(all_of(up), count, s + start, u + start, v + start, s + start);
        for (int64_t i = 0; i < 4 * count; i++) ((double *)down)[i] = -((double *)up)[i];
        raise_corners(&w, start, count, up, down);
    }
}

/* The mirror image beyond the boundary counts too, or flow could not slow towards a wall. */
static void bound_by_mirror(const Work *w, int32_t edge)
{
    const int32_t side = w->edge_sides[2 * edge];
    const Vector normal = unit_normal(w, side), flow = mean_velocity(w, side / 3);
    const double s = w->wetness[SURFACE * w->stride + side / 3];
    const double twice = 2 * (flow.x * normal.x + flow.y * normal.y);
    const double x = flow.x - twice * normal.x, y = flow.y - twice * normal.y;
    raise_ends(w, edge, (Record){{s, x, y}}, (Record){{-s, -x, -y}});
}

/* The share of a departure from the mean that fits into the room above and below. */
INLINE double share(double departure, double above, double below, double tiny)
{
    return (departure > 0 ? above : below) / larger(fabs(departure), tiny);
}

typedef struct {
    double of[3][2];
} Inverse;

/* The map from the tilts of a function with mean 0 to the corner values of the u for which h u
   projects onto it. Dividing by h corner by corner would be unstable where one is nearly dry. */
INLINE Inverse invert_weighted_mass(const double h[3], double tiny)
{
    double sum = h[0] + h[1] + h[2], own[3], cross[3], own_minor[3], cross_minor[3];
    UNROLLED
    for (int k = 0; k < 3; k++)
        own[k] = 2 * sum + 4 * h[k], cross[k] = 2 * sum - h[k]; /* in 60ths */
    UNROLLED
    for (int k = 0; k < 3; k++) {
        int i = (k + 1) % 3, j = (k + 2) % 3;
        own_minor[k] = own[i] * own[j] - cross[k] * cross[k];
        cross_minor[k] = cross[i] * cross[j] - own[k] * cross[k];
    }
    double determinant =
        own[0] * own_minor[0] + cross[1] * cross_minor[1] + cross[2] * cross_minor[2];
    double f = 5 / larger(determinant, tiny); /* a tilt's moment is a 12th of it */
    return (Inverse){{{f * (own_minor[0] - cross_minor[1]), f * (cross_minor[2] - cross_minor[1])},
                      {f * (cross_minor[2] - cross_minor[0]), f * (own_minor[1] - cross_minor[0])},
                      {f * (cross_minor[1] - own_minor[2]), f * (cross_minor[0] - own_minor[2])}}};
}

/* What the limiter's steps share. A cell that is `spared` keeps its tilts. */
typedef struct {
    int64_t start, count;
    double *state; /* from `start` on */
    const Bounds *bounds;
    const double *spared;
    Traces corners[3];
    Row inverse[3][2], leeway;
} Limiting;

/* The surface is also levelled until no corner's depth is negative (Zhang and Shu 2010). */
INLINE void limit_surface(const Work *w, Limiting *b, int as_is)
{
    const int64_t n = w->stride;
    const double zero = unfolded(0), tiny = unfolded(TINY);
    double *wetness = w->wetness + b->start, *state = b->state;
    INDEPENDENT
    for (int64_t i = 0, cell = b->start; i < b->count; i++, cell++)
        wetness[SLOPED * n + i] = is_sloped(w, cell, state[i]);
    if (as_is) return;
    INDEPENDENT
    for (int64_t i = 0, cell = b->start; i < b->count; i++, cell++) {
        const Plane water = load_plane(state + i, n), bed = load_plane(w->ground + cell, n);
        const double surface = wetness[SURFACE * n + i];
        const double slack = w->shape[SLACK * n + cell] * water.mean;
        double scale = wetness[SLOPED * n + i];
        UNROLLED
        for (int k = 0; k < 3; k++) {
            double above = b->bounds->up[k][0][i] - surface + slack;
            double below = b->bounds->down[k][0][i] + surface + slack;
            below = smaller(below, larger(zero, water.mean - tilt_at(bed, k)));
            scale = smaller(scale, share(tilt_at(water, k), above, below, tiny));
        }
        if (BENDS) scale = larger(scale, b->spared[i]);
        state[n + i] = water.tilt[0] * scale, state[2 * n + i] = water.tilt[1] * scale;
    }
}

/* Depths that are not negative, and have the mean of the wet part. A pool's follow the bed's plane
   up to a factor, but are nowhere quite 0, since all corners of a coarse cell may be dry. */
INLINE void find_corner_depths(const Work *w, Limiting *b)
{
    const int64_t n = w->stride;
    const double zero = unfolded(0), tiny = unfolded(TINY), *wetness = w->wetness + b->start;
    INDEPENDENT
    for (int64_t i = 0, cell = b->start; i < b->count; i++, cell++) {
        const Plane water = load_plane(b->state + i, n), bed = load_plane(w->ground + cell, n);
        const double surface = wetness[SURFACE * n + i], sloped = wetness[SLOPED * n + i];
        const double column = water.mean > THIN ? water.mean / wetness[FRACTION * n + i] : zero;
        double h[3];
        UNROLLED
        for (int k = 0; k < 3; k++) {
            double pooled = larger(zero, surface - (bed.mean + tilt_at(bed, k))) + 1e-3 * column;
            double covered = larger(zero, column + (tilt_at(water, k) - tilt_at(bed, k)));
            h[k] = sloped > 0 ? covered : pooled;
        }
        const double factor = sloped > 0 ? 1 + zero : 3 * column / larger(h[0] + h[1] + h[2], tiny);
        UNROLLED
        for (int k = 0; k < 3; k++) {
            b->corners[k].depth[i] = h[k] * factor;
            b->corners[k].bed[i] = surface + tilt_at(water, k) - h[k] * factor;
        }
    }
    INDEPENDENT
    for (int64_t i = 0, cell = b->start; i < b->count; i++, cell++) {
        const double h[3] = {b->corners[0].depth[i], b->corners[1].depth[i],
                             b->corners[2].depth[i]};
        const Inverse inverse = invert_weighted_mass(h, tiny);
        UNROLLED
        for (int j = 0; j < 6; j++) b->inverse[j / 2][j % 2][i] = inverse.of[j / 2][j % 2];
        b->leeway[i] = w->shape[SLACK * n + cell] * sqrt(w->gravity * b->state[i]);
    }
}

/* The discharge's tilts are those of the mean velocity times the depth, plus a shear. */
INLINE void limit_flow(const Work *w, Limiting *b, int axis, int as_is)
{
    const int64_t n = w->stride;
    const double tiny = unfolded(TINY), *wetness = w->wetness + b->start;
    const double *mean = wetness + (MEAN_U + axis) * n;
    double *tilts = b->state + ((1 + axis) * MODES + 1) * n;
    Row carried[2], shear[2], scale;
    INDEPENDENT
    for (int64_t i = 0; i < b->count; i++) {
        UNROLLED
        for (int k = 0; k < 2; k++) {
            const double depth = wetness[FRACTION * n + i] * b->corners[k].depth[i];
            carried[k][i] = mean[i] * (depth - b->state[i]);
            shear[k][i] = tilts[k * n + i] - carried[k][i];
        }
        double least = wetness[SLOPED * n + i];
        UNROLLED
        for (int k = 0; k < 3; k++) {
            double departure =
                b->inverse[k][0][i] * shear[0][i] + b->inverse[k][1][i] * shear[1][i];
            double above = b->bounds->up[k][1 + axis][i] - mean[i] + b->leeway[i];
            double below = b->bounds->down[k][1 + axis][i] + mean[i] + b->leeway[i];
            least = smaller(least, share(departure, above, below, tiny));
        }
        scale[i] = least;
    }
    INDEPENDENT
    for (int64_t i = 0; i < b->count; i++) {
        double left[2];
        UNROLLED
        for (int k = 0; k < 2; k++) {
            double tilt = tilts[k * n + i], limited = carried[k][i] + scale[i] * shear[k][i];
            if (!as_is) tilts[k * n + i] = tilt = BENDS && b->spared[i] > 0 ? tilt : limited;
            left[k] = tilt - carried[k][i];
        }
        UNROLLED
        for (int k = 0; k < 3; k++)
            b->corners[k].rows[2 + axis][i] =
                mean[i] + (b->inverse[k][0][i] * left[0] + b->inverse[k][1][i] * left[1]);
    }
}

/* Writes the traces, and returns the block's RATE. */
INLINE double store_corners(const Work *w, Limiting *b)
{
    const int64_t n = w->stride;
    const double thin = unfolded(THIN);
    int64_t rate = 0;
    INDEPENDENT
    for (int64_t i = 0, cell = b->start; i < b->count; i++, cell++) {
        double sign = copysign(1, w->wetness[FRACTION * n + cell] - 1), speed = 0, deepest = thin;
        UNROLLED
        for (int k = 0; k < 3; k++) {
            Traces *t = b->corners + k;
            const double squared = t->u[i] * t->u[i] + t->v[i] * t->v[i];
            speed = k ? larger(speed, squared) : squared, deepest = larger(deepest, t->depth[i]);
            t->depth[i] *= sign;
        }
        const double fastest = sqrt(speed) + sqrt(w->gravity * deepest);
        rate = most(rate, fastest * w->shape[STIFFNESS * n + cell]);
    }
    for (int k = 0; k < 3; k++) write_node(w, k, b->start, b->count, b->corners + k);
    return from_bits(rate);
}

/* The vertex-based limiter of Kuzmin (2010), on surface and velocity. No mean changes. Returns the
   block's RATE.

   The corners' values come from the limited state as it is stored. So for a state that was limited
   before, `as_is` finds them again to the last bit, which restarts and moved cells need. */
INLINE double limit_block(const Work *w, int64_t start, int64_t count, double *state,
                          const Bounds *bounds, int as_is, const double *spared)
{
    Limiting b;
    b.start = start, b.count = count, b.state = state + start, b.bounds = bounds, b.spared = spared;
    limit_surface(w, &b, as_is);
    find_corner_depths(w, &b);
    for (int axis = 0; axis < 2; axis++) limit_flow(w, &b, axis, as_is);
    return store_corners(w, &b);
}

/* What `limit_block` comes to for cells without water. Returns their RATE. */
static double level_dry(const Work *work, int64_t start, int64_t count, double *state)
{
    const Work w = *work;
    const int64_t n = w.stride;
    int64_t stiffest = 0;
    for (int row = 0; row < 3 * MODES; row++)
        if (row % MODES) memset(state + row * n + start, 0, count * sizeof(double));
    memset(w.wetness + SLOPED * n + start, 0, count * sizeof(double));
    for (int64_t cell = start; cell < start + count; cell++) {
        const Trace ground = {0, w.wetness[SURFACE * n + cell], 0, 0};
        for (int k = 0; k < MODES; k++) copy_record(traces(&w) + k * n + cell, &ground);
        stiffest = most(stiffest, w.shape[STIFFNESS * n + cell]);
    }
    return sqrt(w.gravity * THIN) * from_bits(stiffest);
}

#if DEGREE > 1
/* Whether a cell uses its bends depends on the limited state alone, for the sake of `as_is`. */
INLINE double limit_curved(const Work *w, int64_t start, int64_t count, double *state,
                           const Bounds *bounds, int as_is)
{
    Curves curves;
    Row smooth;
    trace_curves(w, start, count, state, &curves);
    if (!as_is) spare_smooth(w, start, count, state, &curves, bounds, smooth);
    const double *spared = as_is ? curves.is_deep : smooth;
    int64_t all = 1;
    for (int64_t i = 0; i < count; i++) all &= spared[i] > 0;
    if (!all) {
        limit_block(w, start, count, state, bounds, as_is, spared);
        if (!as_is) trace_curves(w, start, count, state, &curves);
        straighten(w, start, count, &curves);
    }
    return store_curves(w, start, count, &curves);
}
#endif

INLINE double limit(const Work *work, int64_t first, int64_t end, double *state, int as_is)
{
    const Work w = *work;
    int64_t rate = 0;
    for (int64_t start = first; start < end; start += BLOCK) {
        const int64_t count = piece(start, end, BLOCK);
        int64_t deepest = 0;
        for (int64_t i = 0; i < count; i++) deepest = most(deepest, state[start + i]);
        if (from_bits(deepest) <= THIN) {
            rate = most(rate, level_dry(work, start, count, state));
            continue;
        }
        Bounds bounds;
        gather_bounds(&w, start, count, 3, &bounds);
#if DEGREE > 1
        rate = most(rate, limit_curved(&w, start, count, state, &bounds, as_is));
#else
        rate = most(rate, limit_block(&w, start, count, state, &bounds, as_is, 0));
#endif
    }
    return from_bits(rate);
}
