// What each program is given: a buffer of pseudo-random bytes, after their number.

#include <stdint.h>

struct packet {
    uint64_t length;
    uint8_t data[];
};

uint64_t program(struct packet *packet);
