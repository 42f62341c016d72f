/* Finds the ranks that share this rank's edges and vertices. It needs no message, only the start of
   each rank's segment of the curve. The search follows a point down the trees, as p4est finds
   owners (Burstedde et al. 2011). */
#include <stdint.h>
#include <stdlib.h>

typedef struct {
    int64_t rank, segments;
    uint64_t *starts; /* root, path and rank, for each segment that has cells */
    int32_t *root_vertices, *root_edges, *root_sides;
    int32_t *fan_starts, *fans; /* the roots around each of the roots' vertices, ascending */
} Partition;

/* A point in a root, by barycentric coordinates in fixed point. Two bisections halve an edge, so 40
   bits are exact for 80 levels. */
#define ONE (1LL << 40)
typedef struct {
    int64_t root, weight[3];
} Point;

/* The local vertex or edge `number` is shared with `rank`. Both ranks sort it by the same key: the
   first root that contains it, and its coordinates there for the corners 0 and 2. */
typedef struct {
    int64_t rank, root, entry, leave, number;
} Link;

typedef struct {
    Link *links;
    int64_t count, capacity;
} List;

/* The last of the segments `low` to `high` that starts at or before (root, path) on the curve. */
static int64_t segment_at(const Partition *part, uint64_t root, uint64_t path, int64_t low,
                          int64_t high)
{
    while (low < high) {
        int64_t middle = (low + high + 1) / 2;
        const uint64_t *start = part->starts + 3 * middle;
        if (start[0] < root || (start[0] == root && start[1] <= path))
            low = middle;
        else
            high = middle - 1;
    }
    return low;
}

/* Adds a link for each other rank with a leaf that touches the point, in the subtree at `path`,
   which the segments `low` to `high` cover. Children are visited in curve order, so the ranks come
   in ascending order and a repeat is always the last one added. */
static void descend(const Partition *part, Point p, uint64_t path, int level, int64_t low,
                    int64_t high, Link *link, List *list)
{
    if (low == high) {
        int64_t rank = part->starts[3 * low + 2];
        if (rank == part->rank || rank == link->rank) return;
        link->rank = rank;
        if (list->count < list->capacity) list->links[list->count] = *link;
        list->count++;
        return;
    }
    const int64_t entry = p.weight[0], apex = p.weight[1], leave = p.weight[2];
    const uint64_t half = path | 1ULL << (63 - level);
    if (entry >= leave)
        descend(part, (Point){p.root, {entry - leave, 2 * leave, apex}}, path, level + 1, low,
                segment_at(part, p.root, half - 1, low, high), link, list);
    if (leave >= entry)
        descend(part, (Point){p.root, {apex, 2 * entry, leave - entry}}, half, level + 1,
                segment_at(part, p.root, half, low, high), high, link, list);
}

/* The same point in a neighbouring root, on whose edge or vertex it lies. */
static Point point_in_root(const Partition *part, Point p, int64_t root)
{
    Point seen = {root, {0, 0, 0}};
    for (int i = 0; i < 3; i++)
        for (int k = 0; k < 3; k++)
            if (part->root_vertices[3 * root + i] == part->root_vertices[3 * p.root + k])
                seen.weight[i] = p.weight[k];
    return seen;
}

/* Searches each root that contains the point: one, the two at an edge, or all around a vertex. */
static void link_point(const Partition *part, Point p, int64_t number, List *list)
{
    int32_t pair[2] = {p.root, -1};
    const int32_t *roots = pair;
    int64_t count = 1;
    for (int k = 0; k < 3; k++) {
        if (p.weight[k] == ONE) {
            const int32_t *fan = part->fan_starts + part->root_vertices[3 * p.root + k];
            roots = part->fans + fan[0], count = fan[1] - fan[0];
            break;
        }
        if (p.weight[k] == 0) {
            const int32_t *sides = part->root_sides + 2L * part->root_edges[3 * p.root + k];
            pair[0] = sides[0] / 3, pair[1] = sides[1] / 3, count = 1 + (sides[1] >= 0);
        }
    }
    Link link = {-1};
    for (int64_t i = 0; i < count; i++) {
        Point seen = roots[i] == p.root ? p : point_in_root(part, p, roots[i]);
        if (i == 0) link = (Link){-1, seen.root, seen.weight[0], seen.weight[2], number};
        int64_t low = segment_at(part, seen.root, 0, 0, part->segments - 1);
        int64_t high = segment_at(part, seen.root, UINT64_MAX, low, part->segments - 1);
        descend(part, seen, 0, 0, low, high, &link, list);
    }
}

static void leaf_corners(int64_t root, uint64_t path, int level, Point corner[3])
{
    int64_t x[3] = {ONE, 0, 0}, z[3] = {0, 0, ONE};
    for (; level > 0; level--, path <<= 1) {
        int64_t second = path >> 63, mx = (x[0] + x[2]) >> 1, mz = (z[0] + z[2]) >> 1;
        x[0] = second ? x[1] : x[0], x[2] = second ? x[2] : x[1], x[1] = mx;
        z[0] = second ? z[1] : z[0], z[2] = second ? z[2] : z[1], z[1] = mz;
    }
    for (int k = 0; k < 3; k++) corner[k] = (Point){root, {x[k], ONE - x[k] - z[k], z[k]}};
}

static int compare(const void *first, const void *second)
{
    const int64_t *a = first, *b = second;
    for (int i = 0; i < 4; i++)
        if (a[i] != b[i]) return a[i] < b[i] ? -1 : 1;
    return 0;
}

/* Lists the links of the edges that have one cell on this rank, and of their vertices. `counts`
   gets the two lengths. If one exceeds `capacity`, the lists are incomplete, and the caller must
   try again with more. `seen` must hold a zero for each vertex. */
void find_links(const Partition *part, const Leaves *leaves, int64_t open_count, uint8_t *seen,
                int64_t capacity, int64_t *edge_links, int64_t *vertex_links, int64_t *counts)
{
    List edges = {(Link *)edge_links, 0, capacity}, vertices = {(Link *)vertex_links, 0, capacity};
    for (int64_t i = 0; i < open_count; i++) {
        const int32_t edge = leaves->open_edges[i], side = leaves->edge_sides[2L * edge];
        const int32_t cell = side / 3;
        Point corner[3], middle = {leaves->root[cell], {0, 0, 0}};
        leaf_corners(middle.root, leaves->path[cell], leaves->level[cell], corner);
        for (int end = 1; end <= 2; end++) {
            const int32_t k = (side + end) % 3, vertex = leaves->cell_vertices[3 * cell + k];
            if (!seen[vertex]) link_point(part, corner[k], vertex, &vertices);
            seen[vertex] = 1;
            for (int j = 0; j < 3; j++) middle.weight[j] += corner[k].weight[j] / 2;
        }
        link_point(part, middle, edge, &edges);
    }
    counts[0] = edges.count, counts[1] = vertices.count;
    if (edges.count > capacity || vertices.count > capacity) return;
    qsort(edges.links, edges.count, sizeof(Link), compare);
    qsort(vertices.links, vertices.count, sizeof(Link), compare);
}
