/* The kernel engine: one explicit Euler stage, and friction. _forms.py states the same scheme. */

typedef struct {
    double depth, bed, u, v;
} Trace;

/* What an edge adds to the water and discharge of its left and right cell. */
typedef struct {
    double gain[2][3];
} Flux;

/* The HLL or Rusanov flux between hydrostatic reconstructions (Audusse et al. 2004), less each
   side's own hydrostatic pressure. A side loses water in exact proportion to its own depth. */
INLINE Flux riemann(Trace l, Trace r, double nx, double ny, double gravity, double rusanov)
{
    double hl = larger(0, l.depth - larger(0, r.bed - l.bed));
    double hr = larger(0, r.depth - larger(0, l.bed - r.bed));
    double ul = l.u * nx + l.v * ny, cl = sqrt(gravity * hl);
    double ur = r.u * nx + r.v * ny, cr = sqrt(gravity * hr);
    double rightwards = larger(0, larger(ul + cl, ur + cr));
    double leftwards = larger(0, larger(cl - ul, cr - ur));
    rightwards = larger(rightwards, rusanov * leftwards);
    leftwards = larger(leftwards, rusanov * rightwards);
    double per_span = 1 / larger(rightwards + leftwards, TINY);
    double wl = rightwards * per_span, wr = leftwards * per_span;
    double from_l = wl * hl * (ul + leftwards), from_r = wr * hr * (ur - rightwards);
    double water = from_l + from_r, x = from_l * l.u + from_r * r.u, y = from_l * l.v + from_r * r.v;
    double pressure = 0.5 * gravity * (hr - hl) * (hr + hl), pl = wr * pressure, pr = wl * pressure;
    return (Flux){{{-water, -x - pl * nx, -y - pl * ny}, {water, x - pr * nx, y - pr * ny}}};
}

#define GAUSS 0.21132486540518711775 /* (1 - 1 / sqrt 3) / 2 */

INLINE double between(double near, double far) { return near + GAUSS * (far - near); }

INLINE Trace load_trace(const Work *w, int64_t at)
{
    const double *corners = w->corners;
    const int64_t group = MODES * w->stride;
    return (Trace){corners[DEPTH * group + at], corners[BED * group + at], corners[U * group + at],
                   corners[V * group + at]};
}

/* One side's values at an edge's quadrature points. */
INLINE void load_side(const Work *w, int64_t edge, int side, Trace at[ENDS])
{
    Trace a = load_trace(w, w->edge_corners[side * ENDS * w->edge_stride + edge]);
    Trace b = load_trace(w, w->edge_corners[(side * ENDS + DEGREE) * w->edge_stride + edge]);
    at[0] = a;
    if (!DEGREE) return;
    at[0] = (Trace){between(a.depth, b.depth), between(a.bed, b.bed), between(a.u, b.u),
                    between(a.v, b.v)};
    at[DEGREE] = (Trace){between(b.depth, a.depth), between(b.bed, a.bed), between(b.u, a.u),
                         between(b.v, a.v)};
}

/* Stores the integrals against the test functions of the edge's ends, in rows (quantity, side,
   end). */
INLINE void store_fluxes(const Work *w, int64_t edge, const Flux at[ENDS])
{
    double weight = w->edge_shape[LENGTH * w->edge_stride + edge] / ENDS;
    UNROLLED
    for (int row = 0; row < 6 * ENDS; row++) {
        int end = row % ENDS, side = row / ENDS % 2, quantity = row / ENDS / 2;
        double near = at[end].gain[side][quantity], far = at[DEGREE - end].gain[side][quantity];
        w->fluxes[row * w->edge_stride + edge] = weight * (DEGREE ? between(near, far) : near);
    }
}

static void sweep_edges(const Work *work, double rusanov)
{
    const Work w = *work;
    INDEPENDENT
    for (int64_t edge = 0; edge < w.edges; edge++) {
        double nx = w.edge_shape[NORMAL_X * w.edge_stride + edge];
        double ny = w.edge_shape[NORMAL_Y * w.edge_stride + edge];
        Trace l[ENDS], r[ENDS];
        Flux flux[ENDS];
        load_side(&w, edge, 0, l);
        load_side(&w, edge, 1, r);
        UNROLLED
        for (int i = 0; i < ENDS; i++) flux[i] = riemann(l[i], r[i], nx, ny, w.gravity, rusanov);
        store_fluxes(&w, edge, flux);
    }
}

/* The water beyond an open side is as it was at the start. An incoming surface rides on that as a
   simple wave, at critical speed at most. The Riemann solver then lets outgoing waves leave. */
INLINE Trace beyond(const double *outside, Trace in, double nx, double ny, double gravity)
{
    if (outside[KIND] == WALL) {
        double twice = 2 * (in.u * nx + in.v * ny);
        return (Trace){in.depth, in.bed, in.u - twice * nx, in.v - twice * ny};
    }
    double still = larger(0, outside[STILL] - in.bed);
    if (outside[STARTS_DRY]) still = smaller(still, in.depth);
    double depth = outside[KIND] == INCOMING ? larger(0, outside[WAVE] - in.bed) : still;
    double celerity = sqrt(gravity * depth);
    double inwards = clamp(2 * (celerity - sqrt(gravity * still)), celerity);
    return (Trace){depth, in.bed, outside[STILL_U] - inwards * nx, outside[STILL_V] - inwards * ny};
}

/* An edge of the boundary (with its `outside`) or of a shore cell. The pools meet over the lesser
   wet fraction; over the rest of the greater, that pool meets the other cell's bank. */
static void redo_edge(const Work *w, int64_t edge, const double *outside, double rusanov)
{
    const int64_t n = w->stride;
    double nx = w->edge_shape[NORMAL_X * w->edge_stride + edge];
    double ny = w->edge_shape[NORMAL_Y * w->edge_stride + edge];
    int32_t left = w->edge_sides[2 * edge] / 3, right = outside ? left : w->edge_sides[2 * edge + 1] / 3;
    double wet_l = w->wetness[FRACTION * n + left], wet_r = w->wetness[FRACTION * n + right];
    if (outside && outside[KIND] != WALL) wet_r = 1;
    Trace l[ENDS], r[ENDS], bank = {0, w->wetness[BANK * n + (wet_l > wet_r ? right : left)], 0, 0};
    Flux flux[ENDS];
    load_side(w, edge, 0, l);
    load_side(w, edge, 1, r);
    for (int i = 0; i < ENDS; i++) {
        if (outside) r[i] = beyond(outside, l[i], nx, ny, w->gravity);
        Flux pools = riemann(l[i], r[i], nx, ny, w->gravity, rusanov), rest = {{{0}}};
        if (wet_l > wet_r) rest = riemann(l[i], bank, nx, ny, w->gravity, rusanov);
        if (wet_l < wet_r) rest = riemann(bank, r[i], nx, ny, w->gravity, rusanov);
        for (int side = 0; side < 2; side++)
            for (int q = 0; q < 3; q++)
                flux[i].gain[side][q] = smaller(wet_l, wet_r) * pools.gain[side][q] +
                                        fabs(wet_l - wet_r) * rest.gain[side][q];
        if (outside && outside[KIND] == WALL) flux[i].gain[0][0] = 0;
    }
    store_fluxes(w, edge, flux);
}

/* Adds a sloped cell's integrals over its area to the moments of its corners. Advection is
   integrated by parts, and sums to zero; pressure and bed slope together are -g h grad(surface). */
INLINE void add_volume_terms(const Work *w, int64_t cell, Plane water, double moment[3][3],
                             double total[3])
{
    const int64_t n = w->stride;
    const double *normal = w->shape + NORMALS * n + cell;
    Trace c[3], sum = {0, 0, 0, 0};
    double slope_x = 0, slope_y = 0, hu = 0, hv = 0, huu = 0, huv = 0, hvv = 0;
    UNROLLED
    for (int k = 0; k < 3; k++) {
        c[k] = load_trace(w, k * n + cell);
        sum.depth += c[k].depth, sum.u += c[k].u, sum.v += c[k].v;
        /* The gradient of corner k's test function is minus its normal over twice the area. */
        slope_x += tilt_at(water, k) * normal[2 * k * n];
        slope_y += tilt_at(water, k) * normal[(2 * k + 1) * n];
    }
    UNROLLED
    for (int k = 0; k < 3; k++) { /* the three-point rule of degree 2, halfway to each corner */
        double h = 0.5 * c[k].depth + (1.0 / 6) * sum.depth;
        double u = 0.5 * c[k].u + (1.0 / 6) * sum.u, v = 0.5 * c[k].v + (1.0 / 6) * sum.v;
        hu += h * u, hv += h * v, huu += h * u * u, huv += h * u * v, hvv += h * v * v;
    }
    UNROLLED
    for (int k = 0; k < 2; k++) {
        double x = (-1.0 / 6) * normal[2 * k * n], y = (-1.0 / 6) * normal[(2 * k + 1) * n];
        double weight = w->gravity / 24 * (c[k].depth + sum.depth);
        moment[0][k] += x * hu + y * hv;
        moment[1][k] += x * huu + y * huv + weight * slope_x;
        moment[2][k] += x * huv + y * hvv + weight * slope_y;
    }
    total[1] += w->gravity / 6 * sum.depth * slope_x;
    total[2] += w->gravity / 6 * sum.depth * slope_y;
}

static void sweep_cells(const Work *work, const double *state, double dt, const double *base,
                        double keep, double *result)
{
    const Work w = *work;
    const int64_t n = w.stride;
    INDEPENDENT
    for (int64_t cell = 0; cell < w.cells; cell++) {
        double moment[3][3] = {{0}}, total[3], step = dt * w.shape[PER_AREA * n + cell];
        UNROLLED
        for (int q = 0; q < 3; q++) {
            const double *gains = w.fluxes + q * 2 * ENDS * w.edge_stride;
            UNROLLED
            for (int k = 0; k < 3; k++) {
                /* Corner k starts side k + 2 and ends side k + 1. */
                moment[q][k] = gains[w.side_fluxes[(k + 2) % 3 * ENDS * n + cell]];
                if (DEGREE) moment[q][k] += gains[w.side_fluxes[((k + 1) % 3 * 2 + 1) * n + cell]];
            }
            total[q] = moment[q][0] + moment[q][1] + moment[q][2];
        }
        if (DEGREE) add_volume_terms(&w, cell, load_plane(state + cell, n), moment, total);
        double sloped = DEGREE ? w.wetness[SLOPED * n + cell] : 0;
        UNROLLED
        for (int row = 0; row < 3 * MODES; row++) {
            int q = row / MODES, mode = row % MODES;
            double rate = mode ? sloped * (12 * moment[q][(mode + 2) % 3] - 4 * total[q]) : total[q];
            double stepped = state[row * n + cell] + step * rate;
            result[row * n + cell] = DEGREE ? keep * base[row * n + cell] + (1 - keep) * stepped : stepped;
        }
    }
}

/* result = keep * base + (1 - keep) * (state + dt * rate of state), for a settled state. Degree 0
   has one stage and keeps nothing. Returns the inflow through the boundary, in m3/s. */
double stage(const Work *w, const double *state, double dt, const double *base, double keep,
             double *result, double rusanov)
{
    sweep_edges(w, rusanov);
    for (int32_t i = 1; i <= w->shore[0]; i++)
        for (int k = 0; k < 3; k++) {
            int32_t edge = w->cell_edges[3 * w->shore[i] + k];
            if (w->edge_sides[2 * edge + 1] >= 0) redo_edge(w, edge, 0, rusanov);
        }
    double inflow = 0;
    for (int64_t i = 0; i < w->boundary_count; i++) {
        int32_t edge = w->boundary_edges[i];
        redo_edge(w, edge, w->outside + OUTSIDE_COLUMNS * i, rusanov);
        for (int end = 0; end < ENDS; end++) inflow += w->fluxes[end * w->edge_stride + edge];
    }
    sweep_cells(w, state, dt, base, keep, result);
    return inflow;
}

/* The RATE, as `settle` reports it, of the water beyond the boundary. */
double boundary_rate(const Work *w)
{
    double rate = 0;
    for (int64_t i = 0; i < w->boundary_count; i++) {
        const double *outside = w->outside + OUTSIDE_COLUMNS * i;
        if (outside[KIND] == WALL) continue;
        int32_t edge = w->boundary_edges[i];
        double nx = w->edge_shape[NORMAL_X * w->edge_stride + edge];
        double ny = w->edge_shape[NORMAL_Y * w->edge_stride + edge];
        Trace in[ENDS];
        load_side(w, edge, 0, in);
        for (int end = 0; end < ENDS; end++) {
            Trace out = beyond(outside, in[end], nx, ny, w->gravity);
            double fastest = sqrt(out.u * out.u + out.v * out.v) + sqrt(w->gravity * out.depth);
            rate = larger(rate, fastest * w->edge_shape[EDGE_STIFFNESS * w->edge_stride + edge]);
        }
    }
    return rate;
}

/* x to the power -1/3, to rounding, for x within the range of a float. libm's does not vectorise. */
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
void rub(const Work *work, double *state, const double *manning, double dt)
{
    const Work w = *work;
    const int64_t n = w.stride;
    INDEPENDENT
    for (int64_t cell = 0; cell < w.cells; cell++) {
        double *q = state + MODES * n + cell, root = inverse_cube_root(larger(state[cell], THIN));
        double per_depth = root * root * root, discharge = sqrt(q[0] * q[0] + q[MODES * n] * q[MODES * n]);
        double drag = w.gravity * manning[cell] * manning[cell] * discharge * per_depth * per_depth * root;
        double factor = 1 / (1 + dt * drag);
        UNROLLED
        for (int row = 0; row < 2 * MODES; row++) q[row * n] *= factor;
    }
}
