/* The common refinement of two lists of leaves, merged in the order of their ends on the curve. */
#include <stdint.h>

/* The old leaves must begin with the one that holds the start of the first new leaf, and reach to
   the end of the last. Lists the old and the new leaf of each piece, and returns their count. */
int64_t pair_leaves(const uint64_t *old_path, const uint8_t *old_level, int64_t new_cells,
                    const uint64_t *new_path, const uint8_t *new_level, int32_t *old, int32_t *new)
{
    int64_t count = 0;
    for (int64_t i = 0, j = 0; j < new_cells; count++) {
        const uint64_t old_end = old_path[i] | UINT64_MAX >> old_level[i];
        const uint64_t new_end = new_path[j] | UINT64_MAX >> new_level[j];
        old[count] = i, new[count] = j;
        i += old_end <= new_end, j += new_end <= old_end;
    }
    return count;
}
