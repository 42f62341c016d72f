/* The range of some values over the cells around each vertex. */

INLINE void raise_to(Record *restrict record, const Record *restrict values)
{
#pragma omp simd simdlen(4)
    for (int i = 0; i < 4; i++) record->of[i] = larger(values->of[i], record->of[i]);
}

/* Each vertex keeps the greatest of some values around it, and the greatest of their negatives. */
INLINE void clear_vertices(const Work *w)
{
    double *values = w->at_vertices;
    for (int64_t i = 0, count = 8 * RANGES * w->vertices; i < count; i++) values[i] = -INFINITY;
}

INLINE void raise_vertex(const Work *w, int64_t vertex, const Record *up, const Record *down)
{
    raise_to(at_vertex(w, vertex), up);
    raise_to(at_vertex(w, vertex) + 1, down);
}

INLINE void raise_corners(const Work *w, int64_t start, int64_t count, const Record *up,
                          const Record *down)
{
    for (int64_t i = 0; i < count; i++) {
        UNROLLED
        for (int k = 0; k < 3; k++)
            raise_vertex(w, w->cell_vertices[3 * (start + i) + k], up + i, down + i);
    }
}

INLINE void raise_ends(const Work *w, int32_t edge, Record up, Record down)
{
    int32_t side = w->edge_sides[2 * edge];
    for (int end = 1; end <= 2; end++)
        raise_vertex(w, w->cell_vertices[side / 3 * 3 + (side + end) % 3], &up, &down);
}

INLINE void gather_bounds(const Work *w, int64_t start, int64_t count, Record up[3][BLOCK],
                          Record down[3][BLOCK])
{
    for (int64_t i = 0; i < count; i++) {
        UNROLLED
        for (int k = 0; k < 3; k++) {
            const Record *bounds = at_vertex(w, w->cell_vertices[3 * (start + i) + k]);
            copy_record(&up[k][i], bounds), copy_record(&down[k][i], bounds + 1);
        }
    }
}

/* These two spread the greatest of some bytes by one ring of cells. */
void spread_to_vertices(const Work *work, const uint8_t *values, uint8_t *spread)
{
    const Work w = *work;
    for (int64_t cell = 0; cell < w.cells; cell++) {
        uint8_t value = values[cell];
        UNROLLED
        for (int k = 0; k < 3; k++) {
            uint8_t *at = spread + w.cell_vertices[3 * cell + k];
            *at = *at > value ? *at : value;
        }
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
