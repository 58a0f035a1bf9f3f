/* More single loops, of shapes that vectors.c lacks. */
#include "kernel.h"
#include <math.h>

KERNEL(uint8_t, absolute_differences, 8000, 10000) {
    uint32_t sum = 0;
    FOR(i, 0, n) sum += a[i] > b[i] ? a[i] - b[i] : b[i] - a[i];
    *(uint32_t *)c = sum;
}
KERNEL(uint8_t, alpha_blend, 8000, 5000) { FOR(i, 0, n) d[i] = (a[i] * c[i] + b[i] * (255 - c[i])) / 255; }
KERNEL(uint8_t, swap_red_and_blue, 2000, 20000) {
    FOR(i, 0, n) { uint8_t r = a[3 * i], g = a[3 * i + 1], z = a[3 * i + 2]; b[3 * i] = z; b[3 * i + 1] = g; b[3 * i + 2] = r; }
}
KERNEL(uint8_t, upper_case, 8000, 10000) { FOR(i, 0, n) b[i] = a[i] >= 'a' && a[i] <= 'z' ? a[i] - 32 : a[i]; }
KERNEL(uint8_t, sharpen, 8000, 5000) {
    FOR(i, 1, n) { int x = 3 * a[i] - a[i - 1] - a[i + 1]; b[i] = x < 0 ? 0 : x > 255 ? 255 : x; }
}
KERNEL(int16_t, mix_to_stereo, 2000, 30000) { FOR(i, 0, n) { c[2 * i] = (a[i] + b[i]) / 2; c[2 * i + 1] = a[i] - b[i]; } }
KERNEL(int16_t, samples_to_floats, 2000, 30000) { float *out = (float *)b; FOR(i, 0, n) out[i] = a[i] * (1.0f / 32768); }
KERNEL(int16_t, least_and_greatest, 4000, 20000) {
    int low = 1 << 20, high = -low;
    FOR(i, 0, n) { if (a[i] < low) low = a[i]; if (a[i] > high) high = a[i]; }
    c[0] = low; c[1] = high;
}
KERNEL(float, index_of_greatest, 2000, 30000) {
    float best = -1; int at = 0;
    FOR(i, 0, n) if (a[i] * b[i] > best) { best = a[i] * b[i]; at = i; }
    c[0] = at;
}
KERNEL(int32_t, first_match, 2000, 40000) { int at = -1; FOR(i, 0, n) if (a[i] == b[i] + 200 && at < 0) at = i; c[0] = at; }
KERNEL(int32_t, sum_of_positives, 2000, 30000) { int64_t sum = 0; FOR(i, 0, n) if (a[i] > 100) sum += a[i]; *(int64_t *)c = sum; }
KERNEL(float, copy_where_set, 2000, 20000) { FOR(i, 0, n) if (a[i] > 0.02f) c[i] = b[i] * d[i]; }
KERNEL(float, lengths_of_vectors, 1000, 30000) {
    FOR(i, 0, n) b[i] = sqrtf(a[3 * i] * a[3 * i] + a[3 * i + 1] * a[3 * i + 1] + a[3 * i + 2] * a[3 * i + 2]);
}
KERNEL(float, polynomial_of_column, 500, 40000) {
    FOR(i, 0, n) { float x = a[9 * i]; b[i] = ((((x * 0.1f + 0.2f) * x + 0.3f) * x + 0.4f) * x + 0.5f) / (x + 1); }
}
KERNEL(float, squared_distance, 2000, 20000) { float sum = 0; FOR(i, 0, n) sum += (a[i] - b[i]) * (a[i] - b[i]); c[0] = sum; }
KERNEL(double, shift_up, 2000, 30000) { for (int i = n; i > 0; i--) a[i] = a[i - 1] * 0.5 + b[i]; }
KERNEL(double, doubles_to_floats, 2000, 30000) { float *out = (float *)c; FOR(i, 0, n) out[i] = a[i] + b[i]; }
KERNEL(uint32_t, hash_each, 2000, 20000) {
    FOR(i, 0, n) { uint32_t x = __builtin_bswap32(a[i]) + i; x = (x ^ x >> 16) * 0x45d9f3b; b[i] = x << 13 | x >> 19; }
}
KERNEL(uint8_t, search_in_buffer, 1000, 60000) {
    uint8_t buffer[1024];
    FOR(i, 0, n) buffer[i] = a[i] | 1;
    buffer[n - 1] = 0;
    int at = 0;
    while (at < n && buffer[at] != 0) at++;
    *(int *)c = at;
}
