/* Local time steps: the cells' tiers, and the faces between tiers. _local_steps.py has the method.
 */

/* Speeds are held in a byte, rounded up to sixteenths of a power of 2. TOP stands for any speed
   from `unit` up. */
enum { TOP = 255, ONE = 1023 << 4 };

INLINE uint8_t speed_code(double speed, double unit)
{
    const int64_t code = (bits_of(speed / unit) >> 48) + 1 - ONE + TOP;
    return code < 0 ? 0 : code > TOP ? TOP : code;
}

/* The fastest wave in each cell, or just beyond its part of the boundary. */
void code_speeds(const Work *work, double unit, uint8_t *restrict codes)
{
    const Work w = *work;
    for (int64_t start = 0; start < w.cells; start += BLOCK) {
        const int64_t count = piece(start, w.cells, BLOCK);
        double fastest[BLOCK];
        INDEPENDENT
        for (int64_t i = 0; i < count; i++) {
            double speed = 0, deepest = 0;
            UNROLLED
            for (int node = 0; node < MODES; node++) {
                const Trace t = load_trace(traces(&w) + node * w.stride + start + i);
                speed = larger(speed, t.u * t.u + t.v * t.v), deepest = larger(deepest, t.depth);
            }
            fastest[i] = sqrt(speed) + sqrt(w.gravity * deepest);
        }
        for (int64_t i = 0; i < count; i++) codes[start + i] = speed_code(fastest[i], unit);
    }
    for (int64_t i = 0; i < w.boundary_count; i++) {
        uint8_t *own = codes + w.edge_sides[2 * w.boundary_edges[i]] / 3;
        const uint8_t code = speed_code(speed_beyond(&w, i), unit);
        if (code > *own) *own = code;
    }
}

/* The highest tier, up to `top`, in which a cell's RATE is at most `rate`. */
void choose_tiers(const Work *work, const uint8_t *codes, double unit, double rate, int64_t top,
                  uint8_t *restrict tiers)
{
    const Work w = *work;
    for (int64_t cell = 0; cell < w.cells; cell++) {
        const double speed = unit * from_bits((int64_t)(codes[cell] - TOP + ONE) << 48);
        const double room = rate / (speed * w.shape[STIFFNESS * w.stride + cell]);
        const int64_t tier = codes[cell] == TOP ? 0 : (bits_of(room) >> 52) - 1023;
        tiers[cell] = tier < 0 ? 0 : tier > top ? top : tier;
    }
}

/* Cuts the cells into Spans, in the order of the curve, and returns their number. */
int64_t list_spans(const Work *w, const uint8_t *tiers, int64_t *spans)
{
    int64_t count = 0;
    for (int64_t start = 0, end; start < w->cells; start = end) {
        end = start + 1 +
              count_alike(tiers + start, tiers + start + 1, piece(start, w->cells, CHUNK) - 1);
        ((Span *)spans)[count++] = (Span){start, end, tiers[start]};
    }
    return count;
}

/* A side of a cell whose neighbour is in a lower tier. */
typedef struct {
    int32_t side, own_tier, lower_tier;
} Seam;

/* Lists the Seams and returns their number. The ghosts' tiers follow the cells'. */
int64_t list_seams(const Work *w, const uint8_t *tiers, int32_t *seams)
{
    int64_t count = 0;
    for (int32_t cell = 0; cell < w->cells; cell++) {
        for (int32_t side = 3 * cell; tiers[cell] && side < 3 * cell + 3; side++) {
            const int32_t across = side_across(w, side);
            if (across != -1 && tiers[cell_beyond(w, across)] < tiers[cell])
                ((Seam *)seams)[count++] = (Seam){side, tiers[cell], tiers[cell_beyond(w, across)]};
        }
    }
    return count;
}

/* After a stage of the tiers up to `top`: adds to what each seam is `owed` the gains that go with
   the lower cell's stage, less those that its own cell has taken. `dt` is tier 0's step, times the
   stage's weight. */
void owe(const Work *w, const int32_t *list, int64_t all, int64_t top, double dt, double rusanov,
         double *owed)
{
    const Seam *seams = (const Seam *)list;
    for (int64_t next = 0; next < all;) {
        int32_t pairs[2 * BLOCK], chosen[BLOCK];
        int64_t count = 0;
        for (; next < all && count < BLOCK; next++)
            chosen[count] = next, count += seams[next].lower_tier <= top;
        for (int64_t i = 0; i < count; i++)
            memcpy(pairs + 2 * i, w->edge_sides + 2L * w->cell_edges[seams[chosen[i]].side], 8);
        Faces f;
        solve_faces(w, pairs, count, rusanov, &f);
        for (int64_t i = 0; i < count; i++) {
            const Seam seam = seams[chosen[i]];
            const int right = pairs[2 * i] != seam.side, taken = seam.own_tier <= top;
            const double time = dt * ((1 << seam.lower_tier) - (taken << seam.own_tier));
            for (int end = 0; end < ENDS; end++) {
                Record *sum = (Record *)owed + ENDS * chosen[i] +
                              from_end(end, DEGREE && right ? f.turned[i] : 0);
                for (int q = 0; q < 3; q++) sum->of[q] += time * f.gains[end][right][q][i];
            }
        }
    }
}

/* The rate of a mode, times the area, for a gain of 1 at one end of side k. */
INLINE double rate_from_end(int mode, int k, int end)
{
#if DEGREE > 1
    return TO_RATES[mode][ENDS * k + end];
#else
    return !mode ? 1 : SIDE_NODES[k][end] == mode - 1 ? 8 : -4;
#endif
}

/* Pays what is `owed` to the cells of the tiers up to `top`, whose steps end. */
void pay(const Work *w, const int32_t *list, int64_t all, int64_t top, double *owed, double *state)
{
    const int64_t n = w->stride;
    for (const Seam *seam = (const Seam *)list; all--; seam++, owed += 4 * ENDS) {
        if (seam->own_tier > top) continue;
        const int64_t cell = seam->side / 3;
        for (int mode = 0; mode < MODES; mode++) {
            const double factor =
                w->shape[PER_AREA * n + cell] * (mode ? w->wetness[SLOPED * n + cell] : 1);
            for (int q = 0; q < 3; q++) {
                double sum = 0;
                for (int end = 0; end < ENDS; end++)
                    sum += rate_from_end(mode, seam->side % 3, end) * owed[4 * end + q];
                state[(q * MODES + mode) * n + cell] += factor * sum;
            }
        }
        memset(owed, 0, ENDS * sizeof(Record));
    }
}

/* result = from + factor * (to - from), in some spans. */
void extrapolate(const Work *w, const int64_t *spans, int64_t count, const double *from,
                 const double *to, double factor, double *restrict result)
{
    for (const Span *span = (const Span *)spans; count--; span++)
        for (int64_t row = 0; row < 3 * MODES * w->stride; row += w->stride)
            for (int64_t i = row + span->start; i < row + span->end; i++)
                result[i] = from[i] + factor * (to[i] - from[i]);
}

/* Ends the steps of some spans: takes their `result` as the state, with rain and friction. */
void end_steps(const Work *w, const int64_t *spans, int64_t count, const double *result, double dt,
               const double *rain, int64_t rains, const double *manning, int64_t rubs,
               double *state)
{
    for (const Span *span = (const Span *)spans; count--; span++) {
        const double step = dt * (1 << span->tier);
        for (int64_t first = span->start; first < 3 * MODES * w->stride; first += w->stride)
            memcpy(state + first, result + first, 8 * (span->end - span->start));
        for (int64_t cell = span->start; rains && cell < span->end; cell++)
            state[cell] += step * rain[cell];
        if (rubs) rub(w, span->start, span->end, state, manning, step);
    }
}

/* As `begin_settling`, for the spans of the tiers up to `top`. `near` has the spans that touch
   them, and `vertex_tiers` the lowest tier at each vertex. */
void begin_settling_tiers(const Work *w, const int64_t *spans, int64_t count, const int64_t *near,
                          int64_t near_count, const uint8_t *vertex_tiers, int64_t top,
                          double *state, double *report)
{
    clear_report(report);
    if (!DEGREE) return;
    for (const Span *span = (const Span *)spans; count--; span++)
        find_means(w, *span, state, report);
    for (int64_t vertex = 0; vertex < w->vertices; vertex++)
        for (int i = 0; vertex_tiers[vertex] <= top && i < 2 * RANGES; i++)
            store_record(at_vertex(w, vertex) + i, -INFINITY, -INFINITY, -INFINITY, -INFINITY);
    for (const Span *span = (const Span *)near; near_count--; span++) bound(w, *span, state);
    for (int64_t i = 0; i < w->boundary_count; i++) {
        const int32_t *v = w->cell_vertices + w->edge_sides[2 * w->boundary_edges[i]] / 3 * 3;
        if (vertex_tiers[v[0]] <= top || vertex_tiers[v[1]] <= top || vertex_tiers[v[2]] <= top)
            bound_by_mirror(w, w->boundary_edges[i]);
    }
}
