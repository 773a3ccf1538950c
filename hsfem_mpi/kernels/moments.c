/* Sums over the samples. */
#include "native.h"

#define CHUNK 128

/* These take LANES numbers, in halves, which suit every processor. */
INLINED void scaled(double factor, const double *u, double *y)
{
    for (int c = 0; c < LANES; c += HALF)
        *(half *)(y + c) = factor * *(const half *)(u + c);
}

INLINED void scaled_gap(double factor, const double *u, const double *origin, double *y)
{
    for (int c = 0; c < LANES; c += HALF)
        *(half *)(y + c) = factor * (*(const half *)(u + c) - *(const half *)(origin + c));
}

/* Rows y = scale [1, u - origin] of one node, `step` apart, for `count` samples. */
INLINED void pack(i64 count, i64 width, i64 step, i64 node, i64 stride,
                  const double *const *values, const i64 *const *place,
                  const double *restrict origin, const double *scale, double *restrict y)
{
    for (i64 s = 0; s < count; s++, y += step) {
        const double *restrict u = values[s] + place[s][node] * stride;
        double factor = scale ? scale[s] : 1;
        /* The samples lie too far apart for the processor to foresee the next node's rows. */
        for (i64 c = 0; !scale && c < stride; c += LANES)
            __builtin_prefetch(u + 2 * stride + c, 0, 2);
        y[0] = factor;
        i64 c = 0;
        for (; c + LANES < width; c += LANES)
            scaled_gap(factor, u + c, origin + c, y + 1 + c);
        if (width > LANES) {
            c = width - 1 - LANES;
            scaled_gap(factor, u + c, origin + c, y + 1 + c);
        } else
            for (; c + 1 < width; c++)
                y[1 + c] = factor * (u[c] - origin[c]);
    }
}

/* A symmetric matrix is kept as bands of LANES rows, each row-major up to its diagonal block. */
INLINED i64 band_start(i64 top)
{
    return top * (top + LANES) / 2;
}

INLINED i64 banded_size(i64 size)
{
    i64 top = size / LANES * LANES;
    return band_start(top) + (size - top) * size;
}

/* g += own' other, where the product is symmetric. Rows of both are `step` apart. */
INLINED void add_banded(i64 size, i64 count, const double *own, const double *other, i64 step,
                        double *g)
{
    for (i64 top = 0; top < size; top += LANES) {
        i64 end = size - top < LANES ? size : top + LANES;
        multiply(1, 0, end - top, end, count, 1, own + top, step, other, step, 1,
                 g + band_start(top), end);
    }
}

/* The covariances of all but the first of `size` columns, from banded sums of [1, y] [1, y]'.
   Only the leading `kept` x `kept` block of each is made. */
CLONED void centre_sums(i64 nodes, i64 size, i64 kept, const double *g, double *restrict mean,
                        double *restrict covariance)
{
    for (i64 i = 0; i < nodes; i++, g += banded_size(size), covariance += kept * kept) {
        double scale = 1 / g[0];
        for (i64 r = 0; r < kept; r++) {
            i64 top = (r + 1) / LANES * LANES, end = size - top < LANES ? size : top + LANES;
            const double *row = g + band_start(top) + (r + 1 - top) * end;
            mean[r] = row[0] * scale;
            for (i64 c = 0; c <= r; c++)
                covariance[r * kept + c] = covariance[c * kept + r] =
                    row[c + 1] * scale - mean[r] * mean[c];
        }
    }
}

/* xi = [1, V y], from packed rows [1, y]. V is k x coupled, and rows of xi are `room` apart. */
INLINED void project(i64 count, i64 coupled, i64 k, const double *v, const double *y, i64 step,
                     double *restrict map, i64 room, double *restrict xi)
{
    i64 width = (k + LANES) / LANES * LANES;
    memset(map, 0, (1 + coupled) * width * sizeof *map);
    map[0] = 1;
    for (i64 l = 0; l < k; l++)
        for (i64 c = 0; c < coupled; c++)
            map[(1 + c) * width + 1 + l] = v[l * coupled + c];
    multiply(0, 0, count, width, 1 + coupled, 1, y, step, map, width, 0, xi, room);
}

/* G_i += sum w y_i y_i' (banded, size x size) and S_ij += sum w A_ij x_i x_j', for up to CHUNK
   samples. Sample s has its row for local node j at values[s] + place[s][j] * stride.

   Without `functions`, x is the first 1 + coupled entries of y. Otherwise x_j = [1, V_j y_j], with
   the rows first[j] .. first[j + 1] of `functions`. It waits in slots[slot[j]] for the later rows
   that need it. Without `s` there are no S_ij. */
CLONED void add_moments(i64 nodes, i64 ghosts, const i64 *indptr, const i64 *columns, i64 count,
                        const double *const *values, const i64 *const *place, i64 stride,
                        const double *const *stiffness, const double *weights, const double *origin,
                        i64 size, i64 coupled, const double *functions, const i64 *first,
                        const i64 *slot, i64 room, double *slots, double *g, double *s,
                        double *work)
{
    i64 step = (size + LANES - 1) / LANES * LANES, are_ones = 1;
    double *own = work, *other = own + CHUNK * step, *map = other + CHUNK * step, scale[CHUNK];
    for (i64 t = 0; t < count; t++)
        are_ones &= weights[t] == 1;
    for (i64 node = functions ? 0 : ghosts; node < ghosts + nodes; node++) {
        i64 i = node - ghosts, height = 1 + (functions ? first[node + 1] - first[node] : coupled);
        pack(count, size, step, node, stride, values, place, origin + node * stride, 0, own);
        double *x = functions ? slots + slot[node] * count * room : own;
        if (functions)
            project(count, coupled, height - 1, functions + first[node] * coupled, own, step, map,
                    room, x);
        if (i < 0)
            continue;
        if (!are_ones)
            pack(count, size, step, node, stride, values, place, origin + node * stride, weights,
                 other);
        add_banded(size, count, own, are_ones ? own : other, step, g + i * banded_size(size));
        for (i64 e = indptr[i]; s && e < indptr[i + 1]; e++) {
            i64 j = columns[e], width = functions ? 1 + first[j + 1] - first[j] : height;
            i64 padded = (width + LANES - 1) / LANES * LANES;
            for (i64 t = 0; t < count; t++)
                scale[t] = weights[t] * stiffness[t][e];
            if (functions)
                for (i64 c = 0; c < width; c += LANES)
                    for (i64 t = 0; t < count; t++)
                        scaled(scale[t], slots + (slot[j] * count + t) * room + c,
                               other + t * padded + c);
            else
                pack(count, width, padded, j, stride, values, place, origin + j * stride, scale,
                     other);
            multiply(1, 0, height, width, count, 1, x, functions ? room : step, other, padded, 1, s,
                     width);
            s += height * width;
        }
    }
}

/* A slot for each node, free again after the node's last row. The count of slots comes last. */
void assign_slots(i64 nodes, i64 ghosts, const i64 *indptr, const i64 *columns, const i64 *last,
                  i64 *unused, i64 *slot)
{
    i64 made = 0, waiting = 0;
    for (i64 node = 0; node < ghosts + nodes; node++) {
        slot[node] = waiting ? unused[--waiting] : made++;
        for (i64 i = node - ghosts, e = i < 0 ? 0 : indptr[i]; i >= 0 && e < indptr[i + 1]; e++)
            if (last[columns[e]] == i)
                unused[waiting++] = slot[columns[e]];
    }
    slot[ghosts + nodes] = made;
}

/* first += sum w (u - origin) and second += sum w (u - origin)^2, entry by entry. */
CLONED void add_powers(i64 samples, i64 size, const double *restrict u, const double *weights,
                       const double *restrict origin, double *restrict first,
                       double *restrict second)
{
    for (i64 start = 0; start < size; start += 1024) {
        i64 stop = size - start < 1024 ? size : start + 1024;
        for (i64 s = 0; s < samples; s++)
            for (i64 i = start; i < stop; i++) {
                double deviation = u[s * size + i] - origin[i];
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
