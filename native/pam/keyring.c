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

void pass_password_on(pam_handle_t *pamh, bool by_card)
{
    const char *opened = kept(pamh, OPENED);
    if (by_card && opened && *opened) /* an empty one would make a keyring without encryption */
        pam_set_item(pamh, PAM_AUTHTOK, opened);
    forget_passwords(pamh);
    if (!by_card && geteuid() == 0)
        keep(pamh, NOTED, item(pamh, PAM_AUTHTOK));
}

/*
 * A login can succeed by a fingerprint after a wrong password, so the hash decides. A directory's
 * account has none here, and then the success of the stack is all that there is.
 */
static bool is_the_password(pam_handle_t *pamh, const char *user, const char *password)
{
    const struct spwd *entry = pam_modutil_getspnam(pamh, user);
    const char *hash = entry && entry->sp_pwdp ? entry->sp_pwdp + strspn(entry->sp_pwdp, "!") : "";
    if (*hash != '$')
        return true;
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
    store(pamh, kept(pamh, NOTED));
    forget_passwords(pamh);
}

void store_new_password(pam_handle_t *pamh)
{
    forget_passwords(pamh); /* an expired password is changed before its login completes */
    store(pamh, item(pamh, PAM_AUTHTOK));
}

void forget_passwords(pam_handle_t *pamh)
{
    keep(pamh, OPENED, NULL);
    keep(pamh, NOTED, NULL);
}
