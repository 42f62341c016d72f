/* The levels that boxes, polygons and crests force and allow. _regions.py has the rules. */
#include <stdint.h>

/* A CAP of -1 means none. A polygon's tree of edges starts at the row TREE, and has so many
   LEAVES; a plain box has none. */
enum { X0, X1, Y0, Y1, FORCED, CAP, TREE, LEAVES, COLUMNS };
enum { AS_FINE_AS_ALLOWED = -1 };

static double larger(double a, double b) { return a > b ? a : b; }
static double smaller(double a, double b) { return a < b ? a : b; }

/* Whether a side of a triangle separates it from the box. */
static int is_separated(const double *corner[3], const double *box)
{
    for (int k = 0; k < 3; k++) {
        const double *a = corner[k], *b = corner[(k + 1) % 3], *c = corner[(k + 2) % 3];
        double x = a[1] - b[1], y = b[0] - a[0];
        if (x * (c[0] - a[0]) + y * (c[1] - a[1]) < 0) x = -x, y = -y;
        if (x * (box[x > 0 ? X1 : X0] - a[0]) + y * (box[y > 0 ? Y1 : Y0] - a[1]) <= 0) return 1;
    }
    return 0;
}

/* Rows of four numbers. Row k from 1 bounds rows 2k and 2k + 1 as a box, and the last `leaves` rows
   are edges, as x0, x1, y0, y1 of their ends. */
typedef struct {
    const double *rows;
    int64_t leaves;
} EdgeTree;

/* Twice the signed area of the triangle that a point makes with the line from a to b. */
static double side_of(const double *a, const double *b, const double *point)
{
    return (b[0] - a[0]) * (point[1] - a[1]) - (b[1] - a[1]) * (point[0] - a[0]);
}

/* Whether an edge under the `node` passes through a triangle, whose box is from `low` to `high`. */
static int cuts(EdgeTree tree, int64_t node, const double *p[3], const double *low,
                const double *high)
{
    const double *r = tree.rows + 4 * node;
    if (high[0] <= smaller(r[X0], r[X1]) || larger(r[X0], r[X1]) <= low[0] ||
        high[1] <= smaller(r[Y0], r[Y1]) || larger(r[Y0], r[Y1]) <= low[1])
        return 0;
    if (node < tree.leaves)
        return cuts(tree, 2 * node, p, low, high) || cuts(tree, 2 * node + 1, p, low, high);
    const double a[2] = {r[X0], r[Y0]}, b[2] = {r[X1], r[Y1]}, turn = side_of(p[0], p[1], p[2]);
    int left = 0, right = 0;
    for (int k = 0; k < 3; k++) {
        const double *next = p[(k + 1) % 3];
        if (turn * side_of(p[k], next, a) <= 0 && turn * side_of(p[k], next, b) <= 0) return 0;
        left |= side_of(a, b, p[k]) > 0, right |= side_of(a, b, p[k]) < 0;
    }
    return left && right;
}

/* Whether an odd number of the edges under the `node` pass to the east of a point. */
static int encloses(EdgeTree tree, int64_t node, const double *point)
{
    const double *r = tree.rows + 4 * node;
    if ((r[Y0] > point[1]) == (r[Y1] > point[1]) || larger(r[X0], r[X1]) < point[0]) return 0;
    if (node < tree.leaves)
        return encloses(tree, 2 * node, point) ^ encloses(tree, 2 * node + 1, point);
    return (side_of((double[]){r[X0], r[Y0]}, (double[]){r[X1], r[Y1]}, point) > 0) ==
           (r[Y1] > r[Y0]);
}

/* Finds each cell's `lowest` and `highest` level. `least` and `most` hold outside the boxes. A cell
   may pass a box's edge by the `tolerance`. */
void bound_levels(int64_t cells, const int32_t *cell_points, const double *points,
                  const double *boxes, int64_t count, const double *edges, int64_t least,
                  int64_t most, double tolerance, uint8_t *lowest, uint8_t *highest)
{
    for (int64_t cell = 0; cell < cells; cell++) {
        const double *p[3];
        double low[2], high[2], forced = 0, cap = -1;
        int is_capped = 0, wants_finest = 0;
        for (int k = 0; k < 3; k++) p[k] = points + 2L * cell_points[3 * cell + k];
        for (int axis = 0; axis < 2; axis++) {
            low[axis] = smaller(smaller(p[0][axis], p[1][axis]), p[2][axis]) + tolerance;
            high[axis] = larger(larger(p[0][axis], p[1][axis]), p[2][axis]) - tolerance;
        }
        for (const double *box = boxes; box < boxes + COLUMNS * count; box += COLUMNS) {
            if (high[0] <= box[X0] || box[X1] <= low[0] || high[1] <= box[Y0] || box[Y1] <= low[1])
                continue;
            int inside =
                box[X0] <= low[0] && high[0] <= box[X1] && box[Y0] <= low[1] && high[1] <= box[Y1];
            if (!inside && is_separated(p, box)) continue;
            if (box[LEAVES]) {
                const EdgeTree tree = {edges + 4 * (int64_t)box[TREE], box[LEAVES]};
                const double centre[2] = {(p[0][0] + p[1][0] + p[2][0]) / 3,
                                          (p[0][1] + p[1][1] + p[2][1]) / 3};
                if (cuts(tree, 1, p, low, high))
                    inside = 0;
                else if (!encloses(tree, 1, centre))
                    continue;
            }
            forced = larger(forced, box[FORCED]), cap = larger(cap, box[CAP]);
            is_capped |= inside && box[CAP] >= 0, wants_finest |= box[FORCED] == AS_FINE_AS_ALLOWED;
        }
        highest[cell] = larger(forced, is_capped ? cap : larger(cap, most));
        lowest[cell] = larger(forced, smaller(wants_finest ? most : least, highest[cell]));
    }
}

/* Gives each cell the value of its node in the bed's tree, or that of the leaf above it. */
void look_up(int64_t cells, const int32_t *root, const uint64_t *path, const uint8_t *level,
             const int32_t *children, const uint8_t *by_node, uint8_t *by_cell)
{
    for (int64_t cell = 0; cell < cells; cell++) {
        int32_t node = root[cell];
        for (int k = 0; k < level[cell] && by_node[node] && children[node] >= 0; k++)
            node = children[node] + (path[cell] >> (63 - k) & 1);
        by_cell[cell] = by_node[node];
    }
}
