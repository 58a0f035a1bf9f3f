// Counts the bytes in 32 buckets on the stack, and gives the largest count.

#include "packet.h"

uint64_t program(struct packet *packet) {
    uint32_t buckets[32] = {0};
    for (uint64_t i = 0; i < packet->length; i++)
        buckets[packet->data[i] >> 3]++;

    uint32_t largest = 0;
    for (int i = 0; i < 32; i++)
        if (buckets[i] > largest)
            largest = buckets[i];
    return largest;
}
