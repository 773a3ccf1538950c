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

/* x_node = scale b_node - sum of l x, for `lines` times LANES right-hand sides.
   Entry e of l stands at where[e], if that is given. */
INLINED void SIZED(eliminate)(int lines, i64 width, i64 node, double scale, i64 first, i64 last,
                              const int32_t *nodes, const int32_t *where, const double *l,
                              const double *b, double *x)
{
    VECTOR sum[6 * PARTS];
    for (int v = 0; v < lines * PARTS; v++)
        sum[v] = scale * ((const VECTOR *)(b + node * width))[v];
    for (i64 e = first; e < last; e++)
        for (int v = 0; v < lines * PARTS; v++)
            sum[v] -= l[where ? where[e] : e] * ((VECTOR *)(x + nodes[e] * width))[v];
    for (int v = 0; v < lines * PARTS; v++)
        ((VECTOR *)(x + node * width))[v] = sum[v];
}

#undef VECTOR
#undef SIZED
