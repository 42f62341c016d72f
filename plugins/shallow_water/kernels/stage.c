/* The kernel engine: one explicit Euler stage. _forms.py states the same scheme. */

/* Adds a fully wet cell's volume integrals to the moments of its corners. Advection is integrated
   by parts, and sums to zero; pressure and bed slope together are -g h grad(surface). */
INLINE void add_volume_terms(const Work *w, int64_t cell, Polynomial water, const Traces corners[3],
                             int64_t i, double moment[3][3], double total[3])
{
    Vector normal[3];
    Trace c[3], sum = {0, 0, 0, 0};
    double slope_x = 0, slope_y = 0, hu = 0, hv = 0, huu = 0, huv = 0, hvv = 0;
    UNROLLED
    for (int k = 0; k < 3; k++) {
        c[k] = trace_in(corners + k, i);
        sum.depth += c[k].depth, sum.u += c[k].u, sum.v += c[k].v;
        normal[k] = corner_normal(w, cell, k);
        slope_x += corner_offset(water, k) * normal[k].x,
            slope_y += corner_offset(water, k) * normal[k].y;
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

INLINE double unit_in_last_place(double depth)
{
    return from_bits(bits_of(depth) & 0x7ffLL << 52) * 0x1p-52;
}

/* Sums the face integrals at a corner: corner k starts side k + 2 and ends side k + 1. At degree 0
   the one node takes those of all three sides. */
INLINE void sum_at_corner(Residuals residuals, int64_t place, int64_t count, int k, Row sums[3])
{
    const Record *first = residuals[(k + 2) % 3 * NODES_PER_SIDE] + place;
    const Record *second = residuals[DEGREE ? (k + 1) % 3 * NODES_PER_SIDE + DEGREE : 0] + place;
    Record sum[BLOCK];
    for (int64_t i = 0; i < count; i++) {
#pragma omp simd simdlen(4)
        for (int q = 0; q < 4; q++) {
            const double both = first[i].of[q] + second[i].of[q];
            sum[i].of[q] = DEGREE ? both : both + residuals[1][place + i].of[q];
        }
    }
    read_rows(contiguous(sum), count, 3, sums);
}

/* Degree 1: the time derivatives of a block's modes, times the cells' areas. */
INLINE void linear_rates(const Work *w, int64_t start, int64_t count, const double *state,
                         Residuals residuals, int64_t place, Row rates[3][MODES])
{
    Row sums[3][3];
    Traces corners[3];
    UNROLLED
    for (int k = 0; k < 3; k++)
        sum_at_corner(residuals, place, count, k, sums[k]),
            read_node(w, k, start, count, corners + k);
    INDEPENDENT
    for (int64_t i = 0; i < count; i++) {
        double moment[3][3], total[3];
        UNROLLED
        for (int q = 0; q < 3; q++) {
            UNROLLED
            for (int k = 0; k < 3; k++) moment[q][k] = sums[k][q][i];
            total[q] = moment[q][0] + moment[q][1] + moment[q][2];
        }
        const Polynomial water = load_polynomial(state + start + i, w->stride);
        add_volume_terms(w, start + i, water, corners, i, moment, total);
        UNROLLED
        for (int row = 0; row < 3 * MODES; row++) { /* the inverse of the mass matrix */
            int q = row / MODES, mode = row % MODES;
            rates[q][mode][i] = mode ? 12 * moment[q][(mode + 2) % 3] - 4 * total[q] : total[q];
        }
    }
}

/* Adds the change that rotates the discharge (x, y) clockwise by an `angle`. Euler's step alone
   would lengthen the vector, so degree 0 takes the next term of the series too. */
INLINE void rotate(double x, double y, double angle, double change[3])
{
    change[1] += angle * (DEGREE ? y : y - 0.5 * angle * x);
    change[2] -= angle * (DEGREE ? x : x + 0.5 * angle * y);
}

/* The arguments of `stage`. */
typedef struct {
    const double *state, *base, *manning;
    double dt, keep, dither, *result;
} Update;

/* One mode of a block's result. Dry cells have no `rates`. */
INLINE void update_mode(const Work *w, Update u, int64_t start, int64_t count, int mode,
                        Row rates[3][MODES], int dry)
{
    const int64_t n = w->stride, next = MODES * n;
    INDEPENDENT
    for (int64_t i = 0; i < count; i++) {
        const int64_t cell = start + i, at = mode * n + cell;
        const double step = u.dt * w->geometry[INVERSE_AREA * n + cell];
        const double fully_wet = mode ? w->derived[FULLY_WET * n + cell] : 1;
        double change[3], before[3];
        UNROLLED
        for (int q = 0; q < 3; q++) {
            change[q] = dry ? 0 : step * (fully_wet * rates[q][mode][i]);
            before[q] = u.base[at + q * next];
        }
        if (ROTATION && !dry)
            rotate(u.state[at + next] * fully_wet, u.state[at + 2 * next] * fully_wet,
                   u.dt * rotation_rate(w, cell), change);
        const double flows = fabs(before[1]) + fabs(before[2]) > 1e-10 * before[0];
        UNROLLED
        for (int q = 0; q < 3; q++) {
            if (DEGREE)
                change[q] = (1 - u.keep) * ((u.state[at + q * next] - before[q]) + change[q]);
            if (!q && !mode) change[q] += u.dither * flows * unit_in_last_place(before[q]);
            u.result[at + q * next] = before[q] + change[q];
        }
    }
}

/* Heun's second stage is also the mean of the first and of a step from the `base` at the present
   rate. With friction in that step, two stages decay exactly as one would. */
static void apply_friction(Work w, Update u, int64_t start, int64_t count, Row rates[3][MODES])
{
    const double *inverse_area = w.geometry + INVERSE_AREA * w.stride;
    Row depth;
    for (int64_t i = 0, cell = start; i < count; i++, cell++)
        depth[i] = u.keep * u.base[cell] +
                   (1 - u.keep) * (u.state[cell] + u.dt * inverse_area[cell] * rates[0][0][i]);
    add_friction(&w, start, count, DEGREE == 1 ? u.base : u.state, depth, u.manning, u.dt, rates);
}

INLINE void sweep_cells(const Work *w, Span span, Residuals residuals, Update u, int dry)
{
    for (int64_t start = span.start; start < span.end; start += BLOCK) {
        const int64_t count = block_length(start, span.end, BLOCK), place = start - span.start;
        Row rates[3][MODES];
#if DEGREE > 1
        if (!dry) high_order_rates(w, start, count, u.state, residuals, place, rates);
#elif DEGREE
        if (!dry) linear_rates(w, start, count, u.state, residuals, place, rates);
#else
        if (!dry) sum_at_corner(residuals, place, count, 0, (Row *)rates);
#endif
        if (!dry && w->roughest) apply_friction(*w, u, start, count, rates);
        update_mode(w, u, start, count, 0, rates, dry);
        for (int mode = 1; mode < MODES; mode++) update_mode(w, u, start, count, mode, rates, dry);
    }
}

/* result = keep * base + (1 - keep) * (state + dt * rate of state), for a reconstructed state.
   Degree 0 has one stage and keeps nothing. _engines.py explains `dither`. */
void stage(const Work *work, const int64_t *spans, int64_t count, const double *state, double dt,
           const double *base, double keep, double dither, double *result, double rusanov,
           const double *manning)
{
    const Work w = *work;
    Residuals residuals __attribute__((aligned(64)));
    traces(&w)[SIDE_NODES[0][0] * w.stride + right_cell(&w, -1)].depth = -1;
    for (const Span *span = (const Span *)spans; count--; span++) {
        const Update update = {state, base, manning, dt * (1 << span->step_level),
                               keep, dither, result};
        if (sweep_faces(&w, *span, rusanov, residuals))
            sweep_cells(&w, *span, residuals, update, 0);
        else
            sweep_cells(&w, *span, residuals, update, 1);
    }
}
