/* The cells' shapes. A side's normal points outwards, and is as long as the side. On the sphere it
   is the integral of the normal's eastward and northward parts along the side. */

INLINE Vector corner_at(const Work *w, int64_t corner)
{
    return ((const Vector *)w->points)[w->cell_points[corner]];
}

INLINE Vector normal_between(const Work *w, Vector a, Vector b, double turn)
{
    double x = turn * (b.y - a.y), y = turn * (a.x - b.x);
    if (SPHERE) x *= w->metres, y *= w->metres * mean_cosine(a.y, b.y);
    return (Vector){x, y};
}

static Vector side_normal(const Work *w, int32_t side)
{
    const int32_t cell = side / 3;
    return normal_between(w, corner_at(w, 3 * cell + (side + 1) % 3),
                          corner_at(w, 3 * cell + (side + 2) % 3), w->turn[cell]);
}

INLINE double length_of(Vector v) { return sqrt(v.x * v.x + v.y * v.y); }

INLINE Vector unit_normal(const Work *w, int32_t side)
{
    const Vector normal = side_normal(w, side);
    return (Vector){normal.x / length_of(normal), normal.y / length_of(normal)};
}

void measure_sides(const Work *w, const int32_t *sides, int64_t count, double *lengths)
{
    for (int64_t i = 0; i < count; i++) lengths[i] = length_of(side_normal(w, sides[i]));
}

INLINE void gather_corners(const Work *w, int64_t start, int64_t count, Vector corners[3][BLOCK])
{
    for (int64_t i = 0; i < count; i++) {
        ONE_AT_A_TIME;
        UNROLLED
        for (int k = 0; k < 3; k++)
            *(Pair *)&corners[k][i] =
                ((const Pair *)w->points)[w->cell_points[3 * (start + i) + k]];
    }
}

INLINE Vector normal_in_block(const Work *w, Vector corners[3][BLOCK], int64_t i, int k,
                              double turn)
{
    const Vector *a = &corners[(k + 1) % 3][i], *b = &corners[(k + 2) % 3][i];
    return normal_between(w, (Vector){a->x, a->y}, (Vector){b->x, b->y}, turn);
}

/* Fills in `shape` and `turn` for some cells, whose ground is laid already. */
void measure(const Work *work, int64_t first, int64_t end)
{
    const Work w = *work;
    const int64_t n = w.stride;
    for (int64_t start = first; start < end; start += BLOCK) {
        const int64_t count = piece(start, end, BLOCK);
        Vector corners[3][BLOCK];
        double signed_per_area[BLOCK];
        gather_corners(&w, start, count, corners);
        for (int64_t i = 0; i < count; i++) {
            /* 2 to the power of the level, negated if that is odd: bisection reverses corners. */
            uint64_t level = w.level[start + i], bits = level << 63 | (1023 + level) << 52;
            signed_per_area[i] = from_bits(bits) / w.root_areas[w.root[start + i]];
            w.turn[start + i] = signed_per_area[i] > 0 ? 1 : -1;
        }
        INDEPENDENT
        for (int64_t i = 0; i < count; i++) {
            double per_area = fabs(signed_per_area[i]), turn = copysign(1, signed_per_area[i]);
            double *shape = w.shape + start + i, perimeter = 0, shortest = INFINITY;
            UNROLLED
            for (int k = 0; k < 3; k++) {
                const Vector normal = normal_in_block(&w, corners, i, k, turn);
                if (KEEPS_NORMALS)
                    shape[(NORMALS + 2 * k) * n] = normal.x,
                                              shape[(NORMALS + 2 * k + 1) * n] = normal.y;
                perimeter += length_of(normal), shortest = smaller(shortest, length_of(normal));
            }
            if (SPHERE) {
                double latitude = (corners[0][i].y + corners[1][i].y + corners[2][i].y) * (1.0 / 3);
                shape[CORIOLIS * n] = w.coriolis * sine(latitude);
                per_area /= w.metres * w.metres * w.ground[WEIGHT * n + start + i];
            }
            shape[PER_AREA * n] = per_area;
            /* A tilt towards a needle's tip decays up to 1.125 times as fast as others. */
            double needle = DEGREE ? 1 - 3 * shortest / perimeter : 0;
            shape[STIFFNESS * n] = perimeter * per_area * (1 + DEGREE * 0.13 * needle * needle);
            /* The limiter's tolerance goes as size to the power 1.5: it vanishes beside a shock's
               jump, but not beside the overshoot of a smooth crest, which goes as size squared. */
            double size = 1 / (w.diameter * sqrt(per_area));
            if (DEGREE) shape[SLACK * n] = 2 * size * sqrt(size);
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
