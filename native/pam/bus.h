/* Reaching the daemon. */
#pragma once
#include <stdbool.h>
#include <stdint.h>
#include <systemd/sd-bus.h>

#define BUS "org.freedesktop.DBus"
#define NAME "org.handlerd.Handler1"
#define PATH "/org/handlerd/Handler1"
#define EXPORT __attribute__((visibility("default")))
#define CLEANUP(function) __attribute__((cleanup(function)))
#define SECOND UINT64_C(1000000)

uint64_t now(void);

/* NULL if there is no bus. A call on it gives up after two seconds. */
sd_bus *open_bus(void);

/* The reply to GetNameOwner, or NULL. It waits while systemd is restarting the daemon. */
sd_bus_message *find_daemon(sd_bus *bus);

/* Writes strlen(text) / 2 bytes, and returns that number. */
size_t from_hex(const char *text, unsigned char *bytes);
