/* Spreads the greatest of some bytes over rings of cells. The first ring around a cell holds the
   cells that share a vertex with it. Values go from cells to vertices, from vertex to vertex once
   for each further ring, and back to cells. */

#include <stdint.h>

static inline uint8_t larger(uint8_t a, uint8_t b) { return a > b ? a : b; }

/* Cells that follow each other share vertices, so their writes would wait for each other. The two
   halves of the cells therefore take turns. */
void spread_to_vertices(int64_t cells, const int32_t *vertices, const uint8_t *values,
                        uint8_t *at_vertices)
{
    for (int64_t first = 0, second = cells / 2; second < cells; first++, second++) {
        const uint8_t value[2] = {values[first], values[second]};
#pragma GCC unroll 6
        for (int k = 0; k < 6; k++) {
            uint8_t *at = at_vertices + vertices[3 * (k % 2 ? second : first) + k / 2];
            *at = larger(*at, value[k % 2]);
        }
    }
}

/* One ring more. `wider` starts as a copy of `at_vertices`, and most cells leave it so. */
void add_ring(int64_t cells, const int32_t *vertices, const uint8_t *at_vertices,
              uint8_t *restrict wider)
{
    for (const int32_t *v = vertices; v < vertices + 3 * cells; v += 3) {
        const uint8_t a = at_vertices[v[0]], b = at_vertices[v[1]], c = at_vertices[v[2]];
        if (!((a ^ b) | (b ^ c))) continue;
        const uint8_t value = larger(larger(a, b), c);
#pragma GCC unroll 3
        for (int k = 0; k < 3; k++) wider[v[k]] = larger(wider[v[k]], value);
    }
}

void spread_to_cells(int64_t cells, const int32_t *vertices, const uint8_t *at_vertices,
                     uint8_t *values)
{
    for (int64_t cell = 0; cell < cells; cell++) {
        const int32_t *v = vertices + 3 * cell;
        values[cell] = larger(larger(at_vertices[v[0]], at_vertices[v[1]]), at_vertices[v[2]]);
    }
}
