/* Many small dense products. */
#include "native.h"

/* c[t] = a[t] b[t]. `a_steps` and `b_steps` hold: transposed, row stride, batch stride. */
void batch_multiply(i64 count, i64 m, i64 n, i64 k, const double *a, const i64 *a_steps,
                    const double *b, const i64 *b_steps, double *c)
{
    for (i64 t = 0; t < count; t++)
        multiply(a_steps[0], b_steps[0], m, n, k, 1, a + t * a_steps[2], a_steps[1],
                 b + t * b_steps[2], b_steps[1], 0, c + t * m * n, n);
}

/* z_i = alpha + V_i' c_i (size x width). The unknowns of node i are start[i], its mean, to
   start[i + 1]. */
INLINED void combine(i64 i, i64 size, i64 width, const i64 *start, const double *functions,
                     const double *alpha, const double *c, double *z)
{
    i64 k = start[i + 1] - start[i] - 1;
    memcpy(z, alpha, size * width * sizeof *z);
    if (k)
        multiply(1, 0, size, width, k, 1, functions + (start[i] - i) * size, size,
                 c + (start[i] + 1) * width, width, 1, z, width);
}

void expand(i64 first, i64 last, i64 size, i64 width, const i64 *start, const double *functions,
            const double *alpha, const double *c, double *z)
{
    for (i64 i = first; i < last; i++, z += size * width)
        combine(i, size, width, start, functions, alpha, c, z);
}

/* variance_i += z_i' C_i z_i, for each of `width` forcings. `work` holds two z. */
CLONED void add_variances(i64 nodes, i64 size, i64 width, const i64 *start, const double *functions,
                          const double *alpha, const double *c, const double *covariance,
                          double *work, double *restrict variance)
{
    double *z = work, *cz = work + size * width;
    for (i64 i = 0; i < nodes; i++, variance += width, covariance += size * size) {
        combine(i, size, width, start, functions, alpha, c, z);
        i64 band = size > 2 * BAND ? BAND : size;
        for (i64 top = 0; top < size; top += band) {
            i64 rows = size - top < band ? size - top : band;
            const double *left = covariance + top * size;
            double *out = cz + top * width;
            multiply(0, 0, rows, width, rows, 1, left + top, size, z + top * width, width, 0, out,
                     width);
            if (top)
                multiply(0, 0, rows, width, top, 2, left, size, z, width, 1, out, width);
        }
        for (i64 p = 0; p < size; p++)
            for (i64 f = 0; f < width; f++)
                variance[f] += z[p * width + f] * cz[p * width + f];
    }
}

/* variance_i += |F_i alpha + c_i|^2, where F_i has the next ranks[i] of `rows`, and the c_i of the
   local basis are added to the first of those. `work` holds one F_i and its product with alpha. */
CLONED void add_squares(i64 nodes, i64 size, i64 width, const i64 *ranks, const float *rows,
                        const i64 *start, const double *alpha, const double *c, double *work,
                        double *restrict variance)
{
    for (i64 i = 0; i < nodes; rows += ranks[i++] * size, variance += width) {
        double *restrict product = work, *restrict factor = work + ranks[i] * width;
        for (i64 e = 0; e < ranks[i] * size; e++)
            factor[e] = rows[e];
        if (ranks[i])
            multiply(0, 0, ranks[i], width, size, 1, factor, size, alpha, width, 0, product, width);
        for (i64 e = 0; e < (start[i + 1] - start[i] - 1) * width; e++)
            product[e] += c[(start[i] + 1) * width + e];
        for (i64 r = 0; r < ranks[i]; r++)
            for (i64 f = 0; f < width; f++)
                variance[f] += product[r * width + f] * product[r * width + f];
    }
}
