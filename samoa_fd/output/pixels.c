/* Which cell lies under each pixel of a picture. */
#include <math.h>
#include <stdint.h>

/* Twice the area of the triangle a, b, (x, y): positive if its corners run anticlockwise. */
static double signed_double_area(const double *a, const double *b, double x, double y)
{
    return (a[0] - x) * (b[1] - y) - (a[1] - y) * (b[0] - x);
}

/* Writes each cell's number, counted from `first_number`, into the pixels whose centres it covers.
 * `points` are in pixels, with whole numbers at the pixels' centres. A centre on an edge goes to
 * the later cell. `image` has `height` rows of `width` pixels. */
void rasterise(int64_t cells, const int32_t *cell_vertices, const double *points,
               int64_t first_number, int64_t width, int64_t height, int64_t *image)
{
    for (int64_t cell = 0; cell < cells; cell++) {
        const int32_t *v = cell_vertices + 3 * cell;
        const double *a = points + 2L * v[0], *b = points + 2L * v[1], *c = points + 2L * v[2];
        int64_t low[2], high[2];
        for (int k = 0; k < 2; k++) {
            low[k] = fmax(0, ceil(fmin(a[k], fmin(b[k], c[k]))));
            high[k] = fmin(k ? height - 1 : width - 1, floor(fmax(a[k], fmax(b[k], c[k]))));
        }
        for (int64_t y = low[1]; y <= high[1]; y++) {
            for (int64_t x = low[0]; x <= high[0]; x++) {
                double p = signed_double_area(a, b, x, y), q = signed_double_area(b, c, x, y),
                       r = signed_double_area(c, a, x, y);
                if ((p >= 0 && q >= 0 && r >= 0) || (p <= 0 && q <= 0 && r <= 0))
                    image[y * width + x] = first_number + cell;
            }
        }
    }
}
