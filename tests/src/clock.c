// Preloaded into a program, this adds an offset to its wall clock. The monotonic clock stays true,
// as it does in a real step. The offset is in seconds, and is the target of the symbolic link that
// the macro OFFSET_LINK names.
//
// libfaketime will not do: it gives the true time to a signal handler that interrupts a wait.
// PostgreSQL decides its timeouts in such a handler, so a step would turn them off.

#define _GNU_SOURCE
#include <pthread.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <time.h>
#include <unistd.h>

// The monotonic clock counts from the machine's start, and never gets this far.
static const time_t YEAR_2001 = 1000000000;

static time_t offset(void) {
  char digits[24] = {0};
  return readlink(OFFSET_LINK, digits, sizeof digits - 1) > 0 ? atol(digits) : 0;
}

int clock_gettime(clockid_t clock, struct timespec *now) {
  int status = (int)syscall(SYS_clock_gettime, clock, now);
  if (status == 0 && (clock == CLOCK_REALTIME || clock == CLOCK_REALTIME_COARSE)) {
    now->tv_sec += offset();
  }
  return status;
}

int gettimeofday(struct timeval *now, void *zone) {
  (void)zone;
  struct timespec exact;
  int status = clock_gettime(CLOCK_REALTIME, &exact);
  TIMESPEC_TO_TIMEVAL(now, &exact);
  return status;
}

time_t time(time_t *copy) {
  struct timespec now;
  clock_gettime(CLOCK_REALTIME, &now);
  if (copy) {
    *copy = now.tv_sec;
  }
  return now.tv_sec;
}

// The kernel compares a deadline with the true time. A condition variable does not tell which clock
// it uses, so the size of the deadline decides.
int pthread_cond_timedwait(pthread_cond_t *condition, pthread_mutex_t *mutex,
                           const struct timespec *deadline) {
  if (deadline->tv_sec < YEAR_2001) {
    return pthread_cond_clockwait(condition, mutex, CLOCK_MONOTONIC, deadline);
  }
  struct timespec real = *deadline;
  if (__builtin_sub_overflow(deadline->tv_sec, offset(), &real.tv_sec)) {
    return pthread_cond_wait(condition, mutex);
  }
  return pthread_cond_clockwait(condition, mutex, CLOCK_REALTIME, &real);
}
