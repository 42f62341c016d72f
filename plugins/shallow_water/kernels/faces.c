/* The fluxes through a span's faces. A face is a pair as in the forest's `edge_sides`: the side on
   its left, and that on its right. Its nodes are counted as the left side's are. */

/* Up to a BLOCK of faces. Index 0 is left and 1 is right. */
typedef struct {
    int32_t cell[2][BLOCK], side[2][BLOCK]; /* a ghost, or the padding's last cell, has side 0 */
    int32_t reversed[BLOCK];                /* whether the right side's nodes run the other way */
    Normals normal;
    Traces at[2][NODES_PER_SIDE];
    Fluxes residuals[NODES_PER_SIDE];
} Faces;

/* The cell on the right of a face. Beyond the boundary, that is the last cell of the padding. */
INLINE int32_t right_cell(const Work *w, int32_t right)
{
    const int32_t ghost = right == -1 ? (int32_t)w->stride - 1 : (int32_t)w->cells - 2 - right;
    return right < 0 ? ghost : (int32_t)((uint32_t)right / 3);
}

INLINE void find_sides(const Work *w, const int32_t *pairs, int64_t count, Faces *f)
{
    INDEPENDENT
    for (int64_t i = 0; i < count; i++) {
        const int32_t left = pairs[2 * i], right = pairs[2 * i + 1], cell = (uint32_t)left / 3;
        const int32_t neighbour = right_cell(w, right);
        f->cell[0][i] = cell, f->side[0][i] = left - 3 * cell;
        f->cell[1][i] = neighbour, f->side[1][i] = right < 0 ? 0 : right - 3 * neighbour;
    }
    for (int64_t i = 0; DEGREE && i < count; i++)
        f->reversed[i] = (pairs[2 * i + 1] >= 0) &
                         (w->orientation[f->cell[0][i]] == w->orientation[f->cell[1][i]]);
}

INLINE void find_normals(const Work *w, int64_t count, Faces *f)
{
    const Pair *points = (const Pair *)w->points;
    Normals *n = &f->normal;
    Vector along[BLOCK];
    uint32_t from[BLOCK], to[BLOCK];
    int32_t orientation[BLOCK];
    for (int64_t i = 0; !STORES_NORMALS && i < count; i++) {
        const int32_t k = f->side[0][i], side = 3 * f->cell[0][i] + k;
        from[i] = k == 2 ? side - 2 : side + 1, to[i] = k == 0 ? side + 2 : side - 1;
    }
#pragma GCC unroll 4
    for (int64_t i = 0; i < count; i++) {
        const int64_t cell = f->cell[0][i];
        NOT_VECTORISED;
        if (STORES_NORMALS) {
            const double *stored = w->geometry + (NORMALS + 2L * f->side[0][i]) * w->stride + cell;
            n->x[i] = stored[0], n->y[i] = stored[w->stride];
        } else {
            *(Pair *)&along[i] = points[w->cell_points[to[i]]] - points[w->cell_points[from[i]]];
            orientation[i] = w->orientation[cell];
        }
    }
    INDEPENDENT
    for (int64_t i = 0; i < count; i++) {
        const double x = STORES_NORMALS ? n->x[i] : orientation[i] * along[i].y;
        const double y = STORES_NORMALS ? n->y[i] : -orientation[i] * along[i].x;
        n->x[i] = x, n->y[i] = y, n->squared[i] = x * x + y * y;
    }
}

INLINE uint32_t side_node(int32_t side, int node)
{
    return side == 0 ? SIDE_NODES[0][node] : side == 1 ? SIDE_NODES[1][node] : SIDE_NODES[2][node];
}

INLINE void gather_traces(const Work *w, int64_t count, Faces *f)
{
    UNROLLED
    for (int row = 0; row < 2 * NODES_PER_SIDE; row++) {
        const int right = row / NODES_PER_SIDE, node = row % NODES_PER_SIDE;
        uint32_t places[BLOCK];
        for (int64_t i = 0; i < count; i++) {
            const int32_t k = f->side[right][i], reversed = DEGREE && right ? f->reversed[i] : 0;
            const uint32_t cell_node = reversed ? side_node(k, DEGREE - node) : side_node(k, node);
            places[i] = cell_node * (uint32_t)w->stride + f->cell[right][i];
        }
        read_rows(indexed(traces(w), places), count, 4, f->at[right][node].rows);
    }
}

/* A block of special faces: those on the boundary, and those of shore cells. */
typedef struct {
    Normals normal;
    Traces at[2][NODES_PER_SIDE];
    Row wet[2], bank;
    double *boundary_data[BLOCK]; /* or null within the domain */
} SpecialFaces;

INLINE void gather_special(const Work *w, const int32_t *pair, const Faces *f, int64_t face,
                           SpecialFaces *s, int64_t i)
{
    const int64_t n = w->stride;
    const int32_t cell[2] = {f->cell[0][face], f->cell[pair[1] != -1][face]};
    s->normal.x[i] = f->normal.x[face], s->normal.y[i] = f->normal.y[face];
    s->normal.squared[i] = f->normal.squared[face];
    s->boundary_data[i] = 0;
    UNROLLED
    for (int right = 0; right < 2; right++) {
        s->wet[right][i] = w->derived[WET_FRACTION * n + cell[right]];
        UNROLLED
        for (int point = 0; point < NODES_PER_SIDE; point++)
            put_trace(&s->at[right][point], i, trace_in(&f->at[right][point], face));
    }
    if (pair[1] == -1) {
        const double *boundary_data = s->boundary_data[i] =
            find_boundary_data(w, w->cell_edges[pair[0]]);
        const double length = sqrt(s->normal.squared[i]);
        const double nx = s->normal.x[i] / length, ny = s->normal.y[i] / length;
        if (boundary_data[KIND] != WALL && boundary_data[KIND] != OUTFLOW) s->wet[1][i] = 1;
        for (int point = 0; point < NODES_PER_SIDE; point++)
            put_trace(
                &s->at[1][point], i,
                exterior_state(w, cell[0], nx, ny, boundary_data, trace_in(&s->at[0][point], i)));
    }
    s->bank[i] = w->derived[BANK_HEIGHT * n + cell[s->wet[0][i] > s->wet[1][i]]];
}

/* On the side of each face with the lesser wet fraction, replaces the pool by its dry bank. */
INLINE void substitute_banks(SpecialFaces *s, int point, int64_t count)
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

/* Writes a boundary face's INFLOW. The flux of water is set to exactly 0 at a wall and to the
   prescribed one at a river, so that not even a rounding error enters. */
INLINE void record_inflow(double *boundary_data, Faces *f, int64_t face)
{
    double ones[NODES_PER_SIDE], residual[NODES_PER_SIDE],
        given = boundary_data[KIND] == DISCHARGE ? boundary_data[PRESCRIBED] : 0;
    for (int node = 0; node < NODES_PER_SIDE; node++) ones[node] = 1;
    for (int node = 0; node < NODES_PER_SIDE; node++) {
        if (boundary_data[KIND] == WALL || boundary_data[KIND] == DISCHARGE)
            f->residuals[node][0][0][face] =
                given * sqrt(f->normal.squared[face]) * to_node(node, ones);
        residual[node] = f->residuals[node][0][0][face];
    }
    boundary_data[INFLOW] = symmetric_dot(ones, residual);
}

/* Recomputes the fluxes of some special faces, and records the boundary's INFLOW. The two pools
   meet over the lesser wet fraction. Over the rest of the greater fraction, that side's pool meets
   the other side's dry bank. */
static void solve_special_faces(const Work *work, const int32_t *pairs, int32_t *faces,
                                int64_t count, double rusanov, Faces *f)
{
    const Work w = *work;
    const int64_t padded = (count + 3) & ~3; /* to whole vectors */
    SpecialFaces s;
    Fluxes shared_part[NODES_PER_SIDE], bank_part;
    for (int64_t i = 0; i < padded; i++) {
        const int32_t face = faces[i < count ? i : 0];
        gather_special(&w, pairs + 2 * face, f, face, &s, i);
    }
    for (int point = 0; point < NODES_PER_SIDE; point++) {
        const Traces *l = &s.at[0][point], *r = &s.at[1][point];
        face_fluxes(work, l, r, &s.normal, padded, rusanov, shared_part[point]);
        substitute_banks(&s, point, padded);
        face_fluxes(work, l, r, &s.normal, padded, rusanov, bank_part);
        for (int64_t i = 0; i < padded; i++) {
            const double shared = smaller(s.wet[0][i], s.wet[1][i]);
            const double rest = fabs(s.wet[0][i] - s.wet[1][i]);
            UNROLLED
            for (int row = 0; row < 6; row++) {
                double *residual = &shared_part[point][row / 3][row % 3][i];
                *residual = shared * *residual + rest * bank_part[row / 3][row % 3][i];
            }
        }
    }
    move_to_nodes(shared_part, padded);
    for (int64_t i = 0; i < count; i++) {
        UNROLLED
        for (int row = 0; row < 6 * NODES_PER_SIDE; row++)
            f->residuals[row / 6][row / 3 % 2][row % 3][faces[i]] =
                shared_part[row / 6][row / 3 % 2][row % 3][i];
        if (s.boundary_data[i]) record_inflow(s.boundary_data[i], f, faces[i]);
    }
}

/* Lists the special faces, which a negated depth flags, and returns their number. */
INLINE int64_t list_special(const Faces *f, int64_t count, int32_t *faces)
{
    const double *left = f->at[0][0].depth, *right = f->at[1][0].depth;
    int64_t signs = 0, found = 0;
    for (int64_t i = 0; i < count; i++) signs |= bits_of(left[i]) | bits_of(right[i]);
    for (int64_t i = 0; signs < 0 && i < count; i++)
        faces[found] = i, found += (left[i] < 0) | (right[i] < 0);
    return found;
}

/* Computes the fluxes of up to a BLOCK of faces, and fills in all of `f`. */
static void solve_faces(const Work *work, const int32_t *pairs, int64_t count, double rusanov,
                        Faces *restrict f)
{
    const Work w = *work;
    int32_t special[BLOCK + 1];
    find_sides(&w, pairs, count, f);
    find_normals(&w, count, f);
    gather_traces(&w, count, f);
    const int64_t specials = list_special(f, count, special);
    move_to_points(f->at[0], count), move_to_points(f->at[1], count);
    for (int point = 0; point < NODES_PER_SIDE; point++)
        face_fluxes(work, &f->at[0][point], &f->at[1][point], &f->normal, count, rusanov,
                    f->residuals[point]);
    move_to_nodes(f->residuals, count);
    if (specials) solve_special_faces(work, pairs, special, specials, rusanov, f);
}

/* Bit i is set if numbers[i] < bound, for up to 32 numbers. */
INLINE uint32_t less_than_mask(const int32_t *numbers, int32_t count, int32_t bound)
{
    uint32_t bits = 0;
    for (int32_t i = 0; i < count; i++) bits |= (uint32_t)(numbers[i] < bound) << i;
    return bits;
}

/* Lists a span's faces in `pairs`, and returns their number. The edges that the span is the first
   to use are consecutive in the forest, and are copied at once. The few that it shares with earlier
   cells are listed after them. */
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
        for (uint32_t found = less_than_mask(some, block_length(start, 3 * span.end, 32), first);
             found; found &= found - 1)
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
        const int32_t side = pairs[i], cell = right_cell(w, side), k = side < 0 ? 0 : side % 3;
        for (int node = 0; node < NODES_PER_SIDE; node++)
            if (bits_of(traces(w)[SIDE_NODES[k][node] * w->stride + cell].depth)) return 0;
    }
    return 1;
}

INLINE void scatter_residuals(const Faces *f, int64_t count, int32_t first_cell,
                              Residuals residuals)
{
    UNROLLED
    for (int row = 0; row < 2 * NODES_PER_SIDE; row++) {
        const int right = row / NODES_PER_SIDE, node = row % NODES_PER_SIDE;
        const Row *residual = f->residuals[node][right];
        uint32_t places[BLOCK];
        for (int64_t i = 0; i < count; i++) {
            const uint32_t own = f->cell[right][i] - first_cell;
            const uint32_t own_node = oriented_node(node, DEGREE && right ? f->reversed[i] : 0);
            places[i] = (f->side[right][i] * NODES_PER_SIDE + own_node) * RESIDUAL_ROW +
                        (own < CHUNK ? own : CHUNK);
        }
        write_rows(indexed(residuals, places), count, residual[0], residual[1], residual[2],
                   residual[2]);
    }
}

/* Prefetches a part of what the next span will read out of order; each block of this span's faces
   takes one part. By Euler's formula, the number of vertices before a cell is about that of the
   edges less that of the cells. */
INLINE void prefetch_next_span(const Work *w, Span span, int64_t next_edge, int64_t block)
{
    enum { CELLS = 2 * BLOCK / 3 };
    const int64_t cell = span.end + block * CELLS, edge = next_edge + block * BLOCK;
    for (int node = 0; node < MODES; node++)
        prefetch(traces(w) + node * w->stride + cell, CELLS * sizeof(Trace));
    prefetch(w->cell_edges + 3 * cell, CELLS * 12), prefetch(w->edge_sides + 2 * edge, BLOCK * 8);
    if (STORES_NORMALS) return;
    prefetch(w->cell_points + 3 * cell, CELLS * 12);
    prefetch(w->points + 2 * (edge - cell), CELLS * 8);
}

/* Writes the face integrals of a span's cells and returns 1, or returns 0 if all is dry. */
INLINE int sweep_faces(const Work *w, Span span, double rusanov, Residuals residuals)
{
    int32_t pairs[2 * 3 * CHUNK];
    int64_t next_edge;
    const int64_t all = list_faces(w, span, pairs, &next_edge);
    if (all_faces_dry(w, span, pairs, all)) return 0;
    for (int64_t start = 0; start < all; start += BLOCK) {
        const int64_t count = block_length(start, all, BLOCK);
        Faces f;
        prefetch_next_span(w, span, next_edge, start / BLOCK);
        solve_faces(w, pairs + 2 * start, count, rusanov, &f);
        scatter_residuals(&f, count, span.start, residuals);
    }
    return 1;
}
