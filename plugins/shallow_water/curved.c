/* Degrees 2 and 3. A cell uses its bends while its water is deep and smooth; any other cell is
   treated as at degree 1, so the shore and its guarantees are the same at every degree.

   _basis.py makes the tables, which act on a block of cells side by side. "Points" are those of
   the quadrature rule. */
#if DEGREE > 1

#define DEEP 0.25 /* of the mean: the least depth anywhere in a cell that uses its bends */
#define JUMP 0.2  /* of the range of the means around a cell: smooth water jumps by less */

enum { POINTS = sizeof AT_POINTS / sizeof *AT_POINTS };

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

/* A block's polynomials at the nodes. `rise` is the surface, counted from its mean. */
typedef struct {
    Row depth[MODES], rise[MODES], velocity[2][MODES], is_deep;
} Curves;

/* The surface's modes, without the mean. */
INLINE void load_rise(const Work *w, const double *state, int64_t count, Row rise[MODES])
{
    memset(rise[0], 0, sizeof(Row));
    for (int mode = 1; mode < MODES; mode++)
        memcpy(rise[mode], state + mode * w->stride, count * sizeof(double));
}

/* The velocity is the projection of discharge over depth, which keeps the energy of small waves
   over any bed. Bernstein's coefficients bound the depth between the nodes too. */
static void trace_curves(const Work *work, int64_t start, int64_t count, const double *state,
                         Curves *c)
{
    const Work w = *work;
    const int64_t n = w.stride;
    const double *ground = w.ground + start;
    Row modes[MODES], bounds[MODES], depth[POINTS], flow[POINTS];
    state += start;
    load_rise(&w, state, count, modes);
    APPLY(AT_NODES, *modes, BLOCK, c->rise, count);
    memcpy(modes[0], state, count * sizeof(double));
    for (int mode = 1; mode < MODES; mode++)
        for (int64_t i = 0; i < count; i++) modes[mode][i] -= ground[mode * n + i];
    APPLY(AT_NODES, *modes, BLOCK, c->depth, count);
    APPLY(AT_POINTS, *modes, BLOCK, depth, count);
    APPLY(BERNSTEIN, *modes, BLOCK, bounds, count);
    INDEPENDENT
    for (int64_t i = 0; i < count; i++) {
        double least = bounds[0][i];
        UNROLLED
        for (int mode = 1; mode < MODES; mode++) least = smaller(least, bounds[mode][i]);
        c->is_deep[i] = least >= DEEP * state[i] ? is_sloped(&w, start + i, state[i]) : 0;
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
        const int64_t count = piece(start, end, BLOCK);
        Row modes[MODES], rise[3], bed[3], flow[2][3];
        load_rise(&w, state + start, count, modes);
        multiply(3, MODES, *AT_NODES, *modes, BLOCK, rise, count);
        multiply(3, MODES, *AT_NODES, w.ground + start, n, bed, count);
        for (int axis = 0; axis < 2; axis++)
            multiply(3, MODES, *AT_NODES, state + (1 + axis) * MODES * n + start, n, flow[axis],
                     count);
        for (int k = 0; k < 3; k++) {
            Record up[BLOCK], down[BLOCK];
            INDEPENDENT
            for (int64_t i = 0; i < count; i++) {
                double s = w.wetness[SURFACE * n + start + i] + rise[k][i];
                double per_depth = 1 / larger(s - bed[k][i], larger(DEEP * state[start + i], THIN));
                double u = flow[0][k][i] * per_depth, v = flow[1][k][i] * per_depth;
                store_record(up + i, s, u, v, s), store_record(down + i, -s, -u, -v, s);
            }
            for (int64_t i = 0; i < count; i++) {
                Record *range = at_vertex(&w, w.cell_vertices[3 * (start + i) + k]) + 2;
                raise_to(range, up + i), raise_to(range + 1, down + i);
            }
        }
    }
}

/* Spares the deep cells whose nodes keep within the range of the means around them, but for the
   limiter's slack. A smooth crest passes that range, but is told from a shock's wiggles by how
   well the cells agree at their vertices. The cells that are not spared lose their bends. */
static void spare_smooth(const Work *work, int64_t start, int64_t count, double *state,
                         const Curves *c, const Bounds *b, Row spared)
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
    memcpy(spared, c->is_deep, count * sizeof(double));
    for (int q = 0; q < 3; q++) {
        const Row *values = q ? c->velocity[q - 1] : c->rise;
        INDEPENDENT
        for (int64_t i = 0; i < count; i++) {
            double depth = state[start + i], most = values[0][i], least = most;
            UNROLLED
            for (int node = 1; node < MODES; node++)
                most = larger(most, values[node][i]), least = smaller(least, values[node][i]);
            double base = q ? 0 : w.wetness[SURFACE * n + start + i];
            double slack = w.shape[SLACK * n + start + i] * (q ? sqrt(w.gravity * depth) : depth);
            double top = larger(larger(b->up[0][q][i], b->up[1][q][i]), b->up[2][q][i]);
            double drop = larger(larger(b->down[0][q][i], b->down[1][q][i]), b->down[2][q][i]);
            double excess = larger(most - (top - base), -least - (drop + base));
            spared[i] =
                smaller(excess, jump[i].of[q] - JUMP * (top + drop)) <= slack ? spared[i] : 0;
        }
    }
    for (int row = 0; row < 3 * MODES; row++)
        for (int64_t i = 0; row % MODES >= 3 && i < count; i++)
            state[row * n + start + i] *= spared[i];
}

/* Cells that are not deep take their nodes from the corners that the limiter has written. */
static void straighten(const Work *w, int64_t start, int64_t count, Curves *c)
{
    for (int64_t i = 0; i < count; i++) {
        if (c->is_deep[i]) continue;
        const double surface = w->wetness[SURFACE * w->stride + start + i];
        for (int node = 0; node < MODES; node++) {
            double h = 0, rise = 0, u = 0, v = 0;
            for (int k = 0; k < 3; k++) {
                Trace corner = load_trace(traces(w) + k * w->stride + start + i);
                double weight = CORNERS_TO_NODES[node][k];
                h += weight * corner.depth, u += weight * corner.u, v += weight * corner.v;
                rise += weight * (corner.bed + corner.depth - surface);
            }
            c->depth[node][i] = h, c->rise[node][i] = rise;
            c->velocity[0][node][i] = u, c->velocity[1][node][i] = v;
        }
    }
}

/* Writes the traces at the nodes. Returns the block's RATE. */
static double store_curves(const Work *work, int64_t start, int64_t count, const Curves *c)
{
    const Work w = *work;
    const int64_t n = w.stride;
    int64_t rate = 0;
    INDEPENDENT
    for (int64_t i = 0; i < count; i++) {
        double *wetness = w.wetness + start + i, speed = 0, deepest = THIN;
        double sign = wetness[FRACTION * n] < 1 ? -1 : 1;
        UNROLLED
        for (int node = 0; node < MODES; node++) {
            double h = c->depth[node][i], u = c->velocity[0][node][i], v = c->velocity[1][node][i];
            store_trace(traces(&w) + node * n + start + i,
                        (Trace){sign * h, wetness[SURFACE * n] + c->rise[node][i] - h, u, v});
            speed = larger(speed, u * u + v * v), deepest = larger(deepest, h);
        }
        wetness[SLOPED * n] = larger(wetness[SLOPED * n], c->is_deep[i]);
        double fastest = sqrt(speed) + sqrt(w.gravity * deepest);
        rate = most(rate, fastest * w.shape[STIFFNESS * n + start + i]);
    }
    return from_bits(rate);
}

/* The rates of a block's modes, times the cells' areas. TO_RATES takes the gains at the sides'
   nodes, the advection towards corners 0 and 1 at the points, and the pressure's push there. */
static void curved_rates(const Work *work, int64_t start, int64_t count, const double *state,
                         Gains gains, int64_t place, Row rates[3][MODES])
{
    const Work w = *work;
    const int64_t n = w.stride;
    Row nodal[3][MODES], at[3][POINTS], slope[2 * POINTS], towards[2][2];
    Row terms[3][3 * ENDS + 3 * POINTS];
    for (int node = 0; node < MODES; node++) {
        INDEPENDENT
        for (int64_t i = 0; i < count; i++) {
            Trace t = load_trace(traces(&w) + node * n + start + i);
            nodal[0][node][i] = t.depth, nodal[1][node][i] = t.u, nodal[2][node][i] = t.v;
        }
    }
    for (int q = 0; q < 3; q++) APPLY(NODES_TO_POINTS, *nodal[q], BLOCK, at[q], count);
    load_rise(&w, state + start, count, nodal[0]);
    APPLY(SLOPES, *nodal[0], BLOCK, slope, count);
    for (int slot = 0; slot < 3 * ENDS; slot++) {
        for (int64_t i = 0; i < count; i++) {
            const Record *gain = &gains[slot][place + i];
            for (int q = 0; q < 3; q++) terms[q][slot][i] = gain->of[q];
        }
    }
    for (int k = 0; k < 2; k++) {
        for (int64_t i = 0; i < count; i++) {
            Vector normal = corner_normal(&w, start + i, k);
            towards[k][0][i] = -0.5 * normal.x, towards[k][1][i] = -0.5 * normal.y;
        }
    }
    for (int point = 0; point < POINTS; point++) {
        const int row = 3 * ENDS + point;
        INDEPENDENT
        for (int64_t i = 0; i < count; i++) {
            double h = at[0][point][i], u = at[1][point][i], v = at[2][point][i], push[2] = {0, 0};
            UNROLLED
            for (int k = 0; k < 2; k++) {
                double x = towards[k][0][i], y = towards[k][1][i], flow = h * (u * x + v * y);
                double force = -w.gravity * h * slope[k * POINTS + point][i];
                terms[0][row + k * POINTS][i] = flow;
                terms[1][row + k * POINTS][i] = flow * u, terms[2][row + k * POINTS][i] = flow * v;
                push[0] += force * x, push[1] += force * y;
            }
            terms[0][row + 2 * POINTS][i] = 0;
            terms[1][row + 2 * POINTS][i] = push[0], terms[2][row + 2 * POINTS][i] = push[1];
        }
    }
    for (int q = 0; q < 3; q++) APPLY(TO_RATES, *terms[q], BLOCK, rates[q], count);
}

#endif
