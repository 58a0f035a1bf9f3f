/* The longest common subsequence: dynamic programming with a recurrence along each row. */
#include "kernel.h"

static int32_t longest(int n, const uint8_t *a, const uint8_t *b, int32_t *above, int32_t *row) {
    for (int j = 0; j <= n; j++) above[j] = 0;
    for (int i = 0; i < n; i++) {
        for (int j = 1; j <= n; j++)
            row[j] = a[i] == b[j - 1] ? above[j - 1] + 1 : above[j] > row[j - 1] ? above[j] : row[j - 1];
        for (int j = 1; j <= n; j++) above[j] = row[j];
    }
    return above[n];
}

static uint32_t run(int rounds) {
    int n = hidden(1000);
    RANDOM(uint8_t, a, n, 4);
    RANDOM(uint8_t, b, n, 4);
    RANDOM(int32_t, rows, 2 * n + 2, 1);
    uint32_t sum = 0;
    for (int step = 0; step < rounds; step++) {
        a[below(n)] = 4;
        sum += longest(n, a, b, rows, rows + n + 1);
    }
    return sum;
}
