/* Types and BLAS access shared by the kernels. Arrays are row-major unless a comment says not. */
#include <stdint.h>
#include <string.h>

typedef int64_t i64;

/* Eight doubles: one register with AVX-512, two with AVX2. */
#define LANES 8
typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

/* One library serves every node of a cluster: the loader picks the clone for its processor. */
#if defined(__x86_64__) && defined(__GLIBC__) && __has_attribute(target_clones)
#define CLONED __attribute__((target_clones("avx512f", "fma", "default")))
#else
#define CLONED
#endif
#define INLINED static inline __attribute__((always_inline))

/* SciPy's routines, in the order in which native.py hands them over. They are column-major. */
typedef const char *flag;
struct blas {
    void (*gemm)(flag, flag, int *, int *, int *, double *, const double *, int *, const double *,
                 int *, double *, double *, int *);
    void (*gemv)(flag, int *, int *, double *, const double *, int *, const double *, int *,
                 double *, double *, int *);
    void (*potrf)(flag, int *, double *, int *, int *);
    void (*trtri)(flag, flag, int *, double *, int *, int *);
    void (*getrf)(int *, int *, double *, int *, int *, int *);
    void (*getri)(int *, double *, int *, int *, double *, int *, int *);
};
extern struct blas blas __attribute__((visibility("hidden")));

/* C (m x n) = alpha op(A) op(B), plus C if `add`, where op transposes if its flag is set. */
__attribute__((visibility("hidden"))) void multiply(int flip_a, int flip_b, int m, int n, int k,
                                                    double alpha, const double *a, int lda,
                                                    const double *b, int ldb, int add, double *c,
                                                    int ldc);
