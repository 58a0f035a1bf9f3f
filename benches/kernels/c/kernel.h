/* Each kernel defines `run`. Its arrays come from the heap, and no compiler can see their sizes. */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

static uint32_t run(int rounds);

int main(int argc, char **argv) {
    printf("%08x\n", run(argc > 1 ? atoi(argv[1]) : 1));
}

static int hidden(int size) {
    return size + (getenv("KERNELS_GROW") != NULL);
}

static uint32_t below(uint32_t limit) {
    static uint32_t state = 1;
    state = state * 1664525 + 1013904223;
    return (state >> 8) % limit;
}

/* Declares an array of `count` random whole numbers below `limit`. */
#define RANDOM(type, name, count, limit)             \
    type *name = malloc((count) * sizeof(type));     \
    for (int at = 0; at < (count); at++) name[at] = below(limit)

static uint32_t checksum(const void *bytes, size_t size) {
    uint32_t sum = 0;
    for (size_t at = 0; at < size; at++) sum = sum * 31 + ((const uint8_t *)bytes)[at];
    return sum;
}
