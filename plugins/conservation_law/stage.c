/* One Runge-Kutta stage of the discontinuous Galerkin scheme. */

enum { BLOCK = 64 };
static const double TINY = 1e-100; /* a wave's tail ends here, since subnormal numbers are slow */

INLINE int is_anticlockwise(const double *p)
{
    return (p[2] - p[0]) * (p[5] - p[1]) > (p[3] - p[1]) * (p[4] - p[0]);
}

/* Fills `normals` and `faces`. `ghost_sides` are the ghosts' own k, plus 3 if they come earlier on
   the curve. So two ranks work out a shared flux alike, and as one rank would. */
void measure(const Work *w, const int32_t *edge_sides, const int32_t *ghost_sides)
{
    for (int64_t cell = 0; cell < w->cells + w->ghosts; cell++) {
        const double *p = w->corners + 6 * cell, turn = is_anticlockwise(p) ? 1 : -1;
        EACH (k, 3) {
            const double *a = p + 2 * ((k + 1) % 3), *b = p + 2 * ((k + 2) % 3);
            w->normals[6 * cell + 2 * k] = turn * (b[1] - a[1]);
            w->normals[6 * cell + 2 * k + 1] = turn * (a[0] - b[0]);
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

/* Gauss points on inner edges, gathered so that a loop over them vectorises. */
typedef struct {
    double left[COMPONENTS][BLOCK], right[COMPONENTS][BLOCK], n[2][BLOCK], x[2][BLOCK];
    int64_t first[BLOCK], second[BLOCK]; /* places in `speeds` */
} Queue;

INLINE void store_flux(const Work *w, int64_t place, double sign, const double *out, double speed)
{
    EACH (c, COMPONENTS) w->fluxes[place * COMPONENTS + c] = sign * out[c];
    w->speeds[place] = speed;
}

INLINE double queued_flux(const Work *w, const Queue *q, int i, double t, int quickly, double *out)
{
    double left[COMPONENTS], right[COMPONENTS], n[2], x[2];
    EACH (c, COMPONENTS) left[c] = q->left[c][i], right[c] = q->right[c][i];
    EACH (d, 2) n[d] = q->n[d][i], x[d] = q->x[d][i];
    return riemann(w, (Point){0, n, x, w->constants, t}, left, right, quickly, out);
}

static void solve_one(const Work *w, const Queue *q, int i, double t)
{
    double out[COMPONENTS];
    const double speed = queued_flux(w, q, i, t, 0, out);
    store_flux(w, q->first[i], 1, out, speed), store_flux(w, q->second[i], -1, out, speed);
}

static void solve_all(const Work *work, const Queue *q, int count, double t)
{
    const Work own = *work, *w = &own;
    double speeds[BLOCK], fluxes[COMPONENTS][BLOCK];
    for (int i = 0; i < count; i++) {
        double out[COMPONENTS];
        speeds[i] = queued_flux(w, q, i, t, 1, out);
        EACH (c, COMPONENTS) fluxes[c][i] = out[c];
    }
    for (int i = 0; i < count; i++) {
        double out[COMPONENTS];
        EACH (c, COMPONENTS) out[c] = fluxes[c][i];
        store_flux(w, q->first[i], 1, out, speeds[i]);
        store_flux(w, q->second[i], -1, out, speeds[i]);
        if (speeds[i] < 0) solve_one(work, q, i, t);
    }
}

static void solve_boundary(const Work *w, const double *state, int64_t b, double t)
{
    const int64_t side = w->faces[3 * w->boundary_edges[b]];
    const double *cell = state + side / 3 * COMPONENTS * MODES;
    double x[2], u[COMPONENTS], out[COMPONENTS];
    const Point p = {0, w->normals + 2 * side, x, w->constants, t};
    EACH (g, GAUSS) {
        place_at(w, side / 3, SIDE_POINTS[side % 3][g], x);
        state_at(w, AT_SIDES[side % 3][g], cell, u);
        store_flux(w, side * GAUSS + g, 1, out, boundary_flux(w, p, b, g, cell, u, out));
    }
}

/* Fills `fluxes` and `speeds`. Returns the greatest sum of a cell's speeds over its area. */
double sweep_edges(const Work *work, const double *state, double t)
{
    const Work own = *work, *w = &own;
    Queue q = {0};
    int count = 0;
    for (int64_t edge = 0; edge < w->edges; edge++) {
        const int32_t *face = w->faces + 3 * edge, against = face[2];
        if (face[1] < 0) continue;
        const uint32_t first = face[0], second = face[1];
        const int64_t cell = first / 3, other = second / 3;
        EACH (g, GAUSS) {
            const int h = g + against * (GAUSS - 1 - 2 * g);
            double left[COMPONENTS], right[COMPONENTS], x[2];
            state_at(w, AT_SIDES[first % 3][g], state + cell * COMPONENTS * MODES, left);
            state_at(w, AT_SIDES[second % 3][h], state + other * COMPONENTS * MODES, right);
            place_at(w, cell, SIDE_POINTS[first % 3][g], x);
            EACH (c, COMPONENTS) q.left[c][count] = left[c], q.right[c][count] = right[c];
            EACH (d, 2) q.n[d][count] = w->normals[2 * (int64_t)first + d];
            if (PLACED)
                EACH (d, 2) q.x[d][count] = x[d];
            q.first[count] = (int64_t)first * GAUSS + g;
            q.second[count] = (int64_t)second * GAUSS + h;
            if (SCALAR && has_knots_between(w, *left, *right))
                solve_one(work, &q, count, t);
            else
                count++;
        }
        if (count > BLOCK - GAUSS) solve_all(work, &q, count, t), count = 0;
    }
    solve_all(work, &q, count, t);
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

/* What the rates of some cells depend on, gathered likewise. */
typedef struct {
    double own[COMPONENTS * MODES][BLOCK], n[6][BLOCK], corners[6][BLOCK], area[BLOCK];
    double fluxes[3 * GAUSS * COMPONENTS][BLOCK];
} Cells;

/* The rates of a cell's coefficients, times its area. The flux at the first point is taken off all
   the others, which changes nothing but keeps a constant state exact. */
INLINE void find_rates(const Work *w, const Cells *cells, int i, double t,
                       double rates[COMPONENTS][MODES], double *made)
{
    double own[COMPONENTS * MODES], n[6], corners[6], x[2], u[COMPONENTS];
    double f[2 * COMPONENTS], base[2 * COMPONENTS];
    EACH (j, COMPONENTS * MODES) own[j] = cells->own[j][i];
    EACH (j, 6) n[j] = cells->n[j][i], corners[j] = cells->corners[j][i];
    EACH (c, COMPONENTS) {
        made[c] = 0;
        EACH (m, MODES) rates[c][m] = 0;
    }
    const Point p = {u, 0, x, w->constants, t};
    EACH (q, POINTS) {
        place_in(corners, CELL_POINTS[q], x);
        state_at(w, AT_POINTS[q], own, u);
        flux(p, q ? f : base);
        if (q)
            EACH (c, COMPONENTS)
                EACH (j, 2) {
                    const double across = (f[2 * c] - base[2 * c]) * n[2 * j] +
                                          (f[2 * c + 1] - base[2 * c + 1]) * n[2 * j + 1];
                    EACH (m, MODES)
                        if (m) rates[c][m] += FROM_POINTS[j][q][m] * across;
                }
#if SOURCE
        source(p, f);
        EACH (c, COMPONENTS) {
            const double part = WEIGHTS[q] * cells->area[i] * f[c];
            made[c] += part;
            EACH (m, MODES) rates[c][m] += DUALS[q][m] * part;
        }
#endif
    }
    EACH (k, 3)
        EACH (g, GAUSS)
            EACH (c, COMPONENTS) {
                const double out = cells->fluxes[(k * GAUSS + g) * COMPONENTS + c][i] -
                                   (base[2 * c] * n[2 * k] + base[2 * c + 1] * n[2 * k + 1]);
                EACH (m, MODES) rates[c][m] -= FROM_SIDES[k][g][m] * out;
            }
}

/* next = start + share (state + dt rates - start), after `sweep_edges`. `next` may be `state`.
   The gains follow the same recurrence from 0. */
void sweep_cells(const Work *work, const double *start, const double *state, double *next, double t,
                 double dt, double share)
{
    enum { SIZE = COMPONENTS * MODES, FLUXES = 3 * GAUSS * COMPONENTS };
    const Work own = *work, *w = &own;
    const int kept = start != state;
    Cells cells = {0};
    double changes[SIZE][BLOCK], gains[COMPONENTS][BLOCK];
    for (int64_t first = 0; first < w->cells; first += BLOCK) {
        const int count = w->cells - first < BLOCK ? w->cells - first : BLOCK;
        for (int64_t i = 0, cell = first; i < count; i++, cell++) {
            EACH (j, SIZE) cells.own[j][i] = state[cell * SIZE + j];
            EACH (j, FLUXES) cells.fluxes[j][i] = w->fluxes[cell * FLUXES + j];
            EACH (j, 6) cells.n[j][i] = w->normals[6 * cell + j];
            if (PLACED)
                EACH (j, 6) cells.corners[j][i] = w->corners[6 * cell + j];
            cells.area[i] = w->areas[cell];
        }
        for (int i = 0; i < count; i++) {
            double rates[COMPONENTS][MODES], made[COMPONENTS];
            find_rates(w, &cells, i, t, rates, made);
            EACH (c, COMPONENTS) {
                gains[c][i] = dt * made[c];
                EACH (m, MODES) changes[c * MODES + m][i] = dt / cells.area[i] * rates[c][m];
            }
        }
        for (int64_t i = 0, cell = first; i < count; i++, cell++) {
            EACH (j, SIZE) {
                const int64_t at = cell * SIZE + j;
                const double value = start[at] + share * (state[at] - start[at] + changes[j][i]);
                next[at] = fabs(value) < TINY ? 0 : value;
            }
            double *gain = w->gains + (w->boundary_count + cell * SOURCE) * COMPONENTS;
            if (SOURCE)
                EACH (c, COMPONENTS) gain[c] = share * ((kept ? gain[c] : 0) + gains[c][i]);
        }
    }
    for (int64_t b = 0; b < w->boundary_count; b++) {
        const int64_t side = w->faces[3 * w->boundary_edges[b]];
        EACH (c, COMPONENTS) {
            double out = 0, *gain = w->gains + b * COMPONENTS + c;
            EACH (g, GAUSS)
                out += FROM_SIDES[0][g][0] * w->fluxes[(side * GAUSS + g) * COMPONENTS + c];
            *gain = share * ((kept ? *gain : 0) - dt * out);
        }
    }
}

/* One of the user's functions at rows (x, y, state), for `width` results each. */
void evaluate(const double *constants, int64_t which, const double *rows, int64_t count, double t,
              int64_t width, double *out)
{
    for (; count--; rows += 2 + COMPONENTS, out += width)
        pointwise(which, (Point){rows + 2, 0, rows, constants, t}, out);
}
