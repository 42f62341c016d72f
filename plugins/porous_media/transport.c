/* One time step of upwind DG for the effective saturation s, cell by cell along the flow.

   It is a theta method: a cell's outflow has the weight theta at the new time, and 1 - theta at the
   old. Each cell takes the least theta that keeps s within [0, 1]. So a slow cell is explicit at
   degree 0 and Crank-Nicolson at degree 1, and one without pores only passes on what it gets. With
   the cells sorted from upstream to downstream, each is one small nonlinear equation (Natvig and
   Lie 2008). Cycles in the flow, and borders between ranks, take further passes.

   A linear function is stored as its mean and its deviations d from that at the midpoints of the
   sides. Side k lies opposite corner k, where the value is mean - 2 d[k]. */
#include <math.h>
#include <stdint.h>

#define GAUSS 0.5773502691896258 /* the two-point rule on [-1, 1] */
#define CONVERGED 1e-14          /* a smaller change in fractional flow is not passed on */
#define MAX_PASSES 1000

typedef struct {
    int64_t cells, degree, intervals;
    double step, max_slope;               /* the time step in s, and the greatest df/ds */
    const double *fractional_flow;        /* water's, f, at `intervals` + 1 evenly spaced s */
    const int32_t *across, *order;        /* as `Cells.across`, and from `order_cells` */
    const double *orientation, *flux;     /* by side: as `Cells.orientation`, and outward in m³/s */
    const double *volume;                 /* the movable pore volume, in m³ */
    const double *injection, *production; /* by a cell's wells, in m³/s; neither is negative */
    const double *old_mean, *old_deviation;
    double *mean, *deviation;
    /* For each side through which fluid leaves, then for each ghost: the mean of f over the side
       and the step, and its rise from the side's midpoint to its newer vertex. */
    double *side_water_cut;
    double *well_water_cut; /* the mean of f over the step, in what a cell's wells produce */
    uint8_t *is_stale;      /* whether a cell's inflow has changed since it was last solved */
} Sweep;

static inline double clamp(double x, double low, double high)
{
    return x < low ? low : x > high ? high : x;
}

/* f(s) and its derivative, by linear interpolation in the table. */
static inline double fractional_flow(const Sweep *w, double s, double *slope)
{
    double position = clamp(s, 0, 1) * w->intervals;
    int64_t knot = position < w->intervals ? (int64_t)position : w->intervals - 1;
    double rise = w->fractional_flow[knot + 1] - w->fractional_flow[knot];
    *slope = rise * w->intervals;
    return w->fractional_flow[knot] + (position - knot) * rise;
}

/* Sorts the cells topologically by depth-first search: each comes after those upstream of it,
   except in cycles. `stack` has room for two entries per cell, and `is_seen` starts as zeros. */
void order_cells(int64_t cells, const int32_t *across, const double *flux, int32_t *order,
                 int32_t *stack, uint8_t *is_seen)
{
    int64_t count = 0;
    for (int32_t start = 0; start < cells; start++) {
        if (is_seen[start]) continue;
        int64_t top = 0;
        stack[0] = start, stack[1] = 0, is_seen[start] = 1;
        while (top >= 0) {
            int32_t cell = stack[2 * top], k = stack[2 * top + 1]++;
            if (k == 3) {
                order[count++] = cell, top--;
                continue;
            }
            int32_t other = across[3 * cell + k];
            if (flux[3 * cell + k] < 0 && other >= 0 && other < 3 * cells && !is_seen[other / 3]) {
                top++;
                stack[2 * top] = other / 3, stack[2 * top + 1] = 0, is_seen[other / 3] = 1;
            }
        }
    }
}

/* A cell's water balance, which is an equation for its new mean:

   volume * mean + weight * (the rate at which water leaves at that mean) = known

   `weight` is theta times the step. `out` and `well` are the total rates out through the sides and
   the wells, and `d` are the deviations. */
typedef struct {
    double volume, weight, known, out[3], well, d[3];
} Balance;

/* The factor on the deviations that keeps the corners within [0, 1], and its derivative by the
   mean. */
static inline double bounding_factor(const double *d, double mean, double *slope)
{
    double above = -2 * fmin(d[0], fmin(d[1], d[2])), below = 2 * fmax(d[0], fmax(d[1], d[2]));
    double factor = 1;
    *slope = 0;
    if (below > mean) factor = mean / below, *slope = 1 / below;
    if (factor * above > 1 - mean) factor = (1 - mean) / above, *slope = -1 / above;
    return factor;
}

/* Fills `value` with three numbers for f on side k: its mean, its rise from the midpoint to corner
   k + 2, and the derivative of the former by the cell's mean. The deviations are scaled by
   `factor`, whose own derivative by the cell's mean is `factor_slope`. */
static inline void flow_on_side(const Sweep *w, double mean, const double *d, int k, double factor,
                                double factor_slope, double *value)
{
    double along = GAUSS * (d[(k + 1) % 3] - d[(k + 2) % 3]), a, b;
    double ahead = fractional_flow(w, mean + factor * (d[k] + along), &a);
    double behind = fractional_flow(w, mean + factor * (d[k] - along), &b);
    value[0] = (ahead + behind) / 2;
    value[1] = (ahead - behind) / (2 * GAUSS);
    value[2] =
        (a * (1 + factor_slope * (d[k] + along)) + b * (1 + factor_slope * (d[k] - along))) / 2;
}

/* Solves the balance by Newton's method, safeguarded by bisection. The root lies in [0, 1] but for
   the rounding of the fluxes, so the iteration also ends at a bound that it would have to pass. */
static double solve_mean(const Sweep *w, const Balance *b, double mean, int is_linear)
{
    double low = -1, high = 2, outflow = b->out[0] + b->out[1] + b->out[2] + b->well;
    double tolerance = 1e-15 * (b->volume + b->weight * outflow);
    for (int iteration = 0; iteration < 100; iteration++) {
        double water = 0, rate = 0, factor_slope, side[3];
        if (is_linear) {
            double factor = bounding_factor(b->d, mean, &factor_slope);
            for (int k = 0; k < 3; k++) {
                if (b->out[k] == 0) continue;
                flow_on_side(w, mean, b->d, k, factor, factor_slope, side);
                water += b->out[k] * side[0], rate += b->out[k] * side[2];
            }
        } else {
            water = outflow * fractional_flow(w, mean, &rate), rate *= outflow;
        }
        double residual = b->volume * mean + b->weight * water - b->known;
        if (fabs(residual) <= tolerance || mean == (residual < 0)) break;
        if (residual < 0)
            low = mean;
        else
            high = mean;
        double next = clamp(mean - residual / (b->volume + b->weight * rate + 1e-300), 0, 1);
        if (next == mean) break;
        if (!(low < next && next < high) || iteration > 20)
            next = (fmax(low, 0) + fmin(high, 1)) / 2;
        mean = next;
    }
    return mean;
}

/* Solves the DG equations for the deviations, with f linearised about `mean`. The test functions
   are 1 at the midpoint of one side and 0 at the others. `known` holds each equation's terms from
   the old state and the inflow. */
static void solve_deviations(const Sweep *w, Balance *b, const double *flux, double *known,
                             double mean)
{
    double width = 1e-3 + fabs(b->d[0]) + fabs(b->d[1]) + fabs(b->d[2]), unused;
    double low = fmax(mean - width, 0), high = fmin(mean + width, 1);
    double c = b->weight * (fractional_flow(w, high, &unused) - fractional_flow(w, low, &unused)) /
               (high - low);
    double f_at_mean = b->weight * fractional_flow(w, mean, &unused), m[3][3], s[3], total = 0;
    for (int k = 0; k < 3; k++) {
        int next = (k + 1) % 3, last = (k + 2) % 3;
        m[k][k] = b->volume / 3 + c * (b->out[k] + (b->out[next] + b->out[last] - flux[k]) / 3);
        m[k][next] = -c * (flux[k] + b->out[last]) / 3;
        m[k][last] = -c * (flux[k] + b->out[next]) / 3;
        known[k] += f_at_mean * (flux[k] - b->out[k]) - b->volume / 3 * mean;
    }
    double determinant = 0;
    for (int k = 0; k < 3; k++) { /* Cramer's rule */
        int next = (k + 1) % 3, last = (k + 2) % 3;
        s[k] = 0;
        for (int row = 0; row < 3; row++) {
            const double *p = m[(row + 1) % 3], *q = m[(row + 2) % 3];
            double cofactor = p[next] * q[last] - p[last] * q[next];
            s[k] += known[row] * cofactor;
            if (k == 0) determinant += m[row][0] * cofactor;
        }
        total += s[k];
    }
    for (int k = 0; k < 3; k++) b->d[k] = determinant > 0 ? (s[k] - total / 3) / determinant : 0;
}

/* Solves one cell from its present inflow, and marks the cells downstream as stale if its outflow
   has changed. What enters through the boundary or a well is water. */
static void solve_cell(const Sweep *w, int64_t cell)
{
    const double *flux = w->flux + 3 * cell, *orientation = w->orientation + 3 * cell;
    const double *old_d = w->old_deviation + 3 * cell, old = w->old_mean[cell];
    const int32_t *across = w->across + 3 * cell;
    Balance b = {.volume = w->volume[cell], .well = w->production[cell]};
    double side[3][3], outflow = b.well, entering = w->injection[cell], unused;
    for (int k = 0; k < 3; k++) {
        b.out[k] = fmax(flux[k], 0), outflow += b.out[k];
        if (flux[k] >= 0) continue;
        side[k][0] = across[k] < 0 ? 1 : w->side_water_cut[2 * across[k]];
        side[k][1] = across[k] < 0 ? 0 : orientation[k] * w->side_water_cut[2 * across[k] + 1];
        entering -= flux[k] * side[k][0];
    }
    int is_linear =
        w->degree && b.volume > 0 && b.well + w->injection[cell] == 0 && old + entering > 0;
    /* The explicit part must not move more than the pore volume. At degree 1 a side's mean is up to
       1.5 times as far from a bound as the cell's, so it moves that much more. */
    double swept = (w->degree ? 1.5 : 1) * w->step * w->max_slope * outflow;
    double theta = fmax(w->degree / 2.0, swept > 0 ? 1 - b.volume / swept : 0);
    double before = fractional_flow(w, old, &unused), old_water = b.well * before;
    for (int k = 0; k < 3; k++) {
        if (flux[k] < 0) continue;
        side[k][0] = before, side[k][1] = 0;
        if (is_linear) flow_on_side(w, old, old_d, k, 1, 0, side[k]);
        old_water += b.out[k] * side[k][0];
        side[k][0] *= 1 - theta, side[k][1] *= 1 - theta;
    }
    b.weight = theta * w->step;
    b.known = b.volume * old + w->step * (entering - (1 - theta) * old_water);
    for (int k = 0; k < 3; k++) b.d[k] = is_linear ? old_d[k] : 0;

    double mean = solve_mean(w, &b, old, is_linear), factor = 1;
    if (is_linear) {
        double known[3], inside = 0;
        for (int k = 0; k < 3; k++)
            inside += (1 - theta) * fractional_flow(w, old + old_d[k], &unused) / 3;
        for (int k = 0; k < 3; k++) {
            int next = (k + 1) % 3, last = (k + 2) % 3;
            double along = (flux[last] * side[last][1] - flux[next] * side[next][1]) / 3;
            known[k] = b.volume / 3 * (old + old_d[k]) +
                       w->step * (flux[k] * (inside - side[k][0]) - along);
        }
        solve_deviations(w, &b, flux, known, mean);
        mean = solve_mean(w, &b, mean, 1);
        factor = bounding_factor(b.d, mean, &unused);
    }

    double after = fractional_flow(w, mean, &unused);
    w->mean[cell] = mean;
    w->well_water_cut[cell] = (1 - theta) * before + theta * after;
    for (int k = 0; k < 3; k++) {
        w->deviation[3 * cell + k] = factor * b.d[k];
        if (flux[k] <= 0) continue;
        double now[3] = {after, 0, 0}, *stored = w->side_water_cut + 2 * (3 * cell + k);
        if (is_linear) flow_on_side(w, mean, b.d, k, factor, 0, now);
        double water = side[k][0] + theta * now[0],
               rise = orientation[k] * (side[k][1] + theta * now[1]);
        if (fabs(water - stored[0]) <= CONVERGED && fabs(rise - stored[1]) <= 1e6 * CONVERGED)
            continue;
        stored[0] = water, stored[1] = rise;
        if (across[k] >= 0 && across[k] < 3 * w->cells) w->is_stale[across[k] / 3] = 1;
    }
}

/* Solves the stale cells in order until none is left. Returns 1, or 0 if MAX_PASSES are too few. */
int64_t sweep(const Sweep *w)
{
    for (int pass = 0; pass < MAX_PASSES; pass++) {
        int64_t updated = 0;
        for (int64_t i = 0; i < w->cells; i++) {
            int32_t cell = w->order[i];
            if (!w->is_stale[cell]) continue;
            w->is_stale[cell] = 0, updated++;
            solve_cell(w, cell);
        }
        if (!updated) return 1;
    }
    return 0;
}
