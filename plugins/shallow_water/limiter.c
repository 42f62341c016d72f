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
        for (int64_t i = 0, cell = start; i < count; i++, cell++) {
            store_record(up + i, s[cell], u[cell], v[cell], s[cell]);
            store_record(down + i, -s[cell], -u[cell], -v[cell], s[cell]);
        }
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
INLINE double share(double departure, double above, double below)
{
    return (departure > 0 ? above : below) / larger(fabs(departure), TINY);
}

typedef struct {
    double of[3][2];
} Inverse;

/* The map from the tilts of a function with mean 0 to the corner values of the u for which h u
   projects onto it. Dividing by h corner by corner would be unstable where one is nearly dry. */
INLINE Inverse invert_weighted_mass(const double h[3])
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
    double f = 5 / larger(determinant, TINY); /* a tilt's moment is a 12th of it */
    return (Inverse){{{f * (own_minor[0] - cross_minor[1]), f * (cross_minor[2] - cross_minor[1])},
                      {f * (cross_minor[2] - cross_minor[0]), f * (own_minor[1] - cross_minor[0])},
                      {f * (cross_minor[1] - own_minor[2]), f * (cross_minor[0] - own_minor[2])}}};
}

/* Depths that are not negative and have the mean `column`. A pool's follow the bed's plane up to a
   factor, but are nowhere quite 0, since all corners of a coarse cell may be dry. */
INLINE void corner_depths(Plane water, Plane bed, double surface, double column, double sloped,
                          double h[3])
{
    UNROLLED
    for (int k = 0; k < 3; k++) {
        double pooled = larger(0, surface - (bed.mean + tilt_at(bed, k))) + 1e-3 * column;
        h[k] = sloped > 0 ? larger(0, column + (tilt_at(water, k) - tilt_at(bed, k))) : pooled;
    }
    double factor = sloped > 0 ? 1 : 3 * column / larger(h[0] + h[1] + h[2], TINY);
    UNROLLED
    for (int k = 0; k < 3; k++) h[k] *= factor;
}

/* The vertex-based limiter of Kuzmin (2010), on surface and velocity. The surface is also levelled
   until no corner's depth is negative (Zhang and Shu 2010). No mean changes. `up` and `down` are
   the corners' bounds. A cell that is `spared` keeps its tilts. Returns the cell's greatest wave
   speed.

   The corners' values come from the limited state as it is stored. So for a state that was limited
   before, `as_is` finds them again to the last bit, which restarts and moved cells need. */
INLINE double limit_cell(const Work *w, double *state, int64_t cell, const Record up[3],
                         const Record down[3], int as_is, double spared)
{
    const int64_t n = w->stride;
    double *wetness = w->wetness + cell;
    Plane water = load_plane(state + cell, n), bed = load_plane(w->ground + cell, n);
    const double depth = water.mean, surface = wetness[SURFACE * n],
                 fraction = wetness[FRACTION * n];
    const double sloped = is_sloped(w, cell, depth), slack = w->shape[SLACK * n + cell];
    double scale = sloped, h[3], velocity[2][3];
    UNROLLED
    for (int k = 0; k < 3; k++) {
        double above = up[k].of[0] - surface + slack * depth;
        double below = down[k].of[0] + surface + slack * depth;
        below = smaller(below, larger(0, depth - tilt_at(bed, k)));
        scale = smaller(scale, share(tilt_at(water, k), above, below));
    }
    if (BENDS) scale = larger(scale, spared);
    if (!as_is) water.tilt[0] *= scale, water.tilt[1] *= scale;
    state[n + cell] = water.tilt[0], state[2 * n + cell] = water.tilt[1];
    wetness[SLOPED * n] = sloped;

    const double column = depth > THIN ? depth / fraction : 0;
    corner_depths(water, bed, surface, column, sloped, h);
    const Inverse inverse = invert_weighted_mass(h);
    const double leeway = slack * sqrt(w->gravity * depth);
    UNROLLED
    for (int axis = 0; axis < 2; axis++) {
        double *rows = state + (1 + axis) * MODES * n + cell, mean = wetness[(MEAN_U + axis) * n];
        /* The discharge's tilts are those of the mean velocity times the depth, plus a shear. */
        double carried[2] = {mean * (fraction * h[0] - depth), mean * (fraction * h[1] - depth)};
        double shear[2] = {rows[n] - carried[0], rows[2 * n] - carried[1]};
        scale = sloped;
        UNROLLED
        for (int k = 0; k < 3; k++) {
            double departure = inverse.of[k][0] * shear[0] + inverse.of[k][1] * shear[1];
            double above = up[k].of[1 + axis] - mean + leeway;
            double below = down[k].of[1 + axis] + mean + leeway;
            scale = smaller(scale, share(departure, above, below));
        }
        UNROLLED
        for (int k = 0; k < 2; k++) {
            if (as_is) continue;
            double tilt = BENDS && spared > 0 ? rows[(1 + k) * n] : carried[k] + scale * shear[k];
            rows[(1 + k) * n] = tilt;
            shear[k] = tilt - carried[k];
        }
        UNROLLED
        for (int k = 0; k < 3; k++)
            velocity[axis][k] = mean + (inverse.of[k][0] * shear[0] + inverse.of[k][1] * shear[1]);
    }

    double sign = fraction < 1 ? -1 : 1, speed = 0, deepest = THIN;
    UNROLLED
    for (int k = 0; k < 3; k++) {
        Trace corner = {sign * h[k], surface + tilt_at(water, k) - h[k], velocity[0][k],
                        velocity[1][k]};
        store_trace(traces(w) + k * n + cell, corner);
        speed = larger(speed, corner.u * corner.u + corner.v * corner.v);
        deepest = larger(deepest, h[k]);
    }
    return sqrt(speed) + sqrt(w->gravity * deepest);
}

/* What `limit_cell` comes to for cells without water. Returns their RATE. */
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

INLINE double limit_block(const Work *w, int64_t start, int64_t count, double *state,
                          Record ups[3][BLOCK], Record downs[3][BLOCK], int as_is,
                          const double *spared)
{
    int64_t rate = 0;
    INDEPENDENT
    for (int64_t i = 0; i < count; i++) {
        Record up[3], down[3];
        UNROLLED
        for (int k = 0; k < 3; k++)
            up[k] = load_record(&ups[k][i]), down[k] = load_record(&downs[k][i]);
        double fastest = limit_cell(w, state, start + i, up, down, as_is, BENDS ? spared[i] : 0);
        rate = most(rate, fastest * w->shape[STIFFNESS * w->stride + start + i]);
    }
    return from_bits(rate);
}

#if DEGREE > 1
/* Whether a cell uses its bends depends on the limited state alone, for the sake of `as_is`. */
INLINE double limit_curved(const Work *w, int64_t start, int64_t count, double *state,
                           Record ups[3][BLOCK], Record downs[3][BLOCK], int as_is)
{
    Curves curves;
    Row smooth;
    trace_curves(w, start, count, state, &curves);
    if (!as_is) spare_smooth(w, start, count, state, &curves, ups, downs, smooth);
    const double *spared = as_is ? curves.is_deep : smooth;
    int64_t all = 1;
    for (int64_t i = 0; i < count; i++) all &= spared[i] > 0;
    if (!all) {
        limit_block(w, start, count, state, ups, downs, as_is, spared);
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
        Record ups[3][BLOCK], downs[3][BLOCK];
        gather_bounds(&w, start, count, ups, downs);
#if DEGREE > 1
        rate = most(rate, limit_curved(&w, start, count, state, ups, downs, as_is));
#else
        rate = most(rate, limit_block(&w, start, count, state, ups, downs, as_is, 0));
#endif
    }
    return from_bits(rate);
}
