/* Moves a state to the next grid. Water and momentum are kept, depths stay non-negative, and a
   level surface stays level, because every cell draws on the one bed of bed.c. */

typedef struct {
    Ground ground;
    Plane of[3]; /* water, and the discharge along x and y */
} Cell;

INLINE Cell load_cell(const Work *w, const double *state, int64_t index)
{
    Cell cell = {load_ground(w, index)};
    for (int q = 0; q < 3; q++)
        cell.of[q] = load_plane(state + q * MODES * w->stride + index, w->stride);
    return cell;
}

INLINE void store_cell(const Work *w, double *state, int64_t index, const Cell *cell)
{
    store_ground(w, index, cell->ground);
    for (int q = 0; q < 3; q++)
        store_plane(state + q * MODES * w->stride + index, w->stride, cell->of[q]);
}

INLINE int is_covered(const Cell *cell)
{
    return cell->of[0].mean + cell->ground.plane.mean >= cell->ground.high;
}

/* Gives the children their parent's polynomials, unless the finer bed makes one much shallower
   than the parent took it to be: its share of the discharge would then be a jet. What one child's
   mean gains, the other's loses, in the proportion of `sway`. */
INLINE int split_smoothly(Cell parent, double fall, const double sway[2], Cell child[2])
{
    const double depth = parent.of[0].mean;
    if (BENDS && fabs(fall + lean(parent.of[0])) > 0.5 * depth) {
        parent.ground.plane = unbent(parent.ground.plane);
        for (int q = 0; q < 3; q++) parent.of[q] = unbent(parent.of[q]);
    }
    const double surprise = fall + lean(parent.ground.plane);
    for (int i = 0; i < 2; i++) {
        for (int q = 0; q < 3; q++) {
            child[i].of[q] = on_child(parent.of[q], i);
            if (SPHERE) child[i].of[q].mean = parent.of[q].mean + sway[i] * lean(parent.of[q]);
        }
        child[i].of[0].mean += sway[i] * fall;
        if (!(child[i].of[0].mean > larger(THIN, -sway[i] * surprise))) return 0;
        for (int q = 1; q < 3; q++)
            child[i].of[q].mean += sway[i] * surprise * parent.of[q].mean / depth;
    }
    return 1;
}

static void split(const Bed *bed, const Cell *parent, Cell child[2])
{
    double depth = parent->of[0].mean, depths[2] = {0, 0};
    for (int i = 0; i < 2; i++) child[i].ground = child_ground(bed, parent->ground, i);
    const double share = SPHERE ? share_of(child[0].ground, child[1].ground) : 0.5;
    if (is_covered(parent)) {
        const double sway[2] = {2 * (1 - share), -2 * share};
        double fall = 0.5 * (child[1].ground.plane.mean - child[0].ground.plane.mean);
        if (DEGREE && depth > larger(THIN, rim(parent->ground.plane)) &&
            split_smoothly(*parent, fall, sway, child))
            return;
        fall = larger(-depth / sway[0], smaller(fall, -depth / sway[1]));
        for (int i = 0; i < 2; i++) depths[i] = larger(0, depth + sway[i] * fall);
    } else if (depth > 0) {
        double surface = pool_holding(bed, parent->ground, depth).surface;
        for (int i = 0; i < 2; i++) depths[i] = pool_at(bed, child[i].ground, surface).depth;
        if (blend(depths[0], depths[1], share) == 0)
            depths[child[1].ground.low < child[0].ground.low] = 1;
        /* The search for the surface leaves a rounding error, which must not change the volume. */
        double mean = blend(depths[0], depths[1], share);
        for (int i = 0; i < 2; i++) depths[i] = depth * (depths[i] / mean);
    }
    for (int i = 0; i < 2; i++) { /* a level surface, and the parent's velocity */
        child[i].of[0] = (Plane){depths[i]};
        for (int q = 1; q < 3; q++) {
            double velocity = depth > THIN ? parent->of[q].mean / depth : 0;
            child[i].of[q].mean = velocity * depths[i];
            for (int k = 0; k < DEPARTURES; k++)
                child[i].of[q].tilt[k] = -velocity * child[i].ground.plane.tilt[k];
        }
    }
}

static Cell merge(Cell a, Cell b, Ground ground)
{
    Cell parent = {ground};
    double share = share_of(a.ground, b.ground), depth = blend(a.of[0].mean, b.of[0].mean, share);
    int covered = is_covered(&a) && is_covered(&b);
    a.of[0].mean += a.ground.plane.mean, b.of[0].mean += b.ground.plane.mean;
    for (int q = 0; q < 3; q++) parent.of[q] = on_parent(a.of[q], b.of[q], share);
    if (!covered) parent.of[0] = (Plane){0};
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

/* Cells that have not changed. */
typedef struct {
    int32_t from, to, count;
} Run;

INLINE int64_t count_alike(const uint8_t *a, const uint8_t *b, int64_t most)
{
    int64_t count = 0;
    while (count + 8 <= most && !memcmp(a + count, b + count, 8)) count += 8;
    while (count < most && a[count] == b[count]) count++;
    return count;
}

/* Row by row, and in an order in which no run overwrites one that has yet to move. */
static void shift_row(void *row, int64_t size, const Run *runs, int64_t count)
{
    char *bytes = row;
    for (const Run *r = runs; r < runs + count; r++)
        if (r->to < r->from) memmove(bytes + size * r->to, bytes + size * r->from, size * r->count);
    for (const Run *r = runs + count; r-- > runs;)
        if (r->to > r->from) memmove(bytes + size * r->to, bytes + size * r->from, size * r->count);
}

/* The forest is one round of adaptation from that with the `old_levels`. The new cells' ground
   waits in `corners` and `wetness`, which are stale, while the others' rows shift in place. There
   is room in `scratch` for a Run to every second cell. */
void transfer(const Work *w, const uint8_t *old_levels, int64_t old_cells, const double *old_state,
              double *state, int32_t *scratch)
{
    const int64_t n = w->stride;
    Work waiting = *w;
    waiting.ground = w->corners, waiting.subtree = (int32_t *)w->wetness;
    Run *runs = (Run *)scratch;
    int64_t count = 0;
    for (int64_t from = 0, to = 0; to < w->cells;) {
        const int64_t most = piece(to, w->cells, old_cells - from);
        const int64_t same = count_alike(w->level + to, old_levels + from, most);
        if (same) {
            runs[count++] = (Run){from, to, same};
            from += same, to += same;
            continue;
        }
        Cell cell = load_cell(w, old_state, from);
        int level = old_levels[from++];
        if (w->level[to] < level) {
            cell = merge(cell, load_cell(w, old_state, from++), find_ground(w, to));
            level--;
        }
        to = descend(&waiting, state, to, &cell, level);
    }
    for (int row = 0; row < 3 * MODES; row++)
        for (const Run *r = runs; r < runs + count; r++)
            memcpy(state + row * n + r->to, old_state + row * n + r->from, 8L * r->count);
    for (int row = 0; row <= HIGH; row++) shift_row(w->ground + row * n, 8, runs, count);
    for (int row = 0; row < SHAPES; row++) shift_row(w->shape + row * n, 8, runs, count);
    shift_row(w->subtree, 4, runs, count), shift_row(w->turn, 1, runs, count);
    for (int64_t run = 0, start = 0; run <= count; run++) {
        const int64_t end = run < count ? runs[run].to : w->cells;
        for (int64_t cell = start; cell < end; cell++)
            store_ground(w, cell, load_ground(&waiting, cell));
        measure(w, start, end);
        if (run < count) start = end + runs[run].count;
    }
}
