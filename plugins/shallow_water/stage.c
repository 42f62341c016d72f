/* The kernel engine: one explicit Euler stage, and friction. _forms.py states the same scheme. */

/* Adds a sloped cell's integrals over its area to the moments of its corners. Advection is
   integrated by parts, and sums to zero; pressure and bed slope together are -g h grad(surface). */
INLINE void add_volume_terms(const Work *w, int64_t cell, Plane water, double moment[3][3],
                             double total[3])
{
    const int64_t n = w->stride;
    Vector normal[3];
    Trace c[3], sum = {0, 0, 0, 0};
    double slope_x = 0, slope_y = 0, hu = 0, hv = 0, huu = 0, huv = 0, hvv = 0;
    UNROLLED
    for (int k = 0; k < 3; k++) {
        c[k] = load_trace(traces(w) + k * n + cell);
        sum.depth += c[k].depth, sum.u += c[k].u, sum.v += c[k].v;
        normal[k] = corner_normal(w, cell, k);
        slope_x += tilt_at(water, k) * normal[k].x, slope_y += tilt_at(water, k) * normal[k].y;
    }
    UNROLLED
    for (int k = 0; k < 3; k++) { /* the three-point rule of degree 2, halfway to each corner */
        double h = 0.5 * c[k].depth + (1.0 / 6) * sum.depth;
        double u = 0.5 * c[k].u + (1.0 / 6) * sum.u, v = 0.5 * c[k].v + (1.0 / 6) * sum.v;
        hu += h * u, hv += h * v, huu += h * u * u, huv += h * u * v, hvv += h * v * v;
    }
    UNROLLED
    for (int k = 0; k < 2; k++) {
        double x = (-1.0 / 6) * normal[k].x, y = (-1.0 / 6) * normal[k].y;
        double weight = w->gravity / 24 * (c[k].depth + sum.depth);
        moment[0][k] += x * hu + y * hv;
        moment[1][k] += x * huu + y * huv + weight * slope_x;
        moment[2][k] += x * huv + y * hvv + weight * slope_y;
    }
    total[1] += w->gravity / 6 * sum.depth * slope_x;
    total[2] += w->gravity / 6 * sum.depth * slope_y;
}

INLINE double last_place(double depth)
{
    return from_bits(bits_of(depth) & 0x7ffLL << 52) * 0x1p-52;
}

/* The gains that belong to a corner: corner k starts side k + 2 and ends side k + 1. */
INLINE void collect(Gains gains, int64_t place, int k, Record *restrict sum)
{
    const Record *first = &gains[(k + 2) % 3 * ENDS][place];
    const Record *second = &gains[(k + 1) % 3 * ENDS + DEGREE][place];
#pragma omp simd simdlen(4)
    for (int q = 0; q < 4; q++) sum->of[q] = first->of[q] + second->of[q];
}

/* Degree 0: the sum of a cell's gains. */
INLINE void collect_all(Gains gains, int64_t place, Record *restrict sum)
{
#pragma omp simd simdlen(4)
    for (int q = 0; q < 4; q++)
        sum->of[q] = gains[2][place].of[q] + gains[0][place].of[q] + gains[1][place].of[q];
}

/* Degrees 0 and 1: the rates of a cell's modes, times its area. */
INLINE void linear_rates(const Work *w, int64_t cell, const double *state, Record sums[3][BLOCK],
                         int64_t i, double rate[3][MODES])
{
    double moment[3][3], total[3];
    UNROLLED
    for (int q = 0; q < 3; q++) {
        UNROLLED
        for (int k = 0; k < 3; k++) moment[q][k] = sums[DEGREE ? k : 0][i].of[q];
        total[q] = DEGREE ? moment[q][0] + moment[q][1] + moment[q][2] : moment[q][0];
    }
    if (DEGREE) add_volume_terms(w, cell, load_plane(state + cell, w->stride), moment, total);
    UNROLLED
    for (int row = 0; row < 3 * MODES; row++) { /* the inverse of the mass matrix */
        int q = row / MODES, mode = row % MODES;
        rate[q][mode] = mode ? 12 * moment[q][(mode + 2) % 3] - 4 * total[q] : total[q];
    }
}

/* Turns the discharge by an `angle`. Euler's step alone would lengthen it, so degree 0 takes the
   next term of the series too. */
INLINE void turn(const double *discharge, int64_t n, double angle, double sloped,
                 double change[3][MODES])
{
    UNROLLED
    for (int mode = 0; mode < MODES; mode++) {
        double x = discharge[mode * n], y = discharge[(MODES + mode) * n];
        if (mode) x *= sloped, y *= sloped;
        change[1][mode] += angle * (DEGREE ? y : y - 0.5 * angle * x);
        change[2][mode] -= angle * (DEGREE ? x : x + 0.5 * angle * y);
    }
}

INLINE void sweep_cells(const Work *work, Span span, Gains gains, const double *state, double dt,
                        const double *base, double keep, double dither, double *result, int dry)
{
    const Work w = *work;
    const int64_t n = w.stride;
    for (int64_t start = span.start; start < span.end; start += BLOCK) {
        const int64_t count = piece(start, span.end, BLOCK), place = start - span.start;
#if DEGREE > 1
        Row rates[3][MODES];
        if (!dry) curved_rates(work, start, count, state, gains, place, rates);
#else
        Record sums[3][BLOCK];
        for (int64_t i = 0; i < count && !dry; i++) {
            if (!DEGREE) collect_all(gains, place + i, &sums[0][i]);
            UNROLLED
            for (int k = 0; k < 3 * DEGREE; k++) collect(gains, place + i, k, &sums[k][i]);
        }
#endif
        INDEPENDENT
        for (int64_t i = 0; i < count; i++) {
            const int64_t cell = start + i;
            double gain[3][MODES], step = dt * w.shape[PER_AREA * n + cell];
            double sloped = DEGREE ? w.wetness[SLOPED * n + cell] : 0;
#if DEGREE < 2
            if (!dry) linear_rates(&w, cell, state, sums, i, gain);
#endif
            UNROLLED
            for (int row = 0; row < 3 * MODES; row++) {
                double *own = &gain[row / MODES][row % MODES];
#if DEGREE > 1
                *own = dry ? 0 : rates[row / MODES][row % MODES][i];
#endif
                *own = dry ? 0 : step * (row % MODES ? sloped * *own : *own);
            }
            if (TURNS && !dry) turn(state + MODES * n + cell, n, dt * spin(&w, cell), sloped, gain);
            const double *discharge = base + MODES * n + cell;
            double flows = fabs(discharge[0]) + fabs(discharge[MODES * n]) > 1e-10 * base[cell];
            UNROLLED
            for (int row = 0; row < 3 * MODES; row++) {
                double before = base[row * n + cell], change = gain[row / MODES][row % MODES];
                if (DEGREE) change = (1 - keep) * ((state[row * n + cell] - before) + change);
                if (row == 0) change += dither * flows * last_place(before);
                result[row * n + cell] = before + change;
            }
        }
    }
}

/* result = keep * base + (1 - keep) * (state + dt * rate of state), for a settled state. Degree 0
   has one stage and keeps nothing. _engines.py explains `dither`. */
void stage(const Work *work, const int64_t *spans, int64_t count, const double *state, double dt,
           const double *base, double keep, double dither, double *result, double rusanov)
{
    const Work w = *work;
    Gains gains __attribute__((aligned(64)));
    traces(&w)[SIDE_NODES[0][0] * w.stride + cell_beyond(&w, -1)].depth = -1;
    for (const Span *span = (const Span *)spans; count--; span++) {
        const double step = dt * (1 << span->tier);
        if (sweep_faces(&w, *span, rusanov, gains))
            sweep_cells(&w, *span, gains, state, step, base, keep, dither, result, 0);
        else
            sweep_cells(&w, *span, gains, state, step, base, keep, dither, result, 1);
    }
}

/* x to the power -1/3, to rounding, for x within the range of a float. libm's does not vectorise.
 */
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
        double miss = 1 - x * root * root * root;
        root += root * miss * (1.0 / 3 + 2.0 / 9 * miss);
    }
    return root;
}

/* Manning friction, dq/dt = -g n^2 |q| q / h^(7/3), solved exactly for fixed depth. */
void rub(const Work *work, int64_t start, int64_t end, double *state, const double *manning,
         double dt)
{
    const Work w = *work;
    const int64_t n = w.stride;
    INDEPENDENT
    for (int64_t cell = start; cell < end; cell++) {
        double *q = state + MODES * n + cell, root = inverse_cube_root(larger(state[cell], THIN));
        double per_depth = root * root * root,
               discharge = sqrt(q[0] * q[0] + q[MODES * n] * q[MODES * n]);
        double drag =
            w.gravity * manning[cell] * manning[cell] * discharge * per_depth * per_depth * root;
        double factor = 1 / (1 + dt * drag);
        UNROLLED
        for (int row = 0; row < 2 * MODES; row++) q[row * n] *= factor;
    }
}
