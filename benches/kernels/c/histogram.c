/* Histogram equalisation: subscripts that are data, and a prefix sum. */
#include "kernel.h"

static void equalise(int n, const uint8_t *from, uint8_t *to) {
    uint32_t counts[256];
    for (int i = 0; i < 256; i++) counts[i] = 0;
    for (int i = 0; i < n; i++) counts[from[i]]++;
    for (int i = 1; i < 256; i++) counts[i] += counts[i - 1];
    for (int i = 0; i < 256; i++) counts[i] = counts[i] * 255 / n;
    for (int i = 0; i < n; i++) to[i] = counts[from[i]];
}

static uint32_t run(int rounds) {
    int n = hidden(8000);
    RANDOM(uint8_t, a, n, 200);
    RANDOM(uint8_t, b, n, 1);
    for (int step = 0; step < 120 * rounds; step++) {
        equalise(n, a, b);
        equalise(n, b, a);
    }
    return checksum(a, n);
}
