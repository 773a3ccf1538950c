/* Sparse matrices of dense blocks: their products, and the steps of multigrid. */
#include "native.h"

/* BlockMatrix.arguments. The block of entry e starts at values[starts[e]]. */
#define BLOCK_MATRIX                                                                               \
    i64 rows, const i64 *indptr, const i64 *columns, const i64 *row_start,                         \
        const i64 *column_start, const i64 *starts, const double *values

#define MOST_ROWS 8

INLINED void add_rows(int rows, i64 n, double alpha, const double *a, i64 down, i64 across,
                      const lanes *x, lanes *y)
{
    lanes sum[MOST_ROWS] = {0};
    for (i64 t = 0; t < n; t++)
        for (int r = 0; r < rows; r++)
            sum[r] += a[r * down + t * across] * x[t];
    for (int r = 0; r < rows; r++)
        y[r] += alpha * sum[r];
}

#define ROWS(count)                                                                                \
    case count:                                                                                    \
        add_rows(count, n, alpha, a + r * down, down, across, (const lanes *)x, (lanes *)y + r);   \
        break;

/* y (m x width) += alpha A x, where `a` holds A, or its transpose if `flip` is set. On blocks this
   small, `multiply` costs more to call than to run, so the solver's widths are inlined. */
INLINED void add_product(int flip, i64 m, i64 n, double alpha, const double *a, i64 width,
                         const double *x, double *y)
{
    i64 down = flip ? 1 : n, across = flip ? m : 1;
    if (width == 1)
        for (i64 r = 0; r < m; r++) {
            double sum = 0;
            for (i64 t = 0; t < n; t++)
                sum += a[r * down + t * across] * x[t];
            y[r] += alpha * sum;
        }
    else if (width != LANES || is_narrow)
        multiply(flip, 0, m, width, n, alpha, a, flip ? m : n, x, width, 1, y, width);
    else
        for (i64 r = 0; r < m; r += MOST_ROWS)
            switch (m - r < MOST_ROWS ? m - r : MOST_ROWS) {
                ROWS(1) ROWS(2) ROWS(3) ROWS(4) ROWS(5) ROWS(6) ROWS(7) ROWS(8)
            }
}

INLINED void prefetch(const double *array, i64 first, i64 last)
{
    for (i64 p = first; p < last; p += LANES)
        __builtin_prefetch(array + p);
}

/* y += B x (sides & 1) and y += B' x (sides & 2).
   With both, B is the lower triangle of a symmetric matrix and its diagonal counts once. */
CLONED void block_multiply(BLOCK_MATRIX, i64 sides, i64 width, const double *x, double *y)
{
    for (i64 i = 0; i < rows; i++)
        for (i64 e = indptr[i]; e < indptr[i + 1]; e++) {
            i64 r = row_start[i], m = row_start[i + 1] - r;
            i64 c = column_start[columns[e]], n = column_start[columns[e] + 1] - c;
            const double *block = values + starts[e];
            if (sides & 1)
                add_product(0, m, n, 1, block, width, x + c * width, y + r * width);
            if (sides == 2 || (sides == 3 && r != c))
                add_product(1, n, m, 1, block, width, x + r * width, y + c * width);
        }
}

/* A Gauss-Seidel sweep on a symmetric matrix, in which node i takes the share damping[i] of its
   step. `rest` holds the loads on entry. A forward sweep starts from x = 0 and leaves the residual
   in `rest`. A backward sweep improves the given x. Either reads the lower triangle only once. */
CLONED void block_sweep(BLOCK_MATRIX, const i64 *inverse_start, const double *inverse,
                 const double *damping, i64 backward, i64 width, double *rest, double *x)
{
    for (i64 step = 0; step < rows; step++) {
        i64 i = backward ? rows - 1 - step : step, m = row_start[i + 1] - row_start[i];
        double *own_rest = rest + row_start[i] * width, *own_x = x + row_start[i] * width;
        /* The processor does not foresee falling rows that are each read upwards. */
        if (backward && i >= 2) {
            prefetch(values, starts[indptr[i - 2]], starts[indptr[i - 1] - 1]);
            prefetch(inverse, inverse_start[i - 2], inverse_start[i - 1]);
        }
        for (i64 e = indptr[i]; e < indptr[i + 1] - 1; e++) {
            i64 c = column_start[columns[e]], n = column_start[columns[e] + 1] - c;
            add_product(0, m, n, -1, values + starts[e], width, x + c * width, own_rest);
        }
        for (i64 p = 0; p < m * width; p++)
            own_x[p] = backward ? (1 - damping[i]) * own_x[p] : 0;
        add_product(0, m, m, damping[i], inverse + inverse_start[i], width, own_rest, own_x);
        for (i64 p = 0; !backward && p < m * width; p++)
            own_rest[p] *= 1 - damping[i];
        for (i64 e = indptr[i]; e < indptr[i + 1] - 1; e++) {
            i64 c = column_start[columns[e]], n = column_start[columns[e] + 1] - c;
            add_product(1, n, m, -1, values + starts[e], width, own_x, rest + c * width);
        }
    }
}

/* coarse += the lower triangle of P' A P, for the last rows of the lower triangle of A. Node j has
   one block of P, in the column patch[j]. Entry e adds to the block at coarse[target[e]]. */
void block_project(BLOCK_MATRIX, const i64 *patch, const i64 *patch_size, const i64 *p_start,
                   const double *p, const i64 *target, double *work, double *coarse)
{
    for (i64 row = 0; row < rows; row++)
        for (i64 e = indptr[row]; e < indptr[row + 1]; e++) {
            i64 i = columns[indptr[row + 1] - 1], j = columns[e];
            i64 m = row_start[row + 1] - row_start[row], n = column_start[j + 1] - column_start[j];
            i64 a = patch_size[patch[i]], b = patch_size[patch[j]];
            const double *left = p + p_start[i];
            multiply(0, 0, m, b, n, 1, values + starts[e], n, p + p_start[j], b, 0, work, b);
            if (patch[i] >= patch[j])
                multiply(1, 0, a, b, m, 1, left, a, work, b, 1, coarse + target[e], b);
            if (patch[i] <= patch[j] && i != j)
                multiply(1, 0, b, a, m, 1, work, b, left, a, 1, coarse + target[e], a);
        }
}

/* Join the nodes of a graph into patches. A link is strong for node i if it exceeds least[i], and
   firm if it is strong for both its nodes. In the given order, a node whose firm links all lead to
   free nodes becomes the root of a patch with them. Each other node then follows its strongest link
   to such a patch, or stays alone. `depth` is the distance from the root, which is its own parent. */
void join_patches(i64 count, const i64 *indptr, const i64 *columns, const double *strength,
                  const double *least, const i64 *order, i64 *parent, i64 *depth)
{
    for (i64 i = 0; i < count; i++)
        parent[i] = i, depth[i] = 2;
    for (i64 step = 0; step < count; step++) {
        i64 i = order[step], is_free = depth[i] == 2;
        for (i64 e = indptr[i]; e < indptr[i + 1]; e++)
            if (strength[e] > least[i] && strength[e] > least[columns[e]])
                is_free &= depth[columns[e]] == 2;
        for (i64 e = indptr[i]; is_free && e < indptr[i + 1]; e++)
            if (strength[e] > least[i] && strength[e] > least[columns[e]])
                parent[columns[e]] = i, depth[columns[e]] = 1, depth[i] = 0;
    }
    for (i64 i = 0; i < count; i++) {
        double best = least[i];
        for (i64 e = indptr[i]; depth[i] == 2 && e < indptr[i + 1]; e++)
            if (depth[columns[e]] < 2 && strength[e] > best)
                best = strength[e], parent[i] = columns[e];
    }
    for (i64 i = 0; i < count; i++)
        if (parent[i] == i)
            depth[i] = 0;
}
