// PX4's threads, taking turns on one thread of the kernel.
//
// The ready thread of the highest priority runs until it waits, or wakes a higher one, whatever
// locks it holds. Equals run in the order in which they became ready. As in NuttX, a thread that
// holds a lock has the priority of those that wait for it. Nothing depends on the host's clock.
#pragma once

#include <pthread.h>
#include <setjmp.h>
#include <stdint.h>

namespace scheduler {

constexpr uint64_t kNever = UINT64_MAX;
constexpr int kHighestPriority = 255, kInitialPriority = 100; // as in NuttX

struct Thread {
  int id, priority;
  bool is_ready, has_ended, has_timed_out;
  int own_priority;        // without what it has inherited
  pthread_mutex_t *wanted; // the lock that it waits for
  uint64_t place; // in the queue that it stands in
  const void *awaited;
  uint64_t deadline_us;
  pthread_t handle;
  void *local_data; // the thread pointer, which makes errno and thread_local its own
  char *stack;
  size_t stack_bytes;
  void *(*routine)(void *);
  void *value; // the routine's argument, and then its result
  jmp_buf registers;
  char name[16];
};

extern Thread *current;
extern uint64_t now_us;

Thread *holder_of(const pthread_mutex_t *mutex); // null if there is none
Thread *with_handle(pthread_t handle);

// With a priority of 0, that of the caller. Null if there is no room.
Thread *spawn(void *(*routine)(void *), void *argument, int priority, size_t stack_bytes);
void end(Thread *thread, void *result);

// Until `awaited` is woken. False if the deadline came first.
bool suspend(const void *awaited, uint64_t deadline_us = kNever);
void wake_one(const void *awaited);
void wake_all(const void *awaited);
void inherit_priorities(); // after a change in who waits for whom
void give_way(); // to a ready thread of a higher priority
void let_equals_run(); // by going to the back of their queue
void advance_to(uint64_t time_us);

// Called while no thread is ready. outside.cpp defines it.
void idle();

// The C library's own function, which ours of the same name hides.
void *hidden(const char *name);
#define REAL(name) \
  ([] { static auto *real = reinterpret_cast<decltype(&name)>(scheduler::hidden(#name)); return real; }())
#define EXPORTED extern "C" __attribute__((visibility("default")))

} // namespace scheduler
