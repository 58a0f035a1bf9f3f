/* A matrix product whose inner loop runs along rows. */
#include "kernel.h"

static void multiply(int n, const float *a, const float *b, float *c) {
    for (int i = 0; i < n; i++) {
        for (int j = 0; j < n; j++) c[i * n + j] *= 0.5f;
        for (int k = 0; k < n; k++)
            for (int j = 0; j < n; j++) c[i * n + j] += a[i * n + k] * b[k * n + j];
    }
}

static uint32_t run(int rounds) {
    int n = hidden(100);
    RANDOM(float, a, n * n, 10);
    RANDOM(float, b, n * n, 10);
    RANDOM(float, c, n * n, 10);
    for (int step = 0; step < 3 * rounds; step++) multiply(n, a, b, c);
    return checksum(c, n * n * sizeof *c);
}
