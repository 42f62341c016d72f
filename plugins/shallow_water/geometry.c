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
            double *shape = w.shape + start + i, perimeter = 0;
            UNROLLED
            for (int k = 0; k < 3; k++) {
                const Vector *a = &corners[(k + 1) % 3][i], *b = &corners[(k + 2) % 3][i];
                double x = turn * (b->y - a->y), y = turn * (a->x - b->x);
                shape[(NORMALS + 2 * k) * n] = x, shape[(NORMALS + 2 * k + 1) * n] = y;
                perimeter += sqrt(x * x + y * y);
            }
            shape[PER_AREA * n] = per_area = fabs(per_area);
            own_stiffness[start + i] = perimeter * per_area;
            /* The limiter's tolerance goes as size to the power 1.5: it vanishes beside a shock's
               jump, but not beside the overshoot of a smooth crest, which goes as size squared. */
            double size = 1 / (diameter * sqrt(per_area));
            if (DEGREE) shape[SLACK * n] = 2 * size * sqrt(size);
        }
    }
}

/* Lists a chunk's faces from number `first` on, and returns the number after them. Every side
   writes a face, but only the one that owns it moves on, since a branch would be mispredicted. */
INLINE int64_t link_chunk(const Work *w, int64_t start, int64_t first, const double *own_stiffness)
{
    const int64_t n = w->stride, m = w->face_stride, end = start + piece(start, w->cells, CHUNK);
    const int64_t nowhere = n - 1; /* a Trace among the padding */
    uint16_t face_of[3 * CHUNK];
    int64_t face = first;
    for (int64_t cell = start; cell < end; cell++) {
        double stiffness = own_stiffness[cell];
        UNROLLED
        for (int k = 0; k < 3; k++) {
            const int32_t side = 3 * cell + k, *sides = w->edge_sides + 2 * (int64_t)w->cell_edges[side];
            const int32_t across = sides[0] + sides[1] - side, other = across < 0 ? side : across;
            const int64_t neighbour = (uint32_t)other / 3, j = other - 3 * neighbour;
            /* A cell's waves also run into its neighbours, so the smallest of them sets its step. */
            stiffness = larger(stiffness, own_stiffness[neighbour]);

            /* The neighbour's corners at the start and the end of this side. */
            int64_t corner[2] = {0, 0}, turned = 0;
            if (DEGREE) {
                int64_t next = j == 2 ? 0 : j + 1, last = 3 - j - next;
                turned = w->cell_vertices[3 * neighbour + next] != w->cell_vertices[3 * cell + (k + 1) % 3];
                corner[0] = next + turned * (last - next), corner[1] = last + turned * (next - last);
            }
            int64_t listed = (other < side) & (other >= 3 * start);
            face_of[side - 3 * start] = face - first;
            int64_t place = face_of[side + listed * (other - side) - 3 * start];
            w->face_side[face] = side;
            w->face_shape[NORMAL_X * m + face] = w->shape[(NORMALS + 2 * k) * n + cell];
            w->face_shape[NORMAL_Y * m + face] = w->shape[(NORMALS + 2 * k + 1) * n + cell];
            UNROLLED
            for (int i = 0; i < ENDS; i++) {
                w->face_corners[i * m + face] = DEGREE * ((k + 1 + i) % 3) * n + cell;
                w->face_corners[(ENDS + i) * m + face] = across < 0 ? nowhere : corner[i] * n + neighbour;
                int64_t row = i + listed * (ENDS + (i ^ turned) - i);
                w->side_fluxes[(ENDS * k + i) * n + cell] = row * FACES + place;
            }
            face += !listed;
        }
        w->shape[STIFFNESS * n + cell] = stiffness;
    }
    traces(w)[nowhere].depth = -1;
    return face;
}

/* `root_areas` are signed, and `diameter` is the domain's. Overwrites `wetness`. */
void measure(const Work *work, const double *root_areas, double diameter)
{
    const Work w = *work;
    double *x = w.face_shape + NORMAL_X * w.face_stride, *y = w.face_shape + NORMAL_Y * w.face_stride;
    measure_cells(&w, root_areas, diameter, w.wetness);
    w.first_face[0] = 0;
    for (int64_t chunk = 0; chunk * CHUNK < w.cells; chunk++) {
        const int64_t first = w.first_face[chunk], end = link_chunk(&w, chunk * CHUNK, first, w.wetness);
        w.first_face[chunk + 1] = end;
        INDEPENDENT
        for (int64_t face = first; face < end; face++) {
            double length = sqrt(x[face] * x[face] + y[face] * y[face]);
            x[face] /= length, y[face] /= length;
            w.face_shape[LENGTH * w.face_stride + face] = length;
        }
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
