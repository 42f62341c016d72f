/* Where the water is not level and still, and the marks that follow. */

#define SHORE_WEIGHT 4 /* run-up needs finer cells than the same wave does offshore */
#define KEEP 0.6       /* of the tolerance: a merge makes activity about 1.4 times as large */

/* Around each vertex: the range of surface and velocity, and whether the shore is there. Dry
   ground counts only if it lies below the water beside it, and water up to `film` deep counts as
   dry. `waves` holds, for each boundary edge, the highest incoming surface that is near in time,
   and the negative of the lowest. */
void survey_vertices(const Work *work, const double *state, const double *waves, double film)
{
    const Work w = *work;
    const int64_t n = w.stride;
    const double zero = unfolded(0), none = unfolded(-INFINITY), *s = w.wetness + SURFACE * n;
    for (int64_t start = 0, cleared = 0; start < w.cells; start += BLOCK) {
        const int64_t count = piece(start, w.cells, BLOCK);
        Traces means;
        Row most[4], least[3];
        Record up[BLOCK], down[BLOCK];
        int64_t damp = 0;
        if (!DEGREE) read_node(&w, 0, start, count, &means);
        const double *u = DEGREE ? w.wetness + MEAN_U * n + start : means.u;
        const double *v = DEGREE ? w.wetness + MEAN_V * n + start : means.v;
        INDEPENDENT
        for (int64_t i = 0, cell = start; i < count; i++, cell++) {
            const double depth = state[cell], hidden = depth > film ? zero : none;
            const double low = w.ground[LOW * n + cell], high = w.ground[HIGH * n + cell];
            most[0][i] = s[cell] + hidden, most[1][i] = u[i] + hidden, most[2][i] = v[i] + hidden;
            most[3][i] = ((depth <= film) | (s[cell] < high)) ? 1.0 : 0.0; /* has emerged */
            least[0][i] = -(depth > THIN ? s[cell] : low);
            least[1][i] = hidden - u[i], least[2][i] = hidden - v[i];
            damp |= bits_of(depth > THIN ? zero : depth);
        }
        for (int64_t i = 0; damp && i < count; i++) {
            double depth = state[start + i];
            if (depth > 0 && depth <= THIN)
                least[0][i] = -pool_holding(w.bed, load_ground(&w, start + i), depth).surface;
        }
        write_rows(all_of(up), count, most[0], most[1], most[2], most[3]);
        write_rows(all_of(down), count, least[0], least[1], least[2], least[2]);
        cleared = clear_vertices(&w, start, start + count, cleared);
        raise_corners(&w, start, count, up, down);
    }
    for (int64_t i = 0; i < w.boundary_count; i++)
        raise_ends(&w, w.boundary_edges[i], (Record){{waves[2 * i], none, none}},
                   (Record){{waves[2 * i + 1], none, none}});
}

/* Each cell's activity, in metres: how much the surface varies over the cells that share a vertex
   with it. So that a standing wave is not lost while it is flat, the flow's convergence counts
   too, as the height of a long wave; eddies do not. A lake at rest has no activity, but a dam with
   a dry polder behind it has some. */
void survey_cells(const Work *work, const double *state, double *activity)
{
    const Work w = *work;
    const double zero = unfolded(0), none = unfolded(-INFINITY);
    for (int64_t start = 0; start < w.cells; start += BLOCK) {
        const int64_t count = piece(start, w.cells, BLOCK);
        Bounds bounds;
        Vector corners[3][BLOCK];
        gather_bounds(&w, start, count, 4, &bounds);
        if (!KEEPS_NORMALS) gather_corners(&w, start, count, corners);
        INDEPENDENT
        for (int64_t i = 0; i < count; i++) {
            const double *shape = w.shape + start + i;
            double top = none, drop = none, emerged = zero, speed = zero, inflow = 0;
            UNROLLED
            for (int k = 0; k < 3; k++) {
                const Row *up = bounds.up[k], *down = bounds.down[k];
                const double most[] = {up[0][i], up[1][i], up[2][i], up[3][i]};
                const double least[] = {down[0][i], down[1][i], down[2][i]};
                top = larger(top, most[0]), drop = larger(drop, least[0]);
                emerged = larger(emerged, most[3]);
                speed = larger(speed, larger(larger(most[1], least[1]), larger(most[2], least[2])));
                /* With the middle of each vertex's range: four times the flow into the cell. */
                const double *kept = shape + (NORMALS + 2 * k) * w.stride;
                const Vector normal = KEEPS_NORMALS ? (Vector){kept[0], kept[w.stride]}
                                                    : normal_in_block(&w, corners, i, k, 1);
                inflow += (most[1] - least[1]) * normal.x + (most[2] - least[2]) * normal.y;
            }
            double to_height = sqrt(state[start + i] * (1 / w.gravity)),
                   relief = larger(zero, top + drop);
            double squeeze = 0.5 * fabs(inflow) * sqrt(shape[PER_AREA * w.stride]) * to_height;
            /* On the shore any motion counts, which refining does not lessen. */
            double head = speed * (to_height + speed * (0.5 / w.gravity));
            activity[start + i] =
                emerged > 0 ? SHORE_WEIGHT * larger(relief, head) : larger(relief, squeeze);
        }
    }
}

/* The level that each cell wants for itself, after one round. */
void want_levels(const Work *work, const double *activity, double tolerance, int64_t least,
                 const uint8_t *highest, uint8_t *wanted)
{
    const Work w = *work;
    const uint8_t lowest = least;
    INDEPENDENT
    for (int64_t cell = 0; cell < w.cells; cell++) {
        uint8_t level = w.level[cell] + (activity[cell] > tolerance);
        level = level < highest[cell] ? level : highest[cell];
        wanted[cell] = activity[cell] > KEEP * tolerance && level > lowest ? level : lowest;
    }
}
