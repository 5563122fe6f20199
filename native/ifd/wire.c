#include "wire.h"

#include <string.h>

static uint32_t get(const uint8_t *at)
{
    return at[0] | (uint32_t)at[1] << 8 | (uint32_t)at[2] << 16 | (uint32_t)at[3] << 24;
}

static uint8_t *put(uint8_t *at, unsigned long number, int size)
{
    for (int i = 0; i < size; i++)
        *at++ = (uint8_t)(number >> 8 * i);
    return at;
}

ssize_t wire_parse(const uint8_t *input, size_t size, struct reply *reply)
{
    size_t end = 5; /* the function and the response code */
    if (size == 0)
        return 0;
    *reply = (struct reply){.function = input[0]};
    switch (reply->function) {
    case WIRE_SET_CAPABILITIES:
    case WIRE_SET_PROTOCOL:
        break;
    case WIRE_SLOT_EVENTS:
        end += 4;
        reply->counter = size < end ? 0 : get(input + 5);
        break;
    case WIRE_GET_CAPABILITIES:
    case WIRE_POWER:
    case WIRE_TRANSMIT:
    case WIRE_OLD_CONTROL:
    case WIRE_CONTROL:
        end += 4;
        if (size < end)
            return 0;
        reply->data = input + end;
        reply->size = get(input + 5);
        if (reply->size > WIRE_MAX_FIELD)
            return -1;
        end += reply->size + (reply->function == WIRE_TRANSMIT ? 8 : 0);
        break;
    default:
        return -1;
    }
    if (size < end)
        return 0;
    reply->code = get(input + 1);
    return (ssize_t)end;
}

size_t wire_request(uint8_t *output, uint8_t function, const char *layout,
                    const unsigned long *numbers, const uint8_t *data, size_t size)
{
    uint8_t *at = put(put(output, function, 1), 0, 4);
    for (; *layout; layout++) {
        if (*layout != 'V') {
            at = put(at, *numbers++, *layout == 'D' ? 4 : 1);
            continue;
        }
        at = put(at, size, 4);
        if (size)
            at = (uint8_t *)memcpy(at, data, size) + size;
    }
    return (size_t)(at - output);
}
