/* Gaussian elimination: a triangular nest that updates one row from another. */
#include "kernel.h"

static void factor(int n, double *a) {
    for (int k = 0; k < n; k++)
        for (int i = k + 1; i < n; i++) {
            a[i * n + k] /= a[k * n + k];
            for (int j = k + 1; j < n; j++) a[i * n + j] -= a[i * n + k] * a[k * n + j];
        }
}

static uint32_t run(int rounds) {
    int n = hidden(120);
    RANDOM(double, given, n * n, 10);
    RANDOM(double, a, n * n, 1);
    for (int step = 0; step < 5 * rounds; step++) {
        for (int i = 0; i < n * n; i++) a[i] = given[i];
        for (int i = 0; i < n; i++) a[i * n + i] = 10 * n + step;
        factor(n, a);
    }
    return checksum(a, n * n * sizeof *a);
}
