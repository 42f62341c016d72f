/* What a face needs of a cell on another rank. The ghost across shared edge j stands at cell
   `cells + j`, and its side 0 is that edge, with the nodes in the order of our own side. */

enum {
    GHOST_WIDTH = 4 * NODES_PER_SIDE + 2
}; /* the Traces, the wet fraction and the bank's height */

/* Whether a side's nodes start at the newer of its two vertices. `ends` is a row of the forest's
   `shared_ends`. Messages list the nodes from the older vertex on, on which both ranks agree. */
INLINE int starts_at_newer(const int32_t *ends) { return (ends[1] + 1) % 3 == ends[0] % 3; }

void pack_ghosts(const Work *w, const int32_t *ends, const int64_t *places, int64_t count,
                 double *rows)
{
    const int64_t n = w->stride;
    for (int64_t i = 0; i < count; i++, rows += GHOST_WIDTH) {
        const int32_t *end = ends + 2 * places[i], cell = end[0] / 3;
        const int32_t side = 3 - end[0] % 3 - end[1] % 3, reversed = starts_at_newer(end);
        for (int k = 0; k < NODES_PER_SIDE; k++)
            copy_record(rows + 4 * k,
                        traces(w) + SIDE_NODES[side][oriented_node(k, reversed)] * n + cell);
        rows[4 * NODES_PER_SIDE] = w->derived[WET_FRACTION * n + cell];
        rows[4 * NODES_PER_SIDE + 1] = w->derived[BANK_HEIGHT * n + cell];
    }
}

void unpack_ghosts(const Work *w, const int32_t *ends, int64_t count, const double *rows)
{
    const int64_t n = w->stride;
    for (int64_t ghost = w->cells; count--; ghost++, rows += GHOST_WIDTH, ends += 2) {
        const int reversed = starts_at_newer(ends);
        for (int k = 0; k < NODES_PER_SIDE; k++)
            copy_record(traces(w) + SIDE_NODES[0][oriented_node(k, reversed)] * n + ghost,
                        rows + 4 * k);
        w->derived[WET_FRACTION * n + ghost] = rows[4 * NODES_PER_SIDE];
        w->derived[BANK_HEIGHT * n + ghost] = rows[4 * NODES_PER_SIDE + 1];
    }
}
