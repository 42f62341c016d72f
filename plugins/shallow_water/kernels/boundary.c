/* Boundary conditions, as exterior states for the Riemann solver. _boundaries.py fills in
   `boundary_data`. */

/* A river acts as a wall that moves inwards. Its depth is at least the critical one, or on a steep
   slope the normal one. */
INLINE Trace river_state(const double *boundary_data, double gravity, double nx, double ny,
                         Trace in)
{
    const double flow = boundary_data[PRESCRIBED];
    const double normal = pow(flow * flow / larger(boundary_data[STEEPNESS], TINY), 0.3);
    double depth = larger(in.depth, smaller(cbrt(flow * flow / gravity), normal));
    double inwards = flow / larger(depth, TINY);
    if (depth == in.depth) inwards = 2 * inwards + (in.u * nx + in.v * ny);
    return (Trace){depth, in.bed, -inwards * nx, -inwards * ny};
}

/* An outflow acts as a wall that moves outwards, at the speed at which friction balances the bed's
   slope. That is at most critical, unless the water is faster already. Without a normal depth, the
   water falls freely over the edge. */
INLINE Trace outflow_state(const double *boundary_data, double gravity, double nx, double ny,
                           Trace in)
{
    const double outwards = in.u * nx + in.v * ny, along = in.v * nx - in.u * ny;
    /* Manning's law gives the product of the outward speed and the whole speed. */
    const double product = boundary_data[STEEPNESS] * in.depth * cbrt(in.depth);
    const double squared = along * along, critical = sqrt(gravity * in.depth);
    const double normal = product * sqrt(2 / larger(squared + hypot(squared, 2 * product), TINY));
    const double target = product > 0 && normal < critical ? normal : larger(critical, outwards);
    const double change = 2 * (target - outwards);
    return (Trace){in.depth, in.bed - boundary_data[BED_FALL], in.u + change * nx,
                   in.v + change * ny};
}

/* The state just outside a boundary edge with the outward unit normal (nx, ny), given the state
   `in` just inside. A WALL mirrors that. An OPEN side has the initial state, so waves leave. An
   INCIDENT surface is added to the initial state as a simple wave. An IMPOSED surface takes its
   velocity from the outgoing Riemann invariant. Inflow is at most critical, unless it was faster at
   the start. */
INLINE Trace exterior_state(const Work *w, int64_t cell, double nx, double ny,
                            const double *boundary_data, Trace in)
{
    double outwards = in.u * nx + in.v * ny, g = w->gravity;
    if (boundary_data[KIND] == WALL)
        return (Trace){in.depth, in.bed, in.u - 2 * outwards * nx, in.v - 2 * outwards * ny};
    if (boundary_data[KIND] == DISCHARGE)
        return river_state(boundary_data, g, nx, ny, in);
    if (boundary_data[KIND] == OUTFLOW) return outflow_state(boundary_data, g, nx, ny, in);
    double initial_depth = larger(0, boundary_data[INITIAL_SURFACE] - in.bed);
    if (boundary_data[STARTS_DRY]) initial_depth = smaller(initial_depth, in.depth);
    double initial_outwards = boundary_data[INITIAL_U] * nx + boundary_data[INITIAL_V] * ny;
    double depth =
        boundary_data[KIND] == OPEN ? initial_depth : larger(0, boundary_data[PRESCRIBED] - in.bed);
    double invariant = boundary_data[KIND] == IMPOSED
                           ? outwards + 2 * sqrt(g * in.depth)
                           : initial_outwards + 2 * sqrt(g * initial_depth);
    outwards = larger(invariant - 2 * sqrt(g * depth), smaller(initial_outwards, -sqrt(g * depth)));
    /* Flow along the side slips freely. */
    const Vector mean = mean_velocity(w, cell);
    double along = mean.y * nx - mean.x * ny;
    return (Trace){depth, in.bed, outwards * nx - along * ny, outwards * ny + along * nx};
}

/* The row of a boundary edge, by binary search. */
static double *find_boundary_data(const Work *w, int32_t edge)
{
    int64_t row = 0;
    for (int64_t left = w->boundary_count; left > 1; left -= left / 2)
        row += (w->boundary_edges[row + left / 2] <= edge) * (left / 2);
    return w->boundary_data + BOUNDARY_COLUMNS * row;
}

/* The speed of the fastest wave in the water beyond the boundary's edge number `i`. */
static double exterior_speed(const Work *w, int64_t i)
{
    const double *boundary_data = w->boundary_data + BOUNDARY_COLUMNS * i;
    if (boundary_data[KIND] == WALL) return 0;
    const int32_t side = w->edge_sides[2 * w->boundary_edges[i]], cell = side / 3;
    const Vector normal = unit_normal(w, side);
    double fastest = 0;
    for (int node = 0; node < NODES_PER_SIDE; node++) {
        Trace in = load_trace(traces(w) + SIDE_NODES[side % 3][node] * w->stride + cell);
        Trace out = exterior_state(w, cell, normal.x, normal.y, boundary_data, in);
        fastest =
            larger(fastest, sqrt(out.u * out.u + out.v * out.v) + sqrt(w->gravity * out.depth));
    }
    return fastest;
}

/* The RATE, as reconstruction.c defines it, of the exterior states. */
double boundary_rate(const Work *w)
{
    const double *inverse_length = w->geometry + INVERSE_LENGTH * w->stride;
    double rate = 0;
    for (int64_t i = 0; i < w->boundary_count; i++)
        rate = larger(rate, exterior_speed(w, i) *
                                inverse_length[w->edge_sides[2 * w->boundary_edges[i]] / 3]);
    return rate;
}
