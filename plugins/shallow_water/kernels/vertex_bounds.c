/* The range of some values over the cells around each vertex. A vertex holds their maxima, and the
   maxima of their negatives, so that one operation serves both bounds. */

INLINE void maximise(Record *restrict record, const Record *restrict values)
{
#pragma omp simd simdlen(4)
    for (int i = 0; i < 4; i++) record->of[i] = larger(values->of[i], record->of[i]);
}

/* Resets the vertices from `cleared` on that some cells use, and returns the first that is not yet
   reset. Vertices are numbered in the order of their first use, so these stay in the cache until
   they are used. */
INLINE int32_t clear_vertices(const Work *w, int64_t start, int64_t end, int32_t cleared)
{
    int32_t last = cleared - 1;
    for (int64_t i = 3 * start; i < 3 * end; i++)
        last = w->cell_vertices[i] > last ? w->cell_vertices[i] : last;
    double *values = (double *)at_vertex(w, cleared);
    for (int64_t i = 0; i < 8L * RANGES * (last + 1 - cleared); i++) values[i] = -INFINITY;
    return last + 1;
}

INLINE void maximise_vertex(const Work *w, int64_t vertex, const Record *upper,
                            const Record *minus_lower)
{
    maximise(at_vertex(w, vertex), upper);
    maximise(at_vertex(w, vertex) + 1, minus_lower);
}

/* Takes each cell's values into the bounds at its three vertices. Consecutive cells share vertices
   and would wait for each other, so the two halves of a block take turns. */
INLINE void maximise_corners(const Work *w, int64_t start, int64_t count, const Record *upper,
                             const Record *minus_lower)
{
    const int32_t *vertices = w->cell_vertices + 3 * start;
    for (int64_t first = 0, second = count / 2; second < count; first++, second++) {
        UNROLLED
        for (int k = 0; k < 3; k++) {
            maximise_vertex(w, vertices[3 * first + k], upper + first, minus_lower + first);
            maximise_vertex(w, vertices[3 * second + k], upper + second, minus_lower + second);
        }
    }
}

INLINE void maximise_edge_ends(const Work *w, int32_t edge, Record upper, Record minus_lower)
{
    int32_t side = w->edge_sides[2 * edge];
    for (int end = 1; end <= 2; end++)
        maximise_vertex(w, w->cell_vertices[side / 3 * 3 + (side + end) % 3], &upper, &minus_lower);
}

/* The bounds at a block's corners, by corner and quantity. */
typedef struct {
    Row upper[3][4], minus_lower[3][4];
} Bounds;

/* Reads the first `width` upper and lower bounds. */
INLINE void gather_bounds(const Work *w, int64_t start, int64_t count, int width, Bounds *bounds)
{
    for (int k = 0; k < 3; k++) {
        const uint32_t *vertices = (const uint32_t *)w->cell_vertices + 3 * start + k;
        read_rows((Selection){at_vertex(w, 0), vertices, 3, 2 * RANGES}, count, width,
                  bounds->upper[k]);
        read_rows((Selection){at_vertex(w, 0) + 1, vertices, 3, 2 * RANGES}, count, width,
                  bounds->minus_lower[k]);
    }
}
