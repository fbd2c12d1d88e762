// Copyright (c) 2026, the cbfgate maintainers
// SPDX-License-Identifier: BSD-3-Clause

// In SITL, replaces cbf_duration with the thread CPU time of the whole filter call, and watches
// the heap. On any other board the three macros are empty.
#pragma once

#if defined(CONFIG_ARCH_BOARD_PX4_SITL)

#include "heap_watch.hpp"
#include "thread_cpu_time.hpp"

namespace cbf {

inline uint32_t &last_duration_us() {
  static uint32_t duration_us = 0;
  return duration_us;
}

inline HeapWatch &heap_watch() {
  static HeapWatch watch;
  return watch;
}

} // namespace cbf

#define CBFGATE_START_TIMING()    \
  cbf::heap_watch().begin_call(); \
  const cbf::CpuStopwatch cbfgate_stopwatch
#define CBFGATE_STOP_TIMING() \
  cbf::last_duration_us() = cbf::heap_watch().end_call(cbfgate_stopwatch.elapsed_us())
#define CBFGATE_REPORT_TIMING(message) (message).cbf_duration = cbf::last_duration_us()

#else

#define CBFGATE_START_TIMING()
#define CBFGATE_STOP_TIMING()
#define CBFGATE_REPORT_TIMING(message)

#endif
