/* The fluxes through a block of faces. */

/* What each face adds to the water and discharge of its left and right cell. */
typedef Row Fluxes[2][3];

/* Normals from left to right, as long as their faces, and the squares of those lengths. */
typedef struct {
    Row x, y, squared;
} Normals;

/* The HLL flux between hydrostatic reconstructions (Audusse et al. 2004), less each side's own
   hydrostatic pressure. A side loses water in exact proportion to its own depth. If `rusanov` is 1
   and not 0, it is Rusanov's flux. With HLLC the contact wave is restored (Toro 2001): the velocity
   along the face is taken from upwind.

   All speeds here are multiplied by the face's length, which thus needs no square root. */
static void riemann(const Traces *l, const Traces *r, const Normals *n, int64_t count,
                    double gravity, double rusanov, Fluxes residuals)
{
    const double zero = opaque(0), tiny = opaque(TINY);
    Row hl, hr, cl, cr, ul, ur, rightwards, leftwards, inverse_spread;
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
        inverse_spread[i] = 1 / larger(rightwards[i] + leftwards[i], tiny);
    }
    INDEPENDENT
    for (int64_t i = 0; i < count; i++) {
        const double nx = n->x[i], ny = n->y[i];
        const double wl = rightwards[i] * inverse_spread[i], wr = leftwards[i] * inverse_spread[i];
        const double from_l = wl * hl[i] * (ul[i] + leftwards[i]);
        const double from_r = wr * hr[i] * (ur[i] - rightwards[i]), water = from_l + from_r;
        double x = from_l * l->u[i] + from_r * r->u[i], y = from_l * l->v[i] + from_r * r->v[i];
        if (HLLC) {
            double shear = (r->v[i] - l->v[i]) * nx - (r->u[i] - l->u[i]) * ny;
            double excess = shear * (water > 0 ? from_r : -from_l) / n->squared[i];
            x += excess * ny, y -= excess * nx;
        }
        const double pressure = 0.5 * gravity * (hr[i] - hl[i]) * (hr[i] + hl[i]);
        const double pl = wr * pressure, pr = wl * pressure;
        residuals[0][0][i] = -water, residuals[0][1][i] = -x - pl * nx,
        residuals[0][2][i] = -y - pl * ny;
        residuals[1][0][i] = water, residuals[1][1][i] = x - pr * nx,
        residuals[1][2][i] = y - pr * ny;
    }
}

/* `riemann`, but with friction between beds whose steps are smoothed. */
static void face_fluxes(const Work *w, const Traces *l, const Traces *r, const Normals *n,
                        int64_t count, double rusanov, Fluxes residuals)
{
    int64_t steps = 0;
    if (w->roughest)
        for (int64_t i = 0; i < count; i++) steps += has_step(l, r, i);
    if (!steps) {
        riemann(l, r, n, count, w->gravity, rusanov, residuals);
        return;
    }
    Row force[2];
    Traces left = *l, right = *r;
    smooth_steps(w, &left, &right, n->squared, count, force);
    riemann(&left, &right, n, count, w->gravity, rusanov, residuals);
    for (int side = 0; side < 2; side++)
        for (int64_t i = 0; i < count; i++)
            residuals[side][1][i] += force[side][i] * n->x[i],
                residuals[side][2][i] += force[side][i] * n->y[i];
}

#define GAUSS 0.21132486540518711775 /* (1 - 1 / sqrt 3) / 2 */

INLINE double at_gauss_point(double near, double far) { return near + GAUSS * (far - near); }

/* A weighted sum along a face, with the same bits from whichever end it is seen. */
INLINE double symmetric_dot(const double weights[NODES_PER_SIDE],
                            const double values[NODES_PER_SIDE])
{
    double sum = weights[DEGREE / 2] * values[DEGREE / 2];
    UNROLLED
    for (int near = 0, far = DEGREE; near < far; near++, far--) {
        double pair = weights[near] * values[near] + weights[far] * values[far];
        sum = near || NODES_PER_SIDE % 2 ? sum + pair : pair;
    }
    return sum;
}

/* The value at a Gauss point, from those at a face's nodes. */
INLINE double to_point(int point, const double at[NODES_PER_SIDE])
{
#if DEGREE > 1
    return symmetric_dot(TO_GAUSS[point], at);
#else
    return DEGREE ? at_gauss_point(at[point], at[DEGREE - point]) : at[0];
#endif
}

/* The mean over a face of a function times a node's test function, from the Gauss points'
   values. */
INLINE double to_node(int node, const double at[NODES_PER_SIDE])
{
#if DEGREE > 1
    return symmetric_dot(FROM_GAUSS[node], at);
#else
    return (1.0 / NODES_PER_SIDE) * to_point(node, at);
#endif
}

/* Replaces the traces at the nodes by those at the Gauss points. */
INLINE void move_to_points(Traces at[NODES_PER_SIDE], int64_t count)
{
    for (int q = 0; DEGREE && q < 4; q++) {
        for (int64_t i = 0; i < count; i++) {
            double nodes[NODES_PER_SIDE];
            UNROLLED
            for (int node = 0; node < NODES_PER_SIDE; node++) nodes[node] = at[node].rows[q][i];
            UNROLLED
            for (int point = 0; point < NODES_PER_SIDE; point++)
                at[point].rows[q][i] = to_point(point, nodes);
        }
    }
}

/* Replaces the fluxes at the Gauss points by their integrals with the nodes' test functions. */
INLINE void move_to_nodes(Fluxes at[NODES_PER_SIDE], int64_t count)
{
    for (int row = 0; DEGREE && row < 6; row++) {
        const int right = row / 3, q = row % 3;
        for (int64_t i = 0; i < count; i++) {
            double points[NODES_PER_SIDE];
            UNROLLED
            for (int point = 0; point < NODES_PER_SIDE; point++)
                points[point] = at[point][right][q][i];
            UNROLLED
            for (int node = 0; node < NODES_PER_SIDE; node++)
                at[node][right][q][i] = to_node(node, points);
        }
    }
}
