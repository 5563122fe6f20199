#include "caller.h"

#include <pwd.h>
#include <security/pam_modutil.h>
#include <stdlib.h>
#include <systemd/sd-login.h>
#include <unistd.h>

bool is_remote(pam_handle_t *pamh)
{
    const void *host = NULL, *service = NULL;
    if (pam_get_item(pamh, PAM_RHOST, &host) != PAM_SUCCESS ||
        pam_get_item(pamh, PAM_SERVICE, &service) != PAM_SUCCESS)
        return true;
    /* Some lockers say "localhost" for the person at the screen; sshd may say it for anyone. */
    if (same(service, "sshd") || (host && !same(host, "") && !same(host, "localhost")))
        return true;

    char *session = NULL; /* sudo inside a remote login names no host */
    bool remote = sd_pid_get_session(0, &session) >= 0 && sd_session_is_remote(session) > 0;
    free(session);
    return remote;
}

/* Not a greeter, a background job, a remote login, or what is left of one that has ended. */
static bool is_local_login(const char *session, bool only_desktops)
{
    char *class = NULL, *state = NULL, *seat = NULL, *type = NULL;
    bool at_the_machine = (!only_desktops && sd_session_get_seat(session, &seat) >= 0) ||
                          (sd_session_get_type(session, &type) >= 0 &&
                           (same(type, "x11") || same(type, "wayland")));
    bool local = at_the_machine && sd_session_is_remote(session) == 0 &&
                 sd_session_get_class(session, &class) >= 0 && strncmp(class, "user", 4) == 0 &&
                 sd_session_get_state(session, &state) >= 0 && !same(state, "closing");
    free(class);
    free(state);
    free(seat);
    free(type);
    return local;
}

static bool is_logged_in(pam_handle_t *pamh, const char *user, bool only_desktops)
{
    const struct passwd *account = pam_modutil_getpwnam(pamh, user);
    char **sessions = NULL;
    int count = account ? sd_uid_get_sessions(account->pw_uid, 0, &sessions) : 0;
    bool found = false;
    for (int i = 0; i < count; i++) {
        found = found || is_local_login(sessions[i], only_desktops);
        free(sessions[i]);
    }
    free(sessions);
    return found;
}

bool has_session(pam_handle_t *pamh, const char *user)
{
    return is_logged_in(pamh, user, false);
}

bool starts_session(pam_handle_t *pamh, const char *user)
{
    /* gdm runs GNOME's lock screen as root, with the service of its greeter and this variable. */
    return geteuid() == 0 && !getenv("GDM_SESSION_FOR_REAUTH") && !is_logged_in(pamh, user, true);
}

static const char *setting(const char *name, const char *otherwise)
{
    const char *value = getenv(name);
    return value && *value ? value : otherwise;
}

const char *language(void)
{
    const char *locale = setting("LC_ALL", setting("LC_MESSAGES", setting("LANG", "")));
    const char *wanted = setting("LANGUAGE", locale), *coding = strchr(locale, '.');
    bool is_plain = strlen(wanted) < 200;
    for (const char *c = wanted; *c; c++)
        is_plain = is_plain && *c > ' ' && *c <= '~';
    bool takes_utf8 = !coding || strncasecmp(coding, ".utf", 4) == 0;
    return is_plain && takes_utf8 && !same(locale, "C") && !same(locale, "POSIX") ? wanted : "";
}

uid_t calling_uid(pam_handle_t *pamh)
{
    uid_t caller = getuid();
    const void *name = NULL;
    if (caller == 0 && pam_get_item(pamh, PAM_RUSER, &name) == PAM_SUCCESS && name) {
        const struct passwd *named = pam_modutil_getpwnam(pamh, name);
        caller = named ? named->pw_uid : caller;
    }
    return caller;
}
