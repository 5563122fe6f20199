#include "secret.h"

#include <stdlib.h>
#include <string.h>

void discard(char **secret)
{
    if (*secret)
        explicit_bzero(*secret, strlen(*secret));
    free(*secret);
    *secret = NULL;
}

static void release(pam_handle_t *pamh, void *data, int status)
{
    char *secret = data;
    (void)pamh, (void)status;
    discard(&secret);
}

void keep(pam_handle_t *pamh, const char *name, const char *secret)
{
    char *copy = secret ? strdup(secret) : NULL;
    if (pam_set_data(pamh, name, copy, release) != PAM_SUCCESS)
        discard(&copy);
}

const char *kept(pam_handle_t *pamh, const char *name)
{
    const void *data = NULL;
    return pam_get_data(pamh, name, &data) == PAM_SUCCESS ? data : NULL;
}
