/* The messages of NIST IR 7206, appendix D. docs/token.md has their layouts. */
#pragma once
#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>

enum {
    WIRE_GET_CAPABILITIES = 3,
    WIRE_SET_CAPABILITIES,
    WIRE_SET_PROTOCOL,
    WIRE_POWER,
    WIRE_TRANSMIT,
    WIRE_OLD_CONTROL,
    WIRE_CONTROL = 10,
    WIRE_SLOT_EVENTS,
};

#define WIRE_MAX_FIELD 65548 /* an extended APDU */
#define WIRE_MAX_MESSAGE (WIRE_MAX_FIELD + 32)

struct reply {
    uint8_t function;
    uint32_t code;
    uint32_t counter; /* of a slot event */
    const uint8_t *data;
    size_t size;
};

/* The length of the reply at the start of the input; 0 if it is incomplete, -1 if it is bad. */
ssize_t wire_parse(const uint8_t *input, size_t size, struct reply *reply);

/*
 * Writes a request for slot 0 into WIRE_MAX_MESSAGE bytes, and returns its length. Each D and B of
 * the layout takes one of the numbers, as four bytes or one; its V, if any, takes the data.
 */
size_t wire_request(uint8_t *output, uint8_t function, const char *layout,
                    const unsigned long *numbers, const uint8_t *data, size_t size);
