/*
 * A driver in front of ours, which pcscd also preloads. If the file HOLD exists, the next reset
 * renames it to HELD. The thread then stops just after it has let go of the reader, as if it had
 * lost the processor there, and goes on once that file is gone.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <ifdhandler.h>
#include <pthread.h>
#include <stdbool.h>
#include <stdio.h>
#include <unistd.h>

static __thread bool has_reset;

RESPONSECODE IFDHPowerICC(DWORD lun, DWORD action, PUCHAR atr, PDWORD length)
{
    __typeof__(IFDHPowerICC) *real = dlsym(RTLD_NEXT, __func__);
    RESPONSECODE result = real(lun, action, atr, length);
    has_reset = action == IFD_RESET;
    return result;
}

int pthread_mutex_unlock(pthread_mutex_t *mutex)
{
    __typeof__(pthread_mutex_unlock) *real = dlsym(RTLD_NEXT, __func__);
    int result = real(mutex);
    if (has_reset && rename(HOLD, HELD) == 0)
        while (access(HELD, F_OK) == 0)
            usleep(1000);
    has_reset = false;
    return result;
}
