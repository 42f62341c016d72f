/* The loops over cells that each new grid needs.

   `_space.py` defines DEGREE, and the numbers of an element's NODES and quadrature POINTS. It gives
   NODE_POINTS and QUADRATURE_POINTS in barycentric coordinates, and the rule's WEIGHTS. On the
   reference cell it tabulates the basis functions' VALUES and GRADIENTS at the quadrature points,
   and their HIGHEST derivatives, of order DEGREE. A cell's `corners` are x and y of its three
   vertices, from the oldest to the newest. */
#include <math.h>
#include <stdint.h>

/* The derivatives of the two reference coordinates along x and along y. */
static inline void inverse_jacobian(const double *corners, double *along_x, double *along_y)
{
    const double ax = corners[2] - corners[0], ay = corners[3] - corners[1];
    const double bx = corners[4] - corners[0], by = corners[5] - corners[1];
    const double inverse = 1 / (ax * by - ay * bx);
    along_x[0] = by * inverse, along_x[1] = -ay * inverse;
    along_y[0] = -bx * inverse, along_y[1] = ax * inverse;
}

/* The arrays are those of `Forest.corners_by_age` and `Forest.flat`. */
void place_corners(int64_t cells, const int64_t *order, const int32_t *cell_points,
                   const double *points, double *restrict corners)
{
    for (int64_t cell = 0; cell < cells; cell++)
        for (int k = 0; k < 3; k++) {
            const double *point = points + 2 * (int64_t)cell_points[3 * cell + *order++];
            *corners++ = point[0], *corners++ = point[1];
        }
}

/* Numbers the `count` nodes on each of the cells' three `entities`, its vertices or its edges, from
   the entity's first number on. `nodes` (3, count) are their places in the element. */
void number_nodes(int64_t cells, const int64_t *order, const int32_t *entities,
                  const int32_t *firsts, int64_t count, const int32_t *nodes,
                  int32_t *restrict numbers)
{
    for (int64_t cell = 0; cell < cells; cell++)
        for (int k = 0; k < 3; k++) {
            const int32_t first = firsts[entities[3 * cell + *order++]];
            for (int i = 0; i < count; i++)
                numbers[NODES * cell + nodes[count * k + i]] = first + i;
        }
}

static inline double position(const double *corners, const double *barycentric, int axis)
{
    return barycentric[0] * corners[axis] + barycentric[1] * corners[2 + axis] +
           barycentric[2] * corners[4 + axis];
}

/* The coordinates (cells, count) of `count` barycentric points in each cell. */
void place_points(int64_t cells, const double *corners, int64_t count, const double *points,
                  double *restrict x, double *restrict y)
{
    for (int64_t cell = 0; cell < cells; cell++, corners += 6)
        for (int64_t i = 0; i < count; i++)
            *x++ = position(corners, points + 3 * i, 0),
            *y++ = position(corners, points + 3 * i, 1);
}

/* The coordinates (nodes with ghosts, 2) of the nodes, whose `local` numbers each cell has. */
void place_nodes(int64_t cells, const double *corners, const int32_t *local, double *restrict nodes)
{
    for (int64_t cell = 0; cell < cells; cell++, corners += 6)
        for (int i = 0; i < NODES; i++, local++)
            for (int k = 0; k < 2; k++)
                nodes[2 * (int64_t)*local + k] = position(corners, NODE_POINTS[i], k);
}

void add_at_nodes(int64_t count, const int32_t *local, const double *values, double *restrict sums)
{
    for (int64_t i = 0; i < count; i++) sums[local[i]] += values[i];
}

/* Works out the `masses` and `moduli`, which are rho and rho c² times the weight of each quadrature
   point, the element matrices of `stiffness`, and the greatest of each cell's `speeds`. A field has
   POINTS values for each cell if it varies, and otherwise POINTS in all. */
void integrate_cells(int64_t cells, const double *corners, const double *areas,
                     const double *density, int64_t density_varies, const double *speed,
                     int64_t speed_varies, double *restrict masses, double *restrict moduli,
                     double *restrict stiffness, double *restrict speeds)
{
    for (int64_t cell = 0; cell < cells; cell++) {
        double x[2], y[2], fastest = 0, block[NODES][NODES] = {0};
        inverse_jacobian(corners + 6 * cell, x, y);
        for (int q = 0; q < POINTS; q++) {
            const double c = speed[speed_varies * POINTS * cell + q];
            const double mass = *masses++ =
                density[density_varies * POINTS * cell + q] * areas[cell] * WEIGHTS[q];
            const double modulus = *moduli++ = mass * c * c;
            fastest = c > fastest ? c : fastest;
            double along_x[NODES], along_y[NODES];
            for (int i = 0; i < NODES; i++) {
                along_x[i] = x[0] * GRADIENTS[q][0][i] + x[1] * GRADIENTS[q][1][i];
                along_y[i] = y[0] * GRADIENTS[q][0][i] + y[1] * GRADIENTS[q][1][i];
            }
            for (int i = 0; i < NODES; i++)
                for (int j = 0; j < NODES; j++)
                    block[i][j] += modulus * (along_x[i] * along_x[j] + along_y[i] * along_y[j]);
        }
        for (int i = 0; i < NODES; i++)
            for (int j = 0; j < NODES; j++) *stiffness++ = block[i][j];
        speeds[cell] = fastest;
    }
}

/* Turns a function's `gradients` (cells, POINTS, 2) on the reference cell, in place, into what
   multiplies a test function's in the stiffness form. */
void weigh_gradients(int64_t cells, const double *corners, const double *moduli, double *gradients)
{
    for (int64_t cell = 0; cell < cells; cell++) {
        double x[2], y[2];
        inverse_jacobian(corners + 6 * cell, x, y);
        for (int q = 0; q < POINTS; q++, moduli++, gradients += 2) {
            const double along_x = x[0] * gradients[0] + x[1] * gradients[1];
            const double along_y = y[0] * gradients[0] + y[1] * gradients[1];
            for (int k = 0; k < 2; k++) gradients[k] = *moduli * (x[k] * along_x + y[k] * along_y);
        }
    }
}

/* The greatest squared frequency of any cell of degree 1 with a lumped mass. Of its three
   eigenvalues one is 0, so two traces give the others. */
double greatest_lumped_eigenvalue(int64_t cells, const double *masses, const double *stiffness)
{
    double greatest = 0;
    for (int64_t cell = 0; cell < cells; cell++, masses += POINTS, stiffness += 9) {
        double inverse[3], trace = 0, square = 0;
        for (int i = 0; i < 3; i++) {
            double lumped = 0;
            for (int q = 0; q < POINTS; q++) lumped += masses[q] * VALUES[q][i];
            inverse[i] = 1 / lumped;
        }
        for (int i = 0; i < 3; i++) {
            trace += stiffness[4 * i] * inverse[i];
            for (int j = 0; j < 3; j++)
                square += stiffness[3 * i + j] * inverse[i] * stiffness[3 * j + i] * inverse[j];
        }
        const double gap = 2 * square - trace * trace;
        const double eigenvalue = (trace + sqrt(gap > 0 ? gap : 0)) / 2;
        greatest = eigenvalue > greatest ? eigenvalue : greatest;
    }
    return greatest;
}

/* Adds up the cells' `blocks` as compressed sparse rows, and returns the number of entries. Rows
   go by the `local` numbers of the cells' nodes, and columns by their global `numbers`, in order.
   `starts` must be `rows` + 2 zeros. `members` has room for all cells' nodes, and `columns` and
   `values` for all entries of the blocks. */
int64_t compress_rows(int64_t cells, const int32_t *local, const int32_t *numbers,
                      const double *blocks, int64_t rows, int32_t *restrict starts,
                      int32_t *restrict members, int32_t *restrict columns, double *restrict values)
{
    for (int64_t member = 0; member < NODES * cells; member++) starts[local[member] + 2]++;
    for (int64_t row = 0; row < rows; row++) starts[row + 2] += starts[row + 1];
    for (int32_t member = 0; member < NODES * cells; member++)
        members[starts[local[member] + 1]++] = member;
    int64_t count = 0, next = 0;
    for (int64_t row = 0; row < rows; row++) {
        const int64_t first = count;
        for (; next < starts[row + 1]; next++) {
            const int64_t member = members[next];
            for (int j = 0; j < NODES; j++) {
                const int32_t column = numbers[member - member % NODES + j];
                const double value = blocks[NODES * member + j];
                if (value == 0) continue; /* as across a right angle, at degree 1 */
                int64_t place = count;
                while (place > first && columns[place - 1] > column) place--;
                if (place > first && columns[place - 1] == column) {
                    values[place - 1] += value;
                    continue;
                }
                for (int64_t k = count++; k > place; k--)
                    columns[k] = columns[k - 1], values[k] = values[k - 1];
                columns[place] = column, values[place] = value;
            }
        }
        starts[row + 1] = count;
    }
    return count;
}

#define DERIVATIVES (2 * (DEGREE + 1)) /* of the order DEGREE: those of u, and then those of v */

/* The solution, and the arrays of its `Space` and `System`. */
typedef struct {
    int64_t cells;
    const int32_t *nodes, *vertices;
    const double *u, *v; /* with ghosts */
    const double *corners, *areas, *speeds, *masses, *stiffness;
} Wave;

/* A cell's highest derivatives, which are constant. Entry k is differentiated k times along y. */
static inline void highest_derivatives(const Wave *w, int64_t cell, double *result)
{
    double along[2][2];
    inverse_jacobian(w->corners + 6 * cell, along[0], along[1]);
    for (int field = 0; field < 2; field++) {
        double reference[DEGREE + 1] = {0};
        for (int i = 0; i < NODES; i++) {
            const double value = (field ? w->v : w->u)[w->nodes[NODES * cell + i]];
            for (int k = 0; k <= DEGREE; k++) reference[k] += HIGHEST[k][i] * value;
        }
        for (int order_y = 0; order_y <= DEGREE; order_y++) {
            double mixed[DEGREE + 1];
            for (int k = 0; k <= DEGREE; k++) mixed[k] = reference[k];
            for (int left = DEGREE; left > 0; left--) {
                const double *axis = along[left <= order_y];
                for (int k = 0; k < left; k++)
                    mixed[k] = axis[0] * mixed[k] + axis[1] * mixed[k + 1];
            }
            *result++ = mixed[0];
        }
    }
}

/* Adds each cell's highest derivatives, and lastly 1, to the rows of `sums` of its vertices. */
void sum_derivatives(const Wave *w, double *restrict sums)
{
    for (int64_t cell = 0; cell < w->cells; cell++) {
        double own[DERIVATIVES + 1] = {[DERIVATIVES] = 1};
        highest_derivatives(w, cell, own);
        for (int corner = 0; corner < 3; corner++) {
            double *sum = sums + (DERIVATIVES + 1) * (int64_t)w->vertices[3 * cell + corner];
            for (int k = 0; k <= DERIVATIVES; k++) sum[k] += own[k];
        }
    }
}

/* Estimates each cell's interpolation error, in the unit of u and of order DEGREE + 1, and works
   out twice its energy. The difference of its highest derivatives from their means at its corners
   is about its size times the next derivatives, which the element lacks. */
void estimate_errors(const Wave *w, const double *sums, double *restrict errors,
                     double *restrict energies)
{
    for (int64_t cell = 0; cell < w->cells; cell++) {
        double own[DERIVATIVES], squares[DERIVATIVES] = {0};
        highest_derivatives(w, cell, own);
        for (int corner = 0; corner < 3; corner++) {
            const double *sum = sums + (DERIVATIVES + 1) * (int64_t)w->vertices[3 * cell + corner];
            const double share = 1 / sum[DERIVATIVES];
            for (int k = 0; k < DERIVATIVES; k++) {
                const double jump = sum[k] * share - own[k];
                squares[k] += jump * jump;
            }
        }
        /* The time that a wave takes from node to node gives v's error the unit of u. */
        const double area = w->areas[cell], rate = DEGREE * w->speeds[cell];
        const double squared_transit_time = 2 * area / (rate * rate);
        double square = 0, binomial = 1, energy = 0;
        for (int k = 0; k <= DEGREE; binomial = binomial * (DEGREE - k) / (k + 1), k++)
            square += binomial * (squares[k] + squared_transit_time * squares[DEGREE + 1 + k]);
        for (int k = 0; k < DEGREE; k++) square *= area;
        errors[cell] = sqrt(square);

        const int32_t *nodes = w->nodes + NODES * cell;
        double u[NODES], v[NODES];
        for (int i = 0; i < NODES; i++)
            u[i] = w->u[nodes[i]] - w->u[nodes[0]], v[i] = w->v[nodes[i]];
        for (int i = 0; i < NODES; i++)
            for (int j = 0; j < NODES; j++)
                energy += u[i] * w->stiffness[(NODES * cell + i) * NODES + j] * u[j];
        for (int q = 0; q < POINTS; q++) {
            double at_point = 0;
            for (int i = 0; i < NODES; i++) at_point += VALUES[q][i] * v[i];
            energy += w->masses[POINTS * cell + q] * at_point * at_point;
        }
        energies[cell] = energy;
    }
}
