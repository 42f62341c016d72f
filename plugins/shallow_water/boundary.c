/* What lies beyond the boundary. _boundaries.py fills in `outside`. */

/* A river that brings `flow`, in m^2/s, is a wall that moves inwards. It is critical at most. */
INLINE Trace river(double flow, double gravity, double nx, double ny, Trace in)
{
    double depth = larger(in.depth, cbrt(flow * flow / gravity));
    double inwards = flow / larger(depth, TINY);
    if (depth == in.depth) inwards = 2 * inwards + (in.u * nx + in.v * ny);
    return (Trace){depth, in.bed, -inwards * nx, -inwards * ny};
}

/* The water just beyond a boundary edge, for the Riemann solver to meet. At an OPEN side it is as
   it was at the start, so waves leave. An INCIDENT surface rides on that water as a simple wave.
   An imposed LEVEL takes its velocity from the invariant that arrives from inside. Inflow is
   critical at most, unless it was faster at the start. */
INLINE Trace beyond(const Work *w, int64_t cell, double nx, double ny, const double *outside,
                    Trace in)
{
    double outwards = in.u * nx + in.v * ny, g = w->gravity;
    if (outside[KIND] == WALL)
        return (Trace){in.depth, in.bed, in.u - 2 * outwards * nx, in.v - 2 * outwards * ny};
    if (outside[KIND] == DISCHARGE) return river(outside[WAVE], g, nx, ny, in);
    double still = larger(0, outside[STILL] - in.bed);
    if (outside[STARTS_DRY]) still = smaller(still, in.depth);
    double at_start = outside[STILL_U] * nx + outside[STILL_V] * ny;
    double depth = outside[KIND] == OPEN ? still : larger(0, outside[WAVE] - in.bed);
    double invariant =
        outside[KIND] == LEVEL ? outwards + 2 * sqrt(g * in.depth) : at_start + 2 * sqrt(g * still);
    outwards = larger(invariant - 2 * sqrt(g * depth), smaller(at_start, -sqrt(g * depth)));
    /* Flow along the side slips freely. */
    const Vector mean = mean_velocity(w, cell);
    double along = mean.y * nx - mean.x * ny;
    return (Trace){depth, in.bed, outwards * nx - along * ny, outwards * ny + along * nx};
}

static double *find_outside(const Work *w, int32_t edge)
{
    int64_t row = 0;
    for (int64_t left = w->boundary_count; left > 1; left -= left / 2)
        row += (w->boundary_edges[row + left / 2] <= edge) * (left / 2);
    return w->outside + OUTSIDE_COLUMNS * row;
}

/* The speed of the fastest wave in the water beyond the boundary's edge number `i`. */
static double speed_beyond(const Work *w, int64_t i)
{
    const double *outside = w->outside + OUTSIDE_COLUMNS * i;
    if (outside[KIND] == WALL) return 0;
    const int32_t side = w->edge_sides[2 * w->boundary_edges[i]], cell = side / 3;
    const Vector normal = unit_normal(w, side);
    double fastest = 0;
    for (int end = 0; end < ENDS; end++) {
        Trace in = load_trace(traces(w) + SIDE_NODES[side % 3][end] * w->stride + cell);
        Trace out = beyond(w, cell, normal.x, normal.y, outside, in);
        fastest =
            larger(fastest, sqrt(out.u * out.u + out.v * out.v) + sqrt(w->gravity * out.depth));
    }
    return fastest;
}

/* The RATE, as `settle` reports it, of the water beyond the boundary. */
double boundary_rate(const Work *w)
{
    const double *stiffness = w->shape + STIFFNESS * w->stride;
    double rate = 0;
    for (int64_t i = 0; i < w->boundary_count; i++)
        rate = larger(rate,
                      speed_beyond(w, i) * stiffness[w->edge_sides[2 * w->boundary_edges[i]] / 3]);
    return rate;
}
