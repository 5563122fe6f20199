#include "bus.h"

#include <errno.h>
#include <stdlib.h>
#include <time.h>

#define CALL_TIMEOUT (2 * SECOND) /* a daemon that hangs counts as absent */

uint64_t now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (uint64_t)time.tv_sec * SECOND + (uint64_t)time.tv_nsec / 1000;
}

/* Left to itself, sd-bus waits a minute and a half for a bus that hangs. */
static bool becomes_ready(sd_bus *bus)
{
    uint64_t deadline = now() + CALL_TIMEOUT;
    for (uint64_t time = now(); time < deadline; time = now()) {
        int status = sd_bus_process(bus, NULL);
        if (sd_bus_is_ready(bus) > 0)
            return sd_bus_set_method_call_timeout(bus, CALL_TIMEOUT) >= 0;
        if (status == 0)
            status = sd_bus_wait(bus, deadline - time);
        if (status < 0 && status != -EINTR)
            break;
    }
    return false;
}

sd_bus *open_bus(void)
{
    sd_bus *bus = NULL;
    /* In a setuid program this ignores the caller's DBUS_SYSTEM_BUS_ADDRESS. */
    return sd_bus_open_system(&bus) >= 0 && becomes_ready(bus) ? bus : sd_bus_close_unref(bus);
}

size_t from_hex(const char *text, unsigned char *bytes)
{
    size_t count = 0;
    for (; text[0] && text[1]; text += 2) {
        char pair[] = {text[0], text[1], 0};
        bytes[count++] = (unsigned char)strtoul(pair, NULL, 16);
    }
    return count;
}
