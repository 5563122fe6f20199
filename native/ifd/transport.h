/* The socket to a token. No call here waits past its deadline. */
#pragma once
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/socket.h>

struct address {
    struct sockaddr_storage where;
    socklen_t size;
    struct sockaddr_storage adapter; /* ours, for Bluetooth */
};

/* Milliseconds on a clock that goes on while the machine sleeps. */
int64_t now(void);

/* "unix:/path", or "l2cap:TOKEN@ADAPTER" with two Bluetooth addresses. */
bool transport_parse(const char *name, struct address *address);

/* False at the deadline, or once `stop` is readable. Either descriptor may be -1. */
bool transport_wait(int socket, short events, int stop, int64_t deadline);

/* A socket that never blocks, or -1. Over Bluetooth it is authenticated and encrypted. */
int transport_connect(const struct address *address, int stop);

bool transport_send(int socket, const uint8_t *data, size_t size, int64_t deadline);
