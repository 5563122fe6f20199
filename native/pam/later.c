#include "later.h"

#include <libintl.h>
#include <stdlib.h>

#include "caller.h"

#define SAVED "org.handlerd.Handler1.conversation"
#define QUESTION "Password: " /* libpam's, which modules copy */

static int filter(int count, const struct pam_message **messages, struct pam_response **responses,
                  void *data)
{
    const struct pam_conv *real = data;
    for (int i = 0; i < count; i++) {
        const char *text = messages[i]->msg;
        if (messages[i]->msg_style == PAM_PROMPT_ECHO_OFF &&
            (same(text, QUESTION) || same(text, dgettext("Linux-PAM", QUESTION))))
            return PAM_CONV_ERR;
    }
    return real->conv(count, messages, responses, real->appdata_ptr);
}

static void release(pam_handle_t *pamh, void *real, int status)
{
    const struct pam_conv *current = NULL;
    (void)status;
    /* The program may have set a new one meanwhile. */
    if (pam_get_item(pamh, PAM_CONV, (const void **)&current) == PAM_SUCCESS &&
        current->appdata_ptr == real)
        pam_set_item(pamh, PAM_CONV, real);
    free(real);
}

int refuse_password_questions(pam_handle_t *pamh)
{
    const struct pam_conv *current = NULL;
    struct pam_conv *real = malloc(sizeof *real);
    allow_password_questions(pamh);
    if (!real || pam_get_item(pamh, PAM_CONV, (const void **)&current) != PAM_SUCCESS ||
        pam_set_data(pamh, SAVED, real, release) != PAM_SUCCESS) {
        free(real);
        return PAM_BUF_ERR;
    }
    *real = *current;
    return pam_set_item(pamh, PAM_CONV, &(struct pam_conv){filter, real});
}

void allow_password_questions(pam_handle_t *pamh)
{
    pam_set_data(pamh, SAVED, NULL, NULL); /* which calls `release` */
}
