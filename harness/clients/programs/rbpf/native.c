// Runs a program natively on the packet in standard input, and prints what it returns.

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "packet.h"

int main(void) {
    uint64_t length;
    if (fread(&length, sizeof length, 1, stdin) != 1)
        return 1;
    struct packet *packet = malloc(sizeof *packet + length);
    if (!packet || fread(packet->data, 1, length, stdin) != length)
        return 1;
    packet->length = length;
    printf("%" PRIu64 "\n", program(packet));
}
