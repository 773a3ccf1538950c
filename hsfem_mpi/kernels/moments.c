/* Sums over the samples. */
#include "native.h"

#define CHUNK 128

/* Rows y = scale [1, u - shift] of one node, for `count` samples. */
INLINED void pack(i64 count, i64 width, i64 node, i64 stride, const double *const *values,
                  const i64 *const *place, const double *restrict shift, const double *scale,
                  double *restrict y)
{
    for (i64 s = 0; s < count; s++, y += width) {
        const double *restrict u = values[s] + place[s][node] * stride;
        double factor = scale ? scale[s] : 1;
        /* The samples lie too far apart for the processor to foresee the next node's rows. */
        for (i64 c = 0; !scale && c < stride; c += LANES)
            __builtin_prefetch(u + 2 * stride + c, 0, 2);
        y[0] = factor;
        i64 c = 0;
        for (; c + LANES < width; c += LANES)
            *(lanes *)(y + 1 + c) = factor * (*(lanes *)(u + c) - *(lanes *)(shift + c));
        if (width > LANES) {
            c = width - 1 - LANES;
            *(lanes *)(y + 1 + c) = factor * (*(lanes *)(u + c) - *(lanes *)(shift + c));
        } else
            for (; c + 1 < width; c++)
                y[1 + c] = factor * (u[c] - shift[c]);
    }
}

/* g += own' other, where g and the product are symmetric. If `mirror`, all of g is then current. */
INLINED void add_symmetric(i64 size, i64 count, const double *own, const double *other, int mirror,
                           double *g)
{
    i64 band = size > 2 * BAND ? BAND : size;
    for (i64 top = 0; top < size; top += band) {
        i64 end = size - top < band ? size : top + band;
        multiply(1, 0, end - top, end, count, 1, own + top, size, other, size, 1, g + top * size,
                 size);
        for (i64 column = 0; mirror && column < top; column++)
            for (i64 row = top; row < end; row++)
                g[column * size + row] = g[row * size + column];
    }
}

/* G_i += sum w y_i y_i' (wide x wide) and S_ij += sum w A_ij y_i y_j' (narrow x narrow).
   Sample s has its row for local node j at values[s] + place[s][j] * stride. */
CLONED void add_moments(i64 nodes, i64 ghosts, const i64 *indptr, const i64 *columns, i64 samples,
                        const double *const *values, const i64 *const *place, i64 stride,
                        const double *const *stiffness, const double *weights, const double *shift,
                        i64 wide, i64 narrow, double *g, double *s, double *work)
{
    double *own = work, *other = work + CHUNK * wide, scale[CHUNK];
    for (i64 i = 0; i < nodes; i++)
        for (i64 first = 0; first < samples; first += CHUNK) {
            i64 count = samples - first < CHUNK ? samples - first : CHUNK, node = ghosts + i;
            const double *const *u = values + first;
            const i64 *const *at = place + first;
            pack(count, wide, node, stride, u, at, shift + node * stride, 0, own);
            pack(count, wide, node, stride, u, at, shift + node * stride, weights + first, other);
            add_symmetric(wide, count, own, other, first + count == samples, g + i * wide * wide);
            for (i64 e = indptr[i]; e < indptr[i + 1]; e++) {
                for (i64 t = 0; t < count; t++)
                    scale[t] = weights[first + t] * stiffness[first + t][e];
                pack(count, narrow, columns[e], stride, u, at, shift + columns[e] * stride, scale,
                     other);
                multiply(1, 0, narrow, narrow, count, 1, own, wide, other, narrow, 1,
                         s + e * narrow * narrow, narrow);
            }
        }
}

/* first += sum w (u - shift) and second += sum w (u - shift)^2, entry by entry. */
CLONED void add_powers(i64 samples, i64 size, const double *restrict u, const double *weights,
                       const double *restrict shift, double *restrict first,
                       double *restrict second)
{
    for (i64 start = 0; start < size; start += 1024) {
        i64 stop = size - start < 1024 ? size : start + 1024;
        for (i64 s = 0; s < samples; s++)
            for (i64 i = start; i < stop; i++) {
                double deviation = u[s * size + i] - shift[i];
                first[i] += weights[s] * deviation;
                second[i] += weights[s] * deviation * deviation;
            }
    }
}

/* sums[f] += sum of weight mass (u - v)^2 over samples and nodes, whose strides are in `steps`. */
CLONED void add_distances(i64 samples, i64 nodes, i64 width, const double *weights,
                          const double *mass, const double *u, const double *v, const i64 *steps,
                          double *restrict sums)
{
    for (i64 s = 0; s < samples; s++)
        for (i64 i = 0; i < nodes; i++) {
            const double *a = u + s * steps[0] + i * steps[1], *b = v + s * steps[2] + i * steps[3];
            for (i64 f = 0; f < width; f++)
                sums[f] += weights[s] * mass[i] * (a[f] - b[f]) * (a[f] - b[f]);
        }
}
