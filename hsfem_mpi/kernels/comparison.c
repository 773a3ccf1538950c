/* Exact solutions against the reduced model's, node by node. */
#include "native.h"

#define SUMS 10

void expand(i64 first, i64 last, i64 size, i64 width, const i64 *start, const double *functions,
            const double *alpha, const double *c, double *z);

/* One sample at one node. comparison.py names the sums. */
INLINED void add_sample(i64 width, double w, double v, const double *restrict u,
                        const double *restrict u_h, const double *restrict centre,
                        const double *restrict scale, const double *restrict q,
                        double *restrict sums)
{
#pragma GCC ivdep
    for (i64 f = 0; f < width; f++) {
        double exact = (u[f] - centre[f]) * scale[f], model = (u_h[f] - centre[f]) * scale[f];
        double error = exact - model, a = exact * exact, b = model * model;
        sums[f] += w * error;
        sums[width + f] += w * a;
        sums[2 * width + f] += w * b;
        sums[3 * width + f] += w * a * a;
        sums[4 * width + f] += v * error * error;
        sums[5 * width + f] += v * a * a;
        sums[6 * width + f] += v * a * b;
        sums[7 * width + f] += v * b * b;
        sums[8 * width + f] += v * a * q[f];
        sums[9 * width + f] += v * b * q[f];
    }
}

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
        for (i64 s = 0; s < samples; s++) {
            memcpy(u_h + s * width, mean + i * width, width * sizeof *mean);
            /* The samples lie too far apart for the processor to foresee their rows. */
            for (i64 f = 0; f < width; f += LANES)
                __builtin_prefetch(u + (s * nodes + i) * width + f, 0, 2);
            for (i64 p = 0; p < size; p += LANES)
                __builtin_prefetch(y + (i + 1) * node_step + s * sample_step + p, 0, 2);
        }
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
            add_sample(width, weights[s], weights[s] * weights[s], u + (s * nodes + i) * width, row,
                       centre + i * width, scale, q + s * width, sums + SUMS * i * width);
        }
    }
}
