/* Loops over the closures of cells, from which Firedrake's numberings follow.

   A closure has 7 points of the DMPlex: a cell's vertices from the oldest to the newest, the edges
   opposite them, and the cell. */
#include <stdint.h>

#if INDEX_BYTES == 8
typedef int64_t PetscInt;
#else
typedef int32_t PetscInt;
#endif

/* The closures of a forest's cells, and the cones of its cells and then of its edges.

   An edge starts at its older vertex. A cell's cone lists its edges anticlockwise from its oldest
   vertex, and an edge that points the other way has the orientation -1 there. `permutation` is
   Firedrake's orientation of the cell: the rank of that order among those of the three edges. */
void close_cells(int64_t cells, int64_t vertices, const int32_t *cell_vertices,
                 const int32_t *cell_edges, const int64_t *by_age, const uint8_t *anticlockwise,
                 int32_t *closures, int32_t *cones, int32_t *orientations, int8_t *permutation)
{
    for (int64_t cell = 0; cell < cells; cell++) {
        const int64_t *corner = by_age + 3 * cell;
        int32_t *closure = closures + 7 * cell, *cone = cones + 3 * cell;
        for (int k = 0; k < 3; k++)
            closure[k] = cells + cell_vertices[3 * cell + corner[k]];
        for (int k = 0; k < 3; k++) {
            const int64_t edge = cell_edges[3 * cell + corner[k]];
            closure[3 + k] = cells + vertices + edge;
            cones[3 * cells + 2 * edge] = closure[k == 0];
            cones[3 * cells + 2 * edge + 1] = closure[2 - (k == 2)];
        }
        closure[6] = cell;
        const int with_age = anticlockwise[cell] == ((corner[1] - corner[0] + 3) % 3 == 1);
        cone[0] = closure[4 + with_age], cone[1] = closure[3], cone[2] = closure[5 - with_age];
        orientations[3 * cell + 1] = with_age - 1, orientations[3 * cell + 2] = -1;
        permutation[cell] = 2 + with_age;
    }
}

/* Orders the points by the last closure that has them. `seen` starts as zeros. */
void order_points(int64_t cells, const int32_t *closures, int64_t points, uint8_t *seen,
                  int32_t *order)
{
    for (int64_t k = 7 * cells - 1; points > 0; k--) {
        order[points - 1] = closures[k];
        points -= !seen[closures[k]];
        seen[closures[k]] = 1;
    }
}

/* Each edge's cells as 3 * cell + side, in the order of its support. `sides` starts as -1. */
void find_sides(int64_t cells, const int32_t *closures, int64_t first_edge, int32_t *sides)
{
    for (int64_t cell = 0; cell < cells; cell++)
        for (int k = 0; k < 3; k++) {
            int32_t *pair = sides + 2 * (closures[7 * cell + 3 + k] - first_edge);
            pair[pair[0] >= 0] = 3 * cell + k;
        }
}

/* Adds to a mask of edges the ends of those edges. */
void add_ends(int64_t cells, const int32_t *closures, uint8_t *mask)
{
    for (const int32_t *point = closures; point < closures + 7 * cells; point += 7) {
        const uint8_t a = mask[point[3]], b = mask[point[4]], c = mask[point[5]];
        mask[point[0]] |= b | c, mask[point[1]] |= a | c, mask[point[2]] |= a | b;
    }
}

/* Each point's first node, if the points get `counts` nodes each in this order. */
void find_offsets(int64_t points, const int32_t *order, const int32_t *counts, int32_t *offsets)
{
    for (int64_t k = 0, offset = 0; k < points; offset += counts[order[k++]])
        offsets[order[k]] = offset;
}

/* Gives a range of a PetscSection's points `count` nodes each. Returns PETSc's error code. */
int64_t set_counts(int64_t set_dof, int64_t section, int64_t first, int64_t stop, int64_t count)
{
    int status = 0;
    for (int64_t point = first; point < stop && !status; point++)
        status = ((int (*)(void *, PetscInt, PetscInt))set_dof)((void *)section, point, count);
    return status;
}

/* Node j of a cell lies on the point `entity[j]` of its closure. Its place among the nodes of that
   point is `place[p][j]`, where p is the cell's permutation. */
void list_nodes(int64_t cells, const int32_t *closures, const int8_t *permutation,
                const int32_t *offsets, int64_t size, const int32_t *entity, const int32_t *place,
                int32_t *nodes)
{
    for (int64_t cell = 0; cell < cells; cell++)
        for (int64_t j = 0; j < size; j++)
            *nodes++ = offsets[closures[7 * cell + entity[j]]] + place[permutation[cell] * size + j];
}
