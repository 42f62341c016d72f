/* Python defines COMPONENTS, MODES, and the matrices TO_CHILD and TO_PARENT (child, mode, mode),
   which take the coefficients of a parent to those of a child, and of a child to its parent's. */

#include <stdint.h>
#include <string.h>

/* The L2 projection through one round, in which a cell stays, merges with the next, or is bisected
   once or twice. Means enter by their differences, so that a constant stays exact. */
void transfer(const double *old, const uint8_t *old_level, const int32_t *origin,
              const uint8_t *level, const uint64_t *path, int64_t cells, double *state)
{
    for (int64_t cell = 0; cell < cells; cell++)
        for (int c = 0; c < COMPONENTS; c++) {
            const double *from = old + ((int64_t)origin[cell] * COMPONENTS + c) * MODES;
            double *u = state + (cell * COMPONENTS + c) * MODES, parent[MODES];
            memcpy(u, from, sizeof parent);
            for (int at = old_level[origin[cell]]; at < level[cell]; at++) {
                memcpy(parent, u, sizeof parent);
                for (int m = 0; m < MODES; m++) {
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
