/* What the sweeps need to know of a new grid, worked out once. */

/* Each side's normal points outwards, and is as long as the side. On the sphere it is the
   integral of the normal's eastward and northward parts along the side. */
static void measure_cells(const Work *work, int64_t first, const double *root_areas,
                          double diameter)
{
    const Work w = *work;
    const int64_t n = w.stride;
    for (int64_t start = first; start < first + piece(first, w.cells, CHUNK); start += BLOCK) {
        const int64_t count = piece(start, w.cells, BLOCK);
        Vector corners[3][BLOCK];
        double root_area[BLOCK];
        for (int64_t i = 0; i < count; i++) {
            root_area[i] = root_areas[w.root[start + i]];
            if (start + i + BLOCK < w.cells) { /* for this loop's next block, and for list_faces */
                __builtin_prefetch(w.points + 2L * w.cell_points[3 * (start + i + BLOCK) + 1]);
                __builtin_prefetch(w.edge_sides + 2L * w.cell_edges[3 * (start + i) + 1]);
            }
            UNROLLED
            for (int k = 0; k < 3; k++)
                corners[k][i] = ((const Vector *)w.points)[w.cell_points[3 * (start + i) + k]];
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
                if (SPHERE) x *= w.metres, y *= w.metres * mean_cosine(a->y, b->y);
                shape[(NORMALS + 2 * k) * n] = x, shape[(NORMALS + 2 * k + 1) * n] = y;
                perimeter += sqrt(x * x + y * y);
                shortest = smaller(shortest, sqrt(x * x + y * y));
            }
            if (SPHERE) {
                double latitude = (corners[0][i].y + corners[1][i].y + corners[2][i].y) * (1.0 / 3);
                shape[CORIOLIS * n] = w.coriolis * sine(latitude);
                per_area /= w.metres * w.metres * w.ground[WEIGHT * n + start + i];
            }
            shape[PER_AREA * n] = per_area = fabs(per_area);
            /* A tilt towards a needle's tip decays up to 1.125 times as fast as others. */
            double needle = 1 - 3 * shortest / perimeter;
            shape[STIFFNESS * n] = perimeter * per_area * (1 + DEGREE * 0.13 * needle * needle);
            /* The limiter's tolerance goes as size to the power 1.5: it vanishes beside a shock's
               jump, but not beside the overshoot of a smooth crest, which goes as size squared. */
            double size = 1 / (diameter * sqrt(per_area));
            if (DEGREE) shape[SLACK * n] = 2 * size * sqrt(size);
        }
    }
}

/* -1 beyond the boundary, and -2 - j for ghost j. */
INLINE int32_t side_across(const Work *w, int32_t side)
{
    const int32_t *sides = w->edge_sides + 2 * (int64_t)w->cell_edges[side];
    return sides[0] + sides[1] - side;
}

INLINE int from_end(int i, int turned)
{
    return DEGREE == 2 ? i + turned * (2 - 2 * i) : i ^ turned * DEGREE;
}

/* Lists a chunk's faces from number `first` on, and returns the number after them. A face's end 0
   is at its lower-numbered vertex. Every side writes a face, but only the one that owns it moves
   on, since a branch would be mispredicted. */
static int64_t list_faces(const Work *work, int64_t start, int64_t first)
{
    const Work copy = *work, *w = &copy;
    const int64_t n = w->stride, end = start + piece(start, w->cells, CHUNK);
    uint16_t face_of[3 * CHUNK];
    int64_t faces = 0;
    for (int64_t cell = start; cell < end; cell++) {
        const int32_t *vertex = w->cell_vertices + 3 * cell;
        UNROLLED
        for (int k = 0; k < 3; k++) {
            int32_t other = side_across(w, 3 * cell + k);
            int64_t side = 3 * (cell - start) + k, across = other - 3 * start;
            int64_t listed = ((across - side) & ~across) >> 63; /* all ones if 0 <= across < side */
            int turned = DEGREE && vertex[(k + 1) % 3] > vertex[(k + 2) % 3];
            face_of[side] = faces;
            int64_t place = face_of[side ^ (listed & (side ^ across))] + (listed & ENDS * FACES);
            w->face_side[first + faces] = 3 * cell + k;
            w->face_corners[ENDS * w->face_stride + first + faces] = other; /* until described */
            UNROLLED
            for (int i = 0; i < ENDS; i++)
                w->side_fluxes[(ENDS * k + i) * n + cell] = place + from_end(i, turned) * FACES;
            faces += 1 + listed;
        }
    }
    return first + faces;
}

INLINE void describe_faces(const Work *w, int64_t first, int64_t end)
{
    const int64_t n = w->stride, m = w->face_stride;
    const int32_t nowhere = n - 1; /* a Trace in the padding */
    const int32_t ghosts = w->cells - 2;
    double *x = w->face_shape + NORMAL_X * m, *y = w->face_shape + NORMAL_Y * m;
    traces(w)[nowhere].depth = -1;
    for (int64_t face = first; face < end; face++) {
        uint32_t side = w->face_side[face];
        const double *normal = w->shape + (NORMALS + 2 * (side % 3)) * n + side / 3;
        x[face] = normal[0], y[face] = normal[n];
    }
    INDEPENDENT
    for (int64_t face = first; face < end; face++) {
        double length = sqrt(x[face] * x[face] + y[face] * y[face]);
        double per_length = 1 / length;
        x[face] *= per_length, y[face] *= per_length;
        w->face_shape[LENGTH * m + face] = length;
    }
    INDEPENDENT
    for (int64_t face = first; face < end; face++) {
        const int32_t left = w->face_side[face], across = w->face_corners[ENDS * m + face];
        UNROLLED
        for (int right = 0; right < 2; right++) {
            const uint32_t side = right && across >= 0 ? across : left, cell = side / 3;
            const int32_t k = side - 3 * cell, *vertex = w->cell_vertices, base = 3 * cell;
            const int turned =
                DEGREE && vertex[base + side_node(k, 0)] > vertex[base + side_node(k, DEGREE)];
            UNROLLED
            for (int i = 0; i < ENDS; i++) {
                int32_t apart = across == -1 ? nowhere : i * (int32_t)n + ghosts - across;
                int32_t node = turned ? side_node(k, DEGREE - i) : side_node(k, i);
                w->face_corners[(right * ENDS + i) * m + face] =
                    right && across < 0 ? apart : node * (int32_t)n + (int32_t)cell;
            }
        }
    }
}

/* `root_areas` are signed, and `diameter` is the domain's in metres. The ground is laid already. */
void measure(const Work *work, const double *root_areas, double diameter)
{
    const Work w = *work;
    memset(w.has_pool, 0, w.cells);
    w.first_face[0] = 0;
    for (int64_t chunk = 0; chunk * CHUNK < w.cells; chunk++) {
        measure_cells(work, chunk * CHUNK, root_areas, diameter);
        w.first_face[chunk + 1] = list_faces(work, chunk * CHUNK, w.first_face[chunk]);
        describe_faces(&w, w.first_face[chunk], w.first_face[chunk + 1]);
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
