#include "bus.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#define CALL_TIMEOUT (2 * SECOND) /* a daemon that hangs counts as absent */
#define RESTART_TIME (4 * SECOND) /* after a crash; the unit waits for half of it */
#define SYSTEMD "org.freedesktop.systemd1"
#define UNIT "/org/freedesktop/systemd1/unit/handlerd_2eservice"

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

static bool is_restarting(sd_bus *bus)
{
    char *state = NULL;
    uint32_t crashes = 0; /* one that keeps failing is not worth waiting for */
    if (sd_bus_get_property_trivial(bus, SYSTEMD, UNIT, SYSTEMD ".Service", "NRestarts", NULL, 'u',
                                    &crashes) >= 0 && crashes < 4)
        sd_bus_get_property_string(bus, SYSTEMD, UNIT, SYSTEMD ".Unit", "ActiveState", NULL, &state);
    bool restarting = state && strstr(state, "activating"); /* or "deactivating" */
    free(state);
    return restarting;
}

static bool has_owner(sd_bus *bus, sd_bus_message **owner)
{
    return sd_bus_call_method(bus, BUS, "/", BUS, "GetNameOwner", NULL, owner, "s", NAME) >= 0;
}

/* A restart of the daemon locks the screen, and KDE's locker then starts its prompt at once. */
sd_bus_message *find_daemon(sd_bus *bus)
{
    sd_bus_message *owner = NULL;
    bool restarting = true;
    for (uint64_t deadline = now() + RESTART_TIME; !has_owner(bus, &owner) && restarting;)
        if ((restarting = now() < deadline && is_restarting(bus)))
            usleep(SECOND / 20);
    return owner;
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
