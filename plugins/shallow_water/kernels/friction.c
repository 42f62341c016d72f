/* Manning's friction, and thin flow down slopes, where friction and gravity balance.

   Water that is shallower than the bed's fall across a cell is a level pool only if something holds
   it there. Otherwise it is a film, which runs down the whole cell. Runs without friction have none,
   since nothing in them would bound a film's speed. */

/* x^(-1/3), to rounding, for x within the range of a float. libm's cbrt does not vectorise. */
INLINE double inverse_cube_root(double x)
{
    float guess = x;
    uint32_t bits;
    memcpy(&bits, &guess, 4);
    bits = 0x54a2fa8c - bits / 3; /* divides the exponent by -3: within 4 % */
    memcpy(&guess, &bits, 4);
    double root = guess;
    UNROLLED
    for (int i = 0; i < 3; i++) { /* each pass cubes the error */
        double error = 1 - x * root * root * root;
        root += root * error * (1.0 / 3 + 2.0 / 9 * error);
    }
    return root;
}

/* How far the bed under a cell reaches beyond the range of its linear part. It is 0 for a leaf. */
INLINE double missed_relief(CellBed g)
{
    const CellBed linear = leaf_bed(g.elevation, g.weight);
    return larger(0, linear.low - g.low) + larger(0, g.high - linear.high);
}

/* Whether a cell that its pool would not cover is a film.

   It is one if no water around holds it back: at each corner, the film would stand above the lowest
   pool or ground there. In a lake at rest all of those are at least as high as the lake, so every
   shore cell stays a pool. Relief that the cell's linear bed misses counts against the film, so a
   coarse cell keeps its ponds and islands. */
INLINE int runs_off(const Work *w, int64_t cell, double depth, const Bounds *bounds, int64_t i)
{
    const CellBed g = load_cell_bed(w, cell);
    const double missed = missed_relief(g);
    for (int k = 0; k < 3; k++)
        if (g.elevation.mean + corner_offset(g.elevation, k) + (depth - missed) <
            -bounds->upper[k][MINUS_OUTLET][i])
            return 0;
    return 1;
}

/* Only a film has a slope without covering the bed. That holds for any state that is limited. */
INLINE int has_slope(Polynomial water) { return water.coefficient[0] || water.coefficient[1]; }

/* Marks the films of a block, which then count as fully wet, and limits them. What is scaled is the
   slope of the depth, not of the surface: until no corner is dry, or deeper than the cells around. */
static void find_films(Work work, int64_t start, int64_t count, double *state,
                       const Bounds *bounds, int is_limited, double *is_film)
{
    const Work *w = &work; /* a copy, so that the caller's loops need not read theirs again */
    const int64_t n = w->stride;
    for (int64_t i = 0, cell = start; i < count; i++, cell++) {
        double *derived = w->derived + cell, *water = state + cell;
        const double depth = water[0];
        if (derived[FULLY_WET * n] > 0 || depth <= DRY_TOLERANCE) continue;
        const Polynomial bed = load_polynomial(w->cell_bed + cell, n);
        if (!is_limited) {
            if (!runs_off(w, cell, depth, bounds, i)) continue;
            const Polynomial slope = {0, {water[n] - bed.coefficient[0],
                                          water[2 * n] - bed.coefficient[1]}};
            const double tolerance = w->geometry[LIMITER_TOLERANCE * n + cell] * depth;
            double scale = 1;
            for (int k = 0; k < 3; k++) {
                const double offset = corner_offset(slope, k);
                const double above = bounds->minus_lower[k][DEEPEST][i] - depth + tolerance;
                const double room = offset > 0 ? above : depth;
                if (scale * fabs(offset) > room) scale = room / fabs(offset);
            }
            for (int k = 0; k < 2; k++)
                water[(1 + k) * n] = bed.coefficient[k] + scale * slope.coefficient[k];
        }
        if (!has_slope(load_polynomial(water, n))) continue;
        is_film[i] = derived[FULLY_WET * n] = derived[WET_FRACTION * n] = 1;
        derived[SURFACE * n] = bed.mean + depth;
    }
}

/* Whether a face has a step in the bed that matters to the water on its upper side. */
INLINE int has_step(const Traces *l, const Traces *r, int64_t i)
{
    const double step = l->bed[i] - r->bed[i], upper = fabs(step > 0 ? l->depth[i] : r->depth[i]);
    return (fabs(step) > LEAST_STEP * upper) & (upper > 0);
}

/* Degree 0 sees a slope as stairs, and on a curved hillside linear beds do not quite meet either.
   Thin water would fall down such steps too fast, or be trapped behind them. So the part of a step
   that the surface shares, and that friction can account for, is taken as a slope through both
   cells (after Xia, Liang, Ming and Hou 2017). It is 0 in a lake at rest.

   Removes that part from the beds, and gives the force that it exerts on each side, per length. */
INLINE void smooth_steps(const Work *w, Traces *l, Traces *r, const Row squared_length,
                         int64_t count, Row force[2])
{
    const double zero = opaque(0), dry_tolerance = opaque(DRY_TOLERANCE);
    const double allowance = FRICTION_ALLOWANCE * w->roughest * w->roughest;
    INDEPENDENT
    for (int64_t i = 0; i < count; i++) {
        const double hl = fabs(l->depth[i]), hr = fabs(r->depth[i]), step = l->bed[i] - r->bed[i];
        const double fall = step + (hl - hr), upper = step > 0 ? hl : hr;
        const double left = l->u[i] * l->u[i] + l->v[i] * l->v[i];
        const double right = r->u[i] * r->u[i] + r->v[i] * r->v[i];
        const double root = inverse_cube_root(larger(upper, dry_tolerance));
        const double loss = allowance * (step > 0 ? left : right) * (root * root) * (root * root) *
                            sqrt(squared_length[i]);
        const double shared = smaller(fabs(step), larger(zero, step > 0 ? fall : -fall));
        const double half = copysign(has_step(l, r, i) ? 0.5 * smaller(shared, loss) : zero, step);
        l->bed[i] -= half, r->bed[i] += half;
        force[0][i] = w->gravity * half * smaller(hl, upper);
        force[1][i] = w->gravity * half * smaller(hr, upper);
    }
}

/* Adds friction to the rates of a block's discharge, which are multiplied by the cells' areas.

   With the other terms as a constant force F, and k = g n^2 / h^(7/3), dq/dt = F - k |q| q has the
   solution q + t (F - k |q| q) / (z coth z + k |q| t), where z^2 = k |F| t^2. With sqrt(1 + z^2) for
   z coth z, a step of any length still keeps a steady flow, ends at it where friction is stiff, and
   is exact without a force. `origin` is the state from which the step starts, and `depth` the mean
   depth at its end. */
INLINE void add_friction(const Work *w, int64_t start, int64_t count, const double *origin,
                         const Row depth, const double *manning, double dt, Row rates[3][MODES])
{
    const int64_t n = w->stride;
    const double dry_tolerance = opaque(DRY_TOLERANCE), *q = origin + MODES * n + start;
    Row k, drag, share;
    INDEPENDENT
    for (int64_t i = 0; i < count; i++) {
        const double root = inverse_cube_root(larger(depth[i], dry_tolerance));
        const double inverse = root * root * root;
        k[i] = w->gravity * manning[start + i] * manning[start + i] * inverse * inverse * root;
    }
    INDEPENDENT
    for (int64_t i = 0; i < count; i++) {
        const double inverse_area = w->geometry[INVERSE_AREA * n + start + i];
        const double decay = k[i] * length_of((Vector){q[i], q[MODES * n + i]});
        const double force = inverse_area * length_of((Vector){rates[1][0][i], rates[2][0][i]});
        share[i] = 1 / (sqrt(1 + dt * dt * k[i] * force) + dt * decay);
        drag[i] = decay / inverse_area;
    }
    for (int row = 0; row < 2 * MODES; row++) {
        double *rate = rates[1 + row / MODES][row % MODES];
        INDEPENDENT
        for (int64_t i = 0; i < count; i++) rate[i] = share[i] * (rate[i] - drag[i] * q[row * n + i]);
    }
}
