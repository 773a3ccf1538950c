/* Multifrontal block L D L' of a symmetric matrix with a dense block for each pair of nodes.

   Front t holds the unknowns index[front_ptr[t] .. front_ptr[t + 1]], of which the first pivots[t]
   are eliminated. It is the upper triangle of [F11 F12; F12' F22], and leaves the panel
   inv(F11) [I F12], so that a solve is two matrix products for each front. */
#include "native.h"
#include <math.h>

/* Up to this order, a LAPACK call costs more than the work. */
#define SMALL 24
/* Triangles are multiplied in strips of this many rows. */
#define STRIP 96

/* Replaces the upper triangle of a with inv(U), where a = U'U. Returns 0 if a is not positive. */
INLINED int invert_root(double *a, int n, int ld)
{
    blas_int info = 0;
    if (n > SMALL) {
        blas.potrf("L", BY_ADDRESS(n), a, BY_ADDRESS(ld), &info);
        if (!info)
            blas.trtri("L", "N", BY_ADDRESS(n), a, BY_ADDRESS(ld), &info);
        return !info;
    }
    for (int j = 0; j < n; j++) {
        if (!(a[j * ld + j] > 0))
            return 0;
        double scale = a[j * ld + j] = 1 / sqrt(a[j * ld + j]);
        for (int c = j + 1; c < n; c++)
            a[j * ld + c] *= scale;
        for (int r = j + 1; r < n; r++)
            for (int c = r; c < n; c++)
                a[r * ld + c] -= a[j * ld + r] * a[j * ld + c];
    }
    for (int j = n - 2; j >= 0; j--)
        for (int c = n - 1; c > j; c--) {
            double sum = 0;
            for (int r = j + 1; r <= c; r++)
                sum += a[j * ld + r] * a[r * ld + c];
            a[j * ld + c] = -sum * a[j * ld + j];
        }
    return 1;
}

/* F22 -= a' b, for p x u matrices whose product is symmetric. */
static void update(double *rest, const double *a, const double *b, i64 p, i64 u, i64 ld)
{
    for (i64 r = 0; r < u; r += STRIP)
        multiply(1, 0, u - r < STRIP ? u - r : STRIP, u - r, p, -1, a + r, ld, b + r, ld, 1,
                 rest + r * ld + r, ld);
}

/* Fills the panel and updates F22. Returns the least pivot over its entry of `diagonal`,
   -1 if F11 is indefinite, or 0 if it is singular. */
INLINED double eliminate(double *front, int size, int p, double *panel, const double *diagonal,
                         i64 *swaps)
{
    i64 u = size - p, ld = size;
    double least = 1, *rest = front + p * ld + p;
    for (i64 j = 0; j < p; j++)
        memcpy(panel + j * ld + j, front + j * ld + j, (p - j) * sizeof *panel);
    if (invert_root(panel, p, size)) {
        /* With T = inv(U)' in place of F11: X = T F12, F22 -= X'X, and the panel is T' [T X]. */
        for (i64 j = 0; j < p; j++) {
            for (i64 c = 0; c < p; c++)
                front[j * ld + c] = c <= j ? panel[c * ld + j] : 0;
            double ratio = 1 / (panel[j * ld + j] * panel[j * ld + j] * diagonal[j]);
            least = ratio > 0 && ratio < least ? ratio : least;
        }
        for (i64 r = 0; r < p && u; r += STRIP) {
            i64 rows = p - r < STRIP ? p - r : STRIP;
            multiply(0, 0, rows, u, r + rows, 1, front + r * ld, ld, front + p, ld, 0,
                     panel + r * ld + p, ld);
        }
        for (i64 j = 0; j < p; j++)
            memcpy(front + j * ld + p, panel + j * ld + p, u * sizeof *panel);
        update(rest, front + p, front + p, p, u, ld);
        for (i64 r = 0; r < p; r += STRIP)
            multiply(1, 0, p - r < STRIP ? p - r : STRIP, size, p - r, 1, front + r * ld + r, ld,
                     front + r * ld, ld, 0, panel + r * ld, ld);
        return least;
    }
    blas_int info = 0;
    for (i64 j = 0; j < p; j++)
        for (i64 c = 0; c < p; c++)
            panel[j * ld + c] = c < j ? front[c * ld + j] : front[j * ld + c];
    blas.getrf(BY_ADDRESS(p), BY_ADDRESS(p), panel, BY_ADDRESS(size), swaps, &info);
    if (info)
        return 0;
    blas.getri(BY_ADDRESS(p), panel, BY_ADDRESS(size), swaps, front, BY_ADDRESS(p), &info);
    if (u)
        multiply(0, 0, p, u, p, 1, panel, size, front + p, size, 0, panel + p, size);
    update(rest, front + p, panel + p, p, u, ld);
    return -1;
}

/* Entry e of the matrix joins the nodes rows[e] and columns[e], and its block starts at at[e].
   Returns the least result of `eliminate`. */
CLONED double factor_fronts(i64 fronts, const i64 *front_ptr, const i64 *index, const i64 *pivots,
                            const i64 *children, const i64 *entry_ptr, const i64 *entries,
                            const i64 *rows, const i64 *columns, const i64 *start, const i64 *at,
                            const double *values, double *panel, double *front, double *stack,
                            double *diagonal, i64 *place, i64 *waiting, i64 *swaps)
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
            const double *passed = stack -= u * (u + 1) / 2;
            for (i64 j = 0; j < u; j++)
                swaps[j] = place[index[first + j]];
            for (i64 j = 0; j < u; j++) {
                double *row = front + swaps[j] * size;
                for (i64 i = j; i < u; i++)
                    row[swaps[i]] += *passed++;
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
    for (; f + HALF <= width; f += HALF)
        *(half *)(to + f) = *(const half *)(from + f);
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
