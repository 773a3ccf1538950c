/* Multifrontal block L D L' of a symmetric matrix with a dense block for each pair of nodes.

   Front t holds the unknowns index[front_ptr[t] .. front_ptr[t + 1]], of which the first pivots[t]
   are eliminated. It is the column-major lower triangle of [F11 F21'; F21 F22], and leaves the
   panel [inv(F11); F21 inv(F11)], so that a solve is two matrix products for each front. */
#include "native.h"

static void mirror(double *a, i64 n, i64 ld)
{
    for (i64 j = 0; j < n; j++)
        for (i64 i = j + 1; i < n; i++)
            a[i * ld + j] = a[j * ld + i];
}

/* Fills the panel and updates F22. Returns the least pivot over its entry of `diagonal`,
   -1 if F11 is indefinite, or 0 if it is singular. */
static double eliminate(double *front, int size, int p, double *panel, const double *diagonal,
                        int *swaps)
{
    int u = size - p, info;
    double one = 1, minus = -1, least = 1, *rest = front + (i64)p * size + p;
    memcpy(panel, front, (i64)size * p * sizeof *panel);
    blas.potrf("L", &p, panel, &size, &info);
    if (!info) {
        for (i64 j = 0; j < p; j++) {
            double ratio = panel[j * size + j] * panel[j * size + j] / diagonal[j];
            if (ratio > 0 && ratio < least)
                least = ratio;
        }
        if (u) {
            blas.trsm("R", "L", "T", "N", &u, &p, &one, panel, &size, panel + p, &size);
            blas.syrk("L", "N", &u, &p, &minus, panel + p, &size, &one, rest, &size);
            blas.trsm("R", "L", "N", "N", &u, &p, &one, panel, &size, panel + p, &size);
        }
        blas.potri("L", &p, panel, &size, &info);
        mirror(panel, p, size);
        return least;
    }
    mirror(front, p, size);
    memcpy(panel, front, (i64)size * p * sizeof *panel);
    blas.getrf(&p, &p, panel, &size, swaps, &info);
    if (info)
        return 0;
    blas.getri(&p, panel, &size, swaps, front, &p, &info);
    if (u) {
        multiply(0, 0, p, u, p, 1, panel, size, front + p, size, 0, panel + p, size);
        multiply(1, 0, u, u, p, -1, front + p, size, panel + p, size, 1, rest, size);
    }
    return -1;
}

/* Entry e of the matrix joins the nodes rows[e] and columns[e], and its block starts at at[e].
   Returns the least result of `eliminate`. */
CLONED double factor_fronts(i64 fronts, const i64 *front_ptr, const i64 *index, const i64 *pivots,
                            const i64 *children, const i64 *entry_ptr, const i64 *entries,
                            const i64 *rows, const i64 *columns, const i64 *start, const i64 *at,
                            const double *values, double *panel, double *front, double *stack,
                            double *diagonal, i64 *place, i64 *waiting, int *swaps)
{
    double least = 1;
    for (i64 t = 0; t < fronts; t++) {
        i64 size = front_ptr[t + 1] - front_ptr[t], p = pivots[t];
        for (i64 j = 0; j < size; j++) {
            place[index[front_ptr[t] + j]] = j;
            memset(front + j * size + j, 0, (size - j) * sizeof *front);
        }
        for (i64 q = entry_ptr[t]; q < entry_ptr[t + 1]; q++) {
            const double *block = values + at[entries[q]];
            i64 i = rows[entries[q]], j = columns[entries[q]];
            for (i64 a = start[i]; a < start[i + 1]; a++)
                for (i64 b = start[j]; b < start[j + 1]; b++, block++) {
                    i64 r = place[a], c = place[b];
                    front[r > c ? c * size + r : r * size + c] = *block;
                    if (r == c)
                        diagonal[r] = *block;
                }
        }
        for (i64 q = 0; q < children[t]; q++) {
            i64 child = *--waiting, first = front_ptr[child] + pivots[child];
            i64 u = front_ptr[child + 1] - first;
            const double *update = stack -= u * (u + 1) / 2;
            for (i64 j = 0; j < u; j++)
                swaps[j] = place[index[first + j]];
            for (i64 j = 0; j < u; j++) {
                double *column = front + swaps[j] * size;
                for (i64 i = j; i < u; i++)
                    column[swaps[i]] += *update++;
            }
        }
        double ratio = eliminate(front, size, p, panel, diagonal, swaps);
        if (ratio == 0)
            return 0;
        least = ratio < least ? ratio : least;
        panel += size * p;
        for (i64 j = p; j < size; stack += size - j, j++)
            memcpy(stack, front + j * size + j, (size - j) * sizeof *stack);
        if (size > p)
            *waiting++ = t;
    }
    return least;
}

INLINED void copy_row(double *restrict to, const double *restrict from, i64 width)
{
    i64 f = 0;
    for (; f + LANES <= width; f += LANES)
        *(lanes *)(to + f) = *(const lanes *)(from + f);
    for (; f < width; f++)
        to[f] = from[f];
}

/* Overwrites x (unknowns x width) with the solutions. `work` holds two of the largest front. */
CLONED void solve_fronts(i64 fronts, const i64 *front_ptr, const i64 *index, const i64 *pivots,
                         const double *panel, i64 width, double *restrict x, double *restrict work)
{
    for (i64 t = 0; t < fronts; t++) {
        i64 size = front_ptr[t + 1] - front_ptr[t], p = pivots[t];
        const i64 *own = index + front_ptr[t];
        double *given = work + size * width;
        for (i64 j = 0; j < p; j++)
            copy_row(given + j * width, x + own[j] * width, width);
        multiply(1, 0, size, width, p, 1, panel, size, given, width, 0, work, width);
        for (i64 j = 0; j < p; j++)
            copy_row(x + own[j] * width, work + j * width, width);
        for (i64 j = p; j < size; j++)
            for (i64 f = 0; f < width; f++)
                x[own[j] * width + f] -= work[j * width + f];
        panel += size * p;
    }
    for (i64 t = fronts; t--;) {
        i64 size = front_ptr[t + 1] - front_ptr[t], p = pivots[t];
        const i64 *own = index + front_ptr[t];
        panel -= size * p;
        if (size == p)
            continue;
        for (i64 j = 0; j < size; j++)
            copy_row(work + j * width, x + own[j] * width, width);
        multiply(0, 0, p, width, size - p, -1, panel + p, size, work + p * width, width, 1, work,
                 width);
        for (i64 j = 0; j < p; j++)
            copy_row(x + own[j] * width, work + j * width, width);
    }
}
