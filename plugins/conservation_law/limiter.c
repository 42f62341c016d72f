/* The limiters. They remove spurious oscillations, keep a scalar within its bounds, and keep a
   system admissible, which means that its `positive` quantities are above 0. */

/* A cell counts as smooth, and its slopes are not limited, if the jumps at its corners are at most
   this fraction of the range of the means around it. That ratio falls with the cell's size where
   the solution is smooth, but not at a shock. */
static const double SMOOTHNESS_THRESHOLD = 0.05;
/* Everywhere in a cell, a positive quantity keeps this fraction of its value at the mean state. */
static const double POSITIVITY_FLOOR = 0.05;

/* Whether each positive quantity exceeds its floor. It is false for a NaN. */
INLINE int exceeds_floors(Point p, const double *floors)
{
    double values[POSITIVES + 1];
    int above = 1;
#if POSITIVES
    positive(p, values);
#endif
    EACH (i, POSITIVES) above &= values[i] > floors[i];
    return above;
}

/* Fills `ranges` if `with_ranges` is set, and `extremes` with the greatest and minus the least mean
   of the first component. Stops at the first cell that is not finite or whose mean is not
   admissible, and returns its number; or returns -1. */
int64_t find_vertex_ranges(const Work *work, const double *state, double t, int64_t with_ranges,
                           double *extremes)
{
    const Work copy = *work, *w = &copy;
    const double zeros[POSITIVES + 1] = {0};
    double most = -INFINITY, minus_least = -INFINITY;
    for (int64_t i = 0; with_ranges && i < 4 * COMPONENTS * w->vertices; i++)
        w->ranges[i] = -INFINITY;
    for (int64_t cell = 0; cell < w->cells; cell++, state += COMPONENTS * MODES) {
        double mean[COMPONENTS], x[2], sum = 0;
        EACH (i, COMPONENTS * MODES) sum += state[i];
        EACH (c, COMPONENTS) mean[c] = state[c * MODES];
        point_in_cell(w, cell, CENTRE, x);
        if (!isfinite(sum) || !exceeds_floors((Point){mean, 0, x, w->constants, t}, zeros))
            return cell;
        most = larger(most, *mean), minus_least = larger(minus_least, -*mean);
        if (with_ranges)
            EACH (k, 3)
                EACH (c, COMPONENTS) {
                    const double value = polynomial_at(AT_NODES[DEGREE ? k : 0], state + c * MODES);
                    const double candidates[4] = {mean[c], -mean[c], value, -value};
                    double *restrict range = &range_at(w, cell, k)[c].mean;
#pragma omp simd simdlen(4)
                    for (int i = 0; i < 4; i++) range[i] = larger(range[i], candidates[i]);
                }
    }
    extremes[0] = most, extremes[1] = minus_least;
    return -1;
}

/* Scales a polynomial about its mean. */
INLINE void scale_about_mean(double *u, double factor)
{
    for (int m = 1; m < MODES; m++) u[m] *= factor;
}

#if DEGREE

/* Kuzmin's vertex-based limiter, for component c of a cell that is not smooth. A quadratic that
   leaves the range of the means around it loses its higher modes, and the linear modes are scaled
   until each corner lies within that range. If a scalar's flux has an inflection within the range,
   the cell becomes constant, since slopes there can sustain a shock that breaks the entropy
   condition. */
INLINE void limit_slopes(const Work *w, int64_t cell, int c, double *u, double t)
{
    double below[3], above[3], jump = 0, least = 0, most = 0;
    EACH (k, 3) {
        const Range *range = range_at(w, cell, k) + c;
        below[k] = -range->minus_mean - u[0], above[k] = range->mean - u[0];
        least = smaller(least, below[k]), most = larger(most, above[k]);
        jump = larger(jump, range->value + range->minus_value);
    }
    if (jump <= SMOOTHNESS_THRESHOLD * (most - least)) return;
    const double linear[3] = {u[1], u[2], -u[1] - u[2]};
#if SCALAR
    const double *n = w->normals + 6 * cell;
    double x[2], gradient[2];
    EACH (d, 2) gradient[d] = linear[0] * n[d] + linear[1] * n[2 + d] + linear[2] * n[4 + d];
    point_in_cell(w, cell, CENTRE, x);
    const Point p = {0, gradient, x, w->constants, t};
    const double low = larger(u[0] + least, w->bounds[LOW]),
                 high = smaller(u[0] + most, w->bounds[HIGH]);
    if (has_knots_between(w, low, high) && has_inflection(w, p, low, high))
        return scale_about_mean(u, 0);
#endif
    if (DEGREE == 2) {
        int fits = 1;
        EACH (k, MODES) {
            const double departure = polynomial_at(AT_NODES[k], u) - u[0];
            fits &=
                departure >= (k < 3 ? below[k] : least) && departure <= (k < 3 ? above[k] : most);
        }
        if (fits) return;
        for (int m = 3; m < MODES; m++) u[m] = 0;
    }
    scale_about_mean(u, slope_factor(linear, below, above));
}

/* The greatest factor up to 1 that keeps a quadratic between `below` and `above` at its stationary
   points, along the sides and inside the cell. `b` holds the Bernstein coefficients of its
   departure from the mean, at the corners and then on the sides. */
static double factor_at_extrema(const double *b, double below, double above)
{
    double factor = 1;
    EACH (k, 3) {
        const double from = b[(k + 1) % 3] - b[3 + k], to = b[(k + 2) % 3] - b[3 + k];
        if (from * to > 0)
            factor =
                smaller(factor, limiting_factor(b[3 + k] + from * to / (from + to), below, above));
    }
    /* In the first two barycentric coordinates λ, the quadratic is b[2] + 2 g·λ + λ·Hλ. */
    const double g0 = b[4] - b[2], g1 = b[3] - b[2], h01 = b[5] - b[3] - g0;
    const double h00 = b[0] - b[4] - g0, h11 = b[1] - b[3] - g1, det = h00 * h11 - h01 * h01;
    const double l0 = (h01 * g1 - h11 * g0) / det, l1 = (h01 * g0 - h00 * g1) / det;
    if (det > 0 && l0 > 0 && l1 > 0 && l0 + l1 < 1)
        factor = smaller(factor, limiting_factor(b[2] + g0 * l0 + g1 * l1, below, above));
    return factor;
}

/* Zhang and Shu's maximum-principle limiter: scales a scalar about its mean until it is within its
   bounds all over the cell. */
INLINE void limit_to_bounds(const Work *w, double *u)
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
    EACH (k, 3) factor = smaller(factor, limiting_factor(b[k], below, above));
    scale_about_mean(u, DEGREE == 2 ? smaller(factor, factor_at_extrema(b, below, above)) : factor);
}

/* The positivity limiter: scales all components of a system about their means until the state is
   admissible all over the cell. Admissible states form a convex set, and a polynomial lies in the
   convex hull of its Bernstein coefficients, so it is enough to check those. */
INLINE void limit_positivity(const Work *w, int64_t cell, double *coefficients, double t)
{
#if POSITIVES
    double u[COMPONENTS], x[2], floors[POSITIVES];
    const Point p = {u, 0, x, w->constants, t};
    point_in_cell(w, cell, CENTRE, x);
    EACH (c, COMPONENTS) u[c] = coefficients[c * MODES];
    positive(p, floors);
    EACH (i, POSITIVES) floors[i] *= POSITIVITY_FLOOR;
    EACH (k, MODES) {
        for (int tries = 0; tries < 20; tries++) {
            state_at(w, BERNSTEIN[k], coefficients, u);
            if (exceeds_floors(p, floors)) break;
            EACH (c, COMPONENTS) scale_about_mean(coefficients + c * MODES, tries < 19 ? 0.75 : 0);
        }
    }
#endif
}

#endif

/* Limits every cell, after `find_vertex_ranges`. A scalar's mean is clipped too, which the caller
   must have checked to be out of its bounds by no more than rounding. */
void limit(const Work *work, double *state, double t)
{
    const Work copy = *work, *w = &copy;
    for (int64_t cell = 0; cell < w->cells; cell++, state += COMPONENTS * MODES) {
        if (SCALAR) *state = larger(w->bounds[LOW], smaller(w->bounds[HIGH], *state));
#if DEGREE
        EACH (c, COMPONENTS) limit_slopes(w, cell, c, state + c * MODES, t);
        if (SCALAR) limit_to_bounds(w, state);
        limit_positivity(w, cell, state, t);
#endif
    }
}
