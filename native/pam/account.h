/* Letting the card say who is logging in. */
#pragma once
#include <security/pam_modules.h>

/* Sets PAM_USER if it is missing or blank, and the inserted cards have an owner. */
void name_account(pam_handle_t *pamh);
