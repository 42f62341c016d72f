/* Transposes between Records (an array of structs) and Rows (a struct of arrays). Compilers do that
   slowly, so with AVX it is done by intrinsics, four records at a time. The rest go one by one.

   A Selection is the records at `index[step * i] * spacing`, or without an index those at i. */
#ifdef __AVX__
#include <immintrin.h>
#endif

typedef struct {
    const void *records;
    const uint32_t *index;
    int step, spacing;
} Selection;

INLINE Selection contiguous(const void *records) { return (Selection){records, 0, 0, 0}; }
INLINE Selection indexed(const void *records, const uint32_t *index)
{
    return (Selection){records, index, 1, 1};
}

INLINE double *selected(Selection s, int64_t i)
{
    return ((Record *)s.records + (s.step ? (int64_t)s.index[s.step * i] * s.spacing : i))->of;
}

/* Sets rows[q][i] to entry q of record i, for q below `width`. */
INLINE void read_rows(Selection from, int64_t count, int width, Row *restrict rows)
{
    int64_t i = 0;
#ifdef __AVX__
    for (; i + 4 <= count; i += 4) {
        const double *a = selected(from, i), *b = selected(from, i + 1);
        const double *c = selected(from, i + 2), *d = selected(from, i + 3);
        UNROLLED
        for (int q = 0; q < width; q += 2) {
            const __m256d ac = _mm256_loadu2_m128d(c + q, a + q);
            const __m256d bd = _mm256_loadu2_m128d(d + q, b + q);
            _mm256_storeu_pd(rows[q] + i, _mm256_unpacklo_pd(ac, bd));
            if (q + 1 < width) _mm256_storeu_pd(rows[q + 1] + i, _mm256_unpackhi_pd(ac, bd));
        }
    }
#endif
    for (; i < count; i++)
        for (int q = 0; q < width; q++) rows[q][i] = selected(from, i)[q];
}

/* Fills record i with entry i of each of four rows. */
INLINE void write_rows(Selection to, int64_t count, const double *first, const double *second,
                       const double *third, const double *fourth)
{
    const double *rows[4] = {first, second, third, fourth};
    int64_t i = 0;
#ifdef __AVX__
    for (; i + 4 <= count; i += 4) {
        double *record[4] = {selected(to, i), selected(to, i + 1), selected(to, i + 2),
                             selected(to, i + 3)};
        UNROLLED
        for (int half = 0; half < 4; half += 2) {
            const int64_t at = i + half;
            const __m256d even = _mm256_loadu2_m128d(third + at, first + at);
            const __m256d odd = _mm256_loadu2_m128d(fourth + at, second + at);
            _mm256_storeu_pd(record[half], _mm256_unpacklo_pd(even, odd));
            _mm256_storeu_pd(record[half + 1], _mm256_unpackhi_pd(even, odd));
        }
    }
#endif
    for (; i < count; i++)
        for (int q = 0; q < 4; q++) selected(to, i)[q] = rows[q][i];
}

/* The Traces of a block of cells or faces, as Rows. */
typedef union {
    struct {
        Row depth, bed, u, v;
    };
    Row rows[4];
} Traces;

INLINE Trace trace_in(const Traces *t, int64_t i)
{
    return (Trace){fabs(t->depth[i]), t->bed[i], t->u[i], t->v[i]};
}

INLINE void put_trace(Traces *to, int64_t i, Trace t)
{
    to->depth[i] = t.depth, to->bed[i] = t.bed, to->u[i] = t.u, to->v[i] = t.v;
}

INLINE void read_node(const Work *w, int node, int64_t start, int64_t count, Traces *t)
{
    read_rows(contiguous(traces(w) + node * w->stride + start), count, 4, t->rows);
}

INLINE void write_node(const Work *w, int node, int64_t start, int64_t count, const Traces *t)
{
    write_rows(contiguous(traces(w) + node * w->stride + start), count, t->depth, t->bed, t->u,
               t->v);
}
