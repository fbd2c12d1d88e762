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
constexpr uint32_t kActuatorControlsId = 93;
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

bool Lockstep::step(std::string_view readings, uint64_t time_us, double wait_s) {
  if (send(_socket, readings.data(), readings.size(), MSG_NOSIGNAL | MSG_DONTWAIT) < 0) {
    closed = errno != EAGAIN;
  }
  const double deadline_s = now_s() + wait_s;
  while (!closed && answered_us < time_us) {
    if (wait_until_readable(_socket, deadline_s - now_s())) {
      take_answers();
    } else if (now_s() >= deadline_s) {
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
    if (message_id(_unread) == kActuatorControlsId) {
      char payload[255]{}; // time, flags, outputs, mode; trailing zeros are not sent
      const size_t start = uint8_t(_unread[0]) == kStartV1 ? 6 : kHeaderBytes;
      _unread.copy(payload, uint8_t(_unread[1]), start);
      std::memcpy(&answered_us, payload, 8);
      std::memcpy(outputs.data(), payload + 16, sizeof outputs);
      armed = payload[80] & kArmedFlag;
    }
  }
}

} // namespace sim
