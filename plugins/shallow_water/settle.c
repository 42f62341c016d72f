/* Makes a state fit for the next stage: finds the shoreline, limits the tilts, and writes the
   depth, bed and velocity at the nodes, from which both engines work.

   A cell is dry, on the shore, or wholly wet. Only the last has tilts. A shore cell is a level
   pool over a FRACTION of its area, beside a dry BANK of that mean height. */

/* A pool's surface answers an inflow the faster, the less of the cell it covers, so it may use only
   that share of its sides. Higher degrees take stages at most half as long, and can afford twice
   the share. */
#define WIDENING (DEGREE ? 2 : 1)

enum { FAULTS, RATE, TIERED_RATE, SPEED, LEAST_DEPTH, GREATEST_DEPTH, AMPLITUDE }; /* the report */

INLINE void note_rate(double *report, double rate, Span span)
{
    report[RATE] = larger(report[RATE], rate);
    report[TIERED_RATE] = larger(report[TIERED_RATE], rate * (1 << span.tier));
}

/* Degree 0 has nothing to limit, so a cell's means are its Trace. */
INLINE double rate_of_means(const Work *w, int64_t cell, double column, Vector flow)
{
    return (length_of(flow) + sqrt(w->gravity * column)) * w->shape[STIFFNESS * w->stride + cell];
}

/* As if no cell were on the shore. Returns whether any is. */
static int take_means(const Work *work, Span span, double *state, double *report)
{
    const Work w = *work;
    const int64_t n = w.stride;
    int64_t faults = 0, ashore = 0, rate = 0, speed = 0, energy = 0, deepest = 0,
            shallowest = INT64_MAX;
    const double thin = unfolded(THIN), one = unfolded(1);
    for (int64_t start = span.start; start < span.end; start += BLOCK) {
        const int64_t count = piece(start, span.end, BLOCK);
        double *depths = state + start, *wetness = w.wetness + start;
        double *qx = depths + MODES * n, *qy = qx + MODES * n;
        Traces means;
        double *u = DEGREE ? wetness + MEAN_U * n : means.u;
        double *v = DEGREE ? wetness + MEAN_V * n : means.v;
        INDEPENDENT
        for (int64_t i = 0; i < count; i++) {
            const double depth = depths[i], surface = depth + w.ground[start + i];
            const double flows = depth > thin ? one : 0, per_depth = flows / larger(depth, thin);
            faults |= -(int64_t)!((depth >= 0) & (depth + fabs(qx[i]) + fabs(qy[i]) < 1e150));
            ashore |= -(int64_t)((surface < w.ground[HIGH * n + start + i]) & (depth > thin));
            u[i] = qx[i] * per_depth, v[i] = qy[i] * per_depth;
            qx[i] *= flows, qy[i] *= flows;
            wetness[SURFACE * n + i] = surface, wetness[FRACTION * n + i] = 1;
            if (!DEGREE) means.depth[i] = flows * depth, means.bed[i] = surface - flows * depth;
        }
        INDEPENDENT
        for (int64_t i = 0; i < count; i++) {
            const double depth = depths[i], squared = u[i] * u[i] + v[i] * v[i];
            const Vector flow = {u[i], v[i]};
            if (!DEGREE) rate = most(rate, rate_of_means(&w, start + i, larger(depth, thin), flow));
            speed = most(speed, squared), energy = most(energy, squared * depth);
            deepest = most(deepest, depth);
            shallowest = shallowest < bits_of(depth) ? shallowest : bits_of(depth);
        }
        if (!DEGREE) write_node(&w, 0, start, count, &means);
    }
    report[FAULTS] += faults != 0;
    note_rate(report, from_bits(rate), span);
    report[SPEED] = larger(report[SPEED], sqrt(from_bits(speed)));
    /* The height of a long wave with that flow. */
    report[AMPLITUDE] = larger(report[AMPLITUDE], sqrt(from_bits(energy) / w.gravity));
    report[LEAST_DEPTH] = smaller(report[LEAST_DEPTH], from_bits(shallowest));
    report[GREATEST_DEPTH] = larger(report[GREATEST_DEPTH], from_bits(deepest));
    return ashore && !faults;
}

static void find_shore(const Work *w, Span span, const double *state, double *report)
{
    const int64_t n = w->stride;
    const double *high = w->ground + HIGH * n;
    double *surface = w->wetness + SURFACE * n;
    for (int64_t cell = span.start; cell < span.end; cell++) {
        if (surface[cell] >= high[cell] || state[cell] <= THIN) continue;
        Pool pool = w->subtree[cell] >= 0 ? follow_pool(w, cell, state[cell])
                                          : pool_holding(w->bed, load_ground(w, cell), state[cell]);
        double bank = larger(0, surface[cell] - pool.surface) / larger(1 - pool.fraction, 1e-16);
        double fraction = w->wetness[FRACTION * n + cell] = smaller(WIDENING * pool.fraction, 1);
        surface[cell] = pool.surface;
        w->wetness[BANK * n + cell] = pool.surface + bank;
        if (DEGREE) continue;
        const Vector flow = mean_velocity(w, cell);
        const double column = state[cell] / fraction;
        store_trace(traces(w) + cell, (Trace){fraction < 1 ? -column : column,
                                              pool.surface - column, flow.x, flow.y});
        note_rate(report, rate_of_means(w, cell, column, flow), span);
    }
}

static void clear_report(double *report)
{
    for (int entry = FAULTS; entry <= AMPLITUDE; entry++) report[entry] = 0;
    report[LEAST_DEPTH] = INFINITY;
}

static void find_means(const Work *w, Span span, double *state, double *report)
{
    if (take_means(w, span, state, report)) find_shore(w, span, state, report);
}

static void bound(const Work *w, Span span, const double *state)
{
    bound_vertices(w, span.start, span.end);
#if DEGREE > 1
    bound_corners(w, span.start, span.end, state);
#endif
}

/* If the report has FAULTS, depths that are negative or values that are not finite, the rest
   is void. Its RATE is the greatest wave speed times perimeter over area.

   First comes all that the limiter needs of a cell's neighbours. Ranks then merge `at_vertices`. */
void begin_settling(const Work *w, double *state, double *report)
{
    clear_report(report);
    if (!DEGREE) return;
    for (int64_t start = 0, cleared = 0; start < w->cells; start += CHUNK) {
        const Span span = {start, start + piece(start, w->cells, CHUNK)};
        find_means(w, span, state, report);
        if (report[FAULTS]) return;
        cleared = clear_vertices(w, span.start, span.end, cleared);
        bound(w, span, state);
    }
    for (int64_t i = 0; i < w->boundary_count; i++) bound_by_mirror(w, w->boundary_edges[i]);
}

/* limiter.c explains `as_is`. */
void settle(const Work *w, const int64_t *spans, int64_t count, double *state, double *report,
            int64_t as_is)
{
    for (const Span *span = (const Span *)spans; count-- && !report[FAULTS]; span++) {
        if (DEGREE) {
            double rate = as_is ? limit(w, span->start, span->end, state, 1)
                                : limit(w, span->start, span->end, state, 0);
            note_rate(report, rate, *span);
        } else {
            find_means(w, *span, state, report);
        }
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
