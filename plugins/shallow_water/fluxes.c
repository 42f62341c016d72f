/* The flux through one face. */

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
