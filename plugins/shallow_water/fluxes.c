/* The fluxes through a block of faces. */

/* What each face adds to the water and discharge of its left and right cell. */
typedef Row Fluxes[2][3];

/* Normals from left to right, as long as their faces, and the squares of those lengths. */
typedef struct {
    Row x, y, squared;
} Normals;

/* The HLL or Rusanov flux between hydrostatic reconstructions (Audusse et al. 2004), less each
   side's own hydrostatic pressure. A side loses water in exact proportion to its own depth.
   With CONTACT it is HLLC (Toro 2001): flow along the edge goes where the water goes.

   All speeds here are times the face's length, which thus needs no root. */
static void riemann(const Traces *l, const Traces *r, const Normals *n, int64_t count,
                    double gravity, double rusanov, Fluxes gains)
{
    const double zero = unfolded(0), tiny = unfolded(TINY);
    Row hl, hr, cl, cr, ul, ur, rightwards, leftwards, per_span;
    INDEPENDENT
    for (int64_t i = 0; i < count; i++) {
        hl[i] = larger(zero, fabs(l->depth[i]) - larger(zero, r->bed[i] - l->bed[i]));
        hr[i] = larger(zero, fabs(r->depth[i]) - larger(zero, l->bed[i] - r->bed[i]));
        cl[i] = sqrt(gravity * n->squared[i] * hl[i]),
        cr[i] = sqrt(gravity * n->squared[i] * hr[i]);
        ul[i] = l->u[i] * n->x[i] + l->v[i] * n->y[i];
        ur[i] = r->u[i] * n->x[i] + r->v[i] * n->y[i];
    }
    for (int64_t i = 0; i < count; i++) {
        const double right = larger(zero, larger(ul[i] + cl[i], ur[i] + cr[i]));
        const double left = larger(zero, larger(cl[i] - ul[i], cr[i] - ur[i]));
        rightwards[i] = larger(right, rusanov * left);
        leftwards[i] = larger(left, rusanov * right);
        per_span[i] = 1 / larger(rightwards[i] + leftwards[i], tiny);
    }
    INDEPENDENT
    for (int64_t i = 0; i < count; i++) {
        const double nx = n->x[i], ny = n->y[i];
        const double wl = rightwards[i] * per_span[i], wr = leftwards[i] * per_span[i];
        const double from_l = wl * hl[i] * (ul[i] + leftwards[i]);
        const double from_r = wr * hr[i] * (ur[i] - rightwards[i]), water = from_l + from_r;
        double x = from_l * l->u[i] + from_r * r->u[i], y = from_l * l->v[i] + from_r * r->v[i];
        if (CONTACT) {
            double shear = (r->v[i] - l->v[i]) * nx - (r->u[i] - l->u[i]) * ny;
            double excess = shear * (water > 0 ? from_r : -from_l) / n->squared[i];
            x += excess * ny, y -= excess * nx;
        }
        const double pressure = 0.5 * gravity * (hr[i] - hl[i]) * (hr[i] + hl[i]);
        const double pl = wr * pressure, pr = wl * pressure;
        gains[0][0][i] = -water, gains[0][1][i] = -x - pl * nx, gains[0][2][i] = -y - pl * ny;
        gains[1][0][i] = water, gains[1][1][i] = x - pr * nx, gains[1][2][i] = y - pr * ny;
    }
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

/* The mean with a node's test function, from the values at a face's Gauss points. */
INLINE double to_end(int end, const double at[ENDS])
{
#if DEGREE > 1
    return weigh(FROM_GAUSS[end], at);
#else
    return (1.0 / ENDS) * to_point(end, at);
#endif
}

/* Replaces the traces at the ends by those at the Gauss points. */
INLINE void move_to_points(Traces at[ENDS], int64_t count)
{
    for (int q = 0; DEGREE && q < 4; q++) {
        for (int64_t i = 0; i < count; i++) {
            double ends[ENDS];
            UNROLLED
            for (int end = 0; end < ENDS; end++) ends[end] = at[end].rows[q][i];
            UNROLLED
            for (int point = 0; point < ENDS; point++) at[point].rows[q][i] = to_point(point, ends);
        }
    }
}

/* Replaces the fluxes at the Gauss points by the gains of the ends. */
INLINE void move_to_ends(Fluxes at[ENDS], int64_t count)
{
    for (int row = 0; DEGREE && row < 6; row++) {
        const int right = row / 3, q = row % 3;
        for (int64_t i = 0; i < count; i++) {
            double points[ENDS];
            UNROLLED
            for (int point = 0; point < ENDS; point++) points[point] = at[point][right][q][i];
            UNROLLED
            for (int end = 0; end < ENDS; end++) at[end][right][q][i] = to_end(end, points);
        }
    }
}
