/* Plans a round of conforming bisection and coarsening. _triangles.py has the corners' order. */
#include <stdint.h>
#include <string.h>

/* The arrays of a Forest, whose docstring describes them. A "side" is 3 * cell + k. */
typedef struct {
    int64_t cells, edges, vertices;
    int32_t *root;
    uint64_t *path;
    uint8_t *level;
    int32_t *cell_vertices, *cell_edges, *edge_sides, *edge_root;
    int32_t *open_edges; /* those with one cell here: on the boundary, or shared with a rank */
    double *points;
} Leaves;

/* Indices into `counts`: cut edges, bisected cells, removed vertices and merged pairs of cells. */
enum { CUTS, BISECTIONS, REMOVED, MERGES };

/* Closure: a cell with any side cut must have side 1 cut. Of an edge's two cells, the one that we
   came from has that already, so the cuts form a chain. */
static inline void cut_chain(const Leaves *old, int32_t side, uint8_t *cut, int64_t *counts)
{
    const int32_t *edges = old->cell_edges, *sides = old->edge_sides;
    while (!cut[edges[side]]) {
        int32_t edge = edges[side], across = sides[2 * edge] + sides[2 * edge + 1] - side;
        cut[edge] = 1;
        counts[CUTS]++;
        counts[BISECTIONS] += across < 0 ? 1 : 2;
        if (across >= 0) side = across / 3 * 3 + 1;
    }
}

void cut_marked(const Leaves *old, const int8_t *marks, uint8_t *cut, int64_t *counts)
{
    for (int64_t cell = 0, cells = old->cells; cell < cells; cell++)
        if (marks[cell] > 0) cut_chain(old, 3 * cell + 1, cut, counts);
}

/* Continues the closure from shared edges that other ranks have cut. */
void cut_shared_edges(const Leaves *old, const int32_t *edges, int64_t count, uint8_t *cut,
                int64_t *counts)
{
    for (int64_t i = 0; i < count; i++) {
        int32_t side = old->edge_sides[2L * edges[i]];
        cut_chain(old, side, cut, counts);
        cut_chain(old, side / 3 * 3 + 1, cut, counts);
    }
}

/* A vertex is removed only if it is the newest (corner 1) of every cell around it, and each of
   those is marked to coarsen, is no root, and is not being bisected. */
void find_kept_vertices(const Leaves *old, const int8_t *marks, const uint8_t *cut, uint8_t *kept)
{
    const int32_t *edges = old->cell_edges, *corners = old->cell_vertices;
    const uint8_t *level = old->level;
    for (int64_t cell = 0, cells = old->cells; cell < cells; cell++) {
        const int32_t *vertex = corners + 3 * cell;
        int keeps = marks[cell] >= 0 || level[cell] == 0 || cut[edges[3 * cell + 1]];
        kept[vertex[0]] = kept[vertex[2]] = 1;
        kept[vertex[keeps]] = 1; /* corner 1 if the cell cannot merge, else corner 0 again */
    }
}

void count_merges(const Leaves *old, const uint8_t *kept, int64_t *counts)
{
    const int32_t *corners = old->cell_vertices;
    int64_t removed = 0, merged = 0;
    for (int64_t vertex = 0; vertex < old->vertices; vertex++) removed += !kept[vertex];
    if (removed)
        for (int64_t cell = 0; cell < old->cells; cell++) merged += !kept[corners[3 * cell + 1]];
    counts[REMOVED] = removed, counts[MERGES] = merged / 2;
}
