/* What the sweeps need to know of a new grid, worked out once. */

static void measure_cells(const Work *work, const double *root_areas, double diameter)
{
    const Work w = *work;
    const int64_t n = w.stride;
    INDEPENDENT
    for (int64_t cell = 0; cell < w.cells; cell++) {
        /* (-2) to the power of the level: a bisection halves the area and reverses the corners. */
        uint64_t level = w.level[cell], bits = level << 63 | (1023 + level) << 52;
        double scale;
        memcpy(&scale, &bits, 8);
        w.shape[PER_AREA * n + cell] = scale / root_areas[w.root[cell]];
    }
    INDEPENDENT
    for (int64_t cell = 0; cell < w.cells; cell++) {
        double *shape = w.shape + cell, x[3], y[3], perimeter = 0;
        double turn = copysign(1, shape[PER_AREA * n]), per_area = fabs(shape[PER_AREA * n]);
        UNROLLED
        for (int k = 0; k < 3; k++) {
            int64_t vertex = w.cell_vertices[3 * cell + k];
            x[k] = w.points[2 * vertex], y[k] = w.points[2 * vertex + 1];
        }
        UNROLLED
        for (int k = 0; k < 3; k++) {
            double dx = x[(k + 2) % 3] - x[(k + 1) % 3], dy = y[(k + 2) % 3] - y[(k + 1) % 3];
            shape[(NORMALS + 2 * k) * n] = turn * dy; /* outwards, and as long as the side */
            shape[(NORMALS + 2 * k + 1) * n] = -turn * dx;
            perimeter += sqrt(dx * dx + dy * dy);
        }
        shape[PER_AREA * n] = per_area;
        shape[STIFFNESS * n] = perimeter * per_area;
        /* The limiter's tolerance, as size to the power 1.5: it vanishes beside a shock's jump,
           but not beside the overshoot of a smooth crest, which goes as size squared. */
        double size = 1 / (diameter * sqrt(per_area));
        if (DEGREE) shape[SLACK * n] = 2 * size * sqrt(size);
    }
}

static void measure_edges(const Work *work)
{
    const Work w = *work;
    const int32_t n = w.stride;
    const int64_t m = w.edge_stride;
    INDEPENDENT
    for (int64_t edge = 0; edge < w.edges; edge++) {
        /* A boundary edge faces its own cell here; fluxes.c then puts that right. */
        int32_t left = w.edge_sides[2 * edge], right = w.edge_sides[2 * edge + 1];
        right = right < 0 ? left : right;
        int32_t cell[2] = {(uint32_t)left / 3, (uint32_t)right / 3};
        int32_t side[2] = {left - 3 * cell[0], right - 3 * cell[1]}, start[2], end[2];
        UNROLLED
        for (int i = 0; i < 2; i++) {
            start[i] = side[i] == 2 ? 0 : side[i] + 1;
            end[i] = side[i] == 0 ? 2 : side[i] - 1;
        }
        if (DEGREE) {
            int32_t same = w.cell_vertices[3 * cell[0] + start[0]] ==
                           w.cell_vertices[3 * cell[1] + start[1]];
            w.edge_corners[edge] = start[0] * n + cell[0];
            w.edge_corners[m + edge] = end[0] * n + cell[0];
            w.edge_corners[2 * m + edge] = (same ? start[1] : end[1]) * n + cell[1];
            w.edge_corners[3 * m + edge] = (same ? end[1] : start[1]) * n + cell[1];
        } else {
            w.edge_corners[edge] = cell[0], w.edge_corners[m + edge] = cell[1];
        }
        const double *normals = w.shape + NORMALS * w.stride;
        const double *stiffness = w.shape + STIFFNESS * w.stride;
        int32_t at = 2 * side[0] * n + cell[0];
        double x = normals[at], y = normals[at + n], length = sqrt(x * x + y * y);
        w.edge_shape[NORMAL_X * m + edge] = x / length;
        w.edge_shape[NORMAL_Y * m + edge] = y / length;
        w.edge_shape[LENGTH * m + edge] = length;
        w.edge_shape[EDGE_STIFFNESS * m + edge] = larger(stiffness[cell[0]], stiffness[cell[1]]);
    }
}

static void link_cells(const Work *work)
{
    const Work w = *work;
    const int64_t n = w.stride;
    const int32_t m = w.edge_stride;
    const double *edge_stiffness = w.edge_shape + EDGE_STIFFNESS * w.edge_stride;
    INDEPENDENT
    for (int32_t cell = 0; cell < (int32_t)w.cells; cell++) {
        /* A cell's waves also run into its neighbours, so the smallest of them sets its step. */
        double stiffness = 0;
        UNROLLED
        for (int k = 0; k < 3; k++) {
            int32_t edge = w.cell_edges[3 * (int64_t)cell + k];
            int32_t right = w.edge_sides[2 * edge] != 3 * cell + k;
            stiffness = larger(stiffness, edge_stiffness[edge]);
            if (!DEGREE) {
                w.side_fluxes[k * n + cell] = right * m + edge;
                continue;
            }
            int32_t start = (k + 1) % 3 * (int32_t)n + cell;
            int32_t turned = w.edge_corners[2 * right * m + edge] != start;
            w.side_fluxes[2 * k * n + cell] = (2 * right + turned) * m + edge;
            w.side_fluxes[(2 * k + 1) * n + cell] = (2 * right + 1 - turned) * m + edge;
        }
        w.shape[STIFFNESS * n + cell] = stiffness;
    }
}

/* `root_areas` are signed, and `diameter` is the domain's. */
void measure(const Work *w, const double *root_areas, double diameter)
{
    measure_cells(w, root_areas, diameter);
    measure_edges(w);
    link_cells(w);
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
