/* Hazard maps: each cell's maxima since it was made, and the pixels that take them over before the
   cell is split or merged. */

/* A cell's highest surface at each corner, its greatest squared speed, its time of arrival, and the
   surface from which an arrival is measured. The time is negated, so that the earliest is a maximum
   too. */
enum { CORNER_SURFACES, SPEED_SQUARED = 3, MINUS_ARRIVAL, REFERENCE_SURFACE, MAXIMA };
enum { MAX_DEPTH, MAX_SURFACE, MAX_SPEED, ARRIVAL, MAPS };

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
        UNROLLED
        for (int k = 0; k < 3; k++)
            maxima[CORNER_SURFACES + k] =
                larger(maxima[CORNER_SURFACES + k], surface + corner_offset(water, k));
        maxima[SPEED_SQUARED] = larger(maxima[SPEED_SQUARED], flow.x * flow.x + flow.y * flow.y);
        if (fabs(surface - maxima[REFERENCE_SURFACE]) > arrival_height)
            maxima[MINUS_ARRIVAL] = larger(maxima[MINUS_ARRIVAL], -time);
    }
}

/* Takes some cells' maxima into the `maps` (nx, ny, MAPS), at the pixels where the water stood
   `wet_depth` above the pixel's own `bed`. `corners` are in pixels, with whole numbers at the
   pixels' centres. */
void rasterise_maxima(int64_t count, const double *corners, const double *maxima, int64_t nx,
                      int64_t ny, const double *bed, double wet_depth, double *maps)
{
    for (const Vector *p = (const Vector *)corners; count--; p += 3, maxima += MAXIMA) {
        if (maxima[SPEED_SQUARED] < 0) continue;
        double inverse_area =
            1 / ((p[1].x - p[0].x) * (p[2].y - p[0].y) - (p[1].y - p[0].y) * (p[2].x - p[0].x));
        double speed = sqrt(maxima[SPEED_SQUARED]);
        double x0 = larger(0, ceil(smaller(smaller(p[0].x, p[1].x), p[2].x)));
        double y0 = larger(0, ceil(smaller(smaller(p[0].y, p[1].y), p[2].y)));
        double x1 = smaller(nx - 1, larger(larger(p[0].x, p[1].x), p[2].x));
        double y1 = smaller(ny - 1, larger(larger(p[0].y, p[1].y), p[2].y));
        for (double x = x0; x <= x1; x++) {
            for (double y = y0; y <= y1; y++) {
                double surface = 0, margin = 1;
                UNROLLED
                for (int k = 0; k < 3; k++) {
                    Vector a = p[(k + 1) % 3], b = p[(k + 2) % 3];
                    double weight = inverse_area * ((a.x - x) * (b.y - y) - (a.y - y) * (b.x - x));
                    surface += weight * maxima[CORNER_SURFACES + k],
                        margin = smaller(margin, weight);
                }
                const int64_t pixel = (int64_t)x * ny + (int64_t)y;
                if (margin < 0 || !(surface - bed[pixel] > wet_depth)) continue;
                Record found = {{surface - bed[pixel], surface, speed, maxima[MINUS_ARRIVAL]}};
                maximise((Record *)maps + pixel, &found);
            }
        }
    }
}
