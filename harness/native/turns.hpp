// The harness's end of the scheduler in PX4's process (px4_scheduler/).
#pragma once

#include <stdio.h>

#include <string>
#include <string_view>
#include <vector>

#include "px4_scheduler/turn.hpp"

namespace sim {

class Turns {
public:
  // Every step is also written to `journal`, unless that is negative.
  Turns(int socket, size_t motors, int journal);
  ~Turns();
  Turns(const Turns &) = delete;

  // Sends a step, with all that is in the outbox.
  void begin(std::string_view readings, uint64_t time_us);
  // Sends the next step of a journal. False at its end.
  bool begin_from(int journal);
  // Whether PX4 has come to rest, within the socket's time limit.
  bool finish();
  void flush_journal() { fflush(_journal); }

  std::string outbox, inbox;   // telemetry, in whole frames
  std::vector<double> outputs; // none while disarmed
  uint64_t time_us = 0, answered_us = 0;
  bool has_booted = false, closed = false;

private:
  void send_step();

  int _socket;
  size_t _motors, _replayed_bytes = 0;
  FILE *_journal = nullptr;
  std::string _step, _unread[turn::kLinks];
  std::vector<char> _answer;
  bool _heard_status = false;
};

} // namespace sim
