/* One Runge-Kutta stage of the discontinuous Galerkin scheme. */

enum { BLOCK = 64 }; /* edge points or cells in one vectorised loop */
/* Smaller coefficients are flushed to 0, or a wave's tail would reach slow subnormal numbers. */
static const double TINY = 1e-100;

INLINE int is_anticlockwise(const double *p)
{
    return (p[2] - p[0]) * (p[5] - p[1]) > (p[3] - p[1]) * (p[4] - p[0]);
}

/* Fills `normals` and `faces`. For each ghost, `ghost_sides` holds which of its sides is the shared
   one, plus 3 if it is earlier on the curve. The earlier cell is always the left one of the Riemann
   problem, so two ranks compute a shared flux with the same bits as one rank would. */
void set_up_edges(const Work *w, const int32_t *edge_sides, const int32_t *ghost_sides)
{
    for (int64_t cell = 0; cell < w->cells + w->ghosts; cell++) {
        const double *p = w->corners + 6 * cell, orientation = is_anticlockwise(p) ? 1 : -1;
        EACH (k, 3) {
            const double *a = p + 2 * ((k + 1) % 3), *b = p + 2 * ((k + 2) % 3);
            w->normals[6 * cell + 2 * k] = orientation * (b[1] - a[1]);
            w->normals[6 * cell + 2 * k + 1] = orientation * (a[0] - b[0]);
        }
    }
    for (int64_t edge = 0; edge < w->edges; edge++) {
        int32_t own = edge_sides[2 * edge], other = edge_sides[2 * edge + 1], swapped = 0;
        if (other < -1) {
            const int32_t ghost = -2 - other;
            other = 3 * (w->cells + ghost) + ghost_sides[ghost] % 3;
            swapped = ghost_sides[ghost] / 3;
        }
        int32_t *face = w->faces + 3 * edge;
        face[swapped] = own, face[!swapped] = other;
        face[2] = other >= 0 && is_anticlockwise(w->corners + own / 3 * 6) ==
                                    is_anticlockwise(w->corners + other / 3 * 6);
    }
    for (int64_t b = 0; b < w->boundary_count; b++) w->faces[3 * w->boundary_edges[b] + 1] = -1 - b;
}

/* The Riemann problems at quadrature points of interior edges, gathered so that a loop over them
   vectorises. */
typedef struct {
    double left[COMPONENTS][BLOCK], right[COMPONENTS][BLOCK], n[2][BLOCK], x[2][BLOCK];
    int64_t first[BLOCK], second[BLOCK]; /* the two sides' indices into `speeds` */
} EdgeBlock;

INLINE void store_flux(const Work *w, int64_t index, double sign, const double *out, double speed)
{
    EACH (c, COMPONENTS) w->fluxes[index * COMPONENTS + c] = sign * out[c];
    w->speeds[index] = speed;
}

INLINE double flux_in_block(const Work *w, const EdgeBlock *q, int i, double t, int branchless,
                            double *out)
{
    double left[COMPONENTS], right[COMPONENTS], n[2], x[2];
    EACH (c, COMPONENTS) left[c] = q->left[c][i], right[c] = q->right[c][i];
    EACH (d, 2) n[d] = q->n[d][i], x[d] = q->x[d][i];
    return riemann(w, (Point){0, n, x, w->constants, t}, left, right, branchless, out);
}

static void solve_point(const Work *w, const EdgeBlock *q, int i, double t)
{
    double out[COMPONENTS];
    const double speed = flux_in_block(w, q, i, t, 0, out);
    store_flux(w, q->first[i], 1, out, speed), store_flux(w, q->second[i], -1, out, speed);
}

/* Solves a block by the branchless path, and then one by one the problems that it has refused. */
static void solve_block(const Work *work, const EdgeBlock *q, int count, double t)
{
    const Work copy = *work, *w = &copy;
    double speeds[BLOCK], fluxes[COMPONENTS][BLOCK];
    for (int i = 0; i < count; i++) {
        double out[COMPONENTS];
        speeds[i] = flux_in_block(w, q, i, t, 1, out);
        EACH (c, COMPONENTS) fluxes[c][i] = out[c];
    }
    for (int i = 0; i < count; i++) {
        double out[COMPONENTS];
        EACH (c, COMPONENTS) out[c] = fluxes[c][i];
        store_flux(w, q->first[i], 1, out, speeds[i]);
        store_flux(w, q->second[i], -1, out, speeds[i]);
        if (speeds[i] < 0) solve_point(work, q, i, t);
    }
}

static void solve_boundary(const Work *w, const double *state, int64_t b, double t)
{
    const int64_t side = w->faces[3 * w->boundary_edges[b]];
    const double *cell = state + side / 3 * COMPONENTS * MODES;
    double x[2], u[COMPONENTS], out[COMPONENTS];
    const Point p = {0, w->normals + 2 * side, x, w->constants, t};
    EACH (g, GAUSS) {
        point_in_cell(w, side / 3, SIDE_POINTS[side % 3][g], x);
        state_at(w, AT_SIDES[side % 3][g], cell, u);
        store_flux(w, side * GAUSS + g, 1, out, boundary_flux(w, p, b, g, cell, u, out));
    }
}

/* Fills `fluxes` and `speeds`. Returns the rate that limits the time step: the maximum over the
   cells of the sum of their sides' lengths times wave speeds, over their area. */
double sweep_edges(const Work *work, const double *state, double t)
{
    const Work copy = *work, *w = &copy;
    EdgeBlock q = {0};
    int count = 0;
    for (int64_t edge = 0; edge < w->edges; edge++) {
        const int32_t *face = w->faces + 3 * edge, is_reversed = face[2];
        if (face[1] < 0) continue;
        const uint32_t first = face[0], second = face[1];
        const int64_t cell = first / 3, other = second / 3;
        EACH (g, GAUSS) {
            const int h = g + is_reversed * (GAUSS - 1 - 2 * g);
            double left[COMPONENTS], right[COMPONENTS], x[2];
            state_at(w, AT_SIDES[first % 3][g], state + cell * COMPONENTS * MODES, left);
            state_at(w, AT_SIDES[second % 3][h], state + other * COMPONENTS * MODES, right);
            point_in_cell(w, cell, SIDE_POINTS[first % 3][g], x);
            EACH (c, COMPONENTS) q.left[c][count] = left[c], q.right[c][count] = right[c];
            EACH (d, 2) q.n[d][count] = w->normals[2 * (int64_t)first + d];
            if (USES_X)
                EACH (d, 2) q.x[d][count] = x[d];
            q.first[count] = (int64_t)first * GAUSS + g;
            q.second[count] = (int64_t)second * GAUSS + h;
            if (SCALAR && has_knots_between(w, *left, *right))
                solve_point(work, &q, count, t);
            else
                count++;
        }
        if (count > BLOCK - GAUSS) solve_block(work, &q, count, t), count = 0;
    }
    solve_block(work, &q, count, t);
    for (int64_t b = 0; b < w->boundary_count; b++) solve_boundary(work, state, b, t);
    double rate = 0;
    for (int64_t cell = 0; cell < w->cells; cell++) {
        double sum = 0;
        EACH (k, 3) {
            double fastest = 0;
            EACH (g, GAUSS) fastest = larger(w->speeds[(3 * cell + k) * GAUSS + g], fastest);
            sum += fastest;
        }
        rate = larger(sum / w->areas[cell], rate);
    }
    return rate;
}

/* What the time derivatives of a block of cells depend on, gathered so that a loop over the cells
   vectorises. */
typedef struct {
    double coefficients[COMPONENTS * MODES][BLOCK], n[6][BLOCK], corners[6][BLOCK], area[BLOCK];
    double fluxes[3 * GAUSS * COMPONENTS][BLOCK];
} CellBlock;

/* Fills `rates` with the time derivatives of a cell's coefficients, times its area, and
   `source_integral` with the source's integral over the cell. The flux at the first quadrature
   point is subtracted from all the others. That changes nothing in exact arithmetic, and keeps a
   constant state constant to the last bit. */
INLINE void find_rates(const Work *w, const CellBlock *cells, int i, double t,
                       double rates[COMPONENTS][MODES], double *source_integral)
{
    double coefficients[COMPONENTS * MODES], n[6], corners[6], x[2], u[COMPONENTS];
    double f[2 * COMPONENTS], base[2 * COMPONENTS];
    EACH (j, COMPONENTS * MODES) coefficients[j] = cells->coefficients[j][i];
    EACH (j, 6) n[j] = cells->n[j][i], corners[j] = cells->corners[j][i];
    EACH (c, COMPONENTS) {
        source_integral[c] = 0;
        EACH (m, MODES) rates[c][m] = 0;
    }
    const Point p = {u, 0, x, w->constants, t};
    EACH (q, POINTS) {
        point_in_triangle(corners, CELL_POINTS[q], x);
        state_at(w, AT_POINTS[q], coefficients, u);
        flux(p, q ? f : base);
        if (q)
            EACH (c, COMPONENTS)
                EACH (j, 2) {
                    const double across = (f[2 * c] - base[2 * c]) * n[2 * j] +
                                          (f[2 * c + 1] - base[2 * c + 1]) * n[2 * j + 1];
                    EACH (m, MODES)
                        if (m) rates[c][m] += VOLUME_WEIGHTS[j][q][m] * across;
                }
#if HAS_SOURCE
        source(p, f);
        EACH (c, COMPONENTS) {
            const double part = WEIGHTS[q] * cells->area[i] * f[c];
            source_integral[c] += part;
            EACH (m, MODES) rates[c][m] += DUALS[q][m] * part;
        }
#endif
    }
    EACH (k, 3)
        EACH (g, GAUSS)
            EACH (c, COMPONENTS) {
                const double out = cells->fluxes[(k * GAUSS + g) * COMPONENTS + c][i] -
                                   (base[2 * c] * n[2 * k] + base[2 * c + 1] * n[2 * k + 1]);
                EACH (m, MODES) rates[c][m] -= SURFACE_WEIGHTS[k][g][m] * out;
            }
}

/* next = start + weight * (state + dt * rates - start), after `sweep_edges`. `next` may be `state`.
   The `inflows` follow the same recurrence from a start of 0, so they balance the mass. */
void sweep_cells(const Work *work, const double *start, const double *state, double *next, double t,
                 double dt, double weight)
{
    enum { SIZE = COMPONENTS * MODES, FLUXES = 3 * GAUSS * COMPONENTS };
    const Work copy = *work, *w = &copy;
    const int is_later_stage = start != state;
    CellBlock cells = {0};
    double changes[SIZE][BLOCK], from_source[COMPONENTS][BLOCK];
    for (int64_t first = 0; first < w->cells; first += BLOCK) {
        const int count = w->cells - first < BLOCK ? w->cells - first : BLOCK;
        for (int64_t i = 0, cell = first; i < count; i++, cell++) {
            EACH (j, SIZE) cells.coefficients[j][i] = state[cell * SIZE + j];
            EACH (j, FLUXES) cells.fluxes[j][i] = w->fluxes[cell * FLUXES + j];
            EACH (j, 6) cells.n[j][i] = w->normals[6 * cell + j];
            if (USES_X)
                EACH (j, 6) cells.corners[j][i] = w->corners[6 * cell + j];
            cells.area[i] = w->areas[cell];
        }
        for (int i = 0; i < count; i++) {
            double rates[COMPONENTS][MODES], source_integral[COMPONENTS];
            find_rates(w, &cells, i, t, rates, source_integral);
            EACH (c, COMPONENTS) {
                from_source[c][i] = dt * source_integral[c];
                EACH (m, MODES) changes[c * MODES + m][i] = dt / cells.area[i] * rates[c][m];
            }
        }
        for (int64_t i = 0, cell = first; i < count; i++, cell++) {
            EACH (j, SIZE) {
                const int64_t at = cell * SIZE + j;
                const double value = start[at] + weight * (state[at] - start[at] + changes[j][i]);
                next[at] = fabs(value) < TINY ? 0 : value;
            }
            double *inflow = w->inflows + (w->boundary_count + cell * HAS_SOURCE) * COMPONENTS;
            if (HAS_SOURCE)
                EACH (c, COMPONENTS)
                    inflow[c] = weight * ((is_later_stage ? inflow[c] : 0) + from_source[c][i]);
        }
    }
    for (int64_t b = 0; b < w->boundary_count; b++) {
        const int64_t side = w->faces[3 * w->boundary_edges[b]];
        EACH (c, COMPONENTS) {
            double out = 0, *inflow = w->inflows + b * COMPONENTS + c;
            EACH (g, GAUSS)
                out += SURFACE_WEIGHTS[0][g][0] * w->fluxes[(side * GAUSS + g) * COMPONENTS + c];
            *inflow = weight * ((is_later_stage ? *inflow : 0) - dt * out);
        }
    }
}

/* Evaluates the user's function number `which` at `count` rows (x, y, state). It has `width`
   results for each. */
void evaluate(const double *constants, int64_t which, const double *rows, int64_t count, double t,
              int64_t width, double *out)
{
    for (; count--; rows += 2 + COMPONENTS, out += width)
        pointwise(which, (Point){rows + 2, 0, rows, constants, t}, out);
}
