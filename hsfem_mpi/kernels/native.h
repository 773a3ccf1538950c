/* Types and BLAS access shared by the kernels. Arrays are row-major unless a comment says not. */
#include <stdint.h>
#include <string.h>

typedef int64_t i64;

/* Eight doubles: one register with AVX-512, two with AVX2. */
#define LANES 8
typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

/* GCC moves a vector that is wider than a register through memory, at a tenth of the speed. So the
   loops that keep sums in registers are compiled for both widths, and `is_narrow` picks. */
#define HALF (LANES / 2)
typedef double half __attribute__((vector_size(8 * HALF), aligned(8), may_alias));
extern int is_narrow __attribute__((visibility("hidden")));

/* A symmetric matrix of over two bands of this many rows is worked on below its diagonal only. */
#define BAND 48

/* One library serves every node of a cluster: the loader picks the clone for its processor.
   Call such a function only from Python or its own file: some releases of clang rename it. */
#if defined(__x86_64__) && defined(__GLIBC__) && __has_attribute(target_clones)
#define CLONED __attribute__((target_clones("avx512f", "fma", "default")))
#else
#define CLONED
#endif
#define INLINED static inline __attribute__((always_inline))

/* SciPy's BLAS has integers of 32 or of 64 bits, and takes them all by address. Where the low bytes
   come first, a 64-bit one serves both, provided that one which BLAS sets starts as 0. */
#if __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
typedef int64_t blas_int;
#else
typedef int32_t blas_int;
#endif
#define BY_ADDRESS(value) (&(blas_int){value})

/* SciPy's routines, in the order in which native.py hands them over. They are column-major. */
typedef const char *flag;
struct blas {
    void (*gemm)(flag, flag, blas_int *, blas_int *, blas_int *, double *, const double *,
                 blas_int *, const double *, blas_int *, double *, double *, blas_int *);
    void (*gemv)(flag, blas_int *, blas_int *, double *, const double *, blas_int *,
                 const double *, blas_int *, double *, double *, blas_int *);
    void (*potrf)(flag, blas_int *, double *, blas_int *, blas_int *);
    void (*trtri)(flag, flag, blas_int *, double *, blas_int *, blas_int *);
    /* Their pivots have BLAS's own width: leave room for 64 bits, and only pass them on. */
    void (*getrf)(blas_int *, blas_int *, double *, blas_int *, void *, blas_int *);
    void (*getri)(blas_int *, double *, blas_int *, void *, double *, blas_int *, blas_int *);
};
extern struct blas blas __attribute__((visibility("hidden")));

/* C (m x n) = alpha op(A) op(B), plus C if `add`, where op transposes if its flag is set. */
__attribute__((visibility("hidden"))) void multiply(int flip_a, int flip_b, int m, int n, int k,
                                                    double alpha, const double *a, int lda,
                                                    const double *b, int ldb, int add, double *c,
                                                    int ldc);
