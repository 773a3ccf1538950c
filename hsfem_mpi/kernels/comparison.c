/* Exact solutions against the reduced model's, node by node. */
#include "native.h"

#define SUMS 10

void expand(i64 first, i64 last, i64 size, i64 width, const i64 *start, const double *functions,
            const double *alpha, const double *c, double *z);

/* A vector of the first `count` numbers at this address, and zeros. */
#define LOAD(address)                                                                              \
    ({                                                                                             \
        lanes loaded = {0};                                                                        \
        if (count == LANES)                                                                        \
            loaded = *(const lanes *)(address);                                                    \
        else                                                                                       \
            for (int lane = 0; lane < count; lane++)                                               \
                loaded[lane] = (address)[lane];                                                    \
        loaded;                                                                                    \
    })

/* Up to LANES columns at one node, whose sums stay in registers. comparison.py names the sums.
   The samples lie too far apart for the processor to foresee the next node's u and y. */
INLINED void add_samples(i64 count, i64 samples, i64 width, const double *weights, const double *u,
                         i64 u_step, const double *u_h, const double *centre, const double *scale,
                         const double *q, const double *next_y, i64 y_step, double *sums)
{
    lanes middle = LOAD(centre), unit = LOAD(scale), found[SUMS] = {0};
    for (i64 s = 0; s < samples; s++) {
        __builtin_prefetch(u + s * u_step + width, 0, 2);
        __builtin_prefetch(next_y + s * y_step, 0, 2);
        __builtin_prefetch(next_y + s * y_step + width, 0, 2);
        lanes exact = (LOAD(u + s * u_step) - middle) * unit;
        lanes model = (LOAD(u_h + s * width) - middle) * unit;
        lanes a = exact * exact, wa = weights[s] * a, wb = weights[s] * model * model;
        lanes we = weights[s] * (exact - model), wq = weights[s] * LOAD(q + s * width);
        found[0] += we;
        found[1] += wa;
        found[2] += wb;
        found[3] += wa * a;
        found[4] += we * we;
        found[5] += wa * wa;
        found[6] += wa * wb;
        found[7] += wb * wb;
        found[8] += wa * wq;
        found[9] += wb * wq;
    }
#pragma GCC unroll 10
    for (int k = 0; k < SUMS; k++) {
        __builtin_prefetch(sums + (SUMS + k) * width, 1, 2);
        for (int lane = 0; lane < count; lane++)
            sums[k * width + lane] += found[k][lane];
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
        for (i64 f = 0; f < width; f += LANES) {
            i64 at = i * width + f;
#define ADD(count)                                                                                 \
    add_samples(count, samples, width, weights, u + at, nodes * width, u_h + f, centre + at,       \
                scale + f, q + f, y + (i + 1) * node_step + f, sample_step,                        \
                sums + SUMS * i * width + f)
            if (width - f >= LANES)
                ADD(LANES);
            else if (width == 1) /* A constant count keeps a lone forcing's loads in registers. */
                ADD(1);
            else
                ADD(width - f);
        }
    }
}
