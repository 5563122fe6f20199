/* Getting a ticket with the card that has just logged in. */
#pragma once
#include <security/pam_modules.h>

#define GRANT_FD 3 /* from which kinit's copy of this module reads the daemon's "ticket" prompt */

/* Runs kinit as the user, in the background. It needs no PIN: the daemon signs for it. */
void get_ticket(pam_handle_t *pamh, const char *grant);
