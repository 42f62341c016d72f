/* What a face needs of a cell on another rank. The ghost across shared edge j stands at cell
   `cells + j`, with the traces along the edge in place of those at its first nodes. */

enum { GHOST_WIDTH = 4 * ENDS + 2 }; /* Traces from the older end on, FRACTION and BANK */

/* `ends` is the forest's `shared_ends`. */
void pack_ghosts(const Work *w, const int32_t *ends, const int64_t *places, int64_t count,
                 double *rows)
{
    const int64_t n = w->stride;
    for (int64_t i = 0; i < count; i++, rows += GHOST_WIDTH) {
        const int32_t *end = ends + 2 * places[i], cell = end[0] / 3;
        const int32_t side = 3 - end[0] % 3 - end[1] % 3, turned = end[1] % 3 == (side + 1) % 3;
        for (int k = 0; k < ENDS; k++)
            copy_record(rows + 4 * k, traces(w) + side_node(side, from_end(k, turned)) * n + cell);
        rows[4 * ENDS] = w->wetness[FRACTION * n + cell];
        rows[4 * ENDS + 1] = w->wetness[BANK * n + cell];
    }
}

void unpack_ghosts(const Work *w, const int32_t *ends, int64_t count, const double *rows)
{
    const int64_t n = w->stride;
    for (int64_t ghost = w->cells; count--; ghost++, rows += GHOST_WIDTH, ends += 2) {
        int turned = DEGREE && w->cell_vertices[ends[0]] > w->cell_vertices[ends[1]];
        for (int k = 0; k < ENDS; k++)
            copy_record(traces(w) + from_end(k, turned) * n + ghost, rows + 4 * k);
        w->wetness[FRACTION * n + ghost] = rows[4 * ENDS];
        w->wetness[BANK * n + ghost] = rows[4 * ENDS + 1];
    }
}
