/* The fluxes through a span's faces. A face is a pair as in the forest's `edge_sides`: the side on
   its left, and that on its right. Its ends are counted as the left side's nodes are. */

/* Up to a BLOCK of faces. Index 0 is left and 1 is right. */
typedef struct {
    int32_t cell[2][BLOCK], side[2][BLOCK]; /* a ghost, or the padding's last cell, has side 0 */
    int32_t turned[BLOCK];                  /* whether the right side's nodes run the other way */
    Normals normal;
    Traces at[2][ENDS];
    Fluxes gains[ENDS];
} Faces;

/* The cell on the right of a face. Beyond the boundary, that is a Trace in the padding. */
INLINE int32_t cell_beyond(const Work *w, int32_t right)
{
    const int32_t apart = right == -1 ? (int32_t)w->stride - 1 : (int32_t)w->cells - 2 - right;
    return right < 0 ? apart : (int32_t)((uint32_t)right / 3);
}

INLINE void find_sides(const Work *w, const int32_t *pairs, int64_t count, Faces *f)
{
    INDEPENDENT
    for (int64_t i = 0; i < count; i++) {
        const int32_t left = pairs[2 * i], right = pairs[2 * i + 1], cell = (uint32_t)left / 3;
        const int32_t beyond = cell_beyond(w, right);
        f->cell[0][i] = cell, f->side[0][i] = left - 3 * cell;
        f->cell[1][i] = beyond, f->side[1][i] = right < 0 ? 0 : right - 3 * beyond;
    }
    for (int64_t i = 0; DEGREE && i < count; i++)
        f->turned[i] = (pairs[2 * i + 1] >= 0) & (w->turn[f->cell[0][i]] == w->turn[f->cell[1][i]]);
}

INLINE void find_normals(const Work *w, int64_t count, Faces *f)
{
    const Pair *points = (const Pair *)w->points;
    Normals *n = &f->normal;
    Vector along[BLOCK];
    uint32_t from[BLOCK], to[BLOCK];
    int32_t turn[BLOCK];
    for (int64_t i = 0; !KEEPS_NORMALS && i < count; i++) {
        const int32_t k = f->side[0][i], side = 3 * f->cell[0][i] + k;
        from[i] = k == 2 ? side - 2 : side + 1, to[i] = k == 0 ? side + 2 : side - 1;
    }
#pragma GCC unroll 4
    for (int64_t i = 0; i < count; i++) {
        const int64_t cell = f->cell[0][i];
        ONE_AT_A_TIME;
        if (KEEPS_NORMALS) {
            const double *kept = w->shape + (NORMALS + 2L * f->side[0][i]) * w->stride + cell;
            n->x[i] = kept[0], n->y[i] = kept[w->stride];
        } else {
            *(Pair *)&along[i] = points[w->cell_points[to[i]]] - points[w->cell_points[from[i]]];
            turn[i] = w->turn[cell];
        }
    }
    INDEPENDENT
    for (int64_t i = 0; i < count; i++) {
        const double x = KEEPS_NORMALS ? n->x[i] : turn[i] * along[i].y;
        const double y = KEEPS_NORMALS ? n->y[i] : -turn[i] * along[i].x;
        n->x[i] = x, n->y[i] = y, n->squared[i] = x * x + y * y;
    }
}

INLINE uint32_t side_node(int32_t side, int end)
{
    return side == 0 ? SIDE_NODES[0][end] : side == 1 ? SIDE_NODES[1][end] : SIDE_NODES[2][end];
}

INLINE void gather_ends(const Work *w, int64_t count, Faces *f)
{
    UNROLLED
    for (int row = 0; row < 2 * ENDS; row++) {
        const int right = row / ENDS, end = row % ENDS;
        uint32_t places[BLOCK];
        for (int64_t i = 0; i < count; i++) {
            const int32_t k = f->side[right][i], turned = DEGREE && right ? f->turned[i] : 0;
            const uint32_t node = turned ? side_node(k, DEGREE - end) : side_node(k, end);
            places[i] = node * (uint32_t)w->stride + f->cell[right][i];
        }
        read_rows(some_of(traces(w), places), count, 4, f->at[right][end].rows);
    }
}

/* Faces of the boundary and of shore cells, side by side. */
typedef struct {
    Normals normal;
    Traces at[2][ENDS];
    Row wet[2], bank;
    double *outside[BLOCK]; /* or null within the domain */
} Special;

INLINE void gather_special(const Work *w, const int32_t *pair, const Faces *f, int64_t face,
                           Special *s, int64_t i)
{
    const int64_t n = w->stride;
    const int32_t cell[2] = {f->cell[0][face], f->cell[pair[1] != -1][face]};
    s->normal.x[i] = f->normal.x[face], s->normal.y[i] = f->normal.y[face];
    s->normal.squared[i] = f->normal.squared[face];
    s->outside[i] = 0;
    UNROLLED
    for (int right = 0; right < 2; right++) {
        s->wet[right][i] = w->wetness[FRACTION * n + cell[right]];
        UNROLLED
        for (int point = 0; point < ENDS; point++)
            put_trace(&s->at[right][point], i, trace_in(&f->at[right][point], face));
    }
    if (pair[1] == -1) {
        const double *outside = s->outside[i] = find_outside(w, w->cell_edges[pair[0]]);
        const double length = sqrt(s->normal.squared[i]);
        const double nx = s->normal.x[i] / length, ny = s->normal.y[i] / length;
        if (outside[KIND] != WALL) s->wet[1][i] = 1;
        for (int point = 0; point < ENDS; point++)
            put_trace(&s->at[1][point], i,
                      beyond(w, cell[0], nx, ny, outside, trace_in(&s->at[0][point], i)));
    }
    s->bank[i] = w->wetness[BANK * n + cell[s->wet[0][i] > s->wet[1][i]]];
}

/* Puts its bank in the place of the pool that covers less. */
INLINE void bare_banks(Special *s, int point, int64_t count)
{
    UNROLLED
    for (int right = 0; right < 2; right++) {
        Traces *t = &s->at[right][point];
        INDEPENDENT
        for (int64_t i = 0; i < count; i++) {
            const double stays = (s->wet[0][i] > s->wet[1][i]) != right ? 1.0 : 0.0;
            const double bed = t->bed[i], bank = s->bank[i];
            t->depth[i] *= stays, t->u[i] *= stays, t->v[i] *= stays;
            t->bed[i] = stays > 0 ? bed : bank;
        }
    }
}

/* A wall lets in no water and a river just its own, without even a rounding error. */
INLINE void note_inflow(double *outside, Faces *f, int64_t face)
{
    double ones[ENDS], gain[ENDS], given = outside[KIND] == DISCHARGE ? outside[WAVE] : 0;
    for (int end = 0; end < ENDS; end++) ones[end] = 1;
    for (int end = 0; end < ENDS; end++) {
        if (outside[KIND] == WALL || outside[KIND] == DISCHARGE)
            f->gains[end][0][0][face] = given * sqrt(f->normal.squared[face]) * to_end(end, ones);
        gain[end] = f->gains[end][0][0][face];
    }
    outside[INFLOW] = weigh(ones, gain);
}

/* Works out in full some faces that do not lie in open water, and notes the boundary's INFLOW. The
   pools meet over the lesser wet fraction; over the rest of the greater, that pool meets the
   other's bank. */
static void redo_faces(const Work *work, const int32_t *pairs, int32_t *faces, int64_t count,
                       double rusanov, Faces *f)
{
    const Work w = *work;
    const int64_t padded = (count + 3) & ~3; /* to whole vectors */
    Special s;
    Fluxes redone[ENDS], over;
    for (int64_t i = 0; i < padded; i++) {
        const int32_t face = faces[i < count ? i : 0];
        gather_special(&w, pairs + 2 * face, f, face, &s, i);
    }
    for (int point = 0; point < ENDS; point++) {
        const Traces *l = &s.at[0][point], *r = &s.at[1][point];
        riemann(l, r, &s.normal, padded, w.gravity, rusanov, redone[point]);
        bare_banks(&s, point, padded);
        riemann(l, r, &s.normal, padded, w.gravity, rusanov, over);
        for (int64_t i = 0; i < padded; i++) {
            const double shared = smaller(s.wet[0][i], s.wet[1][i]);
            const double rest = fabs(s.wet[0][i] - s.wet[1][i]);
            UNROLLED
            for (int row = 0; row < 6; row++) {
                double *gain = &redone[point][row / 3][row % 3][i];
                *gain = shared * *gain + rest * over[row / 3][row % 3][i];
            }
        }
    }
    move_to_ends(redone, padded);
    for (int64_t i = 0; i < count; i++) {
        UNROLLED
        for (int row = 0; row < 6 * ENDS; row++)
            f->gains[row / 6][row / 3 % 2][row % 3][faces[i]] =
                redone[row / 6][row / 3 % 2][row % 3][i];
        if (s.outside[i]) note_inflow(s.outside[i], f, faces[i]);
    }
}

/* Lists the faces with a negated depth, and returns their number. */
INLINE int64_t list_special(const Faces *f, int64_t count, int32_t *faces)
{
    const double *left = f->at[0][0].depth, *right = f->at[1][0].depth;
    int64_t signs = 0, found = 0;
    for (int64_t i = 0; i < count; i++) signs |= bits_of(left[i]) | bits_of(right[i]);
    for (int64_t i = 0; signs < 0 && i < count; i++)
        faces[found] = i, found += (left[i] < 0) | (right[i] < 0);
    return found;
}

/* Fills in all of `f`. */
static void solve_faces(const Work *work, const int32_t *pairs, int64_t count, double rusanov,
                        Faces *restrict f)
{
    const Work w = *work;
    int32_t special[BLOCK + 1];
    find_sides(&w, pairs, count, f);
    find_normals(&w, count, f);
    gather_ends(&w, count, f);
    const int64_t specials = list_special(f, count, special);
    move_to_points(f->at[0], count), move_to_points(f->at[1], count);
    for (int point = 0; point < ENDS; point++)
        riemann(&f->at[0][point], &f->at[1][point], &f->normal, count, w.gravity, rusanov,
                f->gains[point]);
    move_to_ends(f->gains, count);
    if (specials) redo_faces(work, pairs, special, specials, rusanov, f);
}

/* A bit for each of up to 32 numbers. */
INLINE uint32_t which_less(const int32_t *numbers, int32_t count, int32_t bound)
{
    uint32_t bits = 0;
    for (int32_t i = 0; i < count; i++) bits |= (uint32_t)(numbers[i] < bound) << i;
    return bits;
}

/* The edges that a span is the first to use follow each other in the forest. The few that it
   inherits come after them. Returns the number of faces. */
INLINE int64_t list_faces(const Work *w, Span span, int32_t *pairs, int64_t *next_edge)
{
    const int32_t *edges = w->cell_edges, *sides = w->edge_sides;
    int32_t first = INT32_MAX, last = -1;
    for (int64_t side = 3 * span.start; side < 3 * span.end && first == INT32_MAX; side++)
        if (sides[2L * edges[side]] == side) first = edges[side];
    for (int64_t side = 3 * span.end - 1; side >= 3 * span.start && last < 0; side--)
        if (sides[2L * edges[side]] == side) last = edges[side];
    *next_edge = last + 1;
    int64_t count = last < 0 ? 0 : last + 1 - first;
    if (count) memcpy(pairs, sides + 2L * first, 8 * count);
    for (int64_t start = 3 * span.start; start < 3 * span.end; start += 32) {
        const int32_t *some = edges + start;
        for (uint32_t found = which_less(some, piece(start, 3 * span.end, 32), first); found;
             found &= found - 1)
            memcpy(pairs + 2 * count++, sides + 2L * some[__builtin_ctz(found)], 8);
    }
    return count;
}

/* Whether no water is in a span or beside it, so that nothing can flow. */
INLINE int all_faces_dry(const Work *w, Span span, const int32_t *pairs, int64_t count)
{
    for (int node = 0; node < MODES; node++)
        for (int64_t cell = span.start; cell < span.end; cell++)
            if (bits_of(traces(w)[node * w->stride + cell].depth)) return 0;
    const uint32_t first = 3 * span.start, own = 3 * (span.end - span.start);
    for (int64_t i = 0; i < 2 * count; i++) {
        if ((uint32_t)pairs[i] - first < own) continue;
        const int32_t side = pairs[i], cell = cell_beyond(w, side), k = side < 0 ? 0 : side % 3;
        for (int end = 0; end < ENDS; end++)
            if (bits_of(traces(w)[SIDE_NODES[k][end] * w->stride + cell].depth)) return 0;
    }
    return 1;
}

INLINE void scatter_gains(const Faces *f, int64_t count, int32_t first_cell, Gains gains)
{
    UNROLLED
    for (int row = 0; row < 2 * ENDS; row++) {
        const int right = row / ENDS, end = row % ENDS;
        const Row *gain = f->gains[end][right];
        uint32_t places[BLOCK];
        for (int64_t i = 0; i < count; i++) {
            const uint32_t own = f->cell[right][i] - first_cell;
            const uint32_t own_end = from_end(end, DEGREE && right ? f->turned[i] : 0);
            places[i] =
                (f->side[right][i] * ENDS + own_end) * GAINS_ROW + (own < CHUNK ? own : CHUNK);
        }
        write_rows(some_of(gains, places), count, gain[0], gain[1], gain[2], gain[2]);
    }
}

/* A share of what the next span will read out of order, for each block of this one's faces. By
   Euler's formula, about as many vertices come before a cell as edges less cells. */
INLINE void look_ahead(const Work *w, Span span, int64_t next_edge, int64_t block)
{
    enum { CELLS = 2 * BLOCK / 3 };
    const int64_t cell = span.end + block * CELLS, edge = next_edge + block * BLOCK;
    for (int node = 0; node < MODES; node++)
        prefetch(traces(w) + node * w->stride + cell, CELLS * sizeof(Trace));
    prefetch(w->cell_edges + 3 * cell, CELLS * 12), prefetch(w->edge_sides + 2 * edge, BLOCK * 8);
    if (KEEPS_NORMALS) return;
    prefetch(w->cell_points + 3 * cell, CELLS * 12);
    prefetch(w->points + 2 * (edge - cell), CELLS * 8);
}

/* Writes the gains of a span's cells, unless all is dry; returns whether it has. */
INLINE int sweep_faces(const Work *w, Span span, double rusanov, Gains gains)
{
    int32_t pairs[2 * 3 * CHUNK];
    int64_t next_edge;
    const int64_t all = list_faces(w, span, pairs, &next_edge);
    if (all_faces_dry(w, span, pairs, all)) return 0;
    for (int64_t start = 0; start < all; start += BLOCK) {
        const int64_t count = piece(start, all, BLOCK);
        Faces f;
        look_ahead(w, span, next_edge, start / BLOCK);
        solve_faces(w, pairs + 2 * start, count, rusanov, &f);
        scatter_gains(&f, count, span.start, gains);
    }
    return 1;
}
