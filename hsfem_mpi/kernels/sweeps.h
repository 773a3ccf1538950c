/* The inner loops of simplicial.c, for registers of the type VECTOR. SIZED makes their names. */
#define WIDTH ((int)(sizeof(VECTOR) / sizeof(double)))
#define PARTS (LANES / WIDTH)

/* Subtracts L D L' of the `depth` finished columns from `first` on, which are a group, from the
   panel. The rows of their last column from `top` on take part, and the first `count` of those rows
   are columns of the panel. What lands above the panel's diagonal is never used. */
INLINED void SIZED(update)(int depth, struct factor factor, struct panel panel, i64 first, i64 top,
                           i64 count)
{
    const i64 *ptr = factor.column_ptr + first;
    const int32_t *rows = factor.rows + ptr[depth - 1] + top;
    const VECTOR *column[GROUP], *pivots = (VECTOR *)(factor.pivots + first);
    VECTOR scaled[GROUP][GROUP][PARTS];
    i64 at[GROUP], height = ptr[depth] - ptr[depth - 1] - top;
    for (int k = 0; k < depth; k++)
        column[k] = (VECTOR *)(factor.lower + ptr[k + 1] - height);
#pragma GCC unroll 1
    for (i64 c = 0; c < count; c++) {
        at[c] = panel.place[rows[c]] * PARTS;
        for (int k = 0; k < depth; k++)
            for (int h = 0; h < PARTS; h++)
                scaled[c][k][h] = column[k][c * PARTS + h] * pivots[k * PARTS + h];
    }
    for (i64 t = 0; t < height; t++)
        for (int h = 0; h < PARTS; h++) {
            VECTOR l[GROUP], *row = (VECTOR *)(panel.entries + panel.place[rows[t]] * panel.width);
            for (int k = 0; k < depth; k++)
                l[k] = column[k][t * PARTS + h];
#pragma GCC unroll 1
            for (i64 c = 0; c < count; c++) {
                VECTOR sum = row[at[c] + h];
                for (int k = 0; k < depth; k++)
                    sum -= l[k] * scaled[c][k][h];
                row[at[c] + h] = sum;
            }
        }
}

/* Takes `lines` times LANES right-hand sides, and the columns j .. j + count - 1 of L,
   in which each column has the rows of the next and that one's own. It touches only those rows,
   which stay in the caches. */
INLINED void SIZED(forward)(int lines, i64 width, i64 j, i64 count, const i64 *order,
                            const i64 *column_ptr, const int32_t *nodes, const double *l, double *x)
{
    const VECTOR *known[GROUP];
    const double *column[GROUP];
    for (i64 c = 0; c < count; c++)
        known[c] = (VECTOR *)(x + order[j + c] * width), column[c] = l + column_ptr[j + c] - c;
    for (i64 t = 0; t < column_ptr[j + 1] - column_ptr[j]; t++) {
        VECTOR sum[6 * PARTS], *row = (VECTOR *)(x + nodes[column_ptr[j] + t] * width);
        for (int v = 0; v < lines * PARTS; v++)
            sum[v] = row[v];
        for (i64 c = 0; c < (t < count ? t + 1 : count); c++)
            for (int v = 0; v < lines * PARTS; v++)
                sum[v] -= column[c][t] * known[c][v];
        for (int v = 0; v < lines * PARTS; v++)
            row[v] = sum[v];
    }
}

INLINED void SIZED(backward)(int lines, i64 width, i64 node, double scale, i64 first, i64 last,
                             const int32_t *nodes, const double *l, double *x)
{
    VECTOR sum[6 * PARTS], *row = (VECTOR *)(x + node * width);
    for (int v = 0; v < lines * PARTS; v++)
        sum[v] = scale * row[v];
    for (i64 e = last; e-- > first;)
        for (int v = 0; v < lines * PARTS; v++)
            sum[v] -= l[e] * ((VECTOR *)(x + nodes[e] * width))[v];
    for (int v = 0; v < lines * PARTS; v++)
        row[v] = sum[v];
}

#undef VECTOR
#undef SIZED
