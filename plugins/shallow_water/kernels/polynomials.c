/* A polynomial in a cell, and its L2 projections onto children and parents.

   It has MODES coefficients. The mean comes first. The two linear modes follow, whose coefficients
   are the offsets of the linear part from the mean at corners 0 and 1. At degrees 2 and 3 the rest
   are the higher modes, which are orthonormal, and orthogonal to the linear ones. */

enum { COEFFICIENTS = MODES > 3 ? MODES - 1 : 2, HIGHER_MODES = COEFFICIENTS - 2 };

typedef struct {
    double mean, coefficient[COEFFICIENTS]; /* of the linear modes, then of the higher ones */
} Polynomial;

/* The linear part at a corner, less the mean. The three offsets add up to 0. */
INLINE double corner_offset(Polynomial p, int corner)
{
    return corner < 2 ? p.coefficient[corner] : -(p.coefficient[0] + p.coefficient[1]);
}

INLINE Polynomial linear_part(Polynomial p)
{
    return (Polynomial){p.mean, {p.coefficient[0], p.coefficient[1]}};
}

/* How far the highest corner of the linear part lies above the mean. */
INLINE double max_corner_offset(Polynomial p)
{
    return larger(larger(p.coefficient[0], p.coefficient[1]), corner_offset(p, 2));
}

INLINE Polynomial load_polynomial(const double *rows, int64_t stride)
{
    Polynomial p = {rows[0]};
    UNROLLED
    for (int mode = 1; mode < MODES; mode++) p.coefficient[mode - 1] = rows[mode * stride];
    return p;
}

INLINE void store_polynomial(double *rows, int64_t stride, Polynomial p)
{
    rows[0] = p.mean;
    UNROLLED
    for (int mode = 1; mode < MODES; mode++) rows[mode * stride] = p.coefficient[mode - 1];
}

/* What the higher modes add to one mode of a child. TO_CHILD is (child, mode, higher mode). */
INLINE double from_higher_modes(Polynomial p, int second, int mode)
{
    double sum = 0;
#if DEGREE > 1
    for (int b = 0; b < HIGHER_MODES; b++) sum += TO_CHILD[second][mode][b] * p.coefficient[2 + b];
#endif
    return sum;
}

/* By how much the mean over the first child exceeds the mean over the parent. */
INLINE double child_mean_offset(Polynomial p)
{
    double linear = (p.coefficient[0] - corner_offset(p, 2)) / 6;
    return HIGHER_MODES ? linear + from_higher_modes(p, 0, 0) : linear;
}

/* The polynomial on the first child, or on the `second`. */
INLINE Polynomial project_to_child(Polynomial p, int second)
{
    double sign = second ? -1 : 1, shift = sign * child_mean_offset(linear_part(p));
    Polynomial child = {p.mean + sign * child_mean_offset(p),
                        {p.coefficient[second] - shift, -0.5 * p.coefficient[1] - shift}};
    for (int i = 0; HIGHER_MODES && i < COEFFICIENTS; i++)
        child.coefficient[i] += from_higher_modes(p, second, 1 + i);
    return child;
}

/* The mean of two children's values. On the sphere, the first has this `share` of the area. */
INLINE double parent_mean(double a, double b, double share)
{
    return SPHERE ? share * a + (1 - share) * b : 0.5 * (a + b);
}

/* The L2 projection of two children onto their parent. TO_PARENT is (child, higher mode, mode). */
INLINE Polynomial project_to_parent(Polynomial a, Polynomial b, double share)
{
    double step = a.mean - b.mean, middle = a.coefficient[1] + b.coefficient[1];
    Polynomial p = {parent_mean(a.mean, b.mean, share),
                    {0.5 * a.coefficient[0] + 0.25 * middle + step,
                     0.5 * (corner_offset(a, 2) + b.coefficient[0])}};
#if DEGREE > 1
    for (int higher = 0; higher < HIGHER_MODES; higher++) {
        const double *first = TO_PARENT[0][higher], *second = TO_PARENT[1][higher];
        p.coefficient[2 + higher] = first[0] * step;
        for (int i = 0; i < COEFFICIENTS; i++)
            p.coefficient[2 + higher] +=
                first[1 + i] * a.coefficient[i] + second[1 + i] * b.coefficient[i];
    }
#endif
    return p;
}
