/* One Runge-Kutta stage of the discontinuous Galerkin scheme. */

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

/* Fills `fluxes` and `speeds`. Returns the greatest sum of a cell's speeds over its area. */
double sweep_edges(const Work *work, const double *state, double t)
{
    const Work own = *work, *w = &own;
    for (int64_t edge = 0; edge < w->edges; edge++) {
        const int32_t *face = w->faces + 3 * edge;
        const int64_t first = face[0], second = face[1];
        const double *cell = state + first / 3 * COMPONENTS * MODES;
        double x[2], fastest = 0, left[COMPONENTS], right[COMPONENTS], out[COMPONENTS];
        const Point p = {0, w->normals + 2 * first, x, w->constants, t};
        EACH (g, GAUSS) {
            place_at(w, first / 3, SIDE_POINTS[first % 3][g], x);
            state_at(w, AT_SIDES[first % 3][g], cell, left);
            double speed;
            if (second < 0) {
                speed = boundary_flux(w, p, -1 - second, g, cell, left, out);
            } else {
                const int h = face[2] ? GAUSS - 1 - g : g;
                state_at(w, AT_SIDES[second % 3][h], state + second / 3 * COMPONENTS * MODES,
                         right);
                speed = riemann(w, p, left, right, out);
                EACH (c, COMPONENTS) w->fluxes[(second * GAUSS + h) * COMPONENTS + c] = -out[c];
            }
            EACH (c, COMPONENTS) w->fluxes[(first * GAUSS + g) * COMPONENTS + c] = out[c];
            fastest = larger(fastest, speed);
        }
        w->speeds[first] = w->speeds[second < 0 ? first : second] = fastest;
    }
    double rate = 0;
    for (int64_t cell = 0; cell < w->cells; cell++) {
        const double *s = w->speeds + 3 * cell;
        rate = larger((s[0] + s[1] + s[2]) / w->areas[cell], rate);
    }
    return rate;
}

/* The rates of a cell's coefficients, times its area. The flux at the first point is taken off all
   the others, which changes nothing but keeps a constant state exact. */
INLINE void find_rates(const Work *w, int64_t cell, const double *own, double t,
                       double rates[COMPONENTS][MODES], double *made)
{
    const double *n = w->normals + 6 * cell;
    double x[2], u[COMPONENTS], f[2 * COMPONENTS], base[2 * COMPONENTS];
    const Point p = {u, 0, x, w->constants, t};
    EACH (q, POINTS) {
        place_at(w, cell, CELL_POINTS[q], x);
        state_at(w, AT_POINTS[q], own, u);
        flux(p, q ? f : base);
        if (q)
            EACH (c, COMPONENTS)
                EACH (j, 2) {
                    const double across = (f[2 * c] - base[2 * c]) * n[2 * j] +
                                          (f[2 * c + 1] - base[2 * c + 1]) * n[2 * j + 1];
                    for (int m = 1; m < MODES; m++) rates[c][m] += FROM_POINTS[j][q][m] * across;
                }
#if SOURCE
        source(p, f);
        EACH (c, COMPONENTS) {
            const double part = WEIGHTS[q] * w->areas[cell] * f[c];
            made[c] += part;
            EACH (m, MODES) rates[c][m] += DUALS[q][m] * part;
        }
#endif
    }
    EACH (k, 3)
        EACH (g, GAUSS)
            EACH (c, COMPONENTS) {
                const double out = w->fluxes[((3 * cell + k) * GAUSS + g) * COMPONENTS + c] -
                                   (base[2 * c] * n[2 * k] + base[2 * c + 1] * n[2 * k + 1]);
                EACH (m, MODES) rates[c][m] -= FROM_SIDES[k][g][m] * out;
            }
}

/* next = start + share (state + dt rates - start), after `sweep_edges`. `next` may be `state`.
   The gains follow the same recurrence from 0. */
void sweep_cells(const Work *work, const double *start, const double *state, double *next, double t,
                 double dt, double share)
{
    const Work own = *work, *w = &own;
    const double kept = start != state;
    for (int64_t cell = 0; cell < w->cells; cell++) {
        const int64_t first = cell * COMPONENTS * MODES;
        const double factor = dt / w->areas[cell];
        double rates[COMPONENTS][MODES] = {0}, made[COMPONENTS] = {0};
        find_rates(w, cell, state + first, t, rates, made);
        EACH (c, COMPONENTS)
            EACH (m, MODES) {
                const int64_t i = first + c * MODES + m;
                next[i] = start[i] + share * (state[i] - start[i] + factor * rates[c][m]);
            }
        double *gain = w->gains + (w->boundary_count + cell * SOURCE) * COMPONENTS;
        if (SOURCE)
            EACH (c, COMPONENTS) gain[c] = share * ((kept ? gain[c] : 0) + dt * made[c]);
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
