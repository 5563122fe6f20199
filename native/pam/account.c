#include "account.h"

#include <libintl.h>
#include <security/pam_ext.h>
#include <stdio.h>
#include <stdlib.h>

#include "bus.h"
#include "caller.h"
#include "secret.h"

#define _(text) dgettext("handlerd", text)
#define HAS_RUN NAME ".has-named"

static void ask_which(pam_handle_t *pamh, char **users)
{
    char list[256] = "", *answer = NULL;
    for (char **user = users; *user; user++)
        snprintf(strchr(list, 0), sizeof list - strlen(list), user == users ? "%s" : ", %s", *user);
    pam_prompt(pamh, PAM_TEXT_INFO, NULL, _("This card is for %s."), list);
    if (pam_prompt(pamh, PAM_PROMPT_ECHO_ON, &answer, _("Account [%s]: "), *users) == PAM_SUCCESS)
        pam_set_item(pamh, PAM_USER, answer && *answer ? answer : *users);
    free(answer);
}

void name_account(pam_handle_t *pamh)
{
    const char *user = NULL;
    pam_get_item(pamh, PAM_USER, (const void **)&user);
    /* After a failure, login starts again without a name. Then anyone can type theirs. */
    bool wanted = user ? !user[strspn(user, " ")] : !kept(pamh, HAS_RUN);
    keep(pamh, HAS_RUN, "");
    CLEANUP(sd_bus_close_unrefp) sd_bus *bus = wanted ? open_bus() : NULL;
    CLEANUP(sd_bus_message_unrefp) sd_bus_message *reply = NULL;
    char **users = NULL;
    if (!bus || sd_bus_call_method(bus, NAME, PATH, NAME, "GetCardOwners", NULL, &reply, "") < 0 ||
        sd_bus_message_read_strv(reply, &users) < 0 || !users)
        return;
    if (users[0] && users[1])
        ask_which(pamh, users);
    else if (users[0] && pam_set_item(pamh, PAM_USER, *users) == PAM_SUCCESS)
        pam_prompt(pamh, PAM_TEXT_INFO, NULL, _("Logging in as %s."), *users);
    for (char **each = users; *each; each++)
        free(*each);
    free(users);
}
