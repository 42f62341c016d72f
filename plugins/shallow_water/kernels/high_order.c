/* Degrees 2 and 3. A cell uses its higher modes while its water is deep and smooth. Any other cell
   is troubled, and is treated as at degree 1, so the shore and its guarantees are the same at every
   degree.

   _basis.py makes the tables, which act on a whole block of cells at once. "Points" are those of
   the quadrature rule. */
#if DEGREE > 1

#define MIN_DEPTH_RATIO 0.25 /* a deep cell's depth is nowhere below this share of its mean */
#define MAX_JUMP_RATIO 0.2   /* smooth water jumps by less than this share of the means' range */

enum { POINTS = sizeof AT_POINTS / sizeof *AT_POINTS };

/* out = table * in, for each of `count` cells. The rows of `in` are `stride` apart. */
INLINE void multiply(int rows, int columns, const double *table, const double *in, int64_t stride,
                     Row *out, int64_t count)
{
    for (int row = 0; row < rows; row++, table += columns) {
        INDEPENDENT
        for (int64_t i = 0; i < count; i++) {
            double sum = 0;
#pragma GCC unroll 64
            for (int column = 0; column < columns; column++)
                sum += table[column] * in[column * stride + i];
            out[row][i] = sum;
        }
    }
}

#define APPLY(table, in, stride, out, count)                                                       \
    multiply(sizeof table / sizeof *table, sizeof *table / sizeof(double), *table, in, stride,     \
             out, count)

/* A block's polynomials at the nodes. `surface_offset` is the surface less its mean. */
typedef struct {
    Row depth[MODES], surface_offset[MODES], velocity[2][MODES], is_deep;
} NodalValues;

/* The surface's modes, without the mean. */
INLINE void load_surface_modes(const Work *w, const double *state, int64_t count,
                               Row surface_offset[MODES])
{
    memset(surface_offset[0], 0, sizeof(Row));
    for (int mode = 1; mode < MODES; mode++)
        memcpy(surface_offset[mode], state + mode * w->stride, count * sizeof(double));
}

/* The velocity is the projection of discharge over depth, which keeps the energy of small waves
   over any bed. Bernstein's coefficients bound the depth between the nodes too. */
static void evaluate_at_nodes(const Work *work, int64_t start, int64_t count, const double *state,
                              NodalValues *c)
{
    const Work w = *work;
    const int64_t n = w.stride;
    const double *cell_bed = w.cell_bed + start;
    Row modes[MODES], bounds[MODES], depth[POINTS], flow[POINTS];
    state += start;
    load_surface_modes(&w, state, count, modes);
    APPLY(AT_NODES, *modes, BLOCK, c->surface_offset, count);
    memcpy(modes[0], state, count * sizeof(double));
    for (int mode = 1; mode < MODES; mode++)
        for (int64_t i = 0; i < count; i++) modes[mode][i] -= cell_bed[mode * n + i];
    APPLY(AT_NODES, *modes, BLOCK, c->depth, count);
    APPLY(AT_POINTS, *modes, BLOCK, depth, count);
    APPLY(BERNSTEIN, *modes, BLOCK, bounds, count);
    INDEPENDENT
    for (int64_t i = 0; i < count; i++) {
        double least = bounds[0][i];
        UNROLLED
        for (int mode = 1; mode < MODES; mode++) least = smaller(least, bounds[mode][i]);
        c->is_deep[i] =
            least >= MIN_DEPTH_RATIO * state[i] ? is_fully_wet(&w, start + i, state[i]) : 0;
    }
    for (int point = 0; point < POINTS; point++)
        for (int64_t i = 0; i < count; i++) depth[point][i] = 1 / larger(depth[point][i], TINY);
    for (int axis = 0; axis < 2; axis++) {
        APPLY(AT_POINTS, state + (1 + axis) * MODES * n, n, flow, count);
        for (int point = 0; point < POINTS; point++)
            for (int64_t i = 0; i < count; i++) flow[point][i] *= depth[point][i];
        APPLY(POINTS_TO_NODES, *flow, BLOCK, c->velocity[axis], count);
    }
}

/* The range of surface, u and v at each vertex, over the corners that meet there. */
static void bound_corners(const Work *work, int64_t first, int64_t end, const double *state)
{
    const Work w = *work;
    const int64_t n = w.stride;
    for (int64_t start = first; start < end; start += BLOCK) {
        const int64_t count = block_length(start, end, BLOCK);
        Row modes[MODES], surface_offset[3], bed[3], flow[2][3];
        load_surface_modes(&w, state + start, count, modes);
        multiply(3, MODES, *AT_NODES, *modes, BLOCK, surface_offset, count);
        multiply(3, MODES, *AT_NODES, w.cell_bed + start, n, bed, count);
        for (int axis = 0; axis < 2; axis++)
            multiply(3, MODES, *AT_NODES, state + (1 + axis) * MODES * n + start, n, flow[axis],
                     count);
        for (int k = 0; k < 3; k++) {
            Record upper[BLOCK], minus_lower[BLOCK];
            INDEPENDENT
            for (int64_t i = 0; i < count; i++) {
                double s = w.derived[SURFACE * n + start + i] + surface_offset[k][i];
                double inverse_depth =
                    1 / larger(s - bed[k][i],
                               larger(MIN_DEPTH_RATIO * state[start + i], DRY_TOLERANCE));
                double u = flow[0][k][i] * inverse_depth, v = flow[1][k][i] * inverse_depth;
                store_record(upper + i, s, u, v, s), store_record(minus_lower + i, -s, -u, -v, s);
            }
            for (int64_t i = 0; i < count; i++) {
                Record *range = at_vertex(&w, w.cell_vertices[3 * (start + i) + k]) + 2;
                maximise(range, upper + i), maximise(range + 1, minus_lower + i);
            }
        }
    }
}

/* Sets `is_smooth` for the deep cells whose nodal values keep within the range of the means around
   them, up to the limiter's tolerance. A smooth crest passes that range, but is told from the
   oscillations at a shock by its small jumps between cells at the vertices. The other cells are
   troubled, and lose their higher modes. */
static void detect_troubled_cells(const Work *work, int64_t start, int64_t count, double *state,
                                  const NodalValues *c, const Bounds *b, Row is_smooth)
{
    const Work w = *work;
    const int64_t n = w.stride;
    Record jump[BLOCK];
    for (int64_t i = 0; i < count; i++) {
        jump[i] = (Record){{0}};
        for (int k = 0; k < 3; k++) {
            const Record *range = at_vertex(&w, w.cell_vertices[3 * (start + i) + k]) + 2;
            for (int q = 0; q < 4; q++)
                jump[i].of[q] = larger(jump[i].of[q], range[0].of[q] + range[1].of[q]);
        }
    }
    memcpy(is_smooth, c->is_deep, count * sizeof(double));
    for (int q = 0; q < 3; q++) {
        const Row *values = q ? c->velocity[q - 1] : c->surface_offset;
        INDEPENDENT
        for (int64_t i = 0; i < count; i++) {
            double depth = state[start + i], most = values[0][i], least = most;
            UNROLLED
            for (int node = 1; node < MODES; node++)
                most = larger(most, values[node][i]), least = smaller(least, values[node][i]);
            double base = q ? 0 : w.derived[SURFACE * n + start + i];
            double tolerance = w.geometry[LIMITER_TOLERANCE * n + start + i] *
                               (q ? sqrt(w.gravity * depth) : depth);
            double highest =
                larger(larger(b->upper[0][q][i], b->upper[1][q][i]), b->upper[2][q][i]);
            double minus_lowest = larger(larger(b->minus_lower[0][q][i], b->minus_lower[1][q][i]),
                                         b->minus_lower[2][q][i]);
            double excess = larger(most - (highest - base), -least - (minus_lowest + base));
            is_smooth[i] =
                smaller(excess, jump[i].of[q] - MAX_JUMP_RATIO * (highest + minus_lowest)) <=
                        tolerance
                    ? is_smooth[i]
                    : 0;
        }
    }
    for (int row = 0; row < 3 * MODES; row++)
        for (int64_t i = 0; row % MODES >= 3 && i < count; i++)
            state[row * n + start + i] *= is_smooth[i];
}

/* Cells that are not deep take their nodes from the corners that the limiter has written. */
static void interpolate_from_corners(const Work *w, int64_t start, int64_t count, NodalValues *c)
{
    for (int64_t i = 0; i < count; i++) {
        if (c->is_deep[i]) continue;
        const double surface = w->derived[SURFACE * w->stride + start + i];
        for (int node = 0; node < MODES; node++) {
            double h = 0, surface_offset = 0, u = 0, v = 0;
            for (int k = 0; k < 3; k++) {
                Trace corner = load_trace(traces(w) + k * w->stride + start + i);
                double weight = CORNERS_TO_NODES[node][k];
                h += weight * corner.depth, u += weight * corner.u, v += weight * corner.v;
                surface_offset += weight * (corner.bed + corner.depth - surface);
            }
            c->depth[node][i] = h, c->surface_offset[node][i] = surface_offset;
            c->velocity[0][node][i] = u, c->velocity[1][node][i] = v;
        }
    }
}

/* Writes the traces at the nodes. Returns the block's RATE. */
static double store_nodal_values(const Work *work, int64_t start, int64_t count,
                                 const NodalValues *c)
{
    const Work w = *work;
    const int64_t n = w.stride;
    int64_t rate = 0;
    INDEPENDENT
    for (int64_t i = 0; i < count; i++) {
        double *derived = w.derived + start + i, speed = 0, deepest = DRY_TOLERANCE;
        double sign = derived[WET_FRACTION * n] < 1 ? -1 : 1;
        UNROLLED
        for (int node = 0; node < MODES; node++) {
            double h = c->depth[node][i], u = c->velocity[0][node][i], v = c->velocity[1][node][i];
            store_trace(
                traces(&w) + node * n + start + i,
                (Trace){sign * h, derived[SURFACE * n] + c->surface_offset[node][i] - h, u, v});
            speed = larger(speed, u * u + v * v), deepest = larger(deepest, h);
        }
        derived[FULLY_WET * n] = larger(derived[FULLY_WET * n], c->is_deep[i]);
        double fastest = sqrt(speed) + sqrt(w.gravity * deepest);
        rate = max_bits(rate, fastest * w.geometry[INVERSE_LENGTH * n + start + i]);
    }
    return from_bits(rate);
}

/* The time derivatives of a block's modes, times the cells' areas. TO_RATES takes the face
   integrals at the sides' nodes, the advective flux towards corners 0 and 1 at the points, and the
   pressure gradient there. */
static void high_order_rates(const Work *work, int64_t start, int64_t count, const double *state,
                             Residuals residuals, int64_t place, Row rates[3][MODES])
{
    const Work w = *work;
    const int64_t n = w.stride;
    Row nodal[3][MODES], at[3][POINTS], slope[2 * POINTS], towards[2][2];
    Row terms[3][3 * NODES_PER_SIDE + 3 * POINTS];
    for (int node = 0; node < MODES; node++) {
        INDEPENDENT
        for (int64_t i = 0; i < count; i++) {
            Trace t = load_trace(traces(&w) + node * n + start + i);
            nodal[0][node][i] = t.depth, nodal[1][node][i] = t.u, nodal[2][node][i] = t.v;
        }
    }
    for (int q = 0; q < 3; q++) APPLY(NODES_TO_POINTS, *nodal[q], BLOCK, at[q], count);
    load_surface_modes(&w, state + start, count, nodal[0]);
    APPLY(SLOPES, *nodal[0], BLOCK, slope, count);
    for (int slot = 0; slot < 3 * NODES_PER_SIDE; slot++) {
        for (int64_t i = 0; i < count; i++) {
            const Record *residual = &residuals[slot][place + i];
            for (int q = 0; q < 3; q++) terms[q][slot][i] = residual->of[q];
        }
    }
    for (int k = 0; k < 2; k++) {
        for (int64_t i = 0; i < count; i++) {
            Vector normal = corner_normal(&w, start + i, k);
            towards[k][0][i] = -0.5 * normal.x, towards[k][1][i] = -0.5 * normal.y;
        }
    }
    for (int point = 0; point < POINTS; point++) {
        const int row = 3 * NODES_PER_SIDE + point;
        INDEPENDENT
        for (int64_t i = 0; i < count; i++) {
            double h = at[0][point][i], u = at[1][point][i], v = at[2][point][i],
                   pressure[2] = {0, 0};
            UNROLLED
            for (int k = 0; k < 2; k++) {
                double x = towards[k][0][i], y = towards[k][1][i], flow = h * (u * x + v * y);
                double force = -w.gravity * h * slope[k * POINTS + point][i];
                terms[0][row + k * POINTS][i] = flow;
                terms[1][row + k * POINTS][i] = flow * u, terms[2][row + k * POINTS][i] = flow * v;
                pressure[0] += force * x, pressure[1] += force * y;
            }
            terms[0][row + 2 * POINTS][i] = 0;
            terms[1][row + 2 * POINTS][i] = pressure[0],
                               terms[2][row + 2 * POINTS][i] = pressure[1];
        }
    }
    for (int q = 0; q < 3; q++) APPLY(TO_RATES, *terms[q], BLOCK, rates[q], count);
}

#endif
