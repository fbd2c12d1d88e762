// MAVLink on sockets: the part of each 4 ms step that Python would spend most of its time on.
#pragma once

#include <stdint.h>

#include <array>
#include <string>
#include <string_view>
#include <vector>

namespace sim {

// A MAVLink 2 frame. `source` is the system id, then the component id.
std::string pack_frame(uint32_t message_id, uint8_t crc_extra, uint8_t sequence,
                       std::array<uint8_t, 2> source, std::string_view payload);

// The size of the whole frame that starts `data`, or 0 if there is none.
size_t frame_size(std::string_view data);
uint32_t message_id(std::string_view frame);

// Takes the time and the outputs from a frame of the simulator link, if it holds them.
void read_motors(std::string_view frame, size_t motors, uint64_t &time_us, std::vector<double> &outputs);

// The VOXL fork says "manual, uninitialised" unless its status is newer than its last beat.
bool is_blank_heartbeat(std::string_view frame, bool &has_heard_status);

// Appends the frames that have come from `peer_port`, after up to `wait_s` for the first.
void receive_frames(int socket, uint16_t peer_port, double wait_s, std::string &frames);

// PX4's telemetry link. rigs/px4/link.py says why it must be waited for.
class Link {
public:
  Link(int socket, uint16_t peer_port) : _socket(socket), _peer_port(peer_port) {}

  // Collects until the ping of that number is answered. With 0, takes only what has come.
  void collect(uint32_t ping, double wait_s);

  // Waits for the debug sample that the next step would overwrite, if one is due.
  void catch_up(uint64_t time_us, uint64_t step_us);

  std::string inbox; // whole frames

private:
  bool collect_until(double deadline_s);

  int _socket;
  uint16_t _peer_port;
  uint32_t _answered_ping = 0;
  int64_t _debug_time_us = -1;
  bool _heard_status = false;
};

// PX4's simulator link: each reading of the sensors is answered with motor outputs.
class Lockstep {
public:
  Lockstep(int socket, size_t motors) : _socket(socket), _motors(motors) {}

  // Whether the readings of `time_us` were answered within `wait_s`.
  bool step(std::string_view readings, uint64_t time_us, double wait_s);

  uint64_t answered_us = 0;
  std::vector<double> outputs; // none while disarmed
  bool closed = false;

private:
  void take_answers();

  int _socket;
  size_t _motors;
  std::string _unread;
};

} // namespace sim
