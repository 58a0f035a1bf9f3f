/* Forward substitution. The sums are of floats, so they keep their order. */
#include "kernel.h"

static void solve(int n, const double *lower, const double *b, double *x) {
    for (int i = 0; i < n; i++) {
        x[i] = b[i];
        for (int j = 0; j < i; j++) x[i] -= lower[i * n + j] * x[j];
        x[i] /= lower[i * n + i];
    }
}

static uint32_t run(int rounds) {
    int n = hidden(160);
    RANDOM(double, lower, n * n, 10);
    RANDOM(double, b, n, 1000);
    RANDOM(double, x, n, 1);
    for (int i = 0; i < n; i++) lower[i * n + i] = 10 * n;
    for (int step = 0; step < 200 * rounds; step++) {
        solve(n, lower, b, x);
        b[step % n] += x[n - 1];
    }
    return checksum(x, n * sizeof *x);
}
