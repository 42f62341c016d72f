/* The range of some values over the cells around each vertex. */

INLINE void raise_to(Record *restrict record, const Record *restrict values)
{
#pragma omp simd simdlen(4)
    for (int i = 0; i < 4; i++) record->of[i] = larger(values->of[i], record->of[i]);
}

/* Each vertex keeps the greatest of some values around it, and the greatest of their negatives.

   Clears the vertices from `cleared` on that some cells need, and returns the next. They are in the
   order of their first use, and so stay in the cache until then. */
INLINE int32_t clear_vertices(const Work *w, int64_t start, int64_t end, int32_t cleared)
{
    int32_t last = cleared - 1;
    for (int64_t i = 3 * start; i < 3 * end; i++)
        last = w->cell_vertices[i] > last ? w->cell_vertices[i] : last;
    double *values = (double *)at_vertex(w, cleared);
    for (int64_t i = 0; i < 8L * RANGES * (last + 1 - cleared); i++) values[i] = -INFINITY;
    return last + 1;
}

INLINE void raise_vertex(const Work *w, int64_t vertex, const Record *up, const Record *down)
{
    raise_to(at_vertex(w, vertex), up);
    raise_to(at_vertex(w, vertex) + 1, down);
}

/* Cells that follow each other share vertices and would wait for each other, so the two halves of
   a block take turns. */
INLINE void raise_corners(const Work *w, int64_t start, int64_t count, const Record *up,
                          const Record *down)
{
    const int32_t *vertices = w->cell_vertices + 3 * start;
    for (int64_t first = 0, second = count / 2; second < count; first++, second++) {
        UNROLLED
        for (int k = 0; k < 3; k++) {
            raise_vertex(w, vertices[3 * first + k], up + first, down + first);
            raise_vertex(w, vertices[3 * second + k], up + second, down + second);
        }
    }
}

INLINE void raise_ends(const Work *w, int32_t edge, Record up, Record down)
{
    int32_t side = w->edge_sides[2 * edge];
    for (int end = 1; end <= 2; end++)
        raise_vertex(w, w->cell_vertices[side / 3 * 3 + (side + end) % 3], &up, &down);
}

/* The records at a block's corners, by corner and quantity. */
typedef struct {
    Row up[3][4], down[3][4];
} Bounds;

/* Takes the first `ups` numbers of the one, and three of the other. */
INLINE void gather_bounds(const Work *w, int64_t start, int64_t count, int ups, Bounds *bounds)
{
    for (int k = 0; k < 3; k++) {
        const uint32_t *vertices = (const uint32_t *)w->cell_vertices + 3 * start + k;
        read_rows((Selection){at_vertex(w, 0), vertices, 3, 2 * RANGES}, count, ups, bounds->up[k]);
        read_rows((Selection){at_vertex(w, 0) + 1, vertices, 3, 2 * RANGES}, count, 3,
                  bounds->down[k]);
    }
}

/* These three spread the greatest of some bytes, the first and the last together by one ring. */
void spread_to_vertices(const Work *work, const uint8_t *values, uint8_t *spread)
{
    const Work w = *work;
    for (int64_t first = 0, second = w.cells / 2; second < w.cells; first++, second++) {
        const uint8_t value[2] = {values[first], values[second]};
        UNROLLED
        for (int k = 0; k < 6; k++) { /* in turns, as in `raise_corners` */
            uint8_t *at = spread + w.cell_vertices[3 * (k % 2 ? second : first) + k / 2];
            *at = *at > value[k % 2] ? *at : value[k % 2];
        }
    }
}

/* One ring more. `wider` starts as a copy, and most cells leave it so. */
void widen_spread(const Work *work, const uint8_t *spread, uint8_t *restrict wider)
{
    const Work w = *work;
    for (const int32_t *v = w.cell_vertices; v < w.cell_vertices + 3 * w.cells; v += 3) {
        const uint8_t a = spread[v[0]], b = spread[v[1]], c = spread[v[2]];
        if (!((a ^ b) | (b ^ c))) continue;
        const uint8_t either = a > b ? a : b, value = either > c ? either : c;
        UNROLLED
        for (int k = 0; k < 3; k++) wider[v[k]] = wider[v[k]] > value ? wider[v[k]] : value;
    }
}

void spread_to_cells(const Work *work, const uint8_t *spread, uint8_t *values)
{
    const Work w = *work;
    for (int64_t cell = 0; cell < w.cells; cell++) {
        const int32_t *v = w.cell_vertices + 3 * cell;
        uint8_t value = spread[v[0]] > spread[v[1]] ? spread[v[0]] : spread[v[1]];
        values[cell] = value > spread[v[2]] ? value : spread[v[2]];
    }
}
