// The C library's threads, locks and sleeps, on the scheduler and in simulated time.
#include <errno.h>
#include <sched.h>
#include <semaphore.h>
#include <stdio.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#include "threads.hpp"

using namespace scheduler;

namespace {

constexpr int kKindMask = 3;

bool is_recursive(const pthread_mutex_t *mutex) {
  return (mutex->__data.__kind & kKindMask) == PTHREAD_MUTEX_RECURSIVE;
}

inline bool take(pthread_mutex_t *mutex) {
  auto &state = mutex->__data;
  if (!state.__owner) {
    state.__owner = current->id;
  } else if (state.__owner != current->id || !is_recursive(mutex)) {
    return false;
  }
  ++state.__count;
  return true;
}

// PX4 goes on without these threads, as on a board. The log says why.
void name_a_deadlock() {
  constexpr int kLongestChain = 16;
  Thread *first = holder_of(current->wanted), *holder = first;
  for (int i = 0; holder && holder != current && i < kLongestChain; ++i) {
    holder = holder_of(holder->wanted);
  }
  if (holder == current) {
    dprintf(STDERR_FILENO, "ERROR [scheduler] deadlock: %s waits for a lock that %s holds\n", current->name,
            first->name);
  }
}

inline void lock(pthread_mutex_t *mutex) {
  while (!take(mutex)) {
    ++mutex->__data.__nusers;
    current->wanted = mutex;
    name_a_deadlock();
    inherit_priorities();
    suspend(mutex);
    current->wanted = nullptr;
    --mutex->__data.__nusers;
  }
}

inline void unlock(pthread_mutex_t *mutex) {
  auto &state = mutex->__data;
  if (state.__owner && !--state.__count) {
    state.__owner = 0;
    if (state.__nusers) {
      wake_one(mutex);
      inherit_priorities();
    }
  }
}

int wait_on(pthread_cond_t *condition, pthread_mutex_t *mutex, uint64_t deadline_us) {
  unlock(mutex);
  const bool was_woken = suspend(condition, deadline_us);
  lock(mutex);
  return was_woken ? 0 : ETIMEDOUT;
}

int take_one(sem_t *semaphore, uint64_t deadline_us) {
  while (sem_trywait(semaphore)) {
    if (!suspend(semaphore, deadline_us)) {
      errno = ETIMEDOUT;
      return -1;
    }
  }
  return 0;
}

int64_t to_us(const timespec &time) { return time.tv_sec * 1000000 + time.tv_nsec / 1000; }

// A time on one of the host's clocks, as simulated time.
uint64_t deadline_us(clockid_t clock, const timespec &time) {
  timespec now;
  REAL(clock_gettime)(clock, &now);
  const int64_t left_us = to_us(time) - to_us(now);
  return now_us + (left_us > 0 ? left_us : 0);
}

int sleep_until(uint64_t time_us) {
  static const char kNothing = 0;
  suspend(&kNothing, time_us);
  return 0;
}

} // namespace

// The flight controller's range, which puts PX4's threads in the order that they have there.
EXPORTED int sched_get_priority_max(int) noexcept { return kHighestPriority; }

// The library would refuse a priority beyond Linux's. It keeps it at the start of the attributes.
EXPORTED int pthread_attr_setschedparam(pthread_attr_t *attributes, const sched_param *wanted) noexcept {
  memcpy(attributes, wanted, sizeof *wanted);
  return 0;
}

EXPORTED int pthread_setschedparam(pthread_t handle, int, const sched_param *wanted) noexcept {
  with_handle(handle)->own_priority = wanted->sched_priority;
  inherit_priorities();
  return 0;
}

EXPORTED int pthread_create(pthread_t *handle, const pthread_attr_t *attributes,
                            void *(*routine)(void *), void *argument) noexcept {
  sched_param wanted{};
  size_t stack_bytes = 0;
  if (attributes) {
    pthread_attr_getschedparam(attributes, &wanted);
    pthread_attr_getstacksize(attributes, &stack_bytes);
  }
  const Thread *thread = spawn(routine, argument, wanted.sched_priority, stack_bytes);
  if (!thread) {
    return EAGAIN;
  }
  *handle = thread->handle;
  // The shell's server, which only SITL has, makes a key that main() uses without waiting for it.
  if (current->id == 1 && !attributes) {
    let_equals_run();
  }
  give_way();
  return 0;
}

EXPORTED int pthread_join(pthread_t handle, void **result) {
  Thread *thread = with_handle(handle);
  if (thread == current) {
    return EDEADLK;
  }
  while (!thread->has_ended) {
    suspend(thread);
  }
  if (result) {
    *result = thread->value;
  }
  return 0;
}

EXPORTED void pthread_exit(void *result) {
  end(current, result);
  __builtin_unreachable();
}

EXPORTED int pthread_cancel(pthread_t handle) {
  end(with_handle(handle), PTHREAD_CANCELED);
  return 0;
}

// ASan asks each new thread where its stack is.
EXPORTED int pthread_getattr_np(pthread_t handle, pthread_attr_t *attributes) noexcept {
  const Thread *thread = with_handle(handle);
  if (!thread->stack) {
    return REAL(pthread_getattr_np)(handle, attributes);
  }
  pthread_attr_init(attributes);
  return pthread_attr_setstack(attributes, thread->stack, thread->stack_bytes);
}

EXPORTED int pthread_detach(pthread_t) noexcept { return 0; }

// PX4 sends one only to hurry a sleeping thread along.
EXPORTED int pthread_kill(pthread_t handle, int) noexcept {
  return with_handle(handle)->has_ended ? ESRCH : 0;
}

EXPORTED int pthread_setname_np(pthread_t handle, const char *name) noexcept {
  snprintf(with_handle(handle)->name, sizeof(Thread::name), "%s", name);
  return 0;
}

EXPORTED int pthread_getname_np(pthread_t handle, char *name, size_t size) noexcept {
  snprintf(name, size, "%s", with_handle(handle)->name);
  return 0;
}

EXPORTED int pthread_mutex_lock(pthread_mutex_t *mutex) noexcept {
  lock(mutex);
  return 0;
}

EXPORTED int pthread_mutex_trylock(pthread_mutex_t *mutex) noexcept { return take(mutex) ? 0 : EBUSY; }

EXPORTED int pthread_mutex_unlock(pthread_mutex_t *mutex) noexcept {
  unlock(mutex);
  give_way();
  return 0;
}

EXPORTED int pthread_cond_wait(pthread_cond_t *condition, pthread_mutex_t *mutex) {
  return wait_on(condition, mutex, kNever);
}

EXPORTED int pthread_cond_clockwait(pthread_cond_t *condition, pthread_mutex_t *mutex,
                                    clockid_t clock, const timespec *time) {
  return wait_on(condition, mutex, deadline_us(clock, *time));
}

EXPORTED int pthread_cond_timedwait(pthread_cond_t *condition, pthread_mutex_t *mutex,
                                    const timespec *time) {
  constexpr time_t kBeyondAnyUptimeS = 1000000000;
  const clockid_t clock = time->tv_sec > kBeyondAnyUptimeS ? CLOCK_REALTIME : CLOCK_MONOTONIC;
  return wait_on(condition, mutex, deadline_us(clock, *time));
}

EXPORTED int pthread_cond_signal(pthread_cond_t *condition) noexcept {
  wake_one(condition);
  give_way();
  return 0;
}

EXPORTED int pthread_cond_broadcast(pthread_cond_t *condition) noexcept {
  wake_all(condition);
  give_way();
  return 0;
}

EXPORTED int sem_wait(sem_t *semaphore) { return take_one(semaphore, kNever); }

EXPORTED int sem_timedwait(sem_t *semaphore, const timespec *time) {
  return take_one(semaphore, deadline_us(CLOCK_REALTIME, *time));
}

EXPORTED int sem_post(sem_t *semaphore) noexcept {
  const int result = REAL(sem_post)(semaphore);
  wake_one(semaphore);
  give_way();
  return result;
}

EXPORTED int usleep(useconds_t us) { return sleep_until(now_us + us); }
EXPORTED unsigned sleep(unsigned s) { return sleep_until(now_us + s * 1000000ull); }
EXPORTED int nanosleep(const timespec *span, timespec *) { return sleep_until(now_us + to_us(*span)); }
EXPORTED int sched_yield() noexcept { return sleep_until(now_us); }

EXPORTED int clock_nanosleep(clockid_t clock, int flags, const timespec *time, timespec *) {
  return sleep_until(flags & TIMER_ABSTIME ? deadline_us(clock, *time) : now_us + to_us(*time));
}

// The filter is timed on this clock. A call that sleeps is as late on a board as one that works.
EXPORTED int clock_gettime(clockid_t clock, timespec *time) noexcept {
  const int result = REAL(clock_gettime)(clock, time);
  if (clock == CLOCK_THREAD_CPUTIME_ID && !result) {
    const uint64_t ns = time->tv_nsec + now_us * 1000;
    *time = {time->tv_sec + time_t(ns / 1000000000), long(ns % 1000000000)};
  }
  return result;
}
