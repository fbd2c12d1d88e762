// Copyright (c) 2026, the cbfgate maintainers
// SPDX-License-Identifier: BSD-3-Clause

// CPU time of the calling thread. In SITL PX4's own clock is simulated and stands still during a
// filter call, and wall-clock time would count whatever else the host was doing.
#pragma once

#include <stdint.h>
#include <time.h>

namespace cbf {

class CpuStopwatch {
public:
  // Rounded up, because a duration of zero means "not measured".
  uint32_t elapsed_us() const { return static_cast<uint32_t>((now_ns() - _start_ns) / 1000 + 1); }

private:
  static int64_t now_ns() {
    timespec now{};
    (clock_gettime)(CLOCK_THREAD_CPUTIME_ID, &now); // the brackets get past any macro of that name
    return static_cast<int64_t>(now.tv_sec) * 1000000000 + now.tv_nsec;
  }

  int64_t _start_ns = now_ns();
};

} // namespace cbf
