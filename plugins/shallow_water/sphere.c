/* Longitude and latitude. libm's sine and cosine would keep the loops from vectorising. */

#define RADIANS (M_PI / 180)

/* cos x if `odd` is 0, and sin x / x if it is 1, by Taylor's series for |x| up to pi / 2. */
INLINE double taylor(double x, int odd)
{
    double sum = 1;
    UNROLLED
    for (int n = 20 + odd; n > 1; n -= 2) sum = 1 - x * x * (1.0 / (n * (n - 1))) * sum;
    return sum;
}

INLINE double sine(double degrees) { return RADIANS * degrees * taylor(RADIANS * degrees, 1); }

/* The mean cosine between two latitudes, with the same bits in either order. */
INLINE double mean_cosine(double a, double b)
{
    return taylor(RADIANS / 2 * (a + b), 0) * taylor(RADIANS / 2 * (a - b), 1);
}

/* The sum of a cell's normals, which points to the equator. */
INLINE double northward_excess(const Work *w, int64_t cell)
{
    const double *y = w->shape + (NORMALS + 1) * w->stride + cell;
    return SPHERE ? y[0] + y[2 * w->stride] + y[4 * w->stride] : 0;
}

/* Minus twice the area times the gradient of a corner's barycentric weight. In the plane, that is
   the normal of the side opposite. */
INLINE Vector corner_normal(const Work *w, int64_t cell, int k)
{
    const double *normal = w->shape + (NORMALS + 2 * k) * w->stride + cell;
    double y = normal[w->stride];
    return (Vector){normal[0], SPHERE ? y - northward_excess(w, cell) * (1.0 / 3) : y};
}

/* The rate in 1/s at which a cell's flow turns clockwise: f + u tan(latitude) / radius. */
INLINE double spin(const Work *w, int64_t cell)
{
    const int64_t n = w->stride;
    if (!SPHERE) return w->coriolis;
    double curvature = -northward_excess(w, cell) * w->shape[PER_AREA * n + cell];
    return w->shape[CORIOLIS * n + cell] + mean_velocity(w, cell).x * curvature;
}
