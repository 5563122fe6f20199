/*
 * pam_handlerd: asks the handlerd daemon to authenticate PAM_USER, and relays its prompts.
 *
 * There is one way to PAM_SUCCESS: the daemon's own method return to our Login call.
 * The daemon says what the typed text was. Without its verdict, the next module asks for itself.
 * It also tells the daemon of each local login that completes, by card or not.
 * docs/pam.md lists the options and the return codes.
 */
#include <errno.h>
#include <poll.h>
#include <security/pam_ext.h>
#include <security/pam_modules.h>
#include <signal.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <syslog.h>
#include <unistd.h>

#include "account.h"
#include "bus.h"
#include "caller.h"
#include "kerberos.h"
#include "keyring.h"
#include "later.h"
#include "secret.h"

#define ERROR_PREFIX NAME ".Error."

#define CARD_TIMEOUT (40 * SECOND)  /* longer than the daemon gives a card */
#define PAD_TIMEOUT (110 * SECOND)  /* and a pinpad */
#define SIGNAL_POLL (SECOND / 10)
#define DEFAULT_WAIT 60
#define MAX_WAIT 3600
#define MAX_LEVEL 9
#define MAX_TEXT 131 /* longer text is a password, and never leaves this process */
#define LEAST_TIME (SECOND / 5) /* for a failure with the wait option, if nothing was asked */
#define UNDECIDED (-1)
#define OLDER_DAEMON (-2) /* it does not know all our options */
#define DAEMON_LEFT (-3)  /* before it was sent what was typed */
#define OUTCOME NAME ".outcome" /* PAM data, from pam_authenticate for pam_setcred */
#define TICKET NAME ".ticket"   /* and the daemon's prompt of that name */
/* PAM data, from the lines with these options. */
#define REPLACES_PASSWORD NAME ".replaces-password"
#define KERBEROS NAME ".kerberos"

static char by_card, not_by_card; /* the two outcomes; only their addresses count */

struct attempt {
    pam_handle_t *pamh;
    sd_bus *bus;
    const char *daemon; /* its unique name, which a successor cannot have */
    bool unlock_only, replaces_password, keyring, password_follows, kerberos;
    uint64_t wait_until; /* for a card; 0 without the wait option */
    uint32_t level;      /* 0 without that option */
    uint64_t deadline;
    char *typed;
    int failure; /* the result if the login fails; the daemon's verdict sets it */
};

static int leave_for_password(struct attempt *attempt)
{
    pam_set_item(attempt->pamh, PAM_AUTHTOK, attempt->typed);
    return PAM_AUTHINFO_UNAVAIL;
}

static bool answers(struct attempt *attempt)
{
    return sd_bus_call_method(attempt->bus, attempt->daemon, PATH, BUS ".Peer", "Ping", NULL, NULL,
                              "") >= 0;
}

/* No reply is wanted: whatever comes of the answer arrives as the result of Login. */
static int ask(struct attempt *attempt, const char *text)
{
    CLEANUP(sd_bus_message_unrefp) sd_bus_message *call = NULL;
    discard(&attempt->typed);
    int status = pam_prompt(attempt->pamh, PAM_PROMPT_ECHO_OFF, &attempt->typed, "%s ", text);
    if (status != PAM_SUCCESS || !attempt->typed)
        return PAM_CONV_ERR;
    struct pollfd news = {.fd = sd_bus_get_fd(attempt->bus), .events = POLLIN};
    if (poll(&news, 1, 0) > 0 && !answers(attempt))
        return DAEMON_LEFT;
    if (sd_bus_message_new_method_call(attempt->bus, &call, attempt->daemon, PATH, NAME,
                                       "EnterPin") < 0 ||
        sd_bus_message_sensitive(call) < 0)
        return PAM_AUTHINFO_UNAVAIL;
    if (strlen(attempt->typed) > MAX_TEXT || sd_bus_message_append(call, "s", attempt->typed) < 0)
        return leave_for_password(attempt); /* too long, or not UTF-8 */
    attempt->deadline = now() + CARD_TIMEOUT;
    return sd_bus_send(attempt->bus, call, NULL) < 0 ? PAM_AUTHINFO_UNAVAIL : UNDECIDED;
}

static int on_prompt(struct attempt *attempt, sd_bus_message *signal)
{
    const char *kind, *text;
    if (sd_bus_message_read(signal, "ss", &kind, &text) <= 0)
        return PAM_AUTHINFO_UNAVAIL;
    if (same(kind, "enter-pin"))
        return ask(attempt, text);
    if (same(kind, "verdict")) {
        if (same(text, "password"))
            leave_for_password(attempt);
        if (same(text, "pin") || same(text, "blocked"))
            attempt->failure = same(text, "pin") ? PAM_AUTH_ERR : PAM_MAXTRIES;
        return UNDECIDED;
    }
    if (same(kind, "password") || same(kind, "ticket")) {
        sd_bus_message_sensitive(signal);
        if (same(kind, "password"))
            take_password(attempt->pamh, text);
        else
            keep(attempt->pamh, TICKET, text);
        return UNDECIDED;
    }
    /* As information, since KDE shows no errors. Even under PAM_SILENT, which sudo always sets. */
    pam_prompt(attempt->pamh, PAM_TEXT_INFO, NULL, "%s", text);
    if (same(kind, "last-try")) /* from an earlier release's daemon, during an upgrade */
        return PAM_AUTH_ERR;
    if (same(kind, "use-pinpad"))
        attempt->deadline = now() + PAD_TIMEOUT;
    else if (same(kind, "use-handler") || same(kind, "touch"))
        attempt->deadline = now() + CARD_TIMEOUT;
    else if (attempt->wait_until && (same(kind, "insert-card") || same(kind, "wrong-card")))
        attempt->deadline = attempt->wait_until;
    return UNDECIDED;
}

static int on_refusal(struct attempt *attempt, const sd_bus_error *error)
{
    if (same(error->name, BUS ".Error.InvalidArgs"))
        return OLDER_DAEMON;
    if (same(error->name, ERROR_PREFIX "UnknownUser"))
        return PAM_USER_UNKNOWN;
    if (same(error->name, ERROR_PREFIX "PermissionDenied"))
        return PAM_PERM_DENIED;
    if (attempt->failure != PAM_AUTHINFO_UNAVAIL)
        pam_syslog(attempt->pamh, LOG_NOTICE, "refused: %s", error->name);
    return attempt->failure;
}

static bool has_left(struct attempt *attempt, sd_bus_message *change)
{
    const char *name, *old;
    return sd_bus_message_read(change, "ss", &name, &old) <= 0 || same(old, attempt->daemon);
}

/* Anyone can send us a message, so each is believed only from the sender that may send it. */
static int on_message(struct attempt *attempt, sd_bus_message *message, uint64_t login)
{
    const char *sender = sd_bus_message_get_sender(message);
    bool from_daemon = same(sender, attempt->daemon), from_bus = same(sender, BUS);
    uint64_t cookie;
    uint8_t type;

    if (from_daemon && sd_bus_message_is_signal(message, NAME, "Prompt") > 0)
        return on_prompt(attempt, message);
    if (from_bus && sd_bus_message_is_signal(message, BUS, "NameOwnerChanged") > 0)
        return has_left(attempt, message) ? attempt->failure : UNDECIDED;
    if (sd_bus_message_get_reply_cookie(message, &cookie) < 0 || cookie != login ||
        sd_bus_message_get_type(message, &type) < 0)
        return UNDECIDED;
    if ((from_daemon || from_bus) && type == SD_BUS_MESSAGE_METHOD_ERROR)
        return on_refusal(attempt, sd_bus_message_get_error(message));
    if (from_daemon && type == SD_BUS_MESSAGE_METHOD_RETURN)
        return PAM_SUCCESS;
    return UNDECIDED;
}

/* sudo blocks Ctrl-C while PAM runs, and looks for it afterwards. */
static bool is_interrupted(void)
{
    sigset_t pending;
    return sigpending(&pending) == 0 &&
           (sigismember(&pending, SIGINT) > 0 || sigismember(&pending, SIGQUIT) > 0);
}

/* Every release of the daemon knows the first two options. */
static int log_in(struct attempt *attempt, const char *user, unsigned options)
{
    CLEANUP(sd_bus_message_unrefp) sd_bus_message *call = NULL;
    const void *service = NULL;
    sd_bus *bus = attempt->bus;
    uint64_t login;

    pam_get_item(attempt->pamh, PAM_SERVICE, &service);
    if (sd_bus_message_new_method_call(bus, &call, attempt->daemon, PATH, NAME, "Login") < 0)
        return PAM_AUTHINFO_UNAVAIL;
    if (sd_bus_message_append(call, "sa{sv}", user, options, "wait", "b", attempt->wait_until != 0,
                              "level", "u", attempt->level, "or-password", "b", 1, "late-notices",
                              "b", 1, "for-uid", "u", (uint32_t)calling_uid(attempt->pamh),
                              "service", "s", service, "keyring", "b",
                              starts_session(attempt->pamh, user), "ticket", "b",
                              kept(attempt->pamh, KERBEROS) != NULL, "language", "s",
                              language()) < 0)
        return PAM_USER_UNKNOWN; /* not UTF-8 */
    if (sd_bus_send(bus, call, &login) < 0)
        return PAM_AUTHINFO_UNAVAIL;

    attempt->deadline = now() + CARD_TIMEOUT;
    int result = UNDECIDED;
    for (uint64_t time = now(); result == UNDECIDED && time < attempt->deadline; time = now()) {
        CLEANUP(sd_bus_message_unrefp) sd_bus_message *message = NULL;
        int status = sd_bus_process(bus, &message);
        if (status == 0 && is_interrupted())
            return PAM_CONV_ERR;
        if (status == 0)
            status = sd_bus_wait(bus, SIGNAL_POLL);
        if (status < 0 && status != -EINTR)
            break;
        if (message)
            result = on_message(attempt, message, login);
    }
    return result == UNDECIDED ? PAM_AUTHINFO_UNAVAIL : result;
}

static int converse(struct attempt *attempt, const char *user)
{
    CLEANUP(sd_bus_message_unrefp) sd_bus_message *owner = NULL;
    sd_bus *bus = attempt->bus = open_bus();
    if (!bus ||
        sd_bus_call_method(bus, BUS, "/", BUS, "AddMatch", NULL, NULL, "s",
                           "sender='" BUS "',member='NameOwnerChanged',arg0='" NAME "'") < 0 ||
        !(owner = find_daemon(bus)) || sd_bus_message_read(owner, "s", &attempt->daemon) <= 0 ||
        !answers(attempt))
        return PAM_AUTHINFO_UNAVAIL;
    int result = log_in(attempt, user, 9);
    result = result == OLDER_DAEMON ? log_in(attempt, user, 2) : result;
    return result == OLDER_DAEMON ? PAM_AUTHINFO_UNAVAIL : result;
}

static bool parse_option(struct attempt *attempt, const char *option)
{
    unsigned long seconds = DEFAULT_WAIT;
    char *end = NULL;
    if (same(option, "unlock-only"))
        return attempt->unlock_only = true;
    if (same(option, "replaces-password"))
        return attempt->replaces_password = true;
    if (same(option, "keyring"))
        return attempt->keyring = true;
    if (same(option, "password-follows"))
        return attempt->password_follows = true;
    if (same(option, "kerberos"))
        return attempt->kerberos = true;
    if (strncmp(option, "level=", 6) == 0) {
        attempt->level = (uint32_t)(option[6] - '0');
        return attempt->level >= 1 && attempt->level <= MAX_LEVEL && !option[7];
    }
    if (strncmp(option, "wait=", 5) == 0)
        seconds = strtoul(option + 5, &end, 10);
    else if (!same(option, "wait"))
        return false;
    if ((end && *end) || seconds < 1 || seconds > MAX_WAIT)
        return false;
    attempt->wait_until = now() + seconds * SECOND;
    return true;
}

static const void *outcome_of(pam_handle_t *pamh)
{
    const void *outcome = NULL;
    return pam_get_data(pamh, OUTCOME, &outcome) == PAM_SUCCESS ? outcome : NULL;
}

EXPORT int pam_sm_authenticate(pam_handle_t *pamh, int flags, int argc, const char **argv)
{
    struct attempt attempt = {.pamh = pamh, .failure = PAM_AUTHINFO_UNAVAIL};
    const char *user = NULL;
    (void)flags;

    for (int i = 0; i < argc; i++) {
        if (!parse_option(&attempt, argv[i])) {
            pam_syslog(pamh, LOG_ERR,
                       "bad option %s; expected wait[=1..3600], level=1..9, unlock-only, "
                       "replaces-password, keyring, password-follows or kerberos", argv[i]);
            return PAM_SERVICE_ERR;
        }
    }
    if (is_remote(pamh))
        return PAM_AUTHINFO_UNAVAIL;
    if (attempt.password_follows)
        note_that_password_follows(pamh);
    if (attempt.keyring) /* this line comes after those that check the person */
        pass_password_on(pamh, outcome_of(pamh) == &by_card);
    if (attempt.password_follows || attempt.keyring)
        return PAM_AUTHINFO_UNAVAIL;
    pam_set_data(pamh, OUTCOME, &not_by_card, NULL);
    forget_passwords(pamh); /* a locker may try again with the same handle */
    keep(pamh, TICKET, NULL);
    name_account(pamh);
    if (attempt.kerberos)
        keep(pamh, KERBEROS, "");
    if (attempt.replaces_password) {
        allow_password_questions(pamh);
        keep(pamh, REPLACES_PASSWORD, "");
    }
    if (attempt.kerberos || attempt.replaces_password)
        return PAM_AUTHINFO_UNAVAIL;
    if (pam_get_user(pamh, &user, NULL) != PAM_SUCCESS || !user || !*user)
        return PAM_USER_UNKNOWN;
    if (attempt.unlock_only && !has_session(pamh, user))
        return PAM_AUTHINFO_UNAVAIL;

    int result = converse(&attempt, user);
    if (result == DAEMON_LEFT) {
        sd_bus_close_unref(attempt.bus);
        result = converse(&attempt, user); /* a successor asks anew, and never gets the old text */
    }
    result = result == DAEMON_LEFT ? attempt.failure : result;
    /* Some lockers call a stack that fails at once without end, and KDE stops using it. */
    if (attempt.wait_until && !attempt.typed && result != PAM_SUCCESS)
        usleep(LEAST_TIME);
    discard(&attempt.typed);
    sd_bus_close_unref(attempt.bus); /* which cancels an attempt that is still open */
    if (result == PAM_SUCCESS && kept(pamh, REPLACES_PASSWORD))
        result = refuse_password_questions(pamh);
    if (result == PAM_SUCCESS)
        return pam_set_data(pamh, OUTCOME, &by_card, NULL);
    /* Some lockers call pam_setcred after a failure too. These results end a stack. */
    if (result == PAM_AUTH_ERR || result == PAM_MAXTRIES || result == PAM_CONV_ERR)
        pam_set_data(pamh, OUTCOME, NULL, NULL);
    return result;
}

/*
 * A program calls this once the whole stack has succeeded, whichever module that was due to.
 * Without an outcome nobody was asked for anything, as with cron or sudo's NOPASSWD.
 */
EXPORT int pam_sm_setcred(pam_handle_t *pamh, int flags, int argc, const char **argv)
{
    const void *outcome = outcome_of(pamh), *user = NULL, *service = NULL;
    (void)argc, (void)argv;

    allow_password_questions(pamh);
    if ((unsigned)flags & PAM_DELETE_CRED || !outcome)
        return PAM_SUCCESS;
    pam_set_data(pamh, OUTCOME, NULL, NULL);
    pam_get_item(pamh, PAM_USER, &user);
    pam_get_item(pamh, PAM_SERVICE, &service);
    /* Wait for the reply, so that the lock agent knows of the login before the screen opens. */
    sd_bus *bus = open_bus();
    bool answers = bus && sd_bus_call_method(bus, NAME, PATH, NAME, "LoginCompleted", NULL, NULL,
                                             "ssb", user, service, outcome == &by_card) >= 0;
    sd_bus_close_unref(bus);
    if (answers)
        store_noted_password(pamh);
    if (outcome == &by_card && kept(pamh, TICKET))
        get_ticket(pamh, kept(pamh, TICKET));
    forget_passwords(pamh);
    keep(pamh, TICKET, NULL);
    return PAM_SUCCESS;
}

/* For a line after those that change the password. It never changes one itself. */
EXPORT int pam_sm_chauthtok(pam_handle_t *pamh, int flags, int argc, const char **argv)
{
    if (argc == 1 && same(argv[0], "keyring") && (unsigned)flags & PAM_UPDATE_AUTHTOK)
        store_new_password(pamh);
    return PAM_AUTHINFO_UNAVAIL;
}
