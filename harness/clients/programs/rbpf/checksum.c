// The Internet checksum of RFC 1071.

#include "packet.h"

uint64_t program(struct packet *packet) {
    uint64_t sum = 0;
    for (uint64_t i = 0; i + 1 < packet->length; i += 2)
        sum += packet->data[i] << 8 | packet->data[i + 1];
    while (sum >> 16)
        sum = (sum & 0xffff) + (sum >> 16);
    return ~sum & 0xffff;
}
