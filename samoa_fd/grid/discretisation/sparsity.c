/* The sparsity pattern of a matrix, from the nodes of the cells and facets that it couples. */
#include <stdint.h>

/* Entity e couples `rows` from `row_starts[e]` with `columns` from `column_starts[e]`, each up to
   the next entity's start. The first `diagonal` rows get a diagonal entry in any case.

   `starts` (size + 1) and `indices` become the pattern in compressed rows, with ascending columns.
   `ends` (size) starts as zeros, `last_row` (by column) as -1, and `entities` is as long as `rows`. */
void find_pattern(int64_t count, const int64_t *row_starts, const int32_t *rows,
                  const int64_t *column_starts, const int32_t *columns, int64_t size,
                  int64_t diagonal, int64_t *ends, int32_t *entities, int32_t *last_row,
                  int64_t *starts, int32_t *indices)
{
    /* A counting sort gives the entities of each row. */
    for (int64_t k = 0; k < row_starts[count]; k++)
        ends[rows[k]]++;
    for (int64_t row = 0, total = 0; row < size; row++) {
        const int64_t own = ends[row];
        ends[row] = total, total += own;
    }
    for (int64_t e = 0; e < count; e++)
        for (int64_t k = row_starts[e]; k < row_starts[e + 1]; k++)
            entities[ends[rows[k]]++] = e;

    int64_t length = starts[0] = 0;
    for (int64_t row = 0, k = 0; row < size; starts[++row] = length) {
        if (row < diagonal)
            indices[length++] = last_row[row] = row;
        for (; k < ends[row]; k++)
            for (int64_t j = column_starts[entities[k]]; j < column_starts[entities[k] + 1]; j++) {
                indices[length] = columns[j];
                length += last_row[columns[j]] != row;
                last_row[columns[j]] = row;
            }
        for (int64_t next = starts[row] + 1, j; next < length; next++) {
            const int32_t column = indices[next];
            for (j = next; j > starts[row] && indices[j - 1] > column; j--)
                indices[j] = indices[j - 1];
            indices[j] = column;
        }
    }
}

/* Inserts zeros by MatSetValuesBlockedLocal, one row at a time. Returns PETSc's error code. */
int64_t insert_zeros(int64_t set_values, int64_t matrix, int64_t mode, int64_t size,
                     const int64_t *starts, const int32_t *indices, const double *zeros)
{
    typedef int Setter(void *, int32_t, const int32_t *, int32_t, const int32_t *, const double *,
                       int);
    int status = 0;
    for (int32_t row = 0; row < size && !status; row++)
        status = ((Setter *)set_values)((void *)matrix, 1, &row, starts[row + 1] - starts[row],
                                        indices + starts[row], zeros, mode);
    return status;
}

/* Adds to a pattern's `values` the matrices of cells with `size` nodes each. A cell's matrix is the
   sum of `terms` tables (size, size), each times one of the cell's `factors`. */
void add_cell_matrices(int64_t cells, int64_t size, const int32_t *nodes, int64_t terms,
                       const double *factors, const double *tables, const int64_t *starts,
                       const int32_t *indices, double *values)
{
    for (int64_t cell = 0; cell < cells; cell++, nodes += size, factors += terms)
        for (int64_t i = 0; i < size; i++)
            for (int64_t j = 0; j < size; j++) {
                int64_t place = starts[nodes[i]];
                for (int64_t k = place; k < starts[nodes[i] + 1]; k++)
                    place += indices[k] < nodes[j];
                for (int64_t term = 0; term < terms; term++)
                    values[place] += factors[term] * tables[(term * size + i) * size + j];
            }
}
