// Compiled into cbfgate's copy of the firmware, and never into the user's tree.
#pragma once

#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

namespace cbfgate {

// Mapped onto a file of the harness's, so the marks outlive a firmware that is killed. They are
// shorts at a fixed address, so that a mark is one store which aliases nothing of the filter's.
template <int = 0> struct Probes {
  alignas(4096) static short marks[65536];

  static bool map() {
    const int file = ::open("cbfgate-probes", O_RDWR);
    if (file >= 0) {
      ::mmap(marks, sizeof marks, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_FIXED, file, 0);
      ::close(file);
    }
    return marks[0] = 1;
  }
};
template <int n> alignas(4096) short Probes<n>::marks[65536];
static const bool is_mapped = Probes<>::map();

inline void mark(int slot) { Probes<>::marks[slot] = 1; }

inline bool branch(int slot, bool is_taken) {
  mark(slot + !is_taken);
  return is_taken;
}

} // namespace cbfgate
