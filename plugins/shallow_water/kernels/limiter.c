/* Degree 1 and up: limits the slopes, and writes the depth, bed and velocity at the corners. */

/* The range of the means of surface, u and v around each vertex. With friction a cell may turn out
   to be a pool or a film, so the range has the surfaces of both, and what tells the two apart. */
static void bound_vertices(const Work *work, int64_t first, int64_t end, const double *state)
{
    const Work w = *work;
    const int64_t n = w.stride;
    const double *s = w.derived + (w.roughest ? POOL_SURFACE : SURFACE) * n;
    const double *u = w.derived + MEAN_U * n, *v = w.derived + MEAN_V * n;
    for (int64_t start = first; start < end; start += BLOCK) {
        Record upper[BLOCK], minus_lower[BLOCK];
        const int64_t count = block_length(start, end, BLOCK);
        write_rows(contiguous(upper), count, s + start, u + start, v + start, s + start);
        for (int64_t i = 0; i < 4 * count; i++) ((double *)minus_lower)[i] = -((double *)upper)[i];
        if (w.roughest) {
            Row film, minus_pool;
            for (int64_t i = 0, cell = start; i < count; i++, cell++)
                film[i] = state[cell] + w.cell_bed[cell], minus_pool[i] = -s[cell];
            write_rows(contiguous(upper), count, film, u + start, v + start, minus_pool);
            for (int64_t i = 0; i < count; i++) minus_lower[i].of[DEEPEST] = state[start + i];
        }
        maximise_corners(&w, start, count, upper, minus_lower);
    }
}

/* The mirror image beyond boundary edge number `i` counts too, or flow could not slow towards a
   wall. With friction, a surface may go on along the bed through any other side. */
static void bound_by_mirror(const Work *w, int64_t i)
{
    const int32_t edge = w->boundary_edges[i], side = w->edge_sides[2 * edge], cell = side / 3;
    const Vector normal = unit_normal(w, side), flow = mean_velocity(w, cell);
    const double s = w->derived[(w->roughest ? POOL_SURFACE : SURFACE) * w->stride + cell];
    const double twice = 2 * (flow.x * normal.x + flow.y * normal.y);
    const double x = flow.x - twice * normal.x, y = flow.y - twice * normal.y;
    const double *boundary_data = w->boundary_data + BOUNDARY_COLUMNS * i;
    const int is_open = w->roughest && boundary_data[KIND] != WALL;
    const Polynomial bed = load_polynomial(w->cell_bed + cell, w->stride);
    for (int end = 1; end <= 2; end++) {
        const int corner = (side + end) % 3;
        const double beyond = is_open ? s + 2 * corner_offset(bed, corner) : s;
        const Record upper = {{beyond, x, y, is_open ? -boundary_data[OUTLET] : -INFINITY}};
        maximise_vertex(w, w->cell_vertices[3 * cell + corner], &upper,
                        &(Record){{-beyond, -x, -y}});
    }
}

/* The factor that scales an offset from the mean to just fill the room above or below the mean. */
INLINE double limiter_factor(double offset, double above, double below, double tiny)
{
    return (offset > 0 ? above : below) / larger(fabs(offset), tiny);
}

typedef struct {
    double of[3][2];
} Inverse;

/* The map from the linear modes of a function with mean 0 to the corner values of the u for which h
   u projects onto that function. Dividing by h corner by corner would be unstable where one is
   nearly dry. */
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
    double f = 5 / larger(determinant, tiny); /* a linear mode's moment is a 12th of it */
    return (Inverse){{{f * (own_minor[0] - cross_minor[1]), f * (cross_minor[2] - cross_minor[1])},
                      {f * (cross_minor[2] - cross_minor[0]), f * (own_minor[1] - cross_minor[0])},
                      {f * (cross_minor[1] - own_minor[2]), f * (cross_minor[0] - own_minor[2])}}};
}

/* What the limiter's steps share for a block. A cell that `is_smooth` is not limited. */
typedef struct {
    int64_t start, count;
    double *state; /* from `start` on */
    const Bounds *bounds;
    const double *is_smooth;
    Traces corners[3];
    Row inverse[3][2], velocity_tolerance;
} LimiterBlock;

/* Scales the surface's slope to fit the vertex bounds, and further until no corner's depth is
   negative (Zhang and Shu 2010). */
INLINE void limit_surface(const Work *w, LimiterBlock *b, int is_limited)
{
    const int64_t n = w->stride;
    const double zero = opaque(0), tiny = opaque(TINY);
    double *derived = w->derived + b->start, *state = b->state;
    INDEPENDENT
    for (int64_t i = 0, cell = b->start; i < b->count; i++, cell++)
        derived[FULLY_WET * n + i] = is_fully_wet(w, cell, state[i]);
    Row is_film = {0};
    if (w->roughest)
        find_films(*w, b->start, b->count, state - b->start, b->bounds, is_limited, is_film);
    if (is_limited) return;
    INDEPENDENT
    for (int64_t i = 0, cell = b->start; i < b->count; i++, cell++) {
        const Polynomial water = load_polynomial(state + i, n),
                         bed = load_polynomial(w->cell_bed + cell, n);
        const double surface = derived[SURFACE * n + i];
        const double tolerance = w->geometry[LIMITER_TOLERANCE * n + cell] * water.mean;
        double scale = derived[FULLY_WET * n + i];
        UNROLLED
        for (int k = 0; k < 3; k++) {
            double above = b->bounds->upper[k][0][i] - surface + tolerance;
            double below = b->bounds->minus_lower[k][0][i] + surface + tolerance;
            below = smaller(below, larger(zero, water.mean - corner_offset(bed, k)));
            scale = smaller(scale, limiter_factor(corner_offset(water, k), above, below, tiny));
        }
        scale = larger(scale, HIGHER_MODES ? larger(is_film[i], b->is_smooth[i]) : is_film[i]);
        state[n + i] = water.coefficient[0] * scale,
                  state[2 * n + i] = water.coefficient[1] * scale;
    }
}

/* Finds corner depths that are not negative, and whose mean is that of the wet part. On the shore
   they are proportional to the pool's depth over the linear bed, but nowhere quite 0, since all
   corners of a coarse cell may be dry. */
INLINE void find_corner_depths(const Work *w, LimiterBlock *b)
{
    const int64_t n = w->stride;
    const double zero = opaque(0), tiny = opaque(TINY), *derived = w->derived + b->start;
    INDEPENDENT
    for (int64_t i = 0, cell = b->start; i < b->count; i++, cell++) {
        const Polynomial water = load_polynomial(b->state + i, n),
                         bed = load_polynomial(w->cell_bed + cell, n);
        const double surface = derived[SURFACE * n + i], fully_wet = derived[FULLY_WET * n + i];
        const double column =
            water.mean > DRY_TOLERANCE ? water.mean / derived[WET_FRACTION * n + i] : zero;
        double h[3];
        UNROLLED
        for (int k = 0; k < 3; k++) {
            double pooled =
                larger(zero, surface - (bed.mean + corner_offset(bed, k))) + 1e-3 * column;
            double covered =
                larger(zero, column + (corner_offset(water, k) - corner_offset(bed, k)));
            h[k] = fully_wet > 0 ? covered : pooled;
        }
        const double factor =
            fully_wet > 0 ? 1 + zero : 3 * column / larger(h[0] + h[1] + h[2], tiny);
        UNROLLED
        for (int k = 0; k < 3; k++) {
            b->corners[k].depth[i] = h[k] * factor;
            b->corners[k].bed[i] = surface + corner_offset(water, k) - h[k] * factor;
        }
    }
    INDEPENDENT
    for (int64_t i = 0, cell = b->start; i < b->count; i++, cell++) {
        const double h[3] = {b->corners[0].depth[i], b->corners[1].depth[i],
                             b->corners[2].depth[i]};
        const Inverse inverse = invert_weighted_mass(h, tiny);
        UNROLLED
        for (int j = 0; j < 6; j++) b->inverse[j / 2][j % 2][i] = inverse.of[j / 2][j % 2];
        b->velocity_tolerance[i] =
            w->geometry[LIMITER_TOLERANCE * n + cell] * sqrt(w->gravity * b->state[i]);
    }
}

/* Limits one component of the velocity. The discharge's slope has two parts: the mean velocity
   times the depth's slope, and the rest, which is due to the velocity's slope. Only the second part
   is scaled. */
INLINE void limit_velocity(const Work *w, LimiterBlock *b, int axis, int is_limited)
{
    const int64_t n = w->stride;
    const double tiny = opaque(TINY), *derived = w->derived + b->start;
    const double *mean = derived + (MEAN_U + axis) * n;
    double *slopes = b->state + ((1 + axis) * MODES + 1) * n;
    Row from_depth[2], from_velocity[2], scale;
    INDEPENDENT
    for (int64_t i = 0; i < b->count; i++) {
        UNROLLED
        for (int k = 0; k < 2; k++) {
            const double depth = derived[WET_FRACTION * n + i] * b->corners[k].depth[i];
            from_depth[k][i] = mean[i] * (depth - b->state[i]);
            from_velocity[k][i] = slopes[k * n + i] - from_depth[k][i];
        }
        double least = derived[FULLY_WET * n + i];
        UNROLLED
        for (int k = 0; k < 3; k++) {
            double offset = b->inverse[k][0][i] * from_velocity[0][i] +
                            b->inverse[k][1][i] * from_velocity[1][i];
            double above = b->bounds->upper[k][1 + axis][i] - mean[i] + b->velocity_tolerance[i];
            double below =
                b->bounds->minus_lower[k][1 + axis][i] + mean[i] + b->velocity_tolerance[i];
            least = smaller(least, limiter_factor(offset, above, below, tiny));
        }
        scale[i] = least;
    }
    INDEPENDENT
    for (int64_t i = 0; i < b->count; i++) {
        double remainder[2];
        UNROLLED
        for (int k = 0; k < 2; k++) {
            double slope = slopes[k * n + i],
                   limited = from_depth[k][i] + scale[i] * from_velocity[k][i];
            if (!is_limited)
                slopes[k * n + i] = slope = HIGHER_MODES && b->is_smooth[i] > 0 ? slope : limited;
            remainder[k] = slope - from_depth[k][i];
        }
        UNROLLED
        for (int k = 0; k < 3; k++)
            b->corners[k].rows[2 + axis][i] =
                mean[i] + (b->inverse[k][0][i] * remainder[0] + b->inverse[k][1][i] * remainder[1]);
    }
}

/* Writes the traces, and returns the block's RATE. */
INLINE double store_corners(const Work *w, LimiterBlock *b)
{
    const int64_t n = w->stride;
    const double dry_tolerance = opaque(DRY_TOLERANCE);
    int64_t rate = 0;
    INDEPENDENT
    for (int64_t i = 0, cell = b->start; i < b->count; i++, cell++) {
        double sign = copysign(1, w->derived[WET_FRACTION * n + cell] - 1), speed = 0,
               deepest = dry_tolerance;
        UNROLLED
        for (int k = 0; k < 3; k++) {
            Traces *t = b->corners + k;
            const double squared = t->u[i] * t->u[i] + t->v[i] * t->v[i];
            speed = k ? larger(speed, squared) : squared, deepest = larger(deepest, t->depth[i]);
            t->depth[i] *= sign;
        }
        const double fastest = sqrt(speed) + sqrt(w->gravity * deepest);
        rate = max_bits(rate, fastest * w->geometry[INVERSE_LENGTH * n + cell]);
    }
    for (int k = 0; k < 3; k++) write_node(w, k, b->start, b->count, b->corners + k);
    return from_bits(rate);
}

/* The vertex-based limiter of Kuzmin (2010), on surface and velocity. No mean changes. Returns the
   block's RATE.

   The corners' values come from the limited state as it is stored. So with `is_limited`, which
   leaves the state alone, they are found again to the last bit. Restarts, and cells that move to
   another rank, need that. */
INLINE double limit_block(const Work *w, int64_t start, int64_t count, double *state,
                          const Bounds *bounds, int is_limited, const double *is_smooth)
{
    LimiterBlock b;
    b.start = start, b.count = count, b.state = state + start, b.bounds = bounds,
    b.is_smooth = is_smooth;
    limit_surface(w, &b, is_limited);
    find_corner_depths(w, &b);
    for (int axis = 0; axis < 2; axis++) limit_velocity(w, &b, axis, is_limited);
    return store_corners(w, &b);
}

/* A short cut for `limit_block` where all cells are dry. Returns their RATE. */
static double reconstruct_dry(const Work *work, int64_t start, int64_t count, double *state)
{
    const Work w = *work;
    const int64_t n = w.stride;
    int64_t max_inverse_length = 0;
    for (int row = 0; row < 3 * MODES; row++)
        if (row % MODES) memset(state + row * n + start, 0, count * sizeof(double));
    memset(w.derived + FULLY_WET * n + start, 0, count * sizeof(double));
    for (int64_t cell = start; cell < start + count; cell++) {
        const Trace dry = {0, w.derived[SURFACE * n + cell], 0, 0};
        for (int k = 0; k < MODES; k++) copy_record(traces(&w) + k * n + cell, &dry);
        max_inverse_length = max_bits(max_inverse_length, w.geometry[INVERSE_LENGTH * n + cell]);
    }
    return sqrt(w.gravity * DRY_TOLERANCE) * from_bits(max_inverse_length);
}

#if DEGREE > 1
/* `limit_block` for degrees 2 and 3. Whether a cell uses its higher modes depends on the limited
   state alone, so that `is_limited` gives the same bits. */
INLINE double limit_high_order(const Work *w, int64_t start, int64_t count, double *state,
                               const Bounds *bounds, int is_limited)
{
    NodalValues nodal;
    Row smooth;
    evaluate_at_nodes(w, start, count, state, &nodal);
    if (!is_limited) detect_troubled_cells(w, start, count, state, &nodal, bounds, smooth);
    const double *is_smooth = is_limited ? nodal.is_deep : smooth;
    int64_t all = 1;
    for (int64_t i = 0; i < count; i++) all &= is_smooth[i] > 0;
    if (!all) {
        limit_block(w, start, count, state, bounds, is_limited, is_smooth);
        if (!is_limited) evaluate_at_nodes(w, start, count, state, &nodal);
        interpolate_from_corners(w, start, count, &nodal);
    }
    return store_nodal_values(w, start, count, &nodal);
}
#endif

/* Limits the cells from `first` to `end`, writes their Traces, and returns their RATE. */
INLINE double limit(const Work *work, int64_t first, int64_t end, double *state, int is_limited)
{
    const Work w = *work;
    int64_t rate = 0;
    for (int64_t start = first; start < end; start += BLOCK) {
        const int64_t count = block_length(start, end, BLOCK);
        int64_t deepest = 0;
        for (int64_t i = 0; i < count; i++) deepest = max_bits(deepest, state[start + i]);
        if (from_bits(deepest) <= DRY_TOLERANCE) {
            rate = max_bits(rate, reconstruct_dry(work, start, count, state));
            continue;
        }
        Bounds bounds;
        if (w.roughest)
            gather_bounds(&w, start, count, 4, &bounds);
        else
            gather_bounds(&w, start, count, 3, &bounds);
#if DEGREE > 1
        rate = max_bits(rate, limit_high_order(&w, start, count, state, &bounds, is_limited));
#else
        rate = max_bits(rate, limit_block(&w, start, count, state, &bounds, is_limited, 0));
#endif
    }
    return from_bits(rate);
}
