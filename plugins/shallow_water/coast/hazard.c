/* Hazard maps: each cell's maxima since it was made, and the pixels that take them over before the
   cell is split or merged. */

/* A cell's highest level surface at each corner, its greatest squared speed, its time of arrival,
   and the surface from which an arrival is measured. The time is negated, so that the earliest is a
   maximum too. Then come the greatest depth that a level surface may give, the greatest square of
   depth times speed, the greatest mean depth under a level surface and as a sheet, the highest level
   of a sheet as a pool, and its greatest depth at each corner; see Cover in readings.c. */
enum {
    CORNER_SURFACES,
    SPEED_SQUARED = 3,
    MINUS_ARRIVAL,
    REFERENCE_SURFACE,
    DEPTH_LIMIT,
    DEPTH_SPEED_SQUARED,
    LEVEL_MEAN,
    SHEET_MEAN,
    SHEET_LEVEL,
    SHEET_DEPTHS,
    MAXIMA = SHEET_DEPTHS + 3
};
enum { MAX_DEPTH, MAX_SURFACE, MAX_SPEED, ARRIVAL, MAX_DEPTH_SPEED, MAPS };

INLINE void raise_to(double *maximum, double value) { *maximum = larger(*maximum, value); }

/* Only water deeper than `wet_depth` counts. The wave has arrived once the surface is more than
   `arrival_height` from the REFERENCE_SURFACE. */
void update_maxima(const Work *work, const double *state, double *maxima, double time,
                   double wet_depth, double arrival_height)
{
    const Work w = *work;
    const int64_t n = w.stride;
    for (int64_t cell = 0; cell < w.cells; cell++, maxima += MAXIMA) {
        const double *derived = w.derived + cell;
        if (state[cell] <= wet_depth * derived[WET_FRACTION * n]) continue;
        Polynomial water = load_polynomial(state + cell, n);
        const Vector flow = mean_velocity(&w, cell);
        const double surface = derived[SURFACE * n];
        const double column = water.mean / derived[WET_FRACTION * n];
        const double squared = flow.x * flow.x + flow.y * flow.y;
        const Cover cover = cover_of(&w, state, cell);
        if (cover.is_sheet) {
            const int is_film = DEGREE && !is_fully_wet(&w, cell, water.mean);
            raise_to(maxima + SHEET_LEVEL,
                     is_film ? derived[POOL_SURFACE * n] : surface + max_corner_offset(water));
            for (int k = 0; k < 3; k++)
                raise_to(maxima + SHEET_DEPTHS + k,
                         fabs(traces(&w)[(DEGREE ? k * n : 0) + cell].depth));
        } else {
            UNROLLED
            for (int k = 0; k < 3; k++)
                raise_to(maxima + CORNER_SURFACES + k, surface + corner_offset(water, k));
            raise_to(maxima + DEPTH_LIMIT, cover.deepest);
        }
        raise_to(maxima + (cover.is_sheet ? SHEET_MEAN : LEVEL_MEAN), water.mean);
        raise_to(maxima + SPEED_SQUARED, squared);
        raise_to(maxima + DEPTH_SPEED_SQUARED, column * column * squared);
        if (fabs(surface - maxima[REFERENCE_SURFACE]) > arrival_height)
            raise_to(maxima + MINUS_ARRIVAL, -time);
    }
}

/* Takes some cells' maxima into the `maps` (nx, ny, MAPS), at the pixels where the water stood
   `wet_depth` above the pixel's own `bed`. `corners` are in pixels, with whole numbers at the
   pixels' centres. Depth times speed is the cell's, but no more than the pixel's depth allows.

   A shore cell that fills or drains may be a film for a while, which is spread over a bank that the
   water never reaches. So unless it `rains`, a sheet counts above its level as a pool only if
   its cell never held a pool half as deep, which in a corner has an eighth of the volume. */
void rasterise_maxima(int64_t count, const double *corners, const double *maxima, int64_t nx,
                      int64_t ny, const double *bed, double wet_depth, int64_t rains, double *maps)
{
    for (const Vector *p = (const Vector *)corners; count--; p += 3, maxima += MAXIMA) {
        if (maxima[SPEED_SQUARED] < 0) continue;
        double inverse_area =
            1 / ((p[1].x - p[0].x) * (p[2].y - p[0].y) - (p[1].y - p[0].y) * (p[2].x - p[0].x));
        double speed = sqrt(maxima[SPEED_SQUARED]), squared = maxima[DEPTH_SPEED_SQUARED];
        double depth_speed = squared < 0 ? -INFINITY : sqrt(squared);
        const int is_bank = !rains && 8 * maxima[LEVEL_MEAN] > maxima[SHEET_MEAN];
        double x0 = larger(0, ceil(smaller(smaller(p[0].x, p[1].x), p[2].x)));
        double y0 = larger(0, ceil(smaller(smaller(p[0].y, p[1].y), p[2].y)));
        double x1 = smaller(nx - 1, larger(larger(p[0].x, p[1].x), p[2].x));
        double y1 = smaller(ny - 1, larger(larger(p[0].y, p[1].y), p[2].y));
        for (double x = x0; x <= x1; x++) {
            for (double y = y0; y <= y1; y++) {
                double surface = 0, sheet = 0, margin = 1;
                UNROLLED
                for (int k = 0; k < 3; k++) {
                    Vector a = p[(k + 1) % 3], b = p[(k + 2) % 3];
                    double weight = inverse_area * ((a.x - x) * (b.y - y) - (a.y - y) * (b.x - x));
                    surface += weight * maxima[CORNER_SURFACES + k];
                    sheet += weight * maxima[SHEET_DEPTHS + k], margin = smaller(margin, weight);
                }
                const int64_t pixel = (int64_t)x * ny + (int64_t)y;
                if (margin < 0 || isnan(bed[pixel])) continue;
                double depth = surface - bed[pixel]; /* not a number if it was never level */
                if (!(depth <= maxima[DEPTH_LIMIT]))
                    depth = maxima[DEPTH_LIMIT], surface = bed[pixel] + depth;
                if (is_bank) sheet = smaller(maxima[SHEET_LEVEL] - bed[pixel], sheet);
                if (sheet > depth) depth = sheet, surface = bed[pixel] + depth;
                if (!(depth > wet_depth)) continue;
                const double found[MAPS] = {depth, surface, speed, maxima[MINUS_ARRIVAL],
                                            smaller(depth_speed, depth * speed)};
                for (int map = 0; map < MAPS; map++) raise_to(maps + MAPS * pixel + map, found[map]);
            }
        }
    }
}
