/* The levels that boxes force and allow. _regions.py has the rules. */
#include <stdint.h>

enum { X0, X1, Y0, Y1, FORCED, CAP, COLUMNS }; /* a CAP of -1 means none */
enum { AS_FINE_AS_ALLOWED = -1 };

static double larger(double a, double b) { return a > b ? a : b; }
static double smaller(double a, double b) { return a < b ? a : b; }

/* Whether a side of a triangle separates it from the box. */
static int is_separated(const double *corner[3], const double *box)
{
    for (int k = 0; k < 3; k++) {
        const double *a = corner[k], *b = corner[(k + 1) % 3], *c = corner[(k + 2) % 3];
        double x = a[1] - b[1], y = b[0] - a[0];
        if (x * (c[0] - a[0]) + y * (c[1] - a[1]) < 0) x = -x, y = -y;
        if (x * (box[x > 0 ? X1 : X0] - a[0]) + y * (box[y > 0 ? Y1 : Y0] - a[1]) <= 0) return 1;
    }
    return 0;
}

/* Finds each cell's `lowest` and `highest` level. `least` and `most` hold outside the boxes. A cell
   may pass a box's edge by the `tolerance`. */
void bound_levels(int64_t cells, const int32_t *cell_points, const double *points,
                  const double *boxes, int64_t count, int64_t least, int64_t most, double tolerance,
                  uint8_t *lowest, uint8_t *highest)
{
    for (int64_t cell = 0; cell < cells; cell++) {
        const double *p[3];
        double low[2], high[2], forced = 0, cap = -1;
        int is_capped = 0, wants_finest = 0;
        for (int k = 0; k < 3; k++) p[k] = points + 2L * cell_points[3 * cell + k];
        for (int axis = 0; axis < 2; axis++) {
            low[axis] = smaller(smaller(p[0][axis], p[1][axis]), p[2][axis]) + tolerance;
            high[axis] = larger(larger(p[0][axis], p[1][axis]), p[2][axis]) - tolerance;
        }
        for (const double *box = boxes; box < boxes + COLUMNS * count; box += COLUMNS) {
            if (high[0] <= box[X0] || box[X1] <= low[0] || high[1] <= box[Y0] || box[Y1] <= low[1])
                continue;
            int inside =
                box[X0] <= low[0] && high[0] <= box[X1] && box[Y0] <= low[1] && high[1] <= box[Y1];
            if (!inside && is_separated(p, box)) continue;
            forced = larger(forced, box[FORCED]), cap = larger(cap, box[CAP]);
            is_capped |= inside && box[CAP] >= 0, wants_finest |= box[FORCED] == AS_FINE_AS_ALLOWED;
        }
        highest[cell] = larger(forced, is_capped ? cap : larger(cap, most));
        lowest[cell] = larger(forced, smaller(wants_finest ? most : least, highest[cell]));
    }
}
