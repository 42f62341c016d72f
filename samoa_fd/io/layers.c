/* Layers of data, of which the first that has any at a place wins, and their values at points. */
#include <math.h>
#include <stdint.h>

#define LEAF_SIZE 4

/* A lattice, bilinear between its samples and level beyond them, or else linear triangles. */
typedef struct {
    const double *box;    /* x0, x1, y0, y1: where it counts */
    const double *values; /* (nx, ny), or (triangles, 3); NaN is no data */
    int64_t nx, ny, triangles;
    const double *x, *y;
    const double *integrals; /* (nx, ny): of the values less `datum`, along y from the start */
    double datum;
    int64_t has_gaps;
    const int32_t *gaps;   /* (nx + 1, ny + 1): how many lie before both indices */
    const double *corners; /* (triangles, 3, 2), anticlockwise */
    const double *tree;    /* boxes: node k halves its triangles between nodes 2k and 2k + 1 */
    double reach;          /* how far beyond a triangle a point still counts as within */
} Layer;

typedef struct {
    const uint64_t *addresses; /* of the layers */
    int64_t count;
    double background;
} Stack;

static const Layer *layer_of(const Stack *stack, int64_t depth)
{
    return (const Layer *)(uintptr_t)stack->addresses[depth];
}

static double least(double a, double b) { return a < b ? a : b; }
static double most(double a, double b) { return a > b ? a : b; }

static int64_t clamped(int64_t value, int64_t low, int64_t high)
{
    return value < low ? low : value > high ? high : value;
}

static double turn(const double *a, const double *b, const double *c)
{
    return (b[0] - a[0]) * (c[1] - a[1]) - (b[1] - a[1]) * (c[0] - a[0]);
}

static void empty_box(double *box)
{
    box[0] = box[2] = INFINITY;
    box[1] = box[3] = -INFINITY;
}

static void widen_box(double *box, double x, double y)
{
    box[0] = least(box[0], x), box[1] = most(box[1], x);
    box[2] = least(box[2], y), box[3] = most(box[3], y);
}

static int box_holds(const double *box, const double *point, double reach)
{
    return box[0] - reach <= point[0] && point[0] <= box[1] + reach && box[2] - reach <= point[1] &&
           point[1] <= box[3] + reach;
}

/* Values at points */

static int64_t cell_at(const double *knots, int64_t count, double place)
{
    int64_t low = 0, high = count - 1;
    if (!(place >= knots[low])) return -1;
    if (place >= knots[high]) return high;
    int64_t even = clamped((place - knots[0]) / (knots[high] - knots[0]) * high, 0, high - 1);
    if (knots[even] <= place && place < knots[even + 1]) return even;
    while (high - low > 1) {
        int64_t middle = (low + high) / 2;
        *(knots[middle] <= place ? &low : &high) = middle;
    }
    return low;
}

/* A cell's extent along one axis. Beyond the knots it has one sample, and no slope. */
typedef struct {
    int64_t low, high;
    double start, scale;
} Interval;

static Interval interval(const double *knots, int64_t count, int64_t cell, double origin)
{
    int64_t low = clamped(cell, 0, count - 1), high = clamped(cell + 1, 0, count - 1);
    double scale = low < high ? 1 / (knots[high] - knots[low]) : 0;
    return (Interval){low, high, knots[low] - origin, scale};
}

static double bilinear(const Layer *layer, Interval x, Interval y, const double *point)
{
    const double *west = layer->values + x.low * layer->ny;
    const double *east = layer->values + x.high * layer->ny;
    double s = (point[0] - x.start) * x.scale, r = (point[1] - y.start) * y.scale;
    double south = west[y.low] + s * (east[y.low] - west[y.low]);
    double north = west[y.high] + s * (east[y.high] - west[y.high]);
    return south + r * (north - south);
}

static double in_lattice(const Layer *layer, const double *point, int64_t or_nearest)
{
    Interval x = interval(layer->x, layer->nx, cell_at(layer->x, layer->nx, point[0]), 0);
    Interval y = interval(layer->y, layer->ny, cell_at(layer->y, layer->ny, point[1]), 0);
    double value = bilinear(layer, x, y, point);
    if (!or_nearest || !isnan(value)) return value;
    int64_t i = (point[0] - x.start) * x.scale > 0.5 ? x.high : x.low;
    int64_t j = (point[1] - y.start) * y.scale > 0.5 ? y.high : y.low;
    return layer->values[i * layer->ny + j];
}

/* Never beyond the corners' values, however thin the triangle is. */
static double linear(const double *corners, const double *values, const double *point)
{
    double first = most(0, turn(corners + 2, corners + 4, point));
    double second = most(0, turn(corners + 4, corners, point));
    double third = most(0, turn(corners, corners + 2, point));
    double rise = second * (values[1] - values[0]) + third * (values[2] - values[0]);
    return values[0] + rise / (first + second + third);
}

static int triangle_holds(const double *corners, const double *point, double reach)
{
    for (int k = 0; k < 3; k++) {
        const double *a = corners + 2 * k, *b = corners + 2 * ((k + 1) % 3);
        if (turn(a, b, point) < -reach * (fabs(b[0] - a[0]) + fabs(b[1] - a[1]))) return 0;
    }
    return 1;
}

static double in_triangles(const Layer *layer, const double *point, int64_t node, int64_t first,
                           int64_t end)
{
    double value = NAN;
    if (!box_holds(layer->tree + 4 * node, point, layer->reach)) return value;
    if (end - first > LEAF_SIZE) {
        int64_t middle = (first + end) / 2;
        value = in_triangles(layer, point, 2 * node, first, middle);
        return isnan(value) ? in_triangles(layer, point, 2 * node + 1, middle, end) : value;
    }
    for (int64_t k = first; k < end && isnan(value); k++)
        if (triangle_holds(layer->corners + 6 * k, point, layer->reach))
            value = linear(layer->corners + 6 * k, layer->values + 3 * k, point);
    return value;
}

static double value_at(const Stack *stack, const double *point, int64_t or_nearest)
{
    for (int64_t depth = 0; depth < stack->count; depth++) {
        const Layer *layer = layer_of(stack, depth);
        if (!box_holds(layer->box, point, layer->reach)) continue;
        double value = layer->triangles ? in_triangles(layer, point, 1, 0, layer->triangles)
                                        : in_lattice(layer, point, or_nearest);
        if (!isnan(value)) return value;
    }
    return stack->background;
}

/* With `or_nearest`, a lattice beside a gap gives its nearest sample. */
void evaluate(const Stack *stack, int64_t count, const double *points, int64_t or_nearest,
              double *values)
{
    for (int64_t k = 0; k < count; k++) values[k] = value_at(stack, points + 2 * k, or_nearest);
}

/* Tables that the layers need */

void integrate_columns(int64_t nx, int64_t ny, const double *y, const double *values, double datum,
                       double *integrals)
{
    for (int64_t i = 0; i < nx; i++, values += ny, integrals += ny) {
        integrals[0] = 0;
        for (int64_t j = 1; j < ny; j++) {
            double step = ((values[j - 1] + values[j]) / 2 - datum) * (y[j] - y[j - 1]);
            integrals[j] = integrals[j - 1] + (isnan(step) ? 0 : step);
        }
    }
}

/* Call it with node 1 and all triangles. The tree has fewer nodes than they, plus two. */
void bound_triangles(const double *corners, int64_t node, int64_t first, int64_t end, double *tree)
{
    double *box = tree + 4 * node;
    empty_box(box);
    for (int64_t k = 3 * first; k < 3 * end; k++)
        widen_box(box, corners[2 * k], corners[2 * k + 1]);
    if (end - first <= LEAF_SIZE) return;
    bound_triangles(corners, 2 * node, first, (first + end) / 2, tree);
    bound_triangles(corners, 2 * node + 1, (first + end) / 2, end, tree);
}
