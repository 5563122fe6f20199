/* Preloaded, it moves the time of day by the seconds in the file that CLOCK_OFFSET names. */
#include <stdio.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <time.h>
#include <unistd.h>

int clock_gettime(clockid_t clock, struct timespec *time)
{
    long offset = 0, status = syscall(SYS_clock_gettime, clock, time);
    FILE *file = clock == CLOCK_REALTIME ? fopen(getenv("CLOCK_OFFSET"), "re") : NULL;
    if (file && fscanf(file, "%ld", &offset) == 1)
        time->tv_sec += offset;
    if (file)
        fclose(file);
    return (int)status;
}

int gettimeofday(struct timeval *restrict day, void *restrict zone)
{
    struct timespec time;
    int status = clock_gettime(CLOCK_REALTIME, &time);
    *day = (struct timeval){time.tv_sec, time.tv_nsec / 1000};
    (void)zone;
    return status;
}
