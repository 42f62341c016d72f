/* What gauges, sections and maps read from the state that was reconstructed last. */

#define DEEP_WATER 10 /* m: deeper water is never taken for a sheet, which spares an ocean the test */
#define THIN 0.5      /* water is thin if its surface varies by more than this share of its depth */
#define FOLLOWS 0.25  /* a surface follows stairs if it varies by more than this share of a step */

/* How the depth at a point follows from a cell's water. The survey's bed there may lie well above or
   below the cell's. Under a level surface that changes the depth, up to `deepest`. A sheet follows
   the ground instead, and has the cell's own depth. */
typedef struct {
    int is_sheet;
    double deepest;
} Cover;

/* Only friction makes sheets. They are the films, other thin water that covers its cell, and at
   degree 0 a flow down the stairs that stand for a slope. In a lake at rest there are none. */
INLINE Cover cover_of(const Work *w, const double *state, int64_t cell)
{
    const int64_t n = w->stride;
    const double depth = state[cell], surface = w->derived[SURFACE * n + cell];
    if (!w->roughest) return (Cover){0, INFINITY};
    if (DEGREE && w->derived[FULLY_WET * n + cell] > is_fully_wet(w, cell, depth))
        return (Cover){1, 0};
    if (depth > DEEP_WATER) return (Cover){0, INFINITY};
    const double own = surface - w->cell_bed[BED_MIN * n + cell];
    double deepest = own, variation = 0, step = 0;
    for (int32_t side = 3 * cell; side < 3 * cell + 3; side++) {
        const int32_t across = side_across(w, side), k = across < 0 ? 0 : across % 3;
        for (int node = 0; across != -1 && node < NODES_PER_SIDE; node++) {
            const Trace t = load_trace(traces(w) + SIDE_NODES[k][node] * n + right_cell(w, across));
            const double rise = t.bed + t.depth - surface;
            if (!t.depth && rise > 0) continue; /* a dry bank */
            variation = larger(variation, fabs(rise)), deepest = larger(deepest, t.depth);
            step = larger(step, fabs(t.bed - (surface - depth)));
        }
    }
    const int is_thin = variation > THIN * deepest;
    const int is_on_stairs = !DEGREE && variation > FOLLOWS * step + DRY_TOLERANCE;
    const int covers = DEGREE ? w->derived[FULLY_WET * n + cell] > 0
                              : surface >= w->cell_bed[BED_MAX * n + cell];
    /* The survey may hold a hollow that the cells miss, but they have no water to fill a deep one. */
    return (Cover){covers && (is_thin || is_on_stairs), is_thin ? own : 2 * deepest};
}

/* Writes a Cover for each of some cells, as two numbers. */
void find_covers(const Work *w, const double *state, const int64_t *cells, int64_t count,
                 double *covers)
{
    for (int64_t i = 0; i < count; i++) {
        const Cover cover = cover_of(w, state, cells[i]);
        covers[2 * i] = cover.is_sheet, covers[2 * i + 1] = cover.deepest;
    }
}

/* The scheme's flow of water out through each of some sides, in m^3/s. Like a stage, it writes the
   boundary's INFLOW. */
void side_outflows(const Work *w, const int32_t *sides, int64_t count, double rusanov,
                   double *outflows)
{
    traces(w)[SIDE_NODES[0][0] * w->stride + right_cell(w, -1)].depth = -1;
    for (int64_t start = 0; start < count; start += BLOCK) {
        const int64_t some = block_length(start, count, BLOCK);
        int32_t pairs[2 * BLOCK];
        Faces f;
        for (int64_t i = 0; i < some; i++)
            memcpy(pairs + 2 * i, w->edge_sides + 2L * w->cell_edges[sides[start + i]], 8);
        solve_faces(w, pairs, some, rusanov, &f);
        for (int64_t i = 0; i < some; i++) {
            double minus_ones[NODES_PER_SIDE], gains[NODES_PER_SIDE];
            const int right = pairs[2 * i] != sides[start + i];
            for (int node = 0; node < NODES_PER_SIDE; node++)
                minus_ones[node] = -1, gains[node] = f.residuals[node][right][0][i];
            outflows[start + i] = symmetric_dot(minus_ones, gains);
        }
    }
}

/* Lists the cells that may come within `margin` of the line x0, y0, x1, y1, and returns their count.
   `places` is room for a byte for each of the `points`. */
int64_t find_cells_near_line(const Work *w, int64_t points, const double *line, double margin,
                             uint8_t *restrict places, int64_t *found)
{
    const double x0 = line[0], y0 = line[1], dx = line[2] - x0, dy = line[3] - y0;
    const double squared = dx * dx + dy * dy, room = margin * sqrt(squared);
    for (int64_t i = 0; i < points; i++) { /* a bit for each side of the line's rectangle */
        const double x = w->points[2 * i] - x0, y = w->points[2 * i + 1] - y0;
        const double left = dx * y - dy * x, along = dx * x + dy * y;
        places[i] = (left > room) | (left < -room) << 1 | (along < 0) << 2 | (along > squared) << 3;
    }
    int64_t count = 0;
    for (int64_t cell = 0; cell < w->cells; cell++) {
        const int32_t *corner = w->cell_points + 3 * cell;
        if (!(places[corner[0]] & places[corner[1]] & places[corner[2]])) found[count++] = cell;
    }
    return count;
}
