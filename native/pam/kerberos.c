#include "kerberos.h"

#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <security/pam_ext.h>
#include <security/pam_modutil.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <syslog.h>
#include <unistd.h>

#include "caller.h"

#define KINIT "/usr/bin/kinit"
#define LOGGER "/usr/bin/logger"
#define DONE_FD (GRANT_FD + 1) /* kinit holds it open until it ends */
#define WAIT_MS 700            /* at a first login, whose programs may need the ticket at once */
#define GIVE_UP_SECONDS 60
#define MAX_TEXT 4096

/* glibc's own functions wait for the program's other threads, which a fork's child lacks. */
#ifdef SYS_setresuid32
#define SET_IDS(call, ...) syscall(SYS_##call##32, __VA_ARGS__)
#else
#define SET_IDS(call, ...) syscall(SYS_##call, __VA_ARGS__)
#endif

struct job {
    uid_t uid;
    gid_t gid;
    char principal[MAX_TEXT], identity[MAX_TEXT], variables[3][MAX_TEXT];
    char *environment[6];
    int grant, done;
};

/* SSSD calls an account alice@example.com, and its realm is EXAMPLE.COM. */
static void name_principal(struct job *job, const char *account)
{
    snprintf(job->principal, MAX_TEXT, "%s", account);
    for (char *c = strrchr(job->principal, '@'); c && *c; c++)
        *c = *c >= 'a' && *c <= 'z' ? (char)(*c - 'a' + 'A') : *c;
}

static void choose_environment(pam_handle_t *pamh, struct job *job)
{
    const char *names[] = {"KRB5CCNAME", "KRB5_CONFIG", "DBUS_SYSTEM_BUS_ADDRESS"};
    char **next = job->environment;
    *next++ = "KRB5_TRACE=/dev/stderr"; /* only the trace says why the KDC has refused */
    for (int i = 0; i < 3; i++) {
        const char *value = i == 0 ? pam_getenv(pamh, names[i]) : NULL;
        if ((value || (value = secure_getenv(names[i]))) &&
            snprintf(job->variables[i], MAX_TEXT, "%s=%s", names[i], value) < MAX_TEXT)
            *next++ = job->variables[i];
    }
}

/* The descriptors become 0, 1, 2 and so on. The program has no others. */
static void run(const char *const argv[], char **environment, int count, int descriptors[])
{
    for (int i = 0; i < count; i++)
        descriptors[i] = fcntl(descriptors[i], F_DUPFD, count);
    for (int i = 0; i < count; i++)
        if (dup2(descriptors[i], i) < 0)
            _exit(1);
    closefrom(count);
    alarm(GIVE_UP_SECONDS);
    execve(argv[0], (char **)argv, environment);
    _exit(1);
}

/* After a fork in a program that may have threads, so it makes only system calls. */
static void start_programs(struct job *job)
{
    const char *kinit[] = {KINIT, "-X", job->identity, "--", job->principal, NULL};
    const char *logger[] = {LOGGER, "--tag=handlerd-kinit", "--priority=authpriv.debug", NULL};
    int log[2], nothing = open("/dev/null", O_RDWR);
    sigset_t none;
    sigemptyset(&none);
    sigprocmask(SIG_SETMASK, &none, NULL);
    signal(SIGALRM, SIG_DFL);
    signal(SIGPIPE, SIG_IGN);
    setsid();
    if ((geteuid() == 0 && SET_IDS(setgroups, 1, &job->gid) < 0) ||
        SET_IDS(setresgid, job->gid, job->gid, job->gid) < 0 ||
        SET_IDS(setresuid, job->uid, job->uid, job->uid) < 0 || chdir("/") < 0 || pipe(log) < 0)
        _exit(1);
    if (_Fork() == 0)
        run(logger, job->environment, 3, (int[]){log[0], nothing, nothing});
    /* With no input, kinit cannot fall back to a password. */
    if (_Fork() == 0)
        run(kinit, job->environment, DONE_FD + 1,
            (int[]){nothing, log[1], log[1], job->grant, job->done});
    _exit(0);
}

void get_ticket(pam_handle_t *pamh, const char *grant)
{
    const void *user = NULL;
    pam_get_item(pamh, PAM_USER, &user);
    const struct passwd *account = user ? pam_modutil_getpwnam(pamh, user) : NULL;
    Dl_info self;
    int done[2];
    if (access(KINIT, X_OK) < 0) {
        pam_syslog(pamh, LOG_WARNING, "no Kerberos ticket, since " KINIT " is missing");
        return;
    }
    if (!account || !dladdr(KINIT, &self) || pipe2(done, O_CLOEXEC) < 0)
        return;
    struct job job = {.uid = account->pw_uid, .done = done[1]};
    job.gid = geteuid() == 0 ? account->pw_gid : getgid();
    job.grant = memfd_create("grant", MFD_CLOEXEC);
    name_principal(&job, account->pw_name);
    choose_environment(pamh, &job);
    snprintf(job.identity, MAX_TEXT, "X509_user_identity=PKCS11:module_name=%s", self.dli_fname);

    pid_t child = write(job.grant, grant, strlen(grant)) > 0 ? _Fork() : -1;
    if (child == 0)
        start_programs(&job);
    while (child > 0 && waitpid(child, NULL, 0) < 0 && errno == EINTR)
        continue;
    close(job.grant);
    close(done[1]);
    if (!has_session(pamh, user))
        poll(&(struct pollfd){.fd = done[0]}, 1, WAIT_MS);
    close(done[0]);
}
