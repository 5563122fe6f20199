/* The account's password, which the daemon keeps encrypted to its cards. */
#pragma once
#include <security/pam_modules.h>
#include <stdbool.h>

/* The daemon has opened it, and gives it in hexadecimal. */
void take_password(pam_handle_t *pamh, const char *hex);

/* No module has accepted the person so far, and those that are left take only passwords. */
void note_that_password_follows(pam_handle_t *pamh);

/* After a login by PIN, put it in PAM_AUTHTOK. After any other, note what is there. */
void pass_password_on(pam_handle_t *pamh, bool by_card);

/* The login has completed, so the password that was noted can be stored. */
void store_noted_password(pam_handle_t *pamh);

/* PAM_AUTHTOK has become the account's password. */
void store_new_password(pam_handle_t *pamh);

void forget_passwords(pam_handle_t *pamh);
