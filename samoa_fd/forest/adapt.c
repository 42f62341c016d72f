/* One round of conforming bisection and coarsening. _triangles.py gives the corner convention. */
#include <stdint.h>
#include <string.h>

typedef struct {
    int64_t cells, edges, vertices;
    int32_t *root;
    uint64_t *path;
    uint8_t *level;
    int32_t *cell_vertices, *cell_edges, *edge_sides, *edge_root;
    int32_t *open_edges; /* those with one cell here: on the boundary, or shared with a rank */
    double *points;
} Leaves;

enum { CUTS, BISECTIONS, REMOVED, MERGES }; /* the counts of a plan */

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

/* Takes up the chains that other ranks have followed to these shared edges. */
void cut_listed(const Leaves *old, const int32_t *edges, int64_t count, uint8_t *cut,
                int64_t *counts)
{
    for (int64_t i = 0; i < count; i++) {
        int32_t side = old->edge_sides[2L * edges[i]];
        cut_chain(old, side, cut, counts);
        cut_chain(old, side / 3 * 3 + 1, cut, counts);
    }
}

/* A vertex goes only if it is the newest of every cell around it, and all of them agree. */
void find_staying(const Leaves *old, const int8_t *marks, const uint8_t *cut, uint8_t *stays)
{
    const int32_t *edges = old->cell_edges, *corners = old->cell_vertices;
    const uint8_t *level = old->level;
    for (int64_t cell = 0, cells = old->cells; cell < cells; cell++) {
        const int32_t *vertex = corners + 3 * cell;
        int keeps = marks[cell] >= 0 || level[cell] == 0 || cut[edges[3 * cell + 1]];
        stays[vertex[0]] = stays[vertex[2]] = 1;
        stays[vertex[keeps]] = 1;
    }
}

void count_merges(const Leaves *old, const uint8_t *stays, int64_t *counts)
{
    const int32_t *corners = old->cell_vertices;
    int64_t removed = 0, merged = 0;
    for (int64_t vertex = 0; vertex < old->vertices; vertex++) removed += !stays[vertex];
    if (removed)
        for (int64_t cell = 0; cell < old->cells; cell++) merged += !stays[corners[3 * cell + 1]];
    counts[REMOVED] = removed, counts[MERGES] = merged / 2;
}

/* While the new leaves are written, vertices and edges go by names. Old ones keep their numbers as
   names, so that unchanged cells are copied as they are. Of a cut edge e, the middle is named
   vertices + e, and the halves e and edges + e. Edges inside old cells follow from 2 * edges up. */
typedef struct {
    int32_t vertex[3], edge[3];
} Names;

typedef struct {
    const Leaves *old;
    Leaves *new;
    const uint8_t *cut;
    int32_t *origin;
    int32_t written, unused_name;
} Writer;

static void write_cell(Writer *w, int32_t from, Names names, uint64_t path, int level)
{
    int64_t cell = w->written++;
    w->origin[cell] = from;
    w->new->root[cell] = w->old->root[from];
    w->new->path[cell] = path;
    w->new->level[cell] = level;
    memcpy(w->new->cell_vertices + 3 * cell, names.vertex, sizeof names.vertex);
    memcpy(w->new->cell_edges + 3 * cell, names.edge, sizeof names.edge);
}

static void copy_cells(Writer *w, int64_t from, int32_t count)
{
    int64_t to = w->written;
    memcpy(w->new->root + to, w->old->root + from, 4L * count);
    memcpy(w->new->path + to, w->old->path + from, 8L * count);
    memcpy(w->new->level + to, w->old->level + from, count);
    memcpy(w->new->cell_vertices + 3 * to, w->old->cell_vertices + 3 * from, 12L * count);
    memcpy(w->new->cell_edges + 3 * to, w->old->cell_edges + 3 * from, 12L * count);
    for (int32_t i = 0, *origin = w->origin + to; i < count; i++) origin[i] = from + i;
    w->written += count;
}

/* Writes a cell, or if its side 1 is an old edge that is cut, its descendants. */
static void write_leaves(Writer *w, int32_t from, Names cell, uint64_t path, int level)
{
    const int32_t *v = cell.vertex, *e = cell.edge, edges = w->old->edges;
    if (level - w->old->level[from] == 2 || !w->cut[e[1]]) {
        write_cell(w, from, cell, path, level);
        return;
    }
    int32_t middle = w->old->vertices + e[1], between = w->unused_name++;
    Names first = {{v[0], middle, v[1]}, {between, e[2], e[1] + edges * (v[0] > v[2])}};
    Names second = {{v[1], middle, v[2]}, {e[1] + edges * (v[2] > v[0]), e[0], between}};
    write_leaves(w, from, first, path, level + 1);
    write_leaves(w, from, second, path | 1ULL << (63 - level), level + 1);
}

static void write_cells(Writer *w, const uint8_t *stays)
{
    const Leaves old = *w->old;
    const uint8_t *cut = w->cut;
    for (int64_t cell = 0; cell < old.cells; cell++) {
        int64_t start = cell;
        while (cell < old.cells && !cut[old.cell_edges[3 * cell + 1]] &&
               stays[old.cell_vertices[3 * cell + 1]])
            cell++;
        if (cell > start) copy_cells(w, start, cell - start);
        if (cell == old.cells) break;
        const int32_t *v = old.cell_vertices + 3 * cell, *e = old.cell_edges + 3 * cell;
        if (cut[e[1]]) {
            Names names = {{v[0], v[1], v[2]}, {e[0], e[1], e[2]}};
            write_leaves(w, cell, names, old.path[cell], old.level[cell]);
        } else {
            /* This cell and the next are siblings. Their joined edge takes the lesser name, on
               which the pair across it agrees. */
            Names parent = {{v[0], v[2], v[5]}, {e[4], e[2] < e[3] ? e[2] : e[3], e[1]}};
            write_cell(w, cell, parent, old.path[cell], old.level[cell] - 1);
            cell++;
        }
    }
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

static void place_vertices(const Leaves *old, const int32_t *name_of, Leaves *new)
{
    for (int64_t vertex = 0, count = new->vertices; vertex < count; vertex++) {
        int64_t a = name_of[vertex], b = a;
        if (a >= old->vertices) {
            int32_t side = old->edge_sides[2 * (a - old->vertices)];
            a = old->cell_vertices[side / 3 * 3 + (side + 1) % 3];
            b = old->cell_vertices[side / 3 * 3 + (side + 2) % 3];
        }
        const double *p = old->points + 2 * a, *q = old->points + 2 * b;
        double x = 0.5 * (p[0] + q[0]), y = 0.5 * (p[1] + q[1]);
        new->points[2 * vertex] = x, new->points[2 * vertex + 1] = y;
    }
}

static void place_edges(const Leaves *old, const int32_t *name_of, Leaves *new)
{
    const int64_t edges = old->edges;
    int32_t *open = new->open_edges;
    for (int64_t edge = 0, count = new->edges; edge < count; edge++) {
        int64_t name = name_of[edge];
        if (new->edge_sides[2 * edge + 1] < 0) *open++ = edge;
        if (name < 2 * edges)
            new->edge_root[edge] = old->edge_root[name < edges ? name : name - edges];
        else
            new->edge_root[edge] = -1;
    }
}

/* Carries out a plan. `origin` gets the first old cell that each new one overlaps. `numbers` has
   room for every name, and `names` for the new vertices and edges and two more. */
void rewrite(const Leaves *old, const uint8_t *cut, const uint8_t *stays, int64_t bisections,
             int32_t *numbers, int32_t *names, Leaves *new, int32_t *origin)
{
    write_cells(&(Writer){old, new, cut, origin, 0, 2 * old->edges}, stays);
    memset(numbers, -1, 4 * (old->vertices + 3 * old->edges + bisections));
    memset(new->edge_sides, -1, 8 * new->edges);
    int32_t *edge_names = names + new->vertices + 1;
    number_along_curve(new, numbers, numbers + old->vertices + old->edges, names, edge_names);
    place_vertices(old, names, new);
    place_edges(old, edge_names, new);
}
