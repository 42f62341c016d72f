/* Where the water is not level and still, and the marks that follow. */

#define SHORE_WEIGHT 4 /* run-up needs finer cells than the same wave does offshore */
#define KEEP 0.5       /* of the tolerance: a merge makes activity about 1.4 times as large */

/* Each cell's activity, in metres: how much the surface and the velocity (as the height of a long
   wave) vary over the cells that share a vertex with it. Dry ground counts if it lies below the
   water beside it, so a lake at rest has none, but a dam with a dry polder behind it has some.
   Water up to `film` deep counts as dry ground. `waves` holds, for each boundary edge, the highest
   incoming surface that is near in time, and the negative of the lowest. */
void survey(const Work *work, const double *state, const double *waves, double film, double *activity)
{
    const Work w = *work;
    const int64_t n = w.stride;
    clear_vertices(&w);
    for (int64_t cell = 0; cell < w.cells; cell++) {
        double depth = state[cell], surface = w.wetness[SURFACE * n + cell];
        double u = w.wetness[MEAN_U * n + cell], v = w.wetness[MEAN_V * n + cell];
        double values[VERTEX_COLUMNS] = {surface, -surface, u, -u, v, -v,
                                         w.wetness[FRACTION * n + cell] < 1};
        if (depth <= film) {
            if (depth == 0) surface = w.ground[LOW * n + cell];
            else if (depth <= THIN) surface = pool_holding(w.bed, load_ground(&w, cell), depth).surface;
            for (int i = 0; i < 6; i++) values[i] = -INFINITY;
            values[1] = -surface, values[6] = 1;
        }
        UNROLLED
        for (int k = 0; k < 3; k++)
            raise_to(w.at_vertices + VERTEX_COLUMNS * (int64_t)w.cell_vertices[3 * cell + k], values);
    }
    for (int64_t i = 0; i < w.boundary_count; i++) {
        double none = -INFINITY;
        double values[VERTEX_COLUMNS] = {waves[2 * i], waves[2 * i + 1], none, none, none, none};
        raise_edge_ends(&w, w.edge_sides[2 * w.boundary_edges[i]], values);
    }
    for (int64_t cell = 0; cell < w.cells; cell++) {
        double near[VERTEX_COLUMNS];
        const int32_t *vertex = w.cell_vertices + 3 * cell;
        memcpy(near, w.at_vertices + VERTEX_COLUMNS * (int64_t)vertex[0], sizeof near);
        raise_to(near, w.at_vertices + VERTEX_COLUMNS * (int64_t)vertex[1]);
        raise_to(near, w.at_vertices + VERTEX_COLUMNS * (int64_t)vertex[2]);
        double relief = larger(0, near[0] + near[1]);
        double shear = larger(0, larger(near[2] + near[3], near[4] + near[5]));
        double to_height = sqrt(state[cell] * (1 / w.gravity));
        activity[cell] = larger(relief, shear * to_height);
        if (near[6] > 0) {
            /* On the shore any motion counts, which refining does not lessen. */
            double speed = larger(0, larger(larger(near[2], near[3]), larger(near[4], near[5])));
            double head = speed * (to_height + speed / (2 * w.gravity));
            activity[cell] = SHORE_WEIGHT * larger(activity[cell], head);
        }
    }
}

/* Marks for one round. The level that an active cell wants spreads over `rings` rings of cells.
   `wanted` has room for each cell and then each vertex. */
void mark(const Work *work, const double *activity, double tolerance, int64_t min_level,
          int64_t max_level, int64_t rings, uint8_t *wanted, int8_t *marks)
{
    const Work w = *work;
    const uint8_t lowest = min_level, highest = max_level;
    uint8_t *at_vertex = wanted + w.cells;
    INDEPENDENT
    for (int64_t cell = 0; cell < w.cells; cell++) {
        uint8_t level = w.level[cell] + (activity[cell] > tolerance);
        level = level < highest ? level : highest;
        wanted[cell] = activity[cell] > KEEP * tolerance && level > lowest ? level : lowest;
    }
    memset(at_vertex, 0, w.vertices);
    for (int ring = 0; ring < rings; ring++) {
        for (int64_t cell = 0; cell < w.cells; cell++) {
            uint8_t level = wanted[cell];
            UNROLLED
            for (int k = 0; k < 3; k++) {
                uint8_t *at = at_vertex + w.cell_vertices[3 * cell + k];
                *at = *at > level ? *at : level;
            }
        }
        for (int64_t cell = 0; cell < w.cells; cell++) {
            const int32_t *v = w.cell_vertices + 3 * cell;
            uint8_t level = at_vertex[v[0]] > at_vertex[v[1]] ? at_vertex[v[0]] : at_vertex[v[1]];
            wanted[cell] = level > at_vertex[v[2]] ? level : at_vertex[v[2]];
        }
    }
    INDEPENDENT
    for (int64_t cell = 0; cell < w.cells; cell++) marks[cell] = wanted[cell] - w.level[cell];
}
