/* One token: a thread that keeps the connection and listens, and what pcscd is shown of it. */
#pragma once
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

struct link;

struct call {
    uint8_t function;
    const char *layout; /* see wire_request */
    unsigned long numbers[5];
    const uint8_t *data;
    size_t size;
    bool needs_card;
    int seconds;
    uint8_t *answer;
    size_t room;
    size_t answered; /* set by link_call */
};

/* NULL for a bad name. The token need not be there. */
struct link *link_open(const char *name);
void link_close(struct link *link);

bool link_has_card(struct link *link);

/* For pcscd's event thread: returns when link_has_card has changed, on link_wake, or in time. */
void link_wait(struct link *link, int milliseconds);
void link_wake(struct link *link);

/* One at a time. Returns an IFD response code. */
long link_call(struct link *link, struct call *call);
