/* The exact means of the layers of layers.c under triangles.

   A triangle is cut into convex polygons, each of which lies in one layer. Their coordinates count
   from the triangle's first corner, so that small triangles keep their digits. */

#define MAX_VERTICES 40     /* seven in lattices, and up to three more for each triangulation */
#define AREA_TOLERANCE 1e-9 /* the fraction of a triangle's area that may lack data */

typedef struct {
    int count;
    double at[MAX_VERTICES][2];
} Polygon;

/* A range of a lattice's cells along x and y, with both ends included. */
typedef struct {
    int64_t first[2], last[2]; /* cell k ends at knot k + 1; cell -1 lies before the knots */
} Cells;

/* The running integral over one triangle, and the part of it that no layer covers. */
typedef struct {
    const Stack *stack;
    double origin[2], area;
    double reference, integral; /* of the data less the reference, so that a constant stays exact */
    double uncovered_area, uncovered_box[4];
} Accumulator;

/* Polygons */

static void append(Polygon *polygon, const double *point)
{
    if (polygon->count == MAX_VERTICES) return;
    polygon->at[polygon->count][0] = point[0];
    polygon->at[polygon->count++][1] = point[1];
}

/* Splits a convex polygon where a linear function, given at its vertices as `side`, is zero. */
static void split(const Polygon *whole, const double *side, Polygon *below, Polygon *above)
{
    below->count = above->count = 0;
    for (int k = 0, last = whole->count - 1; k < whole->count; last = k++) {
        const double *a = whole->at[last], *b = whole->at[k];
        if ((side[last] < 0 && side[k] > 0) || (side[last] > 0 && side[k] < 0)) {
            double fraction = side[last] / (side[last] - side[k]);
            double crossing[2] = {a[0] + fraction * (b[0] - a[0]), a[1] + fraction * (b[1] - a[1])};
            append(below, crossing), append(above, crossing);
        }
        if (side[k] <= 0) append(below, b);
        if (side[k] >= 0) append(above, b);
    }
}

static void split_along_axis(const Polygon *whole, int axis, double position, Polygon *below,
                             Polygon *above)
{
    double side[MAX_VERTICES];
    for (int k = 0; k < whole->count; k++) side[k] = whole->at[k][axis] - position;
    split(whole, side, below, above);
}

static double area_of(const Polygon *polygon)
{
    double twice = 0;
    for (int k = 2; k < polygon->count; k++)
        twice += orient2d(polygon->at[0], polygon->at[k - 1], polygon->at[k]);
    return twice / 2;
}

/* Widens a box, in the layers' own coordinates, around a polygon. */
static void enclose(double *box, const Polygon *polygon, const double *origin)
{
    for (int k = 0; k < polygon->count; k++)
        widen_box(box, polygon->at[k][0] + origin[0], polygon->at[k][1] + origin[1]);
}

static int boxes_intersect(const double *a, const double *b)
{
    return a[0] <= b[1] && b[0] <= a[1] && a[2] <= b[3] && b[2] <= a[3];
}

/* Integrals */

static void add_layers(Accumulator *sum, int64_t depth, const Polygon *polygon);

/* Adds a polygon within one cell of a lattice, as a fan of triangles. The edge-midpoint rule is
   exact for a bilinear function. If the cell touches a gap, the next layers take over. */
static void add_cell(Accumulator *sum, int64_t depth, const Polygon *polygon, const int64_t *cell)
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
        integral += total * orient2d(fan[0], fan[1], fan[2]) / 6;
    }
    if (isnan(integral))
        add_layers(sum, depth + 1, polygon);
    else
        sum->integral += integral;
}

/* The line integral of F dx along an edge from west (a) to east (b), where F is the integral over y
   of data - offset from the first row of `cells`. Within a cell F is cubic along the edge, so
   two-point Gauss quadrature is exact. */
static double edge_integral(const Layer *layer, const double *origin, const Cells *cells,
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
        double until = larger(done, smaller(1, smaller(to_column, to_row))), pair = 0;

        const double *z = layer->values + i * layer->ny + j, *next_z = z + layer->ny;
        const double *below = layer->integrals + i * layer->ny, *next_below = below + layer->ny;
        double per_width = 1 / width, half_per_height = 0.5 / height;
        for (int k = -1; k <= 1; k += 2) {
            double along = (done + until) / 2 + k * gauss * (until - done);
            double s = (along * dx - west) * per_width, up = along * dy - south;
            double r = up * half_per_height;
            double left = below[j] - below[base] + up * (z[0] - layer->offset + r * (z[1] - z[0]));
            double right = next_below[j] - next_below[base] +
                           up * (next_z[0] - layer->offset + r * (next_z[1] - next_z[0]));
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

/* Adds a polygon over cells without gaps. Green's theorem turns the integral into one around the
   boundary, whose cost grows with the perimeter and not with the area. */
static void add_by_boundary_integral(Accumulator *sum, const Layer *layer, const Polygon *polygon,
                                     const Cells *cells)
{
    double integral = (layer->offset - sum->reference) * area_of(polygon);
    for (int k = 0, last = polygon->count - 1; k < polygon->count; last = k++) {
        const double *a = polygon->at[last], *b = polygon->at[k];
        if (b[0] - a[0] > 1e-300) integral -= edge_integral(layer, sum->origin, cells, a, b);
        if (a[0] - b[0] > 1e-300) integral += edge_integral(layer, sum->origin, cells, b, a);
    }
    sum->integral += integral;
}

static int64_t count_gaps(const Layer *layer, const Cells *cells)
{
    if (!layer->has_gaps) return 0;
    const int32_t *west = layer->gap_counts + cells->first[0] * (layer->ny + 1);
    const int32_t *east = layer->gap_counts + (cells->last[0] + 2) * (layer->ny + 1);
    int64_t south = cells->first[1], north = cells->last[1] + 2;
    return east[north] - east[south] - (west[north] - west[south]);
}

/* Adds a polygon over a lattice, and halves it along grid lines until each part lies in one cell,
   wholly in data, or wholly in a gap. */
static void add_lattice(Accumulator *sum, int64_t depth, const Polygon *polygon, Cells cells)
{
    if (polygon->count < 3) return;
    const Layer *layer = layer_of(sum->stack, depth);
    const double *knots[2] = {layer->x, layer->y};
    int64_t counts[2] = {layer->nx, layer->ny}, size[2], split_at = -1;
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
            axis = k, split_at = first < 0 ? 0 : last;
    }
    if (size[0] * size[1] == 1) {
        add_cell(sum, depth, polygon, cells.first);
        return;
    }
    if (cells.first[0] >= 0 && cells.first[1] >= 0 && cells.last[0] < counts[0] - 1 &&
        cells.last[1] < counts[1] - 1) {
        int64_t gaps = count_gaps(layer, &cells);
        if (gaps == (size[0] + 1) * (size[1] + 1)) {
            add_layers(sum, depth + 1, polygon);
            return;
        }
        /* Under a triangle much thinner than a pixel, the boundary's terms would cancel. */
        double height = layer->y[cells.first[1] + 1] - layer->y[cells.first[1]];
        if (!gaps && 4 * sum->area > (box[1] - box[0]) * height) {
            add_by_boundary_integral(sum, layer, polygon, &cells);
            return;
        }
    }
    if (split_at < 0) axis = size[1] > size[0], split_at = cells.first[axis] + size[axis] / 2;
    Polygon below, above;
    Cells lower = cells, upper = cells;
    lower.last[axis] = split_at - 1, upper.first[axis] = split_at;
    split_along_axis(polygon, axis, knots[axis][split_at] - sum->origin[axis], &below, &above);
    add_lattice(sum, depth, &below, lower);
    add_lattice(sum, depth, &above, upper);
}

/* Adds the intersection of a polygon with one triangle of a layer, by the centroid rule. */
static void add_triangle(Accumulator *sum, int64_t depth, const Polygon *polygon, int64_t triangle)
{
    const Layer *layer = layer_of(sum->stack, depth);
    const double *values = layer->values + 3 * triangle;
    double corners[6], side[MAX_VERTICES];
    for (int k = 0; k < 6; k++) corners[k] = layer->corners[6 * triangle + k] - sum->origin[k % 2];
    Polygon outside, inside[3];
    for (int edge = 0; edge < 3; polygon = &inside[edge++]) {
        for (int k = 0; k < polygon->count; k++)
            side[k] = orient2d(corners + 2 * edge, corners + 2 * ((edge + 1) % 3), polygon->at[k]);
        split(polygon, side, &outside, &inside[edge]);
        if (inside[edge].count < 3) return;
    }
    if (isnan(values[0] + values[1] + values[2])) {
        add_layers(sum, depth + 1, polygon);
        return;
    }
    for (int k = 2; k < polygon->count; k++) {
        const double *a = polygon->at[0], *b = polygon->at[k - 1], *c = polygon->at[k];
        double centre[2] = {(a[0] + b[0] + c[0]) / 3, (a[1] + b[1] + c[1]) / 3};
        sum->integral += (linear(corners, values, centre) - sum->reference) * orient2d(a, b, c) / 2;
    }
}

static void add_triangles(Accumulator *sum, int64_t depth, const Polygon *polygon,
                          const double *box, int64_t node, int64_t first, int64_t end)
{
    if (!boxes_intersect(layer_of(sum->stack, depth)->tree + 4 * node, box)) return;
    if (end - first > LEAF_SIZE) {
        add_triangles(sum, depth, polygon, box, 2 * node, first, (first + end) / 2);
        add_triangles(sum, depth, polygon, box, 2 * node + 1, (first + end) / 2, end);
    } else {
        for (int64_t k = first; k < end; k++) add_triangle(sum, depth, polygon, k);
    }
}

static void add_background(Accumulator *sum, const Polygon *polygon)
{
    double area = area_of(polygon);
    if (!isnan(sum->stack->background)) {
        sum->integral += (sum->stack->background - sum->reference) * area;
    } else if (area > 1e-3 * AREA_TOLERANCE * sum->area) {
        sum->uncovered_area += area;
        enclose(sum->uncovered_box, polygon, sum->origin);
    }
}

/* Adds the integral over a polygon of the layers from `depth` on. */
static void add_layers(Accumulator *sum, int64_t depth, const Polygon *polygon)
{
    if (polygon->count < 3) return;
    double box[4];
    empty_box(box), enclose(box, polygon, sum->origin);
    while (depth < sum->stack->count && !boxes_intersect(layer_of(sum->stack, depth)->box, box))
        depth++;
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
        split_along_axis(polygon, axis, layer->box[side] - sum->origin[axis], below, above);
        add_layers(sum, depth + 1, &outside);
        polygon = &inside[side];
    }
    if (layer->triangles)
        add_triangles(sum, depth, polygon, box, 1, 0, layer->triangles);
    else
        add_lattice(sum, depth, polygon, (Cells){{-1, -1}, {layer->nx - 1, layer->ny - 1}});
}

/* The mean under each triangle, or NaN if data are missing. `uncovered_box` encloses the gaps. */
void average(const Stack *stack, int64_t count, const double *corners, double *means,
             double *uncovered_box)
{
    empty_box(uncovered_box);
    for (int64_t cell = 0; cell < count; cell++) {
        const double *a = corners + 6 * cell, *b = a + 2, *c = a + 4;
        double twice_area = orient2d(a, b, c);
        double centre[2] = {(a[0] + b[0] + c[0]) / 3, (a[1] + b[1] + c[1]) / 3};
        means[cell] = isfinite(twice_area) ? value_at(stack, centre, 0) : NAN;
        if (twice_area == 0 || !isfinite(twice_area)) continue;

        Accumulator sum = {.stack = stack, .origin = {a[0], a[1]}, .area = fabs(twice_area) / 2};
        sum.reference = isnan(means[cell]) ? 0 : means[cell];
        const double *ordered[3] = {a, twice_area > 0 ? b : c, twice_area > 0 ? c : b};
        Polygon triangle;
        triangle.count = 0;
        for (int k = 0; k < 3; k++)
            append(&triangle, (double[2]){ordered[k][0] - a[0], ordered[k][1] - a[1]});
        empty_box(sum.uncovered_box);
        add_layers(&sum, 0, &triangle);
        means[cell] = sum.reference + sum.integral / sum.area;
        if (sum.uncovered_area > AREA_TOLERANCE * sum.area) {
            means[cell] = NAN;
            widen_box(uncovered_box, sum.uncovered_box[0], sum.uncovered_box[2]);
            widen_box(uncovered_box, sum.uncovered_box[1], sum.uncovered_box[3]);
        }
    }
}
