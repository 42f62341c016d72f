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

INLINE void copy_rows(int rows, const double *from, int64_t from_stride, double *to,
                      int64_t to_stride, int64_t count)
{
    for (int row = 0; row < rows; row++)
        memcpy(to + row * to_stride, from + row * from_stride, 8 * count);
}

/* The new forest is one round of adaptation from the old. */
void transfer(const Work *old, const double *old_state, const Work *new, double *new_state)
{
    for (int64_t from = 0, to = 0; to < new->cells;) {
        int64_t same = 0;
        while (to + same < new->cells &&new->level[to + same] == old->level[from + same]) same++;
        if (same) {
            copy_rows(3 * MODES, old_state + from, old->stride, new_state + to, new->stride, same);
            copy_rows(HIGH + 1, old->ground + from, old->stride, new->ground + to, new->stride,
                      same);
            memcpy(new->subtree + to, old->subtree + from, 4 * same);
            from += same, to += same;
            continue;
        }
        Cell cell = load_cell(old, old_state, from);
        int level = old->level[from++];
        if (new->level[to] < level) {
            cell = merge(cell, load_cell(old, old_state, from++), find_ground(new, to));
            level--;
        }
        to = descend(new, new_state, to, &cell, level);
    }
}
