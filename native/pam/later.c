#include "later.h"

#include <libintl.h>
#include <stdlib.h>

#include "caller.h"

#define SAVED "org.handlerd.Handler1.conversation"
#define QUESTION "Password: " /* libpam's, which modules copy */

struct saved {
    struct pam_conv real;
    bool repeats; /* the program gives every question the same answer, which is now the PIN */
};

static int filter(int count, const struct pam_message **messages, struct pam_response **responses,
                  void *data)
{
    const struct saved *saved = data;
    for (int i = 0; i < count; i++) {
        const char *text = messages[i]->msg;
        if (messages[i]->msg_style == PAM_PROMPT_ECHO_OFF &&
            (saved->repeats || same(text, QUESTION) || same(text, dgettext("Linux-PAM", QUESTION))))
            return PAM_CONV_ERR;
    }
    return saved->real.conv(count, messages, responses, saved->real.appdata_ptr);
}

static void release(pam_handle_t *pamh, void *data, int status)
{
    const struct pam_conv *current = NULL;
    struct saved *saved = data;
    (void)status;
    /* The program may have set a new one meanwhile. */
    if (pam_get_item(pamh, PAM_CONV, (const void **)&current) == PAM_SUCCESS &&
        current->appdata_ptr == saved)
        pam_set_item(pamh, PAM_CONV, &saved->real);
    free(saved);
}

int refuse_password_questions(pam_handle_t *pamh)
{
    const struct pam_conv *current = NULL;
    const void *service = NULL;
    struct saved *saved = malloc(sizeof *saved);
    allow_password_questions(pamh);
    if (!saved || pam_get_item(pamh, PAM_CONV, (const void **)&current) != PAM_SUCCESS ||
        pam_set_data(pamh, SAVED, saved, release) != PAM_SUCCESS) {
        free(saved);
        return PAM_BUF_ERR;
    }
    pam_get_item(pamh, PAM_SERVICE, &service);
    saved->real = *current;
    saved->repeats = same(service, "sddm") || same(service, "i3lock") || same(service, "swaylock");
    return pam_set_item(pamh, PAM_CONV, &(struct pam_conv){filter, saved});
}

void allow_password_questions(pam_handle_t *pamh)
{
    pam_set_data(pamh, SAVED, NULL, NULL); /* which calls `release` */
}
