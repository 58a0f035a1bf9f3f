/* A stencil on bytes, which sums in a wider type. */
#include "kernel.h"

static void blur(int n, const uint8_t *from, uint8_t *to) {
    for (int i = 1; i < n - 1; i++) to[i] = (from[i - 1] + 2 * from[i] + from[i + 1] + 2) >> 2;
}

static uint32_t run(int rounds) {
    int n = hidden(20000);
    RANDOM(uint8_t, a, n, 256);
    RANDOM(uint8_t, b, n, 256);
    for (int step = 0; step < 80 * rounds; step++) {
        blur(n, a, b);
        blur(n, b, a);
    }
    return checksum(a, n);
}
