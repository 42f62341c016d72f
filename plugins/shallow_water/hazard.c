/* What each cell has seen since it was made, and the pixels that take it over when it goes. */

/* A cell's highest surface at each corner, greatest squared speed, and so on. An arrival is held
   negated, so that every record is a maximum. */
enum { TOPS, FASTEST = 3, ARRIVED, AT_FIRST, SEEN };
enum { MAX_DEPTH, MAX_SURFACE, MAX_SPEED, ARRIVAL, MAPS };

/* Water counts once it is `least` deep, and has arrived once it is `height` from AT_FIRST. */
void watch(const Work *work, const double *state, double *seen, double time, double least,
           double height)
{
    const Work w = *work;
    const int64_t n = w.stride;
    for (int64_t cell = 0; cell < w.cells; cell++, seen += SEEN) {
        const double *wetness = w.wetness + cell;
        if (state[cell] <= least * wetness[FRACTION * n]) continue;
        Plane water = load_plane(state + cell, n);
        const Vector flow = mean_velocity(&w, cell);
        const double surface = wetness[SURFACE * n];
        UNROLLED
        for (int k = 0; k < 3; k++)
            seen[TOPS + k] = larger(seen[TOPS + k], surface + tilt_at(water, k));
        seen[FASTEST] = larger(seen[FASTEST], flow.x * flow.x + flow.y * flow.y);
        if (fabs(surface - seen[AT_FIRST]) > height) seen[ARRIVED] = larger(seen[ARRIVED], -time);
    }
}

/* Raises the `maps` (nx, ny, MAPS) under some cells, where the water stood `least` above the
   pixel's own `bed`. `corners` are in pixels, with whole numbers at the pixels' centres. */
void hand_over(int64_t count, const double *corners, const double *seen, int64_t nx, int64_t ny,
               const double *bed, double least, double *maps)
{
    for (const Vector *p = (const Vector *)corners; count--; p += 3, seen += SEEN) {
        if (seen[FASTEST] < 0) continue;
        double per_area =
            1 / ((p[1].x - p[0].x) * (p[2].y - p[0].y) - (p[1].y - p[0].y) * (p[2].x - p[0].x));
        double speed = sqrt(seen[FASTEST]);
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
                    double weight = per_area * ((a.x - x) * (b.y - y) - (a.y - y) * (b.x - x));
                    surface += weight * seen[TOPS + k], margin = smaller(margin, weight);
                }
                const int64_t pixel = (int64_t)x * ny + (int64_t)y;
                if (margin < 0 || !(surface - bed[pixel] > least)) continue;
                Record found = {{surface - bed[pixel], surface, speed, seen[ARRIVED]}};
                raise_to((Record *)maps + pixel, &found);
            }
        }
    }
}
