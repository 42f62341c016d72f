/* A polynomial in a cell, and its passage to children and parents.

   It has MODES coefficients. The mean comes first. Two tilts follow, which are the departures of
   its linear part from the mean at corners 0 and 1. At degrees 2 and 3 the rest are bends: the
   coefficients of polynomials that are orthonormal, and orthogonal to the linear ones. */

enum { DEPARTURES = MODES > 3 ? MODES - 1 : 2, BENDS = DEPARTURES - 2 };

typedef struct {
    double mean, tilt[DEPARTURES]; /* the tilts, then the bends */
} Plane;

INLINE double tilt_at(Plane p, int corner)
{
    return corner < 2 ? p.tilt[corner] : -(p.tilt[0] + p.tilt[1]);
}

INLINE Plane unbent(Plane p) { return (Plane){p.mean, {p.tilt[0], p.tilt[1]}}; }

/* How far a plane's highest corner lies above its mean. */
INLINE double rim(Plane p) { return larger(larger(p.tilt[0], p.tilt[1]), tilt_at(p, 2)); }

INLINE Plane load_plane(const double *rows, int64_t stride)
{
    Plane p = {rows[0]};
    UNROLLED
    for (int mode = 1; mode < MODES; mode++) p.tilt[mode - 1] = rows[mode * stride];
    return p;
}

INLINE void store_plane(double *rows, int64_t stride, Plane p)
{
    rows[0] = p.mean;
    UNROLLED
    for (int mode = 1; mode < MODES; mode++) rows[mode * stride] = p.tilt[mode - 1];
}

/* What the bends add to one mode of a child. TO_CHILD is (child, mode, bend). */
INLINE double from_bends(Plane p, int second, int mode)
{
    double sum = 0;
#if DEGREE > 1
    for (int b = 0; b < BENDS; b++) sum += TO_CHILD[second][mode][b] * p.tilt[2 + b];
#endif
    return sum;
}

/* By how much the mean over the first child exceeds the mean over the parent. */
INLINE double lean(Plane p)
{
    double linear = (p.tilt[0] - tilt_at(p, 2)) / 6;
    return BENDS ? linear + from_bends(p, 0, 0) : linear;
}

INLINE Plane on_child(Plane p, int second)
{
    double sign = second ? -1 : 1, shift = sign * lean(unbent(p));
    Plane child = {p.mean + sign * lean(p), {p.tilt[second] - shift, -0.5 * p.tilt[1] - shift}};
    for (int i = 0; BENDS && i < DEPARTURES; i++) child.tilt[i] += from_bends(p, second, 1 + i);
    return child;
}

/* The mean of two children's values. On the sphere, the first has this `share` of the area. */
INLINE double blend(double a, double b, double share)
{
    return SPHERE ? share * a + (1 - share) * b : 0.5 * (a + b);
}

/* The L2 projection of two children onto their parent. TO_PARENT is (child, bend, mode). */
INLINE Plane on_parent(Plane a, Plane b, double share)
{
    double step = a.mean - b.mean, middle = a.tilt[1] + b.tilt[1];
    Plane p = {blend(a.mean, b.mean, share),
               {0.5 * a.tilt[0] + 0.25 * middle + step, 0.5 * (tilt_at(a, 2) + b.tilt[0])}};
#if DEGREE > 1
    for (int bend = 0; bend < BENDS; bend++) {
        const double *first = TO_PARENT[0][bend], *second = TO_PARENT[1][bend];
        p.tilt[2 + bend] = first[0] * step;
        for (int i = 0; i < DEPARTURES; i++)
            p.tilt[2 + bend] += first[1 + i] * a.tilt[i] + second[1 + i] * b.tilt[i];
    }
#endif
    return p;
}
