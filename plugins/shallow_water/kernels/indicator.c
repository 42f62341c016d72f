/* The refinement indicator, which is 0 for a lake at rest, and the levels that it asks for. */

#define SHORE_WEIGHT 4       /* run-up needs finer cells than the same wave does offshore */
#define COARSENING_RATIO 0.6 /* of the tolerance: a merge raises the indicator about 1.4 times */

/* Finds around each vertex the range of surface and velocity, whether the shore is there, and the
   greatest depth. Dry ground counts only if it lies below the water beside it, and water up to
   `film_depth` counts as dry. `waves` holds, for each boundary edge, the highest incoming surface
   until the next adaptation, and the negative of the lowest. */
void find_indicator_ranges(const Work *work, const double *state, const double *waves,
                           double film_depth)
{
    const Work w = *work;
    const int64_t n = w.stride;
    const double zero = opaque(0), none = opaque(-INFINITY), *s = w.derived + SURFACE * n;
    for (int64_t start = 0, cleared = 0; start < w.cells; start += BLOCK) {
        const int64_t count = block_length(start, w.cells, BLOCK);
        Traces means;
        Row most[4], least[3];
        Record upper[BLOCK], minus_lower[BLOCK];
        int64_t has_film = 0;
        if (!DEGREE) read_node(&w, 0, start, count, &means);
        const double *u = DEGREE ? w.derived + MEAN_U * n + start : means.u;
        const double *v = DEGREE ? w.derived + MEAN_V * n + start : means.v;
        INDEPENDENT
        for (int64_t i = 0, cell = start; i < count; i++, cell++) {
            const double depth = state[cell], dry_mask = depth > film_depth ? zero : none;
            const double low = w.cell_bed[BED_MIN * n + cell],
                         high = w.cell_bed[BED_MAX * n + cell];
            most[0][i] = s[cell] + dry_mask, most[1][i] = u[i] + dry_mask,
            most[2][i] = v[i] + dry_mask;
            most[3][i] =
                ((depth <= film_depth) | (s[cell] < high)) ? 1.0 : 0.0; /* not wholly wet */
            least[0][i] = -(depth > DRY_TOLERANCE ? s[cell] : low);
            least[1][i] = dry_mask - u[i], least[2][i] = dry_mask - v[i];
            has_film |= bits_of(depth > DRY_TOLERANCE ? zero : depth);
        }
        for (int64_t i = 0; has_film && i < count; i++) {
            double depth = state[start + i];
            if (depth > 0 && depth <= DRY_TOLERANCE)
                least[0][i] = -pool_with_depth(w.bed, load_cell_bed(&w, start + i), depth).surface;
        }
        write_rows(contiguous(upper), count, most[0], most[1], most[2], most[3]);
        write_rows(contiguous(minus_lower), count, least[0], least[1], least[2], state + start);
        cleared = clear_vertices(&w, start, start + count, cleared);
        maximise_corners(&w, start, count, upper, minus_lower);
    }
    for (int64_t i = 0; i < w.boundary_count; i++)
        maximise_edge_ends(&w, w.boundary_edges[i], (Record){{waves[2 * i], none, none}},
                           (Record){{waves[2 * i + 1], none, none}});
}

/* Each cell's indicator, in metres: how much the surface varies over the cells that share a vertex
   with it. So that a standing wave is not lost while it is flat, the flow's convergence counts too,
   as the height of a long wave; eddies do not. The indicator is 0 for a lake at rest, but not at a
   dam with dry, lower ground behind it. */
void compute_indicator(const Work *work, const double *state, double *indicator)
{
    const Work w = *work;
    const double zero = opaque(0), none = opaque(-INFINITY);
    for (int64_t start = 0; start < w.cells; start += BLOCK) {
        const int64_t count = block_length(start, w.cells, BLOCK);
        Bounds bounds;
        Vector corners[3][BLOCK];
        gather_bounds(&w, start, count, 4, &bounds);
        if (!STORES_NORMALS) gather_corners(&w, start, count, corners);
        INDEPENDENT
        for (int64_t i = 0; i < count; i++) {
            const double *geometry = w.geometry + start + i;
            double highest_surface = none, minus_lowest_surface = none, on_shore = zero,
                   speed = zero, inflow = 0;
            UNROLLED
            for (int k = 0; k < 3; k++) {
                const Row *upper = bounds.upper[k], *minus_lower = bounds.minus_lower[k];
                const double most[] = {upper[0][i], upper[1][i], upper[2][i], upper[3][i]};
                const double least[] = {minus_lower[0][i], minus_lower[1][i], minus_lower[2][i]};
                highest_surface = larger(highest_surface, most[0]),
                minus_lowest_surface = larger(minus_lowest_surface, least[0]);
                on_shore = larger(on_shore, most[3]);
                speed = larger(speed, larger(larger(most[1], least[1]), larger(most[2], least[2])));
                /* With the middle of each vertex's range: four times the flow into the cell. */
                const double *stored = geometry + (NORMALS + 2 * k) * w.stride;
                const Vector normal = STORES_NORMALS ? (Vector){stored[0], stored[w.stride]}
                                                     : normal_in_block(&w, corners, i, k, 1);
                inflow += (most[1] - least[1]) * normal.x + (most[2] - least[2]) * normal.y;
            }
            double to_height = sqrt(state[start + i] * (1 / w.gravity)),
                   surface_range = larger(zero, highest_surface + minus_lowest_surface);
            double convergence =
                0.5 * fabs(inflow) * sqrt(geometry[INVERSE_AREA * w.stride]) * to_height;
            /* On the shore the speed itself counts, as a head, so it stays fine while it moves. */
            double head = speed * (to_height + speed * (0.5 / w.gravity));
            indicator[start + i] = on_shore > 0 ? SHORE_WEIGHT * larger(surface_range, head)
                                                : larger(surface_range, convergence);
        }
    }
}

/* A film's surface varies as the bed does, which calls for no finer cells by itself. So its indicator
   is lowered to what else does: depths around it, or relief under it, that differ by more than the
   share `relative` of its depth. It does not merge if its parent would have such relief. */
void lower_film_indicators(const Work *w, const double *state, double relative, double tolerance,
                           double *indicator)
{
    const int64_t n = w->stride;
    for (int64_t cell = 0; DEGREE && cell < w->cells; cell++) {
        const double depth = state[cell], keeping = (1 + COARSENING_RATIO) / 2 * tolerance;
        if (!w->derived[FULLY_WET * n + cell] || is_fully_wet(w, cell, depth)) continue;
        double variation = missed_relief(load_cell_bed(w, cell));
        for (int k = 0; k < 3; k++) {
            const Record *minus_lower = at_vertex(w, w->cell_vertices[3 * cell + k]) + 1;
            variation = larger(variation, minus_lower->of[DEEPEST] - depth);
        }
        const double scale = tolerance / (relative * depth);
        double own = scale * variation;
        if (own < keeping && w->level[cell]) {
            const double in_parent = missed_relief(ancestor_bed(w, cell, w->level[cell] - 1));
            own = larger(own, smaller(scale * in_parent, keeping));
        }
        indicator[cell] = smaller(indicator[cell], own);
    }
}

/* The level that each cell asks for in one round: one more above the tolerance, its own down to
   COARSENING_RATIO times the tolerance, and otherwise the `least`. */
void request_levels(const Work *work, const double *indicator, double tolerance, int64_t least,
                    const uint8_t *highest, uint8_t *wanted)
{
    const Work w = *work;
    const uint8_t lowest = least;
    INDEPENDENT
    for (int64_t cell = 0; cell < w.cells; cell++) {
        uint8_t level = w.level[cell] + (indicator[cell] > tolerance);
        level = level < highest[cell] ? level : highest[cell];
        wanted[cell] =
            indicator[cell] > COARSENING_RATIO * tolerance && level > lowest ? level : lowest;
    }
}
