// What the harness and the scheduler in PX4's process say to each other, once for each step.
#pragma once

#include <stddef.h>
#include <stdint.h>

namespace turn {

constexpr const char *kSocketVariable = "CBFGATE_SCHEDULER_FD";
// PX4 takes these two links for a TCP connection and a UDP port. Neither reaches the network.
enum Link { kSimulator, kTelemetry, kLinks };
constexpr uint16_t kSimulatorPort = 4560, kTelemetryPort = 14580;
constexpr size_t kMostBytes = 1 << 16; // on one link, in one turn

// One datagram holds this, and then the bytes of each link. PX4 answers once no thread can run.
struct Header {
  uint64_t time_us;
  uint32_t bytes[kLinks];
  uint32_t has_booted; // in an answer: the start-up script has ended
  uint32_t unused;
};

} // namespace turn
