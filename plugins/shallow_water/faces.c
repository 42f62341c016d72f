/* The fluxes through a span's faces. A face is a pair as in the forest's `edge_sides`: the side on
   its left, and that on its right. Its ends are counted as the left side's nodes are. */

/* Up to a BLOCK of faces. Index 0 is left and 1 is right. */
typedef struct {
    int32_t cell[2][BLOCK], side[2][BLOCK]; /* a ghost, or the padding's last cell, has side 0 */
    int32_t turned[BLOCK];                  /* whether the right side's nodes run the other way */
    Trace ends[2 * ENDS][BLOCK];
    double nx[BLOCK], ny[BLOCK], length[BLOCK];
    Record gains[2 * ENDS][BLOCK]; /* of water and discharge */
} Faces;

/* The cell on the right of a face. Beyond the boundary, that is a Trace in the padding. */
INLINE int32_t cell_beyond(const Work *w, int32_t right)
{
    const int32_t apart = right == -1 ? (int32_t)w->stride - 1 : (int32_t)w->cells - 2 - right;
    return right < 0 ? apart : (int32_t)((uint32_t)right / 3);
}

INLINE void gather_faces(const Work *w, const int32_t *pairs, int64_t count, Faces *f)
{
    const int64_t n = w->stride;
    int32_t from[BLOCK], to[BLOCK];
    Vector along[BLOCK];
    double turn[BLOCK];
    INDEPENDENT
    for (int64_t i = 0; i < count; i++) {
        const int32_t left = pairs[2 * i], right = pairs[2 * i + 1], cell = (uint32_t)left / 3;
        const int32_t k = left - 3 * cell, beyond = cell_beyond(w, right);
        f->cell[0][i] = cell, f->side[0][i] = k;
        f->cell[1][i] = beyond, f->side[1][i] = right < 0 ? 0 : right - 3 * beyond;
        from[i] = k == 2 ? left - 2 : left + 1, to[i] = k == 0 ? left + 2 : left - 1;
    }
    for (int64_t i = 0; i < count; i++) {
        const int64_t left = f->cell[0][i], right = f->cell[1][i], k = f->side[0][i];
        const int turned = DEGREE ? (pairs[2 * i + 1] >= 0) & (w->turn[left] == w->turn[right]) : 0;
        if (DEGREE) f->turned[i] = turned;
        UNROLLED
        for (int end = 0; end < ENDS; end++) {
            const int64_t node = SIDE_NODES[f->side[1][i]][from_end(end, turned)];
            copy_record(&f->ends[end][i], traces(w) + (DEGREE ? SIDE_NODES[k][end] * n : 0) + left);
            copy_record(&f->ends[ENDS + end][i], traces(w) + (DEGREE ? node * n : 0) + right);
        }
        if (KEEPS_NORMALS) {
            const double *normal = w->shape + (NORMALS + 2 * k) * n + left;
            f->nx[i] = normal[0], f->ny[i] = normal[n];
        } else {
            typedef double Pair __attribute__((vector_size(16), aligned(8), may_alias));
            const Pair *points = (const Pair *)w->points;
            *(Pair *)&along[i] = points[w->cell_points[to[i]]] - points[w->cell_points[from[i]]];
            turn[i] = w->turn[left];
        }
    }
    INDEPENDENT
    for (int64_t i = 0; i < count; i++) {
        const double x = KEEPS_NORMALS ? f->nx[i] : turn[i] * along[i].y;
        const double y = KEEPS_NORMALS ? f->ny[i] : -turn[i] * along[i].x;
        const double length = sqrt(x * x + y * y), per_length = 1 / length;
        f->nx[i] = x * per_length, f->ny[i] = y * per_length, f->length[i] = length;
    }
}

/* Faces of the boundary and of shore cells, side by side. */
typedef struct {
    Trace at[2][ENDS][BLOCK];
    double nx[BLOCK], ny[BLOCK], length[BLOCK], wet[2][BLOCK], bank[BLOCK];
    double *outside[BLOCK]; /* or null within the domain */
} Special;

INLINE void gather_special(const Work *w, const int32_t *pair, const Faces *f, int64_t face,
                           Special *s, int64_t i)
{
    const int64_t n = w->stride;
    const int32_t cell[2] = {f->cell[0][face], f->cell[pair[1] != -1][face]};
    s->nx[i] = f->nx[face], s->ny[i] = f->ny[face], s->length[i] = f->length[face];
    s->outside[i] = 0;
    UNROLLED
    for (int right = 0; right < 2; right++) {
        s->wet[right][i] = w->wetness[FRACTION * n + cell[right]];
        UNROLLED
        for (int point = 0; point < ENDS; point++)
            s->at[right][point][i] = trace_at(point, &f->ends[right * ENDS][face], BLOCK);
    }
    if (pair[1] == -1) {
        const double *outside = s->outside[i] = find_outside(w, w->cell_edges[pair[0]]);
        if (outside[KIND] != WALL) s->wet[1][i] = 1;
        for (int point = 0; point < ENDS; point++)
            s->at[1][point][i] =
                beyond(w, cell[0], s->nx[i], s->ny[i], outside, s->at[0][point][i]);
    }
    s->bank[i] = w->wetness[BANK * n + cell[s->wet[0][i] > s->wet[1][i]]];
}

INLINE Trace pool_or_bank(Trace pool, double is_pool, double bank)
{
    return (Trace){is_pool * pool.depth, is_pool > 0 ? pool.bed : bank, is_pool * pool.u,
                   is_pool * pool.v};
}

/* A wall lets in no water and a river just its own, without even a rounding error. */
INLINE void note_inflow(double *outside, double length, Record *stored)
{
    double ones[ENDS], gain[ENDS], given = outside[KIND] == DISCHARGE ? outside[WAVE] : 0;
    for (int end = 0; end < ENDS; end++) ones[end] = 1;
    for (int end = 0; end < ENDS; end++) {
        if (outside[KIND] == WALL || outside[KIND] == DISCHARGE)
            stored[end * BLOCK].of[0] = given * to_end(end, length, ones);
        gain[end] = stored[end * BLOCK].of[0];
    }
    outside[INFLOW] = weigh(ones, gain);
}

/* Works out in full the faces that do not lie in open water, and notes the boundary's INFLOW. The
   pools meet over the lesser wet fraction; over the rest of the greater, that pool meets the
   other's bank. */
static void redo_faces(const Work *work, const int32_t *pairs, int64_t all, double rusanov,
                       Faces *f)
{
    const Work w = *work;
    Special s;
    Record redone[2 * ENDS][BLOCK];
    int32_t faces[BLOCK + 1];
    int64_t count = 0;
    for (int64_t i = 0; i < all; i++)
        faces[count] = i, count += (f->ends[0][i].depth < 0) | (f->ends[ENDS][i].depth < 0);
    for (int64_t i = 0; i < count; i++)
        gather_special(&w, pairs + 2 * faces[i], f, faces[i], &s, i);
    INDEPENDENT
    for (int64_t i = 0; i < count; i++) {
        double shared = smaller(s.wet[0][i], s.wet[1][i]), rest = fabs(s.wet[0][i] - s.wet[1][i]);
        double left_wetter = s.wet[0][i] > s.wet[1][i];
        Flux flux[ENDS];
        UNROLLED
        for (int point = 0; point < ENDS; point++) {
            Trace l = load_trace(&s.at[0][point][i]), r = load_trace(&s.at[1][point][i]);
            Flux pools = riemann(l, r, s.nx[i], s.ny[i], w.gravity, rusanov);
            l = pool_or_bank(l, left_wetter, s.bank[i]),
            r = pool_or_bank(r, 1 - left_wetter, s.bank[i]);
            Flux over = riemann(l, r, s.nx[i], s.ny[i], w.gravity, rusanov);
            UNROLLED
            for (int j = 0; j < 6; j++)
                flux[point].gain[j / 3][j % 3] =
                    shared * pools.gain[j / 3][j % 3] + rest * over.gain[j / 3][j % 3];
        }
        store_fluxes(&redone[0][i], BLOCK, s.length[i], flux);
    }
    for (int64_t i = 0; i < count; i++) {
        for (int row = 0; row < 2 * ENDS; row++)
            copy_record(&f->gains[row][faces[i]], &redone[row][i]);
        if (s.outside[i]) note_inflow(s.outside[i], s.length[i], &f->gains[0][faces[i]]);
    }
}

/* Fills in all of `f`. */
static void solve_faces(const Work *work, const int32_t *pairs, int64_t count, double rusanov,
                        Faces *restrict f)
{
    const Work w = *work;
    int64_t signs = 0;
    gather_faces(&w, pairs, count, f);
    INDEPENDENT
    for (int64_t i = 0; i < count; i++) {
        Flux flux[ENDS];
        UNROLLED
        for (int point = 0; point < ENDS; point++) {
            Trace l = trace_at(point, &f->ends[0][i], BLOCK);
            Trace r = trace_at(point, &f->ends[ENDS][i], BLOCK);
            flux[point] = riemann(l, r, f->nx[i], f->ny[i], w.gravity, rusanov);
        }
        store_fluxes(&f->gains[0][i], BLOCK, f->length[i], flux);
        signs |= bits_of(f->ends[0][i].depth) | bits_of(f->ends[ENDS][i].depth);
    }
    if (signs < 0) redo_faces(work, pairs, count, rusanov, f);
}

/* The edges that a span is the first to use follow each other in the forest. The few that it
   inherits come after them. Returns the number of faces. */
INLINE int64_t list_faces(const Work *w, Span span, int32_t *pairs)
{
    const int32_t *edges = w->cell_edges, *sides = w->edge_sides;
    int32_t first = INT32_MAX, last = -1;
    for (int64_t side = 3 * span.start; side < 3 * span.end && first == INT32_MAX; side++)
        if (sides[2L * edges[side]] == side) first = edges[side];
    for (int64_t side = 3 * span.end - 1; side >= 3 * span.start && last < 0; side--)
        if (sides[2L * edges[side]] == side) last = edges[side];
    int64_t count = last < 0 ? 0 : last + 1 - first;
    if (count) memcpy(pairs, sides + 2L * first, 8 * count);
    int32_t inherited[3 * CHUNK + 1];
    int64_t found = 0;
    for (int64_t side = 3 * span.start; side < 3 * span.end; side++)
        inherited[found] = edges[side], found += edges[side] < first;
    for (int64_t i = 0; i < found; i++) memcpy(pairs + 2 * count++, sides + 2L * inherited[i], 8);
    return count;
}

/* Whether no water is on either side of some faces, so that nothing can flow. */
INLINE int all_faces_dry(const Work *w, const int32_t *pairs, int64_t count)
{
    for (int64_t i = 0; i < 2 * count; i++) {
        const int32_t side = pairs[i], cell = cell_beyond(w, side), k = side < 0 ? 0 : side % 3;
        int64_t any = 0;
        UNROLLED
        for (int end = 0; end < ENDS; end++)
            any |= bits_of(traces(w)[SIDE_NODES[k][end] * w->stride + cell].depth);
        if (any) return 0;
    }
    return 1;
}

/* Writes the gains of a span's cells, unless all is dry; returns whether it has. */
INLINE int sweep_faces(const Work *w, Span span, double rusanov, Gains gains)
{
    int32_t pairs[2 * 3 * CHUNK];
    const int64_t all = list_faces(w, span, pairs);
    if (all_faces_dry(w, pairs, all)) return 0;
    for (int64_t start = 0; start < all; start += BLOCK) {
        const int64_t count = piece(start, all, BLOCK);
        Faces f;
        uint32_t places[2][BLOCK];
        solve_faces(w, pairs + 2 * start, count, rusanov, &f);
        UNROLLED
        for (int right = 0; right < 2; right++) {
            for (int64_t i = 0; i < count; i++) {
                const uint32_t own = f.cell[right][i] - (int32_t)span.start;
                places[right][i] =
                    f.side[right][i] * ENDS * GAINS_ROW + (own < CHUNK ? own : CHUNK);
            }
        }
        for (int64_t i = 0; i < count; i++) {
            UNROLLED
            for (int row = 0; row < 2 * ENDS; row++) {
                const int right = row / ENDS,
                          end = from_end(row % ENDS, DEGREE && right ? f.turned[i] : 0);
                copy_record(gains[end] + places[right][i], &f.gains[row][i]);
            }
        }
    }
    return 1;
}
