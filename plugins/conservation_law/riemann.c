/* Numerical fluxes. `p.n` is the outward normal times the side's length; fluxes and speeds come
   times that length too. */

INLINE void normal_flux(Point p, const double *u, double *out)
{
    double f[2 * COMPONENTS];
    p.u = u;
    flux(p, f);
    EACH (c, COMPONENTS) out[c] = f[2 * c] * p.n[0] + f[2 * c + 1] * p.n[1];
}

#if SCALAR

INLINE double flux_along(Point p, double u)
{
    double g;
    normal_flux(p, &u, &g);
    return g;
}

/* For where the formula of f' fails, as that of u sqrt|u| does at 0. */
static double quotient(const Work *w, Point p, double u)
{
    const double low = w->bounds[LOW], high = w->bounds[HIGH];
    const double size = larger(fabs(low), fabs(high)), step = 1e-9 * (size ? size : 1);
    const double other = 2 * u > low + high ? u - step : u + step;
    return (flux_along(p, other) - flux_along(p, u)) / (other - u);
}

INLINE double slope_by_formula(Point p, double u)
{
    double f[2];
    p.u = &u;
    slope(p, f);
    return f[0] * p.n[0] + f[1] * p.n[1];
}

INLINE double slope_along(const Work *w, Point p, double u)
{
    const double s = slope_by_formula(p, u);
    return isfinite(s) ? s : quotient(w, p, u);
}

INLINE double slope_at_knot(const Work *w, Point p, int32_t k)
{
    const double *knot = w->knots + 3 * k;
    return STEADY ? knot[1] * p.n[0] + knot[2] * p.n[1] : slope_along(w, p, knot[0]);
}

/* The flux where its slope changes sign between a and b, be that at a kink. False position takes
   turns with bisection. */
static double sonic_flux(const Work *w, Point p, double a, double at_a, double b, double at_b)
{
    const double enough = 1e-16 * (w->bounds[HIGH] - w->bounds[LOW]) *
                          (fabs(p.n[0]) + fabs(p.n[1])) * w->bounds[SPEED];
    for (int turn = 0; turn < 110 && (b - a) * smaller(fabs(at_a), fabs(at_b)) > enough; turn++) {
        const double u = a + (b - a) * (turn % 2 ? 0.5 : at_a / (at_a - at_b));
        const double at_u = slope_along(w, p, u);
        if ((at_u < 0) == (at_a < 0))
            a = u, at_a = at_u;
        else
            b = u, at_b = at_u;
    }
    return flux_along(p, fabs(at_a) < fabs(at_b) ? a : b);
}

/* What lies between two states: the least of `sign` f·n, and the range of f'·n. */
typedef struct {
    double extreme, least, most;
} Span;

/* From knot to knot f'·n is monotone, so the knots show all its extremes and changes of sign. */
static Span search(const Work *w, Point p, Span span, double sign, double u, double s, double high,
                   double at_high)
{
    for (int32_t k = knots_below(w, u), end = knots_below(w, high); k <= end; k++) {
        const double next = k < end ? w->knots[3 * k] : high;
        const double at_next = k < end ? slope_at_knot(w, p, k) : at_high;
        if (sign * s < 0 && sign * at_next >= 0 && w->numerical_flux == GODUNOV)
            span.extreme = smaller(span.extreme, sign * sonic_flux(w, p, u, s, next, at_next));
        u = next, s = at_next;
        span.least = smaller(span.least, s), span.most = larger(span.most, s);
    }
    return span;
}

/* For the central, Rusanov, upwind and Godunov fluxes: the damping, and the product of the least
   and the greatest slope from which on they pick an extreme of f·n. Where waves run both ways,
   upwinding would keep a false shock, so it gives way to Rusanov's flux. */
static const double DAMPS[] = {0, 1, 1, 1}, PICKS_FROM[] = {NAN, NAN, 0, -INFINITY};

/* Godunov's flux is the least of f·n between rising states, and the greatest between falling ones.
   Returns the speed. `quickly` is for states with no knot between them: it takes no branch, and
   returns -1 where it would need one. */
INLINE double riemann(const Work *w, Point p, const double *left, const double *right, int quickly,
                      double *out)
{
    const double a = *left, b = *right, from = flux_along(p, a), to = flux_along(p, b);
    const double at_a = quickly ? slope_by_formula(p, a) : slope_along(w, p, a);
    const double at_b = quickly ? slope_by_formula(p, b) : slope_along(w, p, b);
    const double sign = copysign(1, b - a), product = at_a * at_b;
    Span span = {smaller(sign * from, sign * to), smaller(at_a, at_b), larger(at_a, at_b)};
    if (!quickly && (product < 0 || has_knots_between(w, a, b)))
        span = a < b ? search(w, p, span, sign, a, at_a, b, at_b)
                     : search(w, p, span, sign, b, at_b, a, at_a);
    const double speed = larger(span.most, -span.least);
    const double damping = DAMPS[w->numerical_flux] * larger(speed * fabs(b - a), fabs(to - from));
    const double mixed = (from + to - sign * damping) / 2;
    *out = span.least * span.most >= PICKS_FROM[w->numerical_flux] ? sign * span.extreme : mixed;
    return quickly && !(product + 0 * product >= 0) ? -1 : speed;
}

/* Whether f'·n both rises and falls between two states, so that waves there may be compound. */
static int has_inflection(const Work *w, Point p, double low, double high)
{
    int32_t k = knots_below(w, low), end = knots_below(w, high);
    double s = slope_along(w, p, low), rise = 0, fall = 0;
    for (; k <= end; k++) {
        const double next = k < end ? slope_at_knot(w, p, k) : slope_along(w, p, high);
        rise += larger(next - s, 0), fall += larger(s - next, 0), s = next;
    }
    return smaller(rise, fall) > 1e-3 * (rise + fall) + 1e-12 * fabs(s);
}

#else

/* Rusanov's. */
INLINE double riemann(const Work *w, Point p, const double *left, const double *right, int quickly,
                      double *out)
{
    double from[COMPONENTS], to[COMPONENTS], a, b;
    normal_flux(p, left, from), normal_flux(p, right, to);
    const double length = sqrt(p.n[0] * p.n[0] + p.n[1] * p.n[1]);
    const double unit[2] = {p.n[0] / length, p.n[1] / length};
    p.n = unit;
    p.u = left, wave_speed(p, &a);
    p.u = right, wave_speed(p, &b);
    const double speed = length * (larger(fabs(a), fabs(b)) + 0 * a); /* a NaN must show */
    EACH (c, COMPONENTS) out[c] = (from[c] + to[c] - speed * (right[c] - left[c])) / 2;
    return speed;
}

#endif

/* The flux through point g of a boundary edge. Waves that enter an open side bring the cell's
   mean, since its trace would feed on itself. */
static double boundary_flux(const Work *w, Point p, int64_t edge, int g, const double *cell,
                            const double *inside, double *out)
{
    const int32_t kind = w->kinds[edge];
    double beyond[COMPONENTS];
    EACH (c, COMPONENTS)
        beyond[c] = kind == GIVEN ? w->given[(edge * GAUSS + g) * COMPONENTS + c] : cell[c * MODES];
#if SCALAR
    if (kind == OPEN && slope_along(w, p, *inside) >= 0) *beyond = *inside;
#else
    const double length = sqrt(p.n[0] * p.n[0] + p.n[1] * p.n[1]);
    const double unit[2] = {p.n[0] / length, p.n[1] / length};
    boundary_state(kind, (Point){inside, unit, p.x, p.constants, p.t}, beyond);
#endif
    const double speed = riemann(w, p, inside, beyond, 0, out);
    if (kind == WALL)
        EACH (c, COMPONENTS) out[c] = 0;
    return speed;
}
