/* The transfer of a continuous function to another grid, piece by piece of their `Overlap`.

   It is compiled after cells.c. MONOMIALS holds each basis function's coefficients of x^a y^b on
   the reference cell, with b running fastest. */

/* A node's barycentric coordinates in a piece of its cell are multiples of 1 / DEGREE. So one
   that is above minus half of that is not negative, however the corners were rounded. */
#define ON_SIDE (0.5 / DEGREE)

typedef struct {
    int64_t pieces;
    const int32_t *old_cell, *new_cell;
    const uint8_t *old_level, *new_level;
    const double *old_corners, *new_corners;
    const int32_t *new_nodes;
} Pieces;

/* The reference coordinates in the cell `to` of a barycentric point of the cell `from`. */
static inline void locate(const double *from, const double *to, const double *point, double *result)
{
    double along_x[2], along_y[2], offset[2];
    inverse_jacobian(to, along_x, along_y);
    for (int k = 0; k < 2; k++)
        offset[k] = from[k] - to[k] + point[1] * (from[2 + k] - from[k]) +
                    point[2] * (from[4 + k] - from[k]);
    for (int k = 0; k < 2; k++) result[k] = along_x[k] * offset[0] + along_y[k] * offset[1];
}

static inline void basis_at(const double *point, double *result)
{
    double monomials[NODES], *next = monomials, power = 1;
    for (int a = 0; a <= DEGREE; a++, power *= point[0]) {
        double monomial = power;
        for (int b = 0; a + b <= DEGREE; b++, monomial *= point[1]) *next++ = monomial;
    }
    for (int i = 0; i < NODES; i++) {
        result[i] = 0;
        for (int k = 0; k < NODES; k++) result[i] += MONOMIALS[i][k] * monomials[k];
    }
}

/* Sets the vector `new`, with ghosts, to the interpolant of the `old` coefficients by cell. */
void interpolate(const Pieces *p, const double *old, double *restrict new)
{
    for (int64_t piece = 0; piece < p->pieces; piece++) {
        const int64_t from = p->old_cell[piece], to = p->new_cell[piece];
        const int32_t *nodes = p->new_nodes + NODES * to;
        const double *values = old + NODES * from;
        if (p->old_level[from] == p->new_level[to]) {
            for (int i = 0; i < NODES; i++) new[nodes[i]] = values[i];
            continue;
        }
        for (int i = 0; i < NODES; i++) {
            double at[2], basis[NODES], change = 0;
            locate(p->new_corners + 6 * to, p->old_corners + 6 * from, NODE_POINTS[i], at);
            const int is_outside =
                at[0] < -ON_SIDE || at[1] < -ON_SIDE || at[0] + at[1] > 1 + ON_SIDE;
            if (is_outside && p->old_level[from] > p->new_level[to]) continue;
            basis_at(at, basis);
            /* With differences a constant stays exactly that, and so without energy. */
            for (int j = 1; j < NODES; j++) change += basis[j] * (values[j] - values[0]);
            new[nodes[i]] = values[0] + change;
        }
    }
}

/* Adds to the vector `moments`, with ghosts, those of what the interpolant `new` has lost in merged
   cells. They are weighted by each new cell's mean density, which its `masses` give. */
void add_lost_moments(const Pieces *p, const double *old, const double *new, const double *masses,
                      double *restrict moments)
{
    for (int64_t piece = 0; piece < p->pieces; piece++) {
        const int64_t from = p->old_cell[piece], to = p->new_cell[piece];
        if (p->old_level[from] <= p->new_level[to]) continue;
        const int32_t *nodes = p->new_nodes + NODES * to;
        const double *values = old + NODES * from;
        double weight = 0, sums[NODES] = {0};
        for (int q = 0; q < POINTS; q++) weight += masses[POINTS * to + q];
        weight /= (uint64_t)1 << (p->old_level[from] - p->new_level[to]);
        for (int q = 0; q < POINTS; q++) {
            double at[2], basis[NODES], lost = 0;
            locate(p->old_corners + 6 * from, p->new_corners + 6 * to, QUADRATURE_POINTS[q], at);
            basis_at(at, basis);
            for (int i = 0; i < NODES; i++)
                lost +=
                    VALUES[q][i] * (values[i] - values[0]) - basis[i] * (new[nodes[i]] - values[0]);
            for (int i = 0; i < NODES; i++) sums[i] += WEIGHTS[q] * lost * basis[i];
        }
        for (int i = 0; i < NODES; i++) moments[nodes[i]] += weight * sums[i];
    }
}
