/* A five-point stencil, from one grid to another. */
#include "kernel.h"

static void relax(int n, const double *from, double *to) {
    for (int i = 1; i < n - 1; i++)
        for (int j = 1; j < n - 1; j++)
            to[i * n + j] = 0.25 * (from[i * n + j - 1] + from[i * n + j + 1] + from[(i - 1) * n + j] + from[(i + 1) * n + j]);
}

static uint32_t run(int rounds) {
    int n = hidden(120);
    RANDOM(double, a, n * n, 100);
    RANDOM(double, b, n * n, 100);
    for (int step = 0; step < 60 * rounds; step++) {
        relax(n, a, b);
        relax(n, b, a);
    }
    return checksum(a, n * n * sizeof *a);
}
