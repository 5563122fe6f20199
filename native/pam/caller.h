/* Who is calling the PAM module, and from where. */
#pragma once
#include <security/pam_modules.h>
#include <stdbool.h>
#include <string.h>
#include <sys/types.h>

static inline bool same(const char *a, const char *b)
{
    return a && b && strcmp(a, b) == 0;
}

bool is_remote(pam_handle_t *pamh);

/* Whether this user is logged in at this machine already. */
bool has_session(pam_handle_t *pamh, const char *user);

/* False for a lock screen, and wherever the user's desktop, with its keyring, is open already. */
bool starts_session(pam_handle_t *pamh, const char *user);

/* The person's languages, by gettext's rules. Empty unless their terminal takes UTF-8. */
const char *language(void);

/* Who has started this program. su keeps their real user id, and sudo names them in PAM_RUSER. */
uid_t calling_uid(pam_handle_t *pamh);
