// Copyright (c) 2026, the cbfgate maintainers
// SPDX-License-Identifier: BSD-3-Clause

// Finds a leak in the filter while it runs in simulation. No board ever compiles this file.
//
// It stands between this program's own code and the allocator, and counts what each thread holds.
#pragma once

#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>

#if defined(__GLIBC__) && defined(__LP64__) && !defined(__SANITIZE_ADDRESS__)
#define CBFGATE_COUNTS_HEAP
#include <dlfcn.h>
#include <malloc.h>
#pragma weak dlsym // before glibc 2.34 it lies in a library that PX4 does not link
extern "C" {
void *__libc_malloc(size_t);
void *__libc_calloc(size_t, size_t);
void *__libc_realloc(void *, size_t);
void *__libc_memalign(size_t, size_t);
void __libc_free(void *);
}
#endif

namespace cbf {

// Volatile, because the compiler takes it that malloc changes nothing of ours.
inline volatile int64_t &thread_heap_bytes() {
  static thread_local volatile int64_t bytes = 0;
  return bytes;
}

class HeapWatch {
public:
  // CBF_DEBUG has no field for a leak. A cbf_duration with this bit holds the bytes lost instead.
  static constexpr uint32_t kLeakBit = 0x80000000u;

  void begin_call() { _before = thread_heap_bytes(); }

  // Returns what to report as the call's duration.
  uint32_t end_call(uint32_t duration_us) {
    _kept += thread_heap_bytes() - _before;
    _at_first_call = _calls == 0 ? _before : _at_first_call;
    // What the filter allocates, its caller may free.
    const int64_t held = least(_kept, thread_heap_bytes() - _at_first_call);
    _floor = least(_floor, held);
    if (++_calls % kCallsPerSpell) {
      return duration_us;
    }
    // A store that fills up stops growing, and a leak does not.
    _rises += _floor > _highest_floor;
    _highest_floor = _floor > _highest_floor ? _floor : _highest_floor;
    _floor = INT64_MAX;
    return _rises < kRisesOfALeak
               ? duration_us
               : kLeakBit | static_cast<uint32_t>(least(_highest_floor, kLeakBit - 1));
  }

private:
  static constexpr uint32_t kCallsPerSpell = 100, kRisesOfALeak = 6;
  static int64_t least(int64_t a, int64_t b) { return a < b ? a : b; }

  int64_t _before = 0, _at_first_call = 0, _kept = 0, _floor = INT64_MAX, _highest_floor = 0;
  uint32_t _calls = 0, _rises = 0;
};

#ifdef CBFGATE_COUNTS_HEAP
namespace counted {

inline void *taken(void *block) {
  thread_heap_bytes() = thread_heap_bytes() + static_cast<int64_t>(malloc_usable_size(block));
  return block;
}

inline void *given_back(void *block) {
  thread_heap_bytes() = thread_heap_bytes() - static_cast<int64_t>(malloc_usable_size(block));
  return block;
}

// The symbols are hidden, so shared libraries keep the real ones and dlsym finds those.
#define CBFGATE_REAL(name) \
  static const auto real = \
      dlsym ? reinterpret_cast<decltype(&__libc_##name)>(dlsym(RTLD_DEFAULT, #name)) : __libc_##name
#define CBFGATE_STAND_IN(symbol, declaration)        \
  __asm__(".hidden " symbol);                        \
  __attribute__((weak)) declaration __asm__(symbol); \
  declaration

#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Waddress"
CBFGATE_STAND_IN("malloc", void *allocate(size_t size)) {
  CBFGATE_REAL(malloc);
  return taken(real(size));
}
CBFGATE_STAND_IN("calloc", void *allocate_zeroed(size_t count, size_t size)) {
  CBFGATE_REAL(calloc);
  return taken(real(count, size));
}
CBFGATE_STAND_IN("realloc", void *reallocate(void *block, size_t size)) {
  CBFGATE_REAL(realloc);
  return taken(real(given_back(block), size));
}
CBFGATE_STAND_IN("aligned_alloc", void *allocate_aligned(size_t alignment, size_t size)) {
  CBFGATE_REAL(memalign);
  return taken(real(alignment, size));
}
CBFGATE_STAND_IN("free", void release(void *block)) {
  CBFGATE_REAL(free);
  real(given_back(block));
}
#pragma GCC diagnostic pop

// new, new[], delete and delete[], which may lie in a shared library.
CBFGATE_STAND_IN("_Znwm", void *create(size_t size)) {
  void *block = allocate(size);
  return block ? block : (abort(), block);
}
CBFGATE_STAND_IN("_Znam", void *create_array(size_t size)) { return create(size); }
CBFGATE_STAND_IN("_ZdlPv", void destroy(void *block)) { release(block); }
CBFGATE_STAND_IN("_ZdaPv", void destroy_array(void *block)) { release(block); }
CBFGATE_STAND_IN("_ZdlPvm", void destroy_sized(void *block, size_t)) { release(block); }
CBFGATE_STAND_IN("_ZdaPvm", void destroy_sized_array(void *block, size_t)) { release(block); }

#undef CBFGATE_REAL
#undef CBFGATE_STAND_IN

} // namespace counted
#endif

} // namespace cbf
