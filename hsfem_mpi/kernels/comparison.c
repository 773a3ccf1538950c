/* Exact solutions against the reduced model's, node by node. */
#include "native.h"

#define SUMS 10

void expand(i64 first, i64 last, i64 size, i64 width, const i64 *start, const double *functions,
            const double *alpha, const double *c, double *z);

#define VECTOR lanes
#define SIZED(name) name##_wide
#include "comparison.h"
#define VECTOR half
#define SIZED(name) name##_narrow
#include "comparison.h"

/* u is samples x nodes x width, and y holds the centred snapshots with these steps. Merge m adds
   factors[m][s] times column pairs[2 m] of u_h to column pairs[2 m + 1]. `work` holds z and u_h. */
CLONED void add_comparison(i64 samples, i64 nodes, i64 size, i64 width, const i64 *start,
                           const double *functions, const double *alpha, const double *c,
                           const double *mean, const double *y, i64 node_step, i64 sample_step,
                           const double *u, const double *centre, const double *scale,
                           const double *weights, const double *q, i64 merges, const i64 *pairs,
                           const double *factors, double *work, double *sums)
{
    double *z = work, *u_h = work + size * width;
    for (i64 i = 0; i < nodes; i++) {
        for (i64 s = 0; s < samples; s++)
            memcpy(u_h + s * width, mean + i * width, width * sizeof *mean);
        if (size) {
            expand(i, i + 1, size, width, start, functions, alpha, c, z);
            multiply(0, 0, samples, width, size, 1, y + i * node_step, sample_step, z, width, 1,
                     u_h, width);
        }
        for (i64 s = 0; s < samples; s++) {
            double *row = u_h + s * width;
            for (i64 m = 0; m < merges; m++) {
                row[pairs[2 * m + 1]] += factors[m * samples + s] * row[pairs[2 * m]];
                row[pairs[2 * m]] = 0;
            }
        }
        for (i64 f = 0; f < width; f += is_narrow ? HALF : LANES) {
            i64 at = i * width + f;
#define ADD(add_samples, count)                                                                    \
    add_samples(count, samples, width, weights, u + at, nodes * width, u_h + f, centre + at,       \
                scale + f, q + f, y + (i + 1) * node_step + f, sample_step,                        \
                sums + SUMS * i * width + f)
            if (!is_narrow && width - f >= LANES)
                ADD(add_samples_wide, LANES);
            else if (is_narrow && width - f >= HALF)
                ADD(add_samples_narrow, HALF);
            else if (width == 1) /* A constant count keeps a lone forcing's loads in registers. */
                ADD(add_samples_narrow, 1);
            else
                ADD(add_samples_wide, width - f);
        }
    }
}
