/* The inner loop of comparison.c, for registers of the type VECTOR. SIZED makes its name. */

/* A vector of the first `count` numbers at this address, and zeros. */
#define LOAD(address)                                                                              \
    ({                                                                                             \
        VECTOR loaded = {0};                                                                       \
        if (count == sizeof loaded / sizeof(double))                                               \
            loaded = *(const VECTOR *)(address);                                                   \
        else                                                                                       \
            for (int lane = 0; lane < count; lane++)                                               \
                loaded[lane] = (address)[lane];                                                    \
        loaded;                                                                                    \
    })

/* Up to a register of columns at one node, whose sums stay in registers. comparison.py names the sums.
   The samples lie too far apart for the processor to foresee the next node's u and y. */
INLINED void SIZED(add_samples)(i64 count, i64 samples, i64 width, const double *weights,
                                const double *u, i64 u_step, const double *u_h,
                                const double *centre, const double *scale, const double *q,
                                const double *next_y, i64 y_step, double *sums)
{
    VECTOR middle = LOAD(centre), unit = LOAD(scale), found[SUMS] = {0};
    for (i64 s = 0; s < samples; s++) {
        __builtin_prefetch(u + s * u_step + width, 0, 2);
        __builtin_prefetch(next_y + s * y_step, 0, 2);
        __builtin_prefetch(next_y + s * y_step + width, 0, 2);
        VECTOR exact = (LOAD(u + s * u_step) - middle) * unit;
        VECTOR model = (LOAD(u_h + s * width) - middle) * unit;
        VECTOR a = exact * exact, wa = weights[s] * a, wb = weights[s] * model * model;
        VECTOR we = weights[s] * (exact - model), wq = weights[s] * LOAD(q + s * width);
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

#undef VECTOR
#undef SIZED
