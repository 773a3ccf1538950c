/* The inner loops of simplicial.c, for registers of the type VECTOR. SIZED makes their names. */
#define WIDTH ((int)(sizeof(VECTOR) / sizeof(double)))
#define PARTS (LANES / WIDTH)

/* Eliminates column j from a row. Its entry in that row is lower[end]. */
INLINED void SIZED(update_row)(i64 j, i64 first, i64 end, const int32_t *rows,
                               const VECTOR *restrict inverse, VECTOR *restrict lower,
                               VECTOR *restrict row, VECTOR *restrict pivot)
{
    VECTOR y[PARTS];
    for (int h = 0; h < PARTS; h++) {
        y[h] = row[j * PARTS + h], row[j * PARTS + h] = (VECTOR){0};
        lower[end * PARTS + h] = y[h] * inverse[j * PARTS + h];
        pivot[h] -= lower[end * PARTS + h] * y[h];
    }
    for (i64 p = first; p < end; p++)
        for (int h = 0; h < PARTS; h++)
            row[(i64)rows[p] * PARTS + h] -= lower[p * PARTS + h] * y[h];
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
