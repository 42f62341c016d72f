/* Values and exact means of layers of data, of which the first that has any at a place wins.
 *
 * A triangle is cut into convex polygons, each of which lies in one layer. Their coordinates
 * count from the triangle's first corner, so that small triangles keep their digits.
 */
#include <math.h>
#include <stdint.h>

#define MAX_VERTICES 40 /* seven in lattices, and up to three more for each triangulation */
#define LEAF_SIZE 4
#define ROUNDING 1e-9 /* a share of a triangle that may lack data unnoticed */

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

typedef struct {
    int count;
    double at[MAX_VERTICES][2];
} Polygon;

typedef struct {
    int64_t first[2], last[2]; /* cell k ends at knot k + 1; cell -1 lies before the knots */
} Cells;

typedef struct {
    const Stack *stack;
    double origin[2], area;
    double reference, integral; /* of the data less the reference, so that a constant stays exact */
    double bare_area, bare_box[4];
} Sum;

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

/* Polygons */

static void append(Polygon *polygon, const double *point)
{
    if (polygon->count == MAX_VERTICES) return;
    polygon->at[polygon->count][0] = point[0];
    polygon->at[polygon->count++][1] = point[1];
}

/* Cuts where a linear function, given at the vertices, is zero. */
static void cut(const Polygon *whole, const double *side, Polygon *below, Polygon *above)
{
    below->count = above->count = 0;
    for (int k = 0, last = whole->count - 1; k < whole->count; last = k++) {
        const double *a = whole->at[last], *b = whole->at[k];
        if ((side[last] < 0 && side[k] > 0) || (side[last] > 0 && side[k] < 0)) {
            double share = side[last] / (side[last] - side[k]);
            double crossing[2] = {a[0] + share * (b[0] - a[0]), a[1] + share * (b[1] - a[1])};
            append(below, crossing), append(above, crossing);
        }
        if (side[k] <= 0) append(below, b);
        if (side[k] >= 0) append(above, b);
    }
}

static void cut_across(const Polygon *whole, int axis, double place, Polygon *below, Polygon *above)
{
    double side[MAX_VERTICES];
    for (int k = 0; k < whole->count; k++) side[k] = whole->at[k][axis] - place;
    cut(whole, side, below, above);
}

static double area_of(const Polygon *polygon)
{
    double twice = 0;
    for (int k = 2; k < polygon->count; k++)
        twice += turn(polygon->at[0], polygon->at[k - 1], polygon->at[k]);
    return twice / 2;
}

/* Widens a box, in the layers' own coordinates, around a polygon. */
static void enclose(double *box, const Polygon *polygon, const double *origin)
{
    for (int k = 0; k < polygon->count; k++)
        widen_box(box, polygon->at[k][0] + origin[0], polygon->at[k][1] + origin[1]);
}

static int boxes_meet(const double *a, const double *b)
{
    return a[0] <= b[1] && b[0] <= a[1] && a[2] <= b[3] && b[2] <= a[3];
}

/* Integrals */

static void add_layers(Sum *sum, int64_t depth, const Polygon *polygon);

/* The midpoints of a triangle's sides integrate a bilinear function exactly. */
static void add_cell(Sum *sum, int64_t depth, const Polygon *polygon, const int64_t *cell)
{
    const Layer *layer = layer_of(sum->stack, depth);
    Interval x = interval(layer->x, layer->nx, cell[0], sum->origin[0]);
    Interval y = interval(layer->y, layer->ny, cell[1], sum->origin[1]);
    double integral = 0;
    for (int k = 2; k < polygon->count; k++) {
        const double *fan[3] = {polygon->at[0], polygon->at[k - 1], polygon->at[k]};
        double total = 0;
        for (int side = 0; side < 3; side++) {
            const double *a = fan[side], *b = fan[(side + 1) % 3];
            double middle[2] = {(a[0] + b[0]) / 2, (a[1] + b[1]) / 2};
            total += bilinear(layer, x, y, middle) - sum->reference;
        }
        integral += total * turn(fan[0], fan[1], fan[2]) / 6;
    }
    if (isnan(integral))
        add_layers(sum, depth + 1, polygon);
    else
        sum->integral += integral;
}

/* Along an edge from west to east, the integral over x of the data's integral over y. */
static double under_edge(const Layer *layer, const double *origin, const Cells *cells,
                         const double *a, const double *b)
{
    const double gauss = 0.28867513459481288, dx = b[0] - a[0], dy = b[1] - a[1];
    const double per_dx = 1 / dx, per_dy = 1 / dy;
    const int64_t base = cells->first[1], last_row = dy > 0 ? cells->last[1] : base;
    int64_t i = cell_at(layer->x, layer->nx, a[0] + origin[0]);
    int64_t j = cell_at(layer->y, layer->ny, a[1] + origin[1]);
    i = clamped(i, cells->first[0], cells->last[0]), j = clamped(j, base, cells->last[1]);
    double total = 0;
    for (double done = 0;;) {
        double west = layer->x[i] - origin[0] - a[0], width = layer->x[i + 1] - layer->x[i];
        double south = layer->y[j] - origin[1] - a[1], height = layer->y[j + 1] - layer->y[j];
        double to_column = i < cells->last[0] ? (west + width) * per_dx : 1;
        double to_row = j != last_row && dy != 0 ? (south + (dy > 0) * height) * per_dy : 1;
        double until = most(done, least(1, least(to_column, to_row))), pair = 0;

        const double *z = layer->values + i * layer->ny + j, *next_z = z + layer->ny;
        const double *below = layer->integrals + i * layer->ny, *next_below = below + layer->ny;
        double per_width = 1 / width, half_per_height = 0.5 / height;
        for (int k = -1; k <= 1; k += 2) {
            double along = (done + until) / 2 + k * gauss * (until - done);
            double s = (along * dx - west) * per_width, up = along * dy - south;
            double r = up * half_per_height;
            double left = below[j] - below[base] + up * (z[0] - layer->datum + r * (z[1] - z[0]));
            double right = next_below[j] - next_below[base] +
                           up * (next_z[0] - layer->datum + r * (next_z[1] - next_z[0]));
            pair += left + s * (right - left);
        }
        total += pair * (until - done);
        if ((done = until) >= 1) return total * dx / 2;
        if (to_column <= to_row)
            i++;
        else
            j += dy > 0 ? 1 : -1;
    }
}

/* By Green's theorem, at a cost that grows with the outline and not with the area. */
static void add_by_outline(Sum *sum, const Layer *layer, const Polygon *polygon, const Cells *cells)
{
    double integral = (layer->datum - sum->reference) * area_of(polygon);
    for (int k = 0, last = polygon->count - 1; k < polygon->count; last = k++) {
        const double *a = polygon->at[last], *b = polygon->at[k];
        if (b[0] - a[0] > 1e-300) integral -= under_edge(layer, sum->origin, cells, a, b);
        if (a[0] - b[0] > 1e-300) integral += under_edge(layer, sum->origin, cells, b, a);
    }
    sum->integral += integral;
}

static int64_t gaps_among(const Layer *layer, const Cells *cells)
{
    if (!layer->has_gaps) return 0;
    const int32_t *west = layer->gaps + cells->first[0] * (layer->ny + 1);
    const int32_t *east = layer->gaps + (cells->last[0] + 2) * (layer->ny + 1);
    int64_t south = cells->first[1], north = cells->last[1] + 2;
    return east[north] - east[south] - (west[north] - west[south]);
}

/* Halves a polygon until it lies in one cell, wholly in data, or wholly in a gap. */
static void add_lattice(Sum *sum, int64_t depth, const Polygon *polygon, Cells cells)
{
    if (polygon->count < 3) return;
    const Layer *layer = layer_of(sum->stack, depth);
    const double *knots[2] = {layer->x, layer->y};
    int64_t counts[2] = {layer->nx, layer->ny}, size[2], cut_at = -1;
    int axis = 0;
    double box[4];
    empty_box(box), enclose(box, polygon, sum->origin);
    for (int k = 0; k < 2; k++) {
        int64_t first = cell_at(knots[k], counts[k], box[2 * k]);
        int64_t last = cell_at(knots[k], counts[k], box[2 * k + 1]);
        last -= last >= 0 && knots[k][last] == box[2 * k + 1];
        cells.first[k] = first = clamped(first, cells.first[k], cells.last[k]);
        cells.last[k] = last = clamped(last, first, cells.last[k]);
        size[k] = last - first + 1;
        if (size[k] > 1 && (first < 0 || last == counts[k] - 1))
            axis = k, cut_at = first < 0 ? 0 : last;
    }
    if (size[0] * size[1] == 1) {
        add_cell(sum, depth, polygon, cells.first);
        return;
    }
    if (cells.first[0] >= 0 && cells.first[1] >= 0 && cells.last[0] < counts[0] - 1 &&
        cells.last[1] < counts[1] - 1) {
        int64_t gaps = gaps_among(layer, &cells);
        if (gaps == (size[0] + 1) * (size[1] + 1)) {
            add_layers(sum, depth + 1, polygon);
            return;
        }
        /* Under a triangle much thinner than a pixel, the outline's terms would cancel. */
        double height = layer->y[cells.first[1] + 1] - layer->y[cells.first[1]];
        if (!gaps && 4 * sum->area > (box[1] - box[0]) * height) {
            add_by_outline(sum, layer, polygon, &cells);
            return;
        }
    }
    if (cut_at < 0) axis = size[1] > size[0], cut_at = cells.first[axis] + size[axis] / 2;
    Polygon below, above;
    Cells lower = cells, upper = cells;
    lower.last[axis] = cut_at - 1, upper.first[axis] = cut_at;
    cut_across(polygon, axis, knots[axis][cut_at] - sum->origin[axis], &below, &above);
    add_lattice(sum, depth, &below, lower);
    add_lattice(sum, depth, &above, upper);
}

static void add_triangle(Sum *sum, int64_t depth, const Polygon *polygon, int64_t triangle)
{
    const Layer *layer = layer_of(sum->stack, depth);
    const double *values = layer->values + 3 * triangle;
    double corners[6], side[MAX_VERTICES];
    for (int k = 0; k < 6; k++) corners[k] = layer->corners[6 * triangle + k] - sum->origin[k % 2];
    Polygon outside, inside[3];
    for (int edge = 0; edge < 3; polygon = &inside[edge++]) {
        for (int k = 0; k < polygon->count; k++)
            side[k] = turn(corners + 2 * edge, corners + 2 * ((edge + 1) % 3), polygon->at[k]);
        cut(polygon, side, &outside, &inside[edge]);
        if (inside[edge].count < 3) return;
    }
    if (isnan(values[0] + values[1] + values[2])) {
        add_layers(sum, depth + 1, polygon);
        return;
    }
    for (int k = 2; k < polygon->count; k++) {
        const double *a = polygon->at[0], *b = polygon->at[k - 1], *c = polygon->at[k];
        double centre[2] = {(a[0] + b[0] + c[0]) / 3, (a[1] + b[1] + c[1]) / 3};
        sum->integral += (linear(corners, values, centre) - sum->reference) * turn(a, b, c) / 2;
    }
}

static void add_triangles(Sum *sum, int64_t depth, const Polygon *polygon, const double *box,
                          int64_t node, int64_t first, int64_t end)
{
    if (!boxes_meet(layer_of(sum->stack, depth)->tree + 4 * node, box)) return;
    if (end - first > LEAF_SIZE) {
        add_triangles(sum, depth, polygon, box, 2 * node, first, (first + end) / 2);
        add_triangles(sum, depth, polygon, box, 2 * node + 1, (first + end) / 2, end);
    } else {
        for (int64_t k = first; k < end; k++) add_triangle(sum, depth, polygon, k);
    }
}

static void add_background(Sum *sum, const Polygon *polygon)
{
    double area = area_of(polygon);
    if (!isnan(sum->stack->background)) {
        sum->integral += (sum->stack->background - sum->reference) * area;
    } else if (area > 1e-3 * ROUNDING * sum->area) {
        sum->bare_area += area;
        enclose(sum->bare_box, polygon, sum->origin);
    }
}

/* Adds the integral over a polygon of the layers from `depth` on. */
static void add_layers(Sum *sum, int64_t depth, const Polygon *polygon)
{
    if (polygon->count < 3) return;
    double box[4];
    empty_box(box), enclose(box, polygon, sum->origin);
    while (depth < sum->stack->count && !boxes_meet(layer_of(sum->stack, depth)->box, box)) depth++;
    if (depth == sum->stack->count) {
        add_background(sum, polygon);
        return;
    }
    const Layer *layer = layer_of(sum->stack, depth);
    Polygon outside, inside[4];
    for (int side = 0; side < 4; side++) {
        int axis = side / 2, is_upper = side % 2;
        if (is_upper ? box[side] <= layer->box[side] : box[side] >= layer->box[side]) continue;
        Polygon *below = is_upper ? &inside[side] : &outside;
        Polygon *above = is_upper ? &outside : &inside[side];
        cut_across(polygon, axis, layer->box[side] - sum->origin[axis], below, above);
        add_layers(sum, depth + 1, &outside);
        polygon = &inside[side];
    }
    if (layer->triangles)
        add_triangles(sum, depth, polygon, box, 1, 0, layer->triangles);
    else
        add_lattice(sum, depth, polygon, (Cells){{-1, -1}, {layer->nx - 1, layer->ny - 1}});
}

/* The mean under each triangle, or NaN. `bare_box` encloses what the triangles have no data for. */
void average(const Stack *stack, int64_t count, const double *corners, double *means,
             double *bare_box)
{
    empty_box(bare_box);
    for (int64_t cell = 0; cell < count; cell++) {
        const double *a = corners + 6 * cell, *b = a + 2, *c = a + 4;
        double twice_area = turn(a, b, c);
        double centre[2] = {(a[0] + b[0] + c[0]) / 3, (a[1] + b[1] + c[1]) / 3};
        means[cell] = isfinite(twice_area) ? value_at(stack, centre, 0) : NAN;
        if (twice_area == 0 || !isfinite(twice_area)) continue;

        Sum sum = {.stack = stack, .origin = {a[0], a[1]}, .area = fabs(twice_area) / 2};
        sum.reference = isnan(means[cell]) ? 0 : means[cell];
        const double *ordered[3] = {a, twice_area > 0 ? b : c, twice_area > 0 ? c : b};
        Polygon triangle;
        triangle.count = 0;
        for (int k = 0; k < 3; k++)
            append(&triangle, (double[2]){ordered[k][0] - a[0], ordered[k][1] - a[1]});
        empty_box(sum.bare_box);
        add_layers(&sum, 0, &triangle);
        means[cell] = sum.reference + sum.integral / sum.area;
        if (sum.bare_area > ROUNDING * sum.area) {
            means[cell] = NAN;
            widen_box(bare_box, sum.bare_box[0], sum.bare_box[2]);
            widen_box(bare_box, sum.bare_box[1], sum.bare_box[3]);
        }
    }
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
