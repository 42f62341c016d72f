/* Finds the ranks that touch a stretch, from the starts of all stretches and without a message.
   The search follows a point down the trees, as p4est finds owners (Burstedde et al. 2011). */
#include <stdint.h>
#include <stdlib.h>

typedef struct {
    int64_t rank, stretches;
    uint64_t *starts; /* root, path and rank, for each stretch that has cells */
    int32_t *root_vertices, *root_edges, *root_sides;
    int32_t *fan_starts, *fans; /* the roots around each of the roots' vertices, ascending */
} Map;

/* A point in a root, by its corners' weights. They stay whole for 80 levels. */
#define WHOLE (1LL << 40)
typedef struct {
    int64_t root, weight[3];
} Place;

/* A vertex or an edge that is shared with a rank. Both ranks name it by the same first place. */
typedef struct {
    int64_t rank, root, entry, leave, number;
} Link;

typedef struct {
    Link *links;
    int64_t count, room;
} List;

/* The last stretch of `low` to `high` that starts at or before a place on the curve. */
static int64_t stretch_at(const Map *map, uint64_t root, uint64_t path, int64_t low, int64_t high)
{
    while (low < high) {
        int64_t middle = (low + high + 1) / 2;
        const uint64_t *start = map->starts + 3 * middle;
        if (start[0] < root || (start[0] == root && start[1] <= path))
            low = middle;
        else
            high = middle - 1;
    }
    return low;
}

/* Visits the subtrees that hold a point in curve order, so ranks come in ascending order. */
static void descend(const Map *map, Place p, uint64_t path, int level, int64_t low, int64_t high,
                    Link *link, List *list)
{
    if (low == high) {
        int64_t rank = map->starts[3 * low + 2];
        if (rank == map->rank || rank == link->rank) return;
        link->rank = rank;
        if (list->count < list->room) list->links[list->count] = *link;
        list->count++;
        return;
    }
    const int64_t entry = p.weight[0], apex = p.weight[1], leave = p.weight[2];
    const uint64_t half = path | 1ULL << (63 - level);
    if (entry >= leave)
        descend(map, (Place){p.root, {entry - leave, 2 * leave, apex}}, path, level + 1, low,
                stretch_at(map, p.root, half - 1, low, high), link, list);
    if (leave >= entry)
        descend(map, (Place){p.root, {apex, 2 * entry, leave - entry}}, half, level + 1,
                stretch_at(map, p.root, half, low, high), high, link, list);
}

static Place seen_from(const Map *map, Place p, int64_t root)
{
    Place seen = {root, {0, 0, 0}};
    for (int i = 0; i < 3; i++)
        for (int k = 0; k < 3; k++)
            if (map->root_vertices[3 * root + i] == map->root_vertices[3 * p.root + k])
                seen.weight[i] = p.weight[k];
    return seen;
}

static void link_point(const Map *map, Place p, int64_t number, List *list)
{
    int32_t pair[2] = {p.root, -1};
    const int32_t *roots = pair;
    int64_t count = 1;
    for (int k = 0; k < 3; k++) {
        if (p.weight[k] == WHOLE) {
            const int32_t *fan = map->fan_starts + map->root_vertices[3 * p.root + k];
            roots = map->fans + fan[0], count = fan[1] - fan[0];
            break;
        }
        if (p.weight[k] == 0) {
            const int32_t *sides = map->root_sides + 2L * map->root_edges[3 * p.root + k];
            pair[0] = sides[0] / 3, pair[1] = sides[1] / 3, count = 1 + (sides[1] >= 0);
        }
    }
    Link link = {-1};
    for (int64_t i = 0; i < count; i++) {
        Place seen = roots[i] == p.root ? p : seen_from(map, p, roots[i]);
        if (i == 0) link = (Link){-1, seen.root, seen.weight[0], seen.weight[2], number};
        int64_t low = stretch_at(map, seen.root, 0, 0, map->stretches - 1);
        int64_t high = stretch_at(map, seen.root, UINT64_MAX, low, map->stretches - 1);
        descend(map, seen, 0, 0, low, high, &link, list);
    }
}

static void place_corners(int64_t root, uint64_t path, int level, Place corner[3])
{
    int64_t x[3] = {WHOLE, 0, 0}, z[3] = {0, 0, WHOLE};
    for (; level > 0; level--, path <<= 1) {
        int64_t second = path >> 63, mx = (x[0] + x[2]) >> 1, mz = (z[0] + z[2]) >> 1;
        x[0] = second ? x[1] : x[0], x[2] = second ? x[2] : x[1], x[1] = mx;
        z[0] = second ? z[1] : z[0], z[2] = second ? z[2] : z[1], z[1] = mz;
    }
    for (int k = 0; k < 3; k++) corner[k] = (Place){root, {x[k], WHOLE - x[k] - z[k], z[k]}};
}

static int compare(const void *first, const void *second)
{
    const int64_t *a = first, *b = second;
    for (int i = 0; i < 4; i++)
        if (a[i] != b[i]) return a[i] < b[i] ? -1 : 1;
    return 0;
}

/* Lists the links of the edges that have one cell here, and of their ends. `counts` gets the two
   lengths; if one passes `room`, the lists are void. `seen` is a zero for each vertex. */
void find_links(const Map *map, const Leaves *leaves, int64_t open_count, uint8_t *seen,
                int64_t room, int64_t *edge_links, int64_t *vertex_links, int64_t *counts)
{
    List edges = {(Link *)edge_links, 0, room}, vertices = {(Link *)vertex_links, 0, room};
    for (int64_t i = 0; i < open_count; i++) {
        const int32_t edge = leaves->open_edges[i], side = leaves->edge_sides[2L * edge];
        const int32_t cell = side / 3;
        Place corner[3], middle = {leaves->root[cell], {0, 0, 0}};
        place_corners(middle.root, leaves->path[cell], leaves->level[cell], corner);
        for (int end = 1; end <= 2; end++) {
            const int32_t k = (side + end) % 3, vertex = leaves->cell_vertices[3 * cell + k];
            if (!seen[vertex]) link_point(map, corner[k], vertex, &vertices);
            seen[vertex] = 1;
            for (int j = 0; j < 3; j++) middle.weight[j] += corner[k].weight[j] / 2;
        }
        link_point(map, middle, edge, &edges);
    }
    counts[0] = edges.count, counts[1] = vertices.count;
    if (edges.count > room || vertices.count > room) return;
    qsort(edges.links, edges.count, sizeof(Link), compare);
    qsort(vertices.links, vertices.count, sizeof(Link), compare);
}
