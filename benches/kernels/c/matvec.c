/* An integer matrix times a vector: a reduction in each row. */
#include "kernel.h"

static void multiply(int n, const int32_t *a, const int32_t *x, int32_t *y) {
    for (int i = 0; i < n; i++) {
        int32_t sum = i;
        for (int j = 0; j < n; j++) sum += a[i * n + j] * x[j];
        y[i] = sum;
    }
}

static uint32_t run(int rounds) {
    int n = hidden(150);
    RANDOM(int32_t, a, n * n, 1000);
    RANDOM(int32_t, x, n, 1000);
    RANDOM(int32_t, y, n, 1000);
    for (int step = 0; step < 80 * rounds; step++) {
        multiply(n, a, x, y);
        multiply(n, a, y, x);
    }
    return checksum(x, n * sizeof *x);
}
