// In SITL, replaces cbf_duration with the thread CPU time of the whole filter call.
// On any other board the three macros are empty.
#pragma once

#if defined(CONFIG_ARCH_BOARD_PX4_SITL)

#include "thread_cpu_time.hpp"

namespace cbf {

inline uint32_t &last_duration_us() {
  static uint32_t duration_us = 0;
  return duration_us;
}

} // namespace cbf

#define CBFGATE_START_TIMING() const cbf::CpuStopwatch cbfgate_stopwatch
#define CBFGATE_STOP_TIMING() cbf::last_duration_us() = cbfgate_stopwatch.elapsed_us()
#define CBFGATE_REPORT_TIMING(message) (message).cbf_duration = cbf::last_duration_us()

#else

#define CBFGATE_START_TIMING()
#define CBFGATE_STOP_TIMING()
#define CBFGATE_REPORT_TIMING(message)

#endif
