/* The vertex-based limiter of Kuzmin (2010): at each corner, a cell's linear function must lie
   between the least and the greatest mean of the cells around that vertex. */

#include <stdint.h>

/* The greatest factor up to 1 that keeps a departure from the mean between `below`, which is not
   positive, and `above`, which is not negative. */
static inline __attribute__((always_inline)) double limiting_factor(double departure, double below,
                                                                    double above)
{
    const double capped = above < departure ? above : departure;
    const double factor = (below > capped ? below : capped) / departure;
    return factor < 1 ? factor : 1; /* which is 1 for the NaN of no departure */
}

/* The same for a linear function, from its departures and their bounds at the three corners. */
static inline __attribute__((always_inline)) double
slope_factor(const double *departures, const double *below, const double *above)
{
    double least = 1;
#pragma GCC unroll 3
    for (int k = 0; k < 3; k++) {
        const double factor = limiting_factor(departures[k], below[k], above[k]);
        least = least < factor ? least : factor;
    }
    return least;
}

/* Raises `bounds` (vertices, 2) to the greatest mean around each vertex, and to the negative of the
   least. Both are then maxima, which one exchange between ranks completes. */
void find_vertex_bounds(int64_t cells, const int32_t *vertices, const double *means, double *bounds)
{
    for (int64_t corner = 0; corner < 3 * cells; corner++) {
        double *pair = bounds + 2 * (int64_t)vertices[corner];
        const double mean = means[corner / 3];
        pair[0] = mean > pair[0] ? mean : pair[0], pair[1] = -mean > pair[1] ? -mean : pair[1];
    }
}

void find_slope_factors(int64_t cells, const int32_t *vertices, const double *means,
                        const double *bounds, const double *departures, double *factors)
{
    for (int64_t cell = 0; cell < cells; cell++) {
        double below[3], above[3];
        for (int k = 0; k < 3; k++) {
            const double *pair = bounds + 2 * (int64_t)vertices[3 * cell + k];
            above[k] = pair[0] - means[cell], below[k] = -pair[1] - means[cell];
        }
        factors[cell] = slope_factor(departures + 3 * cell, below, above);
    }
}
