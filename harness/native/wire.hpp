// MAVLink on sockets: the part of each 4 ms step that Python would spend most of its time on.
#pragma once

#include <stdint.h>

#include <array>
#include <string>
#include <string_view>

namespace sim {

// A MAVLink 2 frame. `source` is the system id, then the component id.
std::string pack_frame(uint32_t message_id, uint8_t crc_extra, uint8_t sequence,
                       std::array<uint8_t, 2> source, std::string_view payload);

// The size of the whole frame that starts `data`, or 0 if there is none.
size_t frame_size(std::string_view data);
uint32_t message_id(std::string_view frame);

// Appends the frames that have come from `peer_port`, after up to `wait_s` for the first.
void receive_frames(int socket, uint16_t peer_port, double wait_s, std::string &frames);

// PX4's simulator link: each reading of the sensors is answered with motor outputs.
class Lockstep {
public:
  explicit Lockstep(int socket) : _socket(socket) {}

  // Whether the readings of `time_us` were answered within `wait_s`.
  bool step(std::string_view readings, uint64_t time_us, double wait_s);

  uint64_t answered_us = 0;
  std::array<float, 16> outputs{};
  bool armed = false;
  bool closed = false;

private:
  void take_answers();

  int _socket;
  std::string _unread;
};

} // namespace sim
