/* Numerical fluxes. `p.n` is the outward normal times the side's length, so fluxes and speeds are
   multiplied by that length too. For a scalar, f'(u)·n is the characteristic speed. */

INLINE void normal_flux(Point p, const double *u, double *out)
{
    double f[2 * COMPONENTS];
    p.u = u;
    flux(p, f);
    EACH (c, COMPONENTS) out[c] = f[2 * c] * p.n[0] + f[2 * c + 1] * p.n[1];
}

#if SCALAR

INLINE double scalar_flux(Point p, double u)
{
    double g;
    normal_flux(p, &u, &g);
    return g;
}

/* f'·n by a one-sided difference towards the middle of the bounds. It stands in where the
   derivative's formula is not finite, such as that of u sqrt|u| at 0. */
static double difference_quotient(const Work *w, Point p, double u)
{
    const double low = w->bounds[LOW], high = w->bounds[HIGH];
    const double size = larger(fabs(low), fabs(high)), step = 1e-9 * (size ? size : 1);
    const double other = 2 * u > low + high ? u - step : u + step;
    return (scalar_flux(p, other) - scalar_flux(p, u)) / (other - u);
}

INLINE double speed_by_formula(Point p, double u)
{
    double f[2];
    p.u = &u;
    flux_derivative(p, f);
    return f[0] * p.n[0] + f[1] * p.n[1];
}

INLINE double characteristic_speed(const Work *w, Point p, double u)
{
    const double s = speed_by_formula(p, u);
    return isfinite(s) ? s : difference_quotient(w, p, u);
}

INLINE double speed_at_knot(const Work *w, Point p, int32_t k)
{
    const double *knot = w->knots + 3 * k;
    return AUTONOMOUS ? knot[1] * p.n[0] + knot[2] * p.n[1] : characteristic_speed(w, p, knot[0]);
}

/* f·n at the sonic point between the states a < b, where f'·n changes sign from `at_a` to `at_b`.
   The root finder alternates between false position and bisection, so it finds a kink too. */
static double sonic_flux(const Work *w, Point p, double a, double at_a, double b, double at_b)
{
    const double tolerance = 1e-16 * (w->bounds[HIGH] - w->bounds[LOW]) *
                             (fabs(p.n[0]) + fabs(p.n[1])) * w->bounds[MAX_SPEED];
    for (int iteration = 0;
         iteration < 110 && (b - a) * smaller(fabs(at_a), fabs(at_b)) > tolerance; iteration++) {
        const double u = a + (b - a) * (iteration % 2 ? 0.5 : at_a / (at_a - at_b));
        const double at_u = characteristic_speed(w, p, u);
        if ((at_u < 0) == (at_a < 0))
            a = u, at_a = at_u;
        else
            b = u, at_b = at_u;
    }
    return scalar_flux(p, fabs(at_a) < fabs(at_b) ? a : b);
}

/* Over the states between the two of a Riemann problem: the least of sign * f·n, and the least and
   the greatest characteristic speed. */
typedef struct {
    double extreme, least, most;
} WaveFan;

/* Extends `fan` by the states from u to `high`, whose characteristic speeds are s and `at_high`.
   Between two knots f'·n is monotone, so the knots show all its extremes and changes of sign. */
static WaveFan scan_knots(const Work *w, Point p, WaveFan fan, double sign, double u, double s,
                          double high, double at_high)
{
    for (int32_t k = knots_below(w, u), end = knots_below(w, high); k <= end; k++) {
        const double next = k < end ? w->knots[3 * k] : high;
        const double at_next = k < end ? speed_at_knot(w, p, k) : at_high;
        if (sign * s < 0 && sign * at_next >= 0 && w->numerical_flux == GODUNOV)
            fan.extreme = smaller(fan.extreme, sign * sonic_flux(w, p, u, s, next, at_next));
        u = next, s = at_next;
        fan.least = smaller(fan.least, s), fan.most = larger(fan.most, s);
    }
    return fan;
}

/* For the central, Rusanov, upwind and Godunov fluxes: the factor on Rusanov's dissipation, and the
   threshold from which the flux is an extreme of f·n instead. The threshold is for the product of
   the least and the greatest characteristic speed, and NAN means never. Where waves run both ways,
   upwinding would keep an expansion shock, so the upwind flux is Rusanov's there. */
static const double DISSIPATION[] = {0, 1, 1, 1}, UPWIND_THRESHOLD[] = {NAN, NAN, 0, -INFINITY};

/* Writes the numerical flux to `out`, and returns the greatest wave speed. Godunov's flux is the
   least of f·n between the states if left < right, and otherwise the greatest.

   `branchless` is for vectorised loops over states with no knot between them. It returns -1 at a
   sonic point or a speed that is not finite, and the caller must then call again without it. */
INLINE double riemann(const Work *w, Point p, const double *left, const double *right,
                      int branchless, double *out)
{
    const double a = *left, b = *right, from = scalar_flux(p, a), to = scalar_flux(p, b);
    const double at_a = branchless ? speed_by_formula(p, a) : characteristic_speed(w, p, a);
    const double at_b = branchless ? speed_by_formula(p, b) : characteristic_speed(w, p, b);
    const double sign = copysign(1, b - a), product = at_a * at_b;
    WaveFan fan = {smaller(sign * from, sign * to), smaller(at_a, at_b), larger(at_a, at_b)};
    if (!branchless && (product < 0 || has_knots_between(w, a, b)))
        fan = a < b ? scan_knots(w, p, fan, sign, a, at_a, b, at_b)
                    : scan_knots(w, p, fan, sign, b, at_b, a, at_a);
    const double speed = larger(fan.most, -fan.least);
    const double dissipation =
        DISSIPATION[w->numerical_flux] * larger(speed * fabs(b - a), fabs(to - from));
    const double centred = (from + to - sign * dissipation) / 2;
    *out =
        fan.least * fan.most >= UPWIND_THRESHOLD[w->numerical_flux] ? sign * fan.extreme : centred;
    return branchless && !(product + 0 * product >= 0) ? -1 : speed;
}

/* Whether f'·n both rises and falls between two states, so that waves there may be compound. */
static int has_inflection(const Work *w, Point p, double low, double high)
{
    int32_t k = knots_below(w, low), end = knots_below(w, high);
    double s = characteristic_speed(w, p, low), rise = 0, fall = 0;
    for (; k <= end; k++) {
        const double next = k < end ? speed_at_knot(w, p, k) : characteristic_speed(w, p, high);
        rise += larger(next - s, 0), fall += larger(s - next, 0), s = next;
    }
    return smaller(rise, fall) > 1e-3 * (rise + fall) + 1e-12 * fabs(s);
}

#else

/* Writes Rusanov's flux to `out`, and returns the greatest wave speed. */
INLINE double riemann(const Work *w, Point p, const double *left, const double *right,
                      int branchless, double *out)
{
    double from[COMPONENTS], to[COMPONENTS], a, b;
    normal_flux(p, left, from), normal_flux(p, right, to);
    const double length = sqrt(p.n[0] * p.n[0] + p.n[1] * p.n[1]);
    const double unit[2] = {p.n[0] / length, p.n[1] / length};
    p.n = unit;
    p.u = left, wave_speed(p, &a);
    p.u = right, wave_speed(p, &b);
    /* 0 * a passes on a NaN in a, which `larger` would drop. */
    const double speed = length * (larger(fabs(a), fabs(b)) + 0 * a);
    EACH (c, COMPONENTS) out[c] = (from[c] + to[c] - speed * (right[c] - left[c])) / 2;
    return speed;
}

#endif

/* Writes the flux through quadrature point g of a boundary edge, and returns the wave speed. Waves
   that enter through an open boundary carry the cell's mean: its trace there would feed back into
   itself with nothing upwind to damp it. */
static double boundary_flux(const Work *w, Point p, int64_t edge, int g, const double *cell,
                            const double *interior, double *out)
{
    const int32_t kind = w->kinds[edge];
    double exterior[COMPONENTS];
    EACH (c, COMPONENTS)
        exterior[c] = kind == PRESCRIBED ? w->exterior_states[(edge * GAUSS + g) * COMPONENTS + c]
                                         : cell[c * MODES];
#if SCALAR
    if (kind == OPEN && characteristic_speed(w, p, *interior) >= 0) *exterior = *interior;
#else
    const double length = sqrt(p.n[0] * p.n[0] + p.n[1] * p.n[1]);
    const double unit[2] = {p.n[0] / length, p.n[1] / length};
    boundary_state(kind, (Point){interior, unit, p.x, p.constants, p.t}, exterior);
#endif
    const double speed = riemann(w, p, interior, exterior, 0, out);
    if (kind == WALL)
        EACH (c, COMPONENTS) out[c] = 0;
    return speed;
}
