/* Sparse L D L' for many matrices with one pattern. Rows are numbered in elimination order. */
#include "native.h"

/* The most columns that are taken together. Each has the rows of the next, and that one's own. */
#define GROUP 8

/* The finished columns of L and D, with one matrix in each lane. */
struct factor {
    const i64 *column_ptr;
    const int32_t *rows;
    lanes *lower, *pivots;
};

/* The group of columns that is being factored, as a dense block. Row i of L is its row place[i]. */
struct panel {
    i64 width;
    const int32_t *place;
    lanes *entries;
};

#define VECTOR lanes
#define SIZED(name) name##_wide
#include "sweeps.h"
#define VECTOR half
#define SIZED(name) name##_narrow
#include "sweeps.h"

/* The elimination tree, and the count of entries below the diagonal in each column of L.
   `found` takes the wanted columns of each row of L, row after row. */
void trace_rows(i64 n, const i64 *indptr, const i64 *columns, i64 *parent, i64 *counts, i64 *seen,
                const i64 *is_wanted, i64 *found_indptr, i64 *found)
{
    i64 total = found_indptr[0] = 0;
    for (i64 i = 0; i < n; i++) {
        parent[i] = -1, counts[i] = 0, seen[i] = i;
        for (i64 e = indptr[i]; e < indptr[i + 1]; e++)
            for (i64 j = columns[e]; seen[j] != i; j = parent[j]) {
                if (parent[j] < 0)
                    parent[j] = i;
                if (is_wanted[j])
                    found[total++] = j;
                seen[j] = i, counts[j]++;
            }
        found_indptr[i + 1] = total;
    }
}

/* Orders a forest in which parents come after their children, so that each subtree is one run that
   ends with its root. Siblings keep their order in `ranking`. `work` holds 2 n numbers. */
void postorder(i64 n, const i64 *parent, const i64 *ranking, i64 *work, i64 *order)
{
    i64 *size = work, *offset = work + n, roots = 0;
    for (i64 i = 0; i < n; i++)
        size[i] = 1, order[i] = 0;
    for (i64 i = 0; i < n; i++)
        if (parent[i] >= 0)
            size[parent[i]] += size[i];
    /* For now, `order` counts how much of each node's run its children have taken. */
    for (i64 r = 0; r < n; r++) {
        i64 i = ranking[r], *taken = parent[i] < 0 ? &roots : order + parent[i];
        offset[i] = *taken, *taken += size[i];
    }
    for (i64 i = n; i-- > 0;) {
        offset[i] += parent[i] < 0 ? 0 : offset[parent[i]];
        order[offset[i] + size[i] - 1] = i;
    }
}

#define UPDATE(depth, size)                                                                        \
    case depth:                                                                                    \
        update_##size(depth, factor, panel, first, top, count);                                    \
        break;
#define UPDATES(size)                                                                              \
    switch (depth) {                                                                               \
        UPDATE(1, size) UPDATE(2, size) UPDATE(3, size) UPDATE(4, size)                            \
        UPDATE(5, size) UPDATE(6, size) UPDATE(7, size) UPDATE(8, size)                            \
    }

/* With a constant depth, a row of the finished columns stays in registers. */
INLINED void update(struct factor factor, struct panel panel, i64 first, i64 depth, i64 top,
                    i64 count)
{
    if (is_narrow)
        UPDATES(narrow)
    else
        UPDATES(wide)
}

/* Copies the entries from .. to - 1 of the first `count` lanes into rows that are `size` apart. */
INLINED void part_lanes(i64 from, i64 to, i64 count, i64 size, const double *restrict in,
                        double *restrict out)
{
    for (i64 first = from; first < to; first += 256)
        for (i64 s = 0; s < count; s++)
            for (i64 p = first; p < first + 256 && p < to; p++)
                out[s * size + p] = in[p * LANES + s];
}

/* Factors LANES matrices at once, one in each lane, a group of columns at a time.

   Entry e of the matrices, counted by columns, is row source[e] of `values`. Group g starts at
   column starts[g]. The rows update_ptr[g] .. update_ptr[g + 1] - 1 of `updates` are its arguments
   of `update`. The factors stay in `work`, as L by columns and then 1/D, and the first `count` are
   also copied into the rows of `factors`. Returns the least D_i / A_ii. */
CLONED double factor_lanes(i64 n, const i64 *indptr, const int32_t *rows, const i64 *source,
                           const i64 *column_ptr, const int32_t *column_rows, i64 groups,
                           const i64 *starts, const i64 *update_ptr, const int32_t *updates,
                           int32_t *place, const lanes *values, lanes *work, i64 count,
                           double *factors)
{
    i64 stored = column_ptr[n], size = stored + n, parted = 0;
    lanes *inverse = work + stored, diagonal[GROUP];
    struct factor factor = {column_ptr, column_rows, work, inverse + n};
    double least = 1;
    for (i64 g = 0; g < groups; g++) {
        i64 j = starts[g], width = starts[g + 1] - j;
        i64 height = 1 + column_ptr[j + 1] - column_ptr[j];
        struct panel panel = {width, place, factor.pivots + n};
        place[j] = 0;
        for (i64 t = 1; t < height; t++)
            place[column_rows[column_ptr[j] + t - 1]] = t;
        memset(panel.entries, 0, height * width * sizeof(lanes));
        for (i64 c = 0; c < width; c++)
            for (i64 e = indptr[j + c]; e < indptr[j + c + 1]; e++)
                panel.entries[place[rows[e]] * width + c] = values[source[e]];
        for (i64 c = 0; c < width; c++)
            diagonal[c] = panel.entries[c * width + c];
        for (const int32_t *u = updates + 4 * update_ptr[g]; u < updates + 4 * update_ptr[g + 1];
             u += 4)
            update(factor, panel, u[0], u[1], u[2], u[3]);
        for (i64 c = 0; c < width; c++) {
            update(factor, panel, j, c, 0, 1);
            lanes pivot = factor.pivots[j + c] = panel.entries[c * width + c];
            lanes scale = inverse[j + c] = 1 / pivot, ratio = pivot / diagonal[c];
            for (i64 t = c + 1; t < height; t++)
                work[column_ptr[j + c] + t - c - 1] = panel.entries[t * width + c] * scale;
            for (int s = 0; s < LANES; s++)
                if (!(ratio[s] >= least))
                    least = ratio[s] > 0 ? ratio[s] : 0;
        }
        /* The finished columns are copied out while they are still in the cache. */
        i64 finished = column_ptr[j + width] / 256 * 256;
        part_lanes(parted, finished, count, size, (double *)work, factors);
        parted = finished;
    }
    part_lanes(parted, size, count, size, (double *)work, factors);
    return least;
}

/* Solves with the factors that `factor_lanes` left in `work`, for one right-hand side each. b and x
   are count x n, in the nodes' order. This overwrites D, and keeps 1/D. */
CLONED void sweep_lanes(i64 n, const i64 *order, const i64 *column_ptr, const int32_t *column_rows,
                        half *work, i64 count, const double *b, double *x)
{
    const half *lower = work, *inverse = work + 2 * column_ptr[n];
    half *y = work + 2 * (column_ptr[n] + n);
    for (i64 j = 0; j < n; j++)
        for (int s = 0; s < LANES; s++)
            ((double *)y)[j * LANES + s] = b[(s < count ? s : 0) * n + order[j]];
    for (i64 j = 0; j < n; j++) {
        half low = y[2 * j], high = y[2 * j + 1];
        for (i64 e = column_ptr[j]; e < column_ptr[j + 1]; e++) {
            half *row = y + 2 * (i64)column_rows[e];
            row[0] -= lower[2 * e] * low, row[1] -= lower[2 * e + 1] * high;
        }
    }
    for (i64 j = n; j--;) {
        half low = inverse[2 * j] * y[2 * j], high = inverse[2 * j + 1] * y[2 * j + 1];
        for (i64 e = column_ptr[j + 1]; e-- > column_ptr[j];) {
            const half *row = y + 2 * (i64)column_rows[e];
            low -= lower[2 * e] * row[0], high -= lower[2 * e + 1] * row[1];
        }
        y[2 * j] = low, y[2 * j + 1] = high;
    }
    for (i64 j = 0; j < n; j++)
        for (i64 s = 0; s < count; s++)
            x[s * n + order[j]] = ((double *)y)[j * LANES + s];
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
