/* One round of conforming bisection and coarsening. _triangles.py gives the corner convention. */
#include <stdint.h>
#include <string.h>

/* A Writer that is never passed by address stays in registers. */
#define INLINE static inline __attribute__((always_inline))

typedef struct {
    int64_t cells, edges, vertices;
    int32_t *root;
    uint64_t *path;
    uint8_t *level;
    int32_t *cell_vertices, *cell_edges, *edge_sides, *edge_root;
    double *points;
} Leaves;

/* Decides which edges are cut and which vertices stay, and counts what that makes. */
void plan(const Leaves *old, const int8_t *marks, uint8_t *cut, uint8_t *stays, int64_t *counts)
{
    const int32_t *edges = old->cell_edges, *sides = old->edge_sides;
    int64_t cuts = 0, bisections = 0;
    memset(cut, 0, old->edges);
    for (int64_t cell = 0; cell < old->cells; cell++) {
        if (marks[cell] <= 0) continue;
        /* Closure: a cell with any side cut must have side 1 cut. Of an edge's two cells, the
           one that we came from has that already, so the cuts form a chain. */
        for (int32_t side = 3 * cell + 1; !cut[edges[side]];) {
            int32_t edge = edges[side];
            int32_t across = sides[2 * edge] + sides[2 * edge + 1] - side;
            cut[edge] = 1;
            cuts++;
            bisections += across < 0 ? 1 : 2;
            if (across >= 0) side = across / 3 * 3 + 1;
        }
    }

    /* A vertex goes only if it is the newest of every cell around it, and all of them agree. */
    memset(stays, 0, old->vertices);
    for (int64_t cell = 0; cell < old->cells; cell++) {
        const int32_t *vertex = old->cell_vertices + 3 * cell;
        stays[vertex[0]] = stays[vertex[2]] = 1;
        stays[vertex[1]] |= (marks[cell] >= 0) | (old->level[cell] == 0) | cut[edges[3 * cell + 1]];
    }
    int64_t removed = 0, merged = 0;
    for (int64_t vertex = 0; vertex < old->vertices; vertex++) removed += !stays[vertex];
    if (removed)
        for (int64_t cell = 0; cell < old->cells; cell++)
            merged += !stays[old->cell_vertices[3 * cell + 1]];
    counts[0] = cuts, counts[1] = bisections, counts[2] = removed, counts[3] = merged / 2;
}

/* While the new leaves are written, vertices and edges go by names made from old numbers:
     old vertex v: v                the middle of old edge e: vertices + e
     old edge e: 2e                 its halves: 2e at the lower-numbered end, and 2e + 1
   and edges inside old cells take names from 2 * edges up. They get numbers on first use, so
   that numbers follow the curve. */
typedef struct {
    int32_t vertex[3], edge[3];
} Names;

typedef struct {
    Leaves old, new;
    const uint8_t *cut;
    int32_t *vertex_number, *edge_number, *origin;
    int32_t unused_name;
} Writer;

INLINE void write_cell(Writer *w, int32_t from, Names names, uint64_t path, int level)
{
    Leaves *new = &w->new;
    int32_t cell = new->cells++;
    w->origin[cell] = from;
    new->root[cell] = w->old.root[from];
    new->path[cell] = path;
    new->level[cell] = level;
    for (int k = 0; k < 3; k++) {
        /* Without branches: first uses come in no pattern that a processor can learn. */
        int32_t vertex = w->vertex_number[names.vertex[k]], edge = w->edge_number[names.edge[k]];
        int32_t new_vertex = vertex < 0, new_edge = edge < 0;
        vertex += -new_vertex & (int32_t)(new->vertices + 1);
        edge += -new_edge & (int32_t)(new->edges + 1);
        new->vertices += new_vertex;
        new->edges += new_edge;
        new->cell_vertices[3 * cell + k] = w->vertex_number[names.vertex[k]] = vertex;
        new->cell_edges[3 * cell + k] = w->edge_number[names.edge[k]] = edge;
        new->edge_sides[2 * edge + 1 - new_edge] = 3 * cell + k;
    }
}

INLINE void bisect(Writer *w, Names parent, Names child[2])
{
    const int32_t *v = parent.vertex, *e = parent.edge;
    int32_t middle = w->old.vertices + e[1] / 2, between = w->unused_name++;
    child[0] = (Names){{v[0], middle, v[1]}, {between, e[2], e[1] + (v[0] > v[2])}};
    child[1] = (Names){{v[1], middle, v[2]}, {e[1] + (v[2] > v[0]), e[0], between}};
}

INLINE uint64_t turn(int second, int level) { return (uint64_t)second << (63 - level); }

INLINE void write_descendants(Writer *w, int32_t from, Names names)
{
    int level = w->old.level[from];
    Names child[2], grandchild[2];
    bisect(w, names, child);
    for (int i = 0; i < 2; i++) {
        uint64_t path = w->old.path[from] | turn(i, level);
        if (!w->cut[child[i].edge[1] / 2]) {
            write_cell(w, from, child[i], path, level + 1);
            continue;
        }
        bisect(w, child[i], grandchild);
        for (int j = 0; j < 2; j++)
            write_cell(w, from, grandchild[j], path | turn(j, level + 1), level + 2);
    }
}

INLINE void write_inherited(Writer *w)
{
    const Leaves *old = &w->old;
    for (int64_t vertex = 0; vertex < old->vertices; vertex++) {
        int32_t number = w->vertex_number[vertex];
        if (number >= 0) memcpy(w->new.points + 2 * number, old->points + 2 * vertex, 16);
    }
    for (int64_t edge = 0; edge < old->edges; edge++) {
        const int32_t *numbers = w->edge_number + 2 * edge;
        if (numbers[0] >= 0) w->new.edge_root[numbers[0]] = old->edge_root[edge];
        if (!w->cut[edge]) continue;
        w->new.edge_root[numbers[1]] = old->edge_root[edge];
        int32_t side = old->edge_sides[2 * edge];
        const int32_t *vertex = old->cell_vertices + side / 3 * 3;
        const double *a = old->points + 2 * vertex[(side + 1) % 3];
        const double *b = old->points + 2 * vertex[(side + 2) % 3];
        double *middle = w->new.points + 2 * w->vertex_number[old->vertices + edge];
        for (int axis = 0; axis < 2; axis++) middle[axis] = 0.5 * (a[axis] + b[axis]);
    }
}

/* Carries out a plan. `origin` gets the first old cell that each new one overlaps. */
void rewrite(const Leaves *old, const uint8_t *cut, const uint8_t *stays, int64_t bisections,
             int32_t *vertex_number, int32_t *edge_number, Leaves *new, int32_t *origin)
{
    memset(vertex_number, -1, 4 * (old->vertices + old->edges));
    memset(edge_number, -1, 4 * (2 * old->edges + bisections));
    memset(new->edge_sides, -1, 8 * new->edges);
    memset(new->edge_root, -1, 4 * new->edges);
    Writer w = {*old, *new, cut, vertex_number, edge_number, origin, 2 * old->edges};
    w.new.cells = w.new.edges = w.new.vertices = 0;

    for (int32_t cell = 0; cell < w.old.cells; cell++) {
        const int32_t *v = w.old.cell_vertices + 3 * cell, *e = w.old.cell_edges + 3 * cell;
        Names names = {{v[0], v[1], v[2]}, {2 * e[0], 2 * e[1], 2 * e[2]}};
        if (cut[e[1]]) {
            write_descendants(&w, cell, names);
        } else if (stays[v[1]]) {
            write_cell(&w, cell, names, w.old.path[cell], w.old.level[cell]);
        } else {
            /* This cell and the next are siblings. Their joined edge takes the lesser name,
               on which the pair across it agrees. */
            int32_t joined = e[2] < e[3] ? e[2] : e[3];
            Names parent = {{v[0], v[2], v[5]}, {2 * e[4], 2 * joined, 2 * e[1]}};
            write_cell(&w, cell, parent, w.old.path[cell], w.old.level[cell] - 1);
            cell++;
        }
    }
    write_inherited(&w);
}
