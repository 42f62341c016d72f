/* The earliest arrival of a wave at the vertices, along the edges. The unit of time is the time
   until the next adaptation, so nothing later than 1 is of interest. */
#include <math.h>
#include <stdint.h>

typedef struct {
    int64_t vertices;
    int32_t *starts;     /* where each vertex's neighbours begin, and lastly their number */
    int32_t *neighbours; /* two entries for each edge */
    double *crossings;   /* the time that it takes to each neighbour */
} Graph;

/* Fills the graph, whose `starts` must be `vertices` + 2 zeros. The arrays are those of `Forest`
   and `Forest.flat`, and `reach` is how far a wave travels in each cell in the unit of time. */
void link_vertices(const Graph *graph, int64_t edges, const int32_t *edge_sides,
                   const int32_t *cell_vertices, const int32_t *cell_points, const double *points,
                   const double *reach)
{
    int32_t *starts = graph->starts;
    for (int64_t edge = 0; edge < edges; edge++) {
        const int32_t side = edge_sides[2 * edge], k = side % 3;
        starts[cell_vertices[side - k + (k + 1) % 3] + 2]++;
        starts[cell_vertices[side - k + (k + 2) % 3] + 2]++;
    }
    for (int64_t vertex = 0; vertex < graph->vertices; vertex++)
        starts[vertex + 2] += starts[vertex + 1];
    for (int64_t edge = 0; edge < edges; edge++) {
        const int32_t side = edge_sides[2 * edge], other = edge_sides[2 * edge + 1], k = side % 3;
        const int32_t ends[2] = {side - k + (k + 1) % 3, side - k + (k + 2) % 3};
        const double *a = points + 2 * cell_points[ends[0]], *b = points + 2 * cell_points[ends[1]];
        const double own = reach[side / 3], across = other < 0 ? own : reach[other / 3];
        const double x = a[0] - b[0], y = a[1] - b[1];
        const double crossing = sqrt(x * x + y * y) / (own > across ? own : across);
        for (int end = 0; end < 2; end++) {
            const int32_t place = starts[cell_vertices[ends[end]] + 1]++;
            graph->neighbours[place] = cell_vertices[ends[1 - end]];
            graph->crossings[place] = crossing;
        }
    }
}

/* Lowers the `times` to those at which a wave comes from the first `count` vertices in `queue`,
   which must differ, by Bellman, Ford and Moore's method. `queue` has room for all vertices, and
   `is_queued` is zeros before and after. */
void spread_times(const Graph *graph, int64_t count, int32_t *queue, uint8_t *is_queued,
                  double *times)
{
    const int64_t room = graph->vertices;
    for (int64_t i = 0; i < count; i++) is_queued[queue[i]] = 1;
    for (int64_t head = 0; count; head = head + 1 < room ? head + 1 : 0, count--) {
        const int32_t from = queue[head];
        for (int32_t link = graph->starts[from]; link < graph->starts[from + 1]; link++) {
            const int32_t to = graph->neighbours[link];
            const double time = times[from] + graph->crossings[link];
            if (time >= times[to] || time > 1) continue;
            times[to] = time;
            if (is_queued[to]) continue;
            const int64_t tail = head + count++;
            queue[tail < room ? tail : tail - room] = to, is_queued[to] = 1;
        }
        is_queued[from] = 0;
    }
}
