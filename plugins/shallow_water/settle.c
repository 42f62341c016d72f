/* Makes a state fit for the next stage: finds the shoreline, limits the tilts, and writes the
   depth, bed and velocity at the corners, from which both engines work.

   A cell is dry, on the shore, or wholly wet. Only the last has tilts. A shore cell is a level
   pool over a FRACTION of its area, beside a dry BANK of that mean height. */

enum { FAULTS, RATE, SPEED, LEAST_DEPTH, GREATEST_DEPTH, AMPLITUDE }; /* the report */

/* Non-negative doubles sort as their bits do, and reductions over integers vectorise. */
INLINE int64_t most(int64_t bits, double value)
{
    return bits > bits_of(value) ? bits : bits_of(value);
}

static void take_means(const Work *work, double *state, double *report)
{
    const Work w = *work;
    const int64_t n = w.stride;
    int64_t faults = 0, speed = 0, energy = 0, deepest = 0, shallowest = INT64_MAX;
    INDEPENDENT
    for (int64_t cell = 0; cell < w.cells; cell++) {
        double *wetness = w.wetness + cell, *qx = state + MODES * n + cell, *qy = qx + MODES * n;
        double depth = state[cell], surface = depth + w.ground[cell];
        faults += !(depth >= 0) | !(depth + fabs(*qx) + fabs(*qy) < 1e150);
        double flows = depth > THIN, per_depth = flows / larger(depth, THIN);
        double u = *qx * per_depth, v = *qy * per_depth;
        *qx *= flows, *qy *= flows;
        wetness[SURFACE * n] = surface;
        wetness[FRACTION * n] = 1;
        wetness[MEAN_U * n] = u, wetness[MEAN_V * n] = v;
        speed = most(speed, u * u + v * v);
        energy = most(energy, (u * u + v * v) * depth);
        deepest = most(deepest, depth);
        shallowest = shallowest < bits_of(depth) ? shallowest : bits_of(depth);
    }
    report[FAULTS] = faults;
    report[SPEED] = sqrt(from_bits(speed));
    report[AMPLITUDE] = sqrt(from_bits(energy) / w.gravity); /* of a long wave with that flow */
    report[LEAST_DEPTH] = from_bits(shallowest), report[GREATEST_DEPTH] = from_bits(deepest);
}

static void find_shore(const Work *w, const double *state)
{
    const int64_t n = w->stride;
    const double *high = w->ground + HIGH * n;
    double *surface = w->wetness + SURFACE * n;
    for (int64_t cell = 0, cells = w->cells; cell < cells; cell++) {
        if (surface[cell] >= high[cell] || state[cell] <= THIN) continue;
        Pool pool = w->subtree[cell] >= 0 ? follow_pool(w, cell, state[cell])
                                          : pool_holding(w->bed, load_ground(w, cell), state[cell]);
        double bank = larger(0, surface[cell] - pool.surface) / larger(1 - pool.fraction, 1e-16);
        surface[cell] = pool.surface;
        w->wetness[FRACTION * n + cell] = smaller(pool.fraction, 1);
        w->wetness[BANK * n + cell] = pool.surface + bank;
    }
}

INLINE void raise_to(Record *restrict record, const Record *restrict values)
{
#pragma omp simd simdlen(4)
    for (int i = 0; i < 4; i++) record->of[i] = larger(values->of[i], record->of[i]);
}

/* Each vertex keeps the greatest of some values around it, and the greatest of their negatives. */
INLINE void clear_vertices(const Work *w)
{
    double *values = w->at_vertices;
    for (int64_t i = 0, count = 8 * w->vertices; i < count; i++) values[i] = -INFINITY;
}

INLINE void raise_vertex(const Work *w, int64_t vertex, const Record *up, const Record *down)
{
    raise_to(at_vertex(w, vertex), up);
    raise_to(at_vertex(w, vertex) + 1, down);
}

INLINE void raise_corners(const Work *w, int64_t start, int64_t count, const Record *up,
                          const Record *down)
{
    for (int64_t i = 0; i < count; i++) {
        UNROLLED
        for (int k = 0; k < 3; k++)
            raise_vertex(w, w->cell_vertices[3 * (start + i) + k], up + i, down + i);
    }
}

INLINE void raise_ends(const Work *w, int32_t edge, Record up, Record down)
{
    int32_t side = w->edge_sides[2 * edge];
    for (int end = 1; end <= 2; end++)
        raise_vertex(w, w->cell_vertices[side / 3 * 3 + (side + end) % 3], &up, &down);
}

INLINE void gather_bounds(const Work *w, int64_t start, int64_t count, Record up[3][BLOCK],
                          Record down[3][BLOCK])
{
    for (int64_t i = 0; i < count; i++) {
        UNROLLED
        for (int k = 0; k < 3; k++) {
            const Record *bounds = at_vertex(w, w->cell_vertices[3 * (start + i) + k]);
            copy_record(&up[k][i], bounds), copy_record(&down[k][i], bounds + 1);
        }
    }
}

/* The range of the means of surface, u and v around each vertex. */
static void bound_vertices(const Work *work)
{
    const Work w = *work;
    const int64_t n = w.stride;
    const double *s = w.wetness + SURFACE * n;
    const double *u = w.wetness + MEAN_U * n, *v = w.wetness + MEAN_V * n;
    clear_vertices(&w);
    for (int64_t start = 0; start < w.cells; start += BLOCK) {
        Record up[BLOCK], down[BLOCK];
        const int64_t count = piece(start, w.cells, BLOCK);
        for (int64_t i = 0, cell = start; i < count; i++, cell++) {
            store_record(up + i, s[cell], u[cell], v[cell], s[cell]);
            store_record(down + i, -s[cell], -u[cell], -v[cell], s[cell]);
        }
        raise_corners(&w, start, count, up, down);
    }
    /* The mirror image beyond the boundary counts too, or flow could not slow towards a wall. */
    for (int64_t i = 0; i < w.boundary_count; i++) {
        int32_t edge = w.boundary_edges[i], cell = w.edge_sides[2 * edge] / 3;
        Vector normal = unit_normal(&w, w.edge_sides[2 * edge]);
        double twice = 2 * (u[cell] * normal.x + v[cell] * normal.y);
        double x = u[cell] - twice * normal.x, y = v[cell] - twice * normal.y;
        raise_ends(&w, edge, (Record){{s[cell], x, y}}, (Record){{-s[cell], -x, -y}});
    }
}

/* The share of a departure from the mean that fits into the room above and below. */
INLINE double share(double departure, double above, double below)
{
    return (departure > 0 ? above : below) / larger(fabs(departure), TINY);
}

/* The vertex-based limiter of Kuzmin (2010), on surface and velocity. The surface is also levelled
   until no corner's depth is negative (Zhang and Shu 2010). No mean changes. `up` and `down` are
   the corners' bounds. Returns the cell's greatest wave speed. */
INLINE double limit_cell(const Work *w, double *state, int64_t cell, const Record up[3],
                         const Record down[3])
{
    const int64_t n = w->stride;
    double *wetness = w->wetness + cell;
    Plane water = load_plane(state + cell, n), bed = load_plane(w->ground + cell, n);
    double depth = water.mean, surface = wetness[SURFACE * n];
    double rim = larger(larger(bed.tilt[0], bed.tilt[1]), tilt_at(bed, 2));
    double covered = depth + bed.mean >= w->ground[HIGH * n + cell] ? depth : 0;
    double sloped = covered > larger(rim, THIN);
    double slack = w->shape[SLACK * n + cell], celerity = sqrt(w->gravity * depth);
    double column = depth > THIN ? depth / wetness[FRACTION * n] : 0;
    double scale = sloped, h[3], per_h[3], velocity[2][3];
    UNROLLED
    for (int k = 0; k < 3; k++) {
        double above = up[k].of[0] - surface + slack * depth;
        double below = down[k].of[0] + surface + slack * depth;
        below = smaller(below, larger(0, depth - tilt_at(bed, k)));
        scale = smaller(scale, share(tilt_at(water, k), above, below));
    }
    water.tilt[0] *= scale, water.tilt[1] *= scale;
    state[n + cell] = water.tilt[0], state[2 * n + cell] = water.tilt[1];
    wetness[SLOPED * n] = sloped;
    UNROLLED
    for (int k = 0; k < 3; k++) {
        h[k] = larger(0, column + (tilt_at(water, k) - sloped * tilt_at(bed, k)));
        per_h[k] = 1 / larger(h[k], 1e-3 * depth + TINY);
    }
    UNROLLED
    for (int axis = 0; axis < 2; axis++) {
        double *rows = state + (1 + axis) * MODES * n + cell, mean = wetness[(MEAN_U + axis) * n];
        /* The discharge is the mean velocity times the depth, plus this shear. */
        Plane shear = load_plane(rows, n);
        shear.tilt[0] -= mean * (h[0] - column), shear.tilt[1] -= mean * (h[1] - column);
        scale = sloped;
        UNROLLED
        for (int k = 0; k < 3; k++) {
            double above = up[k].of[1 + axis] - mean + slack * celerity;
            double below = down[k].of[1 + axis] + mean + slack * celerity;
            scale = smaller(scale, share(tilt_at(shear, k) * per_h[k], above, below));
        }
        UNROLLED
        for (int k = 0; k < 3; k++) {
            velocity[axis][k] = mean + scale * tilt_at(shear, k) * per_h[k];
            if (k < 2) rows[(1 + k) * n] = mean * (h[k] - column) + scale * shear.tilt[k];
        }
    }
    double sign = wetness[FRACTION * n] < 1 ? -1 : 1;
    double floor = sloped > 0 ? bed.mean : surface - column, speed = 0, deepest = THIN;
    UNROLLED
    for (int k = 0; k < 3; k++) {
        Trace corner = {sign * h[k], floor + sloped * tilt_at(bed, k), velocity[0][k], velocity[1][k]};
        store_trace(traces(w) + k * n + cell, corner);
        speed = larger(speed, corner.u * corner.u + corner.v * corner.v);
        deepest = larger(deepest, h[k]);
    }
    return sqrt(speed) + sqrt(w->gravity * deepest);
}

static double limit(const Work *work, double *state)
{
    const Work w = *work;
    int64_t rate = 0;
    for (int64_t start = 0; start < w.cells; start += BLOCK) {
        const int64_t count = piece(start, w.cells, BLOCK);
        Record ups[3][BLOCK], downs[3][BLOCK];
        gather_bounds(&w, start, count, ups, downs);
        INDEPENDENT
        for (int64_t i = 0; i < count; i++) {
            Record up[3], down[3];
            UNROLLED
            for (int k = 0; k < 3; k++)
                up[k] = load_record(&ups[k][i]), down[k] = load_record(&downs[k][i]);
            double fastest = limit_cell(&w, state, start + i, up, down);
            rate = most(rate, fastest * w.shape[STIFFNESS * w.stride + start + i]);
        }
    }
    return from_bits(rate);
}

/* Degree 0 has nothing to limit. */
static double spread_means(const Work *work, const double *state)
{
    const Work w = *work;
    const int64_t n = w.stride;
    int64_t rate = 0;
    INDEPENDENT
    for (int64_t cell = 0; cell < w.cells; cell++) {
        const double *wetness = w.wetness + cell;
        double column = state[cell] > THIN ? state[cell] / wetness[FRACTION * n] : 0;
        double u = wetness[MEAN_U * n], v = wetness[MEAN_V * n];
        double sign = wetness[FRACTION * n] < 1 ? -1 : 1;
        store_trace(traces(&w) + cell, (Trace){sign * column, wetness[SURFACE * n] - column, u, v});
        double fastest = sqrt(u * u + v * v) + sqrt(w.gravity * larger(column, THIN));
        rate = most(rate, fastest * w.shape[STIFFNESS * n + cell]);
    }
    return from_bits(rate);
}

/* If the report counts FAULTS, depths that are negative or values that are not finite, the rest
   is void. Its RATE is the greatest wave speed times perimeter over area. */
void settle(const Work *w, double *state, double *report)
{
    take_means(w, state, report);
    if (report[FAULTS]) return;
    find_shore(w, state);
    if (DEGREE) bound_vertices(w);
    report[RATE] = DEGREE ? limit(w, state) : spread_means(w, state);
}

/* The highest bed in some cells that lies under more than `least` of water. */
double highest_wet_bed(const Work *w, const double *state, const int32_t *cells, int64_t count,
                       double least)
{
    const int64_t n = w->stride;
    double highest = -INFINITY;
    for (int64_t i = 0; i < count; i++) {
        int64_t cell = cells[i];
        if (state[cell] <= larger(least * w->wetness[FRACTION * n + cell], THIN)) continue;
        double reach = w->wetness[SURFACE * n + cell] - least;
        highest = larger(highest, smaller(reach, w->ground[HIGH * n + cell]));
    }
    return highest;
}
