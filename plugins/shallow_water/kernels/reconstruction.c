/* Prepares a state for the next stage: finds the shoreline, limits the slopes, and reconstructs the
   depth, bed and velocity at the nodes, from which both engines work.

   A cell is dry, on the shore, or fully wet. Only a fully wet one has more than means. A shore cell
   is a level pool over the WET_FRACTION of its area, beside a dry bank whose mean elevation is
   BANK_HEIGHT. The limiter may yet find it to be a film, which is fully wet; see friction.c. */

/* The less of its cell a pool covers, the faster its surface responds to a flux. For stability,
   water therefore flows through only the wet fraction of each side. Higher degrees take stages at
   most half as long, and can afford twice that fraction. */
#define WET_FRACTION_FACTOR (DEGREE ? 2 : 1)

/* Entries of the report. If INVALID is above 0, a depth is negative or a value is not finite, and
   the rest is void. RATE is the greatest wave speed times INVERSE_LENGTH, in 1/s, which limits the
   time step. SCALED_RATE is the same with each cell's multiplied by 2 to the power of its time-step
   level. */
enum { INVALID, RATE, SCALED_RATE, SPEED, LEAST_DEPTH, GREATEST_DEPTH, AMPLITUDE };

INLINE void record_rate(double *report, double rate, Span span)
{
    report[RATE] = larger(report[RATE], rate);
    report[SCALED_RATE] = larger(report[SCALED_RATE], rate * (1 << span.step_level));
}

/* Degree 0 has nothing to limit, so a cell's means are its Trace. */
INLINE double rate_of_means(const Work *w, int64_t cell, double column, Vector flow)
{
    return (length_of(flow) + sqrt(w->gravity * column)) *
           w->geometry[INVERSE_LENGTH * w->stride + cell];
}

/* Finds the mean surface and velocity as if no cell were on the shore. Returns whether any is. */
static int derive_wet_means(const Work *work, Span span, double *state, double *report)
{
    const Work w = *work;
    const int64_t n = w.stride;
    int64_t invalid = 0, has_shore = 0, rate = 0, speed = 0, energy = 0, deepest = 0,
            shallowest = INT64_MAX;
    const double dry_tolerance = opaque(DRY_TOLERANCE), one = opaque(1);
    for (int64_t start = span.start; start < span.end; start += BLOCK) {
        const int64_t count = block_length(start, span.end, BLOCK);
        double *depths = state + start, *derived = w.derived + start;
        double *qx = depths + MODES * n, *qy = qx + MODES * n;
        Traces means;
        double *u = DEGREE ? derived + MEAN_U * n : means.u;
        double *v = DEGREE ? derived + MEAN_V * n : means.v;
        INDEPENDENT
        for (int64_t i = 0; i < count; i++) {
            const double depth = depths[i], surface = depth + w.cell_bed[start + i];
            const double flows = depth > dry_tolerance ? one : 0,
                         inverse_depth = flows / larger(depth, dry_tolerance);
            invalid |= -(int64_t)!((depth >= 0) & (depth + fabs(qx[i]) + fabs(qy[i]) < 1e150));
            has_shore |= -(int64_t)((surface < w.cell_bed[BED_MAX * n + start + i]) &
                                    (depth > dry_tolerance));
            u[i] = qx[i] * inverse_depth, v[i] = qy[i] * inverse_depth;
            qx[i] *= flows, qy[i] *= flows;
            derived[SURFACE * n + i] = surface, derived[WET_FRACTION * n + i] = 1;
            if (!DEGREE) means.depth[i] = flows * depth, means.bed[i] = surface - flows * depth;
        }
        INDEPENDENT
        for (int64_t i = 0; i < count; i++) {
            const double depth = depths[i], squared = u[i] * u[i] + v[i] * v[i];
            const Vector flow = {u[i], v[i]};
            if (!DEGREE)
                rate = max_bits(rate,
                                rate_of_means(&w, start + i, larger(depth, dry_tolerance), flow));
            speed = max_bits(speed, squared), energy = max_bits(energy, squared * depth);
            deepest = max_bits(deepest, depth);
            shallowest = shallowest < bits_of(depth) ? shallowest : bits_of(depth);
        }
        if (!DEGREE) write_node(&w, 0, start, count, &means);
    }
    report[INVALID] += invalid != 0;
    record_rate(report, from_bits(rate), span);
    report[SPEED] = larger(report[SPEED], sqrt(from_bits(speed)));
    /* The height of a long wave with that flow. */
    report[AMPLITUDE] = larger(report[AMPLITUDE], sqrt(from_bits(energy) / w.gravity));
    report[LEAST_DEPTH] = smaller(report[LEAST_DEPTH], from_bits(shallowest));
    report[GREATEST_DEPTH] = larger(report[GREATEST_DEPTH], from_bits(deepest));
    return has_shore && !invalid;
}

/* Gives the shore cells the surface, wet fraction and bank of their pools. */
static void correct_shore_means(const Work *w, Span span, const double *state, double *report)
{
    const int64_t n = w->stride;
    const double *high = w->cell_bed + BED_MAX * n;
    double *surface = w->derived + SURFACE * n;
    for (int64_t cell = span.start; cell < span.end; cell++) {
        if (surface[cell] >= high[cell] || state[cell] <= DRY_TOLERANCE) continue;
        Pool pool = w->subtree[cell] >= 0
                        ? update_cached_pool(w, cell, state[cell])
                        : pool_with_depth(w->bed, load_cell_bed(w, cell), state[cell]);
        double bank = larger(0, surface[cell] - pool.surface) / larger(1 - pool.fraction, 1e-16);
        double fraction = w->derived[WET_FRACTION * n + cell] =
            smaller(WET_FRACTION_FACTOR * pool.fraction, 1);
        surface[cell] = pool.surface;
        w->derived[BANK_HEIGHT * n + cell] = pool.surface + bank;
        if (DEGREE) continue;
        const Vector flow = mean_velocity(w, cell);
        const double column = state[cell] / fraction;
        store_trace(traces(w) + cell, (Trace){fraction < 1 ? -column : column,
                                              pool.surface - column, flow.x, flow.y});
        record_rate(report, rate_of_means(w, cell, column, flow), span);
    }
}

static void clear_report(double *report)
{
    for (int entry = INVALID; entry <= AMPLITUDE; entry++) report[entry] = 0;
    report[LEAST_DEPTH] = INFINITY;
}

static void derive_means(const Work *w, Span span, double *state, double *report)
{
    if (derive_wet_means(w, span, state, report)) correct_shore_means(w, span, state, report);
    if (DEGREE && w->roughest)
        memcpy(w->derived + POOL_SURFACE * w->stride + span.start,
               w->derived + SURFACE * w->stride + span.start, 8 * (span.end - span.start));
}

static void update_vertex_bounds(const Work *w, Span span, const double *state)
{
    bound_vertices(w, span.start, span.end, state);
#if DEGREE > 1
    bound_corners(w, span.start, span.end, state);
#endif
}

/* The first half of a reconstruction: the means and vertex bounds, which are all that the limiter
   needs of a cell's neighbours. Ranks then merge `at_vertices`. */
void prepare_reconstruction(const Work *w, double *state, double *report)
{
    clear_report(report);
    if (!DEGREE) return;
    for (int64_t start = 0, cleared = 0; start < w->cells; start += CHUNK) {
        const Span span = {start, start + block_length(start, w->cells, CHUNK)};
        derive_means(w, span, state, report);
        if (report[INVALID]) return;
        cleared = clear_vertices(w, span.start, span.end, cleared);
        update_vertex_bounds(w, span, state);
    }
    for (int64_t i = 0; i < w->boundary_count; i++) bound_by_mirror(w, i);
}

/* The second half, for some spans: limits them, unless the state `is_limited` already, and writes
   their Traces. */
void reconstruct(const Work *w, const int64_t *spans, int64_t count, double *state, double *report,
                 int64_t is_limited)
{
    for (const Span *span = (const Span *)spans; count-- && !report[INVALID]; span++) {
        if (DEGREE) {
            double rate = is_limited ? limit(w, span->start, span->end, state, 1)
                                     : limit(w, span->start, span->end, state, 0);
            record_rate(report, rate, *span);
        } else {
            derive_means(w, *span, state, report);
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
        if (state[cell] <= larger(least * w->derived[WET_FRACTION * n + cell], DRY_TOLERANCE))
            continue;
        double reach = w->derived[SURFACE * n + cell] - least;
        highest = larger(highest, smaller(reach, w->cell_bed[BED_MAX * n + cell]));
    }
    return highest;
}
