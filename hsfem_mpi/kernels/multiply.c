/* The matrix product under all kernels.

   Our products are small, and BLAS spends half their time on packing. Tiles read their operands in
   place: for all products with AVX-512, and for the small ones with AVX2. BLAS does the rest. */
#include "native.h"

struct blas blas;
int is_narrow;
static int tiled, tiled_narrow;

#if defined(__x86_64__) && __has_attribute(target)
#include <immintrin.h>

#define AVX512 __attribute__((target("avx512f")))
/* A tile has 24 registers: ROWS x VECTORS, or TALL x (VECTORS - 1). */
#define ROWS 6
#define TALL 8
#define VECTORS 4
#define DEPTH 128

/* `rows` x `vectors` registers of C. The last vector has the lanes of `mask`. */
AVX512 INLINED void tile(int rows, int vectors, __mmask8 mask, int k, double alpha, const double *a,
                         i64 down, i64 across, const double *b, i64 ldb, int add, double *c,
                         i64 ldc)
{
    __m512d sum[TALL][VECTORS] = {0};
    for (int t = 0; t < k; t++, a += across, b += ldb) {
        __m512d row[VECTORS];
#pragma GCC unroll 4
        for (int v = 0; v < vectors; v++)
            row[v] = _mm512_maskz_loadu_pd(v + 1 < vectors ? 255 : mask, b + LANES * v);
#pragma GCC unroll 8
        for (int r = 0; r < rows; r++)
#pragma GCC unroll 4
            for (int v = 0; v < vectors; v++)
                sum[r][v] += a[r * down] * row[v];
    }
#pragma GCC unroll 8
    for (int r = 0; r < rows; r++)
#pragma GCC unroll 4
        for (int v = 0; v < vectors; v++) {
            __mmask8 used = v + 1 < vectors ? 255 : mask;
            double *to = c + r * ldc + LANES * v;
            _mm512_mask_storeu_pd(to, used,
                                  _mm512_maskz_loadu_pd(add ? used : 0, to) + alpha * sum[r][v]);
        }
}

#define TILE(r, v)                                                                                 \
    case 8 * r + v:                                                                                \
        tile(r, v, mask, depth, alpha, a + i * down + t * across, down, across, strip, step,       \
             add || t, c + i * ldc + j, ldc);                                                 \
        break;
#define TILES(r) TILE(r, 1) TILE(r, 2) TILE(r, 3) TILE(r, 4)

AVX512 static void multiply_tiled(i64 m, i64 n, i64 k, double alpha, const double *a, i64 down,
                                  i64 across, const double *b, i64 ldb, int add, double *c, i64 ldc)
{
    __m512d packed[DEPTH * VECTORS];
    /* A transposed A is read along its rows: few enough of them for the prefetcher to follow. */
    i64 most = across > 256 && m * k > 1 << 16 && n <= 64 ? 32 : DEPTH;
    for (i64 t = 0; t < k; t += most) {
        int depth = k - t < most ? k - t : most;
        for (i64 top = 0; top < m; top += 64 * ROWS)
            for (i64 j = 0, vectors; j < n; j += LANES * vectors) {
                i64 left = (n - j + LANES - 1) / LANES;
                i64 widest = m == TALL ? VECTORS - 1 : VECTORS;
                vectors = left == widest + 1 ? widest - 1 : left < widest ? left : widest;
                __mmask8 mask = vectors < left ? 255 : 255 >> (LANES * left - n + j);
                /* Many rows of A repay a copy of B's strip that is aligned and stays in L1. */
                const double *strip = b + t * ldb + j;
                i64 step = ldb;
                if (m - top >= 8 * ROWS && ldb > 64) {
                    for (int row = 0; row < depth; row++)
                        for (int v = 0; v < vectors; v++)
                            packed[row * vectors + v] = _mm512_maskz_loadu_pd(
                                v + 1 < vectors ? 255 : mask, strip + row * ldb + LANES * v);
                    strip = (double *)packed, step = LANES * vectors;
                }
                for (i64 i = top, rows; i < m && i < top + 64 * ROWS; i += rows) {
                    rows = m - i < ROWS ? m - i : ROWS;
                    if (m - i >= TALL && (m == TALL || vectors == 1))
                        rows = TALL;
                    switch (8 * rows + vectors) {
                        TILES(1) TILES(2) TILES(3) TILES(4) TILES(5) TILES(6)
                        TILE(8, 1) TILE(8, 2) TILE(8, 3)
                    }
                }
            }
    }
}

#define AVX2 __attribute__((target("avx2,fma")))

/* As `tile`, in 12 registers of half the width. The last vector has `used` lanes. */
AVX2 INLINED void narrow_tile(int rows, int vectors, int used, int k, double alpha, const double *a,
                              i64 down, i64 across, const double *b, i64 ldb, int add, double *c,
                              i64 ldc)
{
    __m256i mask = _mm256_cmpgt_epi64(_mm256_set1_epi64x(used), _mm256_set_epi64x(3, 2, 1, 0));
    __m256d sum[TALL][3] = {0};
    for (int t = 0; t < k; t++, a += across, b += ldb) {
        __m256d row[3];
#pragma GCC unroll 3
        for (int v = 0; v < vectors; v++)
            row[v] = v + 1 < vectors || used == HALF ? _mm256_loadu_pd(b + HALF * v)
                                                     : _mm256_maskload_pd(b + HALF * v, mask);
#pragma GCC unroll 8
        for (int r = 0; r < rows; r++)
#pragma GCC unroll 3
            for (int v = 0; v < vectors; v++)
                sum[r][v] += a[r * down] * row[v];
    }
#pragma GCC unroll 8
    for (int r = 0; r < rows; r++)
#pragma GCC unroll 3
        for (int v = 0; v < vectors; v++) {
            double *to = c + r * ldc + HALF * v;
            __m256d product = alpha * sum[r][v];
            if (v + 1 < vectors || used == HALF) {
                if (add)
                    product += _mm256_loadu_pd(to);
                _mm256_storeu_pd(to, product);
                continue;
            }
            /* A masked store is slow on AMD's processors. */
            if (add)
                product += _mm256_maskload_pd(to, mask);
            if (used > 1)
                _mm_storeu_pd(to, _mm256_castpd256_pd128(product));
            if (used & 1)
                to[used - 1] = used == 1 ? product[0] : product[2];
        }
}

#define NARROW_TILE(r, v, used)                                                                    \
    narrow_tile(r, v, used, k, alpha, a + i * down, down, across, b + j, ldb, add,                 \
                c + i * ldc + j, ldc)
#define NARROW(r, v)                                                                               \
    case 4 * r + v:                                                                                \
        last == HALF ? NARROW_TILE(r, v, HALF) : NARROW_TILE(r, v, last % HALF);                   \
        break;
#define NARROWS(r) NARROW(r, 1) NARROW(r, 2) NARROW(r, 3)

AVX2 static void multiply_narrow(i64 m, i64 n, i64 k, double alpha, const double *a, i64 down,
                                 i64 across, const double *b, i64 ldb, int add, double *c, i64 ldc)
{
    for (i64 j = 0, vectors; j < n; j += HALF * vectors) {
        i64 left = (n - j + HALF - 1) / HALF;
        vectors = left == 4 ? 2 : left < 3 ? left : 3;
        int last = vectors < left ? HALF : n - j - HALF * (left - 1);
        for (i64 i = 0, rows; i < m; i += rows) {
            i64 rest = m - i, most = vectors == 3 ? 4 : 6;
            rows = vectors == 1 && rest >= TALL ? TALL : rest <= most ? rest : most;
            if (rows < rest && rest < rows + 4)
                rows = rest > 4 ? 4 : rest;
            switch (4 * rows + vectors) {
                NARROWS(1) NARROWS(2) NARROWS(3) NARROWS(4)
                NARROW(5, 1) NARROW(5, 2) NARROW(6, 1) NARROW(6, 2) NARROW(8, 1)
            }
        }
    }
}

#define HAS_AVX512 __builtin_cpu_supports("avx512f")
#define HAS_AVX2 (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
#else
#define HAS_AVX512 0
#define HAS_AVX2 0
#define multiply_tiled(...) (void)0
#define multiply_narrow(...) (void)0
#endif

/* Beyond this many numbers in C, or this depth, packing repays itself with AVX2. */
#define NARROW_AREA 16384
#define NARROW_DEPTH 128

/* `tiles` is 1 for the best code, 2 for that without AVX-512, and 0 for no tiles and wide loops. */
void set_blas(const i64 *routines, i64 tiles)
{
    memcpy(&blas, routines, sizeof blas);
    tiled = tiles == 1 && HAS_AVX512;
    is_narrow = tiles && !tiled;
    tiled_narrow = is_narrow && HAS_AVX2;
}

void multiply(int flip_a, int flip_b, int m, int n, int k, double alpha, const double *a, int lda,
              const double *b, int ldb, int add, double *c, int ldc)
{
    double beta = add;
    if (n == 1 && !flip_b)
        blas.gemv(flip_a ? "N" : "T", BY_ADDRESS(flip_a ? m : k), BY_ADDRESS(flip_a ? k : m),
                  &alpha, a, BY_ADDRESS(lda), b, BY_ADDRESS(ldb), &beta, c, BY_ADDRESS(ldc));
    else if (tiled && !flip_b)
        multiply_tiled(m, n, k, alpha, a, flip_a ? 1 : lda, flip_a ? lda : 1, b, ldb, add, c, ldc);
    else if (tiled_narrow && !flip_b && k <= NARROW_DEPTH && (i64)m * n <= NARROW_AREA)
        multiply_narrow(m, n, k, alpha, a, flip_a ? 1 : lda, flip_a ? lda : 1, b, ldb, add, c, ldc);
    else
        blas.gemm(flip_b ? "T" : "N", flip_a ? "T" : "N", BY_ADDRESS(n), BY_ADDRESS(m),
                  BY_ADDRESS(k), &alpha, b, BY_ADDRESS(ldb), a, BY_ADDRESS(lda), &beta, c,
                  BY_ADDRESS(ldc));
}
