/* One time step of upwind DG for the effective saturation s, cell by cell along the flow.
 *
 * A cell's outflow is weighted by theta at the new time, and theta is the least that keeps s within
 * [0, 1]. So a slow cell is explicit at degree 0 and Crank-Nicolson at degree 1, and one without
 * pores only passes on what it gets. In the order of the flow, each cell is one small equation
 * (Natvig and Lie 2008). Loops in the flow, and borders between ranks, take further passes.
 *
 * A plane is its mean and its deviations d at the middles of the sides. Corner k has mean - 2 d[k].
 */
#include <math.h>
#include <stdint.h>

#define GAUSS 0.5773502691896258 /* the two-point rule on [-1, 1] */
#define SETTLED 1e-14            /* a smaller change in a water fraction is not passed on */
#define MAX_PASSES 1000

typedef struct {
    int64_t cells, degree, intervals;
    double step, steepest;
    const double *fraction; /* water's share of the flow, at even intervals of s */
    const int32_t *across, *order;
    const double *forwards, *flux, *volume, *injection, *production;
    const double *old_mean, *old_deviation;
    double *mean, *deviation;
    /* For each side through which fluid leaves, then for each ghost: the water fraction's mean over
     * the side and the step, and its rise from the side's middle to its forward end. */
    double *leaving;
    double *produced; /* the water fraction in a cell's wells, over the step */
    uint8_t *is_stale;
} Sweep;

static inline double clamp(double x, double low, double high)
{
    return x < low ? low : x > high ? high : x;
}

static inline double fraction(const Sweep *w, double s, double *slope)
{
    double place = clamp(s, 0, 1) * w->intervals;
    int64_t knot = place < w->intervals ? (int64_t)place : w->intervals - 1;
    double rise = w->fraction[knot + 1] - w->fraction[knot];
    *slope = rise * w->intervals;
    return w->fraction[knot] + (place - knot) * rise;
}

/* Lists every cell after those upstream of it, but for loops. `stack` has room for two per cell. */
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

/* A cell's balance: volume * mean + weight * (water that leaves at that mean) = known. */
typedef struct {
    double volume, weight, known, out[3], well, d[3];
} Balance;

/* The factor on the deviations that keeps the corners within [0, 1], and its derivative. */
static inline double scale(const double *d, double mean, double *slope)
{
    double above = -2 * fmin(d[0], fmin(d[1], d[2])), below = 2 * fmax(d[0], fmax(d[1], d[2]));
    double factor = 1;
    *slope = 0;
    if (below > mean) factor = mean / below, *slope = 1 / below;
    if (factor * above > 1 - mean) factor = (1 - mean) / above, *slope = -1 / above;
    return factor;
}

/* The water fraction on side k: its mean, its rise towards corner k + 2, and the mean's derivative
 * when the cell's mean rises by 1 and the factor by `growth`. */
static inline void on_side(const Sweep *w, double mean, const double *d, int k, double factor,
                           double growth, double *value)
{
    double along = GAUSS * (d[(k + 1) % 3] - d[(k + 2) % 3]), a, b;
    double ahead = fraction(w, mean + factor * (d[k] + along), &a);
    double behind = fraction(w, mean + factor * (d[k] - along), &b);
    value[0] = (ahead + behind) / 2;
    value[1] = (ahead - behind) / (2 * GAUSS);
    value[2] = (a * (1 + growth * (d[k] + along)) + b * (1 + growth * (d[k] - along))) / 2;
}

/* Newton's method within a bracket. The root lies in [0, 1] but for the rounding of the fluxes. */
static double solve_mean(const Sweep *w, const Balance *b, double mean, int is_sloped)
{
    double low = -1, high = 2, all = b->out[0] + b->out[1] + b->out[2] + b->well;
    double tolerance = 1e-15 * (b->volume + b->weight * all);
    for (int round = 0; round < 100; round++) {
        double water = 0, rate = 0, growth, side[3];
        if (is_sloped) {
            double factor = scale(b->d, mean, &growth);
            for (int k = 0; k < 3; k++) {
                if (b->out[k] == 0) continue;
                on_side(w, mean, b->d, k, factor, growth, side);
                water += b->out[k] * side[0], rate += b->out[k] * side[2];
            }
        } else {
            water = all * fraction(w, mean, &rate), rate *= all;
        }
        double excess = b->volume * mean + b->weight * water - b->known;
        if (fabs(excess) <= tolerance || mean == (excess < 0)) break;
        if (excess < 0)
            low = mean;
        else
            high = mean;
        double next = clamp(mean - excess / (b->volume + b->weight * rate + 1e-300), 0, 1);
        if (next == mean) break;
        if (!(low < next && next < high) || round > 20) next = (fmax(low, 0) + fmin(high, 1)) / 2;
        mean = next;
    }
    return mean;
}

/* The deviations from the DG equations at the sides' middles, with the flux linearised at `mean`.
 * `known` holds each equation's terms from the old state and the inflow. */
static void solve_deviations(const Sweep *w, Balance *b, const double *flux, double *known,
                             double mean)
{
    double width = 1e-3 + fabs(b->d[0]) + fabs(b->d[1]) + fabs(b->d[2]), unused;
    double low = fmax(mean - width, 0), high = fmin(mean + width, 1);
    double c = b->weight * (fraction(w, high, &unused) - fraction(w, low, &unused)) / (high - low);
    double level = b->weight * fraction(w, mean, &unused), m[3][3], s[3], total = 0;
    for (int k = 0; k < 3; k++) {
        int next = (k + 1) % 3, last = (k + 2) % 3;
        m[k][k] = b->volume / 3 + c * (b->out[k] + (b->out[next] + b->out[last] - flux[k]) / 3);
        m[k][next] = -c * (flux[k] + b->out[last]) / 3;
        m[k][last] = -c * (flux[k] + b->out[next]) / 3;
        known[k] += level * (flux[k] - b->out[k]) - b->volume / 3 * mean;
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

static void update(const Sweep *w, int64_t cell)
{
    const double *flux = w->flux + 3 * cell, *forwards = w->forwards + 3 * cell;
    const double *old_d = w->old_deviation + 3 * cell, old = w->old_mean[cell];
    const int32_t *across = w->across + 3 * cell;
    Balance b = {.volume = w->volume[cell], .well = w->production[cell]};
    double side[3][3], all = b.well, entering = w->injection[cell], unused;
    for (int k = 0; k < 3; k++) {
        b.out[k] = fmax(flux[k], 0), all += b.out[k];
        if (flux[k] >= 0) continue;
        side[k][0] = across[k] < 0 ? 1 : w->leaving[2 * across[k]];
        side[k][1] = across[k] < 0 ? 0 : forwards[k] * w->leaving[2 * across[k] + 1];
        entering -= flux[k] * side[k][0];
    }
    int is_sloped =
        w->degree && b.volume > 0 && b.well + w->injection[cell] == 0 && old + entering > 0;
    /* A side's mean is at most 1.5 times as far from a bound as the cell's. */
    double reach = (w->degree ? 1.5 : 1) * w->step * w->steepest * all;
    double theta = fmax(w->degree / 2.0, reach > 0 ? 1 - b.volume / reach : 0);
    double before = fraction(w, old, &unused), old_water = b.well * before;
    for (int k = 0; k < 3; k++) {
        if (flux[k] < 0) continue;
        side[k][0] = before, side[k][1] = 0;
        if (is_sloped) on_side(w, old, old_d, k, 1, 0, side[k]);
        old_water += b.out[k] * side[k][0];
        side[k][0] *= 1 - theta, side[k][1] *= 1 - theta;
    }
    b.weight = theta * w->step;
    b.known = b.volume * old + w->step * (entering - (1 - theta) * old_water);
    for (int k = 0; k < 3; k++) b.d[k] = is_sloped ? old_d[k] : 0;

    double mean = solve_mean(w, &b, old, is_sloped), factor = 1;
    if (is_sloped) {
        double known[3], inside = 0;
        for (int k = 0; k < 3; k++)
            inside += (1 - theta) * fraction(w, old + old_d[k], &unused) / 3;
        for (int k = 0; k < 3; k++) {
            int next = (k + 1) % 3, last = (k + 2) % 3;
            double along = (flux[last] * side[last][1] - flux[next] * side[next][1]) / 3;
            known[k] = b.volume / 3 * (old + old_d[k]) +
                       w->step * (flux[k] * (inside - side[k][0]) - along);
        }
        solve_deviations(w, &b, flux, known, mean);
        mean = solve_mean(w, &b, mean, 1);
        factor = scale(b.d, mean, &unused);
    }

    double after = fraction(w, mean, &unused);
    w->mean[cell] = mean;
    w->produced[cell] = (1 - theta) * before + theta * after;
    for (int k = 0; k < 3; k++) {
        w->deviation[3 * cell + k] = factor * b.d[k];
        if (flux[k] <= 0) continue;
        double now[3] = {after, 0, 0}, *stored = w->leaving + 2 * (3 * cell + k);
        if (is_sloped) on_side(w, mean, b.d, k, factor, 0, now);
        double water = side[k][0] + theta * now[0],
               rise = forwards[k] * (side[k][1] + theta * now[1]);
        if (fabs(water - stored[0]) <= SETTLED && fabs(rise - stored[1]) <= 1e6 * SETTLED) continue;
        stored[0] = water, stored[1] = rise;
        if (across[k] >= 0 && across[k] < 3 * w->cells) w->is_stale[across[k] / 3] = 1;
    }
}

/* Updates the stale cells, and those that this makes stale. Returns 0 if that does not end. */
int64_t sweep(const Sweep *w)
{
    for (int pass = 0; pass < MAX_PASSES; pass++) {
        int64_t updated = 0;
        for (int64_t i = 0; i < w->cells; i++) {
            int32_t cell = w->order[i];
            if (!w->is_stale[cell]) continue;
            w->is_stale[cell] = 0, updated++;
            update(w, cell);
        }
        if (!updated) return 1;
    }
    return 0;
}

/* The least mean, negated, and the greatest mean around each vertex. */
void bound_vertices(int64_t cells, const int32_t *vertices, const double *mean, double *bounds)
{
    for (int64_t corner = 0; corner < 3 * cells; corner++) {
        double *pair = bounds + 2 * vertices[corner];
        pair[0] = fmax(pair[0], -mean[corner / 3]), pair[1] = fmax(pair[1], mean[corner / 3]);
    }
}

/* Scales each plane until its corners lie within those bounds (Kuzmin 2010). */
void limit(int64_t cells, const int32_t *vertices, const double *mean, const double *bounds,
           double *deviation)
{
    for (int64_t cell = 0; cell < cells; cell++) {
        double factor = 1, *d = deviation + 3 * cell;
        for (int k = 0; k < 3; k++) {
            const double *pair = bounds + 2 * vertices[3 * cell + k];
            double room = d[k] > 0 ? mean[cell] + pair[0] : pair[1] - mean[cell];
            if (2 * fabs(d[k]) * factor > room) factor = room / (2 * fabs(d[k]));
        }
        for (int k = 0; k < 3; k++) d[k] *= factor;
    }
}
