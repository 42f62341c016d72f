/* Makes a state fit for the next stage: finds the shoreline, limits the tilts, and writes the
   depth, bed and velocity at the corners, from which both engines work.

   A cell is dry, on the shore, or wholly wet. Only the last has tilts. A shore cell is a level
   pool over a FRACTION of its area, beside a dry BANK of that mean height. */

enum { FAULTS, RATE, SPEED, LEAST_DEPTH, GREATEST_DEPTH, AMPLITUDE }; /* the report */

/* Non-negative doubles sort as their bits do, and reductions over integers vectorise. */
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
    int32_t count = 0;
    for (int64_t cell = 0, cells = w->cells; cell < cells; cell++) {
        if (surface[cell] >= high[cell] || state[cell] <= THIN) continue;
        Pool pool = pool_holding(w->bed, load_ground(w, cell), state[cell]);
        double bank = larger(0, surface[cell] - pool.surface) / larger(1 - pool.fraction, 1e-16);
        surface[cell] = pool.surface;
        w->wetness[FRACTION * n + cell] = smaller(pool.fraction, 1);
        w->wetness[BANK * n + cell] = pool.surface + bank;
        w->shore[++count] = cell;
    }
    w->shore[0] = count;
}

INLINE void raise_to(double *restrict record, const double *restrict values)
{
#pragma omp simd
    for (int i = 0; i < VERTEX_COLUMNS; i++) record[i] = larger(values[i], record[i]);
}

INLINE void clear_vertices(const Work *w)
{
    double *records = w->at_vertices;
    for (int64_t i = 0, count = VERTEX_COLUMNS * w->vertices; i < count; i++) records[i] = -INFINITY;
}

INLINE void raise_edge_ends(const Work *w, int32_t side, const double *values)
{
    for (int end = 1; end <= 2; end++) {
        int64_t vertex = w->cell_vertices[side / 3 * 3 + (side + end) % 3];
        raise_to(w->at_vertices + VERTEX_COLUMNS * vertex, values);
    }
}

/* At each vertex, the greatest mean of surface, u and v around it, each followed by the greatest
   of its negative. */
static void bound_vertices(const Work *work)
{
    const Work w = *work;
    const int64_t n = w.stride, m = w.edge_stride;
    const double *s = w.wetness + SURFACE * n;
    const double *u = w.wetness + MEAN_U * n, *v = w.wetness + MEAN_V * n;
    clear_vertices(&w);
    for (int64_t cell = 0; cell < w.cells; cell++) {
        double values[VERTEX_COLUMNS] = {s[cell], -s[cell], u[cell], -u[cell], v[cell], -v[cell]};
        UNROLLED
        for (int k = 0; k < 3; k++)
            raise_to(w.at_vertices + VERTEX_COLUMNS * (int64_t)w.cell_vertices[3 * cell + k], values);
    }
    /* The mirror image beyond the boundary counts too, or flow could not slow towards a wall. */
    for (int64_t i = 0; i < w.boundary_count; i++) {
        int32_t edge = w.boundary_edges[i], side = w.edge_sides[2 * edge], cell = side / 3;
        double nx = w.edge_shape[NORMAL_X * m + edge], ny = w.edge_shape[NORMAL_Y * m + edge];
        double twice = 2 * (u[cell] * nx + v[cell] * ny);
        double x = u[cell] - twice * nx, y = v[cell] - twice * ny;
        raise_edge_ends(&w, side, (double[VERTEX_COLUMNS]){s[cell], -s[cell], x, -x, y, -y});
    }
}

/* The share of a departure from the mean that fits into the room above and below. */
INLINE double share(double departure, double above, double below)
{
    return (departure > 0 ? above : below) / larger(fabs(departure), TINY);
}

/* The vertex-based limiter of Kuzmin (2010), on surface and velocity. The surface is also levelled
   until no corner's depth is negative (Zhang and Shu 2010). No mean changes. */
static double limit(const Work *work, double *state)
{
    const Work w = *work;
    const int64_t n = w.stride;
    int64_t rate = 0;
    INDEPENDENT
    for (int64_t cell = 0; cell < w.cells; cell++) {
        double *wetness = w.wetness + cell, *corners = w.corners + cell;
        Plane water = load_plane(state + cell, n), bed = load_plane(w.ground + cell, n);
        double depth = water.mean, surface = wetness[SURFACE * n];
        double rim = larger(larger(bed.tilt[0], bed.tilt[1]), tilt_at(bed, 2));
        double covered = depth + bed.mean >= w.ground[HIGH * n + cell] ? depth : 0;
        double sloped = covered > larger(rim, THIN);
        double slack = w.shape[SLACK * n + cell], celerity = sqrt(w.gravity * depth);
        double column = depth > THIN ? depth / wetness[FRACTION * n] : 0;
        int64_t at[3];
        double scale = sloped, h[3], per_h[3];
        UNROLLED
        for (int k = 0; k < 3; k++) {
            at[k] = VERTEX_COLUMNS * (int64_t)w.cell_vertices[3 * cell + k];
            double above = w.at_vertices[at[k]] - surface + slack * depth;
            double below = w.at_vertices[at[k] + 1] + surface + slack * depth;
            below = smaller(below, larger(0, depth - tilt_at(bed, k)));
            scale = smaller(scale, share(tilt_at(water, k), above, below));
        }
        water.tilt[0] *= scale, water.tilt[1] *= scale;
        state[n + cell] = water.tilt[0], state[2 * n + cell] = water.tilt[1];
        wetness[SLOPED * n] = sloped;
        double flat_bed = sloped > 0 ? bed.mean : surface - column;
        UNROLLED
        for (int k = 0; k < 3; k++) {
            h[k] = larger(0, column + (tilt_at(water, k) - sloped * tilt_at(bed, k)));
            per_h[k] = 1 / larger(h[k], 1e-3 * depth + TINY);
            corners[(DEPTH * MODES + k) * n] = h[k];
            corners[(BED * MODES + k) * n] = flat_bed + sloped * tilt_at(bed, k);
        }

        double speed[3] = {0, 0, 0};
        UNROLLED
        for (int axis = 0; axis < 2; axis++) {
            double *rows = state + (1 + axis) * MODES * n + cell;
            double mean = wetness[(MEAN_U + axis) * n];
            /* The discharge is the mean velocity times the depth, plus this shear. */
            Plane shear = load_plane(rows, n);
            UNROLLED
            for (int k = 0; k < 2; k++) shear.tilt[k] -= mean * (h[k] - column);
            scale = sloped;
            UNROLLED
            for (int k = 0; k < 3; k++) {
                double above = w.at_vertices[at[k] + 2 + 2 * axis] - mean + slack * celerity;
                double below = w.at_vertices[at[k] + 3 + 2 * axis] + mean + slack * celerity;
                scale = smaller(scale, share(tilt_at(shear, k) * per_h[k], above, below));
            }
            UNROLLED
            for (int k = 0; k < 3; k++) {
                double velocity = mean + scale * tilt_at(shear, k) * per_h[k];
                corners[((U + axis) * MODES + k) * n] = velocity;
                speed[k] += velocity * velocity;
                if (k < 2) rows[(1 + k) * n] = mean * (h[k] - column) + scale * shear.tilt[k];
            }
        }
        double fastest = sqrt(larger(larger(speed[0], speed[1]), speed[2])) +
                         sqrt(w.gravity * larger(larger(h[0], h[1]), larger(h[2], THIN)));
        rate = most(rate, fastest * w.shape[STIFFNESS * n + cell]);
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
        double u = wetness[MEAN_U * n], v = wetness[MEAN_V * n], *corners = w.corners + cell;
        corners[DEPTH * n] = column, corners[BED * n] = wetness[SURFACE * n] - column;
        corners[U * n] = u, corners[V * n] = v;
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
