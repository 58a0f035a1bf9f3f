// Reads the buffer as a table of flows, and sums the sizes of those that a firewall's rules accept.

#include "packet.h"

struct flow {
    uint32_t source;
    uint32_t destination;
    uint16_t port;
    uint16_t size;
    uint8_t protocol;
    uint8_t time_to_live;
    uint16_t flags;
};

static int is_accepted(const struct flow *flow) {
    if (flow->time_to_live < 2 || flow->source >> 24 == 10)
        return 0;
    if (flow->protocol == 6 || flow->protocol == 17)
        return flow->port < 1024;
    return (flow->flags & 1) && flow->destination >> 28 != 14;
}

uint64_t program(struct packet *packet) {
    const struct flow *flows = (const struct flow *)packet->data;
    uint64_t count = packet->length / sizeof(struct flow);
    uint64_t accepted = 0;
    for (uint64_t i = 0; i < count; i++)
        if (is_accepted(&flows[i]))
            accepted += flows[i].size;
    return accepted;
}
