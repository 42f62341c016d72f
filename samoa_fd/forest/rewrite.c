/* Writes the arrays of the adapted forest, from the cut edges and kept vertices of adapt.c.

   Vertices and edges are numbered in the order of their first use along the curve. A run of cells
   that do not change is the first to use the same ones as before, so it is copied with its numbers
   shifted. Only the cells that change are worked through one by one. */

/* A corner and a side of a cell that is being written. `number` points to the new number, which is
   -1 until its first use. `old` is the old number, or -1 for a new vertex or edge. */
typedef struct {
    int32_t *number, old;
    double x, y;
} Corner;

typedef struct {
    int32_t *number, old, root;
} Side;

typedef struct {
    const Leaves *old;
    Leaves *new;
    const uint8_t *cut;
    int32_t *origin;
    /* New numbers by old number. For a cut edge it is the index of its triple in `cuts`. */
    int32_t *vertex_numbers, *edge_numbers;
    /* New numbers of a cut edge's midpoint, and of its halves at its lower and higher vertex. */
    int32_t *cuts;
    int32_t cut_count, cells, vertices, edges; /* written so far */
    int32_t old_vertices, old_edges;           /* used by the old cells read so far */
} Writer;

static inline int32_t one_past_max(const int32_t *numbers, int64_t count, int32_t least)
{
    int32_t greatest = least - 1;
    for (int64_t i = 0; i < count; i++) greatest = numbers[i] > greatest ? numbers[i] : greatest;
    return greatest + 1;
}

/* Shifts up to 32 numbers so that `first` becomes `new_first`. Returns a mask of those below
   `first`, for which the shift is wrong: earlier cells used them, so the caller looks them up. */
static inline uint32_t shift_from(const int32_t *numbers, int32_t count, int32_t first,
                                  int32_t new_first, int32_t *restrict shifted)
{
    uint32_t below = 0;
    for (int32_t i = 0; i < count; i++) {
        shifted[i] = numbers[i] + (new_first - first);
        below |= (uint32_t)(numbers[i] < first) << i;
    }
    return below;
}

/* Copies a run of unchanged cells, with the vertices and edges that it is the first to use. */
static void copy_cells(Writer *w, int64_t from, int32_t count)
{
    const Leaves old = *w->old, new = *w->new;
    const int64_t to = w->cells, vertex = w->vertices, edge = w->edges;
    const int64_t old_vertex = w->old_vertices, old_edge = w->old_edges;
    const int32_t *corners = old.cell_vertices + 3 * from, *sides = old.cell_edges + 3 * from;
    const int32_t vertices = one_past_max(corners, 3 * count, old_vertex) - old_vertex;
    const int32_t edges = one_past_max(sides, 3 * count, old_edge) - old_edge;
    const int32_t shift = 3 * (to - from);
    int32_t *restrict vertex_numbers = w->vertex_numbers, *restrict edge_numbers = w->edge_numbers;
    int32_t *restrict edge_sides = new.edge_sides + 2 * edge;
    memcpy(new.root + to, old.root + from, 4L * count);
    memcpy(new.path + to, old.path + from, 8L * count);
    memcpy(new.level + to, old.level + from, count);
    memcpy(new.points + 2 * vertex, old.points + 2 * old_vertex, 16L * vertices);
    memcpy(new.edge_root + edge, old.edge_root + old_edge, 4L * edges);
    for (int32_t i = 0, *origin = w->origin + to; i < count; i++) origin[i] = (int32_t)from + i;
    for (int32_t i = 0; i < vertices; i++) vertex_numbers[old_vertex + i] = (int32_t)vertex + i;
    for (int32_t i = 0; i < edges; i++) edge_numbers[old_edge + i] = (int32_t)edge + i;
    for (int64_t i = 0; i < edges; i++) { /* a cell after the run corrects its own entry later */
        const int32_t first = old.edge_sides[2 * (old_edge + i)];
        const int32_t second = old.edge_sides[2 * (old_edge + i) + 1];
        edge_sides[2 * i] = first + shift;
        edge_sides[2 * i + 1] = (second < 0 ? first : second) + shift;
    }
    for (int64_t start = 0; start < 3 * count; start += 32) {
        const int32_t batch = 3 * count - start < 32 ? 3 * count - start : 32;
        const int32_t side = 3 * to + start;
        int32_t *new_corners = new.cell_vertices + side, *new_sides = new.cell_edges + side;
        uint32_t older = shift_from(corners + start, batch, old_vertex, vertex, new_corners);
        for (; older; older &= older - 1) {
            const int i = __builtin_ctz(older);
            new_corners[i] = vertex_numbers[corners[start + i]];
        }
        older = shift_from(sides + start, batch, old_edge, edge, new_sides);
        for (; older; older &= older - 1) {
            const int i = __builtin_ctz(older);
            new.edge_sides[2L * (new_sides[i] = edge_numbers[sides[start + i]]) + 1] = side + i;
        }
    }
    w->cells += count, w->vertices += vertices, w->edges += edges;
    w->old_vertices += vertices, w->old_edges += edges;
}

static inline Corner old_corner(const Writer *w, int64_t corner)
{
    const int32_t vertex = w->old->cell_vertices[corner];
    const double *point = w->old->points + 2L * vertex;
    return (Corner){w->vertex_numbers + vertex, vertex, point[0], point[1]};
}

static inline Side old_side(const Writer *w, int32_t edge)
{
    return (Side){w->edge_numbers + edge, edge, w->old->edge_root[edge]};
}

static void write_cell(Writer *w, int32_t from, const Corner *v, const Side *e, uint64_t path,
                       int level)
{
    Leaves *new = w->new;
    const int64_t cell = w->cells++;
    w->origin[cell] = from;
    new->root[cell] = w->old->root[from], new->path[cell] = path, new->level[cell] = level;
    for (int k = 0; k < 3; k++) {
        if (*v[k].number < 0) {
            double *point = new->points + 2L * (*v[k].number = w->vertices++);
            point[0] = v[k].x, point[1] = v[k].y;
        }
        if (*e[k].number < 0) {
            new->edge_sides[2L * w->edges] = 3 * cell + k;
            new->edge_root[*e[k].number = w->edges++] = e[k].root;
        }
        new->cell_vertices[3 * cell + k] = *v[k].number;
        new->edge_sides[2L * (new->cell_edges[3 * cell + k] = *e[k].number) + 1] = 3 * cell + k;
    }
}

/* Writes a cell, or if its side 1 is an old edge that is cut, its descendants. */
static void write_leaves(Writer *w, int32_t from, const Corner *v, const Side *e, uint64_t path,
                         int level)
{
    if (e[1].old < 0 || !w->cut[e[1].old]) {
        write_cell(w, from, v, e, path, level);
        return;
    }
    if (*e[1].number < 0) *e[1].number = w->cut_count++;
    int32_t *parts = w->cuts + 3L * *e[1].number, inner = -1, reversed = v[0].old > v[2].old;
    const Corner middle = {parts, -1, 0.5 * (v[0].x + v[2].x), 0.5 * (v[0].y + v[2].y)};
    const Side between = {&inner, -1, -1};
    const Side first = {parts + 1 + reversed, -1, e[1].root};
    const Side second = {parts + 2 - reversed, -1, e[1].root};
    write_leaves(w, from, (Corner[]){v[0], middle, v[1]}, (Side[]){between, e[2], first}, path,
                 level + 1);
    write_leaves(w, from, (Corner[]){v[1], middle, v[2]}, (Side[]){second, e[0], between},
                 path | 1ULL << (63 - level), level + 1);
}

/* Splits a cell, or merges it with the next. Returns the old cell after them. */
static int64_t change_cell(Writer *w, int64_t cell)
{
    const Leaves *old = w->old;
    const int32_t *e = old->cell_edges + 3 * cell, merges = !w->cut[e[1]];
    const int64_t k = 3 * cell;
    w->old_vertices = one_past_max(old->cell_vertices + k, 3 + 3 * merges, w->old_vertices);
    w->old_edges = one_past_max(e, 3 + 3 * merges, w->old_edges);
    if (merges) { /* Both pairs at the joined edge identify it by its half with the lower number. */
        const Corner v[] = {old_corner(w, k), old_corner(w, k + 2), old_corner(w, k + 5)};
        const Side sides[] = {old_side(w, e[4]), old_side(w, e[2] < e[3] ? e[2] : e[3]),
                              old_side(w, e[1])};
        write_cell(w, cell, v, sides, old->path[cell], old->level[cell] - 1);
    } else {
        const Corner v[] = {old_corner(w, k), old_corner(w, k + 1), old_corner(w, k + 2)};
        const Side sides[] = {old_side(w, e[0]), old_side(w, e[1]), old_side(w, e[2])};
        write_leaves(w, cell, v, sides, old->path[cell], old->level[cell]);
    }
    return cell + 1 + merges;
}

/* Each side was also written as its edge's second side, so an edge with only one cell on this rank
   has the same side twice. Lists those edges, and sets their second side to -1. */
static void find_open_edges(Leaves *new)
{
    int32_t *open = new->open_edges, *sides = new->edge_sides;
    for (int64_t edge = 0, count = new->edges; edge < count; edge++)
        if (sides[2 * edge] == sides[2 * edge + 1]) sides[2 * edge + 1] = -1, *open++ = edge;
}

/* `origin` gets the first old cell that each new one overlaps. `numbers` holds -1 for each old
   vertex and edge, and three times for each cut. */
void rewrite(const Leaves *leaves, const uint8_t *cut, const uint8_t *kept, int32_t *numbers,
             Leaves *new, int32_t *origin)
{
    const Leaves old = *leaves;
    int32_t *edge_numbers = numbers + old.vertices;
    Writer w = {leaves, new, cut, origin, numbers, edge_numbers, edge_numbers + old.edges};
    for (int64_t cell = 0; cell < old.cells;) {
        const int64_t start = cell, end = old.cells < start + 1024 ? old.cells : start + 1024;
        while (cell < end && !cut[old.cell_edges[3 * cell + 1]] &&
               kept[old.cell_vertices[3 * cell + 1]])
            cell++;
        if (cell > start) copy_cells(&w, start, cell - start); /* while they are in the cache */
        if (cell < end) cell = change_cell(&w, cell);
    }
    find_open_edges(new);
}
