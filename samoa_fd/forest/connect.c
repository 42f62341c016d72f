/* Vertices and edges for a stretch of leaves that are known by root, path and level alone. */

/* Every vertex and edge of the trees above the leaves gets a name; the roots' keep their numbers.
 */
typedef struct {
    int64_t vertices, edges; /* named so far */
    int32_t *root_vertices, *root_edges;
    double *points;
    int32_t *edge_root;
    int32_t *middle, *halves; /* of each edge, or 0; the half at the lesser vertex comes first */
} Trees;

typedef struct {
    int32_t vertex[3], edge[3];
} Names;

static void cut_edge(Trees *t, int32_t edge, int64_t a, int64_t b)
{
    int64_t middle = t->middle[edge] = t->vertices++;
    for (int axis = 0; axis < 2; axis++)
        t->points[2 * middle + axis] = 0.5 * (t->points[2 * a + axis] + t->points[2 * b + axis]);
    t->halves[edge] = t->edges;
    t->edge_root[t->edges] = t->edge_root[t->edges + 1] = t->edge_root[edge];
    t->edges += 2;
}

/* Names the leaves from `next` on that lie below a node, and returns the leaf after them. */
static int64_t name_leaves(Trees *t, Leaves *leaves, int64_t next, const Names *node, int level)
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
        Names first = {{v[0], middle, v[1]}, {between, e[2], halves + (v[0] > v[2])}};
        next = name_leaves(t, leaves, next, &first, level + 1);
        if (next == leaves->cells) return next;
    }
    Names second = {{v[1], middle, v[2]}, {halves + (v[2] > v[0]), e[0], between}};
    return name_leaves(t, leaves, next, &second, level + 1);
}

/* Replaces a name by a number in the order of first use, so that numbers follow the curve, and
   lists the name under that number. Returns whether this was the first use. There is no branch,
   since first uses come in no pattern that a processor could learn. */
static inline int32_t renumber(int32_t *name, int32_t *number_of, int32_t *name_of, int32_t next)
{
    int32_t old = *name, number = number_of[old], is_new = (uint32_t)number >> 31;
    *name = number_of[old] = number + (-is_new & (next + 1));
    name_of[next] = old;
    return is_new;
}

/* Needs -1 in all numbers and `edge_sides`. Counts the vertices and edges. */
static void number_along_curve(Leaves *new, int32_t *vertex_numbers, int32_t *edge_numbers,
                               int32_t *vertex_names, int32_t *edge_names)
{
    int32_t *corners = new->cell_vertices, *edges = new->cell_edges, *sides = new->edge_sides;
    int32_t vertex = 0, edge = 0;
    for (int32_t i = 0, count = 3 * new->cells; i < count; i++) {
        vertex += renumber(corners + i, vertex_numbers, vertex_names, vertex);
        int32_t is_new = renumber(edges + i, edge_numbers, edge_names, edge);
        sides[2L * edges[i] + 1 - is_new] = i;
        edge += is_new;
    }
    new->vertices = vertex, new->edges = edge;
}

/* The leaves must follow each other without a gap. Fills in their `cell_vertices`, `cell_edges` and
   `edge_sides`, counts their `vertices` and `edges`, and lists the names of these. `numbers` has
   room for every name. */
void connect_leaves(Trees *t, Leaves *leaves, int32_t *numbers, int32_t *vertex_names,
                    int32_t *edge_names)
{
    for (int64_t next = 0; next < leaves->cells;) {
        Names root;
        memcpy(root.vertex, t->root_vertices + 3L * leaves->root[next], sizeof root.vertex);
        memcpy(root.edge, t->root_edges + 3L * leaves->root[next], sizeof root.edge);
        next = name_leaves(t, leaves, next, &root, 0);
    }
    memset(numbers, -1, 4 * (t->vertices + t->edges));
    number_along_curve(leaves, numbers, numbers + t->vertices, vertex_names, edge_names);
}
