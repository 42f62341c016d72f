/* What the sweeps need to know of a new grid, worked out once. */

/* Each side's normal points outwards, and is as long as the side. */
static void measure_cells(const Work *work, const double *root_areas, double diameter,
                          double *own_stiffness)
{
    const Work w = *work;
    const int64_t n = w.stride;
    for (int64_t start = 0; start < w.cells; start += BLOCK) {
        const int64_t count = piece(start, w.cells, BLOCK);
        Vector corners[3][BLOCK];
        double root_area[BLOCK];
        for (int64_t i = 0; i < count; i++) {
            root_area[i] = root_areas[w.root[start + i]];
            UNROLLED
            for (int k = 0; k < 3; k++)
                corners[k][i] = ((const Vector *)w.points)[w.cell_vertices[3 * (start + i) + k]];
        }
        INDEPENDENT
        for (int64_t i = 0; i < count; i++) {
            /* 2 to the power of the level, negated if that is odd: bisection reverses corners. */
            uint64_t level = w.level[start + i], bits = level << 63 | (1023 + level) << 52;
            double per_area = from_bits(bits) / root_area[i], turn = copysign(1, per_area);
            double *shape = w.shape + start + i, perimeter = 0, shortest = INFINITY;
            UNROLLED
            for (int k = 0; k < 3; k++) {
                const Vector *a = &corners[(k + 1) % 3][i], *b = &corners[(k + 2) % 3][i];
                double x = turn * (b->y - a->y), y = turn * (a->x - b->x);
                shape[(NORMALS + 2 * k) * n] = x, shape[(NORMALS + 2 * k + 1) * n] = y;
                perimeter += sqrt(x * x + y * y);
                shortest = smaller(shortest, sqrt(x * x + y * y));
            }
            shape[PER_AREA * n] = per_area = fabs(per_area);
            /* A tilt towards a needle's tip decays up to 1.125 times as fast as in a regular cell. */
            double needle = 1 - 3 * shortest / perimeter;
            own_stiffness[start + i] = perimeter * per_area * (1 + DEGREE * 0.13 * needle * needle);
            /* The limiter's tolerance goes as size to the power 1.5: it vanishes beside a shock's
               jump, but not beside the overshoot of a smooth crest, which goes as size squared. */
            double size = 1 / (diameter * sqrt(per_area));
            if (DEGREE) shape[SLACK * n] = 2 * size * sqrt(size);
        }
    }
}

INLINE int32_t side_across(const Work *w, int32_t side)
{
    const int32_t *sides = w->edge_sides + 2 * (int64_t)w->cell_edges[side];
    return sides[0] + sides[1] - side;
}

/* Lists a chunk's faces from number `first` on, and returns the number after them. A face's end 0
   is at its lower-numbered vertex. Every side writes a face, but only the one that owns it moves
   on, since a branch would be mispredicted. */
INLINE int64_t list_faces(const Work *w, int64_t start, int64_t first)
{
    const int64_t n = w->stride, end = start + piece(start, w->cells, CHUNK);
    uint16_t face_of[3 * CHUNK];
    int64_t faces = 0;
    for (int64_t cell = start; cell < end; cell++) {
        const int32_t *vertex = w->cell_vertices + 3 * cell;
        UNROLLED
        for (int k = 0; k < 3; k++) {
            uint32_t side = 3 * (cell - start) + k, across = side_across(w, 3 * cell + k) - 3 * start;
            int64_t listed = across < side; /* a side before the chunk wraps round */
            int turned = DEGREE && vertex[(k + 1) % 3] > vertex[(k + 2) % 3];
            face_of[side] = faces;
            int64_t place = face_of[listed ? across : side] + listed * ENDS * FACES;
            w->face_side[first + faces] = 3 * cell + k;
            UNROLLED
            for (int i = 0; i < ENDS; i++)
                w->side_fluxes[(ENDS * k + i) * n + cell] = place + (i ^ turned) * FACES;
            faces += !listed;
        }
    }
    return first + faces;
}

INLINE void describe_faces(const Work *w, int64_t first, int64_t end, const double *own_stiffness)
{
    const int64_t n = w->stride, m = w->face_stride, nowhere = n - 1; /* a Trace in the padding */
    double *x = w->face_shape + NORMAL_X * m, *y = w->face_shape + NORMAL_Y * m;
    double *stiffness = w->shape + STIFFNESS * n;
    traces(w)[nowhere].depth = -1;
    for (int64_t face = first; face < end; face++) {
        int32_t left = w->face_side[face], across = side_across(w, left);
        int64_t cell[2], k[2];
        UNROLLED
        for (int right = 0; right < 2; right++) {
            uint32_t side = right && across >= 0 ? across : left;
            cell[right] = side / 3, k[right] = side % 3;
            int64_t a = 0, b = 0;
            if (DEGREE) {
                const int32_t *vertex = w->cell_vertices + 3 * cell[right];
                a = (0x021 >> 4 * k[right]) & 3, b = 3 - k[right] - a; /* k + 1 and k + 2, modulo 3 */
                int64_t swap = -(int64_t)(vertex[a] > vertex[b]) & (a ^ b);
                a ^= swap, b ^= swap;
            }
            UNROLLED
            for (int i = 0; i < ENDS; i++)
                w->face_corners[(right * ENDS + i) * m + face] =
                    right && across < 0 ? nowhere : (i ? b : a) * n + cell[right];
        }
        const double *normal = w->shape + (NORMALS + 2 * k[0]) * n + cell[0];
        x[face] = normal[0], y[face] = normal[n];
        /* A cell's waves also run into its neighbours, so the smallest of them sets its step. */
        stiffness[cell[0]] = larger(stiffness[cell[0]], own_stiffness[cell[1]]);
        stiffness[cell[1]] = larger(stiffness[cell[1]], own_stiffness[cell[0]]);
    }
    INDEPENDENT
    for (int64_t face = first; face < end; face++) {
        double length = sqrt(x[face] * x[face] + y[face] * y[face]);
        x[face] /= length, y[face] /= length;
        w->face_shape[LENGTH * m + face] = length;
    }
}

/* `root_areas` are signed, and `diameter` is the domain's. Overwrites `wetness`. */
void measure(const Work *work, const double *root_areas, double diameter)
{
    const Work w = *work;
    measure_cells(&w, root_areas, diameter, w.wetness);
    memcpy(w.shape + STIFFNESS * w.stride, w.wetness, 8 * w.cells);
    memset(w.pools, 0, 8 * w.cells);
    w.first_face[0] = 0;
    for (int64_t chunk = 0; chunk * CHUNK < w.cells; chunk++) {
        w.first_face[chunk + 1] = list_faces(&w, chunk * CHUNK, w.first_face[chunk]);
        describe_faces(&w, w.first_face[chunk], w.first_face[chunk + 1], w.wetness);
    }
}

/* Lists the cells whose centres lie in the box x0, x1, y0, y1, and returns their count. */
int64_t find_cells_within(const Work *w, const double *box, int32_t *found)
{
    int64_t count = 0;
    for (int64_t cell = 0; cell < w->cells; cell++) {
        const int32_t *v = w->cell_vertices + 3 * cell;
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
