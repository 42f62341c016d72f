/* The fluxes through a chunk's faces. */

/* What an edge adds to the water and discharge of its left and right cell. */
typedef struct {
    double gain[2][3];
} Flux;

/* The HLL or Rusanov flux between hydrostatic reconstructions (Audusse et al. 2004), less each
   side's own hydrostatic pressure. A side loses water in exact proportion to its own depth.
   With CONTACT it is HLLC (Toro 2001): flow along the edge goes where the water goes. */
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
    double water = from_l + from_r, x = from_l * l.u + from_r * r.u,
           y = from_l * l.v + from_r * r.v;
    if (CONTACT) {
        double shear = (r.v - l.v) * nx - (r.u - l.u) * ny;
        double excess = shear * (water > 0 ? from_r : -from_l);
        x += excess * ny, y -= excess * nx;
    }
    double pressure = 0.5 * gravity * (hr - hl) * (hr + hl), pl = wr * pressure, pr = wl * pressure;
    return (Flux){{{-water, -x - pl * nx, -y - pl * ny}, {water, x - pr * nx, y - pr * ny}}};
}

#define GAUSS 0.21132486540518711775 /* (1 - 1 / sqrt 3) / 2 */

INLINE double between(double near, double far) { return near + GAUSS * (far - near); }

/* A weighted sum along a face, with the same bits from whichever end it is seen. */
INLINE double weigh(const double weights[ENDS], const double values[ENDS])
{
    double sum = weights[DEGREE / 2] * values[DEGREE / 2];
    UNROLLED
    for (int near = 0, far = DEGREE; near < far; near++, far--) {
        double pair = weights[near] * values[near] + weights[far] * values[far];
        sum = near || ENDS % 2 ? sum + pair : pair;
    }
    return sum;
}

/* The value at a Gauss point, from those at a face's nodes. */
INLINE double to_point(int point, const double at[ENDS])
{
#if DEGREE > 1
    return weigh(TO_GAUSS[point], at);
#else
    return DEGREE ? between(at[point], at[DEGREE - point]) : at[0];
#endif
}

/* The integral against a node's test function, from the values at a face's Gauss points. */
INLINE double to_end(int end, double length, const double at[ENDS])
{
#if DEGREE > 1
    return length * weigh(FROM_GAUSS[end], at);
#else
    return length * (1.0 / ENDS) * to_point(end, at);
#endif
}

INLINE Trace trace_at(int point, const Trace *ends, int64_t stride)
{
    double depth[ENDS], bed[ENDS], u[ENDS], v[ENDS];
    UNROLLED
    for (int end = 0; end < ENDS; end++) {
        const Trace *t = ends + end * stride;
        depth[end] = t->depth, bed[end] = t->bed, u[end] = t->u, v[end] = t->v;
    }
    return (Trace){fabs(to_point(point, depth)), to_point(point, bed), to_point(point, u),
                   to_point(point, v)};
}

INLINE void store_fluxes(Record *rows, int64_t stride, double length, const Flux at[ENDS])
{
    UNROLLED
    for (int row = 0; row < 2 * ENDS; row++) {
        double gain[3];
        UNROLLED
        for (int q = 0; q < 3; q++) {
            double values[ENDS];
            UNROLLED
            for (int point = 0; point < ENDS; point++)
                values[point] = at[point].gain[row / ENDS][q];
            gain[q] = to_end(row % ENDS, length, values);
        }
        store_record(rows + row * stride, gain[0], gain[1], gain[2], gain[0]);
    }
}

/* Whether no water is on either side of a chunk's faces, so that nothing can flow. */
INLINE int all_faces_dry(const Work *w, int64_t first, int64_t end)
{
    for (int64_t face = first; face < end; face++) {
        int64_t any = 0;
        UNROLLED
        for (int row = 0; row < 2 * ENDS; row++)
            any |= bits_of(traces(w)[w->face_corners[row * w->face_stride + face]].depth);
        if (any) return 0;
    }
    return 1;
}

/* Works out a chunk's faces as if all lay in open water, and lists those that do not. */
INLINE int64_t sweep_faces(const Work *w, int64_t first, int64_t end, double rusanov,
                           int32_t *special)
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
            for (int point = 0; point < ENDS; point++) {
                Trace l = trace_at(point, &ends[0][i], BLOCK);
                Trace r = trace_at(point, &ends[ENDS][i], BLOCK);
                flux[point] =
                    riemann(l, r, shape[NORMAL_X * m], shape[NORMAL_Y * m], w->gravity, rusanov);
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

/* Faces of the boundary and of shore cells, side by side. */
typedef struct {
    Trace at[2][ENDS][BLOCK];
    double nx[BLOCK], ny[BLOCK], length[BLOCK], wet[2][BLOCK], bank[BLOCK];
    double *outside[BLOCK]; /* or null within the domain */
} Special;

INLINE void gather_special(const Work *w, int64_t face, Special *s, int64_t i)
{
    const int64_t n = w->stride, m = w->face_stride;
    const int32_t side = w->face_side[face], across = side_across(w, side);
    const int32_t beside = across < -1 ? w->cells - 2 - across : (across < 0 ? side : across) / 3;
    const int32_t cell[2] = {side / 3, beside};
    s->nx[i] = w->face_shape[NORMAL_X * m + face], s->ny[i] = w->face_shape[NORMAL_Y * m + face];
    s->length[i] = w->face_shape[LENGTH * m + face];
    s->outside[i] = 0;
    UNROLLED
    for (int right = 0; right < 2; right++) {
        const int32_t *ends = w->face_corners + right * ENDS * m + face;
        s->wet[right][i] = w->wetness[FRACTION * n + cell[right]];
        Trace along[ENDS];
        UNROLLED
        for (int end = 0; end < ENDS; end++) copy_record(along + end, traces(w) + ends[end * m]);
        UNROLLED
        for (int point = 0; point < ENDS; point++)
            s->at[right][point][i] = trace_at(point, along, 1);
    }
    if (across == -1) {
        const double *outside = s->outside[i] = find_outside(w, w->cell_edges[side]);
        if (outside[KIND] != WALL) s->wet[1][i] = 1;
        for (int point = 0; point < ENDS; point++)
            s->at[1][point][i] =
                beyond(w, cell[0], s->nx[i], s->ny[i], outside, s->at[0][point][i]);
    }
    s->bank[i] = w->wetness[BANK * n + cell[s->wet[0][i] > s->wet[1][i]]];
}

INLINE Trace pool_or_bank(Trace pool, double is_pool, double bank)
{
    return (Trace){is_pool * pool.depth, is_pool > 0 ? pool.bed : bank, is_pool * pool.u,
                   is_pool * pool.v};
}

/* A wall lets in no water and a river just its own, without even a rounding error. */
INLINE void note_inflow(double *outside, double length, Record *stored)
{
    double ones[ENDS], gain[ENDS], given = outside[KIND] == DISCHARGE ? outside[WAVE] : 0;
    for (int end = 0; end < ENDS; end++) ones[end] = 1;
    for (int end = 0; end < ENDS; end++) {
        if (outside[KIND] == WALL || outside[KIND] == DISCHARGE)
            stored[end * FACES].of[0] = given * to_end(end, length, ones);
        gain[end] = stored[end * FACES].of[0];
    }
    outside[INFLOW] = weigh(ones, gain);
}

/* Works out some of a chunk's faces in full, and notes the boundary's INFLOW. The pools meet
   over the lesser wet fraction; over the rest of the greater, that pool meets the other's bank. */
static void redo_faces(const Work *work, int64_t first, const int32_t *faces, int64_t count,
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
            l = pool_or_bank(l, left_wetter, s.bank[i]),
            r = pool_or_bank(r, 1 - left_wetter, s.bank[i]);
            Flux over = riemann(l, r, s.nx[i], s.ny[i], w.gravity, rusanov);
            UNROLLED
            for (int j = 0; j < 6; j++)
                flux[point].gain[j / 3][j % 3] =
                    shared * pools.gain[j / 3][j % 3] + rest * over.gain[j / 3][j % 3];
        }
        store_fluxes(&redone[0][i], BLOCK, s.length[i], flux);
    }
    for (int64_t i = 0; i < count; i++) {
        Record *stored = gains(&w) + faces[i] - first;
        for (int row = 0; row < 2 * ENDS; row++) copy_record(stored + row * FACES, &redone[row][i]);
        if (s.outside[i]) note_inflow(s.outside[i], s.length[i], stored);
    }
}
