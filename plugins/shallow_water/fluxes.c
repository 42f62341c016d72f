/* The kernel engine: one explicit Euler stage, and friction. _forms.py states the same scheme. */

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

/* The values at the quadrature point that is nearer to the first of an edge's ends. */
INLINE Trace trace_between(const Trace *near, const Trace *far)
{
    if (!DEGREE) return load_trace(near);
    return (Trace){fabs(between(near->depth, far->depth)), between(near->bed, far->bed),
                   between(near->u, far->u), between(near->v, far->v)};
}

/* Stores the integrals against the test functions of a face's ends. */
INLINE void store_fluxes(Record *rows, int64_t stride, double length, const Flux at[ENDS])
{
    UNROLLED
    for (int row = 0; row < 2 * ENDS; row++) {
        int end = row % ENDS, side = row / ENDS;
        double gain[3];
        UNROLLED
        for (int q = 0; q < 3; q++) {
            double near = at[end].gain[side][q], far = at[DEGREE - end].gain[side][q];
            gain[q] = length * (1.0 / ENDS) * (DEGREE ? between(near, far) : near);
        }
        store_record(rows + row * stride, gain[0], gain[1], gain[2], gain[0]);
    }
}

/* Works out a chunk's faces as if all lay in open water, and lists those that do not. */
INLINE int64_t sweep_faces(const Work *w, int64_t first, int64_t end, double rusanov, int32_t *special)
{
    const int64_t m = w->face_stride;
    int64_t specials = 0;
    for (int64_t start = first; start < end; start += BLOCK) {
        const int64_t count = piece(start, end, BLOCK);
        Trace ends[2 * ENDS][BLOCK];
        for (int64_t i = 0; i < count; i++) {
            UNROLLED
            for (int row = 0; row < 2 * ENDS; row++) {
                const int32_t *corner = w->face_corners + row * m + start + i;
                copy_record(&ends[row][i], traces(w) + corner[0]);
                __builtin_prefetch(traces(w) + corner[BLOCK]); /* the rows have room to spare */
            }
        }
        int64_t signs = 0;
        INDEPENDENT
        for (int64_t i = 0; i < count; i++) {
            const double *shape = w->face_shape + start + i;
            Flux flux[ENDS];
            UNROLLED
            for (int near = 0, far = DEGREE; near < ENDS; near++, far--) {
                Trace l = trace_between(&ends[near][i], &ends[far][i]);
                Trace r = trace_between(&ends[ENDS + near][i], &ends[ENDS + far][i]);
                flux[near] = riemann(l, r, shape[NORMAL_X * m], shape[NORMAL_Y * m], w->gravity, rusanov);
            }
            store_fluxes(gains(w) + start - first + i, FACES, shape[LENGTH * m], flux);
            signs |= bits_of(ends[0][i].depth) | bits_of(ends[ENDS][i].depth);
        }
        for (int64_t i = 0; signs < 0 && i < count; i++) {
            special[specials] = start + i;
            specials += (ends[0][i].depth < 0) | (ends[ENDS][i].depth < 0);
        }
    }
    return specials;
}

/* The water just beyond a boundary edge, for the Riemann solver to meet. At an OPEN side it is as
   it was at the start, so waves leave. An INCIDENT surface rides on that water as a simple wave.
   An imposed LEVEL takes its velocity from the invariant that arrives from inside. Inflow is
   critical at most, unless it was faster at the start. */
INLINE Trace beyond(const Work *w, int64_t cell, double nx, double ny, const double *outside, Trace in)
{
    double outwards = in.u * nx + in.v * ny, g = w->gravity;
    if (outside[KIND] == WALL)
        return (Trace){in.depth, in.bed, in.u - 2 * outwards * nx, in.v - 2 * outwards * ny};
    double still = larger(0, outside[STILL] - in.bed);
    if (outside[STARTS_DRY]) still = smaller(still, in.depth);
    double at_start = outside[STILL_U] * nx + outside[STILL_V] * ny;
    double depth = outside[KIND] == OPEN ? still : larger(0, outside[WAVE] - in.bed);
    double invariant = outside[KIND] == LEVEL ? outwards + 2 * sqrt(g * in.depth)
                                              : at_start + 2 * sqrt(g * still);
    outwards = larger(invariant - 2 * sqrt(g * depth), smaller(at_start, -sqrt(g * depth)));
    /* Flow along the side slips freely. */
    const double *mean = w->wetness + cell;
    double along = mean[MEAN_V * w->stride] * nx - mean[MEAN_U * w->stride] * ny;
    return (Trace){depth, in.bed, outwards * nx - along * ny, outwards * ny + along * nx};
}

static const double *find_outside(const Work *w, int32_t edge)
{
    int64_t row = 0;
    for (int64_t left = w->boundary_count; left > 1; left -= left / 2)
        row += (w->boundary_edges[row + left / 2] <= edge) * (left / 2);
    return w->outside + OUTSIDE_COLUMNS * row;
}

/* Faces of the boundary and of shore cells, side by side. */
typedef struct {
    Trace at[2][ENDS][BLOCK];
    double nx[BLOCK], ny[BLOCK], length[BLOCK], wet[2][BLOCK], bank[BLOCK];
    int kind[BLOCK]; /* of boundary, or -1 */
} Special;

INLINE void gather_special(const Work *w, int64_t face, Special *s, int64_t i)
{
    const int64_t n = w->stride, m = w->face_stride;
    const int32_t side = w->face_side[face], across = side_across(w, side);
    const int32_t cell[2] = {side / 3, (across < 0 ? side : across) / 3};
    s->nx[i] = w->face_shape[NORMAL_X * m + face], s->ny[i] = w->face_shape[NORMAL_Y * m + face];
    s->length[i] = w->face_shape[LENGTH * m + face];
    s->kind[i] = -1;
    UNROLLED
    for (int right = 0; right < 2; right++) {
        const int32_t *ends = w->face_corners + right * ENDS * m + face;
        s->wet[right][i] = w->wetness[FRACTION * n + cell[right]];
        UNROLLED
        for (int near = 0, far = DEGREE; near < ENDS; near++, far--)
            s->at[right][near][i] = trace_between(traces(w) + ends[near * m], traces(w) + ends[far * m]);
    }
    if (across < 0) {
        const double *outside = find_outside(w, w->cell_edges[side]);
        s->kind[i] = outside[KIND];
        if (outside[KIND] != WALL) s->wet[1][i] = 1;
        for (int point = 0; point < ENDS; point++)
            s->at[1][point][i] = beyond(w, cell[0], s->nx[i], s->ny[i], outside, s->at[0][point][i]);
    }
    s->bank[i] = w->wetness[BANK * n + cell[s->wet[0][i] > s->wet[1][i]]];
}

INLINE Trace pool_or_bank(Trace pool, double is_pool, double bank)
{
    return (Trace){is_pool * pool.depth, is_pool > 0 ? pool.bed : bank, is_pool * pool.u, is_pool * pool.v};
}

/* Works out some of a chunk's faces in full, and returns the inflow through them. The pools meet
   over the lesser wet fraction; over the rest of the greater, that pool meets the other's bank. */
static double redo_faces(const Work *work, int64_t first, const int32_t *faces, int64_t count,
                         double rusanov)
{
    const Work w = *work;
    Special s;
    Record redone[2 * ENDS][BLOCK];
    for (int64_t i = 0; i < count; i++) gather_special(&w, faces[i], &s, i);
    INDEPENDENT
    for (int64_t i = 0; i < count; i++) {
        double shared = smaller(s.wet[0][i], s.wet[1][i]), rest = fabs(s.wet[0][i] - s.wet[1][i]);
        double left_wetter = s.wet[0][i] > s.wet[1][i];
        Flux flux[ENDS];
        UNROLLED
        for (int point = 0; point < ENDS; point++) {
            Trace l = load_trace(&s.at[0][point][i]), r = load_trace(&s.at[1][point][i]);
            Flux pools = riemann(l, r, s.nx[i], s.ny[i], w.gravity, rusanov);
            l = pool_or_bank(l, left_wetter, s.bank[i]), r = pool_or_bank(r, 1 - left_wetter, s.bank[i]);
            Flux over = riemann(l, r, s.nx[i], s.ny[i], w.gravity, rusanov);
            UNROLLED
            for (int j = 0; j < 6; j++)
                flux[point].gain[j / 3][j % 3] =
                    shared * pools.gain[j / 3][j % 3] + rest * over.gain[j / 3][j % 3];
        }
        store_fluxes(&redone[0][i], BLOCK, s.length[i], flux);
    }
    double inflow = 0;
    for (int64_t i = 0; i < count; i++) {
        Record *stored = gains(&w) + faces[i] - first;
        for (int row = 0; row < 2 * ENDS; row++) copy_record(stored + row * FACES, &redone[row][i]);
        for (int end = 0; s.kind[i] >= 0 && end < ENDS; end++) {
            if (s.kind[i] == WALL) stored[end * FACES].of[0] = 0; /* not even a rounding error */
            inflow += stored[end * FACES].of[0];
        }
    }
    return inflow;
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
        c[k] = load_trace(traces(w) + k * n + cell);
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

/* The gains that belong to a corner: corner k starts side k + 2 and ends side k + 1. */
INLINE void collect(const Work *w, int64_t cell, int k, Record *restrict sum)
{
    const uint16_t *slots = w->side_fluxes + cell;
    const Record *first = gains(w) + slots[(k + 2) % 3 * ENDS * w->stride];
    if (!DEGREE) {
        copy_record(sum, first);
        return;
    }
    const Record *second = gains(w) + slots[((k + 1) % 3 * ENDS + 1) * w->stride];
#pragma omp simd simdlen(4)
    for (int q = 0; q < 4; q++) sum->of[q] = first->of[q] + second->of[q];
}

INLINE void sweep_cells(const Work *work, int64_t first, const double *state, double dt,
                        const double *base, double keep, double *result)
{
    const Work w = *work;
    const int64_t n = w.stride;
    for (int64_t start = first; start < first + piece(first, w.cells, CHUNK); start += BLOCK) {
        const int64_t count = piece(start, w.cells, BLOCK);
        Record sums[3][BLOCK];
        for (int64_t i = 0; i < count; i++) {
            UNROLLED
            for (int k = 0; k < 3; k++) collect(&w, start + i, k, &sums[k][i]);
        }
        INDEPENDENT
        for (int64_t i = 0; i < count; i++) {
            const int64_t cell = start + i;
            double moment[3][3], total[3], step = dt * w.shape[PER_AREA * n + cell];
            UNROLLED
            for (int q = 0; q < 3; q++) {
                UNROLLED
                for (int k = 0; k < 3; k++) moment[q][k] = sums[k][i].of[q];
                total[q] = moment[q][0] + moment[q][1] + moment[q][2];
            }
            if (DEGREE) add_volume_terms(&w, cell, load_plane(state + cell, n), moment, total);
            double sloped = DEGREE ? w.wetness[SLOPED * n + cell] : 0;
            UNROLLED
            for (int row = 0; row < 3 * MODES; row++) {
                int q = row / MODES, mode = row % MODES;
                /* The inverse of the mass matrix, for a mean and two tilts. */
                double rate = mode ? sloped * (12 * moment[q][(mode + 2) % 3] - 4 * total[q]) : total[q];
                double stepped = state[row * n + cell] + step * rate;
                if (DEGREE) stepped = keep * base[row * n + cell] + (1 - keep) * stepped;
                result[row * n + cell] = stepped;
            }
        }
    }
}

/* result = keep * base + (1 - keep) * (state + dt * rate of state), for a settled state. Degree 0
   has one stage and keeps nothing. Returns the inflow through the boundary, in m3/s. */
double stage(const Work *work, const double *state, double dt, const double *base, double keep,
             double *result, double rusanov)
{
    const Work w = *work;
    double inflow = 0;
    for (int64_t chunk = 0; chunk * CHUNK < w.cells; chunk++) {
        int32_t special[FACES], first = w.first_face[chunk];
        int64_t specials = sweep_faces(&w, first, w.first_face[chunk + 1], rusanov, special);
        for (int64_t i = 0; i < specials; i += BLOCK)
            inflow += redo_faces(work, first, special + i, piece(i, specials, BLOCK), rusanov);
        sweep_cells(&w, chunk * CHUNK, state, dt, base, keep, result);
    }
    return inflow;
}

/* The RATE, as `settle` reports it, of the water beyond the boundary. */
double boundary_rate(const Work *w)
{
    double rate = 0;
    for (int64_t i = 0; i < w->boundary_count; i++) {
        const double *outside = w->outside + OUTSIDE_COLUMNS * i;
        if (outside[KIND] == WALL) continue;
        int32_t side = w->edge_sides[2 * w->boundary_edges[i]], cell = side / 3;
        double stiffness = w->shape[STIFFNESS * w->stride + cell];
        Vector normal = unit_normal(w, side);
        for (int end = 1; end <= ENDS; end++) {
            Trace in = load_trace(traces(w) + DEGREE * ((side + end) % 3) * w->stride + cell);
            Trace out = beyond(w, cell, normal.x, normal.y, outside, in);
            double fastest = sqrt(out.u * out.u + out.v * out.v) + sqrt(w->gravity * out.depth);
            rate = larger(rate, fastest * stiffness);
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
