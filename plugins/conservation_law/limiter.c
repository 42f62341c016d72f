/* Keeps polynomials free of wiggles, a scalar within its bounds, and a system admissible. */

/* A cell is smooth if the jumps at its corners are below this share of the range of the means
   around it. The share falls with the cell's size where the solution is smooth, but not at a shock.
 */
static const double SMOOTH = 0.05;
/* Within a cell, a positive quantity keeps this share of what it is for the mean state. */
static const double FLOOR = 0.05;

INLINE int is_above(Point p, const double *floors)
{
    double values[POSITIVES + 1];
    int above = 1;
#if POSITIVES
    positive(p, values);
#endif
    EACH (i, POSITIVES) above &= values[i] > floors[i];
    return above;
}

/* Fills `ranges`, and `extremes` with the first component's greatest mean and greatest negative
   of one. Returns the first cell that is not finite or not admissible, or -1. */
int64_t survey(const Work *work, const double *state, double t, int64_t fills, double *extremes)
{
    const Work own = *work, *w = &own;
    const double zeros[POSITIVES + 1] = {0};
    double most = -INFINITY, minus_least = -INFINITY;
    for (int64_t i = 0; fills && i < 4 * COMPONENTS * w->vertices; i++) w->ranges[i] = -INFINITY;
    for (int64_t cell = 0; cell < w->cells; cell++, state += COMPONENTS * MODES) {
        double mean[COMPONENTS], x[2], sum = 0;
        EACH (i, COMPONENTS * MODES) sum += state[i];
        EACH (c, COMPONENTS) mean[c] = state[c * MODES];
        place_at(w, cell, CENTRE, x);
        if (!isfinite(sum) || !is_above((Point){mean, 0, x, w->constants, t}, zeros)) return cell;
        most = larger(most, *mean), minus_least = larger(minus_least, -*mean);
        if (fills)
            EACH (k, 3)
                EACH (c, COMPONENTS) {
                    const double value = combined(AT_NODES[DEGREE ? k : 0], state + c * MODES);
                    const double seen[4] = {mean[c], -mean[c], value, -value};
                    double *restrict range = &range_at(w, cell, k)[c].mean;
#pragma omp simd simdlen(4)
                    for (int i = 0; i < 4; i++) range[i] = larger(range[i], seen[i]);
                }
    }
    extremes[0] = most, extremes[1] = minus_least;
    return -1;
}

INLINE void shrink(double *u, double factor)
{
    for (int m = 1; m < MODES; m++) u[m] *= factor;
}

/* The greatest factor up to 1 that keeps a departure from the mean within the room for it. */
INLINE double share_within(double departure, double below, double above)
{
    const double share = larger(below, smaller(above, departure)) / departure;
    return smaller(share, 1); /* which is 1 for the NaN of no departure */
}

#if DEGREE

/* Where a cell is not smooth, a quadratic that leaves the range of the means around it becomes
   linear, and a linear function is scaled into that range at each corner (Kuzmin's vertex-based
   limiter). Across an inflection of a scalar's flux the cell becomes flat, since slopes there can
   sustain a shock that breaks the entropy condition. */
INLINE void limit_slopes(const Work *w, int64_t cell, int c, double *u, double t)
{
    double below[3], above[3], jump = 0, least = 0, most = 0;
    EACH (k, 3) {
        const Range *range = range_at(w, cell, k) + c;
        below[k] = -range->minus_mean - u[0], above[k] = range->mean - u[0];
        least = smaller(least, below[k]), most = larger(most, above[k]);
        jump = larger(jump, range->value + range->minus_value);
    }
    if (jump <= SMOOTH * (most - least)) return;
    const double tilts[3] = {u[1], u[2], -u[1] - u[2]};
#if SCALAR
    const double *n = w->normals + 6 * cell;
    double x[2], gradient[2];
    EACH (d, 2) gradient[d] = tilts[0] * n[d] + tilts[1] * n[2 + d] + tilts[2] * n[4 + d];
    place_at(w, cell, CENTRE, x);
    const Point p = {0, gradient, x, w->constants, t};
    const double low = larger(u[0] + least, w->bounds[LOW]),
                 high = smaller(u[0] + most, w->bounds[HIGH]);
    if (has_knots_between(w, low, high) && has_inflection(w, p, low, high)) return shrink(u, 0);
#endif
    if (DEGREE == 2) {
        int fits = 1;
        EACH (k, MODES) {
            const double departure = combined(AT_NODES[k], u) - u[0];
            fits &=
                departure >= (k < 3 ? below[k] : least) && departure <= (k < 3 ? above[k] : most);
        }
        if (fits) return;
        for (int m = 3; m < MODES; m++) u[m] = 0;
    }
    double factor = 1;
    EACH (k, 3) factor = smaller(factor, share_within(tilts[k], below[k], above[k]));
    shrink(u, factor);
}

/* The same as `share_within` for the turning points of a quadratic, on the sides and inside. `b`
   holds its Bernstein coefficients, at the corners and then on the sides. */
static double share_at_turns(const double *b, double below, double above)
{
    double factor = 1;
    EACH (k, 3) {
        const double from = b[(k + 1) % 3] - b[3 + k], to = b[(k + 2) % 3] - b[3 + k];
        if (from * to > 0)
            factor =
                smaller(factor, share_within(b[3 + k] + from * to / (from + to), below, above));
    }
    /* In the first two weights it is b[2] + 2 g·λ + λ·Hλ. */
    const double g0 = b[4] - b[2], g1 = b[3] - b[2], h01 = b[5] - b[3] - g0;
    const double h00 = b[0] - b[4] - g0, h11 = b[1] - b[3] - g1, det = h00 * h11 - h01 * h01;
    const double l0 = (h01 * g1 - h11 * g0) / det, l1 = (h01 * g0 - h00 * g1) / det;
    if (det > 0 && l0 > 0 && l1 > 0 && l0 + l1 < 1)
        factor = smaller(factor, share_within(b[2] + g0 * l0 + g1 * l1, below, above));
    return factor;
}

/* Scales a scalar about its mean until it is within its bounds all over the cell (Zhang and Shu).
 */
INLINE void keep_bounds(const Work *w, double *u)
{
    const double below = w->bounds[LOW] - u[0], above = w->bounds[HIGH] - u[0];
    double b[6], factor = 1;
    int fits = 1;
    EACH (k, MODES) {
        b[k] = 0;
        for (int m = 1; m < MODES; m++) b[k] += BERNSTEIN[k][m] * u[m];
        fits &= b[k] >= below && b[k] <= above;
    }
    if (fits) return;
    EACH (k, 3) factor = smaller(factor, share_within(b[k], below, above));
    shrink(u, DEGREE == 2 ? smaller(factor, share_at_turns(b, below, above)) : factor);
}

/* The same for a system. Admissible states form a convex set, so it is enough that the Bernstein
   coefficients are in it. */
INLINE void keep_positive(const Work *w, int64_t cell, double *own, double t)
{
#if POSITIVES
    double u[COMPONENTS], x[2], floors[POSITIVES];
    const Point p = {u, 0, x, w->constants, t};
    place_at(w, cell, CENTRE, x);
    EACH (c, COMPONENTS) u[c] = own[c * MODES];
    positive(p, floors);
    EACH (i, POSITIVES) floors[i] *= FLOOR;
    EACH (k, MODES) {
        for (int tries = 0; tries < 20; tries++) {
            state_at(w, BERNSTEIN[k], own, u);
            if (is_above(p, floors)) break;
            EACH (c, COMPONENTS) shrink(own + c * MODES, tries < 19 ? 0.75 : 0);
        }
    }
#endif
}

#endif

/* Follows `survey`. A scalar's mean may be out of its bounds by rounding only. */
void limit(const Work *work, double *state, double t)
{
    const Work own = *work, *w = &own;
    for (int64_t cell = 0; cell < w->cells; cell++, state += COMPONENTS * MODES) {
        if (SCALAR) *state = larger(w->bounds[LOW], smaller(w->bounds[HIGH], *state));
#if DEGREE
        EACH (c, COMPONENTS) limit_slopes(w, cell, c, state + c * MODES, t);
        if (SCALAR) keep_bounds(w, state);
        keep_positive(w, cell, state, t);
#endif
    }
}
