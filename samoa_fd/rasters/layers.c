/* Values at points from layers of data. The first layer with data at a point gives its value. */
#include <math.h>
#include <stdint.h>

#define LEAF_SIZE 4 /* the most triangles in a leaf of the tree of bounding boxes */

/* Either a lattice, bilinear between its samples and constant beyond them, or linear triangles. */
typedef struct {
    const double *box;    /* x0, x1, y0, y1: where the layer applies */
    const double *values; /* (nx, ny), or (triangles, 3); NaN is no data */
    int64_t nx, ny, triangles;
    const double *x, *y;
    const double *integrals; /* (nx, ny): cumulative integrals along y of values - offset */
    double offset;           /* one of the values; subtracting it keeps the integrals small */
    int64_t has_gaps;
    const int32_t *gap_counts; /* (nx + 1, ny + 1): a summed-area table of the NaN samples */
    const double *corners;     /* (triangles, 3, 2), anticlockwise */
    const double *tree;        /* bounding boxes; node k halves its triangles into 2k and 2k + 1 */
    double tolerance;          /* how far beyond a triangle a point still counts as within */
} Layer;

typedef struct {
    const uint64_t *addresses; /* of the layers */
    int64_t count;
    double background; /* the value where no layer has data */
} Stack;

static const Layer *layer_of(const Stack *stack, int64_t depth)
{
    return (const Layer *)(uintptr_t)stack->addresses[depth];
}

static double smaller(double a, double b) { return a < b ? a : b; }
static double larger(double a, double b) { return a > b ? a : b; }

static int64_t clamped(int64_t value, int64_t low, int64_t high)
{
    return value < low ? low : value > high ? high : value;
}

/* Twice the signed area of a triangle; positive if it is anticlockwise. */
static double orient2d(const double *a, const double *b, const double *c)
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
    box[0] = smaller(box[0], x), box[1] = larger(box[1], x);
    box[2] = smaller(box[2], y), box[3] = larger(box[3], y);
}

static int box_contains(const double *box, const double *point, double tolerance)
{
    return box[0] - tolerance <= point[0] && point[0] <= box[1] + tolerance &&
           box[2] - tolerance <= point[1] && point[1] <= box[3] + tolerance;
}

/* Values at points */

/* The k with knots[k] <= position < knots[k + 1]; -1 before the knots, and count - 1 after them.
   It tries the cell that even spacing would give, and then bisects. */
static int64_t cell_at(const double *knots, int64_t count, double position)
{
    int64_t low = 0, high = count - 1;
    if (!(position >= knots[low])) return -1;
    if (position >= knots[high]) return high;
    int64_t even = clamped((position - knots[0]) / (knots[high] - knots[0]) * high, 0, high - 1);
    if (knots[even] <= position && position < knots[even + 1]) return even;
    while (high - low > 1) {
        int64_t middle = (low + high) / 2;
        *(knots[middle] <= position ? &low : &high) = middle;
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

static double lattice_value(const Layer *layer, const double *point, int64_t or_nearest)
{
    Interval x = interval(layer->x, layer->nx, cell_at(layer->x, layer->nx, point[0]), 0);
    Interval y = interval(layer->y, layer->ny, cell_at(layer->y, layer->ny, point[1]), 0);
    double value = bilinear(layer, x, y, point);
    if (!or_nearest || !isnan(value)) return value;
    int64_t i = (point[0] - x.start) * x.scale > 0.5 ? x.high : x.low;
    int64_t j = (point[1] - y.start) * y.scale > 0.5 ? y.high : y.low;
    return layer->values[i * layer->ny + j];
}

/* Barycentric interpolation. Negative weights are cut to 0, so that the result stays between the
   corners' values however thin the triangle is. */
static double linear(const double *corners, const double *values, const double *point)
{
    double first = larger(0, orient2d(corners + 2, corners + 4, point));
    double second = larger(0, orient2d(corners + 4, corners, point));
    double third = larger(0, orient2d(corners, corners + 2, point));
    double rise = second * (values[1] - values[0]) + third * (values[2] - values[0]);
    return values[0] + rise / (first + second + third);
}

static int triangle_contains(const double *corners, const double *point, double tolerance)
{
    for (int k = 0; k < 3; k++) {
        const double *a = corners + 2 * k, *b = corners + 2 * ((k + 1) % 3);
        if (orient2d(a, b, point) < -tolerance * (fabs(b[0] - a[0]) + fabs(b[1] - a[1]))) return 0;
    }
    return 1;
}

/* Searches the triangles from `first` up to `end`, which the tree's `node` bounds. */
static double triangulation_value(const Layer *layer, const double *point, int64_t node,
                                  int64_t first, int64_t end)
{
    double value = NAN;
    if (!box_contains(layer->tree + 4 * node, point, layer->tolerance)) return value;
    if (end - first > LEAF_SIZE) {
        int64_t middle = (first + end) / 2;
        value = triangulation_value(layer, point, 2 * node, first, middle);
        return isnan(value) ? triangulation_value(layer, point, 2 * node + 1, middle, end) : value;
    }
    for (int64_t k = first; k < end && isnan(value); k++)
        if (triangle_contains(layer->corners + 6 * k, point, layer->tolerance))
            value = linear(layer->corners + 6 * k, layer->values + 3 * k, point);
    return value;
}

static double value_at(const Stack *stack, const double *point, int64_t or_nearest)
{
    for (int64_t depth = 0; depth < stack->count; depth++) {
        const Layer *layer = layer_of(stack, depth);
        if (!box_contains(layer->box, point, layer->tolerance)) continue;
        double value = layer->triangles ? triangulation_value(layer, point, 1, 0, layer->triangles)
                                        : lattice_value(layer, point, or_nearest);
        if (!isnan(value)) return value;
    }
    return stack->background;
}

/* The values at points (count, 2). With `or_nearest`, a lattice gives its nearest sample where a
   gap makes the interpolation NaN. */
void evaluate(const Stack *stack, int64_t count, const double *points, int64_t or_nearest,
              double *values)
{
    for (int64_t k = 0; k < count; k++) values[k] = value_at(stack, points + 2 * k, or_nearest);
}

/* Tables that the layers need */

/* Fills a lattice's `integrals` by the trapezoidal rule. A step beside a gap adds nothing. */
void integrate_columns(int64_t nx, int64_t ny, const double *y, const double *values, double offset,
                       double *integrals)
{
    for (int64_t i = 0; i < nx; i++, values += ny, integrals += ny) {
        integrals[0] = 0;
        for (int64_t j = 1; j < ny; j++) {
            double step = ((values[j - 1] + values[j]) / 2 - offset) * (y[j] - y[j - 1]);
            integrals[j] = integrals[j - 1] + (isnan(step) ? 0 : step);
        }
    }
}

/* Fills the tree of bounding boxes. Call it with node 1 and all triangles, and with room in `tree`
   for two more boxes than there are triangles. */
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
