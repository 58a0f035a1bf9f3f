// The 32-bit FNV-1a hash.

#include "packet.h"

uint64_t program(struct packet *packet) {
    uint32_t hash = 2166136261u;
    for (uint64_t i = 0; i < packet->length; i++)
        hash = (hash ^ packet->data[i]) * 16777619u;
    return hash;
}
