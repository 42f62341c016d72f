/* The geometry of cells, in the plane or in longitude and latitude. Sine and cosine are series
   here, since libm's would keep the loops from vectorising. */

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

/* The northward part of the sum of a cell's normals. It is 0 in the plane; on the sphere the sum
   points to the equator, since the meridians converge. */
INLINE double northward_excess(const Work *w, int64_t cell)
{
    const double *y = w->geometry + (NORMALS + 1) * w->stride + cell;
    return SPHERE ? y[0] + y[2 * w->stride] + y[4 * w->stride] : 0;
}

/* Minus twice the area times the gradient of a corner's barycentric weight. In the plane, that is
   the normal of the side opposite. */
INLINE Vector corner_normal(const Work *w, int64_t cell, int k)
{
    const double *normal = w->geometry + (NORMALS + 2 * k) * w->stride + cell;
    double y = normal[w->stride];
    return (Vector){normal[0], SPHERE ? y - northward_excess(w, cell) * (1.0 / 3) : y};
}

/* The rate in 1/s at which a cell's flow turns clockwise: f + u tan(latitude) / radius. */
INLINE double rotation_rate(const Work *w, int64_t cell)
{
    const int64_t n = w->stride;
    if (!SPHERE) return w->coriolis;
    double curvature = -northward_excess(w, cell) * w->geometry[INVERSE_AREA * n + cell];
    return w->geometry[CORIOLIS * n + cell] + mean_velocity(w, cell).x * curvature;
}

/* A side's normal points outwards, and is as long as the side. On the sphere it is the integral of
   the unit normal's eastward and northward parts along the side. */

INLINE Vector corner_at(const Work *w, int64_t corner)
{
    return ((const Vector *)w->points)[w->cell_points[corner]];
}

INLINE Vector normal_between(const Work *w, Vector a, Vector b, double orientation)
{
    double x = orientation * (b.y - a.y), y = orientation * (a.x - b.x);
    if (SPHERE) x *= w->metres, y *= w->metres * mean_cosine(a.y, b.y);
    return (Vector){x, y};
}

static Vector side_normal(const Work *w, int32_t side)
{
    const int32_t cell = side / 3;
    return normal_between(w, corner_at(w, 3 * cell + (side + 1) % 3),
                          corner_at(w, 3 * cell + (side + 2) % 3), w->orientation[cell]);
}

INLINE double length_of(Vector v) { return sqrt(v.x * v.x + v.y * v.y); }

INLINE Vector unit_normal(const Work *w, int32_t side)
{
    const Vector normal = side_normal(w, side);
    return (Vector){normal.x / length_of(normal), normal.y / length_of(normal)};
}

void side_lengths(const Work *w, const int32_t *sides, int64_t count, double *lengths)
{
    for (int64_t i = 0; i < count; i++) lengths[i] = length_of(side_normal(w, sides[i]));
}

INLINE void gather_corners(const Work *w, int64_t start, int64_t count, Vector corners[3][BLOCK])
{
    for (int64_t i = 0; i < count; i++) {
        NOT_VECTORISED;
        UNROLLED
        for (int k = 0; k < 3; k++)
            *(Pair *)&corners[k][i] =
                ((const Pair *)w->points)[w->cell_points[3 * (start + i) + k]];
    }
}

INLINE Vector normal_in_block(const Work *w, Vector corners[3][BLOCK], int64_t i, int k,
                              double orientation)
{
    const Vector *a = &corners[(k + 1) % 3][i], *b = &corners[(k + 2) % 3][i];
    return normal_between(w, (Vector){a->x, a->y}, (Vector){b->x, b->y}, orientation);
}

/* Fills in `geometry` and `orientation` for some cells, whose `cell_bed` must be set already. */
void compute_geometry(const Work *work, int64_t first, int64_t end)
{
    const Work w = *work;
    const int64_t n = w.stride;
    for (int64_t start = first; start < end; start += BLOCK) {
        const int64_t count = block_length(start, end, BLOCK);
        Vector corners[3][BLOCK];
        double signed_inverse_area[BLOCK];
        gather_corners(&w, start, count, corners);
        for (int64_t i = 0; i < count; i++) {
            /* 2 to the power of the level, negated if that is odd: bisection reverses corners. */
            uint64_t level = w.level[start + i], bits = level << 63 | (1023 + level) << 52;
            signed_inverse_area[i] = from_bits(bits) / w.root_areas[w.root[start + i]];
            w.orientation[start + i] = signed_inverse_area[i] > 0 ? 1 : -1;
        }
        INDEPENDENT
        for (int64_t i = 0; i < count; i++) {
            double inverse_area = fabs(signed_inverse_area[i]),
                   orientation = copysign(1, signed_inverse_area[i]);
            double *geometry = w.geometry + start + i, perimeter = 0, shortest = INFINITY;
            UNROLLED
            for (int k = 0; k < 3; k++) {
                const Vector normal = normal_in_block(&w, corners, i, k, orientation);
                if (STORES_NORMALS)
                    geometry[(NORMALS + 2 * k) * n] = normal.x,
                                                 geometry[(NORMALS + 2 * k + 1) * n] = normal.y;
                perimeter += length_of(normal), shortest = smaller(shortest, length_of(normal));
            }
            if (SPHERE) {
                double latitude = (corners[0][i].y + corners[1][i].y + corners[2][i].y) * (1.0 / 3);
                geometry[CORIOLIS * n] = w.coriolis * sine(latitude);
                inverse_area /= w.metres * w.metres * w.cell_bed[AREA_WEIGHT * n + start + i];
            }
            geometry[INVERSE_AREA * n] = inverse_area;
            /* In a needle-shaped cell, the linear mode towards the tip decays up to 1.125 times as
               fast as the others, and needs a shorter time step. */
            double needle = DEGREE ? 1 - 3 * shortest / perimeter : 0;
            geometry[INVERSE_LENGTH * n] =
                perimeter * inverse_area * (1 + DEGREE * 0.13 * needle * needle);
            /* The limiter's tolerance goes as size to the power 1.5: it vanishes beside a shock's
               jump, but not beside the overshoot of a smooth crest, which goes as size squared. */
            double size = 1 / (w.diameter * sqrt(inverse_area));
            if (DEGREE) geometry[LIMITER_TOLERANCE * n] = 2 * size * sqrt(size);
        }
    }
}

/* Lists the cells whose centres lie in the box x0, x1, y0, y1, and returns their count. */
int64_t find_cells_within(const Work *w, const double *box, int32_t *found)
{
    int64_t count = 0;
    for (int64_t cell = 0; cell < w->cells; cell++) {
        const int32_t *v = w->cell_points + 3 * cell;
        int inside = 1;
        for (int axis = 0; axis < 2; axis++) {
            const double *p = w->points + axis;
            double thrice = p[2 * v[0]] + p[2 * v[1]] + p[2 * v[2]];
            inside &= (3 * box[2 * axis] <= thrice) & (thrice <= 3 * box[2 * axis + 1]);
        }
        found[count] = cell;
        count += inside;
    }
    return count;
}
