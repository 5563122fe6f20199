/* Fuzzes the parser of replies: with libFuzzer, or by itself from a fixed seed. */
#include "wire.h"

#include <assert.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static unsigned long parsed;

int LLVMFuzzerTestOneInput(const uint8_t *input, size_t size)
{
    static uint8_t copy[WIRE_MAX_FIELD];
    struct reply reply, early;
    ssize_t length;
    for (; (length = wire_parse(input, size, &reply)) > 0; parsed++) {
        assert((size_t)length <= size && length <= WIRE_MAX_MESSAGE);
        assert(wire_parse(input, (size_t)length - 1, &early) == 0);
        if (reply.size) {
            assert(reply.data + reply.size <= input + length);
            memcpy(copy, reply.data, reply.size);
        }
        input += length, size -= (size_t)length;
    }
    assert(length < 0 || size < WIRE_MAX_MESSAGE); /* or the link's buffer would overflow */
    return 0;
}

#ifndef LIBFUZZER
int main(void)
{
    static const uint8_t telling[] = {0, 0, 0, 0, 0, 0, 1, 2, 3, 4, 5, 6, 7, 8, 10, 11, 12, 0xFF};
    srandom(7206);
    for (int round = 0; round < 1000000; round++) {
        size_t size = (size_t)random() % (round % 2000 ? 48 : 2 * WIRE_MAX_MESSAGE);
        uint8_t *input = malloc(size); /* of just this size, so that ASan sees one byte too many */
        for (size_t i = 0; i < size; i++)
            input[i] = random() % 16 ? telling[(size_t)random() % sizeof telling] : (uint8_t)random();
        LLVMFuzzerTestOneInput(input, size);
        free(input);
    }
    printf("%lu replies parsed\n", parsed);
    return 0;
}
#endif
