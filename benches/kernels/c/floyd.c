/* Floyd and Warshall's shortest paths: a conditional in the inner loop. */
#include "kernel.h"

static void shorten(int n, int32_t *path) {
    for (int k = 0; k < n; k++)
        for (int i = 0; i < n; i++) {
            int32_t first = path[i * n + k];
            for (int j = 0; j < n; j++) {
                int32_t through = first + path[k * n + j];
                path[i * n + j] = through < path[i * n + j] ? through : path[i * n + j];
            }
        }
}

static uint32_t run(int rounds) {
    int n = hidden(100);
    RANDOM(int32_t, path, n * n, 10000);
    for (int step = 0; step < 3 * rounds; step++) {
        for (int i = 0; i < n; i++) path[below(n * n)] = below(10000);
        shorten(n, path);
    }
    return checksum(path, n * n * sizeof *path);
}
