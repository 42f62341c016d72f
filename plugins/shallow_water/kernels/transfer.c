/* Moves a state to the next grid. Water and momentum are kept, depths stay non-negative, and a
   level surface stays level, because every cell draws on the one bed of bed.c. */

typedef struct {
    CellBed cell_bed;
    Polynomial of[3]; /* water, and the discharge along x and y */
    int is_film;
} Cell;

INLINE Cell load_cell(const Work *w, const double *state, int64_t index)
{
    Cell cell = {load_cell_bed(w, index)};
    for (int q = 0; q < 3; q++)
        cell.of[q] = load_polynomial(state + q * MODES * w->stride + index, w->stride);
    cell.is_film = has_slope(cell.of[0]) && !is_fully_wet(w, index, cell.of[0].mean);
    return cell;
}

INLINE void store_cell(const Work *w, double *state, int64_t index, const Cell *cell)
{
    store_cell_bed(w, index, cell->cell_bed);
    for (int q = 0; q < 3; q++)
        store_polynomial(state + q * MODES * w->stride + index, w->stride, cell->of[q]);
}

INLINE int is_covered(const Cell *cell)
{
    return cell->of[0].mean + cell->cell_bed.elevation.mean >= cell->cell_bed.high;
}

/* Gives the children their parent's polynomials, and returns 1. Returns 0 instead if the finer bed
   makes one much shallower than the parent took it to be: its share of the discharge would then be
   a jet.

   `depth_offset` is half the depth by which the bed makes the first child deeper than the second.
   An offset changes each child's mean by its `offset_weight` times as much, which keeps the
   parent's mean. */
INLINE int split_by_projection(Cell parent, double depth_offset, const double offset_weight[2],
                               Cell child[2])
{
    const double depth = parent.of[0].mean;
    if (HIGHER_MODES && fabs(depth_offset + child_mean_offset(parent.of[0])) > 0.5 * depth) {
        parent.cell_bed.elevation = linear_part(parent.cell_bed.elevation);
        for (int q = 0; q < 3; q++) parent.of[q] = linear_part(parent.of[q]);
    }
    const double unresolved_offset = depth_offset + child_mean_offset(parent.cell_bed.elevation);
    for (int i = 0; i < 2; i++) {
        for (int q = 0; q < 3; q++) {
            child[i].of[q] = project_to_child(parent.of[q], i);
            if (SPHERE)
                child[i].of[q].mean =
                    parent.of[q].mean + offset_weight[i] * child_mean_offset(parent.of[q]);
        }
        child[i].of[0].mean += offset_weight[i] * depth_offset;
        if (!(child[i].of[0].mean > larger(DRY_TOLERANCE, -offset_weight[i] * unresolved_offset)))
            return 0;
        for (int q = 1; q < 3; q++)
            child[i].of[q].mean += offset_weight[i] * unresolved_offset * parent.of[q].mean / depth;
    }
    return 1;
}

/* A film's children get its depth and discharge, each on its own bed. */
static void split_film(const Cell *parent, double share, Cell child[2])
{
    Polynomial of[3] = {linear_part(parent->of[0]), linear_part(parent->of[1]),
                        linear_part(parent->of[2])};
    for (int k = 0; k < 2; k++) of[0].coefficient[k] -= parent->cell_bed.elevation.coefficient[k];
    for (int i = 0; i < 2; i++) {
        for (int q = 0; q < 3; q++) {
            child[i].of[q] = project_to_child(of[q], i);
            child[i].of[q].mean = of[q].mean + 2 * (1 - share - i) * child_mean_offset(of[q]);
        }
        child[i].of[0].mean = larger(0, child[i].of[0].mean);
        for (int k = 0; k < 2; k++)
            child[i].of[0].coefficient[k] += child[i].cell_bed.elevation.coefficient[k];
    }
}

/* Splits by projection where that is safe, and otherwise into two pools with one surface. */
static void split(const BedTree *bed, const Cell *parent, Cell child[2])
{
    double depth = parent->of[0].mean, depths[2] = {0, 0};
    for (int i = 0; i < 2; i++) child[i].cell_bed = child_bed(bed, parent->cell_bed, i);
    const double share = SPHERE ? area_share(child[0].cell_bed, child[1].cell_bed) : 0.5;
    child[0].is_film = child[1].is_film = parent->is_film;
    if (parent->is_film) {
        split_film(parent, share, child);
        return;
    }
    if (is_covered(parent)) {
        const double offset_weight[2] = {2 * (1 - share), -2 * share};
        double depth_offset =
            0.5 * (child[1].cell_bed.elevation.mean - child[0].cell_bed.elevation.mean);
        if (DEGREE &&
            depth > larger(DRY_TOLERANCE, max_corner_offset(parent->cell_bed.elevation)) &&
            split_by_projection(*parent, depth_offset, offset_weight, child))
            return;
        depth_offset =
            larger(-depth / offset_weight[0], smaller(depth_offset, -depth / offset_weight[1]));
        for (int i = 0; i < 2; i++) depths[i] = larger(0, depth + offset_weight[i] * depth_offset);
    } else if (depth > 0) {
        double surface = pool_with_depth(bed, parent->cell_bed, depth).surface;
        for (int i = 0; i < 2; i++)
            depths[i] = pool_with_surface(bed, child[i].cell_bed, surface).depth;
        if (parent_mean(depths[0], depths[1], share) == 0)
            depths[child[1].cell_bed.low < child[0].cell_bed.low] = 1;
        /* The search for the surface leaves a rounding error, which must not change the volume. */
        double mean = parent_mean(depths[0], depths[1], share);
        for (int i = 0; i < 2; i++) depths[i] = depth * (depths[i] / mean);
    }
    for (int i = 0; i < 2; i++) { /* a level surface, and the parent's velocity */
        child[i].of[0] = (Polynomial){depths[i]};
        for (int q = 1; q < 3; q++) {
            double velocity = depth > DRY_TOLERANCE ? parent->of[q].mean / depth : 0;
            child[i].of[q].mean = velocity * depths[i];
            for (int k = 0; k < COEFFICIENTS; k++)
                child[i].of[q].coefficient[k] =
                    -velocity * child[i].cell_bed.elevation.coefficient[k];
        }
    }
}

static Cell merge(Cell a, Cell b, CellBed cell_bed)
{
    Cell parent = {cell_bed};
    double share = area_share(a.cell_bed, b.cell_bed),
           depth = parent_mean(a.of[0].mean, b.of[0].mean, share);
    int covered = (a.is_film || is_covered(&a)) && (b.is_film || is_covered(&b));
    a.of[0].mean += a.cell_bed.elevation.mean, b.of[0].mean += b.cell_bed.elevation.mean;
    for (int q = 0; q < 3; q++) parent.of[q] = project_to_parent(a.of[q], b.of[q], share);
    if (!covered) parent.of[0] = (Polynomial){0};
    parent.of[0].mean = depth;
    return parent;
}

/* Writes the leaves below a cell of the given level from `index` on; returns the next index. */
static int64_t descend(const Work *w, double *state, int64_t index, const Cell *cell, int level)
{
    if (w->level[index] == level) {
        store_cell(w, state, index, cell);
        return index + 1;
    }
    Cell child[2];
    split(w->bed, cell, child);
    for (int i = 0; i < 2; i++) index = descend(w, state, index, child + i, level + 1);
    return index;
}

/* Consecutive cells that have not changed, with their old and new index. */
typedef struct {
    int32_t from, to, count;
} Run;

INLINE int64_t count_equal(const uint8_t *a, const uint8_t *b, int64_t most)
{
    int64_t count = 0;
    while (count + 8 <= most && !memcmp(a + count, b + count, 8)) count += 8;
    while (count < most && a[count] == b[count]) count++;
    return count;
}

/* Moves the runs within one row of entries of `size` bytes, in an order in which no run overwrites
   one that has yet to move. */
static void shift_row(void *row, int64_t size, const Run *runs, int64_t count)
{
    char *bytes = row;
    for (const Run *r = runs; r < runs + count; r++)
        if (r->to < r->from) memmove(bytes + size * r->to, bytes + size * r->from, size * r->count);
    for (const Run *r = runs + count; r-- > runs;)
        if (r->to > r->from) memmove(bytes + size * r->to, bytes + size * r->from, size * r->count);
}

/* Transfers `old_state` to the present forest, which is one round of adaptation from that with the
   `old_levels`. The new cells' bed is staged in `node_values` and `derived`, which are stale, while
   the rows of unchanged cells shift in place. `scratch` has room for a Run for every second
   cell. */
void transfer(const Work *w, const uint8_t *old_levels, int64_t old_cells, const double *old_state,
              double *state, int32_t *scratch)
{
    const int64_t n = w->stride;
    Work staging = *w;
    staging.cell_bed = w->node_values, staging.subtree = (int32_t *)w->derived;
    Run *runs = (Run *)scratch;
    int64_t count = 0;
    for (int64_t from = 0, to = 0; to < w->cells;) {
        const int64_t most = block_length(to, w->cells, old_cells - from);
        const int64_t same = count_equal(w->level + to, old_levels + from, most);
        if (same) {
            runs[count++] = (Run){from, to, same};
            from += same, to += same;
            continue;
        }
        Cell cell = load_cell(w, old_state, from);
        int level = old_levels[from++];
        if (w->level[to] < level) {
            cell = merge(cell, load_cell(w, old_state, from++), ancestor_bed(w, to, w->level[to]));
            level--;
        }
        to = descend(&staging, state, to, &cell, level);
    }
    for (int row = 0; row < 3 * MODES; row++)
        for (const Run *r = runs; r < runs + count; r++)
            memcpy(state + row * n + r->to, old_state + row * n + r->from, 8L * r->count);
    for (int row = 0; row <= BED_MAX; row++) shift_row(w->cell_bed + row * n, 8, runs, count);
    for (int row = 0; row < GEOMETRY_ROWS; row++) shift_row(w->geometry + row * n, 8, runs, count);
    shift_row(w->subtree, 4, runs, count), shift_row(w->orientation, 1, runs, count);
    for (int64_t run = 0, start = 0; run <= count; run++) {
        const int64_t end = run < count ? runs[run].to : w->cells;
        for (int64_t cell = start; cell < end; cell++)
            store_cell_bed(w, cell, load_cell_bed(&staging, cell));
        compute_geometry(w, start, end);
        if (run < count) start = end + runs[run].count;
    }
}
