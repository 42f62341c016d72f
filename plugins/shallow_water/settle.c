/* Makes a state fit for the next stage: finds the shoreline, limits the tilts, and writes the
   depth, bed and velocity at the nodes, from which both engines work.

   A cell is dry, on the shore, or wholly wet. Only the last has tilts. A shore cell is a level
   pool over a FRACTION of its area, beside a dry BANK of that mean height. */

/* A pool's surface answers an inflow the faster, the less of the cell it covers, so it may use only
   that share of its sides. Higher degrees take stages at most half as long, and can afford twice
   the share. */
#define WIDENING (DEGREE ? 2 : 1)

enum { FAULTS, RATE, SPEED, LEAST_DEPTH, GREATEST_DEPTH, AMPLITUDE }; /* the report */

static void take_means(const Work *work, int64_t start, int64_t end, double *state, double *report)
{
    const Work w = *work;
    const int64_t n = w.stride;
    int64_t faults = 0, speed = 0, energy = 0, deepest = 0, shallowest = INT64_MAX;
    INDEPENDENT
    for (int64_t cell = start; cell < end; cell++) {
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
    report[FAULTS] += faults;
    report[SPEED] = larger(report[SPEED], sqrt(from_bits(speed)));
    /* The height of a long wave with that flow. */
    report[AMPLITUDE] = larger(report[AMPLITUDE], sqrt(from_bits(energy) / w.gravity));
    report[LEAST_DEPTH] = smaller(report[LEAST_DEPTH], from_bits(shallowest));
    report[GREATEST_DEPTH] = larger(report[GREATEST_DEPTH], from_bits(deepest));
}

static void find_shore(const Work *w, int64_t start, int64_t end, const double *state)
{
    const int64_t n = w->stride;
    const double *high = w->ground + HIGH * n;
    double *surface = w->wetness + SURFACE * n;
    int64_t any = 0;
    for (int64_t cell = start; cell < end; cell++)
        any |= (surface[cell] < high[cell]) & (state[cell] > THIN);
    for (int64_t cell = start; any && cell < end; cell++) {
        if (surface[cell] >= high[cell] || state[cell] <= THIN) continue;
        Pool pool = w->subtree[cell] >= 0 ? follow_pool(w, cell, state[cell])
                                          : pool_holding(w->bed, load_ground(w, cell), state[cell]);
        double bank = larger(0, surface[cell] - pool.surface) / larger(1 - pool.fraction, 1e-16);
        surface[cell] = pool.surface;
        w->wetness[FRACTION * n + cell] = smaller(WIDENING * pool.fraction, 1);
        w->wetness[BANK * n + cell] = pool.surface + bank;
    }
}

/* Degree 0 has nothing to limit. */
static double spread_means(const Work *work, int64_t start, int64_t end, const double *state)
{
    const Work w = *work;
    const int64_t n = w.stride;
    int64_t rate = 0;
    INDEPENDENT
    for (int64_t cell = start; cell < end; cell++) {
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
   is void. Its RATE is the greatest wave speed times perimeter over area.

   First comes all that the limiter needs of a cell's neighbours. Ranks then merge `at_vertices`. */
void begin_settling(const Work *w, double *state, double *report)
{
    for (int entry = FAULTS; entry <= AMPLITUDE; entry++) report[entry] = 0;
    report[LEAST_DEPTH] = INFINITY;
    if (!DEGREE) return;
    clear_vertices(w);
    for (int64_t start = 0; start < w->cells; start += CHUNK) {
        int64_t end = start + piece(start, w->cells, CHUNK);
        take_means(w, start, end, state, report);
        if (report[FAULTS]) return;
        find_shore(w, start, end, state);
        bound_vertices(w, start, end);
#if DEGREE > 1
        bound_corners(w, start, end, state);
#endif
    }
    bound_by_mirror(w);
}

/* limiter.c explains `as_is`. */
void settle(const Work *w, double *state, double *report, int64_t as_is, const int64_t *chunks,
            int64_t count)
{
    for (int64_t i = 0; i < count && !report[FAULTS]; i++) {
        int64_t start = chunks[i] * CHUNK, end = start + piece(start, w->cells, CHUNK);
        double rate;
        if (DEGREE) {
            rate = as_is ? limit(w, start, end, state, 1) : limit(w, start, end, state, 0);
        } else {
            take_means(w, start, end, state, report);
            if (report[FAULTS]) return;
            find_shore(w, start, end, state);
            rate = spread_means(w, start, end, state);
        }
        report[RATE] = larger(report[RATE], rate);
    }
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
