/* The refinement indicator, which compares the jumps between cells with a tolerance. */

/* Raises `extremes` (COMPONENTS, 3, 2) to the maximum and minus the minimum, over the cells' means,
   of u, f_x and f_y. Returns the greatest wave speed along x or y. For a scalar it does only u, and
   returns 0. */
double find_extremes(const Work *w, const double *state, double t, double *extremes)
{
    static const double axes[2][2] = {{1, 0}, {0, 1}};
    double fastest = 0, u[COMPONENTS], x[2], f[COMPONENTS];
    for (int64_t cell = 0; cell < w->cells; cell++, state += COMPONENTS * MODES) {
        EACH (c, COMPONENTS) u[c] = state[c * MODES];
        point_in_cell(w, cell, CENTRE, x);
        EACH (d, SCALAR ? 1 : 3) {
            if (d)
                fastest = larger(
                    riemann(w, (Point){u, axes[d - 1], x, w->constants, t}, u, u, 0, f), fastest);
            EACH (c, COMPONENTS) {
                double value = d ? f[c] : u[c], *pair = extremes + 6 * c + 2 * d;
                pair[0] = larger(value, pair[0]), pair[1] = larger(-value, pair[1]);
            }
        }
    }
    return fastest;
}

/* The level at which a jump of `ratio` times the tolerance would meet it. Where the solution is
   smooth, a bisection divides the jump by sqrt(2)^(DEGREE + 1). A cell may coarsen if its parent's
   jump would be below half the tolerance. */
INLINE int level_for(int level, double ratio, int lowest, int highest)
{
    const double reduction = DEGREE == 0 ? 1.4142 : DEGREE == 1 ? 2 : 2.8284;
    if (ratio * reduction < 0.5) level--;
    for (; ratio > 1 && level < highest; ratio /= reduction) level++;
    return level < lowest ? lowest : level > highest ? highest : level;
}

/* Fills `levels` from the jumps at each cell's corners, which `find_vertex_ranges` must have found.
   On a boundary that is not open, the jump is the difference between the numerical and the interior
   flux, over the wave speed. Cells at boundary data that vary in time get the highest level. */
void request_levels(const Work *w, const double *state, double t, const double *inverse_tolerance,
                    const uint8_t *varies_in_time, int64_t lowest, int64_t highest, uint8_t *levels)
{
    for (int64_t cell = 0; cell < w->cells; cell++) {
        double ratio = 0;
        EACH (k, 3)
            EACH (c, COMPONENTS) {
                const Range *range = range_at(w, cell, k) + c;
                ratio = larger(ratio, (range->value + range->minus_value) * inverse_tolerance[c]);
            }
        levels[cell] = level_for(w->level[cell], ratio, lowest, highest);
    }
    for (int64_t b = 0; b < w->boundary_count; b++) {
        if (w->kinds[b] == OPEN) continue;
        const int64_t side = w->faces[3 * w->boundary_edges[b]], cell = side / 3;
        const double *coefficients = state + cell * COMPONENTS * MODES;
        double x[2], u[COMPONENTS], f[COMPONENTS], out[COMPONENTS], ratio = 0;
        const Point p = {u, w->normals + 2 * side, x, w->constants, t};
        EACH (g, GAUSS) {
            point_in_cell(w, cell, SIDE_POINTS[side % 3][g], x);
            state_at(w, AT_SIDES[side % 3][g], coefficients, u);
            normal_flux(p, u, f);
            const double speed = boundary_flux(w, p, b, g, coefficients, u, out);
            EACH (c, COMPONENTS)
                ratio = larger(fabs(out[c] - f[c]) / speed * inverse_tolerance[c], ratio);
        }
        const int level =
            varies_in_time[b] ? highest : level_for(w->level[cell], ratio, lowest, highest);
        if (level > levels[cell]) levels[cell] = level;
    }
}
