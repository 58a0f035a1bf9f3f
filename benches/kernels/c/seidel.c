/* The same stencil in place, so each element waits for the last. */
#include "kernel.h"

static void relax(int n, double *a) {
    for (int i = 1; i < n - 1; i++)
        for (int j = 1; j < n - 1; j++)
            a[i * n + j] = 0.25 * (a[i * n + j - 1] + a[i * n + j + 1] + a[(i - 1) * n + j] + a[(i + 1) * n + j]);
}

static uint32_t run(int rounds) {
    int n = hidden(120);
    RANDOM(double, a, n * n, 100);
    for (int step = 0; step < 80 * rounds; step++) relax(n, a);
    return checksum(a, n * n * sizeof *a);
}
