/* Text that is kept with the PAM handle from one call to a later one, and wiped afterwards. */
#pragma once
#include <security/pam_modules.h>

void discard(char **secret);

/* Keeps a copy under this name. NULL wipes what was kept. */
void keep(pam_handle_t *pamh, const char *name, const char *secret);

/* NULL if nothing is kept. */
const char *kept(pam_handle_t *pamh, const char *name);
