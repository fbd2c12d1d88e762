#include "wire.hpp"

#include <errno.h>
#include <netinet/in.h>
#include <poll.h>
#include <sys/socket.h>

#include <algorithm>
#include <chrono>
#include <cstring>

namespace sim {
namespace {

constexpr uint8_t kStartV2 = 0xFD, kStartV1 = 0xFE, kArmedFlag = 128;
constexpr uint32_t kHeartbeatId = 0, kPingId = 4, kActuatorControlsId = 93, kDebugId = 42502;
// The filter runs every 8 ms, and its sample leaves in the 4 ms step after.
constexpr int64_t kDebugDueUs = 12000;
constexpr double kDebugWaitS = 0.03;
constexpr size_t kHeaderBytes = 10;

double now_s() {
  return std::chrono::duration<double>(std::chrono::steady_clock::now().time_since_epoch()).count();
}

bool wait_until_readable(int socket, double wait_s) {
  pollfd wanted{socket, POLLIN, 0};
  const auto wait_ns = static_cast<long>(std::max(wait_s, 0.0) * 1e9);
  const timespec wait{wait_ns / 1000000000, wait_ns % 1000000000};
  return ppoll(&wanted, 1, &wait, nullptr) > 0;
}

uint16_t add_to_crc(uint16_t crc, uint8_t byte) {
  uint8_t mixed = byte ^ uint8_t(crc);
  mixed ^= uint8_t(mixed << 4);
  return (crc >> 8) ^ (mixed << 8) ^ (mixed << 3) ^ (mixed >> 4);
}

// MAVLink 2 leaves out trailing zeros; this puts them back.
std::array<uint8_t, 255> payload_of(std::string_view frame) {
  std::array<uint8_t, 255> payload{};
  const size_t start = uint8_t(frame[0]) == kStartV1 ? 6 : kHeaderBytes;
  std::memcpy(payload.data(), frame.data() + start, uint8_t(frame[1]));
  return payload;
}

} // namespace

std::string pack_frame(uint32_t id, uint8_t crc_extra, uint8_t sequence,
                       std::array<uint8_t, 2> source, std::string_view payload) {
  const uint8_t header[] = {kStartV2,  uint8_t(payload.size()), 0, 0, sequence, source[0],
                            source[1], uint8_t(id), uint8_t(id >> 8), uint8_t(id >> 16)};
  std::string frame(std::begin(header), std::end(header));
  frame += payload;
  uint16_t crc = 0xFFFF;
  for (size_t i = 1; i < frame.size(); ++i) {
    crc = add_to_crc(crc, frame[i]);
  }
  crc = add_to_crc(crc, crc_extra);
  return frame + char(crc) + char(crc >> 8);
}

size_t frame_size(std::string_view data) {
  if (data.size() < 8 || (uint8_t(data[0]) != kStartV2 && uint8_t(data[0]) != kStartV1)) {
    return 0;
  }
  const size_t around = uint8_t(data[0]) == kStartV1 ? 8 : kHeaderBytes + 2 + 13 * (data[2] & 1);
  const size_t size = around + uint8_t(data[1]);
  return size <= data.size() ? size : 0;
}

uint32_t message_id(std::string_view frame) {
  const auto *bytes = reinterpret_cast<const uint8_t *>(frame.data());
  return bytes[0] == kStartV1 ? bytes[5] : bytes[7] | bytes[8] << 8 | bytes[9] << 16;
}

void read_motors(std::string_view frame, size_t motors, uint64_t &time_us, std::vector<double> &outputs) {
  if (message_id(frame) == kActuatorControlsId) {
    const auto payload = payload_of(frame); // time, flags, outputs, mode
    float all[16];
    std::memcpy(&time_us, &payload[0], 8);
    std::memcpy(all, &payload[16], sizeof all);
    outputs.assign(all, all + (payload[80] & kArmedFlag ? std::min<size_t>(motors, 16) : 0));
  }
}

bool is_blank_heartbeat(std::string_view frame, bool &has_heard_status) {
  if (message_id(frame) != kHeartbeatId) {
    return false;
  }
  const auto payload = payload_of(frame);
  const bool is_blank = payload[2] == 1 && payload[7] == 0;
  has_heard_status |= !is_blank;
  return is_blank && has_heard_status;
}

void receive_frames(int socket, uint16_t peer_port, double wait_s, std::string &frames) {
  constexpr int kBatch = 16;
  char datagrams[kBatch][2048];
  iovec parts[kBatch];
  sockaddr_in senders[kBatch];
  mmsghdr received[kBatch];
  for (int count = kBatch; count == kBatch;) {
    for (int i = 0; i < kBatch; ++i) {
      parts[i] = {datagrams[i], sizeof datagrams[i]};
      received[i] = {{&senders[i], sizeof senders[i], &parts[i], 1, nullptr, 0, 0}, 0};
    }
    count = recvmmsg(socket, received, kBatch, MSG_DONTWAIT, nullptr);
    if (count <= 0 && wait_s > 0 && wait_until_readable(socket, wait_s)) {
      count = recvmmsg(socket, received, kBatch, MSG_DONTWAIT, nullptr);
    }
    wait_s = 0;
    for (int i = 0; i < count; ++i) {
      std::string_view rest(datagrams[i], received[i].msg_len);
      for (size_t size; ntohs(senders[i].sin_port) == peer_port && (size = frame_size(rest));) {
        frames += rest.substr(0, size);
        rest.remove_prefix(size);
      }
    }
  }
}

bool Link::collect_until(double deadline_s) {
  const double left_s = deadline_s - now_s();
  std::string frames;
  receive_frames(_socket, _peer_port, left_s, frames);
  std::string_view rest = frames;
  for (size_t size; (size = frame_size(rest)); rest.remove_prefix(size)) {
    const uint32_t id = message_id(rest);
    const auto payload = payload_of(rest);
    if (id == kDebugId) {
      std::memcpy(&_debug_time_us, &payload[0], 8);
    } else if (id == kPingId) {
      std::memcpy(&_answered_ping, &payload[8], 4);
      continue;
    } else if (is_blank_heartbeat(rest, _heard_status)) {
      continue;
    }
    inbox += rest.substr(0, size);
  }
  return left_s > 0;
}

void Link::collect(uint32_t ping, double wait_s) {
  const double deadline_s = ping ? now_s() + wait_s : 0;
  while (collect_until(deadline_s) && _answered_ping != ping) {
  }
}

void Link::catch_up(uint64_t time_us, uint64_t step_us) {
  const auto is_due = [&] {
    const int64_t late_us = int64_t(time_us) - _debug_time_us - kDebugDueUs;
    return late_us >= 0 && late_us < int64_t(step_us);
  };
  for (const double deadline_s = now_s() + kDebugWaitS; is_due() && collect_until(deadline_s);) {
  }
}

bool Lockstep::step(std::string_view readings, uint64_t time_us, double wait_s) {
  if (send(_socket, readings.data(), readings.size(), MSG_NOSIGNAL | MSG_DONTWAIT) < 0) {
    closed = errno != EAGAIN;
  }
  const double deadline_s = now_s() + wait_s;
  while (!closed && answered_us < time_us) {
    take_answers();
    const double left_s = deadline_s - now_s();
    if (answered_us < time_us && !wait_until_readable(_socket, left_s) && left_s <= 0) {
      break;
    }
  }
  return answered_us >= time_us;
}

void Lockstep::take_answers() {
  char buffer[4096];
  const ssize_t count = recv(_socket, buffer, sizeof buffer, MSG_DONTWAIT);
  if (count <= 0) {
    closed = count == 0 || (errno != EAGAIN && errno != EINTR);
    return;
  }
  _unread.append(buffer, count);
  for (size_t size; (size = frame_size(_unread)); _unread.erase(0, size)) {
    read_motors(_unread, _motors, answered_us, outputs);
  }
}

} // namespace sim
