#include "keyring.h"

#include <crypt.h>
#include <security/pam_ext.h>
#include <security/pam_modutil.h>
#include <stdlib.h>
#include <syslog.h>
#include <unistd.h>

#include "bus.h"
#include "caller.h"
#include "secret.h"

#define OPENED NAME ".opened-password"
#define NOTED NAME ".noted-password"
#define NOTED_FOR NAME ".noted-for"
#define FOLLOWS NAME ".password-follows"

static const char *item(pam_handle_t *pamh, int which)
{
    const void *value = NULL;
    return pam_get_item(pamh, which, &value) == PAM_SUCCESS ? value : NULL;
}

void take_password(pam_handle_t *pamh, const char *hex)
{
    char *password = calloc(strlen(hex) / 2 + 1, 1);
    if (password && from_hex(hex, (unsigned char *)password) == strlen(password))
        keep(pamh, OPENED, password);
    discard(&password);
}

void note_that_password_follows(pam_handle_t *pamh)
{
    keep(pamh, FOLLOWS, "");
}

void pass_password_on(pam_handle_t *pamh, bool by_card)
{
    const char *opened = kept(pamh, OPENED), *user = item(pamh, PAM_USER);
    if (by_card && opened && *opened) /* an empty one would make a keyring without encryption */
        pam_set_item(pamh, PAM_AUTHTOK, opened);
    keep(pamh, OPENED, NULL);
    if (!by_card && user && starts_session(pamh, user)) {
        keep(pamh, NOTED, item(pamh, PAM_AUTHTOK));
        keep(pamh, NOTED_FOR, user);
    }
}

/*
 * A login can succeed by a fingerprint after a wrong password, so the hash decides. A directory's
 * account has none here. Then we must know that only a password module can have accepted it.
 */
static bool is_the_password(pam_handle_t *pamh, const char *user, const char *password)
{
    const struct spwd *entry = pam_modutil_getspnam(pamh, user);
    const char *hash = entry && entry->sp_pwdp ? entry->sp_pwdp + strspn(entry->sp_pwdp, "!") : "";
    if (*hash != '$')
        return kept(pamh, FOLLOWS);
    struct crypt_data *work = calloc(1, sizeof *work);
    bool fits = work && same(crypt_r(password, hash, work), hash);
    if (work)
        explicit_bzero(work, sizeof *work);
    free(work);
    return fits;
}

static void store(pam_handle_t *pamh, const char *password)
{
    const char *user = item(pamh, PAM_USER);
    if (!user || !password || !*password || geteuid() != 0)
        return;
    CLEANUP(sd_bus_close_unrefp) sd_bus *bus = open_bus();
    CLEANUP(sd_bus_message_unrefp) sd_bus_message *reply = NULL, *call = NULL;
    CLEANUP(sd_bus_error_free) sd_bus_error error = SD_BUS_ERROR_NULL;
    int wanted = 0;
    if (!bus ||
        sd_bus_call_method(bus, NAME, PATH, NAME, "WantsPassword", NULL, &reply, "s", user) < 0 ||
        sd_bus_message_read(reply, "b", &wanted) <= 0 || !wanted ||
        !is_the_password(pamh, user, password))
        return;
    if (sd_bus_message_new_method_call(bus, &call, NAME, PATH, NAME, "StorePassword") < 0 ||
        sd_bus_message_sensitive(call) < 0 || sd_bus_message_append(call, "s", user) < 0 ||
        sd_bus_message_append_array(call, 'y', password, strlen(password)) < 0 ||
        sd_bus_call(bus, call, 0, &error, NULL) < 0)
        pam_syslog(pamh, LOG_WARNING, "the password is not stored for the keyring: %s",
                   error.message ? error.message : "out of memory");
}

void store_noted_password(pam_handle_t *pamh)
{
    const char *user = item(pamh, PAM_USER); /* sudo has changed it to its target by now */
    if (user && same(kept(pamh, NOTED_FOR), user))
        store(pamh, kept(pamh, NOTED));
    forget_passwords(pamh);
}

void store_new_password(pam_handle_t *pamh)
{
    forget_passwords(pamh); /* an expired password is changed before its login completes */
    note_that_password_follows(pamh);
    store(pamh, item(pamh, PAM_AUTHTOK));
}

void forget_passwords(pam_handle_t *pamh)
{
    keep(pamh, OPENED, NULL);
    keep(pamh, NOTED, NULL);
    keep(pamh, FOLLOWS, NULL);
}
