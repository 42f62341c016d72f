/* Local time stepping: the cells' time-step levels, and the flux corrections at the faces between
   them. _local_steps.py describes the method. */

/* Speeds are encoded in a byte, as the exponent and the first four bits of speed / `unit`, rounded
   up. MAX_CODE stands for any speed from `unit` up. */
enum { MAX_CODE = 255, BITS_OF_ONE = 1023 << 4 };

INLINE uint8_t speed_code(double speed, double unit)
{
    const int64_t code = (bits_of(speed / unit) >> 48) + 1 - BITS_OF_ONE + MAX_CODE;
    return code < 0 ? 0 : code > MAX_CODE ? MAX_CODE : code;
}

/* Encodes the speed of the fastest wave in each cell, or in an exterior state beside it. */
void encode_speeds(const Work *work, double unit, uint8_t *restrict codes)
{
    const Work w = *work;
    for (int64_t start = 0; start < w.cells; start += BLOCK) {
        const int64_t count = block_length(start, w.cells, BLOCK);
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
        const uint8_t code = speed_code(exterior_speed(&w, i), unit);
        if (code > *own) *own = code;
    }
}

/* Gives each cell the highest time-step level k, up to `top_level`, for which 2^k times its RATE is
   at most `rate`. */
void choose_step_levels(const Work *work, const uint8_t *codes, double unit, double rate,
                        int64_t top_level, uint8_t *restrict step_levels)
{
    const Work w = *work;
    for (int64_t cell = 0; cell < w.cells; cell++) {
        const double speed =
            unit * from_bits((int64_t)(codes[cell] - MAX_CODE + BITS_OF_ONE) << 48);
        const double step_ratio = rate / (speed * w.geometry[INVERSE_LENGTH * w.stride + cell]);
        const int64_t step_level = codes[cell] == MAX_CODE ? 0 : (bits_of(step_ratio) >> 52) - 1023;
        step_levels[cell] = step_level < 0 ? 0 : step_level > top_level ? top_level : step_level;
    }
}

/* Cuts the cells into Spans, in the order of the curve, and returns their number. */
int64_t list_spans(const Work *w, const uint8_t *step_levels, int64_t *spans)
{
    int64_t count = 0;
    for (int64_t start = 0, end; start < w->cells; start = end) {
        end = start + 1 +
              count_equal(step_levels + start, step_levels + start + 1,
                          block_length(start, w->cells, CHUNK) - 1);
        ((Span *)spans)[count++] = (Span){start, end, step_levels[start]};
    }
    return count;
}

/* A side of a cell whose neighbour has a lower time-step level, and so takes shorter steps. */
typedef struct {
    int32_t side, own_level, lower_level;
} Interface;

/* Lists the Interfaces and returns their number. The ghosts' levels follow the cells'. */
int64_t list_interfaces(const Work *w, const uint8_t *step_levels, int32_t *interfaces)
{
    int64_t count = 0;
    for (int32_t cell = 0; cell < w->cells; cell++) {
        for (int32_t side = 3 * cell; step_levels[cell] && side < 3 * cell + 3; side++) {
            const int32_t across = side_across(w, side);
            if (across != -1 && step_levels[right_cell(w, across)] < step_levels[cell])
                ((Interface *)interfaces)[count++] =
                    (Interface){side, step_levels[cell], step_levels[right_cell(w, across)]};
        }
    }
    return count;
}

/* After a stage of the levels up to `top_level`, adds to each interface's correction the flux that
   the neighbour with the shorter step has used, less any that the interface's own cell has used.
   `dt` is the step of level 0, times the stage's weight. */
void accumulate_flux_corrections(const Work *w, const int32_t *list, int64_t all, int64_t top_level,
                                 double dt, double rusanov, double *corrections)
{
    const Interface *interfaces = (const Interface *)list;
    for (int64_t next = 0; next < all;) {
        int32_t pairs[2 * BLOCK], chosen[BLOCK];
        int64_t count = 0;
        for (; next < all && count < BLOCK; next++)
            chosen[count] = next, count += interfaces[next].lower_level <= top_level;
        for (int64_t i = 0; i < count; i++)
            memcpy(pairs + 2 * i, w->edge_sides + 2L * w->cell_edges[interfaces[chosen[i]].side],
                   8);
        Faces f;
        solve_faces(w, pairs, count, rusanov, &f);
        for (int64_t i = 0; i < count; i++) {
            const Interface interface = interfaces[chosen[i]];
            const int right = pairs[2 * i] != interface.side,
                      taken = interface.own_level <= top_level;
            const double time =
                dt * ((1 << interface.lower_level) - (taken << interface.own_level));
            for (int node = 0; node < NODES_PER_SIDE; node++) {
                Record *sum = (Record *)corrections + NODES_PER_SIDE * chosen[i] +
                              oriented_node(node, DEGREE && right ? f.reversed[i] : 0);
                for (int q = 0; q < 3; q++) sum->of[q] += time * f.residuals[node][right][q][i];
            }
        }
    }
}

/* A mode's time derivative, times the area, for a face integral of 1 at one node of side k. */
INLINE double rate_from_node(int mode, int k, int node)
{
#if DEGREE > 1
    return TO_RATES[mode][NODES_PER_SIDE * k + node];
#else
    return !mode ? 1 : SIDE_NODES[k][node] == mode - 1 ? 8 : -4;
#endif
}

/* Adds the corrections to the cells of the levels up to `top_level`, whose steps end, and clears
   them. Both cells of an interface have then used the same flux. */
void apply_flux_corrections(const Work *w, const int32_t *list, int64_t all, int64_t top_level,
                            double *corrections, double *state)
{
    const int64_t n = w->stride;
    for (const Interface *interface = (const Interface *)list; all--;
         interface++, corrections += 4 * NODES_PER_SIDE) {
        if (interface->own_level > top_level) continue;
        const int64_t cell = interface->side / 3;
        for (int mode = 0; mode < MODES; mode++) {
            const double factor = w->geometry[INVERSE_AREA * n + cell] *
                                  (mode ? w->derived[FULLY_WET * n + cell] : 1);
            for (int q = 0; q < 3; q++) {
                double sum = 0;
                for (int node = 0; node < NODES_PER_SIDE; node++)
                    sum +=
                        rate_from_node(mode, interface->side % 3, node) * corrections[4 * node + q];
                state[(q * MODES + mode) * n + cell] += factor * sum;
            }
        }
        memset(corrections, 0, NODES_PER_SIDE * sizeof(Record));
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

/* Ends the steps of some spans: takes their `result` as the state, with the rain. */
void finish_steps(const Work *w, const int64_t *spans, int64_t count, const double *result,
                  double dt, const double *rain, int64_t has_rain, double *state)
{
    for (const Span *span = (const Span *)spans; count--; span++) {
        const double step = dt * (1 << span->step_level);
        for (int64_t first = span->start; first < 3 * MODES * w->stride; first += w->stride)
            memcpy(state + first, result + first, 8 * (span->end - span->start));
        for (int64_t cell = span->start; has_rain && cell < span->end; cell++)
            state[cell] += step * rain[cell];
    }
}

/* As `prepare_reconstruction`, for the spans of the levels up to `top_level`. `near` has the spans
   that touch them, and `vertex_step_levels` the lowest level at each vertex. */
void prepare_local_reconstruction(const Work *w, const int64_t *spans, int64_t count,
                                  const int64_t *near, int64_t near_count,
                                  const uint8_t *vertex_step_levels, int64_t top_level,
                                  double *state, double *report)
{
    clear_report(report);
    if (!DEGREE) return;
    for (const Span *span = (const Span *)spans; count--; span++)
        derive_means(w, *span, state, report);
    for (int64_t vertex = 0; vertex < w->vertices; vertex++)
        for (int i = 0; vertex_step_levels[vertex] <= top_level && i < 2 * RANGES; i++)
            store_record(at_vertex(w, vertex) + i, -INFINITY, -INFINITY, -INFINITY, -INFINITY);
    for (const Span *span = (const Span *)near; near_count--; span++)
        update_vertex_bounds(w, *span, state);
    for (int64_t i = 0; i < w->boundary_count; i++) {
        const int32_t *v = w->cell_vertices + w->edge_sides[2 * w->boundary_edges[i]] / 3 * 3;
        if (vertex_step_levels[v[0]] <= top_level || vertex_step_levels[v[1]] <= top_level ||
            vertex_step_levels[v[2]] <= top_level)
            bound_by_mirror(w, i);
    }
}
