/* Where the grid should be fine, and the state's way to a new grid. */

/* Raises `seen` (COMPONENTS, 6) to the greatest mean, f_x and f_y, each followed by the greatest of
   its negatives. Returns the fastest wave along x or y. */
double find_extremes(const Work *w, const double *state, double t, double *seen)
{
    static const double axes[2][2] = {{1, 0}, {0, 1}};
    double fastest = 0, u[COMPONENTS], x[2], f[COMPONENTS];
    for (int64_t cell = 0; cell < w->cells; cell++, state += COMPONENTS * MODES) {
        EACH (c, COMPONENTS) u[c] = state[c * MODES];
        place_at(w, cell, CENTRE, x);
        EACH (d, SCALAR ? 1 : 3) {
            if (d)
                fastest = larger(
                    riemann(w, (Point){u, axes[d - 1], x, w->constants, t}, u, u, 0, f), fastest);
            EACH (c, COMPONENTS) {
                double value = d ? f[c] : u[c], *pair = seen + 6 * c + 2 * d;
                pair[0] = larger(value, pair[0]), pair[1] = larger(-value, pair[1]);
            }
        }
    }
    return fastest;
}

/* The level at which a jump would meet the tolerance, if it fell as it does in smooth parts. */
INLINE int level_for(int level, double excess, int lowest, int highest)
{
    const double gain = DEGREE == 0 ? 1.4142 : DEGREE == 1 ? 2 : 2.8284;
    if (excess * gain < 0.5) level--;
    for (; excess > 1 && level < highest; excess /= gain) level++;
    return level < lowest ? lowest : level > highest ? highest : level;
}

/* The levels that the jumps at each cell's corners ask for, after `survey`. A boundary counts by
   the jump that would explain its flux; one that `changes` with time gets the highest level. */
void want_levels(const Work *w, const double *state, double t, const double *per_tolerance,
                 const uint8_t *changes, int64_t lowest, int64_t highest, uint8_t *wanted)
{
    for (int64_t cell = 0; cell < w->cells; cell++) {
        double excess = 0;
        EACH (k, 3)
            EACH (c, COMPONENTS) {
                const Range *range = range_at(w, cell, k) + c;
                excess = larger(excess, (range->value + range->minus_value) * per_tolerance[c]);
            }
        wanted[cell] = level_for(w->level[cell], excess, lowest, highest);
    }
    for (int64_t b = 0; b < w->boundary_count; b++) {
        if (w->kinds[b] == OPEN) continue;
        const int64_t side = w->faces[3 * w->boundary_edges[b]], cell = side / 3;
        const double *own = state + cell * COMPONENTS * MODES;
        double x[2], u[COMPONENTS], f[COMPONENTS], out[COMPONENTS], excess = 0;
        const Point p = {u, w->normals + 2 * side, x, w->constants, t};
        EACH (g, GAUSS) {
            place_at(w, cell, SIDE_POINTS[side % 3][g], x);
            state_at(w, AT_SIDES[side % 3][g], own, u);
            normal_flux(p, u, f);
            const double speed = boundary_flux(w, p, b, g, own, u, out);
            EACH (c, COMPONENTS)
                excess = larger(fabs(out[c] - f[c]) / speed * per_tolerance[c], excess);
        }
        const int level = changes[b] ? highest : level_for(w->level[cell], excess, lowest, highest);
        if (level > wanted[cell]) wanted[cell] = level;
    }
}

/* These two widen the fine parts by one ring of cells. */
void levels_to_vertices(const Work *w, const uint8_t *wanted, uint8_t *at_vertices)
{
    for (int64_t i = 0; i < w->cells; i++)
        EACH (k, 3) {
            uint8_t *level = at_vertices + w->cell_vertices[3 * i + k];
            *level = wanted[i] > *level ? wanted[i] : *level;
        }
}

void levels_from_vertices(const Work *w, const uint8_t *at_vertices, uint8_t *wanted)
{
    for (int64_t i = 0; i < w->cells; i++)
        EACH (k, 3) {
            const uint8_t level = at_vertices[w->cell_vertices[3 * i + k]];
            wanted[i] = level > wanted[i] ? level : wanted[i];
        }
}

/* The L2 projection through one round, in which a cell stays, merges with the next, or is bisected
   once or twice. Means enter by their differences, so that a constant stays exact. */
void transfer(const double *old, const uint8_t *old_level, const int32_t *origin,
              const uint8_t *level, const uint64_t *path, int64_t cells, double *state)
{
    for (int64_t cell = 0; cell < cells; cell++)
        EACH (c, COMPONENTS) {
            const double *from = old + ((int64_t)origin[cell] * COMPONENTS + c) * MODES;
            double *u = state + (cell * COMPONENTS + c) * MODES, parent[MODES];
            memcpy(u, from, sizeof parent);
            for (int at = old_level[origin[cell]]; at < level[cell]; at++) {
                memcpy(parent, u, sizeof parent);
                EACH (m, MODES) {
                    double sum = 0;
                    for (int j = 1; j < MODES; j++)
                        sum += TO_CHILD[path[cell] >> (63 - at) & 1][m][j] * parent[j];
                    u[m] = m ? sum : parent[0] + sum;
                }
            }
            if (level[cell] >= old_level[origin[cell]]) continue;
            const double *second = from + COMPONENTS * MODES;
            u[0] = (from[0] + second[0]) / 2;
            for (int m = 1; m < MODES; m++) {
                u[m] = TO_PARENT[1][m][0] * (second[0] - from[0]);
                for (int j = 1; j < MODES; j++)
                    u[m] += TO_PARENT[0][m][j] * from[j] + TO_PARENT[1][m][j] * second[j];
            }
        }
}
