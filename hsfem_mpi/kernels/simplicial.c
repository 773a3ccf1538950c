/* Sparse L D L' for many matrices with one pattern. Rows are numbered in elimination order. */
#include "native.h"

/* The most columns that a forward sweep takes together. */
#define GROUP 8

#define VECTOR lanes
#define SIZED(name) name##_wide
#include "sweeps.h"
#define VECTOR half
#define SIZED(name) name##_narrow
#include "sweeps.h"

/* The elimination tree, and the count of entries below the diagonal in each column of L.
   With `found`, also the columns of each row of L, row after row. */
void trace_rows(i64 n, const i64 *indptr, const i64 *columns, i64 *parent, i64 *counts, i64 *seen,
                i64 *found_indptr, i64 *found)
{
    i64 total = found_indptr[0] = 0;
    for (i64 i = 0; i < n; i++) {
        parent[i] = -1, counts[i] = 0, seen[i] = i;
        for (i64 e = indptr[i]; e < indptr[i + 1]; e++)
            for (i64 j = columns[e]; seen[j] != i; j = parent[j]) {
                if (parent[j] < 0)
                    parent[j] = i;
                if (found)
                    found[total] = j;
                seen[j] = i, counts[j]++, total++;
            }
        found_indptr[i + 1] = total;
    }
}

/* Factors `count` <= LANES matrices at once, one in each lane. Entry e of row i of the matrix is
   values[source[e]], and entry e of row i of L is entry where[e] in the order by columns.
   A factor is stored as L by columns, and then 1/D. Returns the least D_i / A_ii. */
CLONED double factor_lanes(i64 n, const i64 *indptr, const i64 *columns, const i64 *source,
                           const i64 *row_ptr, const int32_t *row_columns, const int32_t *where,
                           const i64 *column_ptr, const int32_t *column_rows, i64 count,
                           const double *values, lanes *work, double *factors)
{
    i64 stored = row_ptr[n], size = stored + n;
    lanes *restrict lower = work, *restrict inverse = work + stored, *restrict row = inverse + n;
    double least = 1;
    int narrow = is_narrow;
    memset(row, 0, n * sizeof *row);
    for (i64 i = 0; i < n; i++) {
        for (i64 e = indptr[i]; e < indptr[i + 1]; e++)
            for (int s = 0; s < LANES; s++)
                row[columns[e]][s] = values[(s < count ? s : 0) * indptr[n] + source[e]];
        lanes diagonal = row[i], pivot = diagonal;
        row[i] = (lanes){0};
        for (i64 e = row_ptr[i]; e < row_ptr[i + 1]; e++) {
            i64 j = row_columns[e], end = where[e];
            /* A column that has been idle is in no cache, and is too short to be foreseen. */
            i64 soon = e + 2 < stored ? e + 2 : e;
            i64 top = column_ptr[row_columns[soon]];
            for (i64 p = top; p <= where[soon] && p < top + 8; p++)
                __builtin_prefetch(lower + p);
            if (narrow)
                update_row_narrow(j, column_ptr[j], end, column_rows, (half *)inverse,
                                  (half *)lower, (half *)row, (half *)&pivot);
            else
                update_row_wide(j, column_ptr[j], end, column_rows, inverse, lower, row, &pivot);
        }
        inverse[i] = 1 / pivot;
        lanes ratio = pivot / diagonal;
        for (int s = 0; s < LANES; s++)
            if (!(ratio[s] >= least))
                least = ratio[s] > 0 ? ratio[s] : 0;
    }
    for (i64 first = 0; first < size; first += 256)
        for (i64 s = 0; s < count; s++)
            for (i64 p = first; p < first + 256 && p < size; p++)
                factors[s * size + p] = ((double *)work)[p * LANES + s];
    return least;
}

/* Factors one matrix without reading its diagonal, from the sums of its rows. Each pivot is then a
   sum of positive terms, which stays accurate at any contrast. Returns the least pivot. */
double factor_by_sums(i64 n, const i64 *indptr, const i64 *columns, const i64 *source,
                      const i64 *row_ptr, const int32_t *row_columns, const int32_t *where,
                      const i64 *column_ptr, const int32_t *column_rows, const double *values,
                      double *sums, double *work, double *lower)
{
    double *inverse = lower + row_ptr[n], least = 1;
    for (i64 i = 0; i < n; i++) {
        for (i64 e = indptr[i]; e + 1 < indptr[i + 1]; e++)
            work[columns[e]] = values[source[e]];
        for (i64 e = row_ptr[i]; e < row_ptr[i + 1]; work[row_columns[e++]] = 0)
            lower[where[e]] = work[row_columns[e]];
    }
    for (i64 j = 0; j < n; j++) {
        for (i64 p = column_ptr[j]; p < column_ptr[j + 1]; p++)
            work[column_rows[p]] = lower[p];
        for (i64 e = row_ptr[j]; e < row_ptr[j + 1]; e++) {
            i64 k = row_columns[e];
            double l = lower[where[e]], entry = l / inverse[k];
            sums[j] -= l * sums[k];
            for (i64 p = where[e] + 1; p < column_ptr[k + 1]; p++)
                work[column_rows[p]] -= lower[p] * entry;
        }
        double pivot = sums[j];
        for (i64 p = column_ptr[j]; p < column_ptr[j + 1]; p++)
            pivot -= work[column_rows[p]];
        for (i64 p = column_ptr[j]; p < column_ptr[j + 1]; p++)
            lower[p] = work[column_rows[p]] / pivot;
        inverse[j] = 1 / pivot;
        least = pivot > 0 ? (pivot < least ? pivot : least) : 0;
    }
    return least;
}

/* The nodes come in an order that the processor cannot foresee. */
#define AHEAD 8
INLINED void fetch(int vectors, const double *row)
{
    for (int v = 0; v < vectors; v++)
        __builtin_prefetch(row + v * LANES);
}

/* How many columns from j on form a supernode, up to GROUP. */
INLINED i64 group_size(i64 j, i64 n, const i64 *order, const i64 *ptr, const int32_t *nodes)
{
    i64 last = j;
    while (last + 1 < n && last + 1 < j + GROUP &&
           ptr[last + 1] - ptr[last] == ptr[last + 2] - ptr[last + 1] + 1 &&
           nodes[ptr[last]] == order[last + 1])
        last++;
    return last + 1 - j;
}

#define SWEEPS(lines, size)                                                                        \
    case lines:                                                                                    \
        for (i64 j = 0, count; j < n; j += count) {                                                \
            count = group_size(j, n, order, column_ptr, column_nodes);                             \
            fetch(lines, x + order[j + AHEAD < n ? j + AHEAD : j] * width + c);                    \
            forward_##size(lines, width, j, count, order, column_ptr, column_nodes, factor,        \
                           x + c);                                                                 \
        }                                                                                          \
        for (i64 i = n; i--;) {                                                                    \
            fetch(lines, x + order[i < AHEAD ? i : i - AHEAD] * width + c);                        \
            backward_##size(lines, width, order[i], factor[stored + i], column_ptr[i],             \
                            column_ptr[i + 1], column_nodes, factor, x + c);                       \
        }                                                                                          \
        c += lines * LANES;                                                                        \
        break;

#define ALL_SWEEPS(size)                                                                           \
    switch (width - c > 6 * LANES ? 4 : (width - c) / LANES) {                                     \
        SWEEPS(1, size) SWEEPS(2, size) SWEEPS(3, size)                                            \
        SWEEPS(4, size) SWEEPS(5, size) SWEEPS(6, size)                                            \
    }

INLINED void sweep_one(i64 n, const i64 *order, const i64 *column_ptr, const int32_t *nodes,
                       const double *restrict l, double *restrict x)
{
    for (i64 j = 0; j < n; j++) {
        double known = x[order[j]];
        for (i64 e = column_ptr[j]; e < column_ptr[j + 1]; e++)
            x[nodes[e]] -= l[e] * known;
    }
    for (i64 j = n; j--;) {
        double even = l[column_ptr[n] + j] * x[order[j]], odd = 0;
        i64 e = column_ptr[j + 1] - 1;
        for (; e > column_ptr[j]; e -= 2)
            even -= l[e] * x[nodes[e]], odd -= l[e - 1] * x[nodes[e - 1]];
        x[order[j]] = even + odd - (e == column_ptr[j] ? l[e] * x[nodes[e]] : 0);
    }
}

/* Solves for n x width right-hand sides in the nodes' order. LANES divides width, or it is 1. */
CLONED void sweep(i64 n, const i64 *order, const i64 *column_ptr, const int32_t *column_nodes,
                  const double *factor, i64 width, const double *b, double *x)
{
    i64 stored = column_ptr[n];
    memmove(x, b, n * width * sizeof *x);
    if (width == 1)
        sweep_one(n, order, column_ptr, column_nodes, factor, x);
    for (i64 c = 0; c + LANES <= width;)
        if (is_narrow)
            ALL_SWEEPS(narrow)
        else
            ALL_SWEEPS(wide)
}
