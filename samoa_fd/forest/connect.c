/* Builds the vertices and edges of consecutive leaves, given only their root, path and level. */

/* Every vertex and edge of the leaves and their ancestors first gets a provisional id. For those of
   the roots, the id is their index in the roots. */
typedef struct {
    int64_t vertices, edges; /* the ids given out so far */
    int32_t *root_vertices, *root_edges;
    double *points;
    int32_t *edge_root;
    /* For each edge: its midpoint, or 0 while it is not cut; and the first of its two halves, which
       is the one at the vertex with the lower id. */
    int32_t *middle, *halves;
} Trees;

typedef struct {
    int32_t vertex[3], edge[3];
} CellIds;

static void cut_edge(Trees *t, int32_t edge, int64_t a, int64_t b)
{
    int64_t middle = t->middle[edge] = t->vertices++;
    for (int axis = 0; axis < 2; axis++)
        t->points[2 * middle + axis] = 0.5 * (t->points[2 * a + axis] + t->points[2 * b + axis]);
    t->halves[edge] = t->edges;
    t->edge_root[t->edges] = t->edge_root[t->edges + 1] = t->edge_root[edge];
    t->edges += 2;
}

/* Gives ids to the leaves below `node`, from leaf `next` on, and returns the leaf after them. */
static int64_t assign_ids(Trees *t, Leaves *leaves, int64_t next, const CellIds *node, int level)
{
    if (leaves->level[next] == level) {
        memcpy(leaves->cell_vertices + 3 * next, node->vertex, sizeof node->vertex);
        memcpy(leaves->cell_edges + 3 * next, node->edge, sizeof node->edge);
        return next + 1;
    }
    const int32_t *v = node->vertex, *e = node->edge;
    if (!t->middle[e[1]]) cut_edge(t, e[1], v[0], v[2]);
    const int32_t middle = t->middle[e[1]], halves = t->halves[e[1]], between = t->edges++;
    t->edge_root[between] = -1;
    if (!(leaves->path[next] >> (63 - level) & 1)) {
        CellIds first = {{v[0], middle, v[1]}, {between, e[2], halves + (v[0] > v[2])}};
        next = assign_ids(t, leaves, next, &first, level + 1);
        if (next == leaves->cells) return next;
    }
    CellIds second = {{v[1], middle, v[2]}, {halves + (v[2] > v[0]), e[0], between}};
    return assign_ids(t, leaves, next, &second, level + 1);
}

/* Replaces an id by its final number. Numbers are given in the order of first use, so they follow
   the curve, and `id_of` records each number's id. Returns whether this was the first use. The code
   has no branch, since the processor could not predict first uses. */
static inline int32_t renumber(int32_t *id, int32_t *number_of, int32_t *id_of, int32_t next)
{
    int32_t old = *id, number = number_of[old], is_new = (uint32_t)number >> 31;
    *id = number_of[old] = number + (-is_new & (next + 1));
    id_of[next] = old;
    return is_new;
}

/* Needs -1 in all numbers and `edge_sides`. Counts the vertices and edges. */
static void number_along_curve(Leaves *new, int32_t *vertex_numbers, int32_t *edge_numbers,
                               int32_t *vertex_ids, int32_t *edge_ids)
{
    int32_t *corners = new->cell_vertices, *edges = new->cell_edges, *sides = new->edge_sides;
    int32_t vertex = 0, edge = 0;
    for (int32_t i = 0, count = 3 * new->cells; i < count; i++) {
        vertex += renumber(corners + i, vertex_numbers, vertex_ids, vertex);
        int32_t is_new = renumber(edges + i, edge_numbers, edge_ids, edge);
        sides[2L * edges[i] + 1 - is_new] = i;
        edge += is_new;
    }
    new->vertices = vertex, new->edges = edge;
}

/* The leaves must follow each other without a gap. Fills in their `cell_vertices`, `cell_edges` and
   `edge_sides`, counts their `vertices` and `edges`, and lists the ids of these. `numbers` is
   scratch space with an entry for every id. */
void connect_leaves(Trees *t, Leaves *leaves, int32_t *numbers, int32_t *vertex_ids,
                    int32_t *edge_ids)
{
    for (int64_t next = 0; next < leaves->cells;) {
        CellIds root;
        memcpy(root.vertex, t->root_vertices + 3L * leaves->root[next], sizeof root.vertex);
        memcpy(root.edge, t->root_edges + 3L * leaves->root[next], sizeof root.edge);
        next = assign_ids(t, leaves, next, &root, 0);
    }
    memset(numbers, -1, 4 * (t->vertices + t->edges));
    number_along_curve(leaves, numbers, numbers + t->vertices, vertex_ids, edge_ids);
}
