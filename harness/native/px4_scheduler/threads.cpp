#include "threads.hpp"

#include <dlfcn.h>
#include <linux/futex.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/auxv.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <ucontext.h>
#include <unistd.h>

namespace scheduler {
namespace {

constexpr int kMostEver = 1 << 16, kMostAlive = 256;
constexpr size_t kSpareStackBytes = 1 << 20, kGuardBytes = 1 << 16, kLenderStackBytes = 1 << 18;

Thread first{1, kInitialPriority, true, false, false, kInitialPriority};
Thread *by_id[kMostEver] = {nullptr, &first}, *alive[kMostAlive] = {&first};
Thread *left_behind; // it has ended, but its stack was still in use
int ever_count = 2, alive_count = 1;
int highest_ready = 0; // at least the priority of any ready thread but the current one
uint64_t next_place = 1;

#if defined(__x86_64__)
void *thread_pointer() {
  void *pointer;
  asm volatile("mov %%fs:0, %0" : "=r"(pointer));
  return pointer;
}

void set_thread_pointer(void *pointer) {
  constexpr long kHasFsGsBase = 2, kArchSetFs = 0x1002;
  static const bool is_allowed = getauxval(AT_HWCAP2) & kHasFsGsBase;
  if (is_allowed) {
    asm volatile("wrfsbase %0" : : "r"(pointer) : "memory");
  } else {
    syscall(SYS_arch_prctl, kArchSetFs, pointer);
  }
}
#elif defined(__aarch64__)
void *thread_pointer() {
  void *pointer;
  asm volatile("mrs %0, tpidr_el0" : "=r"(pointer));
  return pointer;
}

void set_thread_pointer(void *pointer) { asm volatile("msr tpidr_el0, %0" : : "r"(pointer) : "memory"); }
#endif

// Only the C library can lay out a thread's own data. So a real thread is started, and leaves
// without telling the library, which keeps that data for ever.
int has_lent;
void *lend_local_data(void *thread) {
  static_cast<Thread *>(thread)->local_data = thread_pointer();
  syscall(SYS_set_tid_address, &has_lent); // the kernel clears it once this thread is gone
  syscall(SYS_exit, 0);
  return nullptr;
}

bool borrow_local_data(Thread *thread) {
  pthread_attr_t attributes;
  pthread_attr_init(&attributes);
  pthread_attr_setstacksize(&attributes, kLenderStackBytes);
  __atomic_store_n(&has_lent, -1, __ATOMIC_SEQ_CST);
  const int error = REAL(pthread_create)(&thread->handle, &attributes, lend_local_data, thread);
  pthread_attr_destroy(&attributes);
  while (!error && __atomic_load_n(&has_lent, __ATOMIC_SEQ_CST)) {
    syscall(SYS_futex, &has_lent, FUTEX_WAIT, -1, nullptr);
  }
  return !error;
}

bool comes_before(const Thread *a, const Thread *b) {
  return !b || (a->priority != b->priority ? a->priority > b->priority : a->place < b->place);
}

void make_ready(Thread *thread) {
  thread->is_ready = true;
  thread->place = next_place++;
  highest_ready = thread->priority > highest_ready ? thread->priority : highest_ready;
}

Thread *first_in_line() {
  Thread *best = nullptr, *second = nullptr;
  for (int i = 0; i < alive_count; ++i) {
    if (Thread *thread = alive[i]; thread->is_ready && comes_before(thread, second)) {
      const bool is_best = comes_before(thread, best);
      second = is_best ? best : thread;
      best = is_best ? thread : best;
    }
  }
  highest_ready = second ? second->priority : 0;
  return best;
}

void free_stack(Thread *thread) {
  if (thread && thread->stack) {
    munmap(thread->stack, thread->stack_bytes);
    thread->stack = nullptr;
  }
}

void run_the_next() {
  Thread *next;
  while (!(next = first_in_line())) {
    idle();
  }
  if (next != current && !_setjmp(current->registers)) {
    const auto jump = REAL(_longjmp); // ASan's would take the stack for one that is given up
    current = next;
    set_thread_pointer(next->local_data);
    jump(next->registers, 1);
  }
}

// Leaves a place to jump to on the new stack, and returns to the thread that spawns.
Thread *spawned;
ucontext_t spawner;
void begin() {
  if (!_setjmp(spawned->registers)) {
    setcontext(&spawner);
  }
  end(current, current->routine(current->value));
}

} // namespace

Thread *current = &first;
uint64_t now_us = 0;

void *hidden(const char *name) { return dlsym(RTLD_NEXT, name); }

Thread *holder_of(const pthread_mutex_t *mutex) { return mutex ? by_id[mutex->__data.__owner] : nullptr; }

Thread *with_handle(pthread_t handle) {
  for (int id = ever_count - 1; id > 1; --id) {
    if (pthread_equal(by_id[id]->handle, handle)) {
      return by_id[id];
    }
  }
  return &first;
}

Thread *spawn(void *(*routine)(void *), void *argument, int priority, size_t stack_bytes) {
  if (current == &first) {
    first.local_data = thread_pointer();
  }
  auto *thread = static_cast<Thread *>(calloc(1, sizeof(Thread)));
  if (!thread || ever_count == kMostEver || alive_count == kMostAlive || !borrow_local_data(thread)) {
    return nullptr;
  }
  thread->stack_bytes = stack_bytes + kSpareStackBytes;
  void *stack = mmap(nullptr, thread->stack_bytes, PROT_READ | PROT_WRITE,
                     MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | MAP_STACK, -1, 0);
  if (stack == MAP_FAILED) {
    return nullptr;
  }
  mprotect(stack, kGuardBytes, PROT_NONE);
  thread->stack = static_cast<char *>(stack);
  thread->id = ever_count++;
  thread->priority = thread->own_priority = priority ? priority : current->own_priority;
  thread->routine = routine;
  thread->value = argument;
  by_id[thread->id] = alive[alive_count++] = spawned = thread;

  ucontext_t start;
  getcontext(&start);
  start.uc_stack = {stack, 0, thread->stack_bytes};
  start.uc_link = nullptr;
  makecontext(&start, begin, 0);
  REAL(swapcontext)(&spawner, &start);
  make_ready(thread);
  return thread;
}

void end(Thread *thread, void *result) {
  if (thread->has_ended) {
    return;
  }
  thread->has_ended = true;
  thread->value = result;
  for (int i = 0; i < alive_count; ++i) {
    if (alive[i] == thread) {
      alive[i] = alive[--alive_count];
    }
  }
  wake_all(thread);
  if (thread == current) {
    free_stack(left_behind);
    left_behind = thread;
    run_the_next();
  }
}

bool suspend(const void *awaited, uint64_t deadline_us) {
  Thread *thread = current;
  thread->is_ready = thread->has_timed_out = false;
  thread->place = next_place++;
  thread->awaited = awaited;
  thread->deadline_us = deadline_us;
  run_the_next();
  return !thread->has_timed_out;
}

void wake_one(const void *awaited) {
  Thread *best = nullptr;
  for (int i = 0; i < alive_count; ++i) {
    if (alive[i]->awaited == awaited && !alive[i]->is_ready && comes_before(alive[i], best)) {
      best = alive[i];
    }
  }
  if (best) {
    make_ready(best);
  }
}

void wake_all(const void *awaited) {
  for (int i = 0; i < alive_count; ++i) {
    if (alive[i]->awaited == awaited && !alive[i]->is_ready) {
      make_ready(alive[i]);
    }
  }
}

void inherit_priorities() {
  for (int i = 0; i < alive_count; ++i) {
    alive[i]->priority = alive[i]->own_priority;
  }
  for (int i = 0; i < alive_count; ++i) {
    const int lent = alive[i]->priority;
    for (Thread *t = holder_of(alive[i]->wanted); t && t->priority < lent; t = holder_of(t->wanted)) {
      t->priority = lent;
      highest_ready = t->is_ready && t != current && lent > highest_ready ? lent : highest_ready;
    }
  }
}

void give_way() {
  if (highest_ready > current->priority) {
    run_the_next();
  }
}

void let_equals_run() {
  make_ready(current);
  run_the_next();
}

void advance_to(uint64_t time_us) {
  now_us = time_us;
  for (int i = 0; i < alive_count; ++i) {
    if (!alive[i]->is_ready && alive[i]->deadline_us <= time_us) {
      alive[i]->has_timed_out = true;
      make_ready(alive[i]);
    }
  }
}

} // namespace scheduler
