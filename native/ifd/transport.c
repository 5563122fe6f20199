#include "transport.h"

#include <bluetooth/bluetooth.h>
#include <bluetooth/l2cap.h>
#include <errno.h>
#include <poll.h>
#include <stdio.h>
#include <string.h>
#include <sys/un.h>
#include <time.h>
#include <unistd.h>

#define PSM 0x1C27
#define CONNECT_TIMEOUT 15000

int64_t now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_BOOTTIME, &time);
    return (int64_t)time.tv_sec * 1000 + time.tv_nsec / 1000000;
}

static bool parse_radio(const char *text, uint16_t psm, struct sockaddr_storage *where)
{
    struct sockaddr_l2 radio = {.l2_family = AF_BLUETOOTH, .l2_psm = htobs(psm)};
    uint8_t *b = radio.l2_bdaddr.b;
    int count = sscanf(text, "%2hhx:%2hhx:%2hhx:%2hhx:%2hhx:%2hhx", b + 5, b + 4, b + 3, b + 2,
                       b + 1, b);
    memcpy(where, &radio, sizeof radio);
    return count == 6;
}

bool transport_parse(const char *name, struct address *address)
{
    struct sockaddr_un local = {.sun_family = AF_UNIX};
    const char *at = strchr(name, '@');

    if (strncmp(name, "unix:/", 6) == 0 && strlen(name + 5) < sizeof local.sun_path) {
        strcpy(local.sun_path, name + 5);
        memcpy(&address->where, &local, address->size = sizeof local);
        return true;
    }
    address->size = sizeof(struct sockaddr_l2);
    return strncmp(name, "l2cap:", 6) == 0 && at && parse_radio(name + 6, PSM, &address->where) &&
           parse_radio(at + 1, 0, &address->adapter);
}

bool transport_wait(int socket, short events, int stop, int64_t deadline)
{
    struct pollfd watched[] = {{.fd = socket, .events = events}, {.fd = stop, .events = POLLIN}};
    for (int64_t left = deadline - now(); left > 0; left = deadline - now()) {
        if (poll(watched, 2, (int)left) > 0)
            return !watched[1].revents && now() < deadline;
    }
    return false;
}

/* The key of the pairing is with one adapter. */
static bool secure_radio(int fd, const struct address *address)
{
    const struct bt_security security = {.level = BT_SECURITY_HIGH};
    return bind(fd, (const void *)&address->adapter, address->size) == 0 &&
           setsockopt(fd, SOL_BLUETOOTH, BT_SECURITY, &security, sizeof security) == 0;
}

int transport_connect(const struct address *address, int stop)
{
    bool radio = address->where.ss_family == AF_BLUETOOTH;
    int kind = (radio ? SOCK_SEQPACKET : SOCK_STREAM) | SOCK_NONBLOCK | SOCK_CLOEXEC;
    int fd = socket(address->where.ss_family, kind, 0), error = 0;
    socklen_t size = sizeof error;

    if (fd < 0)
        return -1;
    if ((!radio || secure_radio(fd, address)) &&
        (connect(fd, (const void *)&address->where, address->size) == 0 || errno == EINPROGRESS) &&
        transport_wait(fd, POLLOUT, stop, now() + CONNECT_TIMEOUT) &&
        getsockopt(fd, SOL_SOCKET, SO_ERROR, &error, &size) == 0 && !error)
        return fd;
    close(fd);
    return -1;
}

bool transport_send(int socket, const uint8_t *data, size_t size, int64_t deadline)
{
    struct l2cap_options options = {0};
    socklen_t length = sizeof options;
    bool packets = getsockopt(socket, SOL_L2CAP, L2CAP_OPTIONS, &options, &length) == 0;
    size_t most = packets && options.omtu ? options.omtu : size;

    while (size && transport_wait(socket, POLLOUT, -1, deadline)) {
        ssize_t sent = send(socket, data, size < most ? size : most, MSG_NOSIGNAL);
        if (sent < 0 && errno != EAGAIN && errno != EINTR)
            break;
        if (sent > 0)
            data += sent, size -= (size_t)sent;
    }
    return size == 0;
}
