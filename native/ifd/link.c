#define _GNU_SOURCE
#include "link.h"

#include "transport.h"
#include "wire.h"

#include <errno.h>
#include <fcntl.h>
#include <ifdhandler.h>
#include <poll.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <unistd.h>

#define SILENCE 2500 /* a token speaks at least once a second */
#define FIRST_PAUSE 50
#define LONGEST_PAUSE 1000
#define PACKET 0x10000 /* the largest of L2CAP, which a shorter read would cut */
#define PENDING (-1)

struct link {
    struct address address;
    pthread_t thread;
    int stop;
    uint8_t input[WIRE_MAX_MESSAGE + PACKET]; /* the thread's own */
    uint8_t output[WIRE_MAX_MESSAGE];         /* the caller's own */

    pthread_mutex_t lock; /* for all below */
    pthread_cond_t changed;
    int socket; /* -1 until the token has said what is in its slot */
    bool present;
    uint32_t counter;
    /*
     * pcscd asks for presence from several threads, but only its event thread counts a removal.
     * So a card that has left stays `gone` until that thread has been round with `shown` false.
     */
    bool shown, gone, woken;
    struct call *call;
    long result;
};

static struct timespec after(int64_t milliseconds)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    milliseconds += time.tv_nsec / 1000000;
    return (struct timespec){time.tv_sec + milliseconds / 1000, milliseconds % 1000 * 1000000};
}

static bool sleep_until(struct link *link, const struct timespec *deadline)
{
    return pthread_cond_clockwait(&link->changed, &link->lock, CLOCK_MONOTONIC, deadline) == 0;
}

/* Only codes that mean nothing to pcscd but an error; IFD_NO_SUCH_DEVICE would drop the reader. */
static long harmless(uint32_t code)
{
    bool known = code == IFD_SUCCESS || (code >= IFD_ERROR_TAG && code <= IFD_NOT_SUPPORTED) ||
                 code == IFD_ICC_NOT_PRESENT || code == IFD_ERROR_INSUFFICIENT_BUFFER;
    return known ? (long)code : IFD_COMMUNICATION_ERROR;
}

/* With the lock held. False if the token had no business sending this. */
static bool take(struct link *link, int socket, const struct reply *reply)
{
    struct call *call = link->call;
    if (reply->function == WIRE_SLOT_EVENTS) {
        bool present = reply->code == IFD_ICC_PRESENT;
        if (link->socket == socket && present == link->present && reply->counter == link->counter)
            return true; /* a sign of life */
        link->socket = socket;
        link->present = present;
        link->counter = reply->counter;
        link->gone = true;
    } else if (!call || call->function != reply->function || link->result != PENDING) {
        return false;
    } else if (reply->size > call->room) {
        link->result = IFD_ERROR_INSUFFICIENT_BUFFER;
    } else {
        link->result = harmless(reply->code);
        if (link->result == IFD_SUCCESS && (call->answered = reply->size))
            memcpy(call->answer, reply->data, reply->size);
    }
    pthread_cond_broadcast(&link->changed);
    return true;
}

/* Until the link fails. Only a whole message breaks the silence. */
static void listen_to(struct link *link, int socket)
{
    int64_t deadline = now() + SILENCE;
    size_t size = wire_request(link->input, WIRE_SLOT_EVENTS, "", NULL, NULL, 0);
    if (!transport_send(socket, link->input, size, deadline))
        return;
    for (size = 0; transport_wait(socket, POLLIN, link->stop, deadline);) {
        ssize_t count = recv(socket, link->input + size, PACKET, 0);
        if (count == 0 || (count < 0 && errno != EAGAIN && errno != EINTR))
            return;
        size += count > 0 ? (size_t)count : 0;

        struct reply reply;
        size_t used = 0;
        while ((count = wire_parse(link->input + used, size - used, &reply)) > 0) {
            pthread_mutex_lock(&link->lock);
            bool expected = take(link, socket, &reply);
            pthread_mutex_unlock(&link->lock);
            if (!expected)
                return;
            used += (size_t)count;
            deadline = now() + SILENCE;
        }
        if (count < 0)
            return;
        memmove(link->input, link->input + used, size -= used);
    }
}

static void *keep_connected(void *argument)
{
    struct link *link = argument;
    int pause = FIRST_PAUSE;
    do {
        int socket = transport_connect(&link->address, link->stop);
        pause = pause * 2 < LONGEST_PAUSE ? pause * 2 : LONGEST_PAUSE;
        if (socket < 0)
            continue;
        listen_to(link, socket);
        pthread_mutex_lock(&link->lock);
        if (link->socket >= 0)
            pause = FIRST_PAUSE;
        if (link->result == PENDING)
            link->result = link->present ? IFD_ICC_NOT_PRESENT : IFD_COMMUNICATION_ERROR;
        link->socket = -1;
        link->present = false;
        link->gone = true;
        pthread_cond_broadcast(&link->changed);
        pthread_mutex_unlock(&link->lock);
        shutdown(socket, SHUT_RDWR); /* a caller may be sending on a copy */
        close(socket);
    } while (!transport_wait(link->stop, POLLIN, -1, now() + pause));
    return NULL;
}

struct link *link_open(const char *name)
{
    struct link *link = calloc(1, sizeof *link);
    if (!link)
        return NULL;
    link->socket = -1;
    link->stop = eventfd(0, EFD_CLOEXEC);
    pthread_mutex_init(&link->lock, NULL);
    pthread_cond_init(&link->changed, NULL);
    if (link->stop >= 0 && transport_parse(name, &link->address) &&
        pthread_create(&link->thread, NULL, keep_connected, link) == 0)
        return link;
    close(link->stop);
    free(link);
    return NULL;
}

void link_close(struct link *link)
{
    eventfd_write(link->stop, 1);
    pthread_join(link->thread, NULL);
    close(link->stop);
    free(link);
}

bool link_has_card(struct link *link)
{
    pthread_mutex_lock(&link->lock);
    bool has_card = link->shown && !link->gone;
    pthread_mutex_unlock(&link->lock);
    return has_card;
}

void link_wait(struct link *link, int milliseconds)
{
    struct timespec deadline = after(milliseconds);
    pthread_mutex_lock(&link->lock);
    do {
        if (link->shown ? link->gone : link->present) {
            link->shown = !link->shown;
            link->gone = false;
            break;
        }
    } while (!link->woken && sleep_until(link, &deadline));
    link->woken = false;
    pthread_mutex_unlock(&link->lock);
}

void link_wake(struct link *link)
{
    pthread_mutex_lock(&link->lock);
    link->woken = true;
    pthread_cond_broadcast(&link->changed);
    pthread_mutex_unlock(&link->lock);
}

long link_call(struct link *link, struct call *call)
{
    struct timespec deadline = after(call->seconds * 1000);
    if (call->size > WIRE_MAX_FIELD)
        return IFD_ERROR_INSUFFICIENT_BUFFER;

    pthread_mutex_lock(&link->lock);
    bool had_card = link->shown && !link->gone;
    int socket = had_card || !call->needs_card ? fcntl(link->socket, F_DUPFD_CLOEXEC, 0) : -1;
    if (socket >= 0) {
        link->call = call;
        link->result = PENDING;
    }
    pthread_mutex_unlock(&link->lock);
    if (socket < 0)
        return call->needs_card ? IFD_ICC_NOT_PRESENT : IFD_COMMUNICATION_ERROR;

    size_t size = wire_request(link->output, call->function, call->layout, call->numbers,
                               call->data, call->size);
    bool sent = transport_send(socket, link->output, size, now() + SILENCE);
    explicit_bzero(link->output, size); /* it may hold a PIN */

    /* pcscd cannot report a removal during a call, so a removal ends the call. */
    pthread_mutex_lock(&link->lock);
    while (sent && link->result == PENDING && !(had_card && (link->gone || !link->shown)) &&
           sleep_until(link, &deadline))
        ;
    long result = link->result;
    if (result == PENDING) {
        result = link->gone || !link->shown ? IFD_ICC_NOT_PRESENT : IFD_RESPONSE_TIMEOUT;
        shutdown(socket, SHUT_RDWR); /* or the answer would be taken for the next one's */
        link->present = false;
        link->gone = true;
    }
    link->call = NULL;
    link->result = IFD_SUCCESS;
    pthread_cond_broadcast(&link->changed);
    pthread_mutex_unlock(&link->lock);
    close(socket);
    return result;
}
